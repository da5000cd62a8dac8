//! What nodes, mounts and tools share: ids, config, wire protocol and transport.

pub mod address;
pub mod beat;
pub mod block;
pub mod clock;
pub mod config;
pub mod fat_btree;
pub mod heat_interval;
pub mod identity;
pub mod ids;
pub mod inode;
pub mod level;
pub mod limits;
pub mod locate;
pub mod map;
pub mod partition;
pub mod policy_status;
pub mod router;
pub mod rules;
pub mod schedule;
pub mod settings;
pub mod spelling;
pub mod status;
pub mod tier;
pub mod transport;
pub mod units;
pub mod wire;
