//! What a shard says of itself.

use rdfs_common::wire::{GetShardReport, Refusal, ShardReport, TierReport};

use super::blocks::repair::Repairer;
use super::jobs::reflection::Reflector;
use super::jobs::stripe_repair::StripeRepairer;
use super::leader::ShardLeader;
use crate::job::{Job, Jobs};
use crate::namespace::{Scrub, query};
use crate::policy::redundancy::{Shortfall, shortfall};
use crate::policy::stripes::choose_code;

pub async fn report(
    leader: &ShardLeader,
    jobs: &Jobs,
    reflector: &Reflector,
    _: GetShardReport,
) -> Result<ShardReport, Refusal> {
    leader.confirm().await?;
    let cluster = leader.local().peers().settled_view().await;
    let reports = jobs.survey().await?;
    let pending_in = |names: &[&str]| -> u64 {
        let named = reports.iter().filter(|job| names.contains(&&*job.name));
        named.map(|job| job.backlog.pending).sum()
    };
    let to_repair = pending_in(&[Repairer::NAME, StripeRepairer::NAME]);
    let to_reflect = pending_in(&[Reflector::NAME]);
    // The blocks in the gear log are short of copies too, and must not count twice.
    let blocks_to_copy = if to_reflect > 0 {
        to_reflect
    } else {
        to_repair
    };
    let all: u64 = reports.iter().map(|job| job.backlog.pending).sum();
    let pending = all - to_repair - to_reflect + blocks_to_copy;
    let (classes, stripes) = leader.read(query::all_classes)?;
    let Shortfall { lost, degraded } = shortfall(&cluster, &classes, &stripes);
    let header = leader.read(query::header)?;
    let code = choose_code(&cluster, cluster.copies);
    Ok(ShardReport {
        tiers: TierReport {
            space: header.space,
            code: code.ok(),
            no_code: code
                .err()
                .map(|reason| reason.to_string())
                .unwrap_or_default(),
        },
        leader: leader.local().disk().node(),
        voters: leader.group().members().voters,
        entries: header.entries,
        inodes: header.inodes,
        sessions: leader.leases().sessions() as u64,
        pending,
        blocks_to_copy,
        offloaded: header.offloaded,
        reflection: reflector.progress(),
        unreconciled: header.unreconciled,
        scrubbing: matches!(header.scrub, Scrub::Under { .. }),
        lost_blocks: lost,
        degraded_blocks: degraded,
    })
}
