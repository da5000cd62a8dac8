//! The three config files: a node's, a client's or admin's, and the cluster file.

mod client;
mod cluster;
mod document;
mod encoding;
mod error;
mod node;
mod power;
#[cfg(test)]
mod tests;

pub use self::client::ClientConfig;
pub use self::cluster::{MAX_NODES, check_node_name, load_cluster, render_cluster};
pub use self::document::quote;
pub use self::error::{ConfigError, Problem};
pub use self::node::NodeConfig;
pub use self::power::{PowerConfig, Sleep, Wake};
