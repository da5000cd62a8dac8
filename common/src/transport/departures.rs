//! The nodes that have just said that they are shutting down.
//!
//! Nothing answers a dial to a stopped node, so each caller would wait for the whole connect
//! timeout before it tried another. That would pause programs at every planned restart.

use std::collections::HashMap;
use std::time::Duration;

use quinn::ConnectionError;
use tokio::time::Instant;

use crate::address::Address;

/// The reason with which a process closes its connections when it stops.
pub const SHUTTING_DOWN: &[u8] = b"shutting down";
/// How long a caller waits for such a node. The dial goes on, in case the node is back but slow.
pub const DEPARTED_TIMEOUT: Duration = Duration::from_millis(100);
/// By then the cluster knows that the node is down, and sends nobody there until it is back.
const REMEMBERED_FOR: Duration = Duration::from_secs(3);

pub fn is_departure(ending: &ConnectionError) -> bool {
    matches!(ending, ConnectionError::ApplicationClosed(close) if close.reason == SHUTTING_DOWN)
}

#[derive(Default)]
pub struct Departures(HashMap<Address, Instant>);

impl Departures {
    pub fn note(&mut self, address: &Address) {
        self.0.retain(|_, since| since.elapsed() < REMEMBERED_FOR);
        self.0.entry(address.clone()).or_insert_with(Instant::now);
    }

    pub fn note_return(&mut self, address: &Address) {
        self.0.remove(address);
    }

    pub fn is_recent(&self, address: &Address) -> bool {
        (self.0.get(address)).is_some_and(|since| since.elapsed() < REMEMBERED_FOR)
    }
}
