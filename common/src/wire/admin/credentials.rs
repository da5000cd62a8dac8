//! Recording and revoking credentials.

use serde::{Deserialize, Serialize};

use crate::identity::{CredentialId, Peer};

/// For the map's leader, from an admin or a node: records these credentials.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Enrol(pub Vec<Peer>);

/// For the map's leader. It returns once the nodes that are up have cut them off.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Revoke(pub Vec<CredentialId>);
