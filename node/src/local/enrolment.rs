//! Has the map record the credentials that callers use.

use std::time::Duration;

use rdfs_common::beat::nap;
use rdfs_common::identity::check_name;
use rdfs_common::ids::GroupId;
use rdfs_common::wire;
use rdfs_common::wire::admin::Enrol;

use super::context::Local;

const ENROLMENT_INTERVAL: Duration = Duration::from_secs(1);

/// Records the credentials that were issued while the cluster was down, or since the backup
/// that its map came from. One that is not listed could not be revoked.
pub async fn enrol_callers(local: &Local) {
    loop {
        nap(ENROLMENT_INTERVAL).await;
        let (map, mut callers) = (local.map(), local.router().transport().take_callers());
        // The authority's own passing credentials have a name that no other can have.
        callers.retain(|caller| {
            check_name(&caller.name).is_ok() && map.credentials.get(caller.credential).is_none()
        });
        if !callers.is_empty()
            && let Err(refusal) =
                wire::admin::ask(local.router(), GroupId::Map, Enrol(callers)).await
        {
            tracing::warn!("cannot record a credential that is in use: {refusal}");
        }
    }
}
