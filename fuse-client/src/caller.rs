//! Who made a request, and what `/proc` shows of that thread that FUSE does not pass on.

use std::cell::RefCell;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rdfs_common::ids::Ino;

/// The name of the threads that are about to unmount: umount(8), and `rdfs umount`.
pub const UNMOUNTING_THREAD: &str = "umount";

thread_local! {
    /// The counters that were read last. Opening them costs more than a small write does.
    static COUNTERS: RefCell<Option<(Thread, File)>> = const { RefCell::new(None) };
}

const fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

/// Signals that arrive all the time, and never mean "stop waiting".
const ROUTINE_SIGNALS: u64 = bit(libc::SIGCHLD)
    | bit(libc::SIGWINCH)
    | bit(libc::SIGURG)
    | bit(libc::SIGPROF)
    | bit(libc::SIGVTALRM)
    | bit(libc::SIGCONT)
    | bit(libc::SIGSTOP)
    | bit(libc::SIGTSTP);

/// The pending signals of a thread that are not blocked, ignored or routine.
pub struct PendingSignals {
    pub has_fatal: bool,
    pub has_handled: bool,
}

impl PendingSignals {
    fn parse(status: &str) -> Self {
        let mask = |field: &str| {
            let value = status.lines().find_map(|line| line.strip_prefix(field));
            (value.and_then(|value| u64::from_str_radix(value.trim(), 16).ok())).unwrap_or(0)
        };
        let harmless = mask("SigBlk:") | mask("SigIgn:") | ROUTINE_SIGNALS;
        let pending = (mask("SigPnd:") | mask("ShdPnd:")) & !harmless;
        Self {
            has_fatal: pending & !mask("SigCgt:") != 0,
            has_handled: pending & mask("SigCgt:") != 0,
        }
    }
}

/// A user id, if the kernel gave one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct User(pub Option<u32>);

impl User {
    pub fn is_root(self) -> bool {
        self.0 == Some(0)
    }

    /// Whether this user's writes drop setuid bits. The kernel decides that by the mode that it
    /// has cached, which another mount may have changed since the file was opened.
    pub fn is_unprivileged(self) -> bool {
        self.0.is_some_and(|uid| uid != 0)
    }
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

    pub fn pending_signals(self) -> Option<PendingSignals> {
        Some(PendingSignals::parse(&self.read("status")?))
    }

    /// This blocks while the process is in `execve`, which may be closing one of our files.
    pub fn is_in_page_fault(self) -> bool {
        (self.read("syscall")).is_some_and(|call| call.starts_with("-1 "))
    }

    /// Whether it has a shared, writable mapping of an inode with this number. One in another file
    /// system counts too, which costs only time.
    pub fn maps_for_writing(self, ino: Ino) -> bool {
        self.read("maps").unwrap_or_default().lines().any(|line| {
            let mut fields = line.split(' ');
            (fields.nth(1)).is_some_and(|rights| rights.contains('w') && rights.ends_with('s'))
                && fields.nth(2).and_then(|inode| inode.parse().ok()) == Some(ino.0)
        })
    }

    /// Whether it is in a call that makes a name, and that name is this one. This blocks while it is
    /// in `execve`.
    pub fn is_making(self, name: &[u8]) -> bool {
        let read = |address| {
            let mut path = vec![0; libc::PATH_MAX as usize];
            let memory = File::open(self.path("mem")).ok()?;
            let length = memory.read_at(&mut path, address).ok()?;
            path.truncate(path[..length].iter().position(|byte| *byte == 0)?);
            Some(path)
        };
        let path = (self.read("syscall")).and_then(|call| read(new_path_of(&call)?));
        path.is_some_and(|path| {
            path.rsplit(|byte| *byte == b'/').find(|it| !it.is_empty()) == Some(name)
        })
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

/// For a call that makes a name, as `/proc` shows it: the address of the new path.
fn new_path_of(call: &str) -> Option<u64> {
    let mut words = call.split_whitespace();
    let number: libc::c_long = words.next()?.parse().ok()?;
    let hex = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
    let arguments: Vec<u64> = words.map(hex).collect::<Option<_>>()?;
    let creates =
        |index: usize| (arguments.get(index)).is_some_and(|it| it & libc::O_CREAT as u64 != 0);
    let index = match number {
        libc::SYS_mkdirat | libc::SYS_mknodat => 1,
        libc::SYS_openat if creates(2) => 1,
        libc::SYS_symlinkat => 2,
        libc::SYS_linkat | libc::SYS_renameat2 => 3,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_renameat => 3,
        // `renameat`, which the library does not name there.
        #[cfg(target_arch = "aarch64")]
        38 => 3,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_mkdir | libc::SYS_mknod | libc::SYS_creat => 0,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_open if creates(1) => 0,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_symlink | libc::SYS_link | libc::SYS_rename => 1,
        _ => return None,
    };
    arguments.get(index).copied()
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
    fn blocked_ignored_and_routine_signals_are_not_pending() {
        let with = |pending: u64| {
            let [blocked, ignored, caught] = [libc::SIGHUP, libc::SIGINT, libc::SIGALRM].map(bit);
            let signals = PendingSignals::parse(&format!(
                "SigPnd:\t0\nShdPnd:\t{pending:016x}\nSigBlk:\t{blocked:016x}\n\
                 SigIgn:\t{ignored:016x}\nSigCgt:\t{caught:016x}\n"
            ));
            (signals.has_fatal, signals.has_handled)
        };
        let harmless = bit(libc::SIGHUP) | bit(libc::SIGINT) | bit(libc::SIGCHLD);
        assert_eq!(with(harmless), (false, false));
        assert_eq!(with(harmless | bit(libc::SIGKILL)), (true, false));
        assert_eq!(with(harmless | bit(libc::SIGALRM)), (false, true));
    }

    #[test]
    fn only_an_option_of_sync_asks_for_syncfs() {
        assert!(asks_for_syncfs("sync\0-f\0/mnt\0"));
        assert!(asks_for_syncfs("sync\0/mnt\0--file-system\0"));
        assert!(!asks_for_syncfs("sync\0-d\0/mnt/a-f\0"));
        assert!(!asks_for_syncfs("sync\0--\0-f\0"));
    }
}
