//! Reads every inode and directory entry of the live file system.

use std::time::Duration;

use anyhow::Result;
use rdfs_common::fat_btree::Page;
use rdfs_common::ids::Ino;
use rdfs_common::inode::Kind;
use rdfs_common::router::Router;
use rdfs_common::wire::{Audit, ReadDirectory, ReadPages};
use rdfs_node::policy::fsck::{Findings, Link, Scan};

use crate::admin;
use crate::listing::unless_gone;
use crate::progress::Progress;

const MAP_TIMEOUT: Duration = Duration::from_secs(2);

pub async fn find_faults(router: &Router) -> Result<Findings> {
    let mut findings = Findings::new(scan(router).await?);
    while findings.needs_another_scan() {
        findings.add(scan(router).await?);
    }
    Ok(findings)
}

async fn scan(router: &Router) -> Result<Scan> {
    // An older map will do for a report. Before anything is changed, the map's leader is asked.
    let _ = tokio::time::timeout(MAP_TIMEOUT, router.refresh_map()).await;
    let map = router.map();
    let (mut scan, mut progress) = (Scan::of(&map), Progress::start());
    for shard in &map.shards {
        let mut after = Some(Ino(0));
        while let Some(from) = after {
            let page = admin::answer(router.ask_shard(shard.id, Audit { after: from })).await?;
            after = page.last().map(|last| last.attr.ino);
            (scan.inodes).extend(page.into_iter().map(|audited| (audited.attr.ino, audited)));
            progress.show(format!("read {} inodes", scan.inodes.len()));
        }
    }
    for attr in scan.inodes.values().map(|audited| audited.attr) {
        // The entries left in a discarded part of a spread directory are no longer names.
        if attr.kind != Kind::Directory || attr.is_part() && attr.nlink == 0 {
            continue;
        }
        let directory = attr.ino;
        if attr.spread.is_some()
            && let Some(pages) = read_pages(router, directory).await?
        {
            let tree = scan.trees.entry(attr.whole()).or_default();
            tree.insert(directory, pages);
        }
        let mut after = Some(0);
        while let Some(after_cookie) = after {
            let call = ReadDirectory {
                caller: None,
                directory,
                after_cookie,
            };
            let Some(listing) = unless_gone(router.ask_shard(directory.shard(), call)).await?
            else {
                break;
            };
            let last = listing.entries.last().filter(|_| !listing.complete);
            after = last.map(|last| last.cookie);
            for listed in listing.entries {
                scan.links.entry(listed.entry.ino).or_default().push(Link {
                    directory,
                    name: listed.name,
                    kind: listed.entry.kind,
                });
            }
            let (named, all) = (scan.links.len(), scan.inodes.len());
            progress.show(format!("found the names of {named} of {all} inodes"));
        }
    }
    Ok(scan)
}

/// `None` if the part no longer exists, as after an aborted split.
async fn read_pages(router: &Router, part: Ino) -> Result<Option<Vec<Page>>> {
    let mut pages: Vec<Page> = Vec::new();
    loop {
        let after = pages
            .last()
            .map(|last| (last.level, last.span.high.clone()));
        match unless_gone(router.ask_shard(part.shard(), ReadPages { part, after })).await? {
            Some(more) if !more.is_empty() => pages.extend(more),
            end => return Ok(end.map(|_| pages)),
        }
    }
}
