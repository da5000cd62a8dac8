//! Who is connected to a node at the moment.

use std::collections::HashMap;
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
pub(super) struct Connected(Mutex<HashMap<usize, ConnectedPeer>>);

impl Connected {
    /// The connection is listed until the result is dropped.
    pub fn add<'a>(
        &'a self,
        connection: &'a Connection,
        peer: Arc<Peer>,
        version: u32,
    ) -> Listed<'a> {
        let from = connection.remote_address();
        let entry = ConnectedPeer {
            peer,
            address: SocketAddr::new(from.ip().to_canonical(), from.port()),
            version,
        };
        self.0.lock().insert(connection.stable_id(), entry);
        Listed(self, connection)
    }

    pub fn list(&self) -> Vec<ConnectedPeer> {
        self.0.lock().values().cloned().collect()
    }
}

pub(super) struct Listed<'a>(&'a Connected, &'a Connection);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        let Self(Connected(peers), connection) = self;
        peers.lock().remove(&connection.stable_id());
    }
}
