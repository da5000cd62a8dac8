//! Pays a shard's gear log to the nodes that have woken. Every shard does so by itself, at once.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use rdfs_common::beat;
use rdfs_common::ids::{BlockId, DiskId};
use rdfs_common::settings::ReflectMode;
use rdfs_common::wire::{GearRecord, ReadGearLog, Reflection, Refusal};
use tokio::time::{sleep, timeout_at};

use super::mover::{Effort, Links};
use crate::namespace::{Command, query};
use crate::policy::offload::Senders;
use crate::policy::{ClusterView, NodeView};
use crate::service::tenure::Tenure;

const CALM_POLL: Duration = Duration::from_millis(20);
const CALM_PATIENCE: Duration = Duration::from_secs(15);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// Orders go out a page at a time: collecting all of them first would leave the links idle.
const RECORDS_PER_NODE_AND_PAGE: usize = 512;
const RECORDS_PER_READ: usize = 4096;

impl Tenure {
    pub async fn read_gear_log(
        &self,
        ReadGearLog { after }: ReadGearLog,
    ) -> Result<Vec<GearRecord>, Refusal> {
        self.confirm().await?;
        self.read(|view| query::gear_log(view, after, RECORDS_PER_READ))
    }

    pub async fn reflect(&self) -> Result<(), Refusal> {
        let mut due_since = None;
        loop {
            let (map, cluster) = (self.node.router.map(), self.node.peers.settled_view().await);
            let due = self.due_records(&cluster, RECORDS_PER_NODE_AND_PAGE)?;
            if due.is_empty() {
                due_since = None;
                let _ = timeout_at(
                    beat::after(RETRY_INTERVAL),
                    self.node.peers.await_change(&cluster),
                )
                .await;
                continue;
            }
            // Metadata comes first: another node waking, or a new leader, would cut the batches short.
            let is_calm = !map.is_shifting()
                && self
                    .node
                    .members_are_settled(&cluster, self.id(), &self.group);
            if !is_calm && due_since.get_or_insert_with(Instant::now).elapsed() < CALM_PATIENCE {
                sleep(CALM_POLL).await;
                continue;
            }
            if self.reflection.lock().shift_version != map.shift_version {
                *self.reflection.lock() = Reflection {
                    shift_version: map.shift_version,
                    ..Reflection::default()
                };
            }
            if !self.reflect_page(&cluster, due).await? {
                sleep(RETRY_INTERVAL).await;
            }
        }
    }

    /// The records that can be paid now, or never will be.
    pub fn due_records(
        &self,
        cluster: &ClusterView,
        limit: usize,
    ) -> Result<Vec<GearRecord>, Refusal> {
        let mut due = Vec::new();
        let mut from = (self.read(query::header)?.offloaded > 0).then_some(DiskId(0));
        while let Some(start) = from {
            let Some(disk) = self.read(|view| query::next_creditor(view, start))? else {
                break;
            };
            if cluster
                .holder(disk)
                .is_none_or(|node| node.is_usable() || !node.keeps())
            {
                due.extend(self.read(|view| query::owed_to(view, disk, limit))?);
            }
            from = disk.0.checked_add(1).map(DiskId);
        }
        Ok(due)
    }

    /// Says whether any record was settled.
    async fn reflect_page(
        &self,
        cluster: &ClusterView,
        mut due: Vec<GearRecord>,
    ) -> Result<bool, Refusal> {
        let _one_at_a_time = self.moving.lock().await;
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
            self.commit(Command::ForgiveOffloads { records: forgiven })
                .await?;
        }
        let done_before = self.reflection.lock().blocks;
        let effort = tokio::select! {
            biased;
            Err(refusal) = self.show_progress(done_before) => return Err(refusal),
            effort = self.send_page(cluster, links) => effort?,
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
        let owed = self.read(query::header)?.offloaded;
        loop {
            sleep(PROGRESS_INTERVAL).await;
            let paid = owed.saturating_sub(self.read(query::header)?.offloaded);
            self.reflection.lock().blocks = done_before + paid;
        }
    }

    async fn send_page(&self, cluster: &ClusterView, links: Links) -> Result<Effort, Refusal> {
        let mode = self.node.router.map().settings.reflect_mode();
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
                        + self
                            .carry_out(cluster, Links::from([(link, vec![order])]), false)
                            .await?;
                }
                effort
            }
            _ => {
                self.carry_out(cluster, links, mode == ReflectMode::ConnectionPerBlock)
                    .await?
            }
        })
    }
}
