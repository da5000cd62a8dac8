//! Listing a spread directory: a scan by name from leaf to leaf. Each range of names is read once,
//! from the part that holds it then, so entries may move meanwhile.

use std::collections::{HashMap, VecDeque};

use futures_util::future::try_join_all;
use rdfs_common::fat_btree::Search;
use rdfs_common::ids::Ino;
use rdfs_common::inode::Name;
use rdfs_common::wire::{FIRST_COOKIE, ReadRange, Stretch};

use super::directories::{ENTRIES_PER_READ, dots};
use super::spread::unless_gone;
use super::{DirectoryEntry, Fs};
use crate::error::{Error, Result};

/// A seek further back than this counts its way there from the start.
const REMEMBERED_ENTRIES: usize = 1 << 16;

/// A listing by cookie that was under way when its directory was spread.
#[derive(Clone, Copy)]
pub struct Resumed {
    pub after_cookie: u64,
    pub last_cookie: u64,
}

/// Cookies are given out as the entries come.
pub struct Scan {
    directory: Ino,
    resumed: Option<Resumed>,
    /// Each part's last cookie at the start. Entries made later are left out, as in any listing.
    limits: HashMap<Ino, u64>,
    entries: VecDeque<DirectoryEntry>,
    /// The cookie of the last entry that is no longer remembered.
    forgotten: u64,
    next_cookie: u64,
    next_name: Option<Name>,
}

impl Scan {
    fn is_past(&self, cookie: u64) -> bool {
        cookie < self.forgotten
            || self.resumed.is_some_and(|resumed| {
                cookie <= resumed.last_cookie && cookie != resumed.after_cookie
            })
    }

    fn take(&mut self, stretch: Stretch) {
        let floor = self.resumed.map_or(0, |resumed| resumed.after_cookie);
        for (cradle, listed) in stretch.entries {
            if self
                .limits
                .get(&cradle)
                .is_some_and(|limit| (floor + 1..=*limit).contains(&listed.cookie))
            {
                self.entries.push_back(DirectoryEntry {
                    cookie: self.next_cookie,
                    name: listed.name,
                    entry: listed.entry,
                });
                self.next_cookie += 1;
            }
        }
        let excess = self.entries.len().saturating_sub(REMEMBERED_ENTRIES);
        self.forgotten = self
            .entries
            .drain(..excess)
            .next_back()
            .map_or(self.forgotten, |last| last.cookie);
        self.next_name = stretch.next;
    }
}

impl Fs {
    pub(super) async fn begin_scan(
        &self,
        directory: Ino,
        resumed: Option<Resumed>,
    ) -> Result<Scan> {
        let own = self.read_part(directory).await?;
        let mut limits = HashMap::from([(
            directory,
            resumed.map_or(own.last_cookie, |resumed| resumed.last_cookie),
        )]);
        if resumed.is_none() {
            let read = |part: Ino| async move { unless_gone(self.read_part(part).await) };
            let reports = try_join_all(own.others.into_iter().map(read)).await?;
            limits.extend(
                reports
                    .iter()
                    .flatten()
                    .map(|report| (report.inode.attr.ino, report.last_cookie)),
            );
        }
        Ok(Scan {
            directory,
            resumed,
            limits,
            entries: dots(&own.inode.attr).into(),
            forgotten: 0,
            next_cookie: resumed.map_or(FIRST_COOKIE, |resumed| {
                resumed.last_cookie.saturating_add(1)
            }),
            next_name: Some(Name::new()),
        })
    }

    /// Some entries after `cookie`; none at the end.
    pub(super) async fn scan(&self, scan: &mut Scan, cookie: u64) -> Result<Vec<DirectoryEntry>> {
        if scan.is_past(cookie) {
            let resumed = scan
                .resumed
                .map(|resumed| match cookie <= resumed.last_cookie {
                    true => Resumed {
                        after_cookie: cookie,
                        ..resumed
                    },
                    false => resumed,
                });
            *scan = self.begin_scan(scan.directory, resumed).await?;
        }
        loop {
            let start = scan.entries.partition_point(|entry| entry.cookie <= cookie);
            match scan
                .next_name
                .clone()
                .filter(|_| start == scan.entries.len())
            {
                Some(from) => scan.take(self.read_range(scan.directory, &from).await?),
                None => {
                    return Ok(scan
                        .entries
                        .range(start..)
                        .take(ENTRIES_PER_READ)
                        .cloned()
                        .collect());
                }
            }
        }
    }

    async fn read_range(&self, directory: Ino, from: &Name) -> Result<Stretch> {
        let mut search = Search::new(&self.remote.router, directory, from);
        loop {
            let part = search.holder;
            let call = |caller| ReadRange {
                caller,
                part,
                from: from.clone(),
            };
            match self
                .remote
                .fetch(part, call, |cache, stretch| {
                    cache.absorb_stretch(&stretch);
                    stretch
                })
                .await
            {
                Err(Error::Fs(error)) => search.recover(error).await?,
                stretch => return stretch,
            }
        }
    }
}
