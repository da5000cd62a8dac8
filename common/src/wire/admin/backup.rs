//! Saving a shard's table, and sending a saved one back.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::ids::ShardId;
use crate::inode::Timestamp;

/// For a shard's leader. The [`TableChunk`]s of one moment follow the reply.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SaveShard(pub ShardId);

/// Has a node keep a saved table ready for a `Recover`. Its [`TableChunk`]s follow the reply,
/// and a second reply follows them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StageShard(pub SavedShard);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TableChunk {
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
