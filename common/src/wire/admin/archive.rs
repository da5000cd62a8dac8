//! The backup file: a magic line, a version, and then records, each a frame and a checksum.
//!
//! The records are a [`Head`], and then the [`TableChunk`]s of each shard of its map in turn. Each
//! CRC32C covers the whole file up to it, so no record can be lost, repeated or moved unnoticed.

use std::io::{self, ErrorKind, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use thiserror::Error;

use super::{Digest, SavedShard, TableChunk};
use crate::inode::Timestamp;
use crate::limits::MAX_FRAME_BYTES;
use crate::map::ClusterMap;
use crate::transport::frame::{self, PREFIX_BYTES};

pub const MAGIC: &[u8; 12] = b"rdfs backup\n";
/// Rises with any change to the records, or to the map in them.
const VERSION: u32 = 1;

#[derive(Debug, Error)]
pub enum ArchiveError {
    #[error("it is not an rdfs backup")]
    NotBackup,
    #[error("it is a backup of version {0}, and this program reads version {VERSION}")]
    Version(u32),
    #[error("it is cut short")]
    Truncated,
    #[error("it is damaged")]
    Damaged,
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for ArchiveError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::UnexpectedEof => Self::Truncated,
            _ => Self::Io(error),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub cluster_id: [u8; 16],
    /// No shard was saved earlier.
    pub taken: Timestamp,
    pub map: ClusterMap,
}

pub struct Writer<W> {
    file: W,
    checksum: u32,
}

impl<W: Write> Writer<W> {
    pub fn start(mut file: W, head: &Head) -> io::Result<Self> {
        file.write_all(MAGIC)?;
        file.write_all(&VERSION.to_le_bytes())?;
        let mut writer = Self { file, checksum: 0 };
        writer.record(head)?;
        Ok(writer)
    }

    pub fn add(&mut self, part: &TableChunk) -> io::Result<()> {
        self.record(part)
    }

    fn record(&mut self, record: &impl Serialize) -> io::Result<()> {
        let mut frame = frame::encode(record).map_err(io::Error::other)?;
        self.checksum = crc32c::crc32c_append(self.checksum, &frame);
        frame.extend(self.checksum.to_le_bytes());
        self.file.write_all(&frame)
    }
}

pub struct Reader<R> {
    file: R,
    checksum: u32,
}

impl<R: Read> Reader<R> {
    pub fn start(mut file: R) -> Result<(Self, Head), ArchiveError> {
        let mut magic = Vec::new();
        (&mut file)
            .take(MAGIC.len() as u64)
            .read_to_end(&mut magic)?;
        if magic != MAGIC {
            return Err(ArchiveError::NotBackup);
        }
        let mut reader = Self { file, checksum: 0 };
        match reader.word()? {
            VERSION => reader.record().map(|head| (reader, head)),
            other => Err(ArchiveError::Version(other)),
        }
    }

    pub fn part(&mut self) -> Result<TableChunk, ArchiveError> {
        self.record()
    }

    fn word(&mut self) -> io::Result<u32> {
        let mut word = [0; PREFIX_BYTES];
        self.file.read_exact(&mut word)?;
        Ok(u32::from_le_bytes(word))
    }

    fn record<T: DeserializeOwned>(&mut self) -> Result<T, ArchiveError> {
        let length = self.word()?;
        if length as usize > MAX_FRAME_BYTES {
            return Err(ArchiveError::Damaged);
        }
        let mut frame = length.to_le_bytes().to_vec();
        (&mut self.file)
            .take(length.into())
            .read_to_end(&mut frame)?;
        self.checksum = crc32c::crc32c_append(self.checksum, &frame);
        if self.word()? != self.checksum {
            return Err(ArchiveError::Damaged);
        }
        frame::decode(&frame).map_err(|_| ArchiveError::Damaged)
    }
}

/// What a whole and sound backup holds.
#[derive(Debug, PartialEq, Eq)]
pub struct Contents {
    pub head: Head,
    pub shards: Vec<SavedShard>,
}

/// Reads every byte, and checks the rows against the digests that their nodes made.
pub fn verify(file: impl Read) -> Result<Contents, ArchiveError> {
    let (mut reader, head) = Reader::start(file)?;
    let mut shards = Vec::new();
    for shard in &head.map.shards {
        let mut digest = Digest::default();
        let saved = loop {
            match reader.part()? {
                TableChunk::Rows(rows) => {
                    rows.iter().for_each(|(key, value)| digest.add(key, value))
                }
                TableChunk::End(saved) => break saved,
            }
        };
        if (saved.shard, saved.digest) != (shard.id, digest) {
            return Err(ArchiveError::Damaged);
        }
        shards.push(saved);
    }
    match reader.file.read(&mut [0])? {
        0 => Ok(Contents { head, shards }),
        _ => Err(ArchiveError::Damaged),
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::ids::{NodeId, ShardId};
    use crate::map::ShardInfo;

    type Table = Vec<(Vec<u8>, Vec<u8>)>;

    fn tables() -> impl Strategy<Value = Vec<Table>> {
        let field = || vec(any::<u8>(), 0..8);
        vec(vec((field(), field()), 0..4), 1..4)
    }

    fn archive(tables: Vec<Table>) -> (Vec<u8>, Contents) {
        let (mut head, mut file, mut shards) = (Head::default(), Vec::new(), Vec::new());
        let ids = (0..tables.len() as u16).map(ShardId);
        head.map.shards.extend(ids.clone().map(|id| ShardInfo {
            id,
            home: NodeId(1),
            founders: Vec::new(),
        }));
        let mut writer = Writer::start(&mut file, &head).unwrap();
        for (shard, rows) in ids.zip(tables) {
            let mut saved = SavedShard {
                shard,
                ..SavedShard::default()
            };
            for (key, value) in rows {
                saved.digest.add(&key, &value);
                let row = (Bytes::from(key), Bytes::from(value));
                writer.add(&TableChunk::Rows(vec![row])).unwrap();
            }
            writer.add(&TableChunk::End(saved)).unwrap();
            shards.push(saved);
        }
        (file, Contents { head, shards })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 1000,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_backup_reads_back_whole_and_at_no_other_length(tables in tables(), cut: Index) {
            let (file, contents) = archive(tables);
            prop_assert_eq!(verify(&file[..]).unwrap(), contents);
            prop_assert!(verify(&file[..cut.index(file.len())]).is_err());
            prop_assert!(verify(&[&file[..], &[0]].concat()[..]).is_err());
        }

        #[test]
        fn any_damage_is_refused(
            tables in tables(),
            at: Index,
            removed in 0..40usize,
            inserted in vec(any::<u8>(), 0..6),
        ) {
            let (file, _) = archive(tables);
            let (mut damaged, at) = (file.clone(), at.index(file.len()));
            damaged.splice(at..file.len().min(at + removed), inserted);
            prop_assert_eq!(verify(&damaged[..]).is_ok(), damaged == file);
        }
    }
}
