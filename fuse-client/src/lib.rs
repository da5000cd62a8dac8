//! The rdfs mount: caches, routing and the kernel adapter.

mod cache;
mod caller;
mod error;
pub mod fs;
mod fuse;
mod mount;
mod mountpoint;
mod remote;

pub use self::caller::UNMOUNTING_THREAD;
pub use self::error::Error;
pub use self::fuse::WRITES_LOST;
pub use self::mount::{Mount, MountError, MountSettings, Unmounter};
pub use self::mountpoint::{is_dead_mount, unmount_as_user};
