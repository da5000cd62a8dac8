//! Work that nobody asks for.

mod collection;
mod compaction;
mod coordinator;
mod gossip;
mod leading;
mod membership;
mod mover;
mod power;
mod reflection;
mod scrub;
mod shifting;
mod sweep;
