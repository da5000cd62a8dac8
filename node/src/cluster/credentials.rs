//! Keeps the map's register of credentials.

use std::time::SystemTime;

use rdfs_common::identity::Peer;
use rdfs_common::map::ClusterMap;
use rdfs_common::wire::Refusal;
use rdfs_common::wire::admin::{Enrol, Revoke};

use super::leader::MapLeader;
use crate::policy::map::rejected;

pub async fn enrol(leader: &MapLeader, Enrol(holders): Enrol) -> Result<ClusterMap, Refusal> {
    let now = SystemTime::now().into();
    leader
        .edit_map(|map| {
            let mut holders = holders.iter();
            holders.try_for_each(|holder| map.credentials.record(holder, now).map_err(rejected))
        })
        .await
}

pub async fn revoke(
    leader: &MapLeader,
    Revoke(ids): Revoke,
    by: &Peer,
) -> Result<ClusterMap, Refusal> {
    let now = SystemTime::now().into();
    leader
        .edit_map(|map| {
            map.credentials
                .revoke(&ids, by.credential, now)
                .map_err(rejected)
        })
        .await
}
