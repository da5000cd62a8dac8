//! Fills the replies to `readdir` and `readdirplus`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{INodeNo, ReplyDirectory, ReplyDirectoryPlus};
use rdfs_common::ids::Ino;

use super::convert::{file_type, no_attr};
use super::replies::GENERATION;
use super::ttl::InodeReply;
use crate::fs::{DirectoryEntry, Fs};

/// What an entry takes in a listing with attributes, beside its name and with padding.
const LISTED_BYTES: usize = 160;

pub fn names(mut reply: ReplyDirectory, entries: Vec<DirectoryEntry>) {
    for listed in entries {
        let (node, kind) = (INodeNo(listed.entry.ino.0), file_type(listed.entry.kind));
        if reply.add(node, listed.cookie, kind, OsStr::from_bytes(&listed.name)) {
            break;
        }
    }
    reply.ok();
}

pub fn with_attributes(
    fs: &Fs,
    directory: Ino,
    mut reply: ReplyDirectoryPlus,
    entries: Vec<DirectoryEntry>,
) {
    for listed in entries {
        // A TTL that is recorded but never reaches the kernel would have to be waited out.
        if reply.remaining_capacity() < LISTED_BYTES + listed.name.len() {
            break;
        }
        let (attr, ttl) = match InodeReply::listed(fs, directory, &listed) {
            Some(inode) => (inode.attr, inode.attr_ttl),
            None => (no_attr(listed.entry), Duration::ZERO),
        };
        let name = OsStr::from_bytes(&listed.name);
        if reply.add(attr.ino, listed.cookie, name, &ttl, &attr, GENERATION) {
            break;
        }
    }
    reply.ok();
}
