//! One fan-out directory: its names, its lock and its share of the counts.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use rdfs_common::ids::{BlockId, SessionId, ShardId};

use super::file::HEADER_BYTES;
use crate::fault;
use crate::storage::disk::{Entry, Stat, USUAL_MODE, disk, sync_directory, unless_missing};

/// Up to this many files, counting them again is cheap enough to do at any change.
const MAX_BLOCKS_FOR_PROMPT_RECOUNT: u64 = 256;

pub struct Bucket {
    directory: PathBuf,
    blocks: AtomicU64,
    bytes: AtomicU64,
    /// Held while a name changes. True if a file was found changed behind the store's back, so
    /// that the counts may be off.
    miscounted: Mutex<bool>,
}

/// The sole right to change a bucket's names.
pub struct Locked<'a> {
    bucket: &'a Bucket,
    miscounted: MutexGuard<'a, bool>,
}

impl Bucket {
    pub fn open(directory: PathBuf) -> io::Result<Self> {
        let bucket = Self {
            directory,
            blocks: AtomicU64::new(0),
            bytes: AtomicU64::new(0),
            miscounted: Mutex::new(true),
        };
        bucket.lock().recount()?;
        Ok(bucket)
    }

    pub fn path_of(&self, id: BlockId) -> PathBuf {
        self.directory.join(id.to_string())
    }

    pub fn counts(&self) -> (u64, u64) {
        (self.blocks.load(Relaxed), self.bytes.load(Relaxed))
    }

    pub fn lock(&self) -> Locked<'_> {
        Locked {
            bucket: self,
            miscounted: self.miscounted.lock(),
        }
    }

    pub fn sync(&self) -> io::Result<()> {
        if fault::is_on(fault::NO_DIRECTORY_SYNC) {
            return Ok(());
        }
        sync_directory(&self.directory)
    }

    /// The block files, read from the directory as they are asked for.
    pub fn files(&self) -> io::Result<impl Iterator<Item = io::Result<(BlockId, Stat)>> + use<>> {
        let entries = unless_missing(disk().list(&self.directory))?;
        let describe = |entry: io::Result<Entry>| {
            let entry = entry?;
            let Some(id) = parse_name(&entry.name) else {
                return Ok(None);
            };
            Ok(unless_missing(entry.stat)?.map(|stat| (id, stat)))
        };
        let entries = entries.into_iter().flatten();
        Ok(entries.filter_map(move |entry| describe(entry).transpose()))
    }
}

impl Locked<'_> {
    /// Gives a synced file its name, in place of a copy of `replaced` bytes if there is one.
    pub fn insert(
        &mut self,
        from: &Path,
        id: BlockId,
        length: u32,
        replaced: Option<u32>,
    ) -> io::Result<()> {
        let path = self.bucket.path_of(id);
        if unless_missing(disk().rename(from, &path))?.is_none() {
            self.create_directory()?;
            disk().rename(from, &path)?;
        }
        self.bucket.blocks.fetch_add(1, Relaxed);
        self.bucket.bytes.fetch_add(length.into(), Relaxed);
        if let Some(length) = replaced {
            self.uncount(length);
        }
        Ok(())
    }

    pub fn remove(&mut self, id: BlockId, length: u32) -> io::Result<()> {
        unless_missing(disk().remove_file(&self.bucket.path_of(id)))?;
        self.uncount(length);
        Ok(())
    }

    pub fn doubt_counts(&mut self) {
        *self.miscounted = true;
    }

    /// Puts the counts right if they are in doubt.
    pub fn recount(&mut self) -> io::Result<()> {
        if *self.miscounted {
            let (mut blocks, mut bytes) = (0, 0u64);
            for file in self.bucket.files()? {
                blocks += 1;
                bytes = bytes.saturating_add(file?.1.length.saturating_sub(HEADER_BYTES as u64));
            }
            self.bucket.blocks.store(blocks, Relaxed);
            self.bucket.bytes.store(bytes, Relaxed);
            *self.miscounted = false;
        }
        Ok(())
    }

    fn uncount(&self, length: u32) {
        for (count, less) in [
            (&self.bucket.blocks, 1),
            (&self.bucket.bytes, length.into()),
        ] {
            count.store(count.load(Relaxed).saturating_sub(less), Relaxed);
        }
    }

    fn create_directory(&mut self) -> io::Result<()> {
        let directory = &self.bucket.directory;
        disk().create_directory(directory, USUAL_MODE)?;
        // The next store takes a directory that exists to be durable.
        sync_directory(&directory.join("..")).inspect_err(|_| {
            let _ = disk().remove_directory(directory);
        })
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        if self.bucket.blocks.load(Relaxed) <= MAX_BLOCKS_FOR_PROMPT_RECOUNT {
            // After a failure the counts stay in doubt, and the next change tries again.
            let _ = self.recount();
        }
    }
}

/// A file is named as its block's id is shown, so that an operator can find it.
fn parse_name(name: &OsStr) -> Option<BlockId> {
    let name = name.to_str()?;
    let fields: Vec<&str> = name.split('-').collect();
    let [shard, incarnation, writer, sequence] = fields[..] else {
        return None;
    };
    let id = BlockId {
        shard: ShardId(shard.parse().ok()?),
        incarnation: incarnation.parse().ok()?,
        session: SessionId::SHARD,
        sequence: sequence.parse().ok()?,
    };
    let id = match writer.strip_prefix('f') {
        Some(index) => id.fragment(index.parse().ok()?),
        None => BlockId {
            session: SessionId(writer.parse().ok()?),
            ..id
        },
    };
    (id.to_string() == name).then_some(id)
}
