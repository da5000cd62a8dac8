//! A shard leader's answers to mounts, operators and other shards.

pub mod batches;
pub mod claims;
pub mod heat;
pub mod listings;
pub mod own_session;
pub mod owners;
pub mod partition;
pub mod policies;
pub mod preparation;
pub mod reads;
pub mod recovery;
pub mod sessions;
pub mod shortage;
pub mod spread;
pub mod transactions;
pub mod trash;
