//! The kernel adapter.

mod adapter;
mod convert;
mod invalidator;
mod kernel_fs;
mod patience;
mod replies;
mod syncing;
mod writes;

pub use self::adapter::Adapter;
pub use self::invalidator::Invalidator;
pub use self::kernel_fs::KernelFs;
pub use self::syncing::WRITES_LOST;
