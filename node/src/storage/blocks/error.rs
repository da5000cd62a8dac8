//! The block store's errors.

use std::io;
use std::path::PathBuf;

use rustix::io::Errno;
use thiserror::Error;

#[derive(Debug, Error)]
#[error("cannot open the block store in {path}: {cause}")]
pub struct OpenError {
    pub path: PathBuf,
    pub cause: io::Error,
}

#[derive(Debug, Error)]
pub enum StoreError {
    #[error("no space is left outside the reserve for metadata")]
    NoSpace,
    #[error("the block does not match its checksums")]
    Corrupt,
    #[error("a block with that id and other bytes is stored already")]
    Conflict,
    #[error("a damaged copy is in the way, which only repair may replace")]
    Occupied,
    #[error("the disk failed: {0}")]
    Disk(io::Error),
}

#[derive(Debug, Error)]
pub enum ReadError {
    #[error("the block is not stored here")]
    Missing,
    #[error("the copy of the block is damaged")]
    Damaged,
    /// The copy may well be sound: the process may be out of descriptors, for example.
    #[error("cannot read the block: {0}")]
    Io(io::Error),
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::NoSpace,
            _ => Self::Disk(error),
        }
    }
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        match (error.kind(), Errno::from_io_error(&error)) {
            (io::ErrorKind::NotFound, _) => Self::Missing,
            // The last two are how ext4 and XFS report their own corruption.
            (io::ErrorKind::UnexpectedEof, _)
            | (_, Some(Errno::IO | Errno::BADMSG | Errno::UCLEAN)) => Self::Damaged,
            _ => Self::Io(error),
        }
    }
}
