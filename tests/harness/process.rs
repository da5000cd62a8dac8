//! Daemons that a test started, which are not its children.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::process::{Pid, Signal, kill_process};

use super::eventually;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(pub Pid);

impl Process {
    pub fn numbered(number: &str) -> Option<Self> {
        Pid::from_raw(number.trim().parse().ok()?).map(Self)
    }

    /// Those with `path`, or something below it, among their arguments. Only a test's own
    /// processes know a path in its sandbox.
    pub fn naming(path: &Path) -> Vec<Self> {
        let find = |entry: fs::DirEntry| {
            let process = Self::numbered(entry.file_name().to_str()?)?;
            let line = fs::read(entry.path().join("cmdline")).ok()?;
            (line.split(|&byte| byte == 0))
                .any(|argument| Path::new(std::ffi::OsStr::from_bytes(argument)).starts_with(path))
                .then_some(process)
        };
        (fs::read_dir("/proc").unwrap().flatten())
            .filter_map(find)
            .collect()
    }

    /// A line of its status in `/proc`, such as `VmHWM`.
    pub fn status(self, field: &str) -> Option<String> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.as_raw_pid())).ok()?;
        let value = (status.lines()).find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        Some(value?.trim().into())
    }

    pub fn serves_fuse(self) -> bool {
        let files = fs::read_dir(format!("/proc/{}/fd", self.0.as_raw_pid()));
        (files.into_iter().flatten().flatten())
            .any(|file| fs::read_link(file.path()).is_ok_and(|path| path == Path::new("/dev/fuse")))
    }

    /// A zombie has closed its files only once its last thread has gone.
    pub fn is_gone(self) -> bool {
        (self.status("State").zip(self.status("Threads")))
            .is_none_or(|(state, threads)| state.starts_with(['Z', 'X']) && threads == "1")
    }

    #[track_caller]
    pub fn signal(self, signal: Signal) {
        kill_process(self.0, signal).unwrap();
    }

    #[track_caller]
    pub fn kill(self) {
        self.signal(Signal::KILL);
        eventually("a killed process is gone", || self.is_gone());
    }

    #[track_caller]
    pub fn pause(self) {
        self.signal(Signal::STOP);
        eventually("a process has stopped", || {
            self.status("State").unwrap().starts_with('T')
        });
    }

    #[track_caller]
    pub fn resume(self) {
        self.signal(Signal::CONT);
    }
}
