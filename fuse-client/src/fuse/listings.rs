//! Fills the replies to `readdir` and `readdirplus`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use fuser::{ReplyDirectory, ReplyDirectoryPlus};
use rdfs_common::wire::FIRST_COOKIE;

use super::convert::{file_type, no_attr};
use super::replies::GENERATION;
use super::snapshots::{Found, Place, Trees};
use super::ttl::InodeReply;
use crate::error::Result;
use crate::fs::{DirectoryEntry, HandleId};

/// What an entry takes in a listing with attributes, beside its name and with padding.
const LISTED_BYTES: usize = 160;

pub struct Listing {
    trees: Arc<Trees>,
    directory: Place,
    entries: Vec<DirectoryEntry>,
}

pub async fn read(
    trees: Arc<Trees>,
    directory: Place,
    handle: HandleId,
    cookie: u64,
) -> Result<Listing> {
    let entries = match directory.is_list() {
        true => Box::pin(trees.read_list(directory.ino, cookie)).await?,
        false => directory.fs.read_directory(handle, cookie).await?,
    };
    Ok(Listing {
        trees,
        directory,
        entries,
    })
}

pub fn names(mut reply: ReplyDirectory, listing: Listing) {
    for listed in listing.entries {
        let node = (listing.trees).number(listing.directory.node_of(&listed), listed.entry.ino);
        let kind = file_type(listed.entry.kind);
        if reply.add(node, listed.cookie, kind, OsStr::from_bytes(&listed.name)) {
            break;
        }
    }
    reply.ok();
}

pub fn with_attributes(mut reply: ReplyDirectoryPlus, listing: Listing) {
    let (trees, directory) = (listing.trees, listing.directory);
    for listed in listing.entries {
        // A TTL that is recorded but never reaches the kernel would have to be waited out.
        if reply.remaining_capacity() < LISTED_BYTES + listed.name.len() {
            break;
        }
        let known = (!directory.is_list())
            .then(|| InodeReply::listed(&directory.fs, directory.ino, &listed));
        let mut inode = known.flatten().unwrap_or_else(|| InodeReply {
            attr: no_attr(listed.entry),
            attr_ttl: Duration::ZERO,
            name_ttl: Duration::ZERO,
        });
        // The kernel counts a lookup for every entry but the dots.
        match directory.node_of(&listed) {
            node if listed.cookie >= FIRST_COOKIE => inode = trees.lend(Found(inode, node)),
            node => inode.attr.ino = trees.number(node, listed.entry.ino),
        }
        let (name, attr) = (OsStr::from_bytes(&listed.name), &inode.attr);
        if reply.add(
            attr.ino,
            listed.cookie,
            name,
            &inode.attr_ttl,
            attr,
            GENERATION,
        ) {
            break;
        }
    }
    reply.ok();
}
