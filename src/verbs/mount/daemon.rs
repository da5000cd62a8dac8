//! Going into the background. The program runs itself again, and that daemon answers on a pipe,
//! with one line, that it has mounted or exactly why not.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::process::Stdio;

use anyhow::{Context, Result, anyhow};

use super::arguments::Request;
use super::{Code, MountFailure, serve};
use crate::{output, process};

const DAEMON_VARIABLE: &str = "RDFS_MOUNT_DAEMON";

type Answer = Result<(), MountFailure>;
/// What the daemon writes to the pipe. A success carries warnings for the user.
type Report = Result<Vec<String>, MountFailure>;

pub(super) fn is_this_process() -> bool {
    std::env::var_os(DAEMON_VARIABLE).is_some()
}

/// The arguments that the daemon of this mount runs with.
pub fn command_line(arguments: &[OsString]) -> Vec<OsString> {
    [&["mount".into()], arguments].concat()
}

/// Returns once the mount answers.
pub fn spawn(arguments: &[OsString]) -> Answer {
    ask(arguments).map_err(|error| Code::System.because(error))?
}

fn ask(arguments: &[OsString]) -> Result<Answer> {
    let mut command = process::detached(&command_line(arguments))?;
    let spawned = command
        .env(DAEMON_VARIABLE, "1")
        .stdout(Stdio::piped())
        .spawn();
    let mut daemon = spawned.context("cannot start the mount daemon")?;
    let mut line = String::new();
    if let Some(pipe) = daemon.stdout.take() {
        (BufReader::new(pipe).read_line(&mut line))
            .context("cannot read the mount daemon's answer")?;
    }
    match serde_json::from_str::<Report>(&line) {
        Ok(Ok(warnings)) => {
            warnings.iter().for_each(output::warn);
            Ok(Ok(()))
        }
        Ok(Err(failure)) => {
            // A caller that tries again for hours must not collect zombies.
            daemon.wait()?;
            Ok(Err(failure))
        }
        Err(_) => Err(anyhow!("the mount daemon died: {}", daemon.wait()?)),
    }
}

pub(super) fn serve(request: &Request) -> Answer {
    let mut pipe = take_stdout().context("cannot take the pipe to the parent")?;
    let started = serve::start(request, true);
    let report = started.as_ref().map(|served| &served.warnings);
    let line = serde_json::to_string(&report).context("cannot encode the answer")? + "\n";
    let is_delivered = pipe.write_all(line.as_bytes()).is_ok();
    drop(pipe);
    let served = started?;
    (served.warnings.iter()).for_each(|warning| tracing::warn!("{warning}"));
    // The caller was interrupted, and so believes that nothing is mounted.
    if !is_delivered {
        served.undo();
    }
    (served.wait()).inspect_err(|stopped| tracing::error!("{}", stopped.failure))
}

/// Moves the pipe to where no stray print can write to it and no helper program inherits it.
fn take_stdout() -> io::Result<File> {
    let pipe = io::stdout().as_fd().try_clone_to_owned()?;
    rustix::stdio::dup2_stdout(File::options().write(true).open("/dev/null")?)?;
    Ok(pipe.into())
}
