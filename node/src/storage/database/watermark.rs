//! A note of how many writes are known to be synced.
//!
//! RocksDB recovers up to the first bad record of its log, and cannot tell whether that is a tail
//! torn by a power failure or damage to records that were acknowledged. This note can. It is
//! written after each sync and is not itself synced, so it never claims too much: it is exact
//! after a process dies, and behind by the kernel's write-back delay after a power failure.

use std::io::{self, ErrorKind};
use std::path::Path;

use crate::storage::disk::{Access, File, Scope, disk, sync_directory};

pub const FILE: &str = "SYNCED";

pub struct Watermark(Box<dyn File>);

impl Watermark {
    /// `None` if the note is itself lost or damaged.
    pub fn read(database: &Path) -> io::Result<Option<u64>> {
        let (mut sequence, mut complement) = ([0; 8], [0; 8]);
        let read = (disk().open(&database.join(FILE), Access::Read)).and_then(|file| {
            sequence.copy_from_slice(&file.read(0, 8)?);
            complement.copy_from_slice(&file.read(8, 8)?);
            Ok(())
        });
        match read {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) =>
            {
                Ok(None)
            }
            Err(error) => Err(error),
            Ok(()) => {
                let sequence = u64::from_le_bytes(sequence);
                Ok((sequence == !u64::from_le_bytes(complement)).then_some(sequence))
            }
        }
    }

    pub fn open(database: &Path, sequence: u64) -> io::Result<Self> {
        let mut this = Self(disk().open(&database.join(FILE), Access::Update)?);
        this.set(sequence)?;
        this.0.sync(Scope::Whole)?;
        sync_directory(database)?;
        Ok(this)
    }

    pub fn set(&mut self, sequence: u64) -> io::Result<()> {
        let note = [sequence.to_le_bytes(), (!sequence).to_le_bytes()];
        self.0.write(0, note.as_flattened())
    }
}
