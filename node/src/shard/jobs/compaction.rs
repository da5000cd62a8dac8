//! Rewrites the fragmented and the mostly dead stretches of files.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use rdfs_common::beat::nap;
use rdfs_common::ids::Ino;
use rdfs_common::inode::Extent;
use rdfs_common::wire::Refusal;

use crate::job::{Backlog, Job, Outcome};
use crate::namespace::{Command, FRAGMENT_BYTES, query, sharing};
use crate::policy::compaction::Folder;
use crate::shard::blocks::mover::{Mover, Old};
use crate::shard::blocks::rewrite::{EXTENTS_PER_PAGE, rewrite};
use crate::shard::leader::ShardLeader;
use crate::table::{TableError, View};

/// A file is compacted once it has not been written for one of these.
const INTERVAL: Duration = Duration::from_secs(1);
/// A file that is never quiet is compacted after this long all the same, and one that could not
/// be is tried again.
const PATIENCE: Duration = Duration::from_secs(60);
const FILES_PER_PASS: usize = 1024;
/// Moving fragments out can leave their old block mostly dead, which takes another walk.
const MAX_WALKS: usize = 3;

pub struct Watched {
    since: Instant,
    data_version: u64,
    stuck: bool,
}

pub struct Compactor {
    leader: Arc<ShardLeader>,
    mover: Arc<Mover>,
    /// How many files could not be compacted when they were last tried.
    stuck: AtomicU64,
}

impl Compactor {
    pub fn new(leader: Arc<ShardLeader>, mover: Arc<Mover>) -> Self {
        Self {
            leader,
            mover,
            stuck: AtomicU64::new(0),
        }
    }

    async fn compact_file(&self, ino: Ino) -> Result<Outcome, Refusal> {
        for _ in 0..MAX_WALKS {
            let (mut folder, mut at, mut rewrote) = (Folder::default(), Some(0), false);
            while let Some(offset) = at {
                let page = self
                    .leader
                    .read(|view| query::extents_with_waste(view, ino, offset, EXTENTS_PER_PAGE))?;
                at = page.get(EXTENTS_PER_PAGE - 1).map(|(last, _)| last.end());
                let mut runs = Vec::new();
                for (extent, wasteful) in page {
                    if (self.leader).read(|view| is_worth_moving(view, ino, &extent, wasteful))? {
                        runs.extend(folder.push(extent, wasteful));
                    }
                }
                runs.extend(at.is_none().then(|| folder.finish()).flatten());
                for run in runs {
                    let old = Old::Extents(ino, run);
                    if let Err(obstacle) = rewrite(&self.mover, old, None).await? {
                        return Ok(Err(obstacle));
                    }
                    rewrote = true;
                }
                tokio::task::yield_now().await;
            }
            if !rewrote {
                break;
            }
        }
        Ok(Ok(()))
    }
}

/// Moving bytes that others hold too takes more space, not less. The exception is a mostly dead
/// block that only snapshots share: each new snapshot would otherwise keep all of it again.
fn is_worth_moving(
    view: &dyn View,
    ino: Ino,
    extent: &Extent,
    is_wasteful: bool,
) -> Result<bool, TableError> {
    Ok(match is_wasteful {
        true => !sharing::is_shared(view, extent.block)?,
        false => extent.length < FRAGMENT_BYTES && !sharing::is_held_by_others(view, ino, extent)?,
    })
}

impl Job for Compactor {
    const NAME: &'static str = "compaction";
    type Notes = HashMap<Ino, Watched>;

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let files = self.leader.read(query::header)?.untidy;
        let stuck = self.stuck.load(Ordering::Relaxed).min(files);
        Ok(Backlog {
            stuck,
            ..Backlog::pending(files - stuck)
        })
    }

    async fn step(&self, watched: &mut Self::Notes) -> Result<Outcome, Refusal> {
        nap(INTERVAL).await;
        let stuck = watched.values().filter(|file| file.stuck).count();
        let limit = FILES_PER_PASS + stuck.min(FILES_PER_PASS * 16);
        let (mut before, mut outcome) = (std::mem::take(watched), Ok(()));
        for ino in self.leader.read(|view| query::untidy(view, limit))? {
            let inode = self.leader.read(|view| query::inode_as_is(view, ino))?;
            let data_version = inode.map_or(0, |inode| inode.attr.data_version);
            let mut file = before.remove(&ino).unwrap_or(Watched {
                since: Instant::now(),
                data_version: u64::MAX,
                stuck: false,
            });
            let quiet = std::mem::replace(&mut file.data_version, data_version) == data_version;
            if quiet && !file.stuck || file.since.elapsed() >= PATIENCE {
                let compacted = self.compact_file(ino).await?;
                (file.stuck, file.since) = (compacted.is_err(), Instant::now());
                if !file.stuck {
                    self.leader
                        .commit(Command::Compacted { ino, data_version })
                        .await?;
                }
                outcome = outcome.and(compacted);
            }
            watched.insert(ino, file);
        }
        let stuck = watched.values().filter(|file| file.stuck).count();
        self.stuck.store(stuck as u64, Ordering::Relaxed);
        Ok(outcome)
    }
}
