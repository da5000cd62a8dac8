//! Answers `GetFacts`: the figures and problems that a node's report has no field for.

use std::sync::Arc;

use futures_util::future::join_all;
use rdfs_common::ids::NodeId;
use rdfs_common::limits::MIB;
use rdfs_common::transport::Transport;
use rdfs_common::units::format_size;
use rdfs_common::wire::{Fact, Facts, GetFacts, Severity};

use super::problems::Problems;
use super::tenure::Tenure;
use crate::consensus::Group;
use crate::namespace::query;
use crate::node::Node;
use crate::policy::redundancy::least_copies;
use crate::policy::{ClusterView, space};
use crate::table::Machine;

/// With less, a fast sender overruns the socket and packets are lost.
const ENOUGH_SOCKET_BUFFER_BYTES: usize = 4 * MIB;

pub async fn gather(node: &Node, GetFacts { down }: GetFacts) -> Facts {
    let problems = &node.watch.problems;
    check_socket_buffer(node.router.transport(), problems);
    let mut facts = Vec::from_iter(problems.list().into_iter().map(Fact::Problem));
    // Until every node has been tried, their copies and their space are not known.
    if let Some(cluster) = node.peers.view_if_settled() {
        facts.push(Fact::BlockSpace {
            used_bytes: space::used_bytes(&cluster),
            free_bytes: space::free_bytes(&cluster),
        });
        let mut tenures = node.tenures();
        tenures.retain(|tenure| tenure.group.has_majority());
        let shards = (tenures.iter()).map(|tenure| of_shard(tenure, &cluster, &down));
        facts.extend(join_all(shards).await.into_iter().flatten());
    }
    if let Ok(group) = node.led_map() {
        facts.extend(voters_behind(&group));
    }
    facts.into_iter().collect()
}

async fn of_shard(tenure: &Arc<Tenure>, cluster: &ClusterView, down: &[NodeId]) -> Vec<Fact> {
    let (shard, mut facts) = (tenure.shard, voters_behind(&tenure.group));
    // In one view, or a block that is being coded could be in neither list.
    let blocks = tenure.read(|view| {
        query::classes(view).and_then(|classes| Ok((classes, query::stripe_classes(view)?)))
    });
    if let Ok((classes, stripes)) = blocks {
        let copies = least_copies(cluster, down, &classes, &stripes).map(|least| least as u32);
        facts.push(Fact::LeastCopies { shard, copies });
    }
    let bytes = tenure.node.watch.small_files.bytes(tenure).await;
    facts.extend(bytes.map(|bytes| Fact::SmallFiles { shard, bytes }));
    facts
}

fn voters_behind<M: Machine>(group: &Group<M>) -> Vec<Fact> {
    let voters = group.members().voters.into_iter();
    let behind = voters.filter(|disk| !group.is_caught_up(*disk));
    behind.map(|disk| Fact::Behind(disk.node())).collect()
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
