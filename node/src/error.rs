//! Why a node stops.

use rdfs_common::address::Address;
use rdfs_common::identity::IdentityError;
use rdfs_common::ids::GroupId;
use rdfs_common::level::Level;
use rdfs_common::transport::TransportError;
use thiserror::Error;

use crate::consensus::ConsensusError;
use crate::storage::{DataDirError, DatabaseError};
use crate::table::TableError;

#[derive(Debug, Error)]
pub enum NodeError {
    #[error(transparent)]
    Identity(#[from] IdentityError),
    #[error("{0} is not a node's certificate")]
    NotANode(String),
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error("cannot listen on {address}: {cause}")]
    Listen { address: Address, cause: String },
    #[error(transparent)]
    DataDir(#[from] DataDirError),
    #[error(transparent)]
    Unopened(DatabaseError),
    #[error(transparent)]
    Database(#[from] DatabaseError),
    #[error("cannot open the block store: {0}")]
    Blocks(String),
    #[error(transparent)]
    Consensus(#[from] ConsensusError),
    #[error(transparent)]
    Table(#[from] TableError),
    #[error("the replica of {group} stopped: {cause}")]
    Replica { group: GroupId, cause: String },
    #[error("the replica of {group} stopped: {cause}")]
    NewerReplica { group: GroupId, cause: String },
    #[error("a task crashed: {0}")]
    Crashed(String),
    #[error("this node belongs to a second cluster that was founded with the same credentials")]
    FoundedTwice,
    #[error(
        "this node's data directory holds another file system than that of {0}. Nodes that all \
         start without their disks found a new one. Keep every data directory: stop all nodes, \
         mount each one's own disk, and start them again"
    )]
    OtherFileSystem(String),
    #[error("the cluster is at level {0}, which this build does not know: upgrade this node")]
    TooOld(Level),
    #[error("this node is to recover groups from its own state")]
    Recovering,
    #[error("this node has been removed from the cluster")]
    Removed,
}

impl NodeError {
    /// The storage failed under a running node. Opening it afresh finds out whether it is full or
    /// damaged, and the node recovers from both.
    pub fn calls_for_restart(&self) -> bool {
        let may_help = matches!(
            self,
            Self::Recovering
                | Self::Database(_)
                | Self::Consensus(_)
                | Self::Table(_)
                | Self::Replica { .. }
        );
        may_help && !self.needs_upgrade()
    }

    /// The node has met something that only a newer build can read. Nothing is damaged.
    pub fn needs_upgrade(&self) -> bool {
        use DatabaseError::NewerRecord;
        matches!(
            self,
            Self::TooOld(_)
                | Self::NewerReplica { .. }
                | Self::DataDir(DataDirError::NewerFormat { .. })
                | Self::Unopened(NewerRecord(_))
                | Self::Database(NewerRecord(_))
                | Self::Consensus(ConsensusError::Database(NewerRecord(_)))
                | Self::Table(TableError::Newer(_))
        )
    }
}
