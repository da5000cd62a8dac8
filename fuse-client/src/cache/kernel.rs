//! The kernel caches too. This is the record of the TTLs that it has been given, and of what must
//! be invalidated before a recall is answered.
//!
//! A name's TTL rests on its *inode's* lease, since whatever removes a name recalls that inode.

use std::time::Duration;

use rdfs_common::clock::Instant;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Kind, Name};
use rdfs_common::wire::{Recall, RecallReason, Return};

use super::Metadata;
use super::inode::Cached;

/// Short, because two mounts that wait for each other's directory lock are freed only by this.
const TTL: Duration = Duration::from_millis(200);
/// For a listed file, which a program that walks a tree comes back to a while later. Not for
/// directories, whose names are always waited out, nor where another mount has lately been at work.
const LISTED_FILE_TTL: Duration = Duration::from_secs(1);
/// The kernel starts counting when the caller is next scheduled, and in whole ticks.
const TTL_MARGIN: Duration = Duration::from_millis(50);
/// How long a directory's names get no TTL after another mount has removed one.
const CONTENTION_MEMORY: Duration = Duration::from_secs(5);
const MAX_NAMES: usize = 8;

#[derive(Default)]
pub struct KernelCache {
    attr_until: Option<Instant>,
    names_until: Option<Instant>,
    names: Vec<(Ino, Name)>,
    contended_until: Option<Instant>,
    /// The last recall, and when it came.
    recalled: Option<(u64, Instant)>,
    is_granted_since_recall: bool,
    /// The data version that any cached pages are from; `None` if they may be of any.
    pub pages: Option<u64>,
}

/// What must be invalidated in the kernel, or expire there, before a recall is answered.
#[derive(Debug, Default)]
pub struct Invalidation {
    pub attr_until: Option<Instant>,
    pub names_until: Option<Instant>,
    /// Empty if the names must be waited out.
    pub names: Vec<(Ino, Name)>,
}

fn pending(until: Option<Instant>, now: Instant) -> Option<Instant> {
    until.filter(|until| now < *until)
}

impl KernelCache {
    pub fn is_cached(&self, now: Instant) -> bool {
        pending(self.attr_until.max(self.names_until), now).is_some()
    }

    fn add_name(&mut self, directory: Ino, name: &Name) {
        if !self
            .names
            .iter()
            .any(|known| known.0 == directory && known.1 == name)
        {
            self.names.push((directory, name.clone()));
        }
    }
}

impl Metadata {
    /// The kernel's state for an inode, and when a TTL granted now would end, if the lease outlasts it.
    fn reserve_ttl(
        &mut self,
        ino: Ino,
        ttl: Duration,
        now: Instant,
    ) -> Option<(&mut Cached, Instant)> {
        let end = now + ttl + TTL_MARGIN;
        self.leased(ino, now).filter(|(_, until)| end <= *until)?;
        let state = self.shards.get_mut(&ino.shard())?;
        state.kernel_until = state.kernel_until.max(Some(end));
        Some((self.inodes.get_mut(&ino)?, end))
    }

    /// How long the kernel may cache these attributes. No one lease covers a spread directory's.
    pub fn grant_attr_ttl(&mut self, attr: &Attr, now: Instant) -> Duration {
        self.grant_attr_for(TTL, attr, now)
    }

    fn grant_attr_for(&mut self, ttl: Duration, attr: &Attr, now: Instant) -> Duration {
        match self.reserve_ttl(attr.ino, ttl, now) {
            Some((cached, end)) if cached.attr.version == attr.version && attr.spread.is_none() => {
                cached.kernel.attr_until = cached.kernel.attr_until.max(Some(end));
                cached.kernel.is_granted_since_recall = true;
                ttl
            }
            _ => Duration::ZERO,
        }
    }

    /// How long the kernel may cache that this name leads to `ino`. `holder` has the entry.
    pub fn grant_name_ttl(
        &mut self,
        place: (Ino, Ino),
        name: &Name,
        ino: Ino,
        now: Instant,
    ) -> Duration {
        self.grant_name_for(TTL, place, name, ino, now)
    }

    /// The attributes of a listed entry, and how long the kernel may cache both them and the name.
    pub fn grant_listed_ttl(
        &mut self,
        place: (Ino, Ino),
        name: &Name,
        ino: Ino,
        now: Instant,
    ) -> Option<(Attr, Duration)> {
        let recalled = self
            .inodes
            .get(&place.1)
            .and_then(|holder| holder.kernel.recalled);
        let is_quiet = recalled.is_none_or(|(_, when)| now >= when + CONTENTION_MEMORY);
        let (cached, until) = self.leased(ino, now)?;
        let attr = Some(cached.attr).filter(|attr| attr.spread.is_none())?;
        let is_long =
            is_quiet && attr.kind != Kind::Directory && now + LISTED_FILE_TTL + TTL_MARGIN <= until;
        let ttl = if is_long { LISTED_FILE_TTL } else { TTL };
        // The name comes first, since a TTL for attributes that are never sent must be waited out.
        let ttl = self.grant_name_for(ttl, place, name, ino, now);
        (!ttl.is_zero()).then(|| (attr, self.grant_attr_for(ttl, &attr, now)))
    }

    fn grant_name_for(
        &mut self,
        ttl: Duration,
        (directory, holder): (Ino, Ino),
        name: &Name,
        ino: Ino,
        now: Instant,
    ) -> Duration {
        let may_cache = self
            .inodes
            .get(&directory)
            .is_none_or(|cached| pending(cached.kernel.contended_until, now).is_none())
            && self
                .entry(holder, name, now)
                .flatten()
                .is_some_and(|entry| entry.ino == ino);
        let Some((cached, end)) = self.reserve_ttl(ino, ttl, now).filter(|_| may_cache) else {
            return Duration::ZERO;
        };
        let kernel = &mut cached.kernel;
        if pending(kernel.names_until, now).is_none() {
            kernel.names.clear();
        }
        if kernel.names.len() >= MAX_NAMES {
            return Duration::ZERO;
        }
        kernel.add_name(directory, name);
        kernel.names_until = kernel.names_until.max(Some(end));
        ttl
    }

    /// The kernel carries the TTL of a name over to the new one when we rename it.
    pub fn follow_rename(&mut self, ino: Ino, directory: Ino, name: &Name, now: Instant) {
        if let Some(cached) = self
            .inodes
            .get_mut(&ino)
            .filter(|cached| pending(cached.kernel.names_until, now).is_some())
        {
            cached.kernel.add_name(directory, name);
        }
    }

    pub fn pages(&self, ino: Ino) -> Option<u64> {
        self.inodes.get(&ino)?.kernel.pages
    }

    pub fn set_pages(&mut self, ino: Ino, data_version: Option<u64>) {
        if let Some(cached) = self.inodes.get_mut(&ino) {
            cached.kernel.pages = data_version;
        }
    }

    /// Ends the lease at once.
    pub fn recall(&mut self, recall: &Recall, now: Instant) -> Invalidation {
        let state = self.shards.entry(recall.ino.shard()).or_default();
        state.void_below = state.void_below.max(recall.stamp);
        let Some(cached) = self.inodes.get_mut(&recall.ino) else {
            return Invalidation::default();
        };
        cached.leased = false;
        cached.kernel.recalled = Some((recall.stamp, now));
        cached.kernel.is_granted_since_recall = false;
        let mut invalidation = Invalidation {
            attr_until: pending(cached.kernel.attr_until, now),
            ..Invalidation::default()
        };
        if recall.reason == RecallReason::Unname
            && pending(cached.kernel.names_until, now).is_some()
        {
            invalidation.names_until = cached.kernel.names_until;

            let names = cached.kernel.names.clone();
            // Invalidating a directory's name would unmount what is on it, even if the rename failed.
            if cached.attr.kind != Kind::Directory {
                invalidation.names.clone_from(&names);
            }
            for (directory, _) in names {
                if let Some(directory) = self.inodes.get_mut(&directory) {
                    directory.kernel.contended_until = Some(now + CONTENTION_MEMORY);
                }
            }
        }
        invalidation
    }

    /// The answer to a recall, once its invalidation is done.
    pub fn answer(&mut self, recall: &Recall, now: Instant) -> Return {
        let is_unshipped = self.unshipped(recall.ino).is_some();
        let mut cached = self.inodes.get_mut(&recall.ino);
        // The kernel may now drop the inode, and the next recall would wait for it to arrive.
        if let Some(kernel) = cached.as_mut().map(|cached| &mut cached.kernel)
            && kernel
                .recalled
                .is_some_and(|(stamp, _)| stamp == recall.stamp)
            && !kernel.is_granted_since_recall
            && recall.reason != RecallReason::Collect
        {
            kernel.attr_until = None;
        }
        let named = recall.reason == RecallReason::Change
            && cached
                .as_ref()
                .is_some_and(|cached| pending(cached.kernel.names_until, now).is_some());
        let pinned = named || is_unshipped || self.open.contains_key(&recall.ino);
        if let Some(cached) = cached.filter(|_| !pinned) {
            cached.hold.take_if(|hold| *hold <= recall.stamp);
        }
        Return {
            ino: recall.ino,
            stamp: recall.stamp,
            pinned,
        }
    }
}
