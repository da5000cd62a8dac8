//! Create, link, unlink and rename.

use super::ensure;
use crate::ids::Ino;
use crate::inode::{Attr, Entry, Kind, Timestamp};
use crate::limits::{MAX_NAME_BYTES, MAX_SYMLINK_BYTES};
use crate::wire::{FsError, Operation};

/// What can be refused without looking at any inode.
pub fn check_arguments(operation: &Operation) -> Result<(), FsError> {
    match operation {
        Operation::Create { name, inode, .. } => {
            let target = &inode.link_target;
            ensure(target.len() <= MAX_SYMLINK_BYTES, FsError::NameTooLong)?;
            ensure(
                target.is_empty() != (inode.kind == Kind::Symlink),
                FsError::Invalid,
            )?;
            ensure(name.is_some() || inode.kind == Kind::File, FsError::Invalid)
        }
        Operation::Link { target, .. } => {
            ensure(target.kind != Kind::Directory, FsError::NotPermitted)
        }
        Operation::Rename(rename) => {
            let is_directory = |entry: Entry| entry.kind == Kind::Directory;
            match (
                rename.exchange,
                is_directory(rename.moved),
                rename.displaced.map(is_directory),
            ) {
                (true, _, None) => Err(FsError::NotFound),
                (false, true, Some(false)) => Err(FsError::NotDirectory),
                (false, false, Some(true)) => Err(FsError::IsDirectory),
                _ => Ok(()),
            }
        }
        _ => Ok(()),
    }
}

pub fn check_name_length(name: &[u8]) -> Result<(), FsError> {
    ensure(name.len() <= MAX_NAME_BYTES, FsError::NameTooLong)
}

pub fn check_name(name: &[u8]) -> Result<(), FsError> {
    check_name_length(name)?;
    let special = matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0);
    ensure(!special, FsError::Invalid)
}

pub fn check_is_directory(attr: &Attr) -> Result<(), FsError> {
    ensure(attr.kind == Kind::Directory, FsError::NotDirectory)
}

/// Whether a name in `directory` may be changed. It leads to `present`, and the operation was made
/// in the belief that it leads to `expected`.
pub fn check_entry(
    directory: &Attr,
    present: Option<Entry>,
    expected: Option<Entry>,
) -> Result<(), FsError> {
    ensure(directory.nlink > 0, FsError::NotFound)?;
    match expected {
        None => ensure(present.is_none(), FsError::Exists),
        Some(_) => ensure(present == expected, FsError::Changed),
    }
}

/// Whether an inode with this many entries may lose a name. Only a directory has any.
pub fn check_drop_name(entries: u64) -> Result<(), FsError> {
    ensure(entries == 0, FsError::NotEmpty)
}

/// A name in `directory` led to `old`, and now leads to `new`. Each subdirectory counts as a link.
pub fn count_subdirectories(directory: &mut Attr, old: Option<Entry>, new: Option<Entry>) {
    let links = |entry: Option<Entry>| u32::from(entry.is_some_and(|e| e.kind == Kind::Directory));
    directory.nlink = (directory.nlink.saturating_sub(links(old))).saturating_add(links(new));
}

/// A program has changed a name in `directory`.
pub fn touch_directory(directory: &mut Attr, now: Timestamp) {
    directory.set_mtime(now, now);
    directory.ctime = now;
}

pub fn add_name(attr: &mut Attr, now: Timestamp) {
    attr.nlink += 1;
    attr.ctime = now;
}

pub fn drop_name(attr: &mut Attr, now: Timestamp) {
    attr.nlink = match attr.kind {
        Kind::Directory => 0,
        _ => attr.nlink.saturating_sub(1),
    };
    attr.ctime = now;
}

pub fn move_name(attr: &mut Attr, parent: Ino, now: Timestamp) {
    attr.parent = parent;
    attr.ctime = now;
}
