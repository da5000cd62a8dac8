//! The mounts' daemons, and the way in which programs call them. There is no kernel in between.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use rdfs_common::address::Address;
use rdfs_common::config::ClientConfig;
use rdfs_common::identity::Identity;
use rdfs_common::ids::MountId;
use rdfs_common::router::Router;
use rdfs_common::wire::FsError;
use rdfs_fuse_client::Error;
use rdfs_fuse_client::fs::{DEFAULT_CACHE_BYTES, Fs};
use rdfs_simulation::{Activity, Door, MachineId, ProcessId, World, now};
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::name_of;
pub use crate::checks::ledger::Ledger;
use crate::dice::Dice;
use crate::history;

const POLL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failed {
    Error(Error),
    MountDied,
    /// An `rdfs` command has failed, or has been killed.
    Command,
}

impl From<FsError> for Failed {
    fn from(error: FsError) -> Self {
        Self::Error(error.into())
    }
}

/// One run of a mount's daemon. It cannot be unmounted while a program has it.
pub struct Mount {
    pub id: MountId,
    pub ledger: Arc<Ledger>,
    pub syncs_on_close: bool,
    door: Door,
    fs: Weak<Fs>,
}

impl Mount {
    /// Runs `work` in the daemon. Dropping the future abandons it, as a signal does.
    pub async fn call<T, F>(
        &self,
        work: impl FnOnce(Arc<Fs>) -> F + Send + 'static,
    ) -> Result<T, Failed>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Error>> + Send,
    {
        let (fs, ledger) = (self.fs.clone(), self.ledger.clone());
        let working = async move {
            let result = work(fs.upgrade()?).await;
            Some(result.inspect_err(|error| ledger.note_error(*error)))
        };
        let result = self.door.call(Box::pin(working)).await.flatten();
        result.ok_or(Failed::MountDied)?.map_err(Failed::Error)
    }

    /// As `sync MOUNTPOINT`.
    pub async fn sync(&self) -> Result<(), Failed> {
        let ledger = self.ledger.clone();
        self.call(async move |fs| sync_all(&fs, &ledger).await)
            .await
    }
}

async fn sync_all(fs: &Arc<Fs>, ledger: &Ledger) -> Result<(), Error> {
    let start = now();
    let result = fs.sync_all().await;
    match result {
        Ok(()) => ledger.note_clean_sync(start),
        Err(error) => ledger.note_error(error),
    }
    result
}

#[derive(Default)]
pub struct Mounts {
    all: Mutex<Vec<Arc<Mount>>>,
    /// Programs seldom turn to these, or all would soon be waiting on one that is cut off.
    shunned: Mutex<Vec<String>>,
}

impl Mounts {
    pub fn all(&self) -> Vec<Arc<Mount>> {
        let mut mounts = self.all.lock();
        mounts.retain(|mount| !mount.ledger.is_dead());
        mounts.clone()
    }

    /// Waits until there is one.
    pub async fn any(&self, rng: &mut Rng) -> Arc<Mount> {
        loop {
            let mut mounts = self.all();
            if !rng.one_in(16) {
                mounts.retain(|mount| !self.shunned.lock().contains(&mount.ledger.name));
            }
            match rng.choice(mounts) {
                Some(mount) => return mount,
                None => sleep(POLL).await,
            }
        }
    }

    /// Until the result is dropped.
    pub fn shun(self: &Arc<Self>, machine: MachineId) -> Shunning {
        self.shunned.lock().push(name_of(machine));
        Shunning(self.clone(), name_of(machine))
    }
}

pub struct Shunning(Arc<Mounts>, String);

impl Drop for Shunning {
    fn drop(&mut self) {
        let mut shunned = self.0.shunned.lock();
        let found = shunned.iter().position(|name| *name == self.1);
        found.map(|index| shunned.remove(index));
    }
}

pub struct Daemon {
    pub machine: MachineId,
    pub name: String,
    /// A fault has it down, frozen or suspended, and will bring it back.
    pub is_held: bool,
    life: Option<Life>,
}

struct Life {
    process: ProcessId,
    ledger: Arc<Ledger>,
    unmount: Option<oneshot::Sender<()>>,
}

impl Daemon {
    pub(super) fn new(machine: MachineId) -> Self {
        Self {
            machine,
            name: name_of(machine),
            is_held: true,
            life: None,
        }
    }

    pub fn has_process(&self) -> bool {
        self.life.is_some()
    }

    pub(super) fn supervise(
        &mut self,
        world: &mut World,
        mounts: &Arc<Mounts>,
        client_file: impl FnOnce() -> PathBuf,
        addresses: impl FnOnce() -> Vec<Address>,
        rng: &mut Rng,
    ) {
        if self.life.is_some() || self.is_held {
            return;
        }
        let (unmount, is_unmounted) = oneshot::channel();
        let ledger = Arc::new(Ledger::new(&self.name));
        let door = Rc::<RefCell<Option<Door>>>::default();
        let serving = Serving {
            config: ClientConfig::load(client_file()).expect("rdfs has written it"),
            addresses: addresses(),
            mounts: mounts.clone(),
            ledger: ledger.clone(),
            door: door.clone(),
            rng: rng.fork(),
        };
        let process = world.start(self.machine, serving.serve(is_unmounted));
        door.replace(world.door(process));
        self.life = Some(Life {
            process,
            ledger,
            unmount: Some(unmount),
        });
    }

    pub(super) fn note_end(&mut self, process: ProcessId) {
        if let Some(life) = self.life.take_if(|life| life.process == process) {
            life.ledger.note_death();
        }
    }

    pub fn kill(&mut self, world: &mut World) {
        if let Some(life) = self.life.take() {
            life.ledger.note_death();
            world.kill(life.process);
        }
        world.set_activity(self.machine, Activity::Running);
    }

    /// Once programs have let go of it, it stores everything and ends. It is then mounted again.
    pub fn unmount(&mut self, world: &mut World) {
        if let Some(life) = &mut self.life {
            life.unmount = None;
            world.poke(life.process);
        }
    }
}

struct Serving {
    config: ClientConfig,
    addresses: Vec<Address>,
    mounts: Arc<Mounts>,
    ledger: Arc<Ledger>,
    door: Rc<RefCell<Option<Door>>>,
    rng: Rng,
}

impl Serving {
    async fn serve(mut self, is_unmounted: oneshot::Receiver<()>) {
        let identity = Identity::load(&self.config.credentials).expect("rdfs has written it");
        let router = loop {
            match Router::connect(&identity, &self.addresses).await {
                Ok(router) => break router,
                Err(_) => sleep(POLL).await,
            }
        };
        let cache_bytes = self.rng.pick([1, DEFAULT_CACHE_BYTES]);
        let syncs_on_close = self.rng.one_in(6);
        let fs = Fs::new(router, cache_bytes, syncs_on_close);
        let mount = Arc::new(Mount {
            id: fs.mount_id(),
            ledger: self.ledger.clone(),
            syncs_on_close,
            door: self.door.take().expect("it is set before the first turn"),
            fs: Arc::downgrade(&fs),
        });
        history::event(format_args!("  {} is mounted", self.ledger.name));
        self.mounts.all.lock().push(mount.clone());
        let sync_now_and_then = async {
            loop {
                sleep(self.rng.milliseconds(2_000..20_000)).await;
                // The ledger has the result.
                let _ = sync_all(&fs, &self.ledger).await;
            }
        };
        tokio::select! {
            _ = is_unmounted => {}
            () = sync_now_and_then => {}
        }
        self.mounts.all.lock().retain(|other| other.id != mount.id);
        while Arc::strong_count(&mount) > 1 {
            sleep(POLL).await;
        }
        let result = sync_all(&fs, &self.ledger).await;
        fs.close().await;
        history::event(format_args!(
            "  {} is unmounted: {result:?}",
            self.ledger.name
        ));
    }
}
