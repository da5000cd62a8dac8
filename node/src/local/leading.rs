//! Runs a leader's work whenever one of this node's replicas leads.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::context::Local;
use crate::consensus::Group;
use crate::error::NodeError;
use crate::table::Machine;

/// How long the other founders of a group leave it to the first to start it.
const FOUNDER_PATIENCE: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// What a leader keeps in memory, for as long as this node leads.
pub struct WhileLeading<T>(watch::Sender<Option<Arc<T>>>);

impl<T> Default for WhileLeading<T> {
    fn default() -> Self {
        Self(watch::Sender::new(None))
    }
}

impl<T> WhileLeading<T> {
    /// Others can get the value until the guard is dropped.
    pub fn publish(&self, value: Arc<T>) -> Published<'_, T> {
        self.0.send_replace(Some(value));
        Published(self)
    }

    pub fn get(&self) -> Option<Arc<T>> {
        self.0.borrow().clone()
    }

    /// For a node that has just been elected, and has yet to publish.
    pub async fn get_within(&self, patience: Duration) -> Option<Arc<T>> {
        let _ = timeout(patience, self.0.subscribe().wait_for(Option::is_some)).await;
        self.get()
    }
}

pub struct Published<'a, T>(&'a WhileLeading<T>);

impl<T> Drop for Published<'_, T> {
    fn drop(&mut self) {
        self.0.0.send_replace(None);
    }
}

/// Runs `lead` during each term in which we lead. Returns why the replica stopped.
pub async fn follow<M: Machine, F: Future<Output = ()>>(
    local: &Local,
    group: &Group<M>,
    lead: impl Fn(u64) -> F,
) -> NodeError {
    let terms = async {
        let mut leadership = group.leadership();
        loop {
            let now = *leadership.borrow_and_update();
            let leading = async {
                if now.leader != Some(local.disk()) {
                    std::future::pending::<()>().await;
                }
                lead(now.term).await;
                sleep(RETRY_PAUSE).await;
            };
            tokio::select! {
                Ok(()) = leadership.changed() => {}
                () = leading => {}
            }
        }
    };
    let cause = tokio::select! {
        cause = group.stopped() => cause,
        (_, ()) = futures_util::future::join(terms, start_group(local, group)) => String::new(),
    };
    let (needs_upgrade, group) = (group.needs_upgrade(), group.id());
    if needs_upgrade {
        NodeError::NewerReplica { group, cause }
    } else {
        NodeError::Replica { group, cause }
    }
}

async fn start_group<M: Machine>(local: &Local, group: &Group<M>) {
    let (id, map) = (group.id(), local.map());
    let Some(founders) = map
        .founders_of(id)
        .filter(|founders| founders.contains(&local.disk()))
    else {
        return;
    };
    if founders.first() != Some(&local.disk()) {
        sleep(FOUNDER_PATIENCE).await;
    }
    if let Err(error) = group.initialize(founders).await {
        tracing::debug!(group = %id, %error, "the group was not started from here");
    }
}
