//! Rewrites the fragmented and the mostly dead parts of files.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use rdfs_common::beat::nap;
use rdfs_common::ids::Ino;
use rdfs_common::wire::Refusal;

use super::rewriting::EXTENTS_PER_PAGE;
use crate::namespace::{Command, query};
use crate::policy::compaction::Folder;
use crate::service::tenure::Tenure;

/// A file is compacted once it has not been written for one of these.
const INTERVAL: Duration = Duration::from_secs(1);
/// A file that is never quiet is compacted after this long all the same, and one that could not
/// be is tried again.
const PATIENCE: Duration = Duration::from_secs(60);
const FILES_PER_PASS: usize = 1024;
/// Moving fragments out can leave their old block mostly dead, which takes another walk.
const MAX_WALKS: usize = 3;

struct Watched {
    since: Instant,
    data_version: u64,
    stuck: bool,
}

impl Tenure {
    pub async fn compact(&self) -> Result<(), Refusal> {
        let mut watched: HashMap<Ino, Watched> = HashMap::new();
        loop {
            nap(INTERVAL).await;
            let stuck = watched.values().filter(|file| file.stuck).count();
            let files = self.read(|view| {
                query::untidy(view, FILES_PER_PASS + stuck.min(FILES_PER_PASS * 16))
            })?;
            let mut before = std::mem::take(&mut watched);
            for ino in files {
                let attr = self
                    .read(|view| query::inode_as_is(view, ino))?
                    .map(|inode| inode.attr);
                let data_version = attr.map_or(0, |attr| attr.data_version);
                let mut file = before.remove(&ino).unwrap_or(Watched {
                    since: Instant::now(),
                    data_version: u64::MAX,
                    stuck: false,
                });
                let quiet = std::mem::replace(&mut file.data_version, data_version) == data_version;
                if quiet && !file.stuck || file.since.elapsed() >= PATIENCE {
                    (file.stuck, file.since) = (!self.compact_file(ino).await?, Instant::now());
                    if !file.stuck {
                        self.commit(Command::Compacted { ino, data_version })
                            .await?;
                    }
                }
                watched.insert(ino, file);
            }
            *self.stuck_compactions.lock() =
                watched.values().filter(|file| file.stuck).count() as u64;
        }
    }

    /// False if some of it could not be done now.
    async fn compact_file(&self, ino: Ino) -> Result<bool, Refusal> {
        for _ in 0..MAX_WALKS {
            let (mut folder, mut at, mut rewrote) = (Folder::default(), Some(0), false);
            while let Some(offset) = at {
                let page = self
                    .read(|view| query::extents_with_waste(view, ino, offset, EXTENTS_PER_PAGE))?;
                at = page.get(EXTENTS_PER_PAGE - 1).map(|(last, _)| last.end());
                let mut runs: Vec<_> = page
                    .into_iter()
                    .filter_map(|(extent, wasteful)| folder.push(extent, wasteful))
                    .collect();
                runs.extend(at.is_none().then(|| folder.finish()).flatten());
                for run in runs {
                    if !self.rewrite(ino, &run, None).await? {
                        return Ok(false);
                    }
                    rewrote = true;
                }
                tokio::task::yield_now().await;
            }
            if !rewrote {
                break;
            }
        }
        Ok(true)
    }
}
