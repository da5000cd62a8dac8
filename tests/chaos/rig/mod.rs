//! Nodes and mounts on hosts of their own, with the means to break each of them.

mod build;
mod cluster;
mod disk;
mod launcher;
mod mount;
mod network;
mod node;

pub use build::Build;
pub use cluster::{Cluster, Shape};
pub use disk::{Disk, Harm};
pub use mount::Root;
pub use network::Host;
pub use node::Node;

/// The directory whose contents live in this shard. Node number `shard` is its first home.
pub fn directory(shard: usize) -> String {
    format!("s{shard}")
}
