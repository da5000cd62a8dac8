//! One program works on a small tree, moving from mount to mount, and every reply is held to a
//! reference model.
//!
//! It works in *rounds*: a few calls, and then a reading of the whole tree. A round ends early at
//! the first surprise, and must then have an explanation that the promises allow.

mod choose;
mod explain;
mod model;
mod perform;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use parking_lot::Mutex;
use rdfs_common::ids::Ino;
use rdfs_simulation::now;
use tokio::time::{sleep, timeout};

use self::explain::{Made, Round};
use self::model::{Call, Reply, Tree};
use super::{POLL, Stage, Work, Workload};
use crate::checks::warnings;
use crate::cluster::{Failed, Mount};
use crate::dice::Dice;
use crate::history;

const MAX_CALLS_PER_ROUND: usize = 16;

pub struct Desk {
    /// As the last round left it. All of it is stored.
    tree: Mutex<Tree>,
    spread: Option<Ino>,
}

impl Desk {
    /// With `is_spread`, the first root is spread before the first round.
    pub fn new(roots: Vec<Ino>, is_spread: bool) -> Self {
        Self {
            spread: is_spread.then(|| roots[0]),
            tree: Mutex::new(Tree {
                roots,
                ..Tree::default()
            }),
        }
    }

    async fn round(&self, stage: &Stage, rng: &mut Rng, length: usize) -> Result<(), Failed> {
        let (start, before) = (now(), self.tree.lock().clone());
        let (mut expected, mut calls) = (before.clone(), Vec::new());
        let (mut mount, mut next, mut result) = (stage.mounts.any(rng).await, None, Ok(()));
        while calls.len() < length {
            if rng.one_in(8) || mount.ledger.is_dead() {
                drop(mount);
                mount = stage.mounts.any(rng).await;
            }
            let call = next
                .take()
                .unwrap_or_else(|| choose::choose(&expected, rng));
            let is_unknown = |ino| {
                let has_met =
                    |it: &Made| Arc::ptr_eq(&it.mount, &mount.ledger) && it.met() == Some(ino);
                let is_old = before.roots.contains(&ino) || before.inodes.contains_key(&ino);
                !is_old && !calls.iter().any(has_met)
            };
            let mut call = choose::find_first(call, &expected, is_unknown);
            if let Call::Write { syncs, .. } = &mut call {
                *syncs |= mount.syncs_on_close;
            }
            let (made, failure) = make(&mount, call, rng).await;
            let ino = if let Some(Reply::Made(ino)) = made.reply {
                ino
            } else {
                Ino::ROOT
            };
            let is_expected = made.reply == Some(expected.apply(&made.call, Some(ino)).0);
            if made.reply.is_none() {
                result = failure.map_or(Ok(()), Err);
                let_settle(stage, &mount, &before).await;
            }
            calls.push(made);
            if !is_expected {
                break;
            }
            if ino != Ino::ROOT && !expected.is_directory(ino) && !rng.one_in(4) {
                next = Some(choose::first_write(ino, rng));
            }
            if rng.one_in(4) {
                sleep(rng.milliseconds(0..200)).await;
            }
        }
        drop(mount);
        let after = read_stored(stage, &before, rng).await;
        let had_setback =
            warnings::was_fence_met_since(start) || stage.may_lack_space.load(Relaxed);
        self.judge(&before, &calls, &after, had_setback);
        *self.tree.lock() = after;
        result
    }

    fn judge(&self, before: &Tree, calls: &[Made], after: &Tree, had_setback: bool) {
        let describe = |it: &Made| {
            let (start, name) = (it.time.start.as_secs_f64(), &it.mount.name);
            format!("{start:9.4} {name}: {:?} = {:?}", it.call, it.reply)
        };
        let round = Round {
            before,
            calls,
            after,
            spread: self.spread,
            had_setback,
        };
        let Some(lost) = round.explain() else {
            let calls = Vec::from_iter(calls.iter().map(describe)).join("\n");
            history::violate(format_args!(
                "no history that the promises allow leads from\n{before:?}\nby\n{calls}\nto\n{after:?}"
            ));
            return;
        };
        for made in lost.into_iter().map(|number| &calls[number]) {
            history::call(format_args!("lost: {}", describe(made)));
            made.mount.note_loss(made.time.clone(), describe(made));
        }
    }
}

/// Now and then the call is cut short, as by a signal.
async fn make(mount: &Mount, call: Call, rng: &mut Rng) -> (Made, Option<Failed>) {
    let patience = match rng.u8(..100) {
        0 => rng.milliseconds(0..10),
        1..10 => rng.milliseconds(500..5_000),
        _ => std::time::Duration::MAX,
    };
    let (start, sent) = (now(), call.clone());
    let result = timeout(patience, mount.call(move |fs| perform::perform(fs, sent)))
        .await
        .ok();
    history::call(format_args!("{}: {call:?} = {result:?}", mount.ledger.name));
    let failure = result.as_ref().and_then(|it| it.as_ref().err().copied());
    let (mount, reply) = (mount.ledger.clone(), result.and_then(Result::ok));
    (
        Made {
            mount,
            time: start..now(),
            call,
            reply,
        },
        failure,
    )
}

/// Returns once a call that has no reply can no longer take effect.
async fn let_settle(stage: &Stage, mount: &Mount, tree: &Tree) {
    let (roots, mut rng) = (tree.roots.clone(), Rng::new());
    // It may still take effect, but not after a later call of its mount on the same shard.
    let _ = mount.call(move |fs| perform::read_tree(fs, roots)).await;
    if mount.sync().await != Err(Failed::MountDied) {
        return;
    }
    let is_fenced = || {
        let shards = stage.truth.map().map(|map| map.shards).unwrap_or_default();
        shards
            .iter()
            .all(|shard| stage.truth.session(mount.id, shard.id) == Some(None))
    };
    while !is_fenced() {
        sleep(POLL).await;
    }
    // This waits for a transaction that the dead mount began.
    let roots = tree.roots.clone();
    let _ = stage
        .mounts
        .any(&mut rng)
        .await
        .call(move |fs| perform::read_tree(fs, roots))
        .await;
}

/// What any mount would find, now and later.
async fn read_stored(stage: &Stage, tree: &Tree, rng: &mut Rng) -> Tree {
    loop {
        let (mount, roots) = (stage.mounts.any(rng).await, tree.roots.clone());
        // The ledger has the result. Either way, the mount is then no longer ahead of the shards.
        let _ = mount.sync().await;
        match mount.call(move |fs| perform::read_tree(fs, roots)).await {
            Ok((tree, links)) => {
                for (ino, count) in links
                    .into_iter()
                    .filter(|(ino, count)| tree.links(*ino) != *count)
                {
                    history::violate(format_args!(
                        "{ino} has a link count of {count} in {tree:?}"
                    ));
                }
                return tree;
            }
            Err(failed) => _ = stage.judge("reading a desk", Err(failed)),
        }
        sleep(POLL).await;
    }
}

impl Workload for Desk {
    fn name(&self) -> &'static str {
        "a desk"
    }

    fn step<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a> {
        let length = rng.usize(1..=MAX_CALLS_PER_ROUND);
        Box::pin(self.round(stage, rng, length))
    }

    fn verify<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a> {
        Box::pin(self.round(stage, rng, 0))
    }
}
