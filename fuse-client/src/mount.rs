//! A mount's life: connect, mount, serve, drain.

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use fuser::{Config, MountOption, Session, SessionACL};
use rdfs_common::address::Address;
use rdfs_common::identity::{Identity, Role};
use rdfs_common::ids::ShardId;
use rdfs_common::inode::{Attr, Kind};
use rdfs_common::level::Level;
use rdfs_common::router::{RouteError, Router};
use rdfs_common::wire::{FsError, ListSnapshots, Refusal};
use thiserror::Error;
use tokio::runtime::{Handle, Runtime};
use tokio::time::{sleep, timeout};

use crate::fs::{DEFAULT_CACHE_BYTES, Fs};
use crate::fuse::{Adapter, Invalidator};
use crate::mountpoint::{Device, OwnMount, Pinned, is_dead_mount};
use crate::replace::Unattached;

/// Long enough for an election.
const ROOT_TIMEOUT: Duration = Duration::from_secs(10);
const MAP_INTERVAL: Duration = Duration::from_secs(5);
const MAX_THREADS: usize = 4;
const KERNEL_READ_AHEAD_KIB: &str = "1024";

pub struct MountSettings {
    pub identity: Identity,
    pub seeds: Vec<Address>,
    /// The directory to mount, as a path from the root.
    pub subdirectory: Vec<u8>,
    pub mountpoint: PathBuf,
    /// What the mount table shows as mounted.
    pub source: String,
    pub timeout: Option<Duration>,
    /// Makes `close` wait as `fsync` does.
    pub sync_close: bool,
    /// Overrides any other placement deadline.
    pub deadline: Option<Duration>,
    pub read_only: bool,
    pub allow_other: bool,
    pub cache_bytes: Option<u64>,
    /// Generic options such as `nosuid`. Of two that disagree, the later counts.
    pub kernel_options: Vec<String>,
}

#[derive(Debug, Error)]
pub enum MountError {
    #[error("mount point {}: {cause}", path.display())]
    Mountpoint { path: PathBuf, cause: io::Error },
    #[error("the credential of {0} is not for mounting: use a client file, such as client.toml")]
    NotAMount(String),
    #[error(transparent)]
    Route(#[from] RouteError),
    #[error("cannot mount {path}: {cause}")]
    Subdirectory { path: String, cause: Refusal },
    #[error("the cluster answers, but too few of its nodes are up to serve {0}")]
    Unavailable(String),
    #[error("there is no snapshot named `{0}`: see `rdfs snapshot list`")]
    NoSnapshot(String),
    #[error("snapshots need level 2: run `rdfs upgrade finish`")]
    NoSnapshotsYet,
    #[error("the kernel refused the mount: {0}")]
    Kernel(io::Error),
    #[error("cannot run the mount: {0}")]
    System(#[from] io::Error),
    #[error("data that was written before the unmount could not be stored")]
    Unwritten,
    #[error("cannot replace the mount on {}: {cause}", path.display())]
    Replace { path: PathBuf, cause: io::Error },
}

impl MountError {
    pub fn is_permission(&self) -> bool {
        match self {
            Self::NotAMount(_) => true,
            Self::Mountpoint { cause, .. } | Self::Kernel(cause) => {
                cause.kind() == io::ErrorKind::PermissionDenied
            }
            _ => false,
        }
    }
}

pub struct Mount {
    runtime: Runtime,
    fs: Arc<Fs>,
    session: JoinHandle<io::Result<()>>,
    unmounter: Unmounter,
    timeout: Option<Duration>,
}

impl Mount {
    /// Returns once the file system is mounted. It takes the place of a dead mount.
    pub fn start(settings: MountSettings) -> Result<Self, MountError> {
        Self::start_as(settings, None, None)
    }

    /// Takes the place of `old`, which is mounted on the mount point. Files that are open there stay
    /// with its daemon. An error leaves it as it was. See [`crate::check_can_replace`].
    pub fn replace(settings: MountSettings, old: Device) -> Result<Self, MountError> {
        Self::start_as(settings, None, Some(old))
    }

    /// Mounts the snapshot of that name if there is one, and replaces `old` if there is one.
    pub fn start_as(
        mut settings: MountSettings,
        snapshot: Option<&[u8]>,
        old: Option<Device>,
    ) -> Result<Self, MountError> {
        settings.read_only |= snapshot.is_some();
        let unusable = |cause| MountError::Mountpoint {
            path: settings.mountpoint.clone(),
            cause,
        };
        let mountpoint = settings.mountpoint.canonicalize().map_err(unusable)?;
        // A mount that is being replaced is asked nothing, since its daemon may hang.
        if old.is_none() && !is_dead_mount(&mountpoint) {
            ensure_directory(&mountpoint).map_err(unusable)?;
        }
        let cores = std::thread::available_parallelism().map_or(2, usize::from);
        // The programs need cores too, and workers that have none only wake each other.
        let workers = (cores / 2).clamp(1, MAX_THREADS);
        let config = kernel_config(&settings, cores.clamp(2, MAX_THREADS))?;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(workers)
            .enable_all()
            .build()?;
        let (fs, root) = runtime.block_on(connect(&settings, snapshot))?;
        // Only now, or programs would write to the bare directory for as long as the cluster is down.
        if old.is_none() && is_dead_mount(&mountpoint) {
            (Pinned::at(&mountpoint).and_then(Pinned::detach)).map_err(unusable)?;
        }

        let adapter = Adapter::new(fs.clone(), root, runtime.handle().clone(), settings.timeout);
        let (session, device, unattached) =
            open_session(adapter, config, old.is_none().then_some(&mountpoint))
                .map_err(MountError::Kernel)?;
        let invalidator = Invalidator::start(
            session.as_fd().try_clone_to_owned()?,
            session.notifier(),
            root.ino,
        )?;
        let own = OwnMount::new(
            mountpoint.clone(),
            device,
            session.as_fd().try_clone_to_owned()?,
        );
        fs.remote.kernel.get_or_init(|| Arc::new(invalidator));
        let session = std::thread::Builder::new()
            .name("fuse".into())
            .spawn(|| session.run())?;
        raise_read_ahead(device);
        if let Some((new, old)) = unattached.zip(old)
            && let Err(cause) = new.take_place_of(&mountpoint, old)
        {
            runtime.block_on(fs.close());
            let path = settings.mountpoint;
            return Err(MountError::Replace { path, cause });
        }
        let unmounter = Unmounter {
            mount: Arc::new(own),
            fs: fs.clone(),
            runtime: runtime.handle().clone(),
        };
        Ok(Self {
            runtime,
            fs,
            session,
            unmounter,
            timeout: settings.timeout,
        })
    }

    pub fn unmounter(&self) -> Unmounter {
        self.unmounter.clone()
    }

    /// Blocks until the file system is unmounted and all that was written to it is stored.
    pub fn wait(self) -> Result<(), MountError> {
        let served = self
            .session
            .join()
            .unwrap_or_else(|_| Err(io::Error::other("a FUSE thread crashed")));
        let drained = self.runtime.block_on(async {
            let drained = timeout(self.timeout.unwrap_or(Duration::MAX), self.fs.sync_all()).await;
            self.fs.close().await;
            drained
        });
        self.runtime.shutdown_background();
        served?;
        drained
            .ok()
            .and_then(Result::ok)
            .ok_or(MountError::Unwritten)
    }
}

#[derive(Clone)]
pub struct Unmounter {
    mount: Arc<OwnMount>,
    fs: Arc<Fs>,
    runtime: Handle,
}

impl Unmounter {
    /// Detaches the mount, if it is still at its mount point. Files that are open on it keep
    /// working until they are closed.
    pub fn unmount(&self) {
        self.mount.detach();
    }

    /// Blocks until all that was written so far is stored, but for no longer than `limit`.
    pub fn store(&self, limit: Duration) {
        let (fs, (stored, done)) = (self.fs.clone(), mpsc::channel());
        let task = (self.runtime).spawn(async move {
            fs.store_all().await;
            let _ = stored.send(());
        });
        let _ = done.recv_timeout(limit);
        task.abort();
    }
}

/// Without a mount point, the mount is left for the caller to attach.
fn open_session(
    adapter: Adapter,
    config: Config,
    mountpoint: Option<&Path>,
) -> io::Result<(Session<Adapter>, Device, Option<Unattached>)> {
    if let Some(path) = mountpoint {
        let session = Session::new(adapter, path, &config)?;
        return Ok((session, Device::at(path)?, None));
    }
    let (mount, connection) = Unattached::mount(&config)?;
    let session = Session::from_fd(adapter, connection, config.acl, config)?;
    Ok((session, mount.device()?, Some(mount)))
}

fn ensure_directory(path: &Path) -> io::Result<()> {
    if path.metadata()?.is_dir() {
        Ok(())
    } else {
        Err(io::ErrorKind::NotADirectory.into())
    }
}

async fn connect(
    settings: &MountSettings,
    snapshot: Option<&[u8]>,
) -> Result<(Arc<Fs>, Attr), MountError> {
    let mut router = Router::connect(&settings.identity, &settings.seeds).await?;
    if let Some(name) = snapshot {
        router = router_for_snapshot(router, name).await?;
    }
    let path = format!(
        "/{}",
        String::from_utf8_lossy(&settings.subdirectory).trim_start_matches('/')
    );
    let root = timeout(ROOT_TIMEOUT, router.resolve(&settings.subdirectory)).await;
    let root = root.map_err(|_| MountError::Unavailable(path.clone()))?;
    let root = root.and_then(|attr| {
        if attr.kind == Kind::Directory {
            Ok(attr)
        } else {
            Err(FsError::NotDirectory.into())
        }
    });
    let root = root.map_err(|cause| MountError::Subdirectory { path, cause })?;
    let cache_bytes = settings.cache_bytes.map_or(DEFAULT_CACHE_BYTES, |bytes| {
        bytes.try_into().unwrap_or(usize::MAX)
    });
    let fs = Fs::new(router, cache_bytes, settings.sync_close);
    if let Some(deadline) = settings.deadline {
        fs.remote.deadline.get_or_init(|| deadline);
    }
    Ok((fs, root))
}

async fn router_for_snapshot(live: Router, name: &[u8]) -> Result<Router, MountError> {
    if live.map().settings.level() < Level::TWO {
        return Err(MountError::NoSnapshotsYet);
    }
    let listing = timeout(ROOT_TIMEOUT, live.ask_shard(ShardId::ROOT, ListSnapshots)).await;
    let catalog =
        (listing.map_err(|_| MountError::Unavailable("/".into()))?).map_err(RouteError::Refused)?;
    let missing = || MountError::NoSnapshot(String::from_utf8_lossy(name).into());
    let router = live.at(catalog.named(name).ok_or_else(missing)?.id);
    // It has no heartbeats, which tell other mounts when nodes go to sleep.
    tokio::spawn(async move {
        loop {
            sleep(MAP_INTERVAL).await;
            let _ = live.refresh_map().await;
        }
    });
    Ok(router)
}

fn kernel_config(settings: &MountSettings, threads: usize) -> Result<Config, MountError> {
    let peer = settings.identity.peer();
    let read_only = match peer.role {
        Role::Mount => settings.read_only,
        Role::ReadOnlyMount => true,
        Role::Node | Role::Admin => return Err(MountError::NotAMount(peer.name.clone())),
    };
    let mut config = Config::default();
    config.n_threads = Some(threads);
    config.acl = if settings.allow_other {
        SessionACL::All
    } else {
        SessionACL::Owner
    };
    config.mount_options = vec![
        MountOption::FSName(settings.source.clone()),
        // The library's own option for this is lost when root mounts.
        MountOption::CUSTOM("subtype=rdfs".into()),
        MountOption::DefaultPermissions,
        if read_only {
            MountOption::RO
        } else {
            MountOption::RW
        },
    ];
    // Root gets what it would on a local disk; the kernel allows nobody else suid or devices.
    let is_root = rustix::process::geteuid().is_root();
    for (name, default, on, off) in [
        ("suid", is_root, MountOption::Suid, MountOption::NoSuid),
        ("dev", is_root, MountOption::Dev, MountOption::NoDev),
        ("exec", true, MountOption::Exec, MountOption::NoExec),
    ] {
        let said = settings
            .kernel_options
            .iter()
            .rfind(|option| option.strip_prefix("no").unwrap_or(option) == name);
        config
            .mount_options
            .push(if said.map_or(default, |said| said == name) {
                on
            } else {
                off
            });
    }
    // Reading never changes an access time, whatever was asked for.
    config.mount_options.push(MountOption::NoAtime);
    if settings
        .kernel_options
        .iter()
        .rfind(|option| matches!(option.as_str(), "sync" | "async"))
        .is_some_and(|said| said == "sync")
    {
        config.mount_options.push(MountOption::Sync);
    }
    Ok(config)
}

/// Larger reads mean fewer trips through the kernel. Only root may set this, so a failure is ignored.
fn raise_read_ahead(Device { major, minor }: Device) {
    let _ = std::fs::write(
        format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"),
        KERNEL_READ_AHEAD_KIB,
    );
}
