//! QUIC with mutual TLS under the cluster's own authority.

mod allowance;
mod connected;
mod departures;
mod dismissal;
mod endpoint;
mod error;
pub mod frame;
mod pool;
mod server;
mod stream;
#[cfg(test)]
mod tests;
mod trust;
mod version;

use std::net::{SocketAddr, UdpSocket};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use quinn::{Connection, Endpoint, VarInt};
use rustls::pki_types::CertificateDer;
use serde::de::DeserializeOwned;

use self::allowance::Allowance;
use self::connected::Connected;
pub use self::connected::ConnectedPeer;
pub use self::error::TransportError;
use self::pool::Pool;
pub(crate) use self::pool::Shelf;
pub use self::server::MAX_MOUNTS;
pub use self::stream::{Receiver, Sender, Stream};
use self::trust::Trust;
pub use self::version::{NEWEST_VERSION, OLDEST_VERSION};
use self::version::{SUPPORTED, Versions};
use crate::address::Address;
use crate::environment::unblock;
use crate::identity::{CredentialId, Identity, Peer, Role};
use crate::wire::{Refusal, Request};

/// Long enough for the goodbyes to leave. A peer that misses one finds out by its idle timeout.
const CLOSE_GRACE: Duration = Duration::from_millis(25);
const RENEWAL_POLL: Duration = Duration::from_secs(1);

/// Each lane is a connection of its own, so control traffic never queues behind bulk data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lane {
    Control,
    Bulk,
}

/// A process's way to the nodes. Clones share their connections.
#[derive(Clone)]
pub struct Transport {
    pool: Arc<Pool>,
    listener: Option<Endpoint>,
    /// The listener's, which it does not lend.
    socket: Option<Arc<UdpSocket>>,
    allowance: Allowance,
    trust: Arc<Trust>,
    /// The one that it started with.
    identity: Arc<Identity>,
    versions: Versions,
    connected: Arc<Connected>,
}

impl Transport {
    pub fn client(identity: &Identity) -> Result<Self, TransportError> {
        Self::new(identity, SUPPORTED, None)
    }

    /// A client that offers other wire versions than this build's, as another release would.
    pub fn client_offering(
        identity: &Identity,
        versions: RangeInclusive<u32>,
    ) -> Result<Self, TransportError> {
        Self::new(identity, versions, None)
    }

    /// Listens, and also dials. It must be called within a tokio runtime.
    pub fn server(identity: &Identity, listen: SocketAddr) -> Result<Self, TransportError> {
        match identity.peer().role {
            Role::Node => Self::new(identity, SUPPORTED, Some(listen)),
            role => Err(TransportError::CannotServe(role)),
        }
    }

    fn new(
        identity: &Identity,
        versions: Versions,
        listen: Option<SocketAddr>,
    ) -> Result<Self, TransportError> {
        let listener = listen.map(|address| {
            let config = endpoint::server_config(identity, &versions)?;
            endpoint::listen(identity, config, address)
        });
        let (listener, socket) = listener.transpose()?.unzip();
        let allowance = Allowance::default();
        let config = endpoint::client_config(identity, &versions)?;
        let trust = Arc::new(Trust::new(identity.peer().credential));
        Ok(Self {
            pool: Pool::new(config, *versions.end(), trust.clone(), allowance.clone()),
            listener,
            socket: socket.flatten().map(Arc::new),
            allowance,
            trust,
            identity: Arc::new(identity.clone()),
            versions,
            connected: Arc::default(),
        })
    }

    /// Takes up the credential in the identity's files whenever it is renewed, for as long as the
    /// transport lives. It must be called within a tokio runtime.
    pub fn follow_renewals(&self) {
        let (pool, listener) = (Arc::downgrade(&self.pool), self.listener.clone());
        let (mut identity, versions) = (self.identity.clone(), self.versions.clone());
        tokio::spawn(async move {
            loop {
                crate::beat::nap(RENEWAL_POLL).await;
                let present = identity.clone();
                let found = unblock(move || present.successor()).await;
                let Some(pool) = pool.upgrade().filter(|pool| !pool.is_closed()) else {
                    return;
                };
                if let Ok(Some(new)) = found
                    && let Ok(client) = endpoint::client_config(&new, &versions)
                    && let Ok(server) = endpoint::server_config(&new, &versions)
                {
                    if let Some(listener) = &listener {
                        listener.set_server_config(Some(server));
                    }
                    pool.renew(client, new.peer().credential);
                    tracing::info!("now using the credential {}", new.peer().credential);
                    identity = Arc::new(new);
                }
            }
        });
    }

    /// Cuts these off for good, as callers and as nodes.
    pub fn revoke(&self, credentials: impl IntoIterator<Item = CredentialId>) {
        if self.trust.revoke(credentials) {
            self.pool.close_untrusted();
        }
    }

    /// From now on, neither serves nor calls a peer whose wire version is below `version`, even one
    /// that is connected already. A refused caller is told to upgrade. It cannot be lowered again.
    pub fn require_version(&self, version: u32) {
        if self.trust.require_version(version) {
            self.pool.close_untrusted();
        }
    }

    /// The lowest wire version that a peer may have.
    pub fn required_version(&self) -> u32 {
        self.trust.required_version()
    }

    /// The wire version of the connection to a node: the highest that both ends have.
    pub async fn version_at(&self, address: &Address) -> Result<u32, TransportError> {
        self.pool.version_at(address).await
    }

    /// A server's incoming connections, oldest first.
    pub fn connected_peers(&self) -> Vec<ConnectedPeer> {
        self.connected.list()
    }

    /// Those who have connected since the last call.
    pub fn take_callers(&self) -> Vec<Peer> {
        self.trust.take_callers()
    }

    /// The credential that a node is using.
    pub async fn credential_at(&self, address: &Address) -> Result<CredentialId, TransportError> {
        self.pool.credential_at(address).await
    }

    /// Resolves if the node closes our present connection to it in order to stop, and else never.
    pub async fn departure(&self, address: &Address) {
        self.pool.departure(address).await
    }

    /// Call it when a node is known to have just started. A dial to it that is under way begins
    /// again, since it may have sent its last packet while the node was down.
    pub fn note_start(&self, address: &Address) {
        self.pool.note_start(address);
    }

    /// Where a server listens, with the port that the system chose if it was given 0.
    pub fn local_address(&self) -> Option<SocketAddr> {
        self.listener.as_ref()?.local_addr().ok()
    }

    /// The lesser of a server's buffers for sending and receiving, which the system may have cut.
    pub fn socket_buffer_bytes(&self) -> Option<usize> {
        endpoint::buffer_bytes(self.socket.as_ref()?).ok()
    }

    /// A new stream, whose first frame must be a [`Request`] that every wire version knows.
    pub async fn open(&self, address: &Address, lane: Lane) -> Result<Stream, TransportError> {
        self.open_for(address, lane, OLDEST_VERSION).await
    }

    /// A new stream for a request that needs this wire version. If the node is older, nothing is
    /// sent, and the error is [`TransportError::RequestTooNew`].
    pub async fn open_for(
        &self,
        address: &Address,
        lane: Lane,
        version: u32,
    ) -> Result<Stream, TransportError> {
        self.pool.open(address, lane, version).await
    }

    pub(crate) async fn shelf(&self, address: &Address) -> Result<Shelf, TransportError> {
        self.pool.shelf(address).await
    }

    /// One request and its reply, for as long as the connection lives. Cancel-safe.
    pub async fn call<R: DeserializeOwned>(
        &self,
        address: &Address,
        request: &Request,
    ) -> Result<Result<R, Refusal>, TransportError> {
        let mut stream = self
            .open_for(address, Lane::Control, request.version())
            .await?;
        stream.send.frame(request).await?;
        stream.send.finish();
        stream.receive.frame().await
    }

    /// Runs `handler` in a task of its own for each request, until the transport is closed.
    /// On a client it returns at once.
    pub async fn serve<H, F>(&self, handler: H)
    where
        H: Fn(Arc<Peer>, Request, Stream) -> F + Send + Sync + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        if let Some(listener) = &self.listener {
            let host = server::Host {
                name: self.identity.peer().name.clone(),
                versions: self.versions.clone(),
                connected: self.connected.clone(),
                trust: self.trust.clone(),
                allowance: self.allowance.clone(),
            };
            server::serve(listener, host, handler).await;
        }
    }

    /// Ends every connection, for all clones, and tells the peers.
    pub async fn close(&self) {
        let mut endpoints = self.pool.close();
        endpoints.extend(self.listener.clone());
        for endpoint in &endpoints {
            endpoint.close(VarInt::from_u32(0), departures::SHUTTING_DOWN);
        }
        let drained = join_all(endpoints.iter().map(Endpoint::wait_idle));
        let _ = tokio::time::timeout(CLOSE_GRACE, drained).await;
    }
}

/// Who is at the other end, by the certificate that the handshake verified.
fn peer_of(connection: &Connection) -> Option<Peer> {
    let chain = connection.peer_identity()?;
    let chain = chain.downcast_ref::<Vec<CertificateDer<'static>>>()?;
    Peer::from_certificate(chain.first()?)
}
