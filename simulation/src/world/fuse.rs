//! Kills a machine between two things that others could see.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

const UNLIT: u32 = u32::MAX;

/// Counts a machine's *effects*: the packets that it sends, and the changes to its disk. Once it has
/// burnt down, the machine has no more of them.
pub struct Fuse(AtomicU32);

impl Default for Fuse {
    fn default() -> Self {
        Self(UNLIT.into())
    }
}

impl Fuse {
    pub fn light(&self, effects: u32) {
        self.0.store(effects, Relaxed);
    }

    pub fn replace(&self) {
        self.light(UNLIT);
    }

    pub fn is_blown(&self) -> bool {
        self.0.load(Relaxed) == 0
    }

    /// Whether one more effect may happen.
    pub(super) fn allows_effect(&self) -> bool {
        let left = self.0.load(Relaxed);
        if left != UNLIT {
            self.0.store(left.saturating_sub(1), Relaxed);
        }
        left > 0
    }
}
