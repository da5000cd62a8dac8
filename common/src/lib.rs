//! What nodes, mounts and tools share: ids, config, wire protocol and transport.

pub mod address;
pub mod ids;
pub mod inode;
pub mod limits;
pub mod map;
pub mod settings;
pub mod wire;
