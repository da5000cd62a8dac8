//! The kernel adapter.

mod adapter;
mod convert;
mod invalidator;
mod kernel_fs;
mod patience;
mod replies;

pub use self::adapter::Adapter;
pub use self::invalidator::Invalidator;
pub use self::kernel_fs::KernelFs;
