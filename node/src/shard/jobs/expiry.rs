//! Takes names out of the trash: when they have been there for `trash.keep`, and the oldest first
//! when space is short.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use rdfs_common::beat::nap;
use rdfs_common::wire::{MAX_TRASH_PER_REQUEST, Refusal};
use tokio::time::timeout;

use crate::job::{Backlog, Job, Outcome};
use crate::namespace::{Command, query, trash};
use crate::peer_wire::GetOldestTrash;
use crate::policy::trash::{bytes_to_free, cut_off};
use crate::shard::leader::ShardLeader;
use crate::shard::requests::shortage::full_voters;

const INTERVAL: Duration = Duration::from_secs(1);
/// For files to be reclaimed, their blocks dropped, and the free space reported.
const EFFECT_DELAY: Duration = Duration::from_secs(3);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// What a name and its inode take in the database, roughly.
const BYTES_PER_NAME: u64 = 512;
/// For a shard whose own voters are full.
const METADATA_BYTES_PER_ROUND: u64 = 8 << 20;

pub struct Expirer {
    leader: Arc<ShardLeader>,
}

impl Expirer {
    pub fn new(leader: Arc<ShardLeader>) -> Self {
        Self { leader }
    }

    /// Names removed up to this time have had their time.
    fn expired_through(&self) -> SystemTime {
        let keep = self.leader.local().map().settings.trash_keep();
        (SystemTime::now().checked_sub(keep)).unwrap_or(SystemTime::UNIX_EPOCH)
    }

    fn has_expired_names(&self) -> Result<bool, Refusal> {
        let oldest = self.leader.read(trash::oldest)?;
        Ok(oldest.is_some_and(|it| SystemTime::from(it) <= self.expired_through()))
    }

    /// Purges names up to that time, until so many bytes are freed. Returns how many were.
    async fn purge(&self, through: SystemTime, enough_bytes: u64) -> Result<u64, Refusal> {
        let (mut after, mut bytes) = (None, 0u64);
        loop {
            let page =
                (self.leader).read(|view| trash::list(view, after, MAX_TRASH_PER_REQUEST))?;
            let mut ids = Vec::new();
            for (trashed, attr) in page {
                if SystemTime::from(trashed.id.deleted) > through || bytes >= enough_bytes {
                    break;
                }
                let freed = if attr.nlink == 0 {
                    attr.stored_bytes
                } else {
                    0
                };
                bytes = bytes.saturating_add(freed).saturating_add(BYTES_PER_NAME);
                ids.push(trashed.id);
            }
            let Some(&last) = ids.last() else {
                return Ok(bytes);
            };
            after = Some(last);
            self.leader.commit(Command::Purge(ids)).await?;
        }
    }

    /// Up to which time, and how much. `None` while there is room.
    async fn needed_for_space(&self) -> Result<Option<(SystemTime, u64)>, Refusal> {
        let local = self.leader.local();
        // After a recovery no block is deleted, so nothing would be gained.
        if self.leader.read(query::header)?.unreconciled {
            return Ok(None);
        }
        let Some(bytes) = bytes_to_free(&*local.peers().settled_view().await) else {
            if !full_voters(&self.leader).data {
                return Ok(None);
            }
            let oldest = self.leader.read(trash::oldest)?.map(SystemTime::from);
            return Ok(oldest.map(|it| (cut_off(it, SystemTime::now()), METADATA_BYTES_PER_ROUND)));
        };
        let map = local.map();
        let ask = |shard| {
            timeout(
                ANSWER_TIMEOUT,
                local.calls().ask_shard(shard, GetOldestTrash),
            )
        };
        let replies = join_all(map.shards.iter().map(|shard| ask(shard.id))).await;
        let oldest = replies.into_iter().filter_map(|it| it.ok()?.ok()?).min();
        let share = (bytes / map.shards.len().max(1) as u64).max(1);
        Ok(oldest.map(|oldest| (cut_off(oldest.into(), SystemTime::now()), share)))
    }
}

impl Job for Expirer {
    const NAME: &'static str = "trash";
    type Notes = ();

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        Ok(Backlog::pending(self.has_expired_names()?.into()))
    }

    async fn step(&self, (): &mut ()) -> Result<Outcome, Refusal> {
        nap(INTERVAL).await;
        if self.leader.read(query::extras)?.trash.entries == 0 {
            return Ok(Ok(()));
        }
        if self.has_expired_names()? {
            self.purge(self.expired_through(), u64::MAX).await?;
        }
        let Some((through, _)) = self.needed_for_space().await? else {
            return Ok(Ok(()));
        };
        // What this shard or another has just deleted may be enough.
        nap(EFFECT_DELAY).await;
        if let Some((_, bytes)) = self.needed_for_space().await?
            && self.purge(through, bytes).await? > 0
        {
            tracing::info!(shard = %self.leader.shard(), "space is short: deleted the oldest files in the trash");
        }
        Ok(Ok(()))
    }
}
