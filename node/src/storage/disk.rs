//! The file system under a node's data directory. A simulation puts one of its own in its place,
//! so everything else in `storage` reaches the disk only through here.

mod system;

use std::cell::Cell;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

pub use self::system::System;
use super::database::DatabaseError;
use super::database::store::{Opening, Store};

/// A name, and a file's bytes, outlast a power failure only once they are synced.
pub trait Disk: Sync {
    /// A directory can be opened for reading, to sync or lock it.
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>>;

    /// Follows symbolic links.
    fn stat(&self, path: &Path) -> io::Result<Stat>;

    /// Whether the name is taken, if only by a link to nowhere.
    fn has_name(&self, path: &Path) -> bool;

    fn list(&self, directory: &Path) -> io::Result<Entries>;

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()>;

    fn remove_file(&self, path: &Path) -> io::Result<()>;

    /// Only an empty one.
    fn remove_directory(&self, path: &Path) -> io::Result<()>;

    fn remove_tree(&self, path: &Path) -> io::Result<()>;

    /// With its missing ancestors. It may be there already.
    fn create_directory(&self, path: &Path, mode: u32) -> io::Result<()>;

    /// The absolute path, without links or `..`.
    fn resolve(&self, path: &Path) -> io::Result<PathBuf>;

    fn space(&self, path: &Path) -> io::Result<Space>;

    /// The key-value store in a directory.
    fn open_store(&self, path: &Path, how: Opening) -> Result<Box<dyn Store>, DatabaseError>;
}

pub trait File: Send + Sync + std::fmt::Debug {
    /// Fails with `UnexpectedEof` if the file ends too soon.
    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>>;

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    fn length(&self) -> io::Result<u64>;

    fn sync(&self, scope: Scope) -> io::Result<()>;

    /// Until this handle is dropped. Fails with `WouldBlock` if another has the lock.
    fn lock(&self) -> io::Result<()>;

    /// Frees the kernel's copy of the bytes. Failing costs only memory.
    fn uncache(&self);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    /// Opening and reading fail unless the name and the bytes are in the kernel's caches.
    ReadCached,
    /// Makes the file if it is missing.
    Update,
    /// Makes the file, or empties it.
    Replace,
    /// Makes a file that only this user may read, and fails if the name is taken.
    CreatePrivate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// A file's bytes and length.
    Data,
    /// All of a file, or the names in a directory.
    Whole,
    FileSystem,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub is_directory: bool,
    pub length: u64,
    pub modified: SystemTime,
}

pub struct Entry {
    pub name: OsString,
    /// Of the link itself, if it is a symbolic one.
    pub stat: io::Result<Stat>,
}

/// In no order, and read as they are asked for.
pub type Entries = Box<dyn Iterator<Item = io::Result<Entry>> + Send>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    pub total_bytes: u64,
    pub available_bytes: u64,
}

/// For a directory whose mode is left to the umask.
pub const USUAL_MODE: u32 = 0o777;

thread_local! {
    static DISK: Cell<&'static dyn Disk> = const { Cell::new(&System) };
}

pub fn disk() -> &'static dyn Disk {
    DISK.get()
}

/// Sets the disk of whatever this thread runs next.
pub fn substitute(disk: &'static dyn Disk) {
    DISK.set(disk);
}

/// A small file, or its first `max_bytes`.
pub fn read_start(path: &Path, max_bytes: u64) -> io::Result<Vec<u8>> {
    let file = disk().open(path, Access::Read)?;
    file.read(0, file.length()?.min(max_bytes) as usize)
}

/// Gives `path` these bytes, all or none, by way of `draft`. The new name is not synced.
pub fn replace(path: &Path, draft: &Path, bytes: &[u8]) -> io::Result<()> {
    let file = disk().open(draft, Access::Replace)?;
    file.write(0, bytes)?;
    file.sync(Scope::Whole)?;
    disk().rename(draft, path)
}

pub fn sync_directory(path: &Path) -> io::Result<()> {
    disk().open(path, Access::Read)?.sync(Scope::Whole)
}

pub fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
