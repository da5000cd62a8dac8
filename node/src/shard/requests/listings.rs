//! Listing directories by cookie.

use std::ops::RangeInclusive;
use std::sync::Arc;

use rdfs_common::inode::{Entry, Name};
use rdfs_common::wire::{
    Caller, Held, Listed, Listing, NameHashes, ReadDirectory, ReadNames, ReadSmallDirectories,
    Refusal,
};

use super::reads::{
    ENTRIES_PER_LISTING, Source, ensure_directory, read_if_free, read_inode, read_inode_aside,
    read_now,
};
use crate::namespace::{Failure, Inode, query};
use crate::shard::leader::ShardLeader;
use crate::table::View;

/// A mount waits for the first reply, and fetches the rest in the background. So they grow.
const NAMES_PER_REPLY: RangeInclusive<u64> = 4096..=32_768;

/// Some of a directory, as of one moment.
struct Rows {
    directory: Held,
    last_cookie: u64,
    rows: Vec<(u64, Name, Entry)>,
    complete: bool,
}

fn rows(
    after_cookie: u64,
    limit: usize,
) -> impl Fn(&dyn View, Inode, Held) -> Result<Rows, Failure> {
    move |view, inode, directory| {
        ensure_directory(&inode)?;
        let rows = query::listing(view, inode.attr.ino, after_cookie, limit)?;
        Ok(Rows {
            directory,
            last_cookie: inode.last_cookie,
            complete: rows.len() < limit,
            rows,
        })
    }
}

fn with_inodes(
    source: Source<'_>,
    caller: Option<Caller>,
    Rows {
        directory,
        last_cookie,
        rows,
        complete,
    }: Rows,
) -> Listing {
    let entries = rows.into_iter().map(|(cookie, name, entry)| Listed {
        cookie,
        name,
        entry,
        inode: read_if_free(source, caller, entry.ino),
    });
    Listing {
        directory,
        entries: entries.collect(),
        complete,
        last_cookie,
    }
}

pub async fn read_directory(
    source: Source<'_>,
    ReadDirectory {
        caller,
        directory,
        after_cookie,
    }: ReadDirectory,
) -> Result<Listing, Refusal> {
    let rows = read_inode(
        source,
        caller,
        directory,
        rows(after_cookie, ENTRIES_PER_LISTING),
    )
    .await?;
    Ok(with_inodes(source, caller, rows))
}

pub async fn read_small_directories(
    source: Source<'_>,
    ReadSmallDirectories {
        caller,
        directories,
    }: ReadSmallDirectories,
) -> Result<Vec<Listing>, Refusal> {
    source.leader.confirm().await?;
    let (mut listings, mut room) = (Vec::new(), ENTRIES_PER_LISTING);
    for directory in directories
        .into_iter()
        .filter(|ino| ino.shard() == source.leader.shard())
        .take(ENTRIES_PER_LISTING)
    {
        match read_now(source, caller, directory, rows(0, room)) {
            Ok(rows) if rows.complete => {
                room -= rows.rows.len() + 1;
                listings.push(with_inodes(source, caller, rows));
            }
            _ => break,
        }
    }
    Ok(listings)
}

pub async fn read_names(
    leader: &Arc<ShardLeader>,
    ReadNames {
        caller,
        directory,
        after_cookie,
    }: ReadNames,
) -> Result<NameHashes, Refusal> {
    let limit = after_cookie.clamp(*NAMES_PER_REPLY.start(), *NAMES_PER_REPLY.end()) as usize;
    read_inode_aside(leader, caller, directory, move |view, inode, directory| {
        ensure_directory(&inode)?;
        let (hashes, through_cookie) =
            query::name_hashes(view, inode.attr.ino, after_cookie, limit)?;
        Ok(NameHashes {
            directory,
            complete: hashes.len() < limit,
            hashes,
            through_cookie,
        })
    })
    .await
}
