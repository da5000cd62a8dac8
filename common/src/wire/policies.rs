//! Requests and reports about placement, tiers and the number of copies.

use serde::{Deserialize, Serialize};

use crate::ids::{DiskId, Ino, NodeId};
use crate::tier::{Code, Policy, Tier};

pub const MAX_INODES_PER_POLICY_CHANGE: usize = 512;

/// Admins only. Inodes that are gone are passed over.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetPolicy {
    pub inodes: Vec<Ino>,
    pub change: PolicyChange,
}

/// `None` leaves the matter to the cluster again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PolicyChange {
    Copies(Option<u8>),
    Pin(Option<Tier>),
    DeadlineMicros(Option<u64>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetTiering(pub Ino);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tiering {
    pub tier: Tier,
    pub policy: Policy,
    /// For its plain blocks.
    pub copies: usize,
    /// These hold whatever is kept with the inode.
    pub voters: Vec<DiskId>,
}

/// The first half of closing a heat interval.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WeighHeat {
    /// First wait for the mounts' latest counts.
    pub collect: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Weighed {
    /// The sum over the shard's files.
    pub popularity: f64,
    /// Those that have blocks, read or not.
    pub files: u64,
}

/// The second half. It does nothing unless the first has just been done, so a retry applies once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CloseInterval {
    pub mean_popularity: f64,
    /// On an operator's word, not by the clock.
    pub early: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Closed {
    pub hot_files: u64,
    pub newly_cold_files: u64,
}

/// A shard's part of the status.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TierReport {
    pub space: TierSpace,
    pub code: Option<Code>,
    /// Why there is no code.
    pub no_code: String,
}

/// What a node has found out about itself. Times are for a block of 4 MiB.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Measures {
    /// How many tasks its cores and memory can run.
    pub capacity: u32,
    pub disk_micros: Option<u32>,
    /// From each of these nodes to this one.
    pub network_micros: Vec<(NodeId, u32)>,
    /// Blocks that it has placed, since it started, on a node too slow for their deadline.
    pub deadline_misses: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub file_bytes: u64,
    /// With all copies and parity.
    pub stored_bytes: u64,
}

/// Blocks by how they are stored now. Small files that are kept with their inode do not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TierSpace {
    pub hot: Space,
    pub warm: Space,
    pub cold: Space,
}

impl TierSpace {
    pub fn of(&mut self, tier: Tier) -> &mut Space {
        match tier {
            Tier::Hot => &mut self.hot,
            Tier::Warm => &mut self.warm,
            Tier::Cold => &mut self.cold,
        }
    }
}
