//! How long the kernel may cache the attributes and names in a reply.
//!
//! Each TTL is recorded in the cache, which has to outwait or invalidate it when a lease is recalled.

use std::time::Duration;

use fuser::FileAttr;
use rdfs_common::clock::Instant;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Name};
use rdfs_common::wire::FIRST_COOKIE;

use super::convert::file_attr;
use crate::fs::{DirectoryEntry, Fs};

/// An inode as a reply shows it.
pub struct InodeReply {
    pub attr: FileAttr,
    pub attr_ttl: Duration,
    /// For the name that it was found by.
    pub name_ttl: Duration,
}

impl InodeReply {
    /// With the TTLs that the mount's leases allow. `name` is a directory and a name in it.
    pub fn cached(fs: &Fs, attr: &Attr, name: Option<(Ino, &Name)>) -> Self {
        if let Some((directory, name)) = name {
            fs.note_name(directory, name, attr.ino);
        }
        let (mut cache, now) = (fs.remote.cache.lock(), Instant::now());
        let name_ttl = name.map_or(Duration::ZERO, |(directory, name)| {
            let holder = fs.remote.router.atlas().holder(directory, name);
            cache.grant_name_ttl((directory, holder), name, attr.ino, now)
        });
        Self {
            attr: file_attr(attr),
            attr_ttl: cache.grant_attr_ttl(attr, now),
            name_ttl,
        }
    }

    /// For the replies that the kernel accepts even if an invalidation has overtaken them.
    pub fn uncached(attr: &Attr) -> Self {
        Self {
            attr: file_attr(attr),
            attr_ttl: Duration::ZERO,
            name_ttl: Duration::ZERO,
        }
    }

    /// For an entry of a listing, if its attributes are at hand and the kernel may cache them.
    pub fn listed(fs: &Fs, directory: Ino, listed: &DirectoryEntry) -> Option<Self> {
        // The cache alone does not know what an open file has had written to it.
        let ino = Some(listed.entry.ino)
            .filter(|ino| listed.cookie >= FIRST_COOKIE && !fs.is_open(*ino))?;
        fs.note_name(directory, &listed.name, ino);
        let holder = fs.remote.router.atlas().holder(directory, &listed.name);
        let (mut cache, now) = (fs.remote.cache.lock(), Instant::now());
        let (attr, ttl) = cache.grant_listed_ttl((directory, holder), &listed.name, ino, now)?;
        Some(Self {
            attr: file_attr(&attr),
            attr_ttl: ttl,
            name_ttl: ttl,
        })
    }
}
