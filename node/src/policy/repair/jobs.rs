//! Which blocks a round of repair takes on.

use fastrand::Rng;

use super::Class;
use crate::policy::safety::{Need, Rule};
use crate::policy::{ClusterView, Liveness};

/// The blocks of one class that get a copy in this round.
pub struct Job<'a> {
    pub class: usize,
    pub blocks: u64,
    /// Those that could still be read, now or soon. A draining node's is one of them.
    pub copies: usize,
    pub need: Need<'a>,
    /// The holders that are up, as indices into the cluster's nodes.
    pub senders: Vec<usize>,
}

/// Sorted by fewest copies. The blocks add up to `limit_blocks` at most.
pub fn most_urgent<'a>(
    cluster: &ClusterView,
    classes: &'a [Class],
    limit_blocks: u64,
    rng: &mut Rng,
) -> Vec<Job<'a>> {
    let rule = Rule::of(cluster);
    let job = |(index, class): (usize, &'a Class)| {
        let need = rule.wanting(class.want).need(&class.holders)?;
        let mut senders: Vec<usize> = (class.holders.iter())
            .filter_map(|disk| cluster.position(*disk))
            .filter(|node| cluster.nodes[*node].liveness != Liveness::Overdue)
            .collect();
        senders.sort_unstable();
        senders.dedup();
        let copies = senders.len();
        senders.retain(|node| cluster.nodes[*node].is_up());
        Some(Job {
            class: index,
            blocks: class.blocks,
            copies,
            need,
            senders,
        })
    };
    let mut jobs: Vec<Job> = classes.iter().enumerate().filter_map(job).collect();
    jobs.sort_by_key(|job| job.copies);
    let mut left_blocks = limit_blocks;
    for equals in jobs.chunk_by_mut(|a, b| a.copies == b.copies) {
        cut(equals, left_blocks, rng);
        left_blocks -= equals.iter().map(|job| job.blocks).sum::<u64>();
    }
    jobs.retain(|job| job.blocks > 0);
    jobs
}

/// Cuts in proportion, so that every round has the mix of the whole repair and can be as even.
fn cut(jobs: &mut [Job], limit_blocks: u64, rng: &mut Rng) {
    let total: u128 = jobs.iter().map(|job| u128::from(job.blocks)).sum();
    if total <= u128::from(limit_blocks) {
        return;
    }
    // Starting at random gives a class whose share is under one block its fair chance.
    let mut carried = rng.u128(..total);
    for job in jobs {
        carried = carried.saturating_add(u128::from(job.blocks) * u128::from(limit_blocks));
        job.blocks = (carried / total) as u64;
        carried %= total;
    }
}
