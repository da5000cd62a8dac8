//! `-o replace`: whether the mount that is there can be replaced, and what becomes of it.

use std::path::Path;
use std::time::Duration;

use rdfs_fuse_client::{CannotReplace, check_can_replace, is_dead_mount};
use rustix::process::geteuid;

use super::{Code, MountFailure, holders};
use crate::failure::hinted;
use crate::mount_table::{MountTable, Mounted};
use crate::output::shell_word;
use crate::verbs::umount::store::{Daemon, Work};

/// How long the command waits for the old daemon to store its writes. The daemon goes on after that.
const STORE_TIMEOUT: Duration = Duration::from_secs(5);
const HOLDERS_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HOLDERS_SHOWN: usize = 20;

/// The mount to replace. `None` if an ordinary mount will do, so that fstab can keep the option.
pub fn old_mount(path: &Path) -> Result<Option<Mounted>, MountFailure> {
    let (table, shown) = (MountTable::read()?, path.display());
    // With `x-systemd.automount`, the first mount goes on top of autofs.
    let Some(old) = table.at(path).filter(|mounted| mounted.kind != "autofs") else {
        return Ok(None);
    };
    if !old.is_rdfs {
        return Err(hinted(
            format_args!(
                "cannot replace the mount on {shown}: it is {}, not rdfs",
                old.kind
            ),
            "check the mount point, or unmount what is there first",
        )
        .into());
    }
    let by_hand = format!(
        "run `rdfs umount --lazy {}` and mount again; open files keep working, but the directory \
         underneath shows in between",
        shell_word(path)
    );
    match check_can_replace() {
        Ok(()) => {}
        Err(_) if is_dead_mount(path) => return Ok(None),
        Err(cause @ CannotReplace::NotRoot) => {
            return Err(Code::UsageOrPermission.because(hinted(cause, by_hand)));
        }
        Err(cause @ CannotReplace::OldKernel) => return Err(hinted(cause, by_hand).into()),
    }
    if let Some(owner) = old.owner.filter(|owner| *owner != geteuid().as_raw()) {
        return Err(hinted(
            format_args!("cannot replace the mount on {shown}: it belongs to user {owner}"),
            format_args!("as that user, {by_hand}"),
        )
        .into());
    }
    if let Some(inner) = table.mounted_inside(old) {
        let inner = &inner.mountpoint;
        return Err(hinted(
            format_args!("replacing {shown} would also unmount {}", inner.display()),
            format_args!("unmount that first: umount {}", shell_word(inner)),
        )
        .into());
    }
    Ok(Some(old.clone()))
}

/// Has the daemon of a mount that was just replaced store its writes. Returns warnings.
pub fn retire(old: &Mounted, daemon: Daemon) -> Vec<String> {
    let work = daemon.store(STORE_TIMEOUT);
    // This lets the old daemon end, unless a program holds it.
    drop(daemon);
    let mut warnings = Vec::from_iter(match work {
        Ok(Work::Stored) => None,
        Ok(Work::Unconfirmed) => Some(
            "the old daemon cannot say whether it has stored its writes; keep this machine running \
             until `rdfs upgrade status` no longer lists it"
                .into(),
        ),
        Ok(Work::Waiting) => Some(
            "the old daemon has not stored all its writes yet; they are lost if it is killed"
                .into(),
        ),
        Ok(Work::Lost) => Some("some writes to the old mount were lost; its log says why".into()),
        Ok(Work::Unknown) => {
            return vec!["the old daemon had died; writes that were not synced may be lost".into()];
        }
        Err(error) => Some(format!("{error:#}")),
    });
    let Some(mut holders) = holders::within(HOLDERS_TIMEOUT, old.device) else {
        warnings.push("cannot tell which programs still use the old mount".into());
        return warnings;
    };
    if holders.len() > MAX_HOLDERS_SHOWN {
        let more = holders.split_off(MAX_HOLDERS_SHOWN).len();
        holders.push(format!("and {more} more"));
    }
    if !holders.is_empty() {
        warnings.push(format!(
            "the old mount (device {},{}) is still in use, and its daemon will exit by itself \
             after these: {}",
            old.device.major,
            old.device.minor,
            holders.join(", ")
        ));
    }
    warnings
}
