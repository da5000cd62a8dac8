//! The life of a mount: checked, started, and served until it is unmounted.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rdfs_common::config::ClientConfig;
use rdfs_common::identity::{Identity, IdentityError};
use rdfs_common::limits::SNAPSHOTS_NAME;
use rdfs_fuse_client::{Mount, MountSettings, is_dead_mount};
use tokio::runtime::Runtime;

use super::arguments::Request;
use super::source::Cluster;
use super::{Code, MountFailure, namespace, replace};
use crate::failure::hinted;
use crate::logging::Format;
use crate::mount_table::{self, MountTable, Mounted};
use crate::output::shell_word;
use crate::signals::StopSignals;
use crate::verbs::umount::store::Daemon;
use crate::{admin, logging, process};

const DEFAULT_CONFIG: &str = "/etc/rdfs/client.toml";
/// After SIGTERM, how long the daemon stays mounted to store its writes. It stores any rest unmounted.
const STORE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Plan {
    settings: MountSettings,
    /// The mount that the new one replaces.
    old: Option<Mounted>,
}

pub struct Served {
    mount: Mount,
    has_replaced: bool,
    pub warnings: Vec<String>,
}

/// All the checks that need no cluster.
pub fn prepare(request: &Request) -> Result<Plan, MountFailure> {
    if let Some(namespace) = &request.namespace {
        namespace::enter(namespace).map_err(|error| Code::System.because(error))?;
    }
    let Request {
        source, options, ..
    } = request;
    let mountpoint = mount_table::resolve(&request.mountpoint)?;
    let old = match options.replace {
        true => replace::old_mount(&mountpoint)?,
        false => None,
    };
    if old.is_none() {
        check_mountpoint(&mountpoint, &request.mountpoint)?;
    }
    let file = match &source.cluster {
        Cluster::File(file) => file,
        Cluster::Hosts(_) => options.conf.as_deref().unwrap_or(Path::new(DEFAULT_CONFIG)),
    };
    let (config, identity) = load(file)?;
    let (seeds, mut shown) = match &source.cluster {
        Cluster::Hosts(hosts) => (hosts.clone(), request.source_as_typed.clone()),
        // Other commands read the source back from the mount table, in other working directories.
        Cluster::File(file) => {
            let mut shown = mount_table::resolve(file)?.into_os_string();
            if source.subdirectory != Path::new("/") || options.snapshot.is_some() {
                shown.extend([":".as_ref(), source.subdirectory.as_os_str()]);
            }
            (config.nodes, shown)
        }
    };
    // So that no command takes a path on this mount for a live one.
    if let Some(name) = &options.snapshot {
        let list = OsStr::from_bytes(SNAPSHOTS_NAME);
        shown = Path::new(&shown).join(list).join(name).into();
    }
    let settings = MountSettings {
        read_only: options.read_only,
        identity,
        seeds,
        subdirectory: source.subdirectory.as_os_str().as_encoded_bytes().into(),
        mountpoint,
        source: shown.to_string_lossy().into(),
        timeout: options.timeout,
        sync_close: options.sync_close,
        deadline: options.deadline,
        allow_other: options.allow_other,
        cache_bytes: options.cache_bytes.or(config.cache_bytes),
        kernel_options: options.kernel.iter().map(|&option| option.into()).collect(),
    };
    Ok(Plan { settings, old })
}

pub fn start(request: &Request, in_background: bool) -> Result<Served, MountFailure> {
    let Plan { settings, old } = prepare(request)?;
    match &request.options.log {
        Some(file) => {
            log_to(file).with_context(|| format!("cannot open the log {}", file.display()))?;
        }
        None if in_background => logging::to_syslog(Format::chosen()),
        None => logging::to_stderr(Format::chosen()),
    }
    std::env::set_current_dir("/").context("cannot leave the working directory")?;
    process::raise_open_file_limit();

    // Caught before mounting, since dying of a signal would leave a dead mount behind.
    let runtime = admin::runtime()?;
    let signals = runtime.block_on(async { StopSignals::catch() })?;
    // While a path still leads to it.
    let old_daemon = old.as_ref().map(Daemon::of);
    let snapshot = (request.options.snapshot.as_ref()).map(|name| name.as_encoded_bytes());
    let started = Mount::start_as(settings, snapshot, old.as_ref().map(|old| old.device));
    let mut served = Served {
        mount: started.map_err(|error| failure(error.is_permission(), error))?,
        has_replaced: old.is_some(),
        warnings: Vec::new(),
    };
    match served.unmount_on(signals, runtime) {
        Ok(()) => {}
        Err(error) if served.has_replaced => {
            (served.warnings).push(format!("the new daemon will ignore SIGTERM: {error}"));
        }
        Err(error) => {
            served.undo();
            return Err(Code::System.because(error));
        }
    }
    if let Some((old, daemon)) = old.as_ref().zip(old_daemon) {
        served.warnings.extend(replace::retire(old, daemon));
    }
    Ok(served)
}

impl Served {
    /// Unmounts, unless this mount has replaced another: programs are using that mount point.
    pub fn undo(&self) {
        if !self.has_replaced {
            self.mount.unmounter().unmount();
        }
    }

    pub fn wait(self) -> Result<(), MountFailure> {
        self.mount
            .wait()
            .map_err(|error| Code::MountFailure.because(error))
    }

    fn unmount_on(&self, mut signals: StopSignals, runtime: Runtime) -> io::Result<()> {
        let unmounter = self.mount.unmounter();
        let watch = move || {
            loop {
                runtime.block_on(signals.next());
                unmounter.store(STORE_TIMEOUT);
                unmounter.unmount();
            }
        };
        thread::Builder::new()
            .name("signals".into())
            .spawn(watch)
            .map(drop)
    }
}

fn failure(is_permission: bool, error: impl Into<anyhow::Error>) -> MountFailure {
    if is_permission {
        Code::UsageOrPermission.because(error)
    } else {
        Code::MountFailure.because(error)
    }
}

fn load(file: &Path) -> Result<(ClientConfig, Identity), MountFailure> {
    let config = ClientConfig::load(file).map_err(|error| match error.io_kind() {
        Some(ErrorKind::NotFound) if file == Path::new(DEFAULT_CONFIG) => {
            hinted(error, "name the cluster's client.toml with `-o conf=FILE`").into()
        }
        Some(ErrorKind::IsADirectory) => {
            hinted(error, "name the client.toml in that directory").into()
        }
        kind => failure(kind == Some(ErrorKind::PermissionDenied), error),
    })?;
    let identity = Identity::load(&config.credentials).map_err(|error| {
        let denied = matches!(
            &error,
            IdentityError::Read { cause, .. } if cause.kind() == ErrorKind::PermissionDenied
        );
        failure(denied, error)
    })?;
    Ok((config, identity))
}

fn check_mountpoint(path: &Path, as_typed: &Path) -> Result<(), MountFailure> {
    let shown = as_typed.display();
    if MountTable::read()?.rdfs_at(path).is_some() {
        if is_dead_mount(path) {
            return Ok(());
        }
        let hint = format!(
            "add `-o replace` to take its place, or unmount it first: umount {}",
            shell_word(path)
        );
        return Err(hinted(format_args!("rdfs is already mounted on {shown}"), hint).into());
    }
    match path.metadata() {
        Ok(metadata) if metadata.is_dir() => Ok(()),
        Ok(_) => Err(anyhow!("the mount point {shown} is not a directory").into()),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Err(anyhow!("the mount point {shown} does not exist").into())
        }
        Err(error) => Err(failure(
            error.kind() == ErrorKind::PermissionDenied,
            anyhow!("cannot use the mount point {shown}: {error}"),
        )),
    }
}

/// The file takes the place of standard error, so that a panic is recorded too.
fn log_to(file: &Path) -> io::Result<()> {
    rustix::stdio::dup2_stderr(File::options().create(true).append(true).open(file)?)?;
    // A line of fstab cannot set a variable.
    let is_json = file
        .extension()
        .is_some_and(|end| end == "json" || end == "jsonl");
    logging::to_stderr(if is_json {
        Format::Json
    } else {
        Format::chosen()
    });
    Ok(())
}
