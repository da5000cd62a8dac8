//! Requests about credentials and backups. Each follows a `Request::Custody` frame on its stream.

pub mod archive;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Call, Refusal, Request};
use crate::address::Address;
use crate::identity::{CredentialId, Peer};
use crate::ids::{GroupId, Ino, NodeId, ShardId};
use crate::inode::{Entry, Name, Timestamp};
use crate::map::ClusterMap;
use crate::router::Router;
use crate::transport::{Lane, Stream, Transport, TransportError};

crate::calls! {
    CustodyRequest {
        Enrol => ClusterMap,
        Revoke => ClusterMap,
        SaveShard => (),
        StageShard => (),
        MendShard => (),
        #[version(2)]
        CompareReplicas => Vec<ComparedGroup>,
    }
}

/// For the map's leader, from an admin or a node: records these credentials.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Enrol(pub Vec<Peer>);

/// For the map's leader. It returns once the nodes that are up have cut them off.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Revoke(pub Vec<CredentialId>);

/// Has a node compare the replicas of those of these groups that it leads.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CompareReplicas(pub Vec<GroupId>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ComparedGroup {
    pub group: GroupId,
    pub replicas: u32,
    /// Where the replica differed from the majority's, and is being fetched afresh.
    pub differing: Vec<NodeId>,
    /// The replicas differ, and no majority agrees.
    pub is_undecided: bool,
}

/// For a shard's leader. The [`TablePart`]s of one moment follow the reply.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SaveShard(pub ShardId);

/// Has a node put a saved table by, for a `Recover` to name. Its [`TablePart`]s follow the reply,
/// and a second reply follows them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StageShard(pub SavedShard);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TablePart {
    Rows(Vec<(Bytes, Bytes)>),
    End(SavedShard),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedShard {
    pub shard: ShardId,
    /// That of the data directory, which says how to read the rows.
    pub format: u32,
    /// The term and index of the last entry that the rows reflect.
    pub end: (u64, u64),
    pub incarnation: u8,
    pub inodes: u64,
    pub changed: Timestamp,
    pub digest: Digest,
}

/// Of a table's rows, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    rows: u64,
    checksum: u32,
}

impl Digest {
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        self.rows += 1;
        for field in [key, value] {
            let length = (field.len() as u64).to_le_bytes();
            self.checksum = crc32c::crc32c_append(self.checksum, &length);
            self.checksum = crc32c::crc32c_append(self.checksum, field);
        }
    }
}

/// For a shard's leader: one half of an operation on names, whose other half a restore has undone.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MendShard(pub Mend);

/// Each is refused if what it expects has changed, so asking twice does it once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mend {
    /// A directory that only root can enter.
    MakeDirectory {
        directory: Ino,
        name: Name,
    },
    AddEntry {
        directory: Ino,
        name: Name,
        entry: Entry,
    },
    RemoveEntry {
        directory: Ino,
        name: Name,
        entry: Entry,
    },
    SetParent {
        entry: Entry,
        version: u64,
        parent: Ino,
    },
    RaiseLinks {
        entry: Entry,
        version: u64,
    },
    LowerLinks {
        entry: Entry,
        version: u64,
    },
    /// Deletes a part's pages. A spread directory's own inode becomes an ordinary directory.
    Uproot {
        part: Ino,
    },
    /// Deletes a part that has no pages, with its entries. Their inodes stay.
    Discard {
        part: Ino,
        version: u64,
    },
}

impl Mend {
    pub fn shard(&self) -> ShardId {
        match self {
            Self::MakeDirectory { directory, .. }
            | Self::AddEntry { directory, .. }
            | Self::RemoveEntry { directory, .. } => directory.shard(),
            Self::Uproot { part, .. } | Self::Discard { part, .. } => part.shard(),
            Self::SetParent { entry, .. }
            | Self::RaiseLinks { entry, .. }
            | Self::LowerLinks { entry, .. } => entry.ino.shard(),
        }
    }
}

/// One try. Returns the reply, and the stream for whatever follows it.
pub async fn begin<C: Call<CustodyRequest>>(
    transport: &Transport,
    address: &Address,
    call: C,
) -> Result<Result<(C::Reply, Stream), Refusal>, TransportError> {
    let request: CustodyRequest = call.into();
    let lane = match request {
        CustodyRequest::SaveShard(_) | CustodyRequest::StageShard(_) => Lane::Bulk,
        _ => Lane::Control,
    };
    let mut stream = transport.open_for(address, lane, request.version()).await?;
    stream.send.frame(&Request::Custody).await?;
    stream.send.frame(&request).await?;
    let reply: Result<C::Reply, Refusal> = stream.receive.frame().await?;
    Ok(reply.map(|reply| (reply, stream)))
}

/// Tries until the group's leader answers.
pub async fn ask<C: Call<CustodyRequest> + Clone>(
    router: &Router,
    group: GroupId,
    call: C,
) -> Result<(C::Reply, Stream), Refusal> {
    let attempt = |address| {
        let call = call.clone();
        async move { begin(router.transport(), &address, call).await }
    };
    router.ask_leader(group, attempt).await
}
