//! Files that are written once, synced, and read back much later, also after a disaster.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;
use rdfs_common::ids::Ino;
use rdfs_common::inode::Name;
use rdfs_common::limits::MAX_BLOCK_BYTES;
use rdfs_common::wire::FsError;
use rdfs_fuse_client::Error;
use rdfs_fuse_client::fs::Fs;
use rdfs_simulation::now;
use tokio::time::sleep;

use super::calls::{content, name, read_file, some_length, store_file};
use super::{POLL, Stage, TRIES_IN_CALM, Work, Workload};
use crate::cluster::{Failed, Mount, Mounts};
use crate::dice::Dice;
use crate::history;

const MAX_FILES: usize = 16;

pub struct Keepsakes {
    directories: Vec<Ino>,
    mounts: Arc<Mounts>,
    files: Mutex<Vec<Keepsake>>,
}

#[derive(Clone)]
struct Keepsake {
    directory: Ino,
    name: Name,
    ino: Ino,
    bytes: Bytes,
    stored_at: Duration,
    /// Each read that is under way has a copy of it.
    readers: Arc<()>,
    /// A disaster has left no trace of it in any replica or backup.
    may_be_lost: bool,
    /// `fsck` has said so.
    may_be_damaged: bool,
}

impl Keepsake {
    async fn read(&self, mount: &Mount, by_name: bool) -> Result<(), Failed> {
        let Self {
            directory,
            name,
            ino,
            ..
        } = self.clone();
        let reading = async move |fs: Arc<Fs>| match by_name {
            true => read_file(&fs, fs.lookup(directory, &name).await?.ino).await,
            false => read_file(&fs, ino).await,
        };
        let (bytes, mount) = (mount.call(reading).await?, &mount.ledger.name);
        history::call(format_args!("{mount} reads keepsake {ino}"));
        if bytes != self.bytes && !(self.may_be_lost && self.bytes.starts_with(&bytes)) {
            let (got, stored) = (bytes.len(), self.bytes.len());
            history::violate(format_args!(
                "{mount} read {got} wrong bytes for the {stored} of {ino}"
            ));
        }
        Ok(())
    }
}

impl Keepsakes {
    pub(super) fn new(directories: Vec<Ino>, mounts: Arc<Mounts>) -> Self {
        Self {
            directories,
            mounts,
            files: Mutex::default(),
        }
    }

    async fn add(&self, mount: &Mount, rng: &mut Rng) -> Result<(), Failed> {
        let length = match rng.u16(..600) {
            0 => MAX_BLOCK_BYTES + 40_000,
            1..300 => rng.usize(32_769..70_000),
            _ => some_length(rng),
        };
        let directory = self.directories[rng.usize(..self.directories.len())];
        let (name, bytes) = (name(rng.u64(..)), content(rng.u64(..), length));
        let (called, written) = (name.clone(), bytes.clone());
        let ino = mount
            .call(async move |fs| store_file(&fs, directory, called, &written).await)
            .await?;
        history::call(format_args!(
            "{} stores {length} bytes as keepsake {ino}",
            mount.ledger.name
        ));
        self.files.lock().push(Keepsake {
            directory,
            name,
            ino,
            bytes,
            stored_at: now(),
            readers: Arc::default(),
            may_be_lost: false,
            may_be_damaged: false,
        });
        Ok(())
    }

    /// Chooses a file that a fault is about to ruin. The future reads it, and then deletes it.
    pub fn give_up(
        &self,
        suits: &dyn Fn(Ino) -> bool,
    ) -> Option<(Ino, impl Future<Output = ()> + use<>)> {
        let mut files = self.files.lock();
        let index = files
            .iter()
            .position(|it| suits(it.ino) && Arc::strong_count(&it.readers) == 1)?;
        let (file, mounts, mut rng) = (files.remove(index), self.mounts.clone(), Rng::new());
        Some((file.ino, async move {
            // A copy that no shard lists may still be sound, so it may even succeed.
            let result = file.read(&*mounts.any(&mut rng).await, true).await;
            history::event(format_args!(
                "  reading the ruined {} gives {result:?}",
                file.ino
            ));
            loop {
                let (directory, name) = (file.directory, file.name.clone());
                let removing = async move |fs: Arc<Fs>| fs.remove(directory, name, false).await;
                let mount = mounts.any(&mut rng).await;
                let is_stored = mount.sync().await.is_ok();
                if mount.call(removing).await == Err(FsError::NotFound.into()) && is_stored {
                    return;
                }
                sleep(POLL).await;
            }
        }))
    }

    /// `is_owed` takes a file's inode and length, and the time by which it was stored.
    pub fn settle_what_is_owed(&self, is_owed: &impl Fn(Ino, u64, Duration) -> bool) {
        for file in &mut *self.files.lock() {
            file.may_be_lost = !is_owed(file.ino, file.bytes.len() as u64, file.stored_at);
        }
    }

    pub fn allow_damage_to(&self, inodes: &[Ino]) {
        for file in &mut *self.files.lock() {
            file.may_be_damaged |= inodes.contains(&file.ino);
        }
    }

    /// By inode, since the names that led to them may have been in a shard that went back.
    pub async fn check_after_disaster(self: Arc<Self>) {
        let (files, mut rng) = (self.files.lock().clone(), Rng::new());
        for file in files {
            let mut result = Err(Failed::MountDied);
            for _ in 0..TRIES_IN_CALM {
                if matches!(
                    result,
                    Err(Failed::MountDied | Failed::Error(Error::Fenced))
                ) {
                    result = file.read(&*self.mounts.any(&mut rng).await, false).await;
                }
            }
            match result {
                Ok(()) => {}
                Err(Failed::Error(Error::Fs(FsError::Gone))) if file.may_be_lost => {}
                Err(Failed::Error(Error::Damaged)) if file.may_be_damaged => {}
                Err(failed) => {
                    _ = history::violate(format_args!(
                        "keepsake {} outlived the disaster, and reading it gives {failed:?}",
                        file.ino
                    ))
                }
            }
        }
    }
}

impl Workload for Keepsakes {
    fn name(&self) -> &'static str {
        "a keepsake"
    }

    fn step<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a> {
        Box::pin(async {
            let mount = stage.mounts.any(rng).await;
            let (count, index) = (self.files.lock().len(), rng.usize(..MAX_FILES));
            if index >= count {
                self.add(&mount, rng).await
            } else if rng.one_in(8) {
                let Keepsake {
                    directory, name, ..
                } = self.files.lock().remove(index);
                mount
                    .call(async move |fs| fs.remove(directory, name, false).await)
                    .await
            } else {
                let file = self.files.lock()[index].clone();
                file.read(&mount, true).await
            }
        })
    }

    fn verify<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a> {
        Box::pin(async {
            let files = self.files.lock().clone();
            for file in files {
                file.read(&*stage.mounts.any(rng).await, true).await?;
            }
            Ok(())
        })
    }
}
