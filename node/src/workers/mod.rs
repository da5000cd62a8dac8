//! Work that nobody asks for.

pub mod collection;
pub mod gossip;
pub mod leading;
pub mod membership;
