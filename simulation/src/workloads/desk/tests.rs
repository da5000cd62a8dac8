//! The model accepts the histories that the promises allow, and no others.

use std::sync::Arc;
use std::time::Duration;

use rdfs_common::ids::{Ino, ShardId};
use rdfs_fuse_client::fs::RenameMode;

use super::explain::{Made, Round};
use super::model::{Call, Data, Reply, Tree};
use crate::cluster::Ledger;

fn ino(shard: u16, number: u64) -> Ino {
    Ino::new(ShardId(shard), 0, number).unwrap()
}

/// Calls with the replies of a local disk, each with the number of its mount.
struct Script {
    mounts: [Arc<Ledger>; 2],
    before: Tree,
    calls: Vec<Made>,
    had_setback: bool,
}

impl Script {
    fn new(calls: Vec<(usize, Call)>) -> Self {
        let before = Tree {
            roots: vec![ino(1, 1), ino(2, 1)],
            ..Tree::default()
        };
        let (mounts, mut tree) = (
            ["m1", "m2"].map(|it| Arc::new(Ledger::new(it))),
            before.clone(),
        );
        let calls = calls.into_iter().map(|(mount, call)| Made {
            mount: mounts[mount].clone(),
            time: Duration::ZERO..Duration::ZERO,
            reply: Some(tree.apply(&call, made_by(&call)).0),
            call,
        });
        Self {
            calls: calls.collect(),
            mounts,
            before,
            had_setback: false,
        }
    }

    /// What is lost, if the tree ends up as these of the calls would leave it.
    fn explain(&self, kept: &[usize]) -> Option<Vec<usize>> {
        let mut after = self.before.clone();
        for Made { call, .. } in kept.iter().map(|number| &self.calls[*number]) {
            after.apply(call, made_by(call));
        }
        let round = Round {
            before: &self.before,
            calls: &self.calls,
            after: &after.visible(),
            spread: None,
            had_setback: self.had_setback,
        };
        round
            .explain()
            .map(|lost| Vec::from_iter(std::collections::BTreeSet::from_iter(lost)))
    }
}

fn made_by(call: &Call) -> Option<Ino> {
    match call {
        Call::Create { place, .. } => Some(ino(place.0.shard().0, place.1.into())),
        _ => None,
    }
}

fn create(shard: u16, name: char) -> Call {
    Call::Create {
        place: (ino(shard, 1), name),
        is_directory: false,
    }
}

fn write(syncs: bool) -> Call {
    Call::Write {
        ino: ino(1, 'a'.into()),
        offset: Some(0),
        data: Data("data".into()),
        syncs,
    }
}

fn rename(to_shard: u16) -> Call {
    Call::Rename {
        from: (ino(1, 1), 'a'),
        to: (ino(to_shard, 1), 'b'),
        mode: RenameMode::Replace,
    }
}

#[test]
fn a_shard_may_lose_the_end_of_a_mounts_work_but_not_its_middle() {
    let mut script = Script::new(vec![
        (0, create(1, 'a')),
        (0, write(false)),
        (0, rename(1)),
        (0, create(2, 'c')),
    ]);
    assert_eq!(script.explain(&[0, 1, 2, 3]), Some(vec![]));
    assert_eq!(script.explain(&[0, 3]), Some(vec![1, 2]));
    assert_eq!(script.explain(&[]), Some(vec![0, 1, 2, 3]));
    assert_eq!(script.explain(&[0, 2, 3]), None);
    script.had_setback = true;
    assert_eq!(script.explain(&[0, 2, 3]), Some(vec![1]));
}

#[test]
fn work_that_was_synced_seen_or_moved_across_shards_may_not_be_lost() {
    let seen = Call::Lookup((ino(1, 1), 'a'));
    for barrier in [
        (0, write(true)),
        (0, Call::SyncDirectory(ino(1, 1))),
        (1, seen.clone()),
        (0, rename(2)),
    ] {
        let script = Script::new(vec![(0, create(1, 'a')), barrier]);
        assert_eq!(script.explain(&[0, 1]), Some(vec![]));
        assert_eq!(script.explain(&[]), None);
    }
    let unseen = Script::new(vec![(0, create(1, 'a')), (0, seen)]);
    assert_eq!(unseen.explain(&[]), Some(vec![0]));
    unseen.mounts[0].note_clean_sync(Duration::ZERO);
    assert_eq!(unseen.explain(&[]), None);
}

#[test]
fn a_stale_reply_has_no_explanation_unless_the_change_is_lost_for_good() {
    let mut script = Script::new(vec![
        (0, create(1, 'a')),
        (1, Call::Lookup((ino(1, 1), 'a'))),
    ]);
    script.calls[1].reply = Some(Reply::Refused);
    assert_eq!(script.explain(&[0]), None);
    assert_eq!(script.explain(&[]), Some(vec![0]));
}

#[test]
fn a_call_with_no_reply_happens_whole_or_not_at_all() {
    let mut script = Script::new(vec![(0, create(1, 'a')), (0, write(true)), (0, rename(2))]);
    script.calls[2].reply = None;
    assert_eq!(script.explain(&[0, 1]), Some(vec![]));
    assert_eq!(script.explain(&[0, 1, 2]), Some(vec![]));
    assert_eq!(script.explain(&[0, 2]), None);
}
