//! Decides what becomes of the block files that a node has and the shard does not list.

use rdfs_common::ids::{BlockId, SessionId};
use rdfs_common::map::NodeInfo;
use rdfs_common::wire::Refusal;

use super::mover::Mover;
use super::salvage::salvage;
use super::spares::Spares;
use crate::namespace::{Command, query};
use crate::peer_wire::{CancelDrops, CheckCopies, FindStrays};
use crate::policy::sweep::{Fate, Writer, fate};

/// Adopting means reading the file, so one question adopts only so many.
const ADOPTIONS_PER_QUESTION: usize = 64;

/// Returns how many files were settled by reading them, and how many must be asked about again.
pub async fn find_strays(
    mover: &Mover,
    FindStrays { disk, blocks }: FindStrays,
) -> Result<(u64, u64), Refusal> {
    let leader = mover.leader();
    let map = leader.local().map();
    let node = map.holder(disk).ok_or(Refusal::NotReady)?;
    let _alone = mover.lock_strays(disk).await;
    leader.confirm().await?;
    let cluster = leader.local().peers().settled_view().await;
    let (mut wanted, mut drop, mut undecided) = (Vec::new(), Vec::new(), 0);
    let (mut spares, mut unknown) = (Spares::default(), Vec::new());
    for block in blocks
        .into_iter()
        .filter(|block| block.shard == leader.shard())
    {
        if leader.read(|view| query::is_listed(view, block, disk))? {
            continue;
        }
        // An attempt that fails, or a drop of an earlier generation, leaves the file where it is.
        if !leader.read(|view| query::is_stray(view, block, disk))? {
            undecided += 1;
            continue;
        }
        // The writer comes first: if it was done before we look, what we see is final.
        let writer = writer_of(mover, block.whole())?;
        let header = leader.read(query::header)?;
        let stored = leader.read(|view| query::block(view, block.whole()))?;
        match (
            fate(&cluster, &header, writer, stored.as_ref(), block, disk),
            stored,
        ) {
            (Fate::Delete, _) => drop.push(block),
            (Fate::DeleteAfterReading(disks), Some(stored)) => {
                undecided += usize::from(!spares.add(block, stored, disks))
            }
            (Fate::Adopt, _) if wanted.len() < ADOPTIONS_PER_QUESTION => wanted.push(block),
            (_, stored) => {
                let is_the_shards = block.whole().session == SessionId::SHARD;
                unknown.extend(
                    (header.unreconciled && stored.is_none() && is_the_shards).then_some(block),
                );
                undecided += 1
            }
        }
    }
    let mut adopt = Vec::new();
    if !wanted.is_empty() {
        let verdicts = keep(mover, node, wanted.clone()).await?;
        adopt.extend(
            wanted
                .iter()
                .zip(verdicts)
                .filter(|(_, sound)| *sound)
                .map(|(block, _)| *block),
        );
        undecided += wanted.len() - adopt.len();
    }
    let doubted = spares.count();
    let (confirmed, damaged) = spares.confirm(leader, &cluster).await?;
    undecided += doubted - confirmed.len();
    let salvaged = Box::pin(salvage(mover, node, unknown)).await?;
    let progress = (adopt.len() + confirmed.len() + salvaged) as u64 + damaged;
    drop.extend(confirmed);
    if adopt.len() + drop.len() > 0 {
        leader
            .commit(Command::SettleStrays { disk, adopt, drop })
            .await?;
    }
    Ok((progress, undecided as u64))
}

/// Says which of the files are sound, and will stay. A drop that the shard has taken back, or that a
/// deposed leader sends, may still be on its way to them.
pub(super) async fn keep(
    mover: &Mover,
    node: &NodeInfo,
    blocks: Vec<BlockId>,
) -> Result<Vec<bool>, Refusal> {
    let (calls, disk) = (mover.leader().local().calls(), node.disk);
    tracing::debug!(node = node.name, ?blocks, "adopting copies");
    let cancel = CancelDrops {
        disk,
        shard: mover.leader().shard(),
        before: mover.new_generation().await?,
    };
    // A copy on a node of release 1 is still better than none.
    calls.ask_peer_unless_old(&node.address, cancel).await?;
    let check = CheckCopies {
        disk,
        blocks,
        deep: true,
    };
    calls.ask_peer(&node.address, check).await
}

fn writer_of(mover: &Mover, block: BlockId) -> Result<Writer, Refusal> {
    let leader = mover.leader();
    let header = leader.read(query::header)?;
    let is_in_flight = if block.session == SessionId::SHARD {
        mover.is_rewriting(block)
    } else {
        leader
            .read(|view| query::session(view, block.session))?
            .is_some()
            && block.sequence >= leader.leases().blocks_settled_below(block.session)
    };
    Ok(Writer::of(block, &header, is_in_flight))
}
