//! A shard's table as a snapshot has it.

use std::collections::BTreeMap;

use rdfs_common::ids::{Ino, SnapshotId};
use rdfs_common::wire::FsError;

use super::{Epoch, History, Version, epochs};
use crate::namespace::keys::{self, Sort};
use crate::namespace::{Failure, Inode};
use crate::table::{TableError, View, Visit};

const MAX_PAGE_ROWS: usize = 1024;

/// Only the rows of inodes that [`Self::inode`] finds mean anything. Blocks' records are the live
/// ones, so that they say where the data is now.
#[derive(Clone, Copy)]
pub struct Past<'a> {
    live: &'a dyn View,
    epoch: Epoch,
}

impl<'a> Past<'a> {
    /// Fails as gone if the shard has no such snapshot.
    pub fn of(live: &'a dyn View, id: SnapshotId) -> Result<Self, Failure> {
        let epoch = epochs(live)?.of(id).ok_or(FsError::Gone)?;
        Ok(Self { live, epoch })
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn find(&self, ino: Ino) -> Result<Option<Inode>, TableError> {
        Ok((keys::inode(ino).get(self)?).filter(|inode| inode.attr.nlink > 0))
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode, Failure> {
        Ok(self.find(ino)?.ok_or(FsError::Gone)?)
    }

    fn saved(&self, key: &[u8], version: Version) -> Result<Option<Vec<u8>>, TableError> {
        let read = || keys::saved(version.epoch, key).require(self.live);
        Ok(version.is_present.then(read).transpose()?.map(Vec::from))
    }

    /// Where a walk within one file's extents or one directory's listing can stop. Any number of
    /// later rows may follow.
    fn end_of(&self, start: &[u8], end: &[u8]) -> Result<Vec<u8>, TableError> {
        let (ino, past_inode, last): (_, _, fn(Inode) -> u64) = match keys::visible(start) {
            Some((Sort::Extent, ino, _)) => {
                (ino, keys::extents(ino).prefix_end(), |it| it.attr.size)
            }
            Some((Sort::Listing, ino, _)) => {
                (ino, keys::listing(ino).prefix_end(), |it| it.last_cookie)
            }
            _ => return Ok(end.into()),
        };
        if end > &past_inode[..] {
            return Ok(end.into());
        }
        let last = self.find(ino)?.map_or(0, last).to_be_bytes();
        let past_last = [&start[..1], &ino.0.to_be_bytes(), &last, &[0]].concat();
        Ok(past_last.min(end.into()))
    }
}

impl View for Past<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, TableError> {
        if keys::visible(key).is_some()
            && let Some(version) = History::of(self.live, key)?.at(self.epoch)
        {
            return self.saved(key, version);
        }
        self.live.get(key)
    }

    fn walk(&self, start: &[u8], end: &[u8], limit: usize, visit: Visit) -> Result<(), TableError> {
        enum Row {
            Live(Vec<u8>),
            Saved(Version),
        }
        let (mut from, end) = (Some(start.to_vec()), self.end_of(start, end)?);
        let (mut left, mut page) = (limit, limit.min(MAX_PAGE_ROWS));
        while let Some(start) = from.take().filter(|start| left > 0 && *start < end) {
            // Each of the two pages is known only up to its last key, if it is full.
            let live = self.live.scan(&start, &end, page)?;
            from = live.get(page - 1).map(|(key, _)| [key, &[0][..]].concat());
            let [low, high] = [&start, from.as_ref().unwrap_or(&end)].map(|key| keys::history(key));
            let histories = self.live.scan(low.as_bytes(), high.as_bytes(), page)?;
            if let Some((key, _)) = histories.get(page - 1) {
                from = Some([&key[1..], &[0]].concat());
            }
            let mut rows =
                BTreeMap::from_iter(live.into_iter().map(|(key, it)| (key, Row::Live(it))));
            for (key, history) in histories {
                if let Some(version) = keys::decode::<History>(&key, &history)?.at(self.epoch) {
                    rows.insert(key[1..].to_vec(), Row::Saved(version));
                }
            }
            for (key, row) in rows {
                if left == 0 || from.as_ref().is_some_and(|from| key >= *from) {
                    break;
                }
                let value = match row {
                    Row::Live(value) => Some(value),
                    Row::Saved(version) => self.saved(&key, version)?,
                };
                if let Some(value) = value {
                    visit(&key, &value)?;
                    left -= 1;
                }
            }
            page = (page * 4).min(MAX_PAGE_ROWS);
        }
        Ok(())
    }
}
