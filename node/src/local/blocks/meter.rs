//! Times this node's disk, and the links to it, by the blocks that arrive.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use parking_lot::Mutex;
use rdfs_common::limits::{KIB, MAX_BLOCK_BYTES};
use rdfs_common::map::ClusterMap;
use rdfs_common::transport::{Receiver, TransportError};
use rdfs_common::wire::Measures;

use super::capacity;

/// Anything smaller shows the latency, not the speed.
pub const MIN_SAMPLE_BYTES: usize = 512 * KIB;
const SAMPLES: usize = 8;
const SAMPLE_LIFETIME: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Traffic,
    Probe,
}

/// The latest times for a whole block, oldest first.
#[derive(Default)]
struct Samples(VecDeque<(Instant, Origin, Duration)>);

impl Samples {
    fn add(&mut self, transfer: Transfer, origin: Origin) {
        self.0
            .retain(|(when, from, _)| *from == Origin::Traffic && when.elapsed() < SAMPLE_LIFETIME);
        self.0.drain(..self.0.len().saturating_sub(SAMPLES - 1));
        let time = transfer
            .time
            .mul_f64(MAX_BLOCK_BYTES as f64 / transfer.bytes.max(1) as f64);
        self.0.push_back((Instant::now(), origin, time));
    }

    /// The lower quartile, since other work only ever adds to a time.
    fn reading(&self) -> Option<Reading> {
        let mut times: Vec<Duration> = self.0.iter().map(|(_, _, time)| *time).collect();
        times.sort_unstable();
        Some(Reading {
            time: *times.get(times.len() / 4)?,
            age: self.0.back()?.0.elapsed(),
        })
    }
}

#[derive(Clone, Copy)]
pub struct Reading {
    pub time: Duration,
    pub age: Duration,
}

#[derive(Clone, Copy, Default)]
pub struct Transfer {
    pub bytes: u64,
    pub time: Duration,
}

#[derive(Default)]
pub struct Meter {
    disk: Mutex<Samples>,
    /// By the sending node's name.
    links: Mutex<HashMap<String, Samples>>,
    received_bytes: AtomicU64,
    pub deadline_misses: AtomicU64,
}

impl Meter {
    /// Receives a piece of a block. A node sends on a piece only once it has all of it, so the
    /// time from its first byte to its last is this link's, however slow the one before it is.
    pub async fn receive(
        &self,
        receiver: &mut Receiver,
        buffer: &mut BytesMut,
        bytes: usize,
        transfer: &mut Transfer,
    ) -> Result<(), TransportError> {
        receiver.append(buffer, bytes.min(1)).await?;
        let (start, before) = (Instant::now(), self.received_bytes.load(Relaxed));
        receiver.append(buffer, bytes.saturating_sub(1)).await?;
        // Whatever else arrived meanwhile took its share of the link.
        transfer.bytes +=
            self.received_bytes.fetch_add(bytes as u64, Relaxed) + bytes as u64 - before;
        transfer.time += start.elapsed();
        Ok(())
    }

    pub fn note_link(&self, sender: &str, transfer: Transfer, origin: Origin) {
        self.links
            .lock()
            .entry(sender.into())
            .or_default()
            .add(transfer, origin);
    }

    pub fn note_disk(&self, transfer: Transfer, origin: Origin) {
        self.disk.lock().add(transfer, origin);
    }

    pub fn link(&self, sender: &str) -> Option<Reading> {
        self.links.lock().get(sender)?.reading()
    }

    pub fn disk(&self) -> Option<Reading> {
        self.disk.lock().reading()
    }

    pub fn measures(&self, map: &ClusterMap) -> Measures {
        let micros = |reading: Reading| reading.time.as_micros().try_into().unwrap_or(u32::MAX);
        let links = map
            .present_nodes()
            .filter_map(|node| Some((node.id, micros(self.link(&node.name)?))));
        Measures {
            capacity: *capacity::DETECTED,
            disk_micros: self.disk().map(micros),
            network_micros: links.collect(),
            deadline_misses: self.deadline_misses.load(Relaxed),
        }
    }
}
