//! The layout of a shard's table: a tag byte, then big-endian fields so that keys sort by them.

use std::marker::PhantomData;

use bytes::Bytes;
use rdfs_common::ids::{BlockId, DiskId, Ino, SessionId, ShardId};
use rdfs_common::inode::{Entry, Extent, Name};
use rdfs_common::wire::GearRecord;
use serde::de::DeserializeOwned;

use super::Answer;
use super::records::{
    CopyId, Header, Inode, Intent, Lock, Part, StoredBlock, StoredEntry, StoredSession,
    TransactionId,
};
use crate::table::{TableError, View};

/// The key of a record of type `T`, or a prefix that such keys share.
pub struct Key<T>(Vec<u8>, PhantomData<T>);

impl<T> Key<T> {
    fn tagged(tag: u8) -> Self {
        let mut bytes = Vec::with_capacity(32);
        bytes.push(tag);
        Self(bytes, PhantomData)
    }

    pub fn bytes(mut self, field: &[u8]) -> Self {
        self.0.extend_from_slice(field);
        self
    }

    pub fn number(self, field: u64) -> Self {
        self.bytes(&field.to_be_bytes())
    }

    pub fn block(self, block: BlockId) -> Self {
        self.bytes(&block.to_bytes())
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    /// The first key past all that start with this one.
    fn prefix_end(&self) -> Vec<u8> {
        let mut end = self.0.clone();
        while end.pop_if(|last| *last == u8::MAX).is_some() {}
        if let Some(last) = end.last_mut() {
            *last += 1;
        }
        end
    }
}

impl<T: DeserializeOwned> Key<T> {
    pub fn get(&self, view: &dyn View) -> Result<Option<T>, TableError> {
        view.get(&self.0)?
            .map(|value| decode(&self.0, &value))
            .transpose()
    }

    /// A record that another one points to, so that its absence is damage.
    pub fn require(&self, view: &dyn View) -> Result<T, TableError> {
        self.get(view)?
            .ok_or_else(|| TableError::Damaged(self.0.clone()))
    }

    /// The first `limit` records under this prefix.
    pub fn list(&self, view: &dyn View, limit: usize) -> Result<Vec<T>, TableError> {
        self.list_from(view, &[], limit)
    }

    /// The same, from the key that continues this prefix with `suffix`.
    pub fn list_from(
        &self,
        view: &dyn View,
        suffix: &[u8],
        limit: usize,
    ) -> Result<Vec<T>, TableError> {
        let rows = view.scan(&[&self.0, suffix].concat(), &self.prefix_end(), limit)?;
        rows.iter().map(|(key, value)| decode(key, value)).collect()
    }

    /// The same, from just after the key that continues this prefix with `suffix`.
    pub fn list_after(
        &self,
        view: &dyn View,
        suffix: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<T>, TableError> {
        let start = suffix.map(|suffix| [suffix, &[0]].concat());
        self.list_from(view, &start.unwrap_or_default(), limit)
    }
}

fn decode<T: DeserializeOwned>(key: &[u8], value: &[u8]) -> Result<T, TableError> {
    postcard::from_bytes(value).map_err(|_| TableError::Damaged(key.to_vec()))
}

pub fn header() -> Key<Header> {
    Key::tagged(b'H')
}

pub fn inodes() -> Key<Inode> {
    Key::tagged(b'I')
}

pub fn inode(ino: Ino) -> Key<Inode> {
    inodes().number(ino.0)
}

/// Inodes with no name, by number. The key outlasts the inode until all it owned is deleted.
pub fn orphans() -> Key<Ino> {
    Key::tagged(b'O')
}

pub fn entry(directory: Ino, name: &[u8]) -> Key<StoredEntry> {
    Key::tagged(b'N').number(directory.0).bytes(name)
}

/// A directory's entries again, by cookie.
pub fn listing(directory: Ino) -> Key<(u64, Name, Entry)> {
    Key::tagged(b'C').number(directory.0)
}

/// A file's extents by their *end*, so that a forward scan from an offset meets the one over it.
pub fn extents(ino: Ino) -> Key<Extent> {
    Key::tagged(b'E').number(ino.0)
}

/// By block id.
pub fn blocks() -> Key<StoredBlock> {
    Key::tagged(b'B')
}

/// For each sorted set of disks, how many blocks have their sound copies on exactly those.
pub fn holder_counts() -> Key<(Vec<DiskId>, u64)> {
    Key::tagged(b'Q')
}

pub fn holder_count(holders: &[DiskId]) -> Key<(Vec<DiskId>, u64)> {
    with_holders(holder_counts(), holders)
}

/// The blocks that are on exactly these disks, by id.
pub fn held_by(holders: &[DiskId]) -> Key<BlockId> {
    with_holders(Key::tagged(b'R'), holders)
}

fn with_holders<T>(key: Key<T>, holders: &[DiskId]) -> Key<T> {
    holders
        .iter()
        .fold(key.bytes(&[holders.len() as u8]), |key, disk| {
            key.number(disk.0)
        })
}

/// Files that await compaction, by number.
pub fn untidy() -> Key<Ino> {
    Key::tagged(b'W')
}

/// Blocks that have a damaged copy, by id.
pub fn damaged() -> Key<BlockId> {
    Key::tagged(b'D')
}

/// Copies that the mover is making.
pub fn attempts() -> Key<CopyId> {
    Key::tagged(b'M')
}

pub fn attempt(block: BlockId, disk: DiskId) -> Key<CopyId> {
    attempts().block(block).number(disk.0)
}

pub fn garbage_on(block: BlockId, disk: DiskId) -> Key<CopyId> {
    garbage().number(disk.0).block(block)
}

/// Copies that nothing refers to, until their disk confirms dropping them. By disk, then block.
pub fn garbage() -> Key<CopyId> {
    Key::tagged(b'G')
}

/// By name. Apart from the values, so that listing them reads little.
pub fn xattr_names(ino: Ino) -> Key<Name> {
    Key::tagged(b'x').number(ino.0)
}

pub fn xattr(ino: Ino, name: &[u8]) -> Key<Bytes> {
    Key::tagged(b'X').number(ino.0).bytes(name)
}

pub fn locks(ino: Ino) -> Key<Vec<Lock>> {
    Key::tagged(b'L').number(ino.0)
}

/// The files on which a session has locks, by number.
pub fn locked_by(session: SessionId) -> Key<Ino> {
    Key::tagged(b'l').number(session.0)
}

/// By id.
pub fn sessions() -> Key<StoredSession> {
    Key::tagged(b'S')
}

/// The number of a session's last batch, and how it stands.
pub fn answer(session: SessionId) -> Key<(u64, Answer)> {
    Key::tagged(b'A').number(session.0)
}

/// By number.
pub fn intents() -> Key<Intent> {
    Key::tagged(b'T')
}

/// Our parts in one coordinator's transactions, by number.
pub fn parts(coordinator: ShardId) -> Key<(u64, Part)> {
    Key::tagged(b'P').number(coordinator.0.into())
}

pub fn part(id: TransactionId) -> Key<(u64, Part)> {
    parts(id.coordinator).number(id.number)
}

/// The coordinator has forgotten all its transactions below this number.
pub fn floor(coordinator: ShardId) -> Key<u64> {
    Key::tagged(b'F').number(coordinator.0.into())
}

/// By the disk that is owed the copy, then block.
pub fn gear_log() -> Key<GearRecord> {
    Key::tagged(b'Y')
}

pub fn gear_record(intended: DiskId, block: BlockId) -> Key<GearRecord> {
    gear_log().number(intended.0).block(block)
}
