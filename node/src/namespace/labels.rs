//! What a block that a shard has made says of itself, in the header of each of its files.
//!
//! Coding and compaction move bytes to a block that an earlier backup does not list, and delete the
//! ones that it does. By the label, a shard that is restored from that backup finds them again.

use bytes::Bytes;
use rdfs_common::ids::{BlockId, Ino};
use rdfs_common::inode::{Attr, Codec, Extent, Timestamp};
use rdfs_common::limits::MAX_LABEL_BYTES;
use rdfs_common::tier::Code;
use serde::{Deserialize, Serialize};

use super::{StoredBlock, query};
use crate::table::{TableError, View, decode_whole};

/// So many fit in a label, wherever they lie.
pub const MAX_RANGES: usize = 192;
/// Bounds the command that maps a file to a block which was found again.
const MAX_REPLACED_EXTENTS: usize = 32_768;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub length: u32,
    /// With each fragment's digest. `None` for plain copies.
    pub stripe: Option<(Codec, Code, Vec<u32>)>,
    pub source: Source,
}

/// Where the bytes came from. Neither field names the block just before, which may itself be newer
/// than the backup.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    /// They are all of the block that extents know by this id.
    pub whole: Option<BlockId>,
    pub file: Option<FileRanges>,
}

/// They are what a file had in these ranges, in order, at one version of its data.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileRanges {
    ino: Ino,
    data_version: u64,
    /// After a restore, a file can reach the same version with other data.
    mtime: Timestamp,
    ranges: Vec<(u64, u32)>,
}

/// What a labelled block can take the place of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Replaced {
    Block(StoredBlock),
    Extents(Ino, Vec<Extent>),
}

/// What a label knows a file's data by.
pub fn version_of(file: &Attr) -> (u64, Timestamp) {
    (file.data_version, file.mtime)
}

impl FileRanges {
    /// `extents` must be the file's at that version.
    pub fn new(file: &Attr, extents: &[Extent]) -> Self {
        let mut ranges: Vec<(u64, u32)> = Vec::new();
        for extent in extents {
            match ranges.last_mut() {
                Some((offset, length)) if *offset + u64::from(*length) == extent.offset => {
                    *length += extent.length
                }
                _ => ranges.push((extent.offset, extent.length)),
            }
        }
        Self {
            ino: file.ino,
            data_version: file.data_version,
            mtime: file.mtime,
            ranges,
        }
    }

    /// The extents in the ranges, if the file is at that version and they fill them.
    fn extents(&self, view: &dyn View) -> Result<Option<Vec<Extent>>, TableError> {
        let Some(inode) = query::inode_as_is(view, self.ino)? else {
            return Ok(None);
        };
        if version_of(&inode.attr) != (self.data_version, self.mtime) {
            return Ok(None);
        }
        let mut all = Vec::new();
        for &(mut at, length) in &self.ranges {
            let end = at.saturating_add(length.into());
            while at < end {
                let next = query::extents_from(view, self.ino, at, 1)?.pop();
                match next.and_then(|extent| extent.clip(at, end)) {
                    Some(part) if part.offset == at && all.len() < MAX_REPLACED_EXTENTS => {
                        at = part.end();
                        all.push(part);
                    }
                    _ => return Ok(None),
                }
            }
        }
        Ok(Some(all))
    }
}

impl Label {
    /// `None` if it is too long.
    pub fn encode(&self) -> Option<Bytes> {
        let bytes = postcard::to_stdvec(self).ok()?;
        (bytes.len() <= MAX_LABEL_BYTES).then(|| bytes.into())
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        decode_whole(bytes)
    }

    /// What the shard lists that has the same bytes as the labelled block.
    pub fn replaces(&self, view: &dyn View) -> Result<Option<Replaced>, TableError> {
        if let Some(id) = self.source.whole
            && let Some(stored) = query::block_of(view, id)?
        {
            return Ok((stored.block.length == self.length).then_some(Replaced::Block(stored)));
        }
        let Some(file) = &self.source.file else {
            return Ok(None);
        };
        let fills = |extents: &Vec<Extent>| {
            extents.iter().map(|it| u64::from(it.length)).sum::<u64>() == self.length.into()
        };
        let extents = file.extents(view)?.filter(fills);
        Ok(extents.map(|extents| Replaced::Extents(file.ino, extents)))
    }
}

#[cfg(test)]
mod tests {
    use rdfs_common::ids::{SessionId, ShardId};
    use rdfs_common::limits::{MAX_BLOCK_BYTES, MAX_COPIES, MAX_FILE_BYTES};

    use super::*;

    #[test]
    fn the_longest_label_fits() {
        let label = Label {
            length: u32::MAX,
            stripe: Some((
                Codec::Galois8,
                Code { data: 8, parity: 8 },
                vec![u32::MAX; MAX_COPIES],
            )),
            source: Source {
                whole: Some(BlockId {
                    shard: ShardId::MAX,
                    incarnation: u8::MAX,
                    session: SessionId(u64::MAX),
                    sequence: u64::MAX,
                }),
                file: Some(FileRanges {
                    ino: Ino(u64::MAX),
                    data_version: u64::MAX,
                    mtime: Timestamp {
                        seconds: i64::MIN,
                        nanos: u32::MAX,
                    },
                    ranges: vec![(MAX_FILE_BYTES, MAX_BLOCK_BYTES as u32); MAX_RANGES],
                }),
            },
        };
        assert_eq!(Label::decode(&label.encode().unwrap()), Some(label));
    }
}
