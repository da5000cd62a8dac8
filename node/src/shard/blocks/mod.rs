//! How a shard's leader places, checks, copies and drops its blocks.

pub mod checks;
pub mod copying;
pub mod forms;
pub mod garbage;
pub mod mover;
pub mod placement;
pub mod reader;
pub mod repair;
pub mod rewrite;
mod salvage;
mod spares;
pub mod strays;
pub mod trim;
