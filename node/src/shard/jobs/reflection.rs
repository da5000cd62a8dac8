//! Copies to the nodes that have woken the blocks that were written while they slept. The gear log
//! lists those blocks. All shards do this at once, each for its own.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdfs_common::beat;
use rdfs_common::ids::{BlockId, DiskId};
use rdfs_common::settings::ReflectMode;
use rdfs_common::wire::{GearRecord, ReadGearLog, Reflection, Refusal};
use tokio::time::{sleep, timeout_at};

use crate::job::{Backlog, Job, Obstacle, Outcome};
use crate::local::voters::members_are_settled;
use crate::namespace::{Command, query};
use crate::policy::offload::Senders;
use crate::policy::{ClusterView, NodeView};
use crate::shard::blocks::copying::{Effort, Links, make_copies};
use crate::shard::blocks::mover::{Mover, Moving};
use crate::shard::leader::ShardLeader;

const CALM_POLL: Duration = Duration::from_millis(20);
const CALM_PATIENCE: Duration = Duration::from_secs(15);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// Orders go out a page at a time: collecting all of them first would leave the links idle.
const RECORDS_PER_NODE_AND_PAGE: usize = 512;
const RECORDS_PER_READ: usize = 4096;

pub struct Reflector {
    leader: Arc<ShardLeader>,
    mover: Arc<Mover>,
    reflection: Mutex<Reflection>,
}

impl Reflector {
    pub fn new(leader: Arc<ShardLeader>, mover: Arc<Mover>) -> Self {
        Self {
            leader,
            mover,
            reflection: Mutex::default(),
        }
    }

    /// How far it has come since the last shift.
    pub fn progress(&self) -> Reflection {
        *self.reflection.lock()
    }

    /// Says whether any record was settled.
    async fn reflect_page(
        &self,
        cluster: &ClusterView,
        mut due: Vec<GearRecord>,
    ) -> Result<bool, Refusal> {
        let moving = self.mover.lock().await;
        let mut rng = fastrand::Rng::new();
        let (mut links, mut senders, mut forgiven) = (
            Links::new(),
            Senders::default(),
            Vec::<(BlockId, DiskId)>::new(),
        );
        rng.shuffle(&mut due);
        for GearRecord {
            block,
            length,
            offload,
        } in due
        {
            let Some(holders) = self
                .leader
                .read(|view| query::block(view, block))?
                .map(|stored| stored.sound_holders())
            else {
                continue;
            };
            let can_take = cluster
                .holder(offload.intended)
                .is_some_and(|node: &NodeView| node.is_usable() && node.has_room());
            let sender = (can_take && !holders.contains(&offload.intended))
                .then(|| senders.choose(cluster, &holders, length, &mut rng));
            match sender.flatten() {
                Some(from) => links
                    .entry((from, offload.intended))
                    .or_default()
                    .push((block, offload.stand_in)),
                // Repair sees to the block from here, if it needs anything.
                None => forgiven.push((block, offload.intended)),
            }
        }
        let forgave = !forgiven.is_empty();
        if forgave {
            self.leader
                .commit(Command::ForgiveOffloads { records: forgiven })
                .await?;
        }
        let done_before = self.reflection.lock().blocks;
        let effort = tokio::select! {
            biased;
            Err(refusal) = self.show_progress(done_before) => return Err(refusal),
            effort = self.send_page(&moving, cluster, links) => effort?,
        };

        let mut report = self.reflection.lock();
        report.blocks = done_before + effort.copies;
        report.order_seconds += effort.ordering.as_secs_f64();
        report.move_seconds += effort.moving.as_secs_f64();
        report.commit_seconds += effort.committing.as_secs_f64();
        Ok(forgave || effort.copies > 0)
    }

    /// Counts the records as their batches are committed, since a page can take minutes.
    async fn show_progress(&self, done_before: u64) -> Result<Infallible, Refusal> {
        let logged = self.leader.read(query::header)?.offloaded;
        loop {
            sleep(PROGRESS_INTERVAL).await;
            let copied = logged.saturating_sub(self.leader.read(query::header)?.offloaded);
            self.reflection.lock().blocks = done_before + copied;
        }
    }

    async fn send_page(
        &self,
        moving: &Moving<'_>,
        cluster: &ClusterView,
        links: Links,
    ) -> Result<Effort, Refusal> {
        let mode = self.leader.local().map().settings.reflect_mode();
        Ok(match mode {
            ReflectMode::Sequential => {
                let mut orders: Vec<_> = links
                    .into_iter()
                    .flat_map(|(link, orders)| orders.into_iter().map(move |order| (link, order)))
                    .collect();
                fastrand::shuffle(&mut orders);
                let mut effort = Effort::default();
                for (link, order) in orders {
                    effort = effort
                        + make_copies(moving, cluster, Links::from([(link, vec![order])]), false)
                            .await?;
                }
                effort
            }
            _ => {
                make_copies(
                    moving,
                    cluster,
                    links,
                    mode == ReflectMode::ConnectionPerBlock,
                )
                .await?
            }
        })
    }
}

impl Job for Reflector {
    const NAME: &'static str = "reflection";
    /// Since when there have been records to copy.
    type Notes = Option<Instant>;

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let cluster = self.leader.local().peers().settled_view().await;
        let is_due = !due_records(&self.leader, &cluster, 1)?.is_empty();
        let records = self.leader.read(query::header)?.offloaded;
        Ok(match is_due {
            true => Backlog::pending(records),
            false => Backlog::waiting(records),
        })
    }

    async fn step(&self, due_since: &mut Self::Notes) -> Result<Outcome, Refusal> {
        let local = self.leader.local();
        let (map, cluster) = (local.map(), local.peers().settled_view().await);
        let due = due_records(&self.leader, &cluster, RECORDS_PER_NODE_AND_PAGE)?;
        if due.is_empty() {
            *due_since = None;
            let change = local.peers().await_change(&cluster);
            let _ = timeout_at(beat::after(RETRY_INTERVAL), change).await;
            return Ok(Ok(()));
        }
        // Metadata comes first: another node waking, or a new leader, would cut the batches short.
        let is_calm =
            !map.is_shifting() && members_are_settled(local, &cluster, self.leader.group());
        if !is_calm && due_since.get_or_insert_with(Instant::now).elapsed() < CALM_PATIENCE {
            sleep(CALM_POLL).await;
            return Ok(Ok(()));
        }
        if self.progress().shift_version != map.shift_version {
            *self.reflection.lock() = Reflection {
                shift_version: map.shift_version,
                ..Reflection::default()
            };
        }
        if self.reflect_page(&cluster, due).await? {
            return Ok(Ok(()));
        }
        sleep(RETRY_INTERVAL).await;
        Ok(Err(Obstacle::NotStored))
    }
}

pub async fn read_gear_log(
    leader: &ShardLeader,
    ReadGearLog { after }: ReadGearLog,
) -> Result<Vec<GearRecord>, Refusal> {
    leader.confirm().await?;
    leader.read(|view| query::gear_log(view, after, RECORDS_PER_READ))
}

/// The records whose nodes can take their copies now, or never will.
pub fn due_records(
    leader: &ShardLeader,
    cluster: &ClusterView,
    limit: usize,
) -> Result<Vec<GearRecord>, Refusal> {
    let mut due = Vec::new();
    let mut from = (leader.read(query::header)?.offloaded > 0).then_some(DiskId(0));
    while let Some(start) = from {
        let Some(disk) = leader.read(|view| query::next_creditor(view, start))? else {
            break;
        };
        if cluster
            .holder(disk)
            .is_none_or(|node| node.is_usable() || !node.keeps())
        {
            due.extend(leader.read(|view| query::owed_to(view, disk, limit))?);
        }
        from = disk.0.checked_add(1).map(DiskId);
    }
    Ok(due)
}
