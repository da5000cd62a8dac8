//! What keeps a detached mount in use. `fuser -m` cannot tell, since no path leads to the mount.

use std::collections::HashSet;
use std::fs;
use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use rdfs_fuse_client::Device;

use crate::mount_table::MountTable;

/// `None` if it takes too long: a program that hangs in `execve` blocks readers of its `/proc` files.
pub fn within(limit: Duration, device: Device) -> Option<Vec<String>> {
    let (answer, answered) = mpsc::channel();
    (thread::Builder::new().spawn(move || answer.send(of(device)))).ok()?;
    answered.recv_timeout(limit).ok()
}

/// The programs that use the file system, and the places where it is still mounted.
fn of(device: Device) -> Vec<String> {
    let names = fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = names.filter_map(|entry| entry.file_name().to_str()?.parse::<u32>().ok());
    let (mut holders, mut namespaces) = (Vec::new(), HashSet::new());
    let own_namespace = fs::read_link("/proc/self/ns/mnt").ok();
    for pid in pids.filter(|pid| *pid != std::process::id()) {
        let process = Path::new("/proc").join(pid.to_string());
        let name = || {
            let name = fs::read(process.join("comm")).unwrap_or_default();
            format!("{} (pid {pid})", String::from_utf8_lossy(&name).trim_end())
        };
        if has_open(&process, device) || has_mapped(&process, device) {
            holders.push(name());
        }
        let Ok(namespace) = fs::read_link(process.join("ns/mnt")) else {
            continue;
        };
        let is_ours = own_namespace.as_ref() == Some(&namespace);
        if namespaces.insert(namespace) {
            let table = MountTable::parse(&fs::read(process.join("mountinfo")).unwrap_or_default());
            let copies = table.rdfs_mounts().filter(|copy| copy.device == device);
            holders.extend(
                copies.map(|copy| match (is_ours, copy.mountpoint.display()) {
                    (true, path) => format!("the bind mount on {path}"),
                    (false, path) => format!("the mount on {path} in the namespace of {}", name()),
                }),
            );
        }
    }
    holders
}

fn has_open(process: &Path, device: Device) -> bool {
    let files = fs::read_dir(process.join("fd")).into_iter().flatten();
    let directories = ["cwd", "root"].map(|link| process.join(link));
    (directories.into_iter())
        .chain(files.flatten().map(|entry| entry.path()))
        .any(|link| Device::at(&link).is_ok_and(|found| found == device))
}

fn has_mapped(process: &Path, device: Device) -> bool {
    let wanted = format!("{:02x}:{:02x}", device.major, device.minor);
    let maps = fs::read(process.join("maps")).unwrap_or_default();
    (String::from_utf8_lossy(&maps).lines()).any(|line| line.split(' ').nth(3) == Some(&wanted))
}
