//! The album's work on live files: changes, clones and the trash.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use fastrand::Rng;
use rdfs_common::ids::Ino;
use rdfs_common::wire::AttrChange;
use rdfs_fuse_client::Error;
use rdfs_fuse_client::fs::clones::{Position, copy_range};
use rdfs_fuse_client::fs::{Access, Fs};

use super::snapshots::open_snapshot;
use super::{Pages, attempt, command};
use crate::cluster::{Failed, Mount};
use crate::dice::Dice;
use crate::history;
use crate::workloads::Stage;
use crate::workloads::calls::{Directory, File, content, name, some_length, store_file};

/// Where a file is, and its number.
pub type Place = (Ino, usize);

pub fn some_bytes(rng: &mut Rng) -> Bytes {
    let length = match rng.bool() {
        true => rng.usize(32_769..70_000),
        false => some_length(rng),
    };
    content(rng.u64(..), length)
}

async fn open(fs: &Arc<Fs>, (directory, number): Place, access: Access) -> Result<File, Error> {
    File::open(fs, fs.lookup(directory, &name(number)).await?.ino, access).await
}

pub async fn expect(fs: &Arc<Fs>, place: Place, bytes: &Bytes, of: &str) -> Result<(), Error> {
    let read = open(fs, place, Access::Read).await?.read_all().await?;
    if read != bytes {
        let (number, got, stored) = (place.1, read.len(), bytes.len());
        history::violate(format_args!(
            "file {number} of {of} has {got} wrong bytes for its {stored}"
        ));
    }
    Ok(())
}

fn patched(old: &[u8], offset: usize, patch: &[u8]) -> Bytes {
    let mut new = old.to_vec();
    new.resize(old.len().max(offset + patch.len()), 0);
    new[offset..][..patch.len()].copy_from_slice(patch);
    new.into()
}

impl Pages {
    pub(super) fn place(&self, number: usize) -> Place {
        (self.directory(number), number)
    }

    /// It is forgotten unless it is put back.
    fn take_file(&mut self, rng: &mut Rng) -> (usize, Bytes) {
        let number = self.any_file(rng);
        (self.files.remove_entry(&number)).expect("it has just been chosen")
    }

    pub(super) async fn add(&mut self, mount: &Mount, rng: &mut Rng) -> Result<(), Failed> {
        let (number, bytes) = (self.new_number(), some_bytes(rng));
        let (directory, written) = (self.directory(number), bytes.clone());
        let storing = async move |fs| store_file(&fs, directory, name(number), &written).await;
        let ino = mount.call(storing).await?;
        history::call(format_args!("the album stores {number} as {ino}"));
        self.files.insert(number, bytes);
        Ok(())
    }

    pub(super) async fn read(&self, mount: &Mount, number: usize) -> Result<(), Failed> {
        let (place, bytes) = (self.place(number), self.files[&number].clone());
        history::call(format_args!("the album reads {number}"));
        (mount.call(async move |fs| expect(&fs, place, &bytes, "the album").await)).await
    }

    /// Cuts a file short, or writes over a part of it.
    pub(super) async fn change(&mut self, mount: &Mount, rng: &mut Rng) -> Result<(), Failed> {
        let (number, old) = self.take_file(rng);
        let (place, offset) = (self.place(number), rng.usize(..=old.len().min(70_000)));
        let patch = (!rng.one_in(3)).then(|| some_bytes(rng));
        let new = (patch.as_ref()).map_or(old.slice(..offset), |it| patched(&old, offset, it));
        history::call(format_args!("the album changes {number} from {offset}"));
        let changing = async move |fs: Arc<Fs>| {
            let (file, at) = (open(&fs, place, Access::Write).await?, Some(offset as u64));
            if let Some(patch) = patch {
                file.write(at, &patch).await?;
            } else {
                let change = AttrChange {
                    size: at,
                    ..AttrChange::default()
                };
                let ino = fs.lookup(place.0, &name(number)).await?.ino;
                fs.set_attr(ino, change).await?;
            }
            file.sync().await?;
            file.close().await
        };
        mount.call(changing).await?;
        self.files.insert(number, new);
        Ok(())
    }

    /// Copies the end of a file, or of its old version, into another with `copy_file_range`.
    pub(super) async fn splice(
        &mut self,
        mount: &Mount,
        snapshot: Option<usize>,
        rng: &mut Rng,
    ) -> Result<(), Failed> {
        let ((number, old), picture) =
            (self.take_file(rng), snapshot.map(|it| &self.snapshots[it]));
        let sources = picture.map_or(&self.files, |it| &it.files);
        let (source, bytes) = rng.choice(sources).expect("there is another");
        let (from, to) = (
            rng.usize(..=bytes.len() / 16),
            rng.usize(..=old.len().min(9_000)),
        );
        let (places, bytes) = (
            [*source, number].map(|it| self.place(it)),
            bytes.slice(from..),
        );
        let snapshot = picture.map(|it| it.name.clone());
        history::call(format_args!(
            "the album copies {source} of {snapshot:?} from {from} into {number} at {to}"
        ));
        let splicing = async move |fs: Arc<Fs>| {
            let past = match snapshot {
                Some(snapshot) => open_snapshot(&fs, &snapshot).await?,
                None => fs.clone(),
            };
            let source = open(&past, places[0], Access::Read).await?;
            let target = open(&fs, places[1], Access::Write).await?;
            let [from, to] = [(&source, from), (&target, to)].map(|(file, offset)| Position {
                fs: &file.fs,
                handle: file.handle,
                offset: offset as u64,
            });
            let shared = copy_range(from, to, u32::MAX.into()).await?;
            target.sync().await?;
            target.close().await.map(|()| shared.is_some())
        };
        let new = match mount.call(splicing).await? {
            true => patched(&old, to, &bytes),
            false => old,
        };
        self.files.insert(number, new);
        Ok(())
    }

    pub(super) async fn remove(&mut self, mount: &Mount, rng: &mut Rng) -> Result<(), Failed> {
        let (number, bytes) = self.take_file(rng);
        let directory = self.directory(number);
        history::call(format_args!("the album removes {number}"));
        let removing = async move |fs: Arc<Fs>| {
            let opened = Directory::open(&fs, directory).await?;
            fs.remove(directory, name(number), false).await?;
            opened.sync().await
        };
        mount.call(removing).await?;
        self.removed.insert(number, Some(bytes));
        Ok(())
    }

    pub(super) async fn make_clone(&mut self, stage: &Stage, rng: &mut Rng) -> Result<(), Failed> {
        let (source, number) = (self.any_file(rng), self.new_number());
        let line = format!("clone {} {}", self.path(source), self.path(number));
        command(stage, &line, rng).await?;
        self.files.insert(number, self.files[&source].clone());
        self.read(&*stage.mounts.any(rng).await, number).await
    }

    pub(super) async fn restore_from_trash(
        &mut self,
        stage: &Stage,
        rng: &mut Rng,
    ) -> Result<(), Failed> {
        let kept = self.removed.iter().filter(|(_, bytes)| bytes.is_some());
        let Some(number) = rng.choice(Vec::from_iter(kept.map(|(number, _)| *number))) else {
            return Ok(());
        };
        let bytes = self.removed.remove(&number).flatten();
        match attempt(stage, &format!("trash restore {}", self.path(number)), rng).await? {
            Ok(()) => self.files.extend(bytes.map(|bytes| (number, bytes))),
            Err(error)
                if error.contains("is not in the trash") || error.contains("left the trash") =>
            {
                if self.is_trash_kept && !stage.may_lack_space.load(Relaxed) {
                    history::violate(format_args!(
                        "the trash has lost file {number} of the album"
                    ));
                }
                self.removed.insert(number, None);
                return Ok(());
            }
            Err(_) => return Err(Failed::Command),
        }
        self.read(&*stage.mounts.any(rng).await, number).await
    }
}
