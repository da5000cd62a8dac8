//! One mount keeps a file open while another deletes it. It must stay usable, unless the first
//! mount is fenced.

use std::sync::Arc;

use fastrand::Rng;
use rdfs_common::ids::Ino;
use rdfs_common::wire::FsError;
use rdfs_fuse_client::Error;
use rdfs_fuse_client::fs::{Access, Fs};
use tokio::time::sleep;

use super::calls::{File, content, name, some_length, store_file};
use super::{Stage, Work, Workload};
use crate::cluster::{Failed, Mount};
use crate::dice::Dice;
use crate::history;

pub struct Unlinked {
    directory: Ino,
}

impl Unlinked {
    pub fn new(directory: Ino) -> Self {
        Self { directory }
    }
}

async fn outlive(
    fs: Arc<Fs>,
    directory: Ino,
    other: Arc<Mount>,
    mut rng: Rng,
) -> Result<(), Error> {
    let (name, length) = (name(rng.u64(..)), some_length(&mut rng));
    let (old, new) = (content(rng.u64(..), length), content(rng.u64(..), 100));
    let ino = store_file(&fs, directory, name.clone(), &old).await?;
    let file = File::open(&fs, ino, Access::Write).await?;
    // It must go on working whether or not this is done.
    let _ = other
        .call(async move |fs| fs.remove(directory, name, false).await)
        .await;
    drop(other);
    sleep(rng.milliseconds(0..6_000)).await;
    file.write(Some(length as u64), &new).await?;
    file.sync().await?;
    if file.read_all().await? != [old, new].concat() {
        history::violate(format_args!(
            "the open file {ino} has wrong bytes after its unlink"
        ));
    }
    history::call(format_args!("{ino} has outlived its name"));
    file.close().await
}

impl Workload for Unlinked {
    fn name(&self) -> &'static str {
        "an open file with no name"
    }

    fn step<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a> {
        Box::pin(async {
            let (holder, other) = (stage.mounts.any(rng).await, stage.mounts.any(rng).await);
            let (directory, rng) = (self.directory, rng.fork());
            holder
                .call(async move |fs| fs.stat(directory).await)
                .await?;
            let session = || stage.truth.session(holder.id, directory.shard()).flatten();
            let before = session();
            match holder
                .call(move |fs| outlive(fs, directory, other, rng))
                .await
            {
                Err(Failed::Error(Error::Fs(FsError::Gone)))
                    if before.is_none() || session() != before =>
                {
                    Err(Failed::Error(Error::Fenced))
                }
                result => result,
            }
        })
    }

    fn verify<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a> {
        self.step(stage, rng)
    }
}
