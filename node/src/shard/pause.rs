//! What a shard's leader holds back while a snapshot is taken.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock, RwLockReadGuard};

use crate::namespace::Command;

#[derive(Default)]
pub struct Pause {
    /// Shared while a command that starts a change is logged.
    changes: Arc<RwLock<()>>,
    /// Shared while a part in another shard's transaction is logged.
    prepares: Arc<RwLock<()>>,
    no_claims_until: Mutex<Option<Instant>>,
}

/// No change starts while this lives.
pub struct ChangesHeld(#[expect(dead_code, reason = "a guard")] OwnedRwLockWriteGuard<()>);

impl Pause {
    pub async fn admit(&self, command: &Command) -> Option<RwLockReadGuard<'_, ()>> {
        match command {
            Command::Prepare { .. } => Some(self.prepares.read().await),
            _ if command.starts_change() => Some(self.changes.read().await),
            _ => None,
        }
    }

    /// Returns once the commands that were admitted have been applied.
    pub async fn hold_changes(&self) -> ChangesHeld {
        ChangesHeld(self.changes.clone().write_owned().await)
    }

    /// The same, for other shards' transactions.
    pub async fn hold_prepares(&self) -> ChangesHeld {
        ChangesHeld(self.prepares.clone().write_owned().await)
    }

    /// `None` allows them again.
    pub fn refuse_claims(&self, until: Option<Instant>) {
        *self.no_claims_until.lock() = until;
    }

    pub fn refuses_claims(&self, now: Instant) -> bool {
        self.no_claims_until.lock().is_some_and(|until| now < until)
    }
}
