//! The kernel caches too. This is the record of what it has been told to trust, and of what must
//! be taken back before a recall is answered.
//!
//! A name is lent on its *inode's* lease, since whatever removes a name recalls that inode.

use std::time::Duration;

use rdfs_common::clock::Instant;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Kind, Name};
use rdfs_common::wire::{Recall, RecallReason, Return};

use super::Metadata;
use super::inode::Cached;

/// Short, because two mounts that wait for each other's directory lock are freed only by this.
const LOAN: Duration = Duration::from_millis(200);
/// For a listed file, which a program that walks a tree comes back to a while later. Not for
/// directories, whose names are always waited out, nor where another mount has lately been at work.
const LONG_LOAN: Duration = Duration::from_secs(1);
/// The kernel starts counting when the caller is next scheduled, and in whole ticks.
const LOAN_MARGIN: Duration = Duration::from_millis(50);
/// How long a directory's names are not lent after another mount has removed one.
const CONTENTION: Duration = Duration::from_secs(5);
const MAX_NAMES: usize = 8;

#[derive(Default)]
pub struct KernelTrust {
    attr_until: Option<Instant>,
    names_until: Option<Instant>,
    names: Vec<(Ino, Name)>,
    contended_until: Option<Instant>,
    /// The last recall, and when it came.
    recalled: Option<(u64, Instant)>,
    is_lent_since_recall: bool,
    /// The data version that any cached pages are from; `None` if they may be of any.
    pub pages: Option<u64>,
}

/// What the kernel must forget, or have run out of, before a recall is answered.
#[derive(Debug, Default)]
pub struct Duty {
    pub attr_until: Option<Instant>,
    pub names_until: Option<Instant>,
    /// Empty if the names must be waited out.
    pub names: Vec<(Ino, Name)>,
}

fn pending(until: Option<Instant>, now: Instant) -> Option<Instant> {
    until.filter(|until| now < *until)
}

impl KernelTrust {
    pub fn trusts(&self, now: Instant) -> bool {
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
    /// The kernel's state for an inode, and when a loan made now would end, if the lease outlasts it.
    fn loan(&mut self, ino: Ino, term: Duration, now: Instant) -> Option<(&mut Cached, Instant)> {
        let end = now + term + LOAN_MARGIN;
        self.leased(ino, now).filter(|(_, until)| end <= *until)?;
        let standing = self.shards.get_mut(&ino.shard())?;
        standing.kernel_until = standing.kernel_until.max(Some(end));
        Some((self.inodes.get_mut(&ino)?, end))
    }

    /// How long the kernel may trust these attributes. No one lease covers a spread directory's.
    pub fn lend_attr(&mut self, attr: &Attr, now: Instant) -> Duration {
        self.lend_attr_for(LOAN, attr, now)
    }

    fn lend_attr_for(&mut self, term: Duration, attr: &Attr, now: Instant) -> Duration {
        match self.loan(attr.ino, term, now) {
            Some((cached, end)) if cached.attr.version == attr.version && attr.spread.is_none() => {
                cached.kernel.attr_until = cached.kernel.attr_until.max(Some(end));
                cached.kernel.is_lent_since_recall = true;
                term
            }
            _ => Duration::ZERO,
        }
    }

    /// How long the kernel may trust that this name leads to `ino`. `holder` has the entry.
    pub fn lend_name(
        &mut self,
        place: (Ino, Ino),
        name: &Name,
        ino: Ino,
        now: Instant,
    ) -> Duration {
        self.lend_name_for(LOAN, place, name, ino, now)
    }

    /// The attributes of a listed entry, and how long the kernel may trust both them and the name.
    pub fn lend_listed(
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
        let is_quiet = recalled.is_none_or(|(_, when)| now >= when + CONTENTION);
        let (cached, until) = self.leased(ino, now)?;
        let attr = Some(cached.attr).filter(|attr| attr.spread.is_none())?;
        let is_long =
            is_quiet && attr.kind != Kind::Directory && now + LONG_LOAN + LOAN_MARGIN <= until;
        let term = if is_long { LONG_LOAN } else { LOAN };
        // The name comes first, since attributes that are lent and never sent must be waited out.
        let term = self.lend_name_for(term, place, name, ino, now);
        (!term.is_zero()).then(|| (attr, self.lend_attr_for(term, &attr, now)))
    }

    fn lend_name_for(
        &mut self,
        term: Duration,
        (directory, holder): (Ino, Ino),
        name: &Name,
        ino: Ino,
        now: Instant,
    ) -> Duration {
        let stands = self
            .inodes
            .get(&directory)
            .is_none_or(|cached| pending(cached.kernel.contended_until, now).is_none())
            && self
                .entry(holder, name, now)
                .flatten()
                .is_some_and(|entry| entry.ino == ino);
        let Some((cached, end)) = self.loan(ino, term, now).filter(|_| stands) else {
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
        term
    }

    /// The kernel carries its trust in a name over to the new one when we rename it.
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
    pub fn recall(&mut self, recall: &Recall, now: Instant) -> Duty {
        let standing = self.shards.entry(recall.ino.shard()).or_default();
        standing.void_below = standing.void_below.max(recall.stamp);
        let Some(cached) = self.inodes.get_mut(&recall.ino) else {
            return Duty::default();
        };
        cached.leased = false;
        cached.kernel.recalled = Some((recall.stamp, now));
        cached.kernel.is_lent_since_recall = false;
        let mut duty = Duty {
            attr_until: pending(cached.kernel.attr_until, now),
            ..Duty::default()
        };
        if recall.reason == RecallReason::Unname
            && pending(cached.kernel.names_until, now).is_some()
        {
            duty.names_until = cached.kernel.names_until;

            let names = cached.kernel.names.clone();
            // Invalidating a directory's name would unmount what is on it, even if the rename failed.
            if cached.attr.kind != Kind::Directory {
                duty.names.clone_from(&names);
            }
            for (directory, _) in names {
                if let Some(directory) = self.inodes.get_mut(&directory) {
                    directory.kernel.contended_until = Some(now + CONTENTION);
                }
            }
        }
        duty
    }

    /// For a recall whose duty is done.
    pub fn answer(&mut self, recall: &Recall, now: Instant) -> Return {
        let is_unshipped = self.unshipped(recall.ino).is_some();
        let mut cached = self.inodes.get_mut(&recall.ino);
        // The kernel may now drop the inode, and the next recall would wait for it to arrive.
        if let Some(kernel) = cached.as_mut().map(|cached| &mut cached.kernel)
            && kernel
                .recalled
                .is_some_and(|(stamp, _)| stamp == recall.stamp)
            && !kernel.is_lent_since_recall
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
