//! Programs on all mounts take turns, under a lock, to replace a file's value with a successor.
//!
//! So the values that count form one line. A stale read, two holders of the lock, or the late write
//! of a fenced one would fork it.

use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{LockMode, LockRange};
use rdfs_common::wire::FsError;
use rdfs_fuse_client::Error;
use rdfs_fuse_client::fs::{Access, Fs};
use tokio::time::sleep;

use super::calls::{File, name, store_file};
use super::{Stage, Work, Workload};
use crate::dice::Dice;
use crate::history;

pub struct Counter {
    ino: Ino,
    line: Arc<Mutex<Line>>,
}

/// A value is an index into `parents`.
struct Line {
    parents: Vec<usize>,
    /// The latest value that is known to be stored.
    stored: usize,
}

impl Line {
    fn descends(&self, mut value: usize, from: usize) -> bool {
        while value > from {
            value = self.parents[value];
        }
        value == from
    }

    /// `floor` was stored before the call began.
    fn note_stored(&mut self, value: usize, floor: usize, mount: &str) {
        let stored = self.stored;
        if value >= self.parents.len() {
            history::violate(format_args!("{mount} read a counter that nobody wrote"));
        } else if !self.descends(value, floor)
            || !self.descends(value.max(stored), value.min(stored))
        {
            history::violate(format_args!(
                "{mount} has the counter at {value}, which does not follow {stored}, and that was stored"
            ));
        }
        self.stored = stored.max(value);
    }
}

impl Counter {
    pub async fn new(fs: &Arc<Fs>, directory: Ino) -> Result<Self, Error> {
        let line = Line {
            parents: vec![0],
            stored: 0,
        };
        Ok(Self {
            ino: store_file(fs, directory, name("counter"), &0u64.to_le_bytes()).await?,
            line: Arc::new(Mutex::new(line)),
        })
    }
}

async fn advance(
    fs: Arc<Fs>,
    ino: Ino,
    line: Arc<Mutex<Line>>,
    mount: String,
    mut rng: Rng,
) -> Result<(), Error> {
    let file = File::open(&fs, ino, Access::Write).await?;
    let range = LockRange {
        owner: file.handle,
        pid: 1,
        start: 0,
        end: u64::MAX,
    };
    let floor = loop {
        let floor = line.lock().stored;
        match fs.lock(file.handle, range, LockMode::Exclusive).await {
            Err(Error::Fs(FsError::Locked)) => sleep(rng.milliseconds(200..800)).await,
            locked => break locked.map(|()| floor)?,
        }
    };
    let read = file.read_all().await?;
    let old = read[..]
        .try_into()
        .map_or(usize::MAX, |it| u64::from_le_bytes(it) as usize);
    let new = {
        let mut line = line.lock();
        line.note_stored(old, floor, &mount);
        let new = line.parents.len();
        line.parents.push(old.min(new - 1));
        new
    };
    file.write(Some(0), &(new as u64).to_le_bytes()).await?;
    sleep(rng.milliseconds(0..600)).await;
    if rng.bool() {
        file.sync().await?;
        line.lock().note_stored(new, floor, &mount);
    }
    fs.unlock(file.handle, range).await?;
    file.close().await?;
    history::call(format_args!(
        "{mount} moves the counter from {old} to {new}"
    ));
    line.lock().note_stored(new, floor, &mount);
    Ok(())
}

impl Workload for Counter {
    fn name(&self) -> &'static str {
        "the counter"
    }

    fn programs(&self) -> usize {
        3
    }

    fn step<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a> {
        Box::pin(async {
            let mount = stage.mounts.any(rng).await;
            let (ino, line, name, rng) = (
                self.ino,
                self.line.clone(),
                mount.ledger.name.clone(),
                rng.fork(),
            );
            mount
                .call(move |fs| advance(fs, ino, line, name, rng))
                .await
        })
    }

    fn verify<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a> {
        self.step(stage, rng)
    }
}
