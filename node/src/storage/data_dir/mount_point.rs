//! Notices a node that starts while the disk with its data is not mounted.
//!
//! The bare mount point looks like a new disk. So the node keeps a note, somewhere off that disk,
//! of where its data is mounted.
#![allow(
    clippy::disallowed_methods,
    reason = "only a real process has mount points"
)]

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{DataDirError, identity};

const MAX_NOTE_BYTES: u64 = 16 << 10;

pub struct MountNotes {
    data: PathBuf,
    files: Vec<PathBuf>,
}

impl MountNotes {
    /// A note goes in each of the `directories` that can take one.
    pub fn new(node: &str, data: &Path, directories: impl IntoIterator<Item = PathBuf>) -> Self {
        let file = |directory: PathBuf| directory.join(format!("{node}.mount-point"));
        Self {
            data: data.to_owned(),
            files: directories.into_iter().map(file).collect(),
        }
    }

    /// Refuses to let a data directory be set up where a disk is missing.
    pub fn check(&self) -> Result<(), DataDirError> {
        if self.data.join(identity::FILE).exists() {
            return Ok(());
        }
        let missing = self.files.iter().filter_map(|file| {
            let point = self.read(file)?;
            (!is_mount_point(&point)).then(|| (point, file.display().to_string()))
        });
        let (points, notes): (Vec<_>, Vec<_>) = missing.unzip();
        points.into_iter().next().map_or(Ok(()), |point| {
            Err(DataDirError::NotMounted {
                path: self.data.clone(),
                point,
                notes: notes.join(" and "),
            })
        })
    }

    /// Notes where the data is now. A place that cannot be written to is passed over.
    pub fn update(&self) {
        let point = mount_point_of(&self.data).filter(|point| point.parent().is_some());
        let (mut is_noted, mut failure) = (false, None);
        for file in &self.files {
            // A note on the disk itself would vanish with it.
            let point =
                (point.as_ref()).filter(|point| mount_point_of(file).as_ref() != Some(point));
            let updated = match point {
                _ if self.read(file).as_ref() == point => Ok(()),
                Some(point) => self.write(file, point),
                None => fs::remove_file(file),
            };
            match (point, updated) {
                (Some(_), Ok(())) => is_noted = true,
                (Some(_), Err(error)) => failure = Some((file.display(), error)),
                (None, _) => {}
            }
        }
        if let Some((file, error)) = failure.filter(|_| !is_noted) {
            tracing::warn!(
                "cannot write {file}: {error}; this node will not notice if it starts without its disk"
            );
        }
    }

    fn first_line(&self) -> Vec<u8> {
        let data = self.data.as_os_str().as_bytes();
        [
            b"The data directory ",
            data,
            b" is on the disk mounted at\n",
        ]
        .concat()
    }

    /// `None` also for a note about another data directory.
    fn read(&self, file: &Path) -> Option<PathBuf> {
        let mut note = Vec::new();
        (File::open(file)
            .ok()?
            .take(MAX_NOTE_BYTES)
            .read_to_end(&mut note))
        .ok()?;
        let point = note
            .strip_prefix(&self.first_line()[..])?
            .strip_suffix(b"\n")?;
        Some(OsStr::from_bytes(point).into())
    }

    fn write(&self, file: &Path, point: &Path) -> io::Result<()> {
        let mut note = File::create(file)?;
        note.write_all(&[&self.first_line(), point.as_os_str().as_bytes(), b"\n"].concat())?;
        note.sync_all()?;
        file.parent()
            .map_or(Ok(()), |it| File::open(it)?.sync_all())
    }
}

fn device(path: &Path) -> Option<u64> {
    fs::metadata(path).ok().map(|found| found.dev())
}

fn is_mount_point(path: &Path) -> bool {
    device(path).is_some_and(|own| path.parent().and_then(device) != Some(own))
}

/// Where the file system begins on which `path` is, or would be made.
fn mount_point_of(path: &Path) -> Option<PathBuf> {
    let path = std::path::absolute(path).ok()?;
    let real = path.ancestors().find_map(|it| it.canonicalize().ok())?;
    real.ancestors()
        .find(|it| is_mount_point(it))
        .map(Into::into)
}
