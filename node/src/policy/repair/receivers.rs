//! Who receives each job's blocks.

use fastrand::Rng;
use rdfs_common::settings::RepairPolicy;

use super::assignment::Assignment;
use super::flow;
use super::jobs::Job;
use super::ring::Ring;
use crate::policy::{ClusterView, NodeView};

/// Bounds the pairs of a job and a receiver off the ring. A plan too large to weigh every pair
/// samples them, and with so many jobs a few choices each are enough.
const MAX_CHOICES: usize = 1 << 21;
const MIN_CHOICES_PER_JOB: usize = 4;

pub fn choose(
    cluster: &ClusterView,
    jobs: &[Job],
    ring: &Ring,
    policy: RepairPolicy,
    rng: &mut Rng,
) -> Assignment {
    let choices = Choices {
        cluster,
        jobs,
        ring,
    };
    let blocks: Vec<u64> = jobs.iter().map(|job| job.blocks).collect();
    let mut assignment = match choices.solve_ring(&blocks, policy, rng) {
        Some(on_ring) if on_ring.is_even(ring.receivers(), policy) => return on_ring,
        Some(on_ring) => choices.widen(Some(&on_ring), rng),
        None => {
            // Room may run out, so the blocks with the fewest copies have the first claim on it.
            let mut anywhere = choices.widen(None, rng);
            anywhere.deal(&blocks, |job| jobs[job].copies, policy, rng);
            anywhere
        }
    };
    if !assignment.is_even(ring.receivers(), policy) {
        flow::level(&mut assignment);
    }
    assignment
}

pub struct Choices<'a> {
    pub cluster: &'a ClusterView,
    pub jobs: &'a [Job<'a>],
    pub ring: &'a Ring,
}

impl Choices<'_> {
    /// `None` if the policy has no ring, or the ring has too little room.
    pub fn solve_ring(
        &self,
        blocks: &[u64],
        policy: RepairPolicy,
        rng: &mut Rng,
    ) -> Option<Assignment> {
        if policy == RepairPolicy::Random {
            return None;
        }
        let (mut assignment, mut nodes) = (self.empty(), Vec::new());
        for job in self.jobs {
            let successors = (job.senders.iter()).filter_map(|node| self.ring.successor(*node));
            nodes.extend(successors.filter(|node| self.is_safe(job, *node)));
            // Safety beats the ring.
            if nodes.is_empty() {
                nodes.extend(self.anywhere(job, rng));
            }
            self.add_job(&mut assignment, job, &mut nodes);
        }
        if !assignment.deal(blocks, |_| 0, policy, rng) {
            return None;
        }
        if policy == RepairPolicy::Optimal {
            flow::level(&mut assignment);
        }
        Some(assignment)
    }

    /// Opens every safe receiver to every job, and keeps what has been given.
    fn widen(&self, narrow: Option<&Assignment>, rng: &mut Rng) -> Assignment {
        let (mut wide, mut nodes) = (self.empty(), Vec::new());
        for (index, job) in self.jobs.iter().enumerate() {
            let kept = narrow.map_or(&[][..], |narrow| narrow.shares(index));
            nodes.extend(kept.iter().map(|share| share.node));
            nodes.extend(self.anywhere(job, rng));
            self.add_job(&mut wide, job, &mut nodes);
            for old in kept.iter().filter(|old| old.blocks > 0) {
                if let Some(new) = (wide.span(index)).find(|new| wide.shares[*new].node == old.node)
                {
                    wide.give(new, old.blocks);
                }
            }
        }
        wide
    }

    /// Spreading beyond two racks only breaks ties. As a rule it would send everything that a rack
    /// has lost to the few nodes left in it.
    fn add_job(&self, assignment: &mut Assignment, job: &Job, nodes: &mut Vec<usize>) {
        let rack = |node: &usize| self.cluster.nodes[*node].rack;
        let crowding = |node: &usize| {
            let stays = |holder: &&usize| self.cluster.nodes[**holder].keeps();
            let holders = job.senders.iter().filter(stays);
            holders.filter(|holder| rack(holder) == rack(node)).count()
        };
        nodes.sort_unstable_by_key(|node| (crowding(node), *node));
        nodes.dedup();
        assignment.add_job(nodes.drain(..));
    }

    fn anywhere(&self, job: &Job, rng: &mut Rng) -> impl Iterator<Item = usize> {
        let choices = (MAX_CHOICES / self.jobs.len().max(1)).max(MIN_CHOICES_PER_JOB);
        (self.ring.walk(rng))
            .filter(|node| self.is_safe(job, *node))
            .take(choices)
    }

    fn is_safe(&self, job: &Job, node: usize) -> bool {
        job.need.is_met_by(&self.cluster.nodes[node])
    }

    fn empty(&self) -> Assignment {
        Assignment::new(
            self.cluster
                .nodes
                .iter()
                .map(NodeView::room_blocks)
                .collect(),
        )
    }
}
