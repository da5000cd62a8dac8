//! The background work of a shard's leader.

pub mod compaction;
pub mod expiry;
pub mod fencing;
pub mod reclaim;
pub mod recoding;
pub mod reflection;
pub mod reshaping;
pub mod resuming;
pub mod scrub;
mod stall;
pub mod stripe_repair;
pub mod tiering;
pub mod upgrading;
