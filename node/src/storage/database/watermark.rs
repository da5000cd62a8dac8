//! A note of how many writes are known to be synced.
//!
//! RocksDB recovers up to the first bad record of its log, and cannot tell whether that is a tail
//! torn by a power failure or damage to records that were acknowledged. This note can. It is
//! written after each sync and is not itself synced, so it never claims too much: it is exact
//! after a process dies, and behind by the kernel's write-back delay after a power failure.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

pub const FILE: &str = "SYNCED";

pub struct Watermark(File);

impl Watermark {
    /// `None` if the note is itself lost or damaged.
    pub fn read(database: &Path) -> io::Result<Option<u64>> {
        let (mut sequence, mut complement) = ([0; 8], [0; 8]);
        let read = File::open(database.join(FILE)).and_then(|file| {
            file.read_exact_at(&mut sequence, 0)?;
            file.read_exact_at(&mut complement, 8)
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
        let mut options = File::options();
        options.write(true).create(true).truncate(false);
        let mut this = Self(options.open(database.join(FILE))?);
        this.set(sequence)?;
        this.0.sync_all()?;
        File::open(database)?.sync_all()?;
        Ok(this)
    }

    pub fn set(&mut self, sequence: u64) -> io::Result<()> {
        let note = [sequence.to_le_bytes(), (!sequence).to_le_bytes()];
        self.0.write_all_at(note.as_flattened(), 0)
    }
}
