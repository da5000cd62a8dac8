//! The rdfs mount: caches, routing and the kernel adapter.

mod cache;
mod error;
pub mod fs;
mod fuse;
mod mount;
mod remote;

pub use self::error::Error;
pub use self::mount::{Mount, MountError, MountSettings, Unmounter};
