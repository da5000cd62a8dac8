//! Finding the part that holds a name, from pages that may be stale.

use crate::ids::Ino;
use crate::inode::Name;
use crate::router::{Backoff, Router};
use crate::wire::{FsError, ReadPath, Refusal};

/// Each hop goes down a level, so only parts that disagree can use these up.
const MAX_HOPS: usize = 64;
const QUICK_HOPS: usize = 16;

pub struct Search<'a> {
    /// The part to ask next.
    pub holder: Ino,
    router: &'a Router,
    directory: Ino,
    name: &'a Name,
    hops: usize,
    backoff: Backoff,
}

impl<'a> Search<'a> {
    pub fn new(router: &'a Router, directory: Ino, name: &'a Name) -> Self {
        let holder = router.atlas().holder(directory, name);
        Self {
            holder,
            router,
            directory,
            name,
            hops: 0,
            backoff: Backoff::default(),
        }
    }

    /// Handles a read's error. If it means that the wrong part was asked, picks another; otherwise
    /// returns it.
    pub async fn recover(&mut self, error: FsError) -> Result<(), Refusal> {
        let is_wrong_part =
            error == FsError::Misplaced || error == FsError::Gone && self.holder != self.directory;
        self.hops += 1;
        if !is_wrong_part || self.hops > MAX_HOPS {
            return Err(error.into());
        }
        if self.hops > QUICK_HOPS {
            self.backoff.pause().await;
        }
        let call = ReadPath {
            part: self.holder,
            name: self.name.clone(),
        };
        let pages = self.router.ask_shard(self.holder.shard(), call).await?;
        self.holder = pages
            .first()
            .and_then(|lowest| lowest.guide(self.name))
            .unwrap_or(self.directory);
        self.router.atlas().learn(self.directory, self.name, pages);
        Ok(())
    }

    /// Calls `read` on one part after another, until it finds the one that holds the name.
    pub async fn run<T, F: Future<Output = Result<T, Refusal>>>(
        mut self,
        read: impl Fn(Ino) -> F,
    ) -> Result<T, Refusal> {
        loop {
            match read(self.holder).await {
                Err(Refusal::Fs(error)) => self.recover(error).await?,
                answer => return answer,
            }
        }
    }
}
