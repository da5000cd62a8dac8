//! Why a call on the file system failed.

use rdfs_common::wire::{FsError, Refusal};
use thiserror::Error;

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Error {
    #[error(transparent)]
    Fs(#[from] FsError),
    #[error("this mount may not write")]
    ReadOnly,
    #[error("the mount was fenced, and lost its writes or locks")]
    Fenced,
    #[error("every copy of the data is damaged")]
    Damaged,
    #[error("a node refused the request")]
    Refused,
    #[error("no such file handle")]
    BadHandle,
    #[error("there is no data or hole after that offset")]
    PastEnd,
    #[error("some of what was written to this mount could not be stored")]
    Lost,
    #[error("the database is open in WAL mode on another mount")]
    OpenOnAnotherMount,
}

pub type Result<T> = std::result::Result<T, Error>;

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Fs(error) => error.into(),
            Refusal::Forbidden => Self::ReadOnly,
            Refusal::Fenced => Self::Fenced,
            other => {
                tracing::warn!("a node refused a request: {other}");
                Self::Refused
            }
        }
    }
}

impl Error {
    /// A removed directory answers the same before and after its inode is collected.
    pub(crate) fn in_directory(self) -> Self {
        match self {
            Self::Fs(FsError::Gone) => FsError::NotFound.into(),
            other => other,
        }
    }
}
