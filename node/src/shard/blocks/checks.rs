//! A shard has its copies checked, and audits its own records.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rdfs_common::ids::{DiskId, Ino};
use rdfs_common::wire::{
    Audit, AuditSharing, Audited, AuditedSharing, CheckBlocks, Checked, DoubtCopy, Refusal,
};
use tokio::time::timeout;

use crate::namespace::{Command, CopyId, StoredBlock, audit, query, sharing};
use crate::peer_wire::CheckCopies;
use crate::policy::redundancy::flaw_of;
use crate::shard::leader::ShardLeader;
use crate::table::{TableError, View};

const BLOCKS_PER_DEEP_CHECK: usize = 32;
const BLOCKS_PER_QUICK_CHECK: usize = 512;
const INODES_PER_AUDIT: usize = 512;
const CHECK_TIMEOUT: Duration = Duration::from_secs(60);

/// Checks a copy that a reader could not use. The reader's map may have been old, or its memory bad.
pub async fn doubt_copy(
    leader: &ShardLeader,
    DoubtCopy { block, disk }: DoubtCopy,
) -> Result<(), Refusal> {
    let stored = leader.read(|view| query::block(view, block.whole()))?;
    let believed = stored.filter(|stored| !stored.damaged.contains(&disk));
    check_copies(leader, believed.as_slice(), true, |file| {
        file.copy.disk == disk
    })
    .await
    .map(drop)
}

pub async fn check_blocks(
    leader: &ShardLeader,
    CheckBlocks { after, deep }: CheckBlocks,
) -> Result<Checked, Refusal> {
    leader.confirm().await?;
    let limit = if deep {
        BLOCKS_PER_DEEP_CHECK
    } else {
        BLOCKS_PER_QUICK_CHECK
    };
    let blocks = leader.read(|view| query::blocks(view, after, limit))?;
    let checked = check_copies(leader, &blocks, deep, |_| true).await?;
    Ok(Checked {
        last: blocks.get(limit - 1).map(|last| last.block.id),
        ..checked
    })
}

/// Checks the chosen copies or fragments of these blocks, and logs those that have become
/// damaged or sound.
pub async fn check_copies(
    leader: &ShardLeader,
    blocks: &[StoredBlock],
    deep: bool,
    chosen: impl Fn(CopyId) -> bool,
) -> Result<Checked, Refusal> {
    let (map, cluster) = (
        leader.local().map(),
        leader.local().peers().settled_view().await,
    );
    let mut by_disk: BTreeMap<DiskId, Vec<(&StoredBlock, CopyId)>> = BTreeMap::new();
    for stored in blocks {
        for file in stored
            .files()
            .into_iter()
            .filter(|file| chosen(*file) && map.holder(file.copy.disk).is_some())
        {
            by_disk
                .entry(file.copy.disk)
                .or_default()
                .push((stored, file));
        }
    }
    let asks = by_disk.iter().map(|(&disk, copies)| {
        let call = CheckCopies {
            disk,
            blocks: copies.iter().map(|(_, copy)| copy.block).collect(),
            deep,
        };
        let node = map.holder(disk).filter(|_| cluster.is_up(disk));
        async move {
            timeout(
                CHECK_TIMEOUT,
                leader.local().calls().ask_peer(&node?.address, call),
            )
            .await
            .ok()?
            .ok()
        }
    });
    let (mut checked, mut marks) = (Checked::default(), Vec::new());
    for (verdicts, copies) in join_all(asks).await.into_iter().zip(by_disk.values()) {
        let verdicts: Vec<bool> = verdicts.unwrap_or_default();
        checked.skipped += copies.len().saturating_sub(verdicts.len()) as u64;
        for (sound, &(stored, copy)) in verdicts.into_iter().zip(copies) {
            checked.copies += 1;
            checked.bytes += u64::from(stored.block.file_length());
            // A copy that was dropped while we asked is missing, not damaged.
            let is_listed = |view: &dyn View| {
                query::block(view, stored.block.id).map(|now| now?.file_on(copy.copy.disk))
            };
            let damaged = !sound && leader.read(is_listed)? == Some(copy);
            checked.damaged += u64::from(damaged);
            let was_damaged = stored.damaged.contains(&copy.copy.disk);
            if damaged && !was_damaged || deep && sound && was_damaged {
                marks.push((copy, damaged));
            }
        }
    }
    if !marks.is_empty() {
        leader.commit(Command::MarkCopies { marks }).await?;
    }
    Ok(checked)
}

pub async fn audit(
    leader: &Arc<ShardLeader>,
    Audit { after }: Audit,
) -> Result<Vec<Audited>, Refusal> {
    leader.confirm().await?;
    let cluster = leader.local().peers().settled_view().await;
    let read = move |view: &dyn View| -> Result<Vec<Audited>, TableError> {
        let inodes = query::inodes(view, Ino(after.0.saturating_add(1)), INODES_PER_AUDIT)?;
        let judge = |stored: &StoredBlock| flaw_of(&cluster, stored);
        inodes
            .iter()
            .map(|inode| {
                Ok(Audited {
                    attr: inode.attr,
                    flaws: audit::flaws(view, inode, &judge)?,
                })
            })
            .collect()
    };
    leader.read_aside(read).await
}

pub async fn audit_sharing(
    leader: &Arc<ShardLeader>,
    AuditSharing { after }: AuditSharing,
) -> Result<AuditedSharing, Refusal> {
    leader.confirm().await?;
    let cluster = leader.local().peers().settled_view().await;
    let read = move |view: &dyn View| {
        sharing::audit::page(view, after.as_deref(), &|stored| flaw_of(&cluster, stored))
    };
    leader.read_aside(read).await
}
