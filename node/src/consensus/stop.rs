//! Whether a replica has stopped, and why.

use tokio::sync::watch;

/// Shared by all parts of a replica. The first reason given is kept.
#[derive(Clone, Default)]
pub struct Stop(watch::Sender<Option<Reason>>);

enum Reason {
    ShutDown,
    Failed(String),
    NewerFormat(String),
}

impl Stop {
    pub fn shut_down(&self) {
        self.set(Reason::ShutDown);
    }

    pub fn fail(&self, cause: String) {
        self.set(Reason::Failed(cause));
    }

    /// The replica has met something that only a newer build can read.
    pub fn fail_for_upgrade(&self, cause: String) {
        self.set(Reason::NewerFormat(cause));
    }

    pub fn has_stopped(&self) -> bool {
        self.0.borrow().is_some()
    }

    pub fn needs_upgrade(&self) -> bool {
        matches!(*self.0.borrow(), Some(Reason::NewerFormat(_)))
    }

    pub async fn stopped(&self) {
        // It cannot fail while `self` holds the sender.
        let _ = self.0.subscribe().wait_for(Option::is_some).await;
    }

    /// Never resolves for a replica that was shut down.
    pub async fn failure(&self) -> String {
        self.stopped().await;
        if let Some(Reason::Failed(cause) | Reason::NewerFormat(cause)) = &*self.0.borrow() {
            return cause.clone();
        }
        std::future::pending().await
    }

    fn set(&self, reason: Reason) {
        self.0.send_if_modified(|known| {
            let is_first = known.is_none();
            known.get_or_insert(reason);
            is_first
        });
    }
}
