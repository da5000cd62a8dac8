//! What a mount remembers. No I/O happens here, and the time is always an argument.

mod claims;
pub mod dirty;
mod inode;
mod kernel;
mod listings;
mod losses;
mod metadata;
mod outcomes;
mod predict;
pub mod read_ahead;
mod window;

pub use self::claims::WORTHWHILE_CHANGES;
pub use self::kernel::{Invalidation, KernelCache};
pub use self::metadata::Metadata;
pub use self::window::Window;
