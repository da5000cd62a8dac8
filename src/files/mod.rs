//! Reading and changing the cluster's files as a mount would, with no kernel in between.

pub mod copying;
pub mod difference;
pub mod paths;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use rdfs_common::environment::{simulated, unblock};
use rdfs_common::ids::{Ino, SnapshotId};
use rdfs_common::inode::{Attr, Kind, Name};
use rdfs_common::router::Router;
use rdfs_common::wire::{FIRST_COOKIE, FsError};
use rdfs_fuse_client::Error;
use rdfs_fuse_client::fs::{DEFAULT_CACHE_BYTES, Fs};

use crate::failure::hinted;
use crate::output;
use crate::signals::StopSignals;

/// Calls that are under way together share their commits.
pub const CALLS_AT_ONCE: usize = 128;
/// Outlasts the fencing of a dead mount that has a claim.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);

/// Waits for a call on the file system, but not for ever.
pub async fn call<T>(calling: impl Future<Output = Result<T, Error>>) -> Result<T> {
    match tokio::time::timeout(CALL_TIMEOUT, Box::pin(calling)).await {
        Ok(result) => Ok(result?),
        Err(_) => Err(hinted(
            format_args!(
                "the cluster did not answer within {} s",
                CALL_TIMEOUT.as_secs()
            ),
            "run `rdfs status` to see which nodes are down",
        )),
    }
}

pub fn is(error: &anyhow::Error, kind: FsError) -> bool {
    error.downcast_ref() == Some(&Error::Fs(kind))
}

/// `None` if the name or the inode does not exist.
pub fn if_present<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if is(&error, FsError::NotFound) || is(&error, FsError::Gone) => Ok(None),
        result => result.map(Some),
    }
}

/// Does work on the live files, stores it, and closes the router.
pub async fn with_live<T>(
    router: &Router,
    work: impl AsyncFnOnce(&Arc<Fs>) -> Result<T>,
) -> Result<T> {
    // Sessions that are not closed keep other mounts waiting until they are fenced.
    let mut signals = simulated().is_none().then(StopSignals::catch).transpose()?;
    let fs = Fs::new(router.clone(), DEFAULT_CACHE_BYTES, false);
    let stopped = async {
        match &mut signals {
            Some(signals) => signals.next().await,
            None => std::future::pending().await,
        }
    };
    let result = tokio::select! {
        result = Box::pin(work(&fs)) => result,
        () = stopped => Err(hinted(
            "stopped by a signal, with the work unfinished",
            "remove any copies named `.rdfs-unfinished-*` that it has left",
        )),
    };
    let stored = call(fs.sync_all()).await;
    fs.close().await;
    result.and_then(|value| stored.map(|()| value))
}

/// [`output::insist`] for work on the live files, whose sessions must go on while it waits.
pub async fn insist(risk: String, assume_yes: bool) -> Result<()> {
    unblock(move || output::insist(&risk, assume_yes)).await?
}

pub fn of_snapshot(router: &Router, id: SnapshotId) -> Arc<Fs> {
    Fs::new(router.at(id), DEFAULT_CACHE_BYTES / 2, false)
}

pub fn name(name: &OsStr) -> Name {
    Name::copy_from_slice(name.as_bytes())
}

pub fn as_path(name: &Name) -> &Path {
    Path::new(OsStr::from_bytes(name))
}

pub async fn lookup(fs: &Arc<Fs>, directory: Ino, name: &Name) -> Result<Option<Attr>> {
    if_present(call(fs.lookup(directory, name)).await)
}

/// For a path from the root. Symbolic links are not followed.
pub async fn resolve(fs: &Arc<Fs>, path: &Path) -> Result<Option<Attr>> {
    let mut attr = call(fs.stat(Ino::ROOT)).await?;
    for step in path.iter().skip(1) {
        let found = lookup(fs, attr.ino, &name(step)).await;
        match found.with_context(|| path.display().to_string())? {
            Some(found) => attr = found,
            None => return Ok(None),
        }
    }
    Ok(Some(attr))
}

/// Leaves out the live entries that are removed meanwhile. In a snapshot, all must be there.
pub async fn list(fs: &Arc<Fs>, directory: Ino) -> Result<Vec<(Name, Attr)>> {
    // A directory that is gone would seem to be empty.
    call(fs.stat(directory)).await?;
    let (handle, mut all) = (call(fs.open_directory(directory)).await?, Vec::new());
    let reading = async {
        let mut cookie = 0;
        loop {
            let page = call(fs.read_directory(handle, cookie)).await?;
            let Some(last) = page.last() else {
                return anyhow::Ok(());
            };
            cookie = last.cookie;
            let entries = page.into_iter().filter(|it| it.cookie >= FIRST_COOKIE);
            let mut stats = stream::iter(entries)
                .map(async |it| (it.name, call(fs.stat(it.entry.ino)).await))
                .buffered(CALLS_AT_ONCE);
            while let Some((name, attr)) = stats.next().await {
                let attr = match fs.router().snapshot() {
                    Some(_) => Some(attr?),
                    None => if_present(attr)?,
                };
                all.extend(attr.map(|attr| (name, attr)));
            }
        }
    };
    let read = reading.await;
    fs.release_directory(handle);
    read.map(|()| all)
}

/// In order of name.
pub async fn xattrs(fs: &Fs, attr: &Attr) -> Result<Vec<(Name, Bytes)>> {
    let mut all = Vec::new();
    if attr.xattr_list_bytes > 0 {
        for name in call(fs.list_xattrs(attr.ino)).await?.iter() {
            all.push((
                name.clone(),
                call(fs.get_xattr(attr.ino, name.clone())).await?,
            ));
        }
    }
    Ok(all)
}

/// Does the work for many items at once, and stops at the first error.
pub async fn for_each<T>(
    items: impl IntoIterator<Item = T>,
    work: impl AsyncFn(T) -> Result<()>,
) -> Result<()> {
    let all = stream::iter(items).map(|item| work(item));
    all.buffer_unordered(CALLS_AT_ONCE).try_collect().await
}

/// Removes a name, and all that is below it.
pub async fn remove_tree(fs: &Arc<Fs>, directory: Ino, name: &Name) -> Result<()> {
    let Some(top) = lookup(fs, directory, name).await? else {
        return Ok(());
    };
    // Each with whether it has been emptied.
    let mut left = vec![(directory, name.clone(), top, false)];
    while let Some((directory, name, attr, is_emptied)) = left.pop() {
        let is_directory = attr.kind == Kind::Directory;
        if is_directory && !is_emptied {
            left.push((directory, name, attr, true));
            let entries = list(fs, attr.ino).await?.into_iter();
            left.extend(entries.map(|(name, child)| (attr.ino, name, child, false)));
        } else {
            if_present(call(fs.remove(directory, name, is_directory)).await)?;
        }
    }
    Ok(())
}

/// A name that nothing else has, for what is not yet complete.
pub fn temporary_name() -> Name {
    format!(".rdfs-unfinished-{:016x}", fastrand::u64(..)).into()
}
