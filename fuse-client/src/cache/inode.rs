//! One cached inode.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use rdfs_common::inode::{Attr, Entry, Name};

use super::{KernelTrust, Window};

const MAX_ENTRIES: usize = 1 << 17;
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
    pub kernel: KernelTrust,
    pub last_used: u64,
}

#[derive(Default)]
pub struct Contents {
    /// `None` for a name that is known to be absent.
    entries: HashMap<Name, Option<Entry>>,
    entry_bytes: usize,
    /// A name that is not in `entries` is absent.
    pub complete: bool,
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
        }
    }

    /// Moves on to a later version. The entries are the caller's to mend or forget.
    pub fn advance(&mut self, attr: Attr) {
        if attr.data_version != self.attr.data_version {
            self.contents.windows.clear();
        }
        self.contents.xattr_names = None;
        self.attr = attr;
    }

    pub fn weight_bytes(&self) -> usize {
        let Contents {
            entry_bytes,
            link_target,
            xattr_names,
            windows,
            ..
        } = &self.contents;
        let names = link_target
            .iter()
            .chain(xattr_names.iter().flat_map(|names| names.iter()));
        2 * size_of::<Self>()
            + entry_bytes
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
        self.entries
            .get(name)
            .copied()
            .or(self.complete.then_some(None))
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
        (self.entries, self.entry_bytes, self.complete) = (HashMap::new(), 0, false);
    }

    pub fn add_window(&mut self, window: Arc<Window>) {
        self.windows.truncate(MAX_WINDOWS - 1);
        self.windows.push_front(window);
    }
}
