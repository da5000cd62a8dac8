//! The exclusive leases that this mount has, and the operations written behind under them.
//!
//! An inode with a predicted change has a later version here than in its shard, so no
//! reply can undo the change. It stays cached until the shard has caught up.

use std::collections::HashSet;
use std::ops::Range;
use std::time::Duration;

use rdfs_common::clock::Instant;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::Timestamp;
use rdfs_common::wire::{Done, Held, Operation};

use super::Metadata;
use super::inode::Cached;
use super::predict::predict;
use crate::error::Error;

/// How long after asking for an inode we do not ask again. It doubles while claims are wasted.
const FIRST_PAUSE: Duration = Duration::from_millis(4);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// With fewer changes than this, a claim has cost more commits than it has saved.
pub const WORTHWHILE_CHANGES: u64 = 8;

/// The mount's claims and written-behind operations in one shard.
#[derive(Default)]
pub struct Claims {
    /// Counts the claims that have ended. The present one has the next number.
    ended: u64,
    /// How many operations were written behind, and how many of those are committed or lost.
    done: u64,
    shipped: u64,
    numbers: Range<u64>,
}

impl Claims {
    pub fn end(&mut self) {
        self.ended += 1;
    }

    pub fn is_unshipped(&self, cached: &Cached) -> bool {
        cached.last_done > self.shipped
    }
}

impl Metadata {
    fn claims(&mut self, shard: ShardId) -> &mut Claims {
        &mut self.shards.entry(shard).or_default().claims
    }

    pub fn present_claim(&mut self, shard: ShardId) -> u64 {
        self.claims(shard).ended + 1
    }

    pub fn end_claim(&mut self, shard: ShardId) {
        self.claims(shard).end();
    }

    pub fn is_claimed(&mut self, ino: Ino) -> bool {
        let claim = self.present_claim(ino.shard());
        self.inodes
            .get(&ino)
            .is_some_and(|cached| cached.claim == claim)
    }

    pub fn lacks_numbers(&mut self, shard: ShardId) -> bool {
        self.claims(shard).numbers.is_empty()
    }

    pub fn absorb_numbers(&mut self, shard: ShardId, numbers: Range<u64>) {
        self.claims(shard).numbers = numbers;
    }

    /// The directories and the targets that the operation lacks leases for.
    fn lacking(&mut self, operation: &Operation, now: Instant) -> (Vec<Ino>, Vec<Ino>) {
        let (claim, targets) = (self.present_claim(operation.shard()), operation.targets());
        let mut lacking = operation.subjects();
        lacking.dedup();
        lacking.retain(|ino| {
            self.leased(*ino, now).is_none_or(|(cached, _)| {
                cached.claim != claim || targets.contains(ino) && cached.names_claim != claim
            })
        });
        lacking.into_iter().partition(|ino| !targets.contains(ino))
    }

    /// What to ask for; `None` if some of it was lately refused.
    pub fn wanted_for(
        &mut self,
        operation: &Operation,
        now: Instant,
    ) -> Option<(Vec<Ino>, Vec<Ino>)> {
        let claim = self.present_claim(operation.shard());
        let is_barred = |ino: &Ino| {
            self.inodes.get(ino).is_some_and(|cached| {
                cached.claim != claim && cached.unclaimable_until > Some(now)
                    || cached.attr.spread.is_some()
            })
        };
        (!operation.subjects().iter().any(is_barred)).then(|| self.lacking(operation, now))
    }

    /// `claim` was the present one when we asked. A grant that is no lease means that another
    /// mount's change is under way, and will not recall us.
    pub fn absorb_claim(&mut self, asked: &Operation, claim: u64, granted: &[Held], now: Instant) {
        let targets: HashSet<Ino> = asked.targets().into_iter().collect();
        for ino in asked.subjects() {
            self.edit(ino, |cached| {
                let pause = FIRST_PAUSE
                    .saturating_mul(2u32.saturating_pow(cached.wasted_claims))
                    .min(LONGEST_PAUSE);
                // What happened long ago says nothing of this claim.
                let is_recent = cached
                    .unclaimable_until
                    .is_some_and(|until| now < until + LONGEST_PAUSE);
                (cached.unclaimable_until, cached.wasted_claims) = match is_recent {
                    true => (Some(now + pause), cached.wasted_claims.saturating_add(1)),
                    false => (Some(now + FIRST_PAUSE), 1),
                };
            });
        }
        for held in granted {
            self.absorb(held);
            self.edit(held.attr.ino, |cached| {
                if cached.leased
                    && cached.attr.version == held.attr.version
                    && held.grant.is_some_and(|grant| grant.leased)
                {
                    (cached.claim, cached.claimed_version) = (claim, held.attr.version);
                    cached.ancestor = None;
                    if targets.contains(&held.attr.ino) {
                        cached.names_claim = claim;
                    }
                }
            });
        }
    }

    /// Applies the operation to the cache, if our claim covers it and its result can be predicted.
    pub fn try_write_behind(
        &mut self,
        operation: &Operation,
        when: Timestamp,
        now: Instant,
    ) -> Option<(Done, Vec<Held>)> {
        let (shard, subjects) = (operation.shard(), operation.subjects());
        if subjects.iter().any(|ino| ino.shard() != shard)
            || self.lacking(operation, now) != Default::default()
        {
            return None;
        }
        let made = match operation {
            Operation::Create { .. } => Some(Ino(self.claims(shard).numbers.clone().next()?)),
            _ => None,
        };
        let done = Done { when, made };
        let changed: Vec<Held> = predict(self, operation, done)?
            .into_iter()
            .map(|attr| Held { attr, grant: None })
            .collect();
        self.absorb_outcome(operation, &changed, true);

        let (claim, claims) = (self.present_claim(shard), self.claims(shard));
        claims.numbers.start += u64::from(made.is_some());
        claims.done += 1;
        let number = claims.done;
        let ancestor = subjects
            .first()
            .map(|parent| self.ancestor(*parent).unwrap_or(*parent));
        for Held { attr, .. } in &changed {
            self.edit(attr.ino, |cached| {
                (cached.leased, cached.claim, cached.last_done) = (true, claim, number);
                if matches!(operation, Operation::Write(_)) {
                    cached.last_written = number;
                }
                if attr.version >= cached.claimed_version + WORTHWHILE_CHANGES {
                    (cached.wasted_claims, cached.unclaimable_until) = (0, None);
                }
                if Some(attr.ino) == made {
                    (cached.ancestor, cached.names_claim) = (ancestor, claim);
                }
            });
        }
        Some((done, changed))
    }

    pub fn ancestor(&self, ino: Ino) -> Option<Ino> {
        self.inodes.get(&ino)?.ancestor
    }

    /// The shard has committed the oldest operation that was written behind. Returns its number.
    pub fn absorb_shipped(&mut self, shard: ShardId, changed: &[Held]) -> u64 {
        for held in changed {
            self.absorb(held);
            // With no hold, nobody would recall it once the claim ends.
            let is_held = self.is_current(held);
            self.edit(held.attr.ino, |cached| cached.leased &= is_held);
        }
        let claims = self.claims(shard);
        claims.shipped += 1;
        claims.shipped
    }

    /// The operation to wait for before the shard knows all that we know of the inode.
    pub fn unshipped(&self, ino: Ino) -> Option<u64> {
        let (cached, state) = (self.inodes.get(&ino)?, self.shards.get(&ino.shard())?);
        state
            .claims
            .is_unshipped(cached)
            .then_some(cached.last_done)
    }

    /// Whether we surely have not changed this name, so that the shard's answer is good as it stands.
    pub fn knows_own_changes(&mut self, directory: Ino, name: &[u8]) -> bool {
        self.is_claimed(directory)
            && self.inodes.get(&directory).is_some_and(|cached| {
                cached.leased && !cached.contents.is_full() && cached.contents.entry(name).is_none()
            })
    }

    pub fn last_done(&mut self, shard: ShardId) -> u64 {
        self.claims(shard).done
    }

    pub(super) fn abandon_unshipped(&mut self, shard: ShardId) {
        let claims = &mut self.shards.entry(shard).or_default().claims;
        let lost = self
            .inodes
            .values()
            .filter(|cached| cached.attr.ino.shard() == shard && claims.is_unshipped(cached));
        for cached in lost {
            self.losses.lose_queued_work(cached.attr.ino);
            if cached.last_written > claims.shipped {
                self.losses.lose_writes(cached.attr.ino, Error::Fenced);
            }
        }
        (claims.shipped, claims.numbers) = (claims.done, 0..0);
    }
}
