//! Requests about spread directories.

use std::sync::Arc;

use rdfs_common::fat_btree::Page;
use rdfs_common::ids::Ino;
use rdfs_common::wire::{
    FoldTree, FsError, ListSpread, Listed, PartReport, ReadPages, ReadPart, ReadPath, ReadRange,
    Refusal, Stretch,
};

use super::reads::{ENTRIES_PER_LISTING, Source, ensure_directory, read_if_free, read_inode};
use super::transactions::Transactions;
use crate::namespace::Inode;
use crate::namespace::fat_btree::{Reshape, query};
use crate::shard::leader::ShardLeader;
use crate::table::View;

const LEAVES_PER_REPLY: usize = 1024;
const INDEX_PAGES_PER_REPLY: usize = 8;

pub async fn read_path(
    source: Source<'_>,
    ReadPath { part, name }: ReadPath,
) -> Result<Vec<Page>, Refusal> {
    match read_inode(source, None, part, |view, _, _| {
        Ok(query::path(view, part, &name)?)
    })
    .await
    {
        Err(Refusal::Fs(FsError::Gone)) => Ok(Vec::new()),
        path => path,
    }
}

pub async fn read_part(
    source: Source<'_>,
    ReadPart { caller, part }: ReadPart,
) -> Result<PartReport, Refusal> {
    let read = |view: &dyn View, inode: Inode, held| {
        let others = query::parts(view, &inode)?
            .into_iter()
            .filter(|other| *other != part)
            .collect();
        Ok(PartReport {
            inode: held,
            entries: inode.entries,
            last_cookie: inode.last_cookie,
            others,
        })
    };
    read_inode(source, caller, part, read).await
}

pub async fn read_range(
    source: Source<'_>,
    ReadRange { caller, part, from }: ReadRange,
) -> Result<Stretch, Refusal> {
    let read = |view: &dyn View, inode: Inode, held| {
        ensure_directory(&inode)?;
        Ok((
            held,
            query::range(view, &inode, &from, ENTRIES_PER_LISTING)?,
        ))
    };
    let (part, (entries, next)) = read_inode(source, caller, part, read).await?;
    let entries = entries.into_iter().map(|(name, entry, (cradle, cookie))| {
        (
            cradle,
            Listed {
                cookie,
                name,
                entry,
                inode: read_if_free(source, caller, entry.ino),
            },
        )
    });
    Ok(Stretch {
        part,
        entries: entries.collect(),
        next,
    })
}

pub async fn read_pages(
    leader: &ShardLeader,
    ReadPages { part, after }: ReadPages,
) -> Result<Vec<Page>, Refusal> {
    let read = |view: &dyn View, _, _| {
        let mut pages = query::pages(view, part, after.as_ref(), LEAVES_PER_REPLY)?;
        pages.truncate(pages.partition_point(|page| page.level == 0) + INDEX_PAGES_PER_REPLY);
        Ok(pages)
    };
    read_inode(Source::live(leader), None, part, read).await
}

pub async fn list_spread(
    leader: &ShardLeader,
    ListSpread { after }: ListSpread,
) -> Result<Vec<Ino>, Refusal> {
    leader.confirm().await?;
    leader.read(|view| query::spread_directories(view, after, ENTRIES_PER_LISTING))
}

pub async fn fold_tree(
    transactions: &Arc<Transactions>,
    FoldTree { directory }: FoldTree,
) -> Result<(), Refusal> {
    let leader = transactions.leader();
    let own = || {
        read_part(
            Source::live(leader),
            ReadPart {
                caller: None,
                part: directory,
            },
        )
    };
    for part in own().await?.others {
        match leader
            .local()
            .router()
            .ask_shard(part.shard(), ReadPart { caller: None, part })
            .await
        {
            Ok(report) if report.inode.attr.nlink > 0 && report.entries > 0 => {
                return Err(FsError::NotEmpty.into());
            }
            Ok(report) if report.inode.attr.nlink > 0 => {}
            // Unless another call has just folded it, a shard has lost some of its history.
            Ok(_) | Err(Refusal::Fs(FsError::Gone)) if own().await?.others.contains(&part) => {
                return Err(FsError::Misplaced.into());
            }
            Ok(_) | Err(Refusal::Fs(FsError::Gone)) => return Ok(()),
            Err(refusal) => return Err(refusal),
        }
    }
    transactions
        .reshape(Reshape::Fold { directory })
        .await
        .map(drop)
}
