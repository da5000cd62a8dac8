//! Listing directories.

use std::sync::Arc;

use rdfs_common::ids::Ino;
use rdfs_common::inode::{Entry, Kind, Name};
use rdfs_common::wire::{FIRST_COOKIE, FsError, ReadDirectory};

use super::attributes::Pin;
use super::{Fs, HandleId};
use crate::error::{Error, Result};

/// More than the kernel takes in one reply.
const ENTRIES_PER_READ: usize = 1024;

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
    page: tokio::sync::Mutex<Option<Page>>,
}

struct Page {
    after_cookie: u64,
    entries: Vec<DirectoryEntry>,
    complete: bool,
    /// Later entries are left out, or a program that renames each entry it meets would never end.
    last_cookie: u64,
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
            page: tokio::sync::Mutex::default(),
        };
        let id = self.next_handle();
        self.directories.lock().insert(id, Arc::new(directory));
        Ok(id)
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
        let mut page = directory.page.lock().await;
        if cookie == 0 {
            *page = None;
        }
        loop {
            if let Some(rest) = page.as_ref().and_then(|page| page.after(cookie)) {
                return Ok(rest.iter().take(ENTRIES_PER_READ).cloned().collect());
            }
            let last_cookie = page.as_ref().map(|page| page.last_cookie);
            *page = Some(self.fetch_page(directory.ino, cookie, last_cookie).await?);
        }
    }

    async fn fetch_page(
        &self,
        directory: Ino,
        after_cookie: u64,
        last_cookie: Option<u64>,
    ) -> Result<Page> {
        let call = |caller| ReadDirectory {
            caller,
            directory,
            after_cookie,
        };
        let listing = self
            .remote
            .fetch(directory.shard(), call, |cache, listing| {
                cache.absorb_listing(after_cookie < FIRST_COOKIE, &listing);
                listing
            });
        let listing = listing.await.map_err(Error::in_directory)?;
        let dot = |cookie, name: &'static [u8], ino| DirectoryEntry {
            cookie,
            name: Name::from_static(name),
            entry: Entry {
                ino,
                kind: Kind::Directory,
            },
        };
        let mut entries = vec![
            dot(1, b".", directory),
            dot(2, b"..", listing.directory.attr.parent),
        ];
        let last_cookie = last_cookie.unwrap_or(listing.last_cookie);
        let complete = listing.complete
            || listing
                .entries
                .last()
                .is_none_or(|last| last.cookie >= last_cookie);
        let listed = listing
            .entries
            .into_iter()
            .take_while(|listed| listed.cookie <= last_cookie);
        entries.extend(listed.map(|listed| DirectoryEntry {
            cookie: listed.cookie,
            name: listed.name,
            entry: listed.entry,
        }));
        Ok(Page {
            after_cookie,
            entries,
            complete,
            last_cookie,
        })
    }
}
