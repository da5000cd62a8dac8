//! The one executor of orders to make and drop copies. It logs what it is about to do, has the
//! blocks streamed, and commits the results a batch at a time.

use std::collections::{BTreeMap, HashMap};
use std::ops::Add;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use rdfs_common::ids::{BlockCopy, BlockId, DiskId};
use rdfs_common::map::Standing;
use rdfs_common::wire::Refusal;
use tokio::time::sleep;

use crate::namespace::{Applied, Command, CopyId, query};
use crate::policy::safety::{DropPermit, can_improve, may_drop, surplus};
use crate::policy::{ClusterView, Liveness, NodeView};
use crate::service::peer_wire::{Census, Quota, Quotas, SendCopies, Sent, TakeCensus};
use crate::service::tenure::{DEPOSED, Tenure};

const BLOCKS_PER_BATCH: usize = 32;
/// So that a link is not idle while a batch is committed.
const BATCHES_PER_LINK: usize = 2;
const BLOCKS_PER_TRIM: usize = 128;
const TRIM_INTERVAL: Duration = Duration::from_millis(500);
/// When fewer copies than this are to remain, they are read before another is dropped.
const COPIES_TAKEN_ON_TRUST: usize = 3;

/// A block to copy, and the copy that the new one replaces, if any.
type Order = (BlockId, Option<DiskId>);
/// Orders by sender and receiver.
pub type Links = BTreeMap<(DiskId, DiskId), Vec<Order>>;

/// What some batches achieved, and the time that they spent in each step.
#[derive(Clone, Copy, Default)]
pub struct Effort {
    pub copies: u64,
    pub ordering: Duration,
    pub moving: Duration,
    pub committing: Duration,
}

impl Add for Effort {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            copies: self.copies + other.copies,
            ordering: self.ordering + other.ordering,
            moving: self.moving + other.moving,
            committing: self.committing + other.committing,
        }
    }
}

/// Blocks with the same sound holders, and a copy of each that may go.
struct Surplus {
    blocks: Vec<BlockId>,
    holders: Vec<DiskId>,
    permit: DropPermit,
}

impl Tenure {
    pub async fn take_census(&self, TakeCensus { whole }: TakeCensus) -> Result<Census, Refusal> {
        self.confirm().await?;
        let map = self.node.router.map();
        if map
            .nodes
            .iter()
            .any(|node| node.standing == Standing::Draining)
        {
            // Whatever is committed after this was checked against a map that shows the drain.
            drop(self.planning.write().await);
        }
        let (map_version, cluster) = (map.version, self.node.peers.settled_view().await);
        let mut classes = self.read(query::holder_counts)?;
        let is_stranded = |holders: &[DiskId]| {
            let nodes = || holders.iter().filter_map(|disk| cluster.holder(*disk));
            nodes().next().is_some() && nodes().all(|node| node.liveness == Liveness::Asleep)
        };
        let stranded = classes
            .iter()
            .filter(|(holders, _)| is_stranded(holders))
            .map(|(_, blocks)| blocks)
            .sum();
        // A block that is short of copies for want of awake nodes gets them by reflection.
        let is_reflecting = !self.due_records(&cluster, 1)?.is_empty();
        let low_gear_nodes = map.awake_in(map.low_gear());
        let awaits_reflection = |holders: &[DiskId]| {
            is_reflecting
                && holders.len() >= low_gear_nodes
                && holders
                    .iter()
                    .all(|disk| cluster.holder(*disk).is_some_and(NodeView::keeps))
        };
        classes.retain(|(holders, _)| {
            whole || !awaits_reflection(holders) && can_improve(&cluster, holders)
        });
        let can_rest = whole
            && self.node.members_can_rest(&cluster, self.id(), &self.group)
            && self.read(|view| query::attempts(view, 1))?.is_empty();
        let (mut has_surplus, mut littered, mut remnants) = (false, Vec::new(), Vec::new());
        if whole {
            has_surplus = !self.next_surplus(&cluster)?.is_empty();
            littered.extend(
                self.next_garbage(&cluster)?
                    .into_iter()
                    .map(|(disk, _)| disk),
            );
            remnants = self.read(query::remnants)?;
        }
        let members = [self.group.members(), self.group.committed_members()];
        let members = members
            .into_iter()
            .flat_map(|members| [members.voters, members.learners])
            .flatten()
            .collect();
        Ok(Census {
            map_version,
            classes,
            members,
            has_surplus,
            littered,
            remnants,
            can_rest,
            stranded,
        })
    }

    /// The attempts of earlier leaders may or may not have worked, so they count as failed.
    async fn abandon_attempts(&self) -> Result<(), Refusal> {
        let _one_at_a_time = self.moving.lock().await;
        loop {
            let attempts: Vec<_> = self
                .read(|view| query::attempts(view, BLOCKS_PER_TRIM))?
                .into_iter()
                .map(|attempt| (attempt, false))
                .collect();
            if attempts.is_empty() {
                return Ok(());
            }
            self.commit(Command::SettleCopies { attempts }).await?;
        }
    }

    /// Picks blocks for the quotas and copies them. Returns how many copies were made.
    pub async fn fill_quotas(&self, Quotas(quotas): Quotas) -> Result<u64, Refusal> {
        let _one_at_a_time = self.moving.lock().await;
        let cluster = self.node.peers.settled_view().await;
        let mut links = Links::new();
        let mut picked_to: HashMap<&[DiskId], BlockId> = HashMap::new();
        for Quota {
            holders,
            blocks,
            from,
            to,
            drop,
        } in &quotas
        {
            let after = picked_to.get(&holders[..]).copied();
            let picked =
                self.read(|view| query::held_by(view, holders, after, *blocks as usize))?;
            picked_to.extend(picked.last().map(|last| (&holders[..], *last)));
            links
                .entry((*from, *to))
                .or_default()
                .extend(picked.into_iter().map(|block| (block, *drop)));
        }
        Ok(self.carry_out(&cluster, links, false).await?.copies)
    }

    /// Works all the links at once. The caller holds `moving`.
    pub async fn carry_out(
        &self,
        cluster: &ClusterView,
        links: Links,
        connection_per_block: bool,
    ) -> Result<Effort, Refusal> {
        let mut links = Vec::from_iter(links);
        // A sender serves its streams in the order asked, and they should not all go to one node.
        fastrand::shuffle(&mut links);
        let per_link = links.into_iter().map(|(link, orders)| {
            let batches: Vec<Vec<Order>> = orders
                .chunks(BLOCKS_PER_BATCH)
                .map(<[Order]>::to_vec)
                .collect();
            let copies = stream::iter(batches)
                .map(move |batch| self.copy(cluster, link, batch, connection_per_block));
            copies.buffer_unordered(BATCHES_PER_LINK).try_fold(
                Effort::default(),
                |sum, effort| async move { Ok(sum + effort) },
            )
        });
        Ok(try_join_all(per_link.collect::<Vec<_>>())
            .await?
            .into_iter()
            .fold(Effort::default(), Add::add))
    }

    async fn copy(
        &self,
        planned_for: &ClusterView,
        (from, to): (DiskId, DiskId),
        orders: Vec<Order>,
        connection_per_block: bool,
    ) -> Result<Effort, Refusal> {
        let started = Instant::now();
        let map = self.node.router.map();
        // After another failure, other blocks may need the links more.
        let Some(sender) = map
            .holder(from)
            .filter(|_| self.node.peers.view().is_like(planned_for))
        else {
            return Ok(Effort::default());
        };
        let blocks: Vec<BlockId> = orders.iter().map(|(block, _)| *block).collect();
        let generation = self
            .intend_copies(blocks.iter().map(|block| (*block, to)).collect())
            .await?;
        let call = SendCopies {
            from,
            to,
            generation,
            blocks: blocks.clone(),
            connection_per_block,
        };
        let ordered = Instant::now();
        let fates = self
            .node
            .ask_peer(&sender.address, call)
            .await
            .unwrap_or_default();
        let moved = Instant::now();
        let fate = |index: usize| fates.get(index).copied().unwrap_or(Sent::Failed);

        let attempt = |(index, &block)| {
            (
                CopyId {
                    block,
                    copy: BlockCopy {
                        disk: to,
                        generation,
                    },
                },
                fate(index) == Sent::Stored,
            )
        };
        self.commit(Command::SettleCopies {
            attempts: blocks.iter().enumerate().map(attempt).collect(),
        })
        .await?;

        let cluster = self.node.peers.view();
        let (mut doubted, mut replaced) = (Vec::new(), BTreeMap::<_, Vec<BlockId>>::new());
        for (index, (block, drop)) in orders.into_iter().enumerate() {
            let Some(stored) = self.read(|view| query::block(view, block))? else {
                continue;
            };
            match (fate(index), drop) {
                (Sent::SourceDamaged, _) => doubted.push(stored),
                (Sent::Stored, Some(disk)) => replaced
                    .entry((stored.sound_holders(), disk))
                    .or_default()
                    .push(block),
                _ => {}
            }
        }
        self.check_copies(&doubted, true, |disk| disk == from)
            .await?;
        for ((holders, disk), blocks) in replaced {
            if let Ok(permit) = may_drop(&cluster, &holders, disk) {
                self.trim(Surplus {
                    blocks,
                    holders,
                    permit,
                })
                .await?;
            }
        }
        let copies = fates.iter().filter(|fate| **fate == Sent::Stored).count() as u64;
        Ok(Effort {
            copies,
            ordering: ordered - started,
            moving: moved - ordered,
            committing: moved.elapsed(),
        })
    }

    pub async fn intend_copies(&self, copies: Vec<(BlockId, DiskId)>) -> Result<u64, Refusal> {
        match self.commit(Command::IntendCopies { copies }).await? {
            Applied::Generation(generation) => Ok(generation),
            _ => Err(DEPOSED),
        }
    }

    /// Drops the copies that blocks can do without.
    pub async fn trim_surplus(&self) -> Result<(), Refusal> {
        self.abandon_attempts().await?;
        loop {
            let mut trimmed = false;
            {
                let _one_at_a_time = self.moving.lock().await;
                for surplus in self.next_surplus(&*self.node.peers.settled_view().await)? {
                    trimmed |= self.trim(surplus).await?;
                }
            }
            if !trimmed {
                sleep(TRIM_INTERVAL).await;
            }
        }
    }

    fn next_surplus(&self, cluster: &ClusterView) -> Result<Vec<Surplus>, Refusal> {
        let mut found = Vec::new();
        for (holders, _) in self.read(query::holder_counts)? {
            if let Some(permit) = surplus(cluster, &holders) {
                let blocks =
                    self.read(|view| query::held_by(view, &holders, None, BLOCKS_PER_TRIM))?;
                found.push(Surplus {
                    blocks,
                    holders,
                    permit,
                });
            }
        }
        for stored in self.read(|view| query::damaged_blocks(view, BLOCKS_PER_TRIM))? {
            let holders = stored.sound_holders();
            let permits = stored.damaged.iter().filter_map(|&disk| {
                may_drop(cluster, &[&holders[..], &[disk]].concat(), disk).ok()
            });
            found.extend(permits.map(|permit| Surplus {
                blocks: vec![stored.block.id],
                holders: holders.clone(),
                permit,
            }));
        }
        Ok(found)
    }

    /// Says whether it got as far as dropping.
    async fn trim(
        &self,
        Surplus {
            blocks,
            holders,
            permit,
        }: Surplus,
    ) -> Result<bool, Refusal> {
        let disk = permit.disk();
        let destroys = self.node.router.map().holder(disk).is_some();
        if destroys
            && holders.iter().filter(|holder| **holder != disk).count() < COPIES_TAKEN_ON_TRUST
        {
            let stored: Vec<_> = self.read(|view| {
                blocks
                    .iter()
                    .filter_map(|block| query::block(view, *block).transpose())
                    .collect::<Result<_, _>>()
            })?;
            // A copy found damaged changes its block's holders, and the drop then does not apply.
            let cluster = self.node.peers.view();
            if self
                .check_copies(&stored, true, |holder| {
                    holder != disk && cluster.is_up(holder)
                })
                .await?
                .skipped
                > 0
            {
                return Ok(false);
            }
        }
        self.commit(Command::Trim {
            blocks,
            holders,
            disk,
        })
        .await
        .map(|_| true)
    }

    /// How many blocks need a copy that can be made, and how many have one to drop.
    pub fn moves_pending(&self, cluster: &ClusterView) -> Result<(u64, u64), Refusal> {
        let classes = self.read(query::holder_counts)?;
        let short = classes
            .iter()
            .filter(|(holders, _)| can_improve(cluster, holders));
        let surplus = self
            .next_surplus(cluster)?
            .iter()
            .map(|surplus| surplus.blocks.len() as u64)
            .sum();
        Ok((short.map(|(_, blocks)| blocks).sum(), surplus))
    }
}
