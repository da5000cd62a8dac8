//! Answers `GetFacts`: the figures and problems that a node's report has no field for.

use futures_util::future::join_all;
use rdfs_common::ids::{NodeId, ShardId};
use rdfs_common::level::Level;
use rdfs_common::limits::MIB;
use rdfs_common::transport::Transport;
use rdfs_common::units::format_size;
use rdfs_common::wire::{Fact, Facts, GetFacts, JobReport, Problem, Refusal, Severity};

use super::report::Reporter;
use crate::consensus::Group;
use crate::local::problems::Problems;
use crate::namespace::query;
use crate::namespace::snapshots::{self, catalog};
use crate::namespace::trash::TrashTally;
use crate::policy::redundancy::least_copies;
use crate::policy::{ClusterView, space, voters};
use crate::shard::leader::ShardLeader;
use crate::shard::service::ShardService;
use crate::table::Machine;

/// With less, a fast sender overruns the socket and packets are lost.
const ENOUGH_SOCKET_BUFFER_BYTES: usize = 4 * MIB;

pub async fn gather(
    reporter: &Reporter,
    GetFacts {
        down,
        only_small_files,
    }: GetFacts,
) -> Facts {
    let Reporter { local, shards, .. } = reporter;
    let mut led = shards.all_led();
    led.retain(|service| service.leader().group().has_majority());
    let small_files = led.iter().map(|service| async {
        let (shard, bytes) = (
            service.leader().shard(),
            shards.small_file_bytes(service.leader()).await?,
        );
        Some(Fact::SmallFiles { shard, bytes })
    });
    let mut facts = Vec::from_iter(join_all(small_files).await.into_iter().flatten());
    if only_small_files {
        return facts.into_iter().collect();
    }
    facts.push(Fact::Version(Level::TOP.0));
    let mounts = reporter.metrics.mounts().into_iter();
    facts.extend(mounts.map(|(mount, version)| Fact::Mount { mount, version }));
    check_socket_buffer(local.router().transport(), local.problems());
    facts.extend(local.problems().list().into_iter().map(Fact::Problem));
    // Until every node has been tried, their copies and their space are not known.
    if let Some(cluster) = local.peers().view_if_settled() {
        facts.push(Fact::BlockSpace {
            used_bytes: space::used_bytes(&cluster),
            free_bytes: space::free_bytes(&cluster),
        });
        facts.extend(
            led.iter()
                .flat_map(|service| of_shard(service, &cluster, &down)),
        );
        if let Ok(group) = local.replicas().led_map() {
            facts.extend(lack_of_voters(&cluster, &group));
        }
        if let Some(service) = reporter.map_service.get() {
            facts.extend(of_jobs(
                None,
                service.jobs().survey().await.unwrap_or_default(),
            ));
        }
    }
    if let Ok(group) = local.replicas().led_map() {
        facts.extend(voters_behind(&group));
    }
    facts.extend(of_jobs(
        None,
        reporter.node_jobs.survey().await.unwrap_or_default(),
    ));
    facts.into_iter().collect()
}

fn of_shard(service: &ShardService, cluster: &ClusterView, down: &[NodeId]) -> Vec<Fact> {
    let leader = service.leader();
    let (shard, mut facts) = (leader.shard(), voters_behind(leader.group()));
    facts.extend(lack_of_voters(cluster, leader.group()));
    if let Ok((classes, stripes)) = leader.read(query::all_classes) {
        let copies = least_copies(cluster, down, &classes, &stripes).map(|least| least as u32);
        facts.push(Fact::LeastCopies { shard, copies });
    }
    facts.push(Fact::ShardLevel {
        shard,
        level: leader.level(),
    });
    facts.extend(of_undo(leader).unwrap_or_default());
    if leader.local().map().settings.level() < Level::TOP {
        let mounts = service.sessions().credentials().into_iter();
        facts.extend(mounts.map(|(mount, credential)| Fact::Session { mount, credential }));
    }
    // The caller has just had the shard's report, for which the jobs were surveyed.
    facts.extend(of_jobs(Some(shard), service.jobs().last_reports()));
    facts
}

/// What the shard keeps for snapshots and in the trash.
fn of_undo(leader: &ShardLeader) -> Result<Vec<Fact>, Refusal> {
    let (shard, space) = (leader.shard(), leader.read(snapshots::space)?);
    let TrashTally { entries, bytes, .. } = leader.read(query::extras)?.trash;
    let mut facts = vec![
        Fact::SnapshotSpace { shard, space },
        Fact::Trash {
            shard,
            entries,
            bytes,
        },
    ];
    if shard == ShardId::ROOT {
        facts.push(Fact::Snapshots(leader.read(catalog::read)?.snapshots));
    }
    Ok(facts)
}

fn of_jobs(shard: Option<ShardId>, reports: Vec<JobReport>) -> impl Iterator<Item = Fact> {
    reports
        .into_iter()
        .map(move |report| Fact::Job { shard, report })
}

fn voters_behind<M: Machine>(group: &Group<M>) -> Vec<Fact> {
    let voters = group.members().voters.into_iter();
    let behind = voters.filter(|disk| !group.is_caught_up(*disk));
    behind.map(|disk| Fact::Behind(disk.node())).collect()
}

fn lack_of_voters<M: Machine>(cluster: &ClusterView, group: &Group<M>) -> Option<Fact> {
    let electorates = group.committed_members().electorates;
    let (left, wanted) = (electorates.iter()).find_map(|it| voters::shortage(cluster, it))?;
    Some(Fact::Problem(Problem {
        severity: Severity::Degraded,
        text: format!(
            "{} has only {left} of its {wanted} voters, until another has caught up",
            group.id()
        ),
    }))
}

fn check_socket_buffer(transport: &Transport, problems: &Problems) {
    const KEY: &str = "socket buffer";
    match transport.socket_buffer_bytes() {
        Some(bytes) if bytes < ENOUGH_SOCKET_BUFFER_BYTES => {
            let text = format!(
                "its socket buffer is only {}, so packets are lost under load; on its machine run \
                 `sysctl -w net.core.rmem_max=8388608 net.core.wmem_max=8388608`, and restart it",
                format_size(bytes as u64)
            );
            problems.set(KEY, Severity::Warning, text);
        }
        _ => problems.clear(KEY),
    }
}
