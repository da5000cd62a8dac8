//! How much of a group's log to keep. It is measured in segments, which end at a count of entries
//! or of bytes, whichever comes first.

use std::collections::VecDeque;

use parking_lot::Mutex;
use rdfs_common::limits::MIB;
use tokio::sync::Notify;

const SEGMENT_ENTRIES: usize = 1024;
const SEGMENT_BYTES: usize = 2 * MIB;
/// A follower that is further behind than this may need a snapshot.
const KEPT_SEGMENTS: usize = 6;
const MAX_SEGMENTS: usize = 8;
/// Whoever is receiving a snapshot will need the entries written meanwhile.
const MAX_SEGMENTS_WHILE_HELD: usize = 512;

#[derive(Default)]
pub struct Retention {
    tally: Mutex<Tally>,
    overgrown: Notify,
}

#[derive(Default)]
struct Tally {
    /// The last index of each full segment.
    ends: VecDeque<u64>,
    entries: usize,
    bytes: usize,
    holds: usize,
}

impl Retention {
    pub fn appended(&self, index: u64, bytes: usize) {
        let mut tally = self.tally.lock();
        tally.entries += 1;
        tally.bytes += bytes;
        if tally.entries >= SEGMENT_ENTRIES || tally.bytes >= SEGMENT_BYTES {
            tally.ends.push_back(index);
            (tally.entries, tally.bytes) = (0, 0);
            if tally.is_overgrown() {
                self.overgrown.notify_one();
            }
        }
    }

    pub fn removed(&self, indexes: std::ops::Range<u64>) {
        self.tally.lock().ends.retain(|end| !indexes.contains(end));
    }

    /// Waits until the log has grown too long, and returns the last index to purge.
    pub async fn excess(&self) -> u64 {
        loop {
            self.overgrown.notified().await;
            let tally = self.tally.lock();
            if tally.is_overgrown()
                && let Some(&end) = tally.ends.iter().nth_back(KEPT_SEGMENTS)
            {
                return end;
            }
        }
    }

    /// Lets the log grow much longer while the hold lives.
    pub fn hold(&self) -> Hold<'_> {
        self.tally.lock().holds += 1;
        Hold(self)
    }
}

impl Tally {
    fn is_overgrown(&self) -> bool {
        match self.holds {
            0 => self.ends.len() > MAX_SEGMENTS,
            _ => self.ends.len() > MAX_SEGMENTS_WHILE_HELD,
        }
    }
}

pub struct Hold<'a>(&'a Retention);

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.0.tally.lock().holds -= 1;
    }
}
