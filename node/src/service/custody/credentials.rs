//! Keeps the map's register of credentials.

use std::time::{Duration, SystemTime};

use rdfs_common::beat::nap;
use rdfs_common::identity::{Peer, check_name};
use rdfs_common::ids::GroupId;
use rdfs_common::map::ClusterMap;
use rdfs_common::wire::Refusal;
use rdfs_common::wire::custody::{self, Enrol, Revoke};

use crate::node::Node;
use crate::policy::map::rejected;

const ENROLMENT_INTERVAL: Duration = Duration::from_secs(1);

impl Node {
    pub(super) async fn enrol(&self, Enrol(holders): Enrol) -> Result<ClusterMap, Refusal> {
        let now = SystemTime::now().into();
        self.edit_map(|map| {
            let mut holders = holders.iter();
            holders.try_for_each(|holder| map.credentials.record(holder, now).map_err(rejected))
        })
        .await
    }

    pub(super) async fn revoke(
        &self,
        Revoke(ids): Revoke,
        by: &Peer,
    ) -> Result<ClusterMap, Refusal> {
        let now = SystemTime::now().into();
        self.edit_map(|map| {
            map.credentials
                .revoke(&ids, by.credential, now)
                .map_err(rejected)
        })
        .await
    }

    /// Records the credentials that were issued while the cluster was down, or since the backup
    /// that its map came from. One that is not listed could not be revoked.
    pub async fn enrol_callers(&self) {
        loop {
            nap(ENROLMENT_INTERVAL).await;
            let (map, mut callers) = (self.router.map(), self.router.transport().take_callers());
            // The authority's own passing credentials have a name that no other can have.
            callers.retain(|caller| {
                check_name(&caller.name).is_ok() && map.credentials.get(caller.credential).is_none()
            });
            if !callers.is_empty()
                && let Err(refusal) = custody::ask(&self.router, GroupId::Map, Enrol(callers)).await
            {
                tracing::warn!("cannot record a credential that is in use: {refusal}");
            }
        }
    }
}
