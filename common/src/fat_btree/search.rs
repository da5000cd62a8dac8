//! Finding the part that holds a name, from pages that may be stale.

use crate::ids::Ino;
use crate::inode::Name;
use crate::router::{Backoff, Router};
use crate::wire::{FsError, ReadPath, Refusal};

/// Each hop goes down a level, so only parts that disagree can use these up.
const MAX_HOPS: usize = 64;
const QUICK_HOPS: usize = 16;

pub struct Search<'a> {
    /// Whom to ask.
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

    /// Takes what the holder said to a read. Unless that was a real answer, finds another holder.
    pub async fn recover(&mut self, error: FsError) -> Result<(), Refusal> {
        let is_astray =
            error == FsError::Misplaced || error == FsError::Gone && self.holder != self.directory;
        self.hops += 1;
        if !is_astray || self.hops > MAX_HOPS {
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

    /// Makes `read` of one holder after another, until one is the right one.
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
