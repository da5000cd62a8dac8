//! Gathers the history from all threads, on one clock.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::Client;
use crate::history::{Event, Fate, History, Outage, Replacement, Time};
use crate::rig::Cluster;

pub struct Journal {
    began: Instant,
    history: Mutex<History>,
    last_number: AtomicU64,
}

impl Journal {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            began: Instant::now(),
            history: Mutex::default(),
            last_number: AtomicU64::new(0),
        })
    }

    pub fn client(self: &Arc<Self>, cluster: &Cluster, mount: usize) -> Client {
        Client {
            journal: self.clone(),
            mount,
            root: cluster.root(mount),
        }
    }

    pub fn now(&self) -> Time {
        self.began.elapsed()
    }

    /// For content or a name that must be like no other.
    pub fn fresh_number(&self) -> u64 {
        self.last_number.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub fn note(&self, event: Event) {
        self.history.lock().unwrap().events.push(event);
    }

    /// The outage ends now.
    pub fn note_outage(&self, mount: usize, start: Time, fate: Fate) {
        self.history.lock().unwrap().outages.push(Outage {
            mount,
            during: start..self.now(),
            fate,
        });
    }

    /// The replacement ends now.
    pub fn note_replacement(&self, mount: usize, start: Time) {
        let during = start..self.now();
        (self.history.lock().unwrap().replacements).push(Replacement { mount, during });
    }

    pub fn history(&self) -> History {
        self.history.lock().unwrap().clone()
    }
}
