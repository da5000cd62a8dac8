//! After a restore or a recovery, takes back the blocks that the shard made in the history that it
//! has lost. Their [labels](crate::namespace::labels) say which of its lost blocks they stand for.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::join_all;
use rdfs_common::ids::{BlockCopy, BlockId, DiskId};
use rdfs_common::inode::{Block, Fragment, Location, Stripe};
use rdfs_common::level::Level;
use rdfs_common::limits::MAX_COPIES;
use rdfs_common::map::NodeInfo;
use rdfs_common::wire::{Flaw, Refusal};
use tokio::time::timeout;

use super::checks::check_copies;
use super::mover::Mover;
use super::strays::keep;
use crate::namespace::labels::{Label, Replaced};
use crate::namespace::{Command, StoredBlock, query};
use crate::peer_wire::ReadLabels;
use crate::policy::redundancy::flaw_of;
use crate::shard::leader::ShardLeader;

/// Each is read in full on every node that has a file of it.
const BLOCKS_AT_ONCE: usize = 16;
const NODE_TIMEOUT: Duration = Duration::from_secs(30);

/// `files` are on the node, and of blocks that the shard has no record of. Returns how many blocks
/// it has taken back.
pub async fn salvage(
    mover: &Mover,
    node: &NodeInfo,
    files: Vec<BlockId>,
) -> Result<usize, Refusal> {
    let leader = mover.leader();
    if files.is_empty() || leader.level() < Level::TWO {
        return Ok(0);
    }
    let (disk, blocks) = (node.disk, files.clone());
    let asking = (leader.local().calls()).ask_peer(&node.address, ReadLabels { disk, blocks });
    let labels = (timeout(NODE_TIMEOUT, asking).await).map_err(|_| Refusal::NotReady)??;
    let (mut wanted, mut salvaged) = (Vec::new(), 0);
    let mut labelled = files.iter().zip(labels).peekable();
    while let Some((file, label)) = labelled.next() {
        if let Some(label) = Label::decode(&label)
            && lost(leader, &label).await?.is_some()
        {
            wanted.push((file.whole(), label));
        }
        if wanted.len() == BLOCKS_AT_ONCE || labelled.peek().is_none() {
            salvaged = take_back(mover, std::mem::take(&mut wanted)).await?;
            // The node asks again, and does not wait long for an answer.
            if salvaged > 0 {
                break;
            }
        }
    }
    Ok(salvaged)
}

/// What the labelled block can take the place of, if some of that cannot be read.
async fn lost(leader: &ShardLeader, label: &Label) -> Result<Option<Replaced>, Refusal> {
    let Some(replaced) = leader.read(|view| label.replaces(view))? else {
        return Ok(None);
    };
    let mut ids = match &replaced {
        Replaced::Block(stored) => vec![stored.block.id],
        Replaced::Extents(_, extents) => extents.iter().map(|extent| extent.block).collect(),
    };
    ids.sort_unstable();
    ids.dedup();
    let records = || -> Result<Vec<StoredBlock>, Refusal> {
        let read = |id: &BlockId| leader.read(|view| query::block_of(view, *id)).transpose();
        ids.iter().filter_map(read).collect()
    };
    check_copies(leader, &records()?, false, |_| true).await?;
    let cluster = leader.local().peers().settled_view().await;
    let is_lost = |stored: &StoredBlock| {
        !stored.files().is_empty()
            && flaw_of(&cluster, stored).is_some_and(|flaw| flaw != Flaw::FewCopies)
    };
    Ok(records()?.iter().any(is_lost).then_some(replaced))
}

fn files_of(id: BlockId, label: &Label) -> Vec<BlockId> {
    match &label.stripe {
        Some((_, _, digests)) => {
            Vec::from_iter((0..digests.len().min(MAX_COPIES)).map(|it| id.fragment(it)))
        }
        None => vec![id],
    }
}

async fn take_back(mover: &Mover, wanted: Vec<(BlockId, Label)>) -> Result<usize, Refusal> {
    let (leader, mut salvaged) = (mover.leader(), 0);
    let files = Vec::from_iter(wanted.iter().flat_map(|(id, label)| files_of(*id, label)));
    let holders = find_sound(mover, files).await;
    for (id, label) in wanted {
        // No file of that history has a higher one.
        let generation = leader.read(query::header)?.last_generation;
        let Some(block) = assemble(id, &label, &holders, generation) else {
            continue;
        };
        let offloads = Vec::new();
        let command = match lost(leader, &label).await? {
            Some(Replaced::Extents(ino, old)) => Command::Rewrite {
                ino,
                old,
                block,
                offloads,
            },
            Some(Replaced::Block(old)) => Command::Recode {
                old: old.block.id,
                block,
                offloads,
            },
            None => continue,
        };
        leader.commit(command).await?;
        tracing::debug!(block = %id, "took back a block that was made after the backup");
        salvaged += 1;
    }
    Ok(salvaged)
}

/// The disks that have each of these files, whole and sound.
async fn find_sound(mover: &Mover, files: Vec<BlockId>) -> HashMap<BlockId, Vec<DiskId>> {
    let local = mover.leader().local();
    let (map, cluster, mut holders) = (local.map(), local.peers().view(), HashMap::new());
    let nodes = (map.present_nodes()).filter(|node| !files.is_empty() && cluster.is_up(node.disk));
    let asks = nodes.map(async |node| {
        let verdicts = timeout(NODE_TIMEOUT, keep(mover, node, files.clone())).await;
        (node.disk, verdicts.ok().and_then(Result::ok))
    });
    for (disk, verdicts) in join_all(asks).await {
        let sound = files.iter().zip(verdicts.unwrap_or_default());
        for (file, _) in sound.filter(|(_, is_sound)| *is_sound) {
            holders.entry(*file).or_insert_with(Vec::new).push(disk);
        }
    }
    holders
}

/// `None` unless there is enough to read it. Repair then makes up the rest.
fn assemble(
    id: BlockId,
    label: &Label,
    holders: &HashMap<BlockId, Vec<DiskId>>,
    generation: u64,
) -> Option<Block> {
    let copy = |disk| BlockCopy { disk, generation };
    let location = match &label.stripe {
        None => Location::Copies(
            (holders.get(&id)?.iter().take(MAX_COPIES).copied().map(copy)).collect(),
        ),
        Some((codec, code, digests)) => {
            let (mut fragments, mut found) = (Vec::<Fragment>::new(), 0);
            for (index, &digest) in digests.iter().enumerate() {
                let mut disks = holders.get(&id.fragment(index)).into_iter().flatten();
                let disk = disks.find(|disk| fragments.iter().all(|it| it.copy.disk != **disk));
                found += usize::from(disk.is_some());
                // No node has the number 0, so this counts as a disk that is gone.
                let copy = copy(disk.copied().unwrap_or(DiskId(index as u64 + 1)));
                fragments.push(Fragment { copy, digest });
            }
            if !code.is_valid() || digests.len() != code.fragments() || found < code.data.into() {
                return None;
            }
            Location::Coded(Stripe {
                codec: *codec,
                code: *code,
                fragments,
            })
        }
    };
    Some(Block {
        id,
        length: label.length,
        location,
    })
}
