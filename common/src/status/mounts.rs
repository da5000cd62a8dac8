//! Who has the file system mounted.

use std::collections::BTreeMap;

use serde::Serialize;

use super::upgrade::Versions;
use crate::wire::Details;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct MountStatus {
    pub credential: String,
    pub address: String,
    /// By its credential.
    pub read_only: bool,
    /// `None` while it uses only shards that nodes of release 1 lead.
    pub version: Option<u32>,
}

/// A mount is known to the leader of each shard that it uses, and is listed once.
pub(super) fn list<'a>(
    nodes: impl Iterator<Item = &'a Details>,
    versions: &Versions,
) -> Vec<MountStatus> {
    let seen: BTreeMap<_, _> = (nodes.flat_map(|details| &details.mounts))
        .map(|mount| (mount.id, mount))
        .collect();
    let mut mounts: Vec<_> = (seen.into_values())
        .map(|mount| MountStatus {
            credential: mount.credential.clone(),
            address: mount.address.to_string(),
            read_only: mount.read_only,
            version: versions.of_mount(mount.id),
        })
        .collect();
    mounts.sort();
    mounts
}
