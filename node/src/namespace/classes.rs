//! Blocks counted by where they are kept. Plans are made from these counts, never from lists.

use rdfs_common::ids::DiskId;
use rdfs_common::tier::{Code, Want};
use serde::{Deserialize, Serialize};

/// Blocks of one shard that have the same holders, and should have the same number.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Class {
    pub want: Want,
    pub holders: Vec<DiskId>,
    pub blocks: u64,
}

/// The disks of a stripe's fragments, sorted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub code: Code,
    /// The file's own count of copies, which says how many losses it must survive.
    pub copies: Option<u8>,
    pub sound: Vec<DiskId>,
    pub damaged: Vec<DiskId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StripeClass {
    pub layout: Layout,
    pub blocks: u64,
}
