//! Incoming connections and their streams.

use std::sync::Arc;
use std::time::Duration;

use quinn::{Endpoint, Incoming};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tracing::debug;

use super::allowance::Allowance;
use super::connected::Connected;
use super::dismissal::Dismissal;
use super::endpoint::MAX_STREAMS_PER_CONNECTION;
use super::stream::Remote;
use super::trust::Trust;
use super::version::{self, Versions};
use super::{Stream, peer_of};
use crate::address::Address;
use crate::identity::{CredentialId, Peer};
use crate::wire::Request;

/// As many as a shard has sessions for. Each of them may turn to any node.
pub const MAX_MOUNTS: usize = 4096;
/// A mount has one for each lane. The rest are for nodes and admins.
const MAX_CONNECTIONS: usize = 2 * MAX_MOUNTS + 2048;
/// Even an idle mount keeps a few: a heartbeat for each shard, and those that wait to read blocks.
const MAX_STREAMS: usize = 16 * MAX_MOUNTS;
/// Past this many handshakes at once, a caller must first prove that its address is its own.
const MAX_UNPROVEN_HANDSHAKES: usize = 64;
const MAX_HANDSHAKES: usize = 256;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

/// The node that serves.
pub(super) struct Host {
    pub name: String,
    pub versions: Versions,
    pub connected: Arc<Connected>,
    pub trust: Arc<Trust>,
    pub allowance: Allowance,
}

struct Server<H> {
    handler: H,
    host: Host,
    streams: Arc<Semaphore>,
}

pub(super) async fn serve<H, F>(endpoint: &Endpoint, host: Host, handler: H)
where
    H: Fn(Arc<Peer>, Request, Stream) -> F + Send + Sync + 'static,
    F: Future<Output = ()> + Send + 'static,
{
    let server = Arc::new(Server {
        handler,
        host,
        streams: Arc::new(Semaphore::new(MAX_STREAMS)),
    });
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    while let Some(incoming) = endpoint.accept().await {
        let crowded = MAX_HANDSHAKES - handshakes.available_permits() >= MAX_UNPROVEN_HANDSHAKES;
        if crowded && !incoming.remote_address_validated() {
            // It fails only for a caller that has been asked already, which is then refused.
            let _ = incoming.retry();
            continue;
        }
        let room = endpoint.open_connections() < MAX_CONNECTIONS;
        let Some(permit) = handshakes.clone().try_acquire_owned().ok().filter(|_| room) else {
            incoming.refuse();
            continue;
        };
        let server = server.clone();
        tokio::spawn(async move {
            let shown = server.host.trust.own();
            let accepted = handshake(incoming).await;
            drop(permit);
            if let Some((connection, peer)) = accepted {
                server.attend(&connection, Arc::new(peer), shown).await;
            }
        });
    }
}

async fn handshake(incoming: Incoming) -> Option<(quinn::Connection, Peer)> {
    let from = incoming.remote_address();
    let connection = timeout(HANDSHAKE_TIMEOUT, incoming)
        .await
        .ok()?
        .inspect_err(|error| debug!(%from, %error, "refused a connection"))
        .ok()?;
    let peer = peer_of(&connection)?;
    Some((connection, peer))
}

impl<H, F> Server<H>
where
    H: Fn(Arc<Peer>, Request, Stream) -> F + Send + Sync + 'static,
    F: Future<Output = ()> + Send + 'static,
{
    async fn attend(
        self: Arc<Self>,
        connection: &quinn::Connection,
        peer: Arc<Peer>,
        shown: CredentialId,
    ) {
        let Host {
            name,
            versions,
            connected,
            trust,
            ..
        } = &self.host;
        let refused = |why: &str| {
            let (Peer { role, name, .. }, from) = (&*peer, connection.remote_address().ip());
            trust.complain(format!(
                "refused {role} {name} at {}: {why}",
                from.to_canonical()
            ));
        };
        let (ours, theirs) = (*versions.end(), version::negotiated(connection));
        let mismatch = || Dismissal::Version {
            node: name.clone(),
            node_version: ours,
            caller_version: theirs,
        };
        let dismissal = if versions.contains(&theirs) && !trust.is_too_old(theirs) {
            trust.note_caller(&peer);
            let _listed = connected.add(connection, peer.clone(), theirs);
            tokio::select! {
                // So that not one request of a revoked or outdated caller is taken.
                biased;
                dismissal = trust.dismissal(&peer, shown) => dismissal,
                () = trust.outgrown(theirs) => mismatch(),
                () = self.clone().accept_streams(connection, peer.clone(), theirs) => return,
            }
        } else {
            mismatch()
        };
        match dismissal {
            Dismissal::Revoked => refused("its credential is revoked"),
            Dismissal::Expired => refused("its credential has expired"),
            Dismissal::Version { .. } => refused(&format!(
                "it speaks version {theirs} of the rdfs protocol, and this node version {ours}: \
                 upgrade the older of the two"
            )),
            Dismissal::Disowned | Dismissal::Renewed => {}
        }
        dismissal.close(connection);
    }

    async fn accept_streams(
        self: Arc<Self>,
        connection: &quinn::Connection,
        peer: Arc<Peer>,
        version: u32,
    ) {
        let remote = Arc::new(Remote {
            address: Address::from(connection.remote_address()),
            version,
            allowance: self.host.allowance.for_new_connection(),
        });
        // QUIC's own limit is not enough: a handler may outlive its stream.
        let handlers = Arc::new(Semaphore::new(MAX_STREAMS_PER_CONNECTION as usize));
        while let Ok(connection_permit) = handlers.clone().acquire_owned().await
            && let Ok(halves) = connection.accept_bi().await
            && let Ok(server_permit) = self.streams.clone().acquire_owned().await
        {
            let stream = Stream::new(halves, &remote);
            let (server, peer) = (self.clone(), peer.clone());
            tokio::spawn(async move {
                server.handle(peer, stream).await;
                drop((connection_permit, server_permit));
            });
        }
    }

    async fn handle(&self, peer: Arc<Peer>, mut stream: Stream) {
        match timeout(REQUEST_TIMEOUT, stream.receive.frame()).await {
            Ok(Ok(request)) => return (self.handler)(peer, request, stream).await,
            Ok(Err(error)) => debug!(peer = peer.name, %error, "closed a stream"),
            Err(_) => debug!(peer = peer.name, "closed a stream that brought no request"),
        }
        stream.send.abandon();
    }
}
