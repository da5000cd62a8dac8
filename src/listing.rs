//! Reading directories as an operator, whether they are spread or not.

use anyhow::Result;
use rdfs_common::fat_btree::Search;
use rdfs_common::ids::Ino;
use rdfs_common::inode::Name;
use rdfs_common::router::Router;
use rdfs_common::wire::{FsError, Listed, PartReport, ReadPart, ReadRange, Refusal};

use crate::admin::answer;

/// `None` if the inode has been deleted meanwhile.
pub async fn unless_gone<T>(asking: impl Future<Output = Result<T, Refusal>>) -> Result<Option<T>> {
    answer(async {
        match asking.await {
            Err(Refusal::Fs(FsError::Gone)) => Ok(None),
            reply => reply.map(Some),
        }
    })
    .await
}

pub async fn read_part(router: &Router, part: Ino) -> Result<Option<PartReport>> {
    unless_gone(router.ask_shard(part.shard(), ReadPart { caller: None, part })).await
}

/// A directory's entries in order of name.
pub struct Entries {
    directory: Ino,
    next: Option<Name>,
}

impl Entries {
    pub fn of(directory: Ino) -> Self {
        Self {
            directory,
            next: Some(Name::new()),
        }
    }

    /// `None` at the end.
    pub async fn next(&mut self, router: &Router) -> Result<Option<Vec<Listed>>> {
        let Some(from) = self.next.take() else {
            return Ok(None);
        };
        let read = |part: Ino| {
            router.ask_shard(
                part.shard(),
                ReadRange {
                    caller: None,
                    part,
                    from: from.clone(),
                },
            )
        };
        let Some(stretch) =
            unless_gone(Search::new(router, self.directory, &from).run(read)).await?
        else {
            return Ok(None);
        };
        self.next = stretch.next;
        Ok(Some(
            stretch
                .entries
                .into_iter()
                .map(|(_, listed)| listed)
                .collect(),
        ))
    }
}
