//! The kernel adapter. `adapter` lists the requests, `dispatch` runs them, and each request that
//! takes more than one call on the file system has its logic in the file for its topic.

mod adapter;
mod attributes;
mod capabilities;
mod convert;
mod dispatch;
mod interrupts;
mod invalidator;
mod listings;
mod locks;
mod nodes;
mod opening;
mod replies;
mod snapshots;
mod syncing;
mod ttl;
mod waiter;
mod writes;

pub use self::adapter::Adapter;
pub use self::invalidator::Invalidator;
pub use self::syncing::WRITES_LOST;
