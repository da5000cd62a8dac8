//! Makes copies of blocks: streams them over all links at once, and commits the results in batches
//! as they come.

use std::collections::BTreeMap;
use std::ops::Add;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use rdfs_common::ids::{BlockCopy, BlockId, DiskId};
use rdfs_common::wire::{DoubtCopy, Refusal};
use tokio::sync::mpsc;
use tokio::time::timeout_at;

use super::checks::doubt_copy;
use super::mover::{Moving, ORDERS_PER_COMMAND};
use super::trim::drop_if_safe;
use crate::namespace::CopyId;
use crate::peer_wire::{SendCopies, Sent};
use crate::policy::ClusterView;
use crate::shard::leader::ShardLeader;

const BLOCKS_PER_STREAM: usize = 32;
/// So that a link is not idle between two streams.
const STREAMS_PER_LINK: usize = 2;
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

/// Works all the links at once.
pub async fn make_copies(
    moving: &Moving<'_>,
    cluster: &ClusterView,
    links: Links,
    connection_per_block: bool,
) -> Result<Effort, Refusal> {
    let leader = moving.leader();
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
        let generation = moving.intend(copies).await?;
        intended.extend(rest[..taken].iter().map(|link| (link, generation)));
        rest = &rest[taken..];
    }
    let ordered = Instant::now();

    let (results, gathered) = mpsc::channel(RESULTS_PER_COMMAND);
    let per_link = intended.into_iter().map(|(link, generation)| {
        work_link(
            leader,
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
        settle_all(moving, gathered)
    );
    Ok(Effort {
        copies: copies?,
        ordering: ordered - started,
        moving: moved - ordered,
        committing: moved.elapsed(),
    })
}

async fn work_link(
    leader: &ShardLeader,
    cluster: &ClusterView,
    ((from, to), orders): &((DiskId, DiskId), Vec<Order>),
    generation: u64,
    connection_per_block: bool,
    results: mpsc::Sender<Vec<Fate>>,
) {
    let send = |orders: Vec<Order>| async move {
        let blocks = orders.iter().map(|(block, _)| *block).collect();
        send(
            leader,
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
    // Nobody listens once the term has ended.
    while let Some(some) = fates.next().await
        && results.send(some).await.is_ok()
    {}
}

/// After another failure, other blocks may need the links more, so the rest is not sent.
async fn send(
    leader: &ShardLeader,
    planned_for: &ClusterView,
    call: SendCopies,
    orders: &[Order],
) -> Vec<Fate> {
    let (map, from, copy) = (
        leader.local().map(),
        call.from,
        BlockCopy {
            disk: call.to,
            generation: call.generation,
        },
    );
    let sent = match map
        .holder(from)
        .filter(|_| leader.local().peers().view().is_like(planned_for))
    {
        Some(sender) => leader
            .local()
            .calls()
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
async fn settle_all(
    moving: &Moving<'_>,
    mut results: mpsc::Receiver<Vec<Fate>>,
) -> Result<u64, Refusal> {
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
        let worked = moving.settle(attempts).await?;

        let mut replaced = Vec::new();
        for (
            Fate {
                attempt,
                from,
                replaces,
                sent,
            },
            worked,
        ) in fates.into_iter().zip(worked)
        {
            match sent {
                Sent::Stored if worked => {
                    copies += 1;
                    replaced.extend(replaces.map(|disk| (attempt.block, vec![disk])));
                }
                Sent::SourceDamaged => {
                    doubt_copy(
                        moving.leader(),
                        DoubtCopy {
                            block: attempt.block,
                            disk: from,
                        },
                    )
                    .await?
                }
                Sent::Stored | Sent::Failed => {}
            }
        }
        drop_if_safe(moving, &replaced).await?;
    }
    Ok(copies)
}
