//! The memory that half-received frames may take.
//!
//! A frame that does not fit fails instead of waiting. A waiting stream's unread bytes would
//! fill the connection's window, and starve the very streams that it waits for.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::limits::{KIB, MIB};

const MAX_TOTAL_BYTES: usize = 64 * MIB;
const MAX_CONNECTION_BYTES: usize = 24 * MIB;
/// Granted even when other connections have used up the total, so small calls always pass.
const ASSURED_CONNECTION_BYTES: usize = 64 * KIB;

/// One connection's account.
#[derive(Clone, Default)]
pub(super) struct Allowance {
    total_bytes: Arc<AtomicUsize>,
    connection_bytes: Arc<AtomicUsize>,
}

/// One frame's part of an allowance, returned when dropped.
pub(super) struct Charge {
    allowance: Allowance,
    bytes: usize,
}

impl Allowance {
    /// An empty account that shares this one's total.
    pub fn for_new_connection(&self) -> Self {
        Self {
            total_bytes: self.total_bytes.clone(),
            connection_bytes: Arc::default(),
        }
    }

    pub fn charge(&self) -> Charge {
        Charge {
            allowance: self.clone(),
            bytes: 0,
        }
    }
}

impl Charge {
    /// Whether the frame may take `bytes` in all. If not, it must be abandoned.
    #[must_use]
    pub fn raise_to(&mut self, bytes: usize) -> bool {
        let more = bytes.saturating_sub(self.bytes);
        self.bytes += more;
        let total = self.allowance.total_bytes.fetch_add(more, Relaxed) + more;
        let connection = self.allowance.connection_bytes.fetch_add(more, Relaxed) + more;
        connection <= ASSURED_CONNECTION_BYTES
            || (connection <= MAX_CONNECTION_BYTES && total <= MAX_TOTAL_BYTES)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.allowance.total_bytes.fetch_sub(self.bytes, Relaxed);
        self.allowance
            .connection_bytes
            .fetch_sub(self.bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::limits::MAX_FRAME_BYTES;

    fn fill(allowance: &Allowance) -> Vec<Charge> {
        let next = || {
            let mut charge = allowance.charge();
            charge.raise_to(MAX_FRAME_BYTES).then_some(charge)
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn a_stalled_peer_leaves_room_for_the_largest_frames_of_others() {
        let all = Allowance::default();
        let _lanes = [(); 2].map(|()| fill(&all.for_new_connection()));
        assert!(!fill(&all.for_new_connection()).is_empty());
    }

    #[test]
    fn the_total_is_bounded_and_small_frames_still_pass() {
        let all = Allowance::default();
        let held = [(); 10].map(|()| fill(&all.for_new_connection()));
        assert_eq!(all.total_bytes.load(Relaxed), MAX_TOTAL_BYTES);
        assert!(all.for_new_connection().charge().raise_to(KIB));
        drop(held);
        assert_eq!(all.total_bytes.load(Relaxed), 0);
    }
}
