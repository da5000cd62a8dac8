//! Listing directories.

use std::sync::Arc;
use std::time::Duration;

use rdfs_common::clock::Instant;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Entry, Kind, Name};
use rdfs_common::wire::{FIRST_COOKIE, FsError, Listing, ReadDirectory, ReadSmallDirectories};

use super::attributes::Pin;
use super::scan::{Resumed, Scan};
use super::{Fs, HandleId};
use crate::cache::Metadata;
use crate::error::{Error, Result};

/// More than the kernel takes in one reply.
pub const ENTRIES_PER_READ: usize = 1024;
/// Listings that follow each other within this time are taken for a program that walks a tree.
const WALK_PACE: Duration = Duration::from_millis(250);

#[derive(Clone, Debug)]
pub struct DirectoryEntry {
    /// Read from here to get the entries after this one.
    pub cookie: u64,
    pub name: Name,
    pub entry: Entry,
}

pub struct OpenDirectory {
    ino: Ino,
    /// None for a working directory that was removed long ago.
    _pin: Option<Pin>,
    cursor: tokio::sync::Mutex<Option<Cursor>>,
}

enum Cursor {
    Page(Page),
    Scan(Scan),
}

struct Page {
    after_cookie: u64,
    entries: Vec<DirectoryEntry>,
    complete: bool,
    /// Later entries are left out, or a program that renames each entry it meets would never end.
    last_cookie: u64,
}

pub fn dots(directory: &Attr) -> Vec<DirectoryEntry> {
    let dot = |cookie, name: &'static [u8], ino| DirectoryEntry {
        cookie,
        name: Name::from_static(name),
        entry: Entry {
            ino,
            kind: Kind::Directory,
        },
    };
    vec![dot(1, b".", directory.ino), dot(2, b"..", directory.parent)]
}

impl Page {
    fn after(&self, cookie: u64) -> Option<&[DirectoryEntry]> {
        let rest = &self.entries[self.entries.partition_point(|entry| entry.cookie <= cookie)..];
        (cookie >= self.after_cookie && (self.complete || !rest.is_empty())).then_some(rest)
    }
}

impl Fs {
    pub async fn open_directory(&self, ino: Ino) -> Result<HandleId> {
        let pin = match self.pin(ino).await {
            Err(Error::Fs(FsError::Gone)) => None,
            pin => Some(pin?),
        };
        let directory = OpenDirectory {
            ino,
            _pin: pin,
            cursor: tokio::sync::Mutex::default(),
        };
        let id = self.next_handle();
        self.directories.lock().insert(id, Arc::new(directory));
        Ok(id)
    }

    pub async fn sync_directory(&self, id: HandleId) -> Result<()> {
        let ino = self
            .directories
            .lock()
            .get(&id)
            .ok_or(Error::BadHandle)?
            .ino;
        self.ensure_shipped(ino, id).await
    }

    pub fn release_directory(&self, id: HandleId) {
        let released = self.directories.lock().remove(&id);
        drop(released);
    }

    /// Some entries after `cookie`; none at the end. Cookie 0 starts afresh.
    pub async fn read_directory(&self, id: HandleId, cookie: u64) -> Result<Vec<DirectoryEntry>> {
        let directory = self
            .directories
            .lock()
            .get(&id)
            .cloned()
            .ok_or(Error::BadHandle)?;
        let mut cursor = directory.cursor.lock().await;
        if cookie == 0 {
            *cursor = None;
        }
        // Programs take `ENOENT` for the end, and so a deleted snapshot for an empty one.
        let if_gone = |error: Error| match self.is_snapshot() {
            true => error,
            false => error.in_directory(),
        };
        loop {
            let last_cookie = match &mut *cursor {
                Some(Cursor::Scan(scan)) => {
                    return self.scan(scan, cookie).await.map_err(if_gone);
                }
                Some(Cursor::Page(page)) => match page.after(cookie) {
                    Some(rest) => return Ok(rest.iter().take(ENTRIES_PER_READ).cloned().collect()),
                    None => Some(page.last_cookie),
                },
                None => None,
            };
            *cursor = Some(
                self.fetch_page(directory.ino, cookie, last_cookie)
                    .await
                    .map_err(if_gone)?,
            );
        }
    }

    async fn listing(&self, directory: Ino, after_cookie: u64) -> Result<Arc<Listing>> {
        let from_start = after_cookie < FIRST_COOKIE;
        let cached =
            || from_start.then(|| self.remote.cache.lock().listing(directory, Instant::now()))?;
        if let Some(listing) = cached() {
            return Ok(listing);
        }
        if from_start
            && self.list_siblings(directory).await?
            && let Some(listing) = cached()
        {
            return Ok(listing);
        }
        let call = |caller| ReadDirectory {
            caller,
            directory,
            after_cookie,
        };
        self.remote
            .fetch(directory, call, |cache, listing| {
                cache.absorb_listing(from_start, listing)
            })
            .await
    }

    /// Says whether this looks like a walk of a tree, and so the next few were fetched along with it.
    async fn list_siblings(&self, directory: Ino) -> Result<bool> {
        let is_walk = self
            .last_unlisted
            .lock()
            .replace(Instant::now())
            .is_some_and(|last| last.elapsed() < WALK_PACE);
        let mut directories = if is_walk {
            self.remote.cache.lock().next_to_list(directory)
        } else {
            Vec::new()
        };
        if directories.is_empty() {
            return Ok(false);
        }
        directories.insert(0, directory);
        let absorb = |cache: &mut Metadata, listings: Vec<Listing>| {
            listings
                .into_iter()
                .map(|listing| cache.absorb_listing(true, listing))
                .count()
                > 0
        };
        self.remote
            .fetch(
                directory,
                |caller| ReadSmallDirectories {
                    caller,
                    directories,
                },
                absorb,
            )
            .await
    }

    async fn fetch_page(
        &self,
        directory: Ino,
        after_cookie: u64,
        last_cookie: Option<u64>,
    ) -> Result<Cursor> {
        let listing = self.listing(directory, after_cookie).await?;
        if listing.directory.attr.spread.is_some() {
            let resumed = last_cookie.map(|last_cookie| Resumed {
                after_cookie: after_cookie.min(last_cookie),
                last_cookie,
            });
            return self.begin_scan(directory, resumed).await.map(Cursor::Scan);
        }
        let mut entries = dots(&listing.directory.attr);
        let last_cookie = last_cookie.unwrap_or(listing.last_cookie);
        let complete = listing.complete
            || listing
                .entries
                .last()
                .is_none_or(|last| last.cookie >= last_cookie);
        let listed = listing
            .entries
            .iter()
            .take_while(|listed| listed.cookie <= last_cookie);
        entries.extend(listed.map(|listed| DirectoryEntry {
            cookie: listed.cookie,
            name: listed.name.clone(),
            entry: listed.entry,
        }));
        Ok(Cursor::Page(Page {
            after_cookie,
            entries,
            complete,
            last_cookie,
        }))
    }
}
