//! How hard mounts are working a node.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdfs_common::limits::KIB;

/// Block bytes that cost about as much as one request.
const BYTES_PER_REQUEST: usize = 64 * KIB;
const WINDOW: Duration = Duration::from_millis(900);

pub struct Load {
    requests: AtomicU64,
    read_bytes: AtomicU64,
    written_bytes: AtomicU64,
    /// When the last window ended, the requests until then, and the rate in it.
    last: Mutex<(Instant, u64, u64)>,
}

impl Default for Load {
    fn default() -> Self {
        Self {
            requests: AtomicU64::new(0),
            read_bytes: AtomicU64::new(0),
            written_bytes: AtomicU64::new(0),
            last: Mutex::new((Instant::now(), 0, 0)),
        }
    }
}

impl Load {
    pub fn note_requests(&self, count: usize) {
        self.requests.fetch_add(count as u64, Relaxed);
    }

    pub fn note_read(&self, bytes: usize) {
        self.read_bytes.fetch_add(bytes as u64, Relaxed);
        self.note_bytes(bytes);
    }

    /// For each copy of a new block.
    pub fn note_written(&self, bytes: usize) {
        self.written_bytes.fetch_add(bytes as u64, Relaxed);
        self.note_bytes(bytes);
    }

    fn note_bytes(&self, bytes: usize) {
        self.note_requests(bytes.div_ceil(BYTES_PER_REQUEST));
    }

    /// Read and written, since the node started.
    pub fn total_bytes(&self) -> (u64, u64) {
        (
            self.read_bytes.load(Relaxed),
            self.written_bytes.load(Relaxed),
        )
    }

    pub fn total_requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    pub fn per_second(&self) -> u64 {
        let (ended, before, rate) = &mut *self.last.lock();
        let elapsed = ended.elapsed();
        if elapsed >= WINDOW {
            let total = self.total_requests();
            *rate = (total.saturating_sub(*before) as f64 / elapsed.as_secs_f64()) as u64;
            (*ended, *before) = (Instant::now(), total);
        }
        *rate
    }
}
