//! Starts programs from a thread with a descriptor table of its own.
//!
//! An ordinary child inherits the test's open files and closes them as it starts. That flushes
//! them behind the test's back, and on a frozen mount it hangs the very command that would heal it.

use std::fs::File;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, mpsc};
use std::thread;

use rustix::process::{Pid, Signal, set_parent_process_death_signal};

use crate::harness::Process;

type Job = Box<dyn FnOnce() + Send>;

/// First used before anything is mounted, so it has no file of a mount to let go of.
static LAUNCHER: LazyLock<mpsc::Sender<Job>> = LazyLock::new(|| {
    let (jobs, queue) = mpsc::channel::<Job>();
    thread::spawn(move || {
        // SAFETY: this closes only the thread's own copies, and no job is given a descriptor.
        let closed = unsafe { libc::close_range(3, u32::MAX, libc::CLOSE_RANGE_UNSHARE as i32) };
        assert_eq!(closed, 0, "close_range: {}", io::Error::last_os_error());
        queue.into_iter().for_each(|job| job());
    });
    jobs
});

fn on_launcher<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> T {
    let (reply, result) = mpsc::channel();
    let job = Box::new(move || drop(reply.send(job())));
    LAUNCHER.send(job).unwrap();
    result.recv().unwrap()
}

/// Runs a program to its end. Returns what it printed, or why it failed.
pub fn attempt(command: Command) -> Result<String, String> {
    attempt_allowing(command, &[0])
}

pub fn attempt_allowing(mut command: Command, codes: &[i32]) -> Result<String, String> {
    let shown = format!("{command:?}");
    let running = on_launcher(|| thread::spawn(move || command.stdin(Stdio::null()).output()));
    let output = (running.join().unwrap()).map_err(|error| format!("{shown}: {error}"))?;
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    if (output.status.code()).is_some_and(|code| codes.contains(&code)) {
        Ok(out.into())
    } else {
        Err(format!("{shown}: {}\n{out}{err}", output.status))
    }
}

#[track_caller]
pub fn run(command: Command) -> String {
    attempt(command).unwrap_or_else(|failure| panic!("{failure}"))
}

/// A program that ends when this is dropped, or when the test process dies.
pub struct Daemon(Child);

impl Daemon {
    pub fn start(mut command: Command, log: PathBuf) -> Self {
        let shown = format!("{command:?}");
        // SAFETY: the closure makes one system call.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
        let child = on_launcher(move || {
            let log = File::options().create(true).append(true).open(log)?;
            command.stdin(Stdio::null()).stdout(log.try_clone()?);
            command.stderr(log).spawn()
        });
        Self(child.unwrap_or_else(|error| panic!("cannot start {shown}: {error}")))
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn process(&self) -> Process {
        Process(Pid::from_child(&self.0))
    }

    pub fn exit(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().unwrap()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
