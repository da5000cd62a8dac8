//! Runs the operator's commands that put a machine to sleep or wake it.

use std::io;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rdfs_common::environment::simulated;
use tokio::time::sleep;

const COMMAND_POLL: Duration = Duration::from_millis(20);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);

/// A command does not outlive the node that ran it.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        // Both fail only for a process that has ended already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub async fn run_command(words: &[String], directory: &Path) -> io::Result<()> {
    let (program, arguments) = words.split_first().ok_or(io::ErrorKind::InvalidInput)?;
    if let Some(environment) = simulated() {
        return environment.run_program(words);
    }
    let mut command = Command::new(program);
    let mut running = Running(
        command
            .args(arguments)
            .current_dir(directory)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .spawn()?,
    );
    let start = Instant::now();
    while start.elapsed() < COMMAND_TIMEOUT {
        match running.0.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(io::Error::other(format!("{program} ended with {status}"))),
            None => sleep(COMMAND_POLL).await,
        }
    }
    Err(io::ErrorKind::TimedOut.into())
}
