//! Serves the requests about credentials and backups.

mod credentials;
mod founding;
mod mend;
mod tables;

use std::sync::Arc;
use std::time::Duration;

use rdfs_common::identity::{Peer, Role};
use rdfs_common::transport::Stream;
use rdfs_common::wire::Refusal;
use rdfs_common::wire::custody::{CompareReplicas, CustodyRequest, MendShard};
use tokio::time::timeout;

pub(super) use self::mend::MENDER;
use super::dispatch::{answer, send};
use crate::node::Node;
use crate::workers::comparing::compare_afresh;

/// How long a caller may take to send or to take one frame.
const FRAME_PATIENCE: Duration = Duration::from_secs(60);

impl Node {
    /// Any role gets this far.
    pub async fn serve_custody(self: &Arc<Self>, peer: &Peer, mut stream: Stream) {
        let Ok(Ok(request)) = timeout(FRAME_PATIENCE, stream.receive.frame()).await else {
            return;
        };
        let is_enrolment = matches!(request, CustodyRequest::Enrol(_));
        if !(peer.role == Role::Admin || peer.role == Role::Node && is_enrolment) {
            return send::<()>(stream, Err(Refusal::Forbidden)).await;
        }
        match request {
            CustodyRequest::Enrol(call) => answer(stream, call, |call| self.enrol(call)).await,
            CustodyRequest::Revoke(call) => {
                answer(stream, call, |call| self.revoke(call, peer)).await
            }
            CustodyRequest::SaveShard(call) => self.save_shard(call, stream).await,
            CustodyRequest::StageShard(call) => self.stage_shard(call, stream).await,
            CustodyRequest::CompareReplicas(call) => {
                let compare = |CompareReplicas(groups): CompareReplicas| async move {
                    Ok(compare_afresh(self, &groups).await)
                };
                answer(stream, call, compare).await
            }
            CustodyRequest::MendShard(call) => {
                let mend = |MendShard(mend): MendShard| async move {
                    let tenure = self.tenure(mend.shard()).await?;
                    tenure.during(tenure.mend(mend)).await
                };
                answer(stream, call, mend).await
            }
        }
    }
}
