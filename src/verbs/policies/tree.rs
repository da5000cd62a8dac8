//! Sets a policy on a file, or on everything under a directory.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::{Entry, Kind};
use rdfs_common::router::Router;
use rdfs_common::wire::{MAX_INODES_PER_POLICY_CHANGE, PolicyChange, SetPolicy};
use serde::Serialize;

use crate::admin::answer;
use crate::listing::{Entries, read_part};
use crate::progress::{Progress, settle};
use crate::{Globals, cluster_path, output};

#[derive(Default, Serialize)]
struct Report {
    path: String,
    files: u64,
    directories: u64,
}

/// `effect` describes the new policy for the report, such as `3 copies`.
pub async fn apply(
    router: &Router,
    globals: &Globals,
    path: &Path,
    change: PolicyChange,
    effect: &str,
    wait: bool,
) -> Result<()> {
    let path = cluster_path::from_root(path, &globals.config)?;
    let top = answer(router.resolve(path.as_os_str().as_bytes()))
        .await
        .with_context(|| format!("cannot find {}", path.display()))?;
    let mut report = Report {
        path: path.to_string_lossy().into(),
        ..Report::default()
    };
    let walked = walk(router, top.entry(), change, &mut report).await;
    walked.with_context(|| {
        format!(
            "not all of {} was changed; it is safe to run this again",
            path.display()
        )
    })?;
    if wait {
        settle(router, None, |_| None).await;
    }
    let Report {
        path,
        files,
        directories,
    } = &report;
    match globals.json {
        true => output::json(&report),
        false => output::line(format!(
            "{path}: {effect} (files: {files}, directories: {directories})"
        )),
    }
}

/// A directory is changed before it is listed, so a file made meanwhile inherits or is found.
async fn walk(
    router: &Router,
    top: Entry,
    change: PolicyChange,
    report: &mut Report,
) -> Result<()> {
    let mut progress = Progress::start();
    let mut unlisted = set(router, [top].into_iter(), change, report).await?;
    while let Some(directory) = unlisted.pop() {
        set_parts(router, directory, change).await?;
        let mut entries = Entries::of(directory);
        while let Some(some) = entries.next(router).await? {
            unlisted.extend(
                set(
                    router,
                    some.iter().map(|listed| listed.entry),
                    change,
                    report,
                )
                .await?,
            );
            progress.show(format!("{} files", report.files));
        }
    }
    Ok(())
}

/// Sets the policy on every part of a spread directory, since new files inherit it from their part.
/// Repeats if a split has made a new part meanwhile.
async fn set_parts(router: &Router, directory: Ino, change: PolicyChange) -> Result<()> {
    let mut done = Vec::new();
    while let Some(report) = read_part(router, directory)
        .await?
        .filter(|report| report.others != done)
    {
        done = report.others;
        for part in &done {
            answer(router.ask_shard(
                part.shard(),
                SetPolicy {
                    inodes: vec![*part],
                    change,
                },
            ))
            .await?;
        }
    }
    Ok(())
}

/// Returns the directories among the entries.
async fn set(
    router: &Router,
    entries: impl Iterator<Item = Entry>,
    change: PolicyChange,
    report: &mut Report,
) -> Result<Vec<Ino>> {
    let (mut by_shard, mut directories) = (BTreeMap::<ShardId, Vec<Ino>>::new(), Vec::new());
    for Entry { ino, kind } in entries {
        match kind {
            Kind::Directory => directories.push(ino),
            Kind::File => report.files += 1,
            _ => continue,
        }
        by_shard.entry(ino.shard()).or_default().push(ino);
    }
    for (shard, inodes) in by_shard {
        for some in inodes.chunks(MAX_INODES_PER_POLICY_CHANGE) {
            answer(router.ask_shard(
                shard,
                SetPolicy {
                    inodes: some.to_vec(),
                    change,
                },
            ))
            .await?;
        }
    }
    report.directories += directories.len() as u64;
    Ok(directories)
}
