//! The metadata that this mount holds under leases.

use std::collections::HashMap;
use std::sync::Arc;

use rdfs_common::clock::Instant;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::{Attr, Entry, Kind, Name};
use rdfs_common::limits::{LEASE, MAX_INLINE_BYTES};
use rdfs_common::wire::{Attachment, Found, Held, PartReport, Return, Stretch, XattrNames};

use super::Window;
use super::claims::Claims;
use super::inode::{Cached, Contents};
use super::losses::Losses;

/// Far below the number of holds that a shard allows one mount.
const MAX_INODES: usize = 1 << 18;

#[derive(Default)]
pub(super) struct ShardState {
    pub attachment: Option<Attachment>,
    pub leases_until: Option<Instant>,
    /// A grant with a lower stamp was still on its way when we gave something back, and may be
    /// the very thing we gave back.
    pub void_below: u64,
    /// When the last TTL that the kernel has for this shard ends.
    pub kernel_until: Option<Instant>,
    /// Holds that eviction has let go of, and that the shard has yet to hear about.
    pub evicted: Vec<Return>,
    pub claims: Claims,
    /// Changes whose calls were cut short, and that may yet take effect. No lease counts meanwhile.
    pub doubts: usize,
}

pub struct Metadata {
    pub(super) inodes: HashMap<Ino, Box<Cached>>,
    pub(super) shards: HashMap<ShardId, ShardState>,
    pub(super) open: HashMap<Ino, usize>,
    pub losses: Losses,
    /// It is of a snapshot, where nothing changes, so all that it has counts as leased.
    is_frozen: bool,
    weight_bytes: usize,
    budget_bytes: usize,
    ticks: u64,
}

impl Metadata {
    pub fn new(budget_bytes: usize) -> Self {
        let (inodes, shards, open, losses) = Default::default();
        Self {
            inodes,
            shards,
            open,
            losses,
            is_frozen: false,
            weight_bytes: 0,
            budget_bytes,
            ticks: 0,
        }
    }

    pub fn of_snapshot(budget_bytes: usize) -> Self {
        Self {
            is_frozen: true,
            ..Self::new(budget_bytes)
        }
    }

    /// Gives up every lease in a shard. Returns the inodes that are in use there, and when the
    /// kernel's own cache of it will have run out.
    pub fn detach(&mut self, shard: ShardId) -> (Vec<Ino>, Option<Instant>) {
        let state = self.shards.entry(shard).or_default();
        *state = ShardState {
            kernel_until: state.kernel_until,
            claims: std::mem::take(&mut state.claims),
            doubts: state.doubts,
            ..ShardState::default()
        };
        state.claims.end();
        let mut unshipped = Vec::new();
        for cached in self
            .inodes
            .values_mut()
            .filter(|cached| cached.attr.ino.shard() == shard)
        {
            (cached.leased, cached.hold) = (false, None);
            unshipped.extend(state.claims.is_unshipped(cached).then_some(cached.attr.ino));
        }
        (
            self.open
                .keys()
                .copied()
                .filter(|ino| ino.shard() == shard)
                .chain(unshipped)
                .collect(),
            state.kernel_until,
        )
    }

    /// After a fence, when the shard may have been restored, so that even versions cannot be compared.
    pub fn forget_shard(&mut self, shard: ShardId) {
        self.detach(shard);
        self.abandon_unshipped(shard);
        self.inodes.retain(|ino, _| ino.shard() != shard);
        self.weight_bytes = self
            .inodes
            .values()
            .map(|cached| cached.weight_bytes())
            .sum();
    }

    pub fn renew(&mut self, shard: ShardId, attachment: Attachment, until: Instant) {
        let state = self.shards.entry(shard).or_default();
        (state.attachment, state.leases_until) = (Some(attachment), Some(until));
    }

    pub fn begin_doubt(&mut self, shard: ShardId) {
        self.shards.entry(shard).or_default().doubts += 1;
    }

    pub fn end_doubt(&mut self, shard: ShardId) {
        self.shards.entry(shard).or_default().doubts -= 1;
    }

    pub fn is_in_doubt(&self, shard: ShardId) -> bool {
        self.shards
            .get(&shard)
            .is_some_and(|state| state.doubts > 0)
    }

    pub fn is_current(&self, held: &Held) -> bool {
        let attachment = self
            .shards
            .get(&held.attr.ino.shard())
            .and_then(|state| state.attachment);
        self.is_frozen || (held.grant).is_some_and(|grant| Some(grant.attachment) == attachment)
    }

    /// Call this before taking hold of the inode: from now on, recalls are answered "open".
    pub fn pin(&mut self, ino: Ino) {
        *self.open.entry(ino).or_default() += 1;
    }

    pub fn unpin(&mut self, ino: Ino) {
        match self.open.get_mut(&ino) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.open.remove(&ino)),
        }
    }

    /// The inode, if its lease is good, and until when that is so.
    pub(super) fn leased(&mut self, ino: Ino, now: Instant) -> Option<(&mut Cached, Instant)> {
        if self.is_frozen {
            self.shards.entry(ino.shard()).or_default().leases_until = Some(now + LEASE);
        }
        let until = self
            .shards
            .get(&ino.shard())
            .filter(|state| state.doubts == 0)?
            .leases_until
            .filter(|until| now < *until)?;
        let cached = self.inodes.get_mut(&ino).filter(|cached| cached.leased)?;
        self.ticks += 1;
        cached.last_used = self.ticks;
        Some((cached, until))
    }

    pub fn attr(&mut self, ino: Ino, now: Instant) -> Option<Attr> {
        self.leased(ino, now).map(|(cached, _)| cached.attr)
    }

    /// As last seen, which may be long ago.
    pub fn last_attr(&self, ino: Ino) -> Option<Attr> {
        self.inodes.get(&ino).map(|cached| cached.attr)
    }

    pub fn entry(&mut self, directory: Ino, name: &[u8], now: Instant) -> Option<Option<Entry>> {
        self.leased(directory, now)?.0.contents.entry(name)
    }

    pub fn window(&mut self, ino: Ino, offset: u64, now: Instant) -> Option<Arc<Window>> {
        self.leased(ino, now)?
            .0
            .contents
            .windows
            .iter()
            .find(|window| window.covers(offset) && window.is_fresh(now))
            .cloned()
    }

    /// Small files after `ino` by number whose attributes we have, as after a listing, but not their data.
    pub fn unread_after(&self, ino: Ino, count: u64) -> Vec<Ino> {
        let is_unread = |cached: &Cached| {
            cached.leased
                && cached.attr.kind == Kind::File
                && (1..=MAX_INLINE_BYTES as u64 * 32).contains(&cached.attr.size)
                && cached.contents.windows.is_empty()
                && cached.kernel.pages != Some(cached.attr.data_version)
        };
        let later = (1..=count).map(|step| Ino(ino.0.saturating_add(step)));
        later
            .filter(|ino| self.inodes.get(ino).is_some_and(|cached| is_unread(cached)))
            .collect()
    }

    pub fn xattr_names(&mut self, ino: Ino, now: Instant) -> Option<Arc<[Name]>> {
        let (cached, _) = self.leased(ino, now)?;
        if cached.attr.xattr_list_bytes == 0 {
            Some(Arc::default())
        } else {
            cached.contents.xattr_names.clone()
        }
    }

    /// Needs no lease: a link's target never changes.
    pub fn link_target(&self, ino: Ino) -> Option<Name> {
        self.inodes.get(&ino)?.contents.link_target.clone()
    }

    /// Changes a cached inode, and keeps the account of its weight.
    pub(super) fn edit(&mut self, ino: Ino, edit: impl FnOnce(&mut Cached)) {
        if let Some(cached) = self.inodes.get_mut(&ino) {
            self.weight_bytes -= cached.weight_bytes();
            edit(cached);
            self.weight_bytes += cached.weight_bytes();
        }
    }

    /// Takes in an inode from a reply, then lets `fill` add what came with it, unless we already
    /// know a later version.
    pub(super) fn absorb_with(&mut self, held: &Held, fill: impl FnOnce(&mut Contents)) {
        let ino = held.attr.ino;
        let grant = held.grant.filter(|_| self.is_current(held));
        let void_below = self
            .shards
            .get(&ino.shard())
            .map_or(0, |state| state.void_below);
        self.inodes.entry(ino).or_insert_with(|| {
            let cached = Box::new(Cached::new(held.attr));
            self.weight_bytes += cached.weight_bytes();
            cached
        });
        self.ticks += 1;
        let (ticks, is_frozen) = (self.ticks, self.is_frozen);
        self.edit(ino, |cached| {
            cached.last_used = ticks;
            cached.hold = cached.hold.max(grant.map(|grant| grant.stamp));
            if held.attr.version > cached.attr.version {
                cached.advance(held.attr);
                cached.contents.forget_entries();
                cached.leased = false;
            }
            if held.attr.version == cached.attr.version {
                cached.leased |= is_frozen
                    || grant.is_some_and(|grant| grant.leased && grant.stamp > void_below);
                fill(&mut cached.contents);
            }
        });
    }

    pub fn absorb(&mut self, held: &Held) {
        self.absorb_with(held, |_| {});
    }

    pub fn absorb_found(&mut self, name: &Name, found: &Found) {
        // Our own later changes are all in the cache, so the shard's word stands for any other name.
        let directory = found.directory.attr.ino;
        if self.is_claimed(directory) && self.is_current(&found.directory) {
            self.edit(directory, |cached| {
                if cached.contents.entry(name).is_none()
                    && !cached.contents.is_full()
                    && found.directory.attr.version >= cached.claimed_version
                {
                    cached.contents.set_entry(name, found.entry);
                }
            });
        }
        self.absorb_with(&found.directory, |contents| {
            contents.set_entry(name, found.entry)
        });
        found.inode.iter().for_each(|held| self.absorb(held));
    }

    pub fn absorb_stretch(&mut self, stretch: &Stretch) {
        let entries = stretch.entries.iter().map(|(_, listed)| listed);
        self.absorb_with(&stretch.part, |contents| {
            entries
                .clone()
                .for_each(|listed| contents.set_entry(&listed.name, Some(listed.entry)))
        });
        entries
            .filter_map(|listed| listed.inode.as_ref())
            .for_each(|held| self.absorb(held));
    }

    pub fn parts(&mut self, directory: Ino, now: Instant) -> Option<Arc<[Ino]>> {
        self.leased(directory, now)?.0.contents.parts.clone()
    }

    pub fn absorb_part(&mut self, report: &PartReport) {
        self.absorb_with(&report.inode, |contents| {
            contents.parts = Some(report.others.as_slice().into())
        });
    }

    pub fn absorb_window(&mut self, held: &Held, window: &Arc<Window>) {
        self.absorb_with(held, |contents| contents.add_window(window.clone()));
    }

    pub fn absorb_xattr_names(&mut self, listed: &XattrNames) {
        self.absorb_with(&listed.inode, |contents| {
            contents.xattr_names = Some(listed.names.as_slice().into())
        });
    }

    pub fn absorb_link_target(&mut self, ino: Ino, target: &Name) {
        self.edit(ino, |cached| {
            cached.contents.link_target = Some(target.clone())
        });
    }

    /// Call this when a block was not where the extent map said.
    pub fn forget_windows(&mut self, ino: Ino) {
        self.edit(ino, |cached| cached.contents.windows.clear());
    }

    /// Gets back within the budget, least recently used first. It frees a quarter at a time, so
    /// that the sorting is rare.
    pub fn trim(&mut self, now: Instant) {
        if self.weight_bytes <= self.budget_bytes && self.inodes.len() <= MAX_INODES {
            return;
        }
        let mut by_age: Vec<(u64, Ino)> = self
            .inodes
            .iter()
            .map(|(ino, cached)| (cached.last_used, *ino))
            .collect();
        by_age.sort_unstable();
        for (_, ino) in by_age {
            if self.weight_bytes <= self.budget_bytes / 4 * 3
                && self.inodes.len() <= MAX_INODES / 4 * 3
            {
                break;
            }
            if self.unshipped(ino).is_some() {
                continue;
            }
            // A reply that is on its way could bring back an entry that we have changed since.
            self.edit(ino, |cached| {
                (cached.contents, cached.claim) = (Contents::default(), 0)
            });
            let in_use = self.open.contains_key(&ino)
                || self
                    .inodes
                    .get(&ino)
                    .is_some_and(|cached| cached.kernel.is_cached(now));
            if in_use {
                continue;
            }
            let Some(cached) = self.inodes.remove(&ino) else {
                continue;
            };
            self.weight_bytes -= cached.weight_bytes();
            if let Some((stamp, state)) = cached.hold.zip(self.shards.get_mut(&ino.shard())) {
                state.void_below = state.void_below.max(stamp);
                state.evicted.push(Return {
                    ino,
                    stamp,
                    pinned: false,
                });
            }
        }
    }

    pub fn take_evicted(&mut self, shard: ShardId) -> Vec<Return> {
        self.shards
            .get_mut(&shard)
            .map(|state| std::mem::take(&mut state.evicted))
            .unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rdfs_common::inode::{Kind, Timestamp};
    use rdfs_common::wire::{Grant, Operation, Recall, RecallReason};

    use super::*;

    const ATTACHMENT: Attachment = Attachment { term: 1, number: 1 };
    const DIRECTORY: Ino = Ino(5);
    const CHILD: Entry = Entry {
        ino: Ino(6),
        kind: Kind::File,
    };
    const NAME: Name = Name::from_static(b"name");

    fn held(ino: Ino, version: u64, stamp: u64) -> Held {
        let time = Timestamp::default();
        let attr = Attr {
            ino,
            kind: Kind::File,
            mode: 0,
            uid: 0,
            gid: 0,
            nlink: 1,
            rdev: 0,
            size: 0,
            stored_bytes: 0,
            atime: time,
            mtime: time,
            ctime: time,
            parent: ino,
            xattr_list_bytes: 0,
            version,
            data_version: 0,
            spread: None,
        };
        Held {
            attr,
            grant: Some(Grant {
                attachment: ATTACHMENT,
                stamp,
                leased: true,
            }),
        }
    }

    fn attached(budget_bytes: usize) -> (Metadata, Instant) {
        let (mut cache, now) = (Metadata::new(budget_bytes), Instant::now());
        cache.renew(ShardId::ROOT, ATTACHMENT, now + Duration::from_secs(2));
        (cache, now)
    }

    fn found(version: u64, stamp: u64) -> Found {
        Found {
            directory: held(DIRECTORY, version, stamp),
            entry: Some(CHILD),
            inode: Some(held(CHILD.ino, 1, stamp)),
        }
    }

    #[test]
    fn nothing_is_served_once_the_lease_has_run_out() {
        let (mut cache, now) = attached(1 << 20);
        cache.absorb(&held(DIRECTORY, 1, 1));
        assert!(cache.attr(DIRECTORY, now).is_some());
        assert!(
            cache
                .attr(DIRECTORY, now + Duration::from_secs(2))
                .is_none()
        );
    }

    #[test]
    fn a_grant_that_its_recall_overtook_is_void() {
        let (mut cache, now) = attached(1 << 20);
        cache.recall(
            &Recall {
                ino: DIRECTORY,
                stamp: 2,
                reason: RecallReason::Change,
            },
            now,
        );
        cache.absorb(&held(DIRECTORY, 1, 1));
        assert!(cache.attr(DIRECTORY, now).is_none());
        cache.absorb(&held(DIRECTORY, 2, 3));
        assert!(cache.attr(DIRECTORY, now).is_some());
    }

    #[test]
    fn a_lookup_that_our_own_unlink_overtook_does_not_bring_the_name_back() {
        let (mut cache, now) = attached(1 << 20);
        let remove = Operation::Remove {
            directory: DIRECTORY,
            name: NAME,
            target: CHILD,
        };
        cache.absorb_outcome(&remove, &[held(DIRECTORY, 2, 2)], true);
        cache.absorb_found(&NAME, &found(1, 1));
        assert_eq!(cache.entry(DIRECTORY, &NAME, now), Some(None));
    }

    #[test]
    fn a_name_that_the_kernel_caches_keeps_its_inode_held() {
        let (mut cache, now) = attached(1 << 20);
        cache.absorb_found(&NAME, &found(1, 1));
        assert!(
            !cache
                .grant_name_ttl((DIRECTORY, DIRECTORY), &NAME, CHILD.ino, now)
                .is_zero()
        );
        let change = Recall {
            ino: CHILD.ino,
            stamp: 2,
            reason: RecallReason::Change,
        };
        assert!(cache.recall(&change, now).names.is_empty());
        assert!(cache.answer(&change, now).pinned);
        let unname = Recall {
            stamp: 3,
            reason: RecallReason::Unname,
            ..change
        };
        assert_eq!(cache.recall(&unname, now).names, [(DIRECTORY, NAME)]);
    }

    #[test]
    fn a_listed_file_gets_a_longer_ttl_but_never_past_the_lease() {
        let ttl_millis = |kind, elapsed_millis| {
            let ((mut cache, now), mut found) = (attached(1 << 20), found(1, 1));
            found.inode.as_mut().unwrap().attr.kind = kind;
            cache.absorb_found(&NAME, &found);
            let now = now + Duration::from_millis(elapsed_millis);
            let (_, ttl) = cache.grant_listed_ttl((DIRECTORY, DIRECTORY), &NAME, CHILD.ino, now)?;
            let unname = Recall {
                ino: CHILD.ino,
                stamp: 2,
                reason: RecallReason::Unname,
            };
            let invalidation = cache.recall(&unname, now);
            assert!(invalidation.attr_until.min(invalidation.names_until) > Some(now + ttl));
            Some(ttl.as_millis())
        };
        assert_eq!(ttl_millis(Kind::File, 0), Some(1000));
        assert_eq!(ttl_millis(Kind::Directory, 0), Some(200));
        assert_eq!(ttl_millis(Kind::File, 1000), Some(200));
        assert_eq!(ttl_millis(Kind::File, 1800), None);
    }

    #[test]
    fn invalidated_attributes_are_not_waited_for_unless_granted_again() {
        for is_granted_again in [false, true] {
            let (mut cache, now) = attached(1 << 20);
            let grant = |cache: &mut Metadata, stamp| {
                let held = held(CHILD.ino, 1, stamp);
                cache.absorb(&held);
                assert!(!cache.grant_attr_ttl(&held.attr, now).is_zero());
            };
            let recall = |stamp| Recall {
                ino: CHILD.ino,
                stamp,
                reason: RecallReason::Change,
            };
            grant(&mut cache, 1);
            assert!(cache.recall(&recall(2), now).attr_until.is_some());
            if is_granted_again {
                grant(&mut cache, 3);
            }
            cache.answer(&recall(2), now);
            let invalidation = cache.recall(&recall(4), now);
            assert_eq!(invalidation.attr_until.is_some(), is_granted_again);
        }
    }

    #[test]
    fn eviction_keeps_the_budget_and_open_files_and_gives_the_rest_back() {
        let (mut cache, now) = attached(64 << 10);
        cache.pin(Ino(1));
        for number in 1..=1000 {
            cache.absorb(&held(Ino(number), 1, number));
            cache.trim(now);
            assert!(cache.weight_bytes <= 64 << 10);
        }
        assert!(cache.attr(Ino(1), now).is_some() && cache.attr(Ino(1000), now).is_some());
        assert_eq!(
            cache.take_evicted(ShardId::ROOT).len() + cache.inodes.len(),
            1000
        );
    }
}
