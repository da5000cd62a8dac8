//! An rdfs node: a replicated namespace shard and a block store.

pub mod table;
