//! Background copies of this program: starting them, and finding them again.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::io::Errno;
use rustix::process::{Pid, Resource, Signal, getrlimit, kill_process, setrlimit, setsid};

pub const POLL: Duration = Duration::from_millis(20);

/// Runs this program in a new session, with none of the caller's open files. A daemon that kept the
/// caller's output open would block whoever reads that to its end.
pub fn detached(arguments: &[OsString]) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe().context("cannot find this program")?);
    (command.args(arguments).stdin(Stdio::null()))
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let detach = || {
        let (first, last) = (3, libc::c_uint::MAX);
        // SAFETY: the call takes no pointers. Linux before 5.11 refuses it, and the files stay.
        unsafe {
            libc::syscall(
                libc::SYS_close_range,
                first,
                last,
                libc::CLOSE_RANGE_CLOEXEC,
            )
        };
        setsid()?;
        Ok(())
    };
    // SAFETY: `detach` makes only system calls, which are safe between fork and exec.
    unsafe { command.pre_exec(detach) };
    Ok(command)
}

pub fn raise_open_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}

/// Polls until `done`. Returns false on timeout.
pub fn wait_until(timeout: Duration, mut done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !done() {
        if start.elapsed() >= timeout {
            return false;
        }
        std::thread::sleep(POLL);
    }
    true
}

/// A process, with its start time to tell it from a later one that reuses its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process {
    pub pid: Pid,
    start_ticks: u64,
}

struct Stat {
    start_ticks: u64,
    exiting: bool,
    /// A zombie has closed its files only once its last thread has gone.
    finished: bool,
}

impl Stat {
    fn of(pid: Pid) -> Option<Self> {
        const PF_EXITING: u64 = 4;

        let text = fs::read(format!("/proc/{}/stat", pid.as_raw_pid())).ok()?;
        let text = String::from_utf8_lossy(&text);
        let fields: Vec<&str> = text.rsplit_once(") ")?.1.split(' ').collect();
        // Numbered as in proc_pid_stat(5).
        let field = |number: usize| fields.get(number - 3);
        let count = |number| field(number)?.parse::<u64>().ok();
        Some(Self {
            start_ticks: count(22)?,
            exiting: count(9)? & PF_EXITING != 0,
            finished: matches!(*field(3)?, "Z" | "X") && count(20)? <= 1,
        })
    }
}

impl Process {
    /// Finds a process by its first arguments. A pid file is not enough, since ids are reused.
    pub fn find(arguments: &[OsString]) -> Option<Self> {
        fs::read_dir("/proc").ok()?.flatten().find_map(|entry| {
            let pid = parse_pid(entry.file_name().to_str()?)?;
            let line = fs::read(entry.path().join("cmdline")).ok()?;
            let given = line.split(|&byte| byte == 0).skip(1).take(arguments.len());
            let matches = given.eq(arguments.iter().map(|argument| argument.as_bytes()));
            matches.then(|| Self::numbered(pid))?
        })
    }

    pub fn numbered(pid: Pid) -> Option<Self> {
        let Stat { start_ticks, .. } = Stat::of(pid)?;
        Some(Self { pid, start_ticks })
    }

    fn stat(self) -> Option<Stat> {
        Stat::of(self.pid).filter(|stat| stat.start_ticks == self.start_ticks && !stat.finished)
    }

    pub fn is_gone(self) -> bool {
        self.stat().is_none()
    }

    /// An exiting process has no command line any more, but may still hold its port and its locks.
    pub fn is_exiting(self) -> bool {
        self.stat().is_some_and(|stat| stat.exiting)
    }

    pub fn signal(self, signal: Signal) -> Result<()> {
        if self.is_gone() {
            return Ok(());
        }
        match kill_process(self.pid, signal) {
            Err(Errno::SRCH) => Ok(()),
            sent => {
                sent.with_context(|| format!("cannot signal process {}", self.pid.as_raw_pid()))
            }
        }
    }
}

pub fn parse_pid(text: &str) -> Option<Pid> {
    Pid::from_raw(text.trim().parse().ok().filter(|&number| number > 0)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_is_found_by_its_arguments_and_a_zombie_is_gone() {
        const TIMEOUT: Duration = Duration::from_secs(60);
        let arguments = [OsString::from(format!("600.{}", std::process::id()))];
        let mut child = Command::new("sleep").args(&arguments).spawn().unwrap();
        assert!(wait_until(TIMEOUT, || Process::find(&arguments).is_some()));
        let process = Process::find(&arguments).unwrap();
        assert_eq!(process.pid, Pid::from_child(&child));

        process.signal(Signal::KILL).unwrap();
        assert!(wait_until(TIMEOUT, || process.is_gone()));
        assert_eq!(Process::find(&arguments), None);
        child.wait().unwrap();
    }
}
