//! Jobs' blocks, shared out among the nodes that each job may use. It serves for senders and for
//! receivers alike.

use std::ops::Range;

use fastrand::Rng;
use rdfs_common::settings::RepairPolicy;

/// Blocks are dealt one at a time up to this many, and beyond it in as many equal handfuls.
const MAX_DEALS: u64 = 1 << 20;
/// How far over the mean the heuristic may leave its busiest node before blocks leave the ring.
const RING_TOLERANCE: f64 = 0.03;

#[derive(Clone, Copy, Debug)]
pub struct Share {
    pub job: usize,
    pub node: usize,
    pub blocks: u64,
}

#[derive(Clone, Debug)]
pub struct Assignment {
    /// One for each node that a job may use, job after job.
    pub shares: Vec<Share>,
    /// Where each job's shares start, and where the last one's end.
    bounds: Vec<usize>,
    pub loads: Vec<u64>,
    /// The most that each node's load may be.
    pub room: Vec<u64>,
}

impl Assignment {
    pub fn new(room: Vec<u64>) -> Self {
        Self {
            shares: Vec::new(),
            bounds: vec![0],
            loads: vec![0; room.len()],
            room,
        }
    }

    /// Jobs are numbered as they are added. Of equally loaded nodes, the earlier is preferred.
    pub fn add_job(&mut self, nodes: impl IntoIterator<Item = usize>) {
        let (job, blocks) = (self.bounds.len() - 1, 0);
        (self.shares).extend(nodes.into_iter().map(|node| Share { job, node, blocks }));
        self.bounds.push(self.shares.len());
    }

    pub fn span(&self, job: usize) -> Range<usize> {
        self.bounds[job]..self.bounds[job + 1]
    }

    pub fn shares(&self, job: usize) -> &[Share] {
        &self.shares[self.span(job)]
    }

    pub fn given(&self, job: usize) -> u64 {
        self.shares(job).iter().map(|share| share.blocks).sum()
    }

    pub fn give(&mut self, share: usize, blocks: u64) {
        self.shares[share].blocks += blocks;
        self.loads[self.shares[share].node] += blocks;
    }

    pub fn take(&mut self, share: usize, blocks: u64) {
        self.shares[share].blocks -= blocks;
        self.loads[self.shares[share].node] -= blocks;
    }

    /// Gives each job the `blocks` it is still owed, each to the least loaded node with room, or to
    /// any under the random policy. Jobs go by `rank`; within one, those with the fewest nodes
    /// choose first, so that the rest can even out the load. Returns whether all found room.
    pub fn deal(
        &mut self,
        blocks: &[u64],
        rank: impl Fn(usize) -> usize,
        policy: RepairPolicy,
        rng: &mut Rng,
    ) -> bool {
        let handful = blocks.iter().sum::<u64>().div_ceil(MAX_DEALS);
        let mut deals = Vec::new();
        for (job, mut left) in blocks.iter().copied().enumerate() {
            while left > 0 {
                deals.push(((rank(job), self.span(job).len()), job, left.min(handful)));
                left = left.saturating_sub(handful);
            }
        }
        // A whole class at a time would leave the last classes too little to even out with.
        rng.shuffle(&mut deals);
        deals.sort_by_key(|(order, ..)| *order);
        let mut all_fit = true;
        for (_, job, mut left) in deals {
            while left > 0 {
                let Some(share) = self.pick(job, policy, rng) else {
                    all_fit = false;
                    break;
                };
                let blocks = left.min(self.spare(share));
                self.give(share, blocks);
                left -= blocks;
            }
        }
        all_fit
    }

    /// Whether the policy is content with the loads of these nodes.
    pub fn is_even(&self, nodes: &[usize], policy: RepairPolicy) -> bool {
        let loads = || nodes.iter().map(|node| self.loads[*node]);
        let (least, most) = (loads().min().unwrap_or(0), loads().max().unwrap_or(0));
        let mean = loads().sum::<u64>() as f64 / nodes.len() as f64;
        most - least <= 1
            || match policy {
                RepairPolicy::Ring => most as f64 <= mean * (1.0 + RING_TOLERANCE),
                RepairPolicy::Optimal => false,
                RepairPolicy::Random => true,
            }
    }

    fn pick(&self, job: usize, policy: RepairPolicy, rng: &mut Rng) -> Option<usize> {
        let mut open = self.span(job).filter(|share| self.spare(*share) > 0);
        if policy == RepairPolicy::Random {
            open.nth(rng.usize(..open.clone().count().max(1)))
        } else {
            open.min_by_key(|share| self.loads[self.shares[*share].node])
        }
    }

    fn spare(&self, share: usize) -> u64 {
        let node = self.shares[share].node;
        self.room[node].saturating_sub(self.loads[node])
    }
}
