//! How many tasks this machine can run: one for each core, as far as each gets 1 GiB.
#![allow(
    clippy::disallowed_methods,
    reason = "a simulated node is told its capacity"
)]

use std::fs::read_to_string;
use std::path::Path;
use std::sync::LazyLock;

const BYTES_PER_TASK: u64 = 1 << 30;

pub static DETECTED: LazyLock<u32> = LazyLock::new(|| {
    // This heeds the cgroup's quota and the affinity mask.
    let cores = std::thread::available_parallelism().map_or(1, usize::from) as u64;
    let by_memory = memory_bytes(Path::new("/")).map_or(cores, |bytes| bytes / BYTES_PER_TASK);
    cores.min(by_memory).clamp(1, u32::MAX.into()) as u32
});

/// The least of the machine's memory and the limits of every cgroup that we are in.
fn memory_bytes(root: &Path) -> Option<u64> {
    let read = |path: &str| read_to_string(root.join(path)).unwrap_or_default();
    let (information, groups) = (read("proc/meminfo"), read("proc/self/cgroup"));
    let total_kib = information.lines().find_map(|line| {
        line.strip_prefix("MemTotal:")?
            .split_whitespace()
            .next()?
            .parse::<u64>()
            .ok()
    });
    let mut limits = Vec::from_iter(total_kib.map(|kib| kib.saturating_mul(1024)));
    for line in groups.lines() {
        let (tree, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("", "memory.max", group),
            [_, "memory", group] => ("/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        let limit = |group: &Path| {
            read(&format!("sys/fs/cgroup{tree}{}/{file}", group.display()))
                .trim()
                .parse::<u64>()
                .ok()
        };
        limits.extend(Path::new(group).ancestors().filter_map(limit));
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_of_any_enclosing_cgroup_counts() {
        let root = tempfile::tempdir().unwrap();
        for (file, text, bytes) in [
            ("proc/self/cgroup", "4:memory:/old\n0::/a/b\n", None),
            (
                "proc/meminfo",
                "MemTotal:   8 kB\nMemFree: 1 kB\n",
                Some(8192),
            ),
            ("sys/fs/cgroup/a/b/memory.max", "max\n", Some(8192)),
            ("sys/fs/cgroup/a/memory.max", "4096\n", Some(4096)),
            (
                "sys/fs/cgroup/memory/old/memory.limit_in_bytes",
                "100\n",
                Some(100),
            ),
        ] {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
            assert_eq!(memory_bytes(root.path()), bytes);
        }
    }
}
