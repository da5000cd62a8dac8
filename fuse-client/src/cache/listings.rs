//! What is known of whole directories, and guesses at what a walk of a tree needs next.

use std::sync::Arc;

use rdfs_common::clock::Instant;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Entry, Kind};
use rdfs_common::limits::MAX_INODES_PER_CLAIM;
use rdfs_common::wire::{Listing, NameHashes};

use super::Metadata;

const DIRECTORIES_AHEAD: usize = 32;
/// So many lookups cost about as much as one reply of hashes.
const CREATES_PER_FETCH: u64 = 8;

impl Metadata {
    pub fn absorb_listing(&mut self, from_start: bool, mut listing: Listing) -> Arc<Listing> {
        let inodes: Vec<_> = listing
            .entries
            .iter_mut()
            .filter_map(|listed| listed.inode.take())
            .collect();
        let listing = Arc::new(listing);
        self.absorb_with(&listing.directory, |contents| {
            if from_start && listing.complete && listing.directory.attr.spread.is_none() {
                contents.forget_entries();
                (contents.complete, contents.listing) = (true, Some(listing.clone()));
            }
            listing
                .entries
                .iter()
                .for_each(|listed| contents.set_entry(&listed.name, Some(listed.entry)));
        });
        inodes.iter().for_each(|held| self.absorb(held));
        listing
    }

    /// `None` also where one fresh listing would spare several fetches of its entries' attributes.
    pub fn listing(&mut self, directory: Ino, now: Instant) -> Option<Arc<Listing>> {
        let listing = self.leased(directory, now)?.0.contents.listing.clone()?;
        let inodes = listing.entries.iter().map(|listed| listed.entry.ino);
        let mut unleased = inodes.filter(|ino| {
            ino.shard() == directory.shard()
                && self.inodes.get(ino).is_none_or(|cached| !cached.leased)
        });
        unleased.nth(1).is_none().then_some(listing)
    }

    /// The first entries of the directory that follow `after` by number, as they do in a listing.
    fn entries_after(
        &self,
        directory: Ino,
        after: Ino,
        most: usize,
        is_wanted: impl Fn(Entry) -> bool,
    ) -> Vec<Ino> {
        let entries = self
            .inodes
            .get(&directory)
            .into_iter()
            .flat_map(|cached| cached.contents.known_entries());
        let is_later = |entry: &Entry| {
            entry.ino > after && entry.ino.shard() == after.shard() && is_wanted(*entry)
        };
        let mut later: Vec<Ino> = entries.filter(is_later).map(|entry| entry.ino).collect();
        if later.len() > most {
            later.select_nth_unstable(most);
            later.truncate(most);
        }
        later.sort_unstable();
        later
    }

    fn later_directories(&self, directory: Ino) -> Vec<Ino> {
        let parent = self
            .last_attr(directory)
            .map_or(directory, |attr| attr.parent);
        self.entries_after(parent, directory, DIRECTORIES_AHEAD, |entry| {
            entry.kind == Kind::Directory
        })
    }

    /// The directory's next siblings that have yet to be listed.
    pub fn next_to_list(&self, directory: Ino) -> Vec<Ino> {
        let mut later = self.later_directories(directory);
        later.retain(|ino| {
            self.inodes
                .get(ino)
                .is_some_and(|cached| cached.leased && cached.contents.listing.is_none())
        });
        later
    }

    /// What a program that empties a tree removes after `target`: the rest of its directory, and
    /// then those of the next siblings that it has listed ahead.
    pub fn next_to_remove(&self, directory: Ino, target: Ino) -> Vec<Ino> {
        let most = MAX_INODES_PER_CLAIM - 8;
        let mut next = self.entries_after(directory, target, most, |_| true);
        for sibling in self
            .later_directories(directory)
            .into_iter()
            .filter(|sibling| sibling.shard() == target.shard())
        {
            let Some(listing) = self
                .inodes
                .get(&sibling)
                .and_then(|cached| cached.contents.listing.as_ref())
            else {
                break;
            };
            if next.len() + listing.entries.len() >= most {
                break;
            }
            next.push(sibling);
            next.extend(
                listing
                    .entries
                    .iter()
                    .map(|listed| listed.entry.ino)
                    .filter(|ino| ino.shard() == target.shard()),
            );
        }
        next
    }

    /// For a directory that we have to ourselves and are filling, the cookie to fetch names from.
    pub fn names_wanted(&mut self, directory: Ino) -> Option<u64> {
        let cached = self
            .is_claimed(directory)
            .then(|| self.inodes.get(&directory))??;
        let changes = cached.attr.version.saturating_sub(cached.claimed_version);
        let is_due = !cached.contents.complete && changes % CREATES_PER_FETCH == 0;
        match &cached.contents.filter {
            None => (is_due && changes > 0).then_some(0),
            Some(filter) => {
                (is_due && !filter.is_current && !filter.is_growing && filter.has_room())
                    .then_some(filter.through_cookie)
            }
        }
    }

    /// Says whether the caller must now fetch the rest, for [`Self::absorb_more_names`].
    pub fn absorb_names(&mut self, after_cookie: u64, names: &NameHashes) -> bool {
        let (is_claimed, mut has_more) = (self.is_claimed(names.directory.attr.ino), false);
        self.absorb_with(&names.directory, |contents| {
            let filter = contents.filter.get_or_insert_default();
            if filter.through_cookie == after_cookie && names.directory.attr.spread.is_none() {
                filter.add(names);
                filter.is_current = names.complete;
                has_more = is_claimed
                    && !names.complete
                    && !std::mem::replace(&mut filter.is_growing, true);
            }
        });
        has_more
    }

    /// Takes hashes that are behind our own changes, and so never make the filter current. `None`
    /// is a fetch that failed. Returns the cookie to go on from.
    pub fn absorb_more_names(
        &mut self,
        directory: Ino,
        after_cookie: u64,
        names: Option<&NameHashes>,
    ) -> Option<u64> {
        let names = names.filter(|names| {
            self.is_current(&names.directory) && names.directory.attr.spread.is_none()
        });
        let (is_claimed, mut next) = (self.is_claimed(directory), None);
        self.edit(directory, |cached| {
            let Some(filter) = &mut cached.contents.filter else {
                return;
            };
            if let Some(names) = names.filter(|_| filter.through_cookie == after_cookie) {
                filter.add(names);
                next = (is_claimed && filter.has_room() && !names.complete)
                    .then_some(names.through_cookie);
            }
            filter.is_growing = next.is_some();
        });
        next
    }
}
