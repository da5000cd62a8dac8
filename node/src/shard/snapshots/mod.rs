//! Taking, reading and deleting snapshots. Only the root's shard runs `coordinator` and `schedule`.

pub mod coordinator;
pub mod merging;
pub mod participant;
pub mod reads;
pub mod schedule;
