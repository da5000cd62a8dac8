//! Finding, taking and deleting snapshots, for any command that needs to.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use rdfs_common::ids::{ShardId, SnapshotId};
use rdfs_common::inode::Name;
use rdfs_common::limits::SNAPSHOT_NAME_TTL;
use rdfs_common::router::Router;
use rdfs_common::rules::names::check_name;
use rdfs_common::wire::{
    Catalog, CreateSnapshot, DeleteSnapshot, ListSnapshots, NotTaken, RenameSnapshot, Snapshot,
};
use tokio::time::sleep;

use crate::admin::answer;
use crate::failure::hinted;
use crate::progress::Progress;

/// A dead mount is waited for until it is fenced, but for no longer than this.
const LONGEST_WAIT_FOR_MOUNT: Duration = Duration::from_secs(60);
const FENCING_MARGIN: Duration = Duration::from_secs(5);

pub async fn read(router: &Router) -> Result<Catalog> {
    answer(router.ask_shard(ShardId::ROOT, ListSnapshots)).await
}

pub fn find(catalog: &Catalog, name: &OsStr) -> Result<Snapshot> {
    let missing = || anyhow!("there is no snapshot named `{}`", name.display());
    catalog.named(name.as_bytes()).cloned().ok_or_else(missing)
}

pub async fn take(router: &Router, name: Name) -> Result<Snapshot> {
    let shown = String::from_utf8_lossy(&name).into_owned();
    let failed = |reason| format!("cannot take snapshot `{shown}`: {reason}");
    check_name(&name).map_err(|_| anyhow!(failed(NotTaken::BadName)))?;
    let request = fastrand::u64(..);
    let (call, mut progress) = (CreateSnapshot { name, request }, Progress::start());
    let fence_after = router.map().settings.fence_after();
    let deadline = Instant::now() + fence_after.min(LONGEST_WAIT_FOR_MOUNT) + FENCING_MARGIN;
    loop {
        let reason = match answer(router.ask_shard(ShardId::ROOT, call.clone())).await? {
            Ok(snapshot) => return Ok(snapshot),
            Err(reason) => reason,
        };
        let hint = match reason {
            NotTaken::MountSilent(_) if Instant::now() < deadline => {
                progress.show(format!("waiting, since {reason}"));
                continue;
            }
            NotTaken::BadName | NotTaken::NameInUse => return Err(anyhow!(failed(reason))),
            NotTaken::TooMany => "delete some with `rdfs snapshot delete`",
            NotTaken::ShardSilent(_) => "run `rdfs status` to see which nodes are down",
            NotTaken::MountSilent(_) => "try again once it has, or has been fenced",
            NotTaken::ShardBusy(_) => "try again",
        };
        return Err(hinted(failed(reason), hint));
    }
}

pub async fn delete(router: &Router, id: SnapshotId) -> Result<()> {
    answer(router.ask_shard(ShardId::ROOT, DeleteSnapshot(id))).await?;
    // Until then a mount may still show it, even in place of a new one of that name.
    sleep(SNAPSHOT_NAME_TTL * 3 / 2).await;
    Ok(())
}

/// Deletes any other snapshot of that name.
pub async fn rename(router: &Router, id: SnapshotId, name: Name) -> Result<()> {
    answer(router.ask_shard(ShardId::ROOT, RenameSnapshot { id, name })).await
}
