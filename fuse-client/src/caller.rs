//! What `/proc` shows of the thread behind a request, for the things that FUSE does not pass on.

use std::cell::RefCell;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

/// The name of the threads that are about to unmount: umount(8), and `rdfs umount`.
pub const UNMOUNTING_THREAD: &str = "umount";

thread_local! {
    /// The counters that were read last. Opening them costs more than a small write does.
    static COUNTERS: RefCell<Option<(Thread, File)>> = const { RefCell::new(None) };
}

/// A thread id. It is 0 for the kernel itself, or for a process that we cannot see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thread(pub u32);

impl Thread {
    /// Unlike `/proc/ID`, this does not add up the threads of the process.
    fn path(self, file: &str) -> String {
        format!("/proc/{0}/task/{0}/{file}", self.0)
    }

    fn read(self, file: &str) -> Option<String> {
        Some(String::from_utf8_lossy(&fs::read(self.path(file)).ok()?).into())
    }

    fn read_counters(self, buffer: &mut [u8]) -> Option<usize> {
        COUNTERS.with_borrow_mut(|last| {
            let kept = last.as_ref().filter(|(thread, _)| *thread == self);
            // The read fails if that thread has ended, and this is another with its number.
            let length = kept.and_then(|(_, file)| file.read_at(buffer, 0).ok());
            length.or_else(|| {
                let (_, file) = last.insert((self, File::open(self.path("io")).ok()?));
                file.read_at(buffer, 0).ok()
            })
        })
    }

    pub fn name(self) -> Option<String> {
        Some(self.read("comm")?.trim_end().into())
    }

    pub fn is_unmounting(self) -> bool {
        self.name().is_some_and(|name| name == UNMOUNTING_THREAD)
    }

    pub fn is_sync_command(self) -> bool {
        self.name().is_some_and(|name| name == "sync")
    }

    /// Whether it runs `sync -f`.
    pub fn is_syncfs_command(self) -> bool {
        self.is_sync_command() && (self.read("cmdline")).is_some_and(|line| asks_for_syncfs(&line))
    }

    /// How many calls of the `write` family it has finished. This blocks while it is in `execve`.
    pub fn finished_writes(self) -> Option<u64> {
        let mut buffer = [0; 256];
        let length = self.read_counters(&mut buffer)?;
        let counters = str::from_utf8(buffer.get(..length)?).ok()?;
        let count = (counters.lines()).find_map(|line| line.strip_prefix("syscw: "))?;
        // The workers of io_uring make no system calls, so their count never moves.
        let is_worker = || self.name().is_some_and(|name| name.starts_with("iou-"));
        (count.parse().ok()).filter(|count| *count > 0 || !is_worker())
    }
}

fn asks_for_syncfs(command_line: &str) -> bool {
    (command_line.split('\0').skip(1))
        .take_while(|word| *word != "--")
        .any(|word| word == "-f" || word.starts_with("--f"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_option_of_sync_asks_for_syncfs() {
        assert!(asks_for_syncfs("sync\0-f\0/mnt\0"));
        assert!(asks_for_syncfs("sync\0/mnt\0--file-system\0"));
        assert!(!asks_for_syncfs("sync\0-d\0/mnt/a-f\0"));
        assert!(!asks_for_syncfs("sync\0--\0-f\0"));
    }
}
