//! What nodes, mounts and tools share: ids, config, wire protocol and transport.

pub mod address;
pub mod block;
pub mod config;
pub mod identity;
pub mod ids;
pub mod inode;
pub mod limits;
pub mod map;
pub mod partition;
pub mod router;
pub mod schedule;
pub mod settings;
pub mod spelling;
pub mod status;
pub mod transport;
pub mod units;
pub mod wire;
