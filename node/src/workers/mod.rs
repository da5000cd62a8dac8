//! Work that nobody asks for.

mod census;
mod collection;
mod compaction;
pub mod comparing;
mod coordinator;
mod garbage;
pub mod gossip;
pub mod kept;
mod leading;
mod membership;
mod mending;
mod mover;
mod power;
mod probes;
mod refitting;
mod reflection;
mod reshaping;
mod resting;
pub mod rewriting;
mod scrub;
mod shifting;
pub mod shrinking;
mod spares;
pub mod stall;
mod sweep;
mod trimming;
