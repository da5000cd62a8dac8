//! The rdfs mount: caches, routing and the kernel adapter.

mod cache;
mod caller;
mod error;
pub mod fs;
mod fuse;
mod mount;
mod mountpoint;
mod remote;
mod replace;

pub use self::caller::UNMOUNTING_THREAD;
pub use self::error::Error;
pub use self::fuse::WRITES_LOST;
pub use self::mount::{Mount, MountError, MountSettings, Unmounter};
pub use self::mountpoint::{Device, is_dead_mount, unmount_as_user};
pub use self::replace::{CannotReplace, check_can_replace};
