//! Where a node listens.

use serde::{Deserialize, Serialize};

/// A host name or an IP address (IPv6 without brackets), and a UDP port.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Address {
    pub host: String,
    pub port: u16,
}
