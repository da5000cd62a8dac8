//! One cached inode.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use rdfs_common::clock::Instant;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Entry, Name};
use rdfs_common::wire::{Listed, Listing, NameHashes};

use super::{KernelCache, Window};

const MAX_ENTRIES: usize = 1 << 17;
const MAX_FILTERED_NAMES: usize = 1 << 20;
const MAX_WINDOWS: usize = 32;
/// What a name costs beyond its bytes, in its map and its allocation.
const NAME_OVERHEAD_BYTES: usize = 112;

/// The lease vouches only for `attr`. All the contents belong to the versions in `attr`, so they
/// are good again whenever a new lease shows those versions unchanged.
pub struct Cached {
    pub attr: Attr,
    pub leased: bool,
    /// The stamp to give back, if the shard counts us as a holder.
    pub hold: Option<u64>,
    pub contents: Contents,
    pub kernel: KernelCache,
    pub last_used: u64,
    /// The last claim that covered it; 0 for none.
    pub claim: u64,
    /// Its version when that claim was granted. Only this mount has changed it since.
    pub claimed_version: u64,
    /// The last claim under which no other mount's kernel had a name for it.
    pub names_claim: u64,
    /// The number of the last operation on it that was written behind.
    pub last_done: u64,
    /// The number of the last of those that was a write.
    pub last_written: u64,
    /// The claimed directory that it was made under.
    pub ancestor: Option<Ino>,
    /// When a new claim may next be asked for, and how many in a row were refused or of little use.
    pub unclaimable_until: Option<Instant>,
    pub wasted_claims: u32,
}

/// The hashes of a directory's names, up to a cookie. They outlive versions: a name that has gone
/// since only costs a lookup, and a new one has a later cookie.
#[derive(Default)]
pub struct NameFilter {
    /// Sorted.
    hashes: Vec<u32>,
    pub through_cookie: u64,
    /// Every name is here or among the entries.
    pub is_current: bool,
    /// A task is fetching more.
    pub is_growing: bool,
}

impl NameFilter {
    pub fn add(&mut self, names: &NameHashes) {
        let old = self.hashes.len();
        self.hashes.extend(&names.hashes);
        // The stable sort then only merges two runs.
        self.hashes[old..].sort_unstable();
        self.hashes.sort();
        self.hashes.dedup();
        self.through_cookie = names.through_cookie;
    }

    pub fn has_room(&self) -> bool {
        self.hashes.len() < MAX_FILTERED_NAMES
    }

    fn excludes(&self, name: &[u8]) -> bool {
        self.is_current && self.hashes.binary_search(&NameHashes::hash(name)).is_err()
    }
}

#[derive(Default)]
pub struct Contents {
    /// `None` for a name that is known to be absent.
    entries: HashMap<Name, Option<Entry>>,
    entry_bytes: usize,
    /// A name that is not in `entries` is absent.
    pub complete: bool,
    /// Of a spread directory, its other parts.
    pub parts: Option<Arc<[Ino]>>,
    /// Of a directory that one reply could list.
    pub listing: Option<Arc<Listing>>,
    pub filter: Option<Box<NameFilter>>,
    pub link_target: Option<Name>,
    pub xattr_names: Option<Arc<[Name]>>,
    pub windows: VecDeque<Arc<Window>>,
}

impl Cached {
    pub fn new(attr: Attr) -> Self {
        let (contents, kernel) = Default::default();
        Self {
            attr,
            leased: false,
            hold: None,
            contents,
            kernel,
            last_used: 0,
            claim: 0,
            claimed_version: 0,
            names_claim: 0,
            last_done: 0,
            last_written: 0,
            ancestor: None,
            unclaimable_until: None,
            wasted_claims: 0,
        }
    }

    /// Moves on to a later version. The entries are the caller's to update or forget.
    pub fn advance(&mut self, attr: Attr) {
        if attr.data_version != self.attr.data_version {
            self.contents.windows.clear();
        }
        (self.contents.xattr_names, self.contents.listing) = (None, None);
        self.attr = attr;
    }

    pub fn weight_bytes(&self) -> usize {
        let Contents {
            entry_bytes,
            link_target,
            xattr_names,
            windows,
            listing,
            filter,
            ..
        } = &self.contents;
        let names = link_target
            .iter()
            .chain(xattr_names.iter().flat_map(|names| names.iter()));
        2 * size_of::<Self>()
            + entry_bytes
            + listing
                .as_ref()
                .map_or(0, |listing| listing.entries.len() * size_of::<Listed>())
            + filter
                .as_ref()
                .map_or(0, |filter| filter.hashes.capacity() * size_of::<u32>())
            + names
                .map(|name| NAME_OVERHEAD_BYTES + name.len())
                .sum::<usize>()
            + windows
                .iter()
                .map(|window| window.weight_bytes())
                .sum::<usize>()
    }
}

impl Contents {
    /// `None` if we do not know.
    pub fn entry(&self, name: &[u8]) -> Option<Option<Entry>> {
        let excludes = |filter: &NameFilter| filter.excludes(name);
        self.entries.get(name).copied().or_else(|| {
            (self.complete || self.filter.as_deref().is_some_and(excludes)).then_some(None)
        })
    }

    /// Another entry would make it forget them all.
    pub fn is_full(&self) -> bool {
        self.entries.len() + 2 > MAX_ENTRIES
    }

    pub fn known_entries(&self) -> impl Iterator<Item = Entry> {
        self.entries.values().flatten().copied()
    }

    pub fn set_entry(&mut self, name: &Name, entry: Option<Entry>) {
        if self.entries.len() >= MAX_ENTRIES {
            self.forget_entries();
        }
        let bytes = NAME_OVERHEAD_BYTES + name.len();
        if entry.is_none() && self.complete {
            self.entry_bytes -= self.entries.remove(name).map_or(0, |_| bytes);
        } else if self.entries.insert(name.clone(), entry).is_none() {
            self.entry_bytes += bytes;
        }
    }

    pub fn forget_entries(&mut self) {
        self.parts = None;
        self.filter
            .iter_mut()
            .for_each(|filter| filter.is_current = false);
        (self.entries, self.entry_bytes, self.complete) = (HashMap::new(), 0, false);
    }

    pub fn add_window(&mut self, window: Arc<Window>) {
        self.windows.truncate(MAX_WINDOWS - 1);
        self.windows.push_front(window);
    }
}
