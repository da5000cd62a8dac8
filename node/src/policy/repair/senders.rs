//! Who sends the blocks that have found a receiver.

use fastrand::Rng;
use rdfs_common::settings::RepairPolicy;

use super::assignment::Assignment;
use super::flow;
use super::jobs::Job;
use super::ring::Ring;
use crate::policy::ClusterView;

pub fn choose(
    cluster: &ClusterView,
    jobs: &[Job],
    ring: &Ring,
    receivers: &Assignment,
    policy: RepairPolicy,
    rng: &mut Rng,
) -> Assignment {
    let mut senders = Assignment::new(vec![u64::MAX; cluster.nodes.len()]);
    let mut can_send = vec![false; cluster.nodes.len()];
    let mut off_ring = Vec::with_capacity(jobs.len());
    for (index, job) in jobs.iter().enumerate() {
        senders.add_job(job.senders.iter().copied());
        for node in &job.senders {
            can_send[*node] = true;
        }
        if policy != RepairPolicy::Random {
            for to in receivers.shares(index) {
                let predecessor = (senders.span(index))
                    .filter(|from| ring.links(senders.shares[*from].node, to.node))
                    .min_by_key(|from| senders.loads[senders.shares[*from].node]);
                if let Some(from) = predecessor {
                    senders.give(from, to.blocks);
                }
            }
        }
        off_ring.push(receivers.given(index) - senders.given(index));
    }
    senders.deal(&off_ring, |_| 0, policy, rng);
    let nodes: Vec<usize> = (0..can_send.len()).filter(|node| can_send[*node]).collect();
    if !senders.is_even(&nodes, policy) {
        flow::level(&mut senders);
    }
    senders
}
