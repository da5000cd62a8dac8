//! Syncs the database in the background. One sync serves all who are waiting for one.

use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::{io, mem};

use rdfs_common::environment::{simulated, unblock};
use tokio::sync::mpsc;

use super::DatabaseError;
use super::engine::Engine;

/// Writers wait once this many are queued for a sync.
const MAX_WAITING_SYNCS: usize = 4096;

/// Runs on the syncing thread, so it must be quick and must not own a `Database`.
pub type OnSynced = Box<dyn FnOnce(Result<(), DatabaseError>) + Send>;

pub struct Syncer {
    // Fields drop in order: closing the queue ends the thread, which is then joined.
    queue: mpsc::Sender<OnSynced>,
    _thread: JoinOnDrop,
}

impl Syncer {
    pub fn start(engine: &Arc<Engine>) -> io::Result<Self> {
        let (queue, waiting) = mpsc::channel(MAX_WAITING_SYNCS);
        let thread = if simulated().is_some() {
            tokio::spawn(sync_in_a_task(Arc::downgrade(engine), waiting));
            None
        } else {
            let (builder, engine) = (thread::Builder::new(), engine.clone());
            #[allow(clippy::disallowed_methods, reason = "a simulation has the task")]
            let thread = (builder.name("rdfs-sync".into()))
                .spawn(move || sync_on_a_thread(&engine, waiting));
            Some(thread?)
        };
        Ok(Self {
            queue,
            _thread: JoinOnDrop(thread),
        })
    }

    pub async fn after_sync(&self, on_synced: OnSynced) {
        if let Err(refused) = self.queue.send(on_synced).await {
            refused.0(Err(DatabaseError::Closed));
        }
    }
}

struct JoinOnDrop(Option<JoinHandle<()>>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        if let Some(thread) = self.0.take() {
            // A panic there has been printed already.
            let _ = thread.join();
        }
    }
}

fn sync_on_a_thread(engine: &Engine, mut queue: mpsc::Receiver<OnSynced>) {
    let mut waiting = Vec::new();
    while queue.blocking_recv_many(&mut waiting, MAX_WAITING_SYNCS) > 0 {
        answer(&mut waiting, engine.sync());
    }
}

/// Nothing joins the task, so it must not keep the database open.
async fn sync_in_a_task(engine: Weak<Engine>, mut queue: mpsc::Receiver<OnSynced>) {
    let mut waiting = Vec::new();
    while queue.recv_many(&mut waiting, MAX_WAITING_SYNCS).await > 0 {
        let engine = engine.clone();
        let synced = unblock(move || engine.upgrade().map(|engine| engine.sync())).await;
        let result = synced.ok().flatten();
        answer(&mut waiting, result.unwrap_or(Err(DatabaseError::Closed)));
    }
}

fn answer(waiting: &mut Vec<OnSynced>, result: Result<(), DatabaseError>) {
    for on_synced in mem::take(waiting) {
        on_synced(result.clone());
    }
}
