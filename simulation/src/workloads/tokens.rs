//! Programs on all mounts race to rename the same few files and directories, across shards and into
//! each other. Every new name is used once.
//!
//! Each token must keep exactly one name, and only one rename may ever take it from a given name.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Kind, Name};
use rdfs_common::wire::FsError;
use rdfs_fuse_client::Error;
use rdfs_fuse_client::fs::{Fs, RenameMode};

use super::calls::{Directory, create, list, name, walk};
use super::{Stage, Work, Workload};
use crate::history;

const FILES: usize = 4;
const DIRECTORIES: usize = 3;

#[derive(Clone)]
pub struct Tokens(Arc<Board>);

struct Board {
    roots: Vec<Ino>,
    /// The roots, and the tokens that are directories.
    directories: Vec<Ino>,
    tokens: Vec<Ino>,
    /// The names from which a rename is known to be stored.
    left: Mutex<BTreeSet<Name>>,
}

impl Tokens {
    pub async fn new(fs: &Fs, roots: Vec<Ino>) -> Result<Self, Error> {
        let (mut tokens, mut directories) = (Vec::new(), roots.clone());
        for (number, root) in (0..FILES + DIRECTORIES).zip(roots.iter().cycle()) {
            let kind = if number < FILES {
                Kind::File
            } else {
                Kind::Directory
            };
            let ino = create(fs, *root, name(number), kind).await?;
            tokens.push(ino);
            directories.extend((kind == Kind::Directory).then_some(ino));
        }
        tokens.sort();
        Ok(Self(Arc::new(Board {
            roots,
            directories,
            tokens,
            left: Mutex::default(),
        })))
    }

    /// In the live files while none is moved, or in any snapshot.
    pub async fn count(&self, fs: &Arc<Fs>) -> Result<(), Error> {
        self.0.count(fs).await
    }
}

impl Board {
    async fn move_one(&self, fs: &Arc<Fs>, mount: &str, mut rng: Rng) -> Result<(), Error> {
        let [from, to] = [(); 2].map(|()| self.directories[rng.usize(..self.directories.len())]);
        let (left, entries) = (self.left.lock().clone(), Box::pin(list(fs, from)));
        let entries = entries.await?;
        if let Some((name, _)) = entries.iter().find(|(name, _)| left.contains(name)) {
            history::violate(format_args!(
                "{mount} lists the token {name:?}, which has moved on"
            ));
        }
        let Some((old, _)) = rng.choice(entries) else {
            return Ok(());
        };
        let (source, new) = (Directory::open(fs, from).await?, name(rng.u64(..)));
        let moved = fs
            .rename(
                (from, old.clone()),
                (to, new.clone()),
                RenameMode::NoReplace,
            )
            .await;
        history::call(format_args!(
            "{mount} moves token {old:?} in {from} to {new:?} in {to}: {moved:?}"
        ));
        match moved {
            // Another was first, or it would have been inside itself.
            Err(Error::Fs(FsError::NotFound | FsError::Invalid)) => return Ok(()),
            moved => moved?,
        }
        source.sync().await?;
        if !self.left.lock().insert(old.clone()) {
            history::violate(format_args!("two renames have taken a token from {old:?}"));
        }
        Ok(())
    }

    async fn count(&self, fs: &Arc<Fs>) -> Result<(), Error> {
        let mut found = Vec::new();
        for root in &self.roots {
            found.extend(
                walk(fs, *root)
                    .await?
                    .into_iter()
                    .map(|(.., entry)| entry.ino),
            );
        }
        found.sort();
        if found != self.tokens {
            history::violate(format_args!(
                "the tokens were {:?}, and are {found:?}",
                self.tokens
            ));
        }
        Ok(())
    }
}

impl Workload for Tokens {
    fn name(&self) -> &'static str {
        "a token"
    }

    fn programs(&self) -> usize {
        2
    }

    fn step<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a> {
        Box::pin(async {
            let mount = stage.mounts.any(rng).await;
            let (board, name, rng) = (self.0.clone(), mount.ledger.name.clone(), rng.fork());
            mount
                .call(async move |fs| board.move_one(&fs, &name, rng).await)
                .await
        })
    }

    fn verify<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a> {
        Box::pin(async {
            let (mount, board) = (stage.mounts.any(rng).await, self.0.clone());
            mount.call(async move |fs| board.count(&fs).await).await
        })
    }
}
