//! Looks for a history that the promises allow, and that gives every reply that was seen.
//!
//! The calls were made one after another, so the only freedom is this. A call that failed or was
//! cut short may or may not have taken effect. And a mount may lose what it has not stored: in each
//! shard, all of its changes from some point on. A change is stored once it is synced, or another
//! mount has met it, or a later change of that mount in that shard is stored. A mount goes on in a shard
//! where it has lost work only after a fence or a lack of space.

use std::collections::{BTreeSet, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rdfs_common::ids::{Ino, ShardId};

use super::model::{Call, Key, Reply, Tree, Undo};
use crate::cluster::Ledger;

pub struct Made {
    pub mount: Arc<Ledger>,
    pub time: Range<Duration>,
    pub call: Call,
    /// `None` if it failed or was cut short.
    pub reply: Option<Reply>,
}

impl Made {
    /// The inode that it made or found.
    pub fn met(&self) -> Option<Ino> {
        match self.reply {
            Some(Reply::Made(ino) | Reply::Found { ino, .. }) => Some(ino),
            _ => None,
        }
    }
}

pub struct Round<'a> {
    /// All of it is stored.
    pub before: &'a Tree,
    pub calls: &'a [Made],
    pub after: &'a Tree,
    /// Its names are in shards that the model does not know, and are never written behind.
    pub spread: Option<Ino>,
    /// Some mount met a fence, or may have run out of space.
    pub had_setback: bool,
}

/// A change that may not be stored yet.
#[derive(Clone)]
struct Unstored {
    number: usize,
    shard: ShardId,
    undo: Arc<[Undo]>,
}

#[derive(Clone)]
struct Guess {
    next: usize,
    tree: Tree,
    /// Oldest first.
    unstored: Vec<Unstored>,
    lost: Vec<usize>,
    /// The first lost change of each queue that can take no more.
    ended: Vec<Unstored>,
}

impl Round<'_> {
    /// The numbers of the calls that succeeded and must have been lost, or `None` if nothing
    /// explains the round.
    pub fn explain(&self) -> Option<Vec<usize>> {
        let mut guesses = vec![Guess {
            next: 0,
            tree: self.before.clone(),
            unstored: Vec::new(),
            lost: Vec::new(),
            ended: Vec::new(),
        }];
        // Each pass allows one more fence or death than the last.
        let mut tried = HashSet::new();
        while !guesses.is_empty() {
            let mut reached = Vec::new();
            while let Some(guess) = guesses.pop() {
                if guess.next == self.calls.len() && guess.tree.visible() == *self.after {
                    let has_succeeded = |number: &usize| self.calls[*number].reply.is_some();
                    return Some(guess.lost.into_iter().filter(has_succeeded).collect());
                }
                guesses.extend(self.after_call(&guess));
                reached.push(guess);
            }
            guesses.extend(reached.iter().flat_map(|guess| self.after_losses(guess)));
            guesses.retain(|guess| tried.insert(guess.fingerprint()));
        }
        None
    }

    fn after_call(&self, guess: &Guess) -> Vec<Guess> {
        let Some(made) = self.calls.get(guess.next) else {
            return Vec::new();
        };
        let skipped = Guess {
            next: guess.next + 1,
            ..guess.clone()
        };
        let mut applied = skipped.clone();
        let ino = match (&made.reply, &made.call) {
            (Some(Reply::Made(ino)), _) => Some(*ino),
            // A round ends with such a call.
            (None, Call::Create { place, .. }) => (self.after.names.get(place).copied())
                .filter(|it| !guess.tree.inodes.contains_key(it)),
            // So that a refusal has to have another reason.
            _ => Some(Ino::ROOT),
        };
        let (reply, effect) = applied.tree.apply(&made.call, ino);
        let uses_shard = |shard| {
            matches!(made.call, Call::SyncDirectory(ino) if ino.shard() == shard)
                || (effect.undo.iter()).any(|undo| undo.key().home().shard() == shard)
        };
        let is_in_vain =
            |it: &Unstored| self.same_mount(it.number, guess.next) && uses_shard(it.shard);
        if guess.ended.iter().any(is_in_vain) {
            return Vec::from_iter(made.reply.is_none().then_some(skipped));
        }
        self.note_stored(&mut applied, guess.next, &effect.read, effect.undo);
        match &made.reply {
            None => vec![applied, skipped],
            Some(seen) if *seen == reply => vec![applied],
            Some(_) => Vec::new(),
        }
    }

    fn note_stored(&self, guess: &mut Guess, number: usize, read: &[Key], undo: Vec<Undo>) {
        let made = &self.calls[number];
        let written = Vec::from_iter(undo.iter().map(Undo::key));
        let shards = BTreeSet::from_iter(written.iter().map(|key| key.home().shard()));
        let is_ours = |it: &Unstored| self.same_mount(it.number, number);
        let touches = |it: &Unstored, keys: &[Key]| {
            (it.undo.iter()).any(|undo| keys.iter().any(|key| key.covers(undo.key())))
        };
        self.store(guess, |it| {
            !is_ours(it) && (touches(it, read) || touches(it, &written))
        });
        if written.iter().any(|key| Some(key.home()) == self.spread) {
            self.store(guess, |it| touches(it, &written));
        } else if shards.len() > 1 {
            self.store(guess, |it| is_ours(it) && shards.contains(&it.shard));
        } else if let Some(&shard) = shards.first() {
            guess.unstored.push(Unstored {
                number,
                shard,
                undo: undo.into(),
            });
        }
        let synced = match made.call {
            _ if made.reply != Some(Reply::Done) => return,
            Call::Write {
                ino, syncs: true, ..
            } => Key::Inode(ino),
            Call::SyncDirectory(ino) => Key::Listing(ino),
            _ => return,
        };
        self.store(guess, |it| is_ours(it) && touches(it, &[synced]));
    }

    /// These changes are stored, and so are those before them in the same queue.
    fn store(&self, guess: &mut Guess, is_stored: impl Fn(&Unstored) -> bool) {
        let stored = Vec::from_iter(guess.unstored.iter().filter(|it| is_stored(it)).cloned());
        let precedes =
            |it: &Unstored, last: &Unstored| it.number <= last.number && self.same_queue(it, last);
        guess
            .unstored
            .retain(|it| !stored.iter().any(|last| precedes(it, last)));
    }

    /// Each way in which one queue can lose its end. The rest of that queue is then stored.
    fn after_losses(&self, guess: &Guess) -> Vec<Guess> {
        let lose_from = |first: &Unstored| {
            let mut after = guess.clone();
            let queue = Vec::from_iter(
                after
                    .unstored
                    .extract_if(.., |it| self.same_queue(it, first)),
            );
            for lost in queue
                .iter()
                .rev()
                .take_while(|it| it.number >= first.number)
            {
                let made = &self.calls[lost.number];
                if made.reply.is_some() && made.mount.vouches_for(&made.time) {
                    return None;
                }
                after.tree.undo(&lost.undo);
                after.lost.push(lost.number);
            }
            after
                .ended
                .extend((!self.had_setback).then(|| first.clone()));
            Some(after)
        };
        guess.unstored.iter().filter_map(lose_from).collect()
    }

    fn same_mount(&self, one: usize, other: usize) -> bool {
        Arc::ptr_eq(&self.calls[one].mount, &self.calls[other].mount)
    }

    fn same_queue(&self, one: &Unstored, other: &Unstored) -> bool {
        one.shard == other.shard && self.same_mount(one.number, other.number)
    }
}

impl Guess {
    fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        (self.next, &self.tree).hash(&mut hasher);
        for changes in [&self.unstored, &self.ended] {
            Vec::from_iter(changes.iter().map(|it| it.number)).hash(&mut hasher);
        }
        hasher.finish()
    }
}
