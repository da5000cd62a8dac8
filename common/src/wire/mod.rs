//! The wire protocol. A stream carries one [`Request`] frame and one `Result<Reply, Refusal>`
//! frame, both in postcard; block bytes and Raft messages follow their request on its stream.
//!
//! Postcard numbers fields and variants by position, so a released type never changes, except that
//! an enum may gain variants at its end. Those are sent only on a connection whose wire version
//! knows them: see [`Request::version`].

pub mod admin;
mod cluster;
mod error;
mod facts;
mod gears;
mod metrics;
mod operation;
mod policies;
mod shard;
mod snapshots;
mod spread;
mod trash;
mod upkeep;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::cluster::*;
pub use self::error::*;
pub use self::facts::*;
pub use self::gears::*;
pub use self::metrics::*;
pub use self::operation::*;
pub use self::policies::*;
pub use self::shard::*;
pub use self::snapshots::*;
pub use self::spread::*;
pub use self::trash::*;
pub use self::upkeep::*;
use crate::ids::{ShardId, SnapshotId};
pub use crate::transport::NEWEST_VERSION as PROTOCOL_VERSION;

// Release 1's names.
pub use self::{NodeMetrics as Vitals, admin as custody};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// For whichever node receives it.
    Node(NodeRequest),
    /// For the leader of the cluster map.
    Map(MapRequest),
    /// For the leader of a shard.
    Shard(ShardId, ShardRequest),
    /// Blocks to store follow, as `block` describes.
    PutBlocks,
    /// Ranges of blocks to read follow, as `block` describes.
    GetBlocks,
    /// Raft messages follow. Nodes only.
    Raft,
    /// One of the requests that only nodes know follows.
    Peer,
    /// A request about credentials, backups or `fsck` follows, as `admin` describes.
    Admin,
    /// A read of a shard as a snapshot has it: see [`ShardRequest::reads_files`].
    InSnapshot(ShardId, SnapshotId, ShardRequest),
    /// As `PutBlocks`, with a label after each offer. Nodes only.
    PutLabelledBlocks,
}

impl Request {
    /// The lowest wire version that knows it. Any frame that follows has a version of its own.
    pub fn version(&self) -> u32 {
        match self {
            Self::Node(request) => request.version(),
            Self::Map(request) => request.version(),
            Self::Shard(_, ShardRequest::Batch(batch)) => {
                let levels = batch.operations.iter().map(|it| it.operation.level().0);
                levels.fold(1, u32::max)
            }
            Self::Shard(_, request) => request.version(),
            Self::InSnapshot(..) | Self::PutLabelledBlocks => 2,
            Self::PutBlocks | Self::GetBlocks | Self::Raft | Self::Peer | Self::Admin => 1,
        }
    }
}

/// A request of the family `F`, which knows the type of its reply.
pub trait Call<F>: Into<F> {
    type Reply: Serialize + DeserializeOwned + Send;
}

/// Declares a family of requests: an enum with a variant for each call, and each call's reply.
/// A call that release 1 does not have is marked with its wire version, as in `#[version(2)]`.
#[macro_export]
macro_rules! calls {
    ($(#[$doc:meta])* $family:ident {
        $($(#[version($version:literal)])? $call:ident => $reply:ty,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
        pub enum $family {
            $($call($call),)*
        }

        impl $family {
            /// The lowest wire version that knows it.
            pub fn version(&self) -> u32 {
                match self {
                    $(Self::$call(_) => [$($version,)? 1][0],)*
                }
            }
        }

        $(
            impl From<$call> for $family {
                fn from(call: $call) -> Self {
                    Self::$call(call)
                }
            }

            impl $crate::wire::Call<$family> for $call {
                type Reply = $reply;
            }
        )*
    };
}
