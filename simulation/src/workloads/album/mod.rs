//! One user changes, clones and removes files, takes snapshots, and gets old versions back from them
//! and from the trash.
//!
//! A file whose change has failed may be in either state, so it is forgotten, and never used again.

mod files;
mod snapshots;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use rdfs_common::ids::Ino;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::timeout;

use self::snapshots::Picture;
use super::tokens::Tokens;
use super::{Stage, Work, Workload};
use crate::cluster::Failed;
use crate::dice::Dice;
use crate::history;

const MAX_FILES: usize = 6;
const MAX_SNAPSHOTS: usize = 4;
/// No fault excuses an error with these words.
const NEVER: [&str; 5] = [
    "no snapshot named",
    "has no /",
    "no such",
    "exists",
    "damaged",
];

#[derive(Clone)]
pub struct Album(Arc<Mutex<Pages>>);

/// Each file's name is a number, which also chooses its directory.
pub struct Pages {
    /// Each with its path.
    directories: Vec<(Ino, String)>,
    tokens: Tokens,
    last_number: usize,
    files: BTreeMap<usize, Bytes>,
    /// Each with its bytes, for as long as the trash may have it.
    removed: BTreeMap<usize, Option<Bytes>>,
    /// The trash keeps everything for longer than the era lasts.
    is_trash_kept: bool,
    snapshots: Vec<Picture>,
}

impl Album {
    pub fn new(directories: Vec<(Ino, String)>, tokens: Tokens) -> Self {
        Self(Arc::new(Mutex::new(Pages {
            directories,
            tokens,
            last_number: 0,
            files: BTreeMap::new(),
            removed: BTreeMap::new(),
            is_trash_kept: false,
            snapshots: Vec::new(),
        })))
    }

    pub fn count_on_the_trash(&self) {
        self.0.try_lock().expect("no step has begun").is_trash_kept = true;
    }

    /// Until the result is dropped, the user rests, and expects no snapshot and no trash to last.
    pub async fn give_up_the_past(self) -> OwnedMutexGuard<Pages> {
        let mut pages = self.0.lock_owned().await;
        pages.snapshots.clear();
        pages.removed.values_mut().for_each(|bytes| *bytes = None);
        pages
    }
}

impl Pages {
    fn new_number(&mut self) -> usize {
        self.last_number += 1;
        self.last_number
    }

    fn directory(&self, number: usize) -> Ino {
        self.directories[number % self.directories.len()].0
    }

    fn path(&self, number: usize) -> String {
        let (_, directory) = &self.directories[number % self.directories.len()];
        format!("{directory}/{number}")
    }

    fn any_file(&self, rng: &mut Rng) -> usize {
        *rng.choice(self.files.keys()).expect("there is one")
    }

    async fn step(&mut self, stage: &Stage, rng: &mut Rng) -> Result<(), Failed> {
        let mount = stage.mounts.any(rng).await;
        if self.files.len() > MAX_FILES {
            return self.remove(&mount, rng).await;
        }
        if self.files.len() < 2 {
            return self.add(&mount, rng).await;
        }
        let snapshot = rng.usize(..=MAX_SNAPSHOTS);
        let has_it = snapshot < self.snapshots.len();
        match rng.u8(..if stage.truth.is_at_level_2() { 20 } else { 10 }) {
            0..2 => self.add(&mount, rng).await,
            2..5 => self.change(&mount, rng).await,
            5..7 => self.splice(&mount, has_it.then_some(snapshot), rng).await,
            7..8 => self.remove(&mount, rng).await,
            8..10 => self.read(&mount, self.any_file(rng)).await,
            10..11 => self.make_clone(stage, rng).await,
            11..13 => self.restore_from_trash(stage, rng).await,
            _ if self.snapshots.len() > MAX_SNAPSHOTS => self.delete(stage, snapshot, rng).await,
            _ if !has_it => self.take(stage, rng).await,
            13..14 => self.delete(stage, snapshot, rng).await,
            14..16 => self.restore(stage, snapshot, rng).await,
            _ => self.look_back(&mount, &self.snapshots[snapshot]).await,
        }
    }

    /// Also shows that each command still works.
    async fn verify(&mut self, stage: &Stage, rng: &mut Rng) -> Result<(), Failed> {
        let mount = stage.mounts.any(rng).await;
        if stage.truth.is_at_level_2() {
            self.add(&mount, rng).await?;
            self.make_clone(stage, rng).await?;
            self.take(stage, rng).await?;
            self.remove(&mount, rng).await?;
            self.restore_from_trash(stage, rng).await?;
            self.restore(stage, 0, rng).await?;
        }
        for picture in &self.snapshots {
            self.look_back(&mount, picture).await?;
        }
        for number in self.files.keys() {
            self.read(&mount, *number).await?;
        }
        Ok(())
    }
}

/// Runs an `rdfs` command, and now and then kills it. The inner error is what it printed.
async fn attempt(stage: &Stage, line: &str, rng: &mut Rng) -> Result<Result<(), String>, Failed> {
    let patience = match rng.one_in(25) {
        true => rng.milliseconds(50..500),
        false => Duration::MAX,
    };
    let finished = timeout(patience, stage.terminal.run(line)).await;
    let result = finished.map_err(|_| Failed::Command)?.result;
    history::call(format_args!("the album's `rdfs {line}`: {result:?}"));
    if let Err(error) = &result
        && NEVER.iter().any(|words| error.contains(words))
    {
        history::violate(format_args!("the album's `rdfs {line}` failed: {error}"));
    }
    Ok(result)
}

async fn command(stage: &Stage, line: &str, rng: &mut Rng) -> Result<(), Failed> {
    attempt(stage, line, rng).await?.or(Err(Failed::Command))
}

impl Workload for Album {
    fn name(&self) -> &'static str {
        "the album"
    }

    fn step<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a> {
        Box::pin(async { self.0.lock().await.step(stage, rng).await })
    }

    fn verify<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a> {
        Box::pin(async { self.0.lock().await.verify(stage, rng).await })
    }
}
