//! A test's directory. Nothing that is mounted in it or runs from it outlives it.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;
use std::{env, thread};

use rustix::mount::{UnmountFlags, unmount};
use rustix::process::{Signal, geteuid, kill_process};

use super::{Mount, Process, Run, within};

const TEST_LIMIT: Duration = Duration::from_secs(600);
/// For a test to end once its mounts and processes are gone.
const LAST_CHANCE: Duration = Duration::from_secs(180);
const LOG_LINES: usize = 40;

pub struct Sandbox {
    root: PathBuf,
    mounts: AtomicUsize,
    watchdog: Sender<Duration>,
    hung: Arc<AtomicBool>,
}

impl Sandbox {
    pub fn new() -> Self {
        assert!(geteuid().is_root(), "this test needs root: use `make test`");
        let directory = tempfile::tempdir_in(env::temp_dir().canonicalize().unwrap());
        let root = directory.unwrap().keep();
        let ((watchdog, limits), hung) = (mpsc::channel(), Arc::default());
        let test = thread::current().name().unwrap_or("a test").to_owned();
        let watched = (root.clone(), Arc::clone(&hung));
        thread::spawn(move || watch(&test, &watched.0, &limits, &watched.1));
        let sandbox = Self {
            root,
            mounts: AtomicUsize::new(0),
            watchdog,
            hung,
        };
        // Tests act as other users too.
        fs::set_permissions(&sandbox.root, Permissions::from_mode(0o755)).unwrap();
        sandbox.install();
        sandbox
    }

    /// A link of its own keeps the test on one build while the next is being made.
    fn install(&self) {
        let built = env::var_os("RDFS_TEST_BINARY");
        let built = built.unwrap_or_else(|| env!("CARGO_BIN_EXE_rdfs").into());
        fs::create_dir(self.path("bin")).unwrap();
        if fs::hard_link(&built, self.binary()).is_err() {
            // Were it copied here, another thread's child could inherit it open, and so busy.
            Command::new("cp").arg(built).arg(self.binary()).succeeds();
        }
        symlink("rdfs", self.path("bin/mount.rdfs")).unwrap();
    }

    /// Gives the test this long from now before it counts as hung.
    pub fn allow(&self, limit: Duration) {
        self.watchdog.send(limit).unwrap();
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root.join(name)
    }

    pub fn directory(&self, name: &str) -> PathBuf {
        fs::create_dir_all(self.path(name)).unwrap();
        self.path(name)
    }

    pub fn binary(&self) -> PathBuf {
        self.path("bin/rdfs")
    }

    /// Runs in the sandbox, with `rdfs` and `mount.rdfs` on its `PATH`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let inherited = env::var_os("PATH").unwrap_or_default();
        let path = [self.path("bin")].into_iter();
        let path = env::join_paths(path.chain(env::split_paths(&inherited))).unwrap();
        let mut command = Command::new(program);
        (command.current_dir(&self.root).env("PATH", path))
            .env("LC_ALL", "C")
            .env_remove("RDFS_CONFIG");
        command
    }

    /// `words` are split at spaces.
    pub fn rdfs(&self, words: &str) -> Command {
        let mut command = self.command(self.binary());
        command.args(words.split_whitespace());
        command
    }

    /// A bash script that stops at its first failure. Arguments added to it are `$1` and on.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = self.command("bash");
        command.args(["-euo", "pipefail", "-c", script]);
        command.arg(self.path("script"));
        command
    }

    /// A fresh directory to mount on. Its log belongs beside it, with the extension `log`.
    pub fn mountpoint(&self) -> PathBuf {
        let number = self.mounts.fetch_add(1, Ordering::Relaxed) + 1;
        self.directory(&format!("m{number}"))
    }

    #[track_caller]
    pub fn mount_from(&self, source: impl AsRef<OsStr>, options: &str) -> Mount {
        self.mount_by(self.rdfs("mount"), source, options)
    }

    /// `mounter` is a command that takes the arguments of `mount.rdfs`.
    #[track_caller]
    pub fn mount_by(
        &self,
        mut mounter: Command,
        source: impl AsRef<OsStr>,
        options: &str,
    ) -> Mount {
        let path = self.mountpoint();
        let options = format!("log={}.log,{options}", path.display());
        (mounter.arg(source).arg(&path).args(["-o", &options])).succeeds();
        Mount::at(path)
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        clear(&self.root);
        let logs = logs(&self.root);
        let panicked = logs.iter().any(|(_, text)| text.contains("panicked at"));
        let hung = self.hung.load(Ordering::Relaxed);
        let failed = thread::panicking() || hung || panicked;
        for (path, text) in logs.iter().filter(|_| failed) {
            let lines: Vec<_> = text.lines().collect();
            let last = &lines[lines.len().saturating_sub(LOG_LINES)..];
            eprintln!("--- {}\n{}", path.display(), last.join("\n"));
        }
        if !(failed && env::var_os("RDFS_TEST_KEEP").is_some()) {
            let _ = fs::remove_dir_all(&self.root);
        }
        if !thread::panicking() {
            assert!(!hung, "the test hung");
            assert!(!panicked, "a node or a mount panicked");
        }
    }
}

fn watch(test: &str, root: &Path, limits: &Receiver<Duration>, hung: &AtomicBool) {
    let mut limit = TEST_LIMIT;
    loop {
        match limits.recv_timeout(limit) {
            Ok(new) => limit = new,
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) if hung.swap(true, Ordering::Relaxed) => {
                // Straight to the stream, since captured output is lost on exit.
                let line = format!("{test} hangs even without its cluster\n");
                let _ = rustix::io::write(std::io::stderr(), line.as_bytes());
                std::process::exit(1);
            }
            Err(RecvTimeoutError::Timeout) => {
                eprintln!("{test} hangs, so its mounts are aborted and its processes killed");
                clear(root);
                limit = LAST_CHANCE;
            }
        }
    }
}

/// A forced unmount aborts the FUSE connection, which frees whoever waits on it.
fn clear(root: &Path) {
    let table = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
    let mountpoints = table.lines().filter_map(|line| line.split(' ').nth(1));
    for path in mountpoints.rev().map(|path| path.replace("\\040", " ")) {
        if Path::new(&path).starts_with(root) {
            let _ = unmount(path, UnmountFlags::FORCE | UnmountFlags::DETACH);
        }
    }
    let mut killed = Vec::new();
    within(Duration::from_secs(30), || {
        for process in Process::naming(root) {
            let _ = kill_process(process.0, Signal::KILL);
            killed.push(process);
        }
        killed.iter().all(|process| process.is_gone())
    });
}

/// Files named `log` or `*.log` that are not empty, down to a node's directory.
fn logs(root: &Path) -> Vec<(PathBuf, String)> {
    let (mut level, mut logs) = (vec![root.to_owned()], Vec::new());
    for _ in 0..4 {
        let entries = level.iter().flat_map(fs::read_dir).flatten().flatten();
        level = entries.map(|entry| entry.path()).collect();
        level.retain(|path| !path.ends_with("data"));
        level.sort();
        for path in &level {
            if path.ends_with("log") || path.extension() == Some("log".as_ref()) {
                let text = fs::read(path).unwrap_or_default();
                logs.push((path.clone(), String::from_utf8_lossy(&text).into_owned()));
            }
        }
    }
    logs.retain(|(_, text)| !text.is_empty());
    logs
}
