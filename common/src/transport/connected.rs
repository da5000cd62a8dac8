//! Who is connected to a node at the moment.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use quinn::Connection;

use crate::identity::Peer;

/// One incoming connection. A process has one for each lane that it uses.
#[derive(Clone, Debug)]
pub struct ConnectedPeer {
    pub peer: Arc<Peer>,
    pub address: SocketAddr,
    /// The wire version of the connection.
    pub version: u32,
}

/// The server's limit on connections bounds it.
#[derive(Default)]
pub(super) struct Connected(Mutex<BTreeMap<u64, ConnectedPeer>>);

impl Connected {
    /// The connection is listed until the result is dropped.
    pub fn add<'a>(&'a self, connection: &Connection, peer: Arc<Peer>, version: u32) -> Listed<'a> {
        let from = connection.remote_address();
        let entry = ConnectedPeer {
            peer,
            address: SocketAddr::new(from.ip().to_canonical(), from.port()),
            version,
        };
        let mut peers = self.0.lock();
        let number = peers.last_key_value().map_or(0, |(last, _)| last + 1);
        peers.insert(number, entry);
        Listed(self, number)
    }

    pub fn list(&self) -> Vec<ConnectedPeer> {
        self.0.lock().values().cloned().collect()
    }
}

pub(super) struct Listed<'a>(&'a Connected, u64);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        let Self(Connected(peers), number) = self;
        peers.lock().remove(number);
    }
}
