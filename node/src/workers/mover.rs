//! The executor of orders to make copies. It logs what it is about to do, has the blocks streamed
//! over all links at once, and commits the results in batches as they come.

use std::collections::BTreeMap;
use std::ops::Add;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use rdfs_common::ids::{BlockCopy, BlockId, DiskId};
use rdfs_common::tier::Want;
use rdfs_common::wire::{DoubtCopy, Refusal};
use tokio::sync::mpsc;
use tokio::time::timeout_at;

use crate::namespace::{Applied, Command, CopyId, query};
use crate::policy::ClusterView;
use crate::policy::repair::Class;
use crate::service::peer_wire::{Quota, Quotas, SendCopies, Sent};
use crate::service::tenure::{DEPOSED, Tenure};

const BLOCKS_PER_STREAM: usize = 32;
/// So that a link is not idle between two streams.
const STREAMS_PER_LINK: usize = 2;
const ORDERS_PER_COMMAND: usize = 2048;
/// A commit syncs three disks, so results are gathered for this long, or until there are so many.
const GATHERING: Duration = Duration::from_secs(2);
const RESULTS_PER_COMMAND: usize = 128;

/// A block to copy, and the copy that the new one replaces, if any.
type Order = (BlockId, Option<DiskId>);
/// Orders by sender and receiver.
pub type Links = BTreeMap<(DiskId, DiskId), Vec<Order>>;

/// What some orders achieved, and how long each step took. Commits count only where no block
/// was on its way meanwhile.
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

/// What became of an order.
struct Fate {
    attempt: CopyId,
    from: DiskId,
    replaces: Option<DiskId>,
    sent: Sent,
}

/// Picks blocks for quotas, each block once.
#[derive(Default)]
pub struct Picker<'a>(BTreeMap<(Want, &'a [DiskId]), BlockId>);

impl<'a> Picker<'a> {
    pub fn pick(&mut self, tenure: &Tenure, class: &'a Class) -> Result<Vec<BlockId>, Refusal> {
        let key = (class.want, &class.holders[..]);
        let picked = tenure.read(|view| {
            query::blocks_of_class(
                view,
                class,
                self.0.get(&key).copied(),
                class.blocks as usize,
            )
        })?;
        self.0.extend(picked.last().map(|last| (key, *last)));
        Ok(picked)
    }
}

impl Tenure {
    /// The attempts of earlier leaders may or may not have worked, so they count as failed.
    pub async fn abandon_attempts(&self) -> Result<(), Refusal> {
        let _one_at_a_time = self.moving.lock().await;
        loop {
            let open = self.read(|view| query::attempts(view, ORDERS_PER_COMMAND))?;
            if open.is_empty() {
                return Ok(());
            }
            let attempts = open.into_iter().map(|attempt| (attempt, false)).collect();
            self.commit(Command::SettleCopies { attempts }).await?;
        }
    }

    /// Picks blocks for the quotas and copies them. Returns how many copies were made.
    pub async fn fill_quotas(&self, Quotas(quotas): Quotas) -> Result<u64, Refusal> {
        let _one_at_a_time = self.moving.lock().await;
        let cluster = self.node.peers.settled_view().await;
        let (mut links, mut picker) = (Links::new(), Picker::default());
        for Quota {
            class,
            from,
            to,
            drop,
        } in &quotas
        {
            let orders = picker
                .pick(self, class)?
                .into_iter()
                .map(|block| (block, *drop));
            links.entry((*from, *to)).or_default().extend(orders);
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
        let started = Instant::now();
        let mut links = Vec::from_iter(links);
        // A sender serves its streams in the order asked, and they should not all go to one node.
        fastrand::shuffle(&mut links);
        let (mut intended, mut rest) = (Vec::new(), &links[..]);
        while !rest.is_empty() {
            let mut copies = Vec::new();
            let mut taken = 0;
            while copies.len() < ORDERS_PER_COMMAND
                && let Some(((_, to), orders)) = rest.get(taken)
            {
                copies.extend(orders.iter().map(|(block, _)| (*block, *to)));
                taken += 1;
            }
            let generation = self.intend_copies(copies).await?;
            intended.extend(rest[..taken].iter().map(|link| (link, generation)));
            rest = &rest[taken..];
        }
        let ordered = Instant::now();

        let (results, gathered) = mpsc::channel(RESULTS_PER_COMMAND);
        let per_link = intended.into_iter().map(|(link, generation)| {
            self.work_link(
                cluster,
                link,
                generation,
                connection_per_block,
                results.clone(),
            )
        });
        let sending = join_all(per_link.collect::<Vec<_>>());
        drop(results);
        let (moved, copies) = tokio::join!(
            async {
                sending.await;
                Instant::now()
            },
            self.settle_all(gathered)
        );
        Ok(Effort {
            copies: copies?,
            ordering: ordered - started,
            moving: moved - ordered,
            committing: moved.elapsed(),
        })
    }

    async fn work_link(
        &self,
        cluster: &ClusterView,
        ((from, to), orders): &((DiskId, DiskId), Vec<Order>),
        generation: u64,
        connection_per_block: bool,
        results: mpsc::Sender<Vec<Fate>>,
    ) {
        let send = |orders: Vec<Order>| async move {
            let blocks = orders.iter().map(|(block, _)| *block).collect();
            self.send(
                cluster,
                SendCopies {
                    from: *from,
                    to: *to,
                    generation,
                    blocks,
                    connection_per_block,
                },
                &orders,
            )
            .await
        };
        let batches: Vec<Vec<Order>> = orders
            .chunks(BLOCKS_PER_STREAM)
            .map(<[Order]>::to_vec)
            .collect();
        let mut fates = stream::iter(batches)
            .map(send)
            .buffer_unordered(STREAMS_PER_LINK);
        // Nobody listens once the tenure is over.
        while let Some(some) = fates.next().await
            && results.send(some).await.is_ok()
        {}
    }

    /// After another failure, other blocks may need the links more, so the rest is not sent.
    async fn send(
        &self,
        planned_for: &ClusterView,
        call: SendCopies,
        orders: &[Order],
    ) -> Vec<Fate> {
        let (map, from, copy) = (
            self.node.router.map(),
            call.from,
            BlockCopy {
                disk: call.to,
                generation: call.generation,
            },
        );
        let sent = match map
            .holder(from)
            .filter(|_| self.node.peers.view().is_like(planned_for))
        {
            Some(sender) => self
                .node
                .ask_peer(&sender.address, call)
                .await
                .unwrap_or_default(),
            None => Vec::new(),
        };
        let sent = sent.into_iter().chain(std::iter::repeat(Sent::Failed));
        let fate = |(&(block, replaces), sent): (&Order, Sent)| Fate {
            attempt: CopyId { block, copy },
            from,
            replaces,
            sent,
        };
        orders.iter().zip(sent).map(fate).collect()
    }

    /// Returns how many copies were made.
    async fn settle_all(&self, mut results: mpsc::Receiver<Vec<Fate>>) -> Result<u64, Refusal> {
        let mut copies = 0;
        while let Some(mut fates) = results.recv().await {
            let deadline = tokio::time::Instant::now() + GATHERING;
            while fates.len() < RESULTS_PER_COMMAND
                && let Ok(Some(more)) = timeout_at(deadline, results.recv()).await
            {
                fates.extend(more);
            }
            let attempts = fates
                .iter()
                .map(|fate| (fate.attempt, fate.sent == Sent::Stored))
                .collect();
            self.commit(Command::SettleCopies { attempts }).await?;

            let mut replaced = Vec::new();
            for Fate {
                attempt,
                from,
                replaces,
                sent,
            } in fates
            {
                match sent {
                    Sent::Stored => {
                        copies += 1;
                        replaced.extend(replaces.map(|disk| (attempt.block, vec![disk])));
                    }
                    Sent::SourceDamaged => {
                        self.doubt_copy(DoubtCopy {
                            block: attempt.block,
                            disk: from,
                        })
                        .await?
                    }
                    Sent::Failed => {}
                }
            }
            self.drop_if_safe(&replaced).await?;
        }
        Ok(copies)
    }

    pub async fn intend_copies(&self, copies: Vec<(BlockId, DiskId)>) -> Result<u64, Refusal> {
        match self.commit(Command::IntendCopies { copies }).await? {
            Applied::Generation(generation) => Ok(generation),
            _ => Err(DEPOSED),
        }
    }
}
