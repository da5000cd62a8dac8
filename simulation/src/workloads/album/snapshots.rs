//! The album's snapshots. Each must show for ever what was there when it was taken.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use rdfs_common::inode::Kind;
use rdfs_common::wire::FsError;
use rdfs_fuse_client::Error;
use rdfs_fuse_client::fs::snapshots::Snapshots;
use rdfs_fuse_client::fs::{Access, Fs};
use rdfs_simulation::now;

use super::files::{expect, some_bytes};
use super::{Album, Pages, command};
use crate::cluster::{Failed, Mount, Mounts};
use crate::history;
use crate::workloads::calls::{File, create, list, name};
use crate::workloads::{Stage, TRIES_IN_CALM};

#[derive(Clone)]
pub struct Picture {
    pub name: String,
    pub files: BTreeMap<usize, Bytes>,
    removed: BTreeSet<usize>,
    /// No later file is in it.
    last_number: usize,
}

pub async fn open_snapshot(fs: &Fs, name: &str) -> Result<Arc<Fs>, Error> {
    let snapshots = Snapshots::new(fs.router().clone());
    let catalog = snapshots.catalog().await?;
    Ok(snapshots.files(catalog.named(name.as_bytes()).ok_or(FsError::Gone)?.id))
}

impl Pages {
    /// Just before, a mount writes a file that it has yet to store.
    pub(super) async fn take(&mut self, stage: &Stage, rng: &mut Rng) -> Result<(), Failed> {
        let (mount, number) = (stage.mounts.any(rng).await, self.new_number());
        let (directory, bytes, start) = (self.directory(number), some_bytes(rng), now());
        let written = bytes.clone();
        let writing = async move |fs: Arc<Fs>| {
            let ino = create(&fs, directory, name(number), Kind::File).await?;
            let file = File::open(&fs, ino, Access::Write).await?;
            file.write(Some(0), &written).await?;
            file.close().await
        };
        mount.call(writing).await?;
        let (call, name) = (start..now(), format!("s{:08x}", rng.u32(..)));
        command(stage, &format!("snapshot create {name}"), rng).await?;
        if mount.sync().await.is_ok() && mount.ledger.vouches_for(&call) {
            self.files.insert(number, bytes);
        }
        self.snapshots.push(Picture {
            name,
            files: self.files.clone(),
            removed: self.removed.keys().copied().collect(),
            last_number: number,
        });
        Ok(())
    }

    pub(super) async fn look_back(&self, mount: &Mount, picture: &Picture) -> Result<(), Failed> {
        let (picture, tokens) = (picture.clone(), self.tokens.clone());
        let places = Vec::from_iter(picture.files.keys().map(|it| self.place(*it)));
        let directories = Vec::from_iter(self.directories.iter().map(|(ino, _)| *ino));
        let shown = format!("snapshot {}", picture.name);
        history::call(format_args!("{} reads {shown}", mount.ledger.name));
        let reading = async move |fs: Arc<Fs>| {
            let (past, mut numbers) = (open_snapshot(&fs, &picture.name).await?, Vec::new());
            for directory in directories {
                let names = list(&past, directory).await?.into_iter();
                let number = |(name, _): (Bytes, _)| str::from_utf8(&name).ok()?.parse().ok();
                numbers.extend(names.filter_map::<usize, _>(number));
            }
            let is_stray = |it: &usize| *it > picture.last_number || picture.removed.contains(it);
            if numbers.iter().any(is_stray) || picture.files.keys().any(|it| !numbers.contains(it))
            {
                let owed = picture.files.keys();
                history::violate(format_args!("{shown} has {numbers:?}, and owes {owed:?}"));
            }
            for (place, bytes) in places.into_iter().zip(picture.files.values()) {
                expect(&past, place, bytes, &shown).await?;
            }
            tokens.count(&past).await
        };
        mount.call(reading).await
    }

    pub(super) async fn restore(
        &mut self,
        stage: &Stage,
        snapshot: usize,
        rng: &mut Rng,
    ) -> Result<(), Failed> {
        let Picture { name, files, .. } = self.snapshots[snapshot].clone();
        let (mut number, bytes) = rng.choice(files).expect("it was not empty");
        let mut line = format!("snapshot restore {name} {}", self.path(number));
        if self.files.remove(&number).is_none() && self.removed.remove(&number).is_none() {
            number = self.new_number();
            line += &format!(" --to {}", self.path(number));
        }
        command(stage, &line, rng).await?;
        self.files.insert(number, bytes);
        self.read(&*stage.mounts.any(rng).await, number).await
    }

    pub(super) async fn delete(
        &mut self,
        stage: &Stage,
        snapshot: usize,
        rng: &mut Rng,
    ) -> Result<(), Failed> {
        let name = self.snapshots.remove(snapshot).name;
        command(stage, &format!("snapshot delete {name}"), rng).await
    }
}

impl Album {
    /// A snapshot that is still listed as complete may be damaged, but never wrong.
    pub async fn check_after_disaster(self, mounts: Arc<Mounts>, complete: Vec<String>) {
        let (pages, mut rng) = (self.0.lock().await, Rng::new());
        for picture in (pages.snapshots.iter()).filter(|it| complete.contains(&it.name)) {
            for _ in 0..TRIES_IN_CALM {
                match pages.look_back(&*mounts.any(&mut rng).await, picture).await {
                    Ok(()) | Err(Failed::Error(Error::Damaged)) => break,
                    Err(Failed::MountDied | Failed::Error(Error::Fenced)) => {}
                    Err(failed) => {
                        let name = &picture.name;
                        history::violate(format_args!(
                            "snapshot {name} outlived the disaster, and reading it gives {failed:?}"
                        ));
                    }
                }
            }
        }
    }
}
