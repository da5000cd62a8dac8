//! Raft groups. Everything that touches `openraft` is here, and none of its types get out.

mod campaign;
mod comparison;
mod contact;
mod divergence;
mod error;
mod export;
mod floor;
mod force_recovery;
mod group;
mod log;
mod machine;
mod membership;
mod overlay;
mod peer;
mod pipeline;
mod purging;
pub(crate) mod records;
mod replica;
pub mod restoration;
mod retention;
mod serve;
mod snapshot;
mod state;
mod stop;
mod stored;
#[cfg(test)]
mod tests;
mod timing;
mod transfer;
mod types;
mod upkeep;
mod view;
pub mod wire;

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rdfs_common::address::Address;
use rdfs_common::ids::{DiskId, GroupId};
use rdfs_common::transport::{Stream, Transport};

use self::campaign::Leaving;
pub use self::comparison::Comparison;
pub use self::divergence::discard_diverged;
pub use self::error::{ConsensusError, GroupError};
pub use self::export::{Export, Exported};
pub use self::force_recovery::{force_recover, force_recover as seize, log_end, log_reach};
pub use self::group::{Group, Leadership, MAX_COMMAND_BYTES};
use self::machine::Apply;
pub use self::membership::Members;
use self::peer::Dialer;
use self::replica::Replica;
pub use self::snapshot::Chunk as SnapshotChunk;
pub use self::stored::StoredReplica;
pub use self::transfer::HandOver;
pub use self::view::StateView;
use self::wire::Hello;
use crate::storage::database::Database;
use crate::table::Machine;

/// Where a disk's node listens, unless the disk is gone or unknown.
pub type Addresses = Arc<dyn Fn(DiskId) -> Option<Address> + Send + Sync>;

/// Whether messages may pass to and from a disk.
pub type Gate = Arc<dyn Fn(DiskId) -> bool + Send + Sync>;

/// This node's replicas.
#[derive(Clone)]
pub struct Consensus(Arc<Shared>);

struct Shared {
    database: Database,
    me: DiskId,
    dialer: Dialer,
    replicas: Arc<Replicas>,
    leaving: Leaving,
    /// Held while a replica starts: two replicas of one group would vote twice.
    opening: tokio::sync::Mutex<()>,
}

type Replicas = Mutex<HashMap<GroupId, Arc<Replica>>>;

impl Consensus {
    pub fn new(database: Database, me: DiskId, transport: Transport, addresses: Addresses) -> Self {
        Self::gated(database, me, transport, addresses, Arc::new(|_| true))
    }

    pub fn gated(
        database: Database,
        me: DiskId,
        transport: Transport,
        addresses: Addresses,
        gate: Gate,
    ) -> Self {
        Self(Arc::new(Shared {
            database,
            me,
            dialer: Dialer {
                transport,
                addresses,
                gate,
            },
            replicas: Arc::default(),
            leaving: Leaving::default(),
            opening: tokio::sync::Mutex::default(),
        }))
    }

    /// Starts this node's replica of a group. Without stored state it is empty, and waits to be
    /// contacted or initialized. A group can be opened again after it is shut down or retired.
    pub async fn open<M: Machine>(&self, group: GroupId) -> Result<Group<M>, ConsensusError> {
        let replica = self.open_replica(group, machine::apply::<M>).await?;
        Ok(Group::new(replica))
    }

    async fn open_replica(
        &self,
        group: GroupId,
        apply: Apply,
    ) -> Result<Arc<Replica>, ConsensusError> {
        let _one_at_a_time = self.0.opening.lock().await;
        if self.0.replicas.lock().contains_key(&group) {
            return Err(ConsensusError::AlreadyOpen(group));
        }
        let replica = Replica::start(&self.0, group, apply).await?;
        self.0.replicas.lock().insert(group, replica.clone());
        Ok(replica)
    }

    /// Call it before the node stops. It passes each group that this node leads to the voter that
    /// is most up to date, and returns within a few seconds, whatever the others do.
    ///
    /// From then on the node stands for no election and acknowledges no entries, so no leader hands
    /// a group back to it. It still votes, and still learns who leads.
    pub async fn hand_over(&self) -> Vec<(GroupId, HandOver)> {
        self.0.leaving.begin();
        let replicas = self.0.replicas.lock().clone();
        let hand_over = |(group, replica): (GroupId, Arc<Replica>)| async move {
            (group, replica.hand_over().await)
        };
        join_all(replicas.into_iter().map(hand_over)).await
    }

    /// For each group that this node leads, the term and index of a committed entry that `disk`
    /// has acknowledged.
    pub fn acknowledged_by(&self, disk: DiskId) -> Vec<(GroupId, (u64, u64))> {
        let replicas = self.0.replicas.lock();
        let entries = replicas.iter().filter_map(|(group, replica)| {
            let entry = replica.acknowledged_by(disk)?;
            Some((*group, (entry.term, entry.index)))
        });
        entries.collect()
    }

    /// Serves the rest of a stream that began with `Request::Raft`. Such a stream may last as long
    /// as its sender leads.
    ///
    /// A message for a group that is not open is refused after calling `on_unknown`. Its sender
    /// tries again soon, so there may be several calls before the group is open.
    pub async fn serve(&self, mut stream: Stream, on_unknown: impl Fn(GroupId)) {
        let hello = tokio::time::timeout(timing::ANSWER_TIMEOUT, stream.receive.frame::<Hello>());
        let Ok(Ok(Hello { to, group, purpose })) = hello.await else {
            return;
        };
        if to != self.0.me {
            tracing::debug!(%group, %to, "refused a Raft message for another disk");
            return;
        }
        if purpose
            .sender()
            .is_some_and(|disk| !(self.0.dialer.gate)(disk))
        {
            return;
        }
        let replica = self.0.replicas.lock().get(&group).cloned();
        let Some(replica) = replica else {
            return on_unknown(group);
        };
        if let Err(error) = serve::serve(&replica, purpose, stream).await {
            tracing::debug!(%group, %error, "a Raft stream ended early");
        }
    }
}
