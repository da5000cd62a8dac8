//! `rdfs mount` and `mount.rdfs`.

pub mod arguments;
pub mod daemon;
mod holders;
pub mod namespace;
mod options;
mod replace;
mod serve;
pub mod source;

use std::collections::HashSet;
use std::ffi::OsString;
use std::process::ExitCode;
use std::time::Duration;

use rdfs_common::router::RouteError;
use rdfs_fuse_client::MountError;
use serde::{Deserialize, Serialize};

use self::arguments::Invocation;
use crate::failure::Failure;
use crate::output;

pub const HELP: &str = "\
Mount an rdfs file system

Usage: mount.rdfs SOURCE MOUNTPOINT [-sfnv] [-o OPTIONS]
       rdfs mount SOURCE MOUNTPOINT [-sfnv] [-o OPTIONS]

SOURCE is one of:
  CLIENT.toml[:/SUBDIR]             a client file, which has the nodes' addresses and a credential
  HOST[:PORT][,HOST...]:/[SUBDIR]   some of the nodes; the credential comes from conf=

Flags:
  -s            Ignore unknown options
  -f            Check the config and the mount point, but do not mount
  -v            Print what was mounted
  -N NAMESPACE  Mount in this mount namespace: a path or a process id
  -n, -t TYPE   Accepted for mount(8), with no effect

Options, besides ro, nosuid, noatime and the other generic ones:
  conf=FILE        The client file for a HOST source [default: /etc/rdfs/client.toml]
  timeout=SECONDS  Fail a call with EIO after waiting this long [default: no limit]
  sync_close       Make close wait until the data is stored
  cache=SIZE       Memory for cached data, such as 512MiB
  allow_other      Serve all users [default for root; noallow_other turns it off]
  deadline=TIME    The placement deadline for this mount's writes; see `rdfs deadline --help`
  snapshot=NAME    Mount that snapshot, read-only; see `rdfs snapshot --help`
  replace          Take the place of the rdfs mount that is there, without stopping its
                   programs; their open files stay with the old daemon (root, Linux 6.5)
  foreground       Stay in the foreground and log to standard error
  log=FILE         Log to this file, not to syslog

Examples:
  rdfs mount demo/client.toml /mnt
  mount -t rdfs n1,n2:/projects /mnt -o ro,timeout=60
  mount -o replace /projects     move a mount in fstab to the rdfs that is now installed
";

/// Set to 1 for the mounts that systemd makes: after a power cut, the nodes may come up last.
const WAIT_VARIABLE: &str = "RDFS_MOUNT_WAIT";
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// The exit codes of mount(8).
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Code {
    UsageOrPermission = 1,
    System = 2,
    MountFailure = 32,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MountFailure {
    code: Code,
    pub failure: Failure,
    /// The cluster is not serving yet, so a later attempt may work.
    is_temporary: bool,
}

impl Code {
    fn because(self, error: impl Into<anyhow::Error>) -> MountFailure {
        let error = error.into();
        MountFailure {
            code: self,
            failure: Failure::of(&error),
            is_temporary: error.downcast_ref().is_some_and(is_temporary),
        }
    }
}

fn is_temporary(error: &MountError) -> bool {
    match error {
        MountError::Route(RouteError::Transport(error)) => !error.is_permanent(),
        MountError::Route(RouteError::Silent(_) | RouteError::Unfounded(_)) => true,
        MountError::Unavailable(_) => true,
        _ => false,
    }
}

impl From<anyhow::Error> for MountFailure {
    fn from(error: anyhow::Error) -> Self {
        Code::MountFailure.because(error)
    }
}

pub fn run(arguments: &[OsString]) -> ExitCode {
    match mount(arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(MountFailure { code, failure, .. }) => {
            failure.print();
            ExitCode::from(code as u8)
        }
    }
}

fn mount(arguments: &[OsString]) -> Result<(), MountFailure> {
    let invocation = arguments::parse(arguments, rustix::process::geteuid().is_root());
    let request = match invocation.map_err(|error| Code::UsageOrPermission.because(error))? {
        Invocation::Help => return Ok(output::to_stdout(HELP)?),
        Invocation::Version => {
            return Ok(output::line(concat!("rdfs ", env!("CARGO_PKG_VERSION")))?);
        }
        Invocation::Mount(request) => request,
    };
    let announce = |what: &str| {
        let (source, mountpoint) = (
            request.source_as_typed.display(),
            request.mountpoint.display(),
        );
        // The exit code is about the mount, whatever becomes of the message.
        if request.verbose {
            let _ = output::line(format!("{source} {what} on {mountpoint}"));
        }
    };
    if daemon::is_this_process() {
        daemon::serve(&request)
    } else if request.fake {
        serve::prepare(&request).map(|_| announce("would be mounted"))
    } else if request.options.foreground {
        let served = serve::start(&request, false)?;
        served.warnings.iter().for_each(output::warn);
        announce("is mounted");
        served.wait()
    } else {
        spawn_when_served(arguments).map(|()| announce("is mounted"))
    }
}

/// The wait has no bound here: whoever asks for it sets the time limit.
fn spawn_when_served(arguments: &[OsString]) -> Result<(), MountFailure> {
    let waits = std::env::var_os(WAIT_VARIABLE).is_some_and(|value| value == "1");
    let mut causes_shown = HashSet::new();
    loop {
        match daemon::spawn(arguments) {
            Err(refused) if waits && refused.is_temporary => {
                if causes_shown.insert(refused.failure.to_string()) {
                    output::warn(format!("waiting for the cluster: {}", refused.failure));
                }
                std::thread::sleep(RETRY_PAUSE);
            }
            answer => return answer,
        }
    }
}
