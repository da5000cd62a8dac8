//! Reads a node's store from outside the node, for checks that must not take its word.

use rdfs_common::ids::DiskId;
use rdfs_common::map::ClusterMap;

pub use crate::consensus::StoredReplica;
use crate::local::maps::STORED_MAP;
use crate::storage::database::DatabaseError;
use crate::storage::database::store::{Family, Reader};
use crate::storage::keys;
use crate::table::decode_whole;

/// The last cluster map that the node has heard of.
pub fn map(store: &dyn Reader) -> Result<Option<ClusterMap>, DatabaseError> {
    let bytes = store.get(Family::State, &keys::local(STORED_MAP))?;
    Ok(bytes.and_then(|bytes| decode_whole(&bytes)))
}

/// The disk that the store was made for.
pub fn disk(store: &dyn Reader) -> Result<Option<DiskId>, DatabaseError> {
    let bytes = store.get(Family::State, keys::DISK)?;
    Ok(bytes.and_then(|bytes| Some(DiskId(u64::from_be_bytes(bytes.try_into().ok()?)))))
}
