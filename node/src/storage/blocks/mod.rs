//! A node's copies of blocks, a plain file each. Methods wait for the disk unless noted.

mod bucket;
mod error;
mod file;
pub(super) mod space;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use rdfs_common::block::Sealed;
use rdfs_common::ids::BlockId;

use self::bucket::Bucket;
pub use self::error::{OpenError, ReadError, StoreError};
use self::file::{BlockFile, HEADER_BYTES};
pub use self::file::{Chunks, Header};
use self::space::Claims;
use super::disk::{Access, File, Scope, USUAL_MODE, disk, sync_directory, unless_missing};
use crate::fault;

/// The number of fan-out directories. It is part of the disk format.
pub const BUCKETS: usize = 256;
const UNHEALTHY_SPELL: Duration = Duration::from_secs(10);

pub struct BlockStore {
    /// Where a file is written before it gets its name.
    staging: PathBuf,
    next_staged: AtomicU64,
    buckets: Vec<Bucket>,
    claims: Claims,
    last_failure: Mutex<Option<Instant>>,
    /// Files may have arrived that no shard lists.
    needs_sweep: AtomicBool,
}

/// A file in the staging directory, removed unless it has been renamed.
struct Staged {
    path: PathBuf,
    file: Box<dyn File>,
}

impl Drop for Staged {
    fn drop(&mut self) {
        // What stays behind is cleared when the store is next opened.
        let _ = disk().remove_file(&self.path);
    }
}

impl BlockStore {
    /// Opens or creates `directory`, which is `DATA/blocks`, and empties `DATA/blocks.staging`.
    pub fn open(directory: &Path) -> Result<Self, OpenError> {
        Self::open_in(directory).map_err(|cause| OpenError {
            path: directory.to_owned(),
            cause,
        })
    }

    fn open_in(directory: &Path) -> io::Result<Self> {
        disk().create_directory(directory, USUAL_MODE)?;
        // Resolved, so that staging is on the same disk even if the directory is a link to one.
        let directory = disk().resolve(directory)?;
        let mut staging = directory.clone().into_os_string();
        staging.push(".staging");
        let staging = PathBuf::from(staging);
        unless_missing(disk().remove_tree(&staging))?;
        disk().create_directory(&staging, USUAL_MODE)?;
        sync_directory(&directory)?;
        sync_directory(&directory.join(".."))?;
        let buckets = (0..BUCKETS).map(|n| Bucket::open(directory.join(format!("{n:02x}"))));
        Ok(Self {
            staging,
            next_staged: AtomicU64::new(0),
            buckets: buckets.collect::<io::Result<_>>()?,
            claims: Claims::default(),
            last_failure: Mutex::new(None),
            needs_sweep: AtomicBool::new(true),
        })
    }

    /// Verifies the block and stores it. `Ok` means that its file and its name are synced.
    ///
    /// Storing it again keeps the higher generation. A sound copy's bytes never change, and a
    /// damaged copy is replaced only by a generation above 0, which a mount cannot send.
    pub fn store(&self, block: &Sealed, generation: u64) -> Result<(), StoreError> {
        let header = Header {
            id: block.id,
            generation,
            length: u32::try_from(block.data.len()).map_err(|_| StoreError::Corrupt)?,
            checksums: block.checksums.clone(),
            label: Bytes::new(),
        };
        self.store_pieces(header, std::slice::from_ref(&block.data))
    }

    /// [`Self::store`] for a block in pieces, each but the last a whole number of chunks.
    pub fn store_pieces(&self, header: Header, pieces: &[Bytes]) -> Result<(), StoreError> {
        if !header.describes(pieces) {
            return Err(StoreError::Corrupt);
        }
        let bucket = self.bucket(header.id);
        let stored = self.stage(&header, pieces).and_then(|staged| {
            Self::install(bucket, &staged, header, pieces)?;
            // Also for a copy that was there: whoever stored it may not have synced its name yet.
            Ok(bucket.sync()?)
        });
        // Only the store can say when: a slow disk goes on after the sender and the node gave up.
        self.request_sweep();
        if let Err(StoreError::Disk(_)) = stored {
            self.note_failure();
        }
        stored
    }

    pub fn request_sweep(&self) {
        self.needs_sweep.store(true, Relaxed);
    }

    /// Whether a sweep was requested, or a file stored, since the last call. At first, yes.
    pub fn take_sweep_request(&self) -> bool {
        self.needs_sweep.swap(false, Relaxed)
    }

    /// Writes and syncs a block, and keeps nothing.
    pub fn rehearse(&self, block: &Sealed) -> Result<(), StoreError> {
        let header = Header {
            id: block.id,
            generation: 0,
            length: block.data.len() as u32,
            checksums: block.checksums.clone(),
            label: Bytes::new(),
        };
        self.stage(&header, std::slice::from_ref(&block.data))
            .map(drop)
    }

    fn stage(&self, header: &Header, pieces: &[Bytes]) -> Result<Staged, StoreError> {
        let (_, free_bytes) = space::measure(&self.staging)?;
        let file_bytes = HEADER_BYTES as u64 + u64::from(header.length);
        let _claim = self.claims.claim(file_bytes, free_bytes)?;
        let number = self.next_staged.fetch_add(1, Relaxed);
        let path = self.staging.join(number.to_string());
        // Only the node may read blocks: they hold the data of every user's files.
        let file = disk().open(&path, Access::CreatePrivate)?;
        let staged = Staged { path, file };
        file::write_synced(&*staged.file, header, pieces)?;
        Ok(staged)
    }

    fn install(
        bucket: &Bucket,
        staged: &Staged,
        mut new: Header,
        pieces: &[Bytes],
    ) -> Result<(), StoreError> {
        let mut locked = bucket.lock();
        let old = BlockFile::open(&bucket.path_of(new.id), new.id, Access::Read);
        let old_generation = old.as_ref().map_or(0, |old| old.header.generation);
        let replaced = match old.and_then(|old| old.load()) {
            Err(ReadError::Missing) => None,
            Err(ReadError::Io(error)) => return Err(StoreError::Disk(error)),
            Ok(old) if !same_bytes(&old.data, pieces) => return Err(StoreError::Conflict),
            Ok(_) if old_generation >= new.generation => return Ok(()),
            Ok(_) => Some(new.length),
            Err(ReadError::Damaged) if new.generation == 0 => return Err(StoreError::Occupied),
            Err(ReadError::Damaged) => {
                locked.doubt_counts();
                if old_generation > new.generation {
                    new.generation = old_generation;
                    staged.file.write(0, &new.encode())?;
                    staged.file.sync(Scope::Data)?;
                }
                Some(new.length)
            }
        };
        Ok(locked.insert(&staged.path, new.id, new.length, replaced)?)
    }

    /// The chunks that cover `range`, for the reader to verify. A copy whose length is not
    /// `block_length` counts as damaged.
    pub fn read(
        &self,
        id: BlockId,
        block_length: u32,
        range: &Range<u32>,
    ) -> Result<Chunks, ReadError> {
        self.file(id, Access::Read)?.read(block_length, range)
    }

    /// [`Self::read`] that does not wait for the disk. `None` means that `read` must be asked.
    pub fn read_cached(
        &self,
        id: BlockId,
        block_length: u32,
        range: &Range<u32>,
    ) -> Option<Chunks> {
        let file = self.file(id, Access::ReadCached).ok()?;
        file.read(block_length, range).ok()
    }

    /// Asks the kernel to free the pages of a stored copy. Failing costs only memory.
    pub fn uncache(&self, id: BlockId) {
        if let Ok(file) = disk().open(&self.path_of(id), Access::Read) {
            file.uncache();
        }
    }

    /// Whether it has a file of that name, sound or not.
    pub fn has(&self, id: BlockId) -> bool {
        disk().stat(&self.path_of(id)).is_ok()
    }

    /// The whole block, verified.
    pub fn load(&self, id: BlockId) -> Result<Sealed, ReadError> {
        self.file(id, Access::Read)?.load()
    }

    /// The same, with its label.
    pub fn load_labelled(&self, id: BlockId) -> Result<(Sealed, Bytes), ReadError> {
        let file = self.file(id, Access::Read)?;
        Ok((file.load()?, file.header.label))
    }

    /// Empty if it has none, or cannot be read.
    pub fn label(&self, id: BlockId) -> Bytes {
        (self.file(id, Access::Read).map(|file| file.header.label)).unwrap_or_default()
    }

    /// Checks every byte of the copy, and returns its generation.
    pub fn verify(&self, id: BlockId) -> Result<u64, ReadError> {
        let file = self.file(id, Access::Read);
        let verified = file.and_then(|file| file.load().map(|_| file.header.generation));
        if let Err(ReadError::Missing | ReadError::Damaged) = verified {
            self.bucket(id).lock().doubt_counts();
        }
        verified
    }

    /// Removes the copy unless it is of a later generation. A file with a damaged header serves
    /// nobody, so any generation removes it.
    ///
    /// The removal is not synced: after a power cut the file may be back, as an orphan.
    pub fn remove(&self, id: BlockId, generation: u64) -> io::Result<()> {
        let generation = match fault::is_on(fault::DROP_ANY_GENERATION) {
            true => u64::MAX,
            false => generation,
        };
        let mut locked = self.bucket(id).lock();
        match self.file(id, Access::Read) {
            Ok(file) if file.header.generation > generation => Ok(()),
            Ok(file) => {
                if !matches!(file.has_its_length(), Ok(true)) {
                    locked.doubt_counts();
                }
                locked.remove(id, file.header.length)
            }
            Err(ReadError::Damaged) => {
                locked.doubt_counts();
                locked.remove(id, 0)
            }
            Err(ReadError::Missing) => {
                locked.doubt_counts();
                Ok(())
            }
            Err(ReadError::Io(error)) => Err(error),
        }
    }

    /// Each block in one of the [`BUCKETS`] directories with the age of its file, read lazily.
    pub fn list(
        &self,
        bucket: usize,
    ) -> io::Result<impl Iterator<Item = io::Result<(BlockId, Duration)>> + use<>> {
        let bucket = self
            .buckets
            .get(bucket)
            .ok_or(io::ErrorKind::InvalidInput)?;
        bucket.lock().recount()?;
        Ok(bucket.files()?.map(|file| {
            let (id, stat) = file?;
            Ok((id, stat.modified.elapsed().unwrap_or_default()))
        }))
    }

    /// The number of blocks, and the sum of their lengths. It does not touch the disk.
    pub fn counts(&self) -> (u64, u64) {
        let each = self.buckets.iter().map(Bucket::counts);
        each.fold((0, 0), |sum, one| {
            (sum.0 + one.0, sum.1.saturating_add(one.1))
        })
    }

    /// The file system's size, and what is left for blocks after the reserve for metadata.
    /// A disk that cannot be asked has no space.
    pub fn space(&self) -> (u64, u64) {
        space::measure(&self.staging).unwrap_or_default()
    }

    /// Whether even metadata should stop growing, so that deletion keeps the room it needs.
    pub fn is_cramped(&self) -> bool {
        space::is_cramped(&self.staging).unwrap_or(true)
    }

    /// False for a while after a store failed for a reason other than space.
    pub fn healthy(&self) -> bool {
        let last_failure = *self.last_failure.lock();
        last_failure.is_none_or(|when| when.elapsed() > UNHEALTHY_SPELL)
    }

    /// For a failure that only the caller can see, such as a store that does not return.
    pub fn note_failure(&self) {
        *self.last_failure.lock() = Some(Instant::now());
    }

    /// Where the block's file is, if it is stored here.
    pub fn path_of(&self, id: BlockId) -> PathBuf {
        self.bucket(id).path_of(id)
    }

    fn bucket(&self, id: BlockId) -> &Bucket {
        &self.buckets[crc32c::crc32c(&id.to_bytes()) as usize % BUCKETS]
    }

    fn file(&self, id: BlockId, access: Access) -> Result<BlockFile, ReadError> {
        BlockFile::open(&self.path_of(id), id, access)
    }
}

fn same_bytes(whole: &[u8], pieces: &[Bytes]) -> bool {
    let mut pieces = pieces.iter();
    let rest = pieces.try_fold(whole, |rest, piece| rest.strip_prefix(&piece[..]));
    rest.is_some_and(<[u8]>::is_empty)
}
