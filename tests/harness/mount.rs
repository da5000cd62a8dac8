//! A mount, which stands for its path. Its sandbox unmounts it.

use std::ffi::OsStr;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use rustix::mount::{UnmountFlags, unmount};

use super::{Process, eventually};

pub struct Mount {
    path: PathBuf,
    pub daemon: Process,
}

impl Mount {
    /// Takes over what has just been mounted on `path`.
    #[track_caller]
    pub fn at(path: PathBuf) -> Self {
        let daemon = *Process::naming(&path).first().expect("no mount daemon");
        Self { path, daemon }
    }

    /// Call this once `-o replace` has succeeded on its path. Returns the old daemon.
    #[track_caller]
    pub fn follow_replacement(&mut self) -> Process {
        let is_new = |process: &Process| *process != self.daemon && process.serves_fuse();
        let new = Process::naming(&self.path).into_iter().find(is_new);
        std::mem::replace(&mut self.daemon, new.expect("no new mount daemon"))
    }

    /// Returns once the daemon has stored everything and ended.
    #[track_caller]
    pub fn unmount(self) {
        // A child that another test is starting holds this process's files for a moment.
        eventually("the mount is not busy", || {
            unmount(&self.path, UnmountFlags::empty()).is_ok()
        });
        eventually("the mount daemon ends", || self.daemon.is_gone());
    }

    /// As if its machine had lost power.
    #[track_caller]
    pub fn kill(self) {
        self.daemon.kill();
        unmount(&self.path, UnmountFlags::DETACH).unwrap();
    }
}

impl Deref for Mount {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl AsRef<Path> for Mount {
    fn as_ref(&self) -> &Path {
        &self.path
    }
}

impl AsRef<OsStr> for Mount {
    fn as_ref(&self) -> &OsStr {
        self.path.as_ref()
    }
}
