//! Machines, their disks and the network between them, all in one thread and in simulated time.
//!
//! This library knows nothing of clusters. The `simulate` program builds one on it.

mod world;

pub use self::world::*;
