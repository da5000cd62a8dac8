//! What a mount remembers. No I/O happens here, and the time is always an argument.

pub mod dirty;
mod inode;
mod kernel;
mod metadata;
mod outcomes;
pub mod read_ahead;
mod window;

pub use self::kernel::{Duty, KernelTrust};
pub use self::metadata::Metadata;
pub use self::window::Window;
