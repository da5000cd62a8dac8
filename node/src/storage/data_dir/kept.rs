//! Data that a node sets aside instead of deleting it. Only the operator removes it.

use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{DataDir, DataDirError, at};
use crate::storage::disk::{Scope, USUAL_MODE, disk};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kept {
    /// A database that was damaged or outdated.
    Database,
    /// A copy of the database, with a replica that differed from its group.
    Diverged,
    /// Hard links to the block files of a disk that missed a recovery.
    Blocks,
}

impl Kept {
    fn name(self) -> &'static str {
        match self {
            Self::Database => "database.old",
            Self::Diverged => "database.diverged",
            Self::Blocks => "blocks.old",
        }
    }

    /// One of this kind, if the data directory has any.
    pub fn find_in(self, data: &Path) -> Option<PathBuf> {
        let entries = disk().list(data).ok()?.flatten();
        let kept = entries.filter(|it| it.name.as_bytes().starts_with(self.name().as_bytes()));
        kept.map(|entry| data.join(entry.name)).min()
    }
}

impl DataDir {
    /// A name that nothing has yet.
    pub fn path_for(&self, kept: Kept) -> PathBuf {
        let (mut path, mut number) = (self.path.join(kept.name()), 1);
        while disk().has_name(&path) {
            number += 1;
            path = self.path.join(format!("{}.{number}", kept.name()));
        }
        path
    }

    /// The cluster deletes the blocks that its files do not use, and this disk may have the last
    /// copies of those that the recovery gave up. So each block file gets a hard link.
    pub fn keep_blocks(&self) -> Result<(), DataDirError> {
        let kept = self.path_for(Kept::Blocks);
        match link_tree(&self.blocks_path(), &kept) {
            Ok(()) => self.directory.sync(Scope::FileSystem).map_err(at(&kept)),
            Err(error) => {
                // It holds nothing but hard links.
                let _ = disk().remove_tree(&kept);
                if !matches!(
                    error.kind(),
                    ErrorKind::CrossesDevices | ErrorKind::Unsupported
                ) {
                    return Err(at(&kept)(error));
                }
                tracing::warn!("cannot keep links to the block files: {error}");
                Ok(())
            }
        }
    }
}

fn link_tree(from: &Path, to: &Path) -> io::Result<()> {
    disk().create_directory(to, USUAL_MODE)?;
    for entry in disk().list(from)? {
        let entry = entry?;
        let (source, target) = (from.join(&entry.name), to.join(&entry.name));
        match entry.stat?.is_directory {
            true => link_tree(&source, &target)?,
            false => disk().hard_link(&source, &target)?,
        }
    }
    Ok(())
}
