//! Seeded programs that run on all mounts at once, and record a history.

mod client;
mod content;
mod doomed;
mod files;
mod journal;
mod names;
mod workloads;

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, RwLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fastrand::Rng;

pub use self::client::Client;
pub use self::doomed::Doomed;
pub use self::journal::Journal;
use self::workloads::{Board, WORKLOADS, Worker};
use crate::history::History;
use crate::rig::Cluster;

const SHARDS: usize = 3;
/// Leaves two cores enough time for the nodes and mounts.
const REST_MILLISECONDS: Range<u64> = 20..250;

pub struct Load {
    pub journal: Arc<Journal>,
    /// One for each mount.
    clients: Vec<Client>,
    board: Arc<Board>,
    control: Arc<Control>,
    /// Each with the count of its finished steps.
    workers: Vec<(JoinHandle<()>, Arc<AtomicU64>)>,
}

#[derive(Default)]
struct Control {
    /// Shared for the length of a step.
    gate: RwLock<()>,
    winding_down: AtomicBool,
    stopped: AtomicBool,
}

impl Load {
    pub fn start(cluster: &Cluster, seed: u64) -> Self {
        let (journal, mut random) = (Journal::new(), Rng::with_seed(seed));
        let mounts = 0..cluster.mounts.len();
        let clients: Vec<_> = (mounts.clone().map(|it| journal.client(cluster, it))).collect();
        let mut load = Self {
            journal,
            board: Board::set_up(&clients),
            clients: clients.clone(),
            control: Arc::default(),
            workers: Vec::new(),
        };
        for mount in mounts {
            for step in WORKLOADS {
                let worker = Worker::new(&clients, mount, load.board.clone(), random.fork());
                load.spawn(worker, step);
            }
        }
        load
    }

    fn spawn(&mut self, mut worker: Worker, step: fn(&mut Worker)) {
        let (control, steps) = (self.control.clone(), Arc::new(AtomicU64::new(0)));
        let counted = steps.clone();
        let thread = thread::spawn(move || {
            while !control.stopped.load(Relaxed) {
                if !control.winding_down.load(Relaxed) {
                    let inside = control.gate.read();
                    step(&mut worker);
                    drop(inside);
                    counted.fetch_add(1, Relaxed);
                }
                thread::sleep(Duration::from_millis(worker.random.u64(REST_MILLISECONDS)));
            }
        });
        self.workers.push((thread, steps));
    }

    /// Returns a test of whether every program has finished so many steps since now.
    pub fn progress(&self, steps: u64) -> impl Fn() -> Result<(), String> + use<> {
        let goals: Vec<_> = (self.workers.iter())
            .map(|(_, done)| (done.clone(), done.load(Relaxed) + steps))
            .collect();
        move || match (goals.iter()).position(|(done, goal)| done.load(Relaxed) < *goal) {
            None => Ok(()),
            Some(stuck) => {
                let (mount, workload) = (stuck / WORKLOADS.len(), stuck % WORKLOADS.len());
                Err(format!("workload {workload} waits on mount {mount}"))
            }
        }
    }

    /// No program runs until the result is dropped.
    pub fn pause(&self) -> impl Sized {
        self.control.gate.write().unwrap()
    }

    /// Unlike a pause, this lets `work` begin while steps are under way. No new ones start.
    pub fn wind_down_during(&self, work: impl FnOnce()) {
        self.control.winding_down.store(true, Relaxed);
        work();
        self.control.winding_down.store(false, Relaxed);
    }

    /// Has another mount see each mount's unsynced names, after which nothing excuses their loss.
    /// The programs must be paused.
    pub fn witness_names(&self) {
        for owner in 0..self.clients.len() {
            self.clients[(owner + 1) % self.clients.len()].list(owner);
        }
    }

    pub fn write_doomed(&self) -> Doomed {
        Doomed::write(&self.clients, &self.board)
    }

    /// Ends the programs, and reads everything back through a new mount, which has nothing cached.
    pub fn finish(mut self, cluster: &mut Cluster) -> History {
        self.control.stopped.store(true, Relaxed);
        for (thread, _) in self.workers.drain(..) {
            thread.join().unwrap();
        }
        cluster.remount(0);
        let auditor = self.journal.client(cluster, 0);
        self.board.audit(&auditor, cluster.mounts.len());
        self.journal.history()
    }
}

impl Drop for Load {
    /// Does not wait: after a failure, a program may be stuck until its mount has gone.
    fn drop(&mut self) {
        self.control.stopped.store(true, Relaxed);
    }
}
