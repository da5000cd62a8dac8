//! Outgoing connections: one for each address and lane, dialled when first needed.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use quinn::{ClientConfig, ConnectError, Connection, Endpoint};
use tokio::sync::{broadcast, watch};
use tokio::time::timeout;

use super::allowance::Allowance;
use super::departures::{DEPARTED_TIMEOUT, Departures, is_departure};
use super::stream::Remote;
use super::trust::Trust;
use super::{Lane, Stream, TransportError, endpoint, peer_of, version};
use crate::address::Address;
use crate::beat::nap;
use crate::identity::{CredentialId, NODE_DNS_NAME, Role};

const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_SOCKETS_PER_HOST: usize = 8;
/// A dial that misses the news of a start only fails, as it would have anyway.
const MAX_UNREAD_STARTS: usize = 16;
/// Each keeps a task on its node.
const MAX_SHELVED_STREAMS: usize = 2;
/// Keeping a connection alive wakes both ends every second, so one for bulk data is given up once it
/// has been unused for one of these.
const BULK_IDLE_POLL: Duration = Duration::from_secs(5);

#[derive(Clone)]
struct Link {
    connection: Connection,
    remote: Arc<Remote>,
    ours: CredentialId,
    theirs: CredentialId,
    shelf: Shelf,
}

impl Link {
    /// Each half of a stream counts, and so does each copy of the link beside the pool's.
    fn is_in_use(&self) -> bool {
        let shelved = self.shelf.0.lock();
        Arc::strong_count(&self.remote) > 1 + 2 * shelved.len()
    }
}

/// The streams of one connection that wait to read more blocks. They go when it does.
#[derive(Clone, Default)]
pub(crate) struct Shelf(Arc<Mutex<Vec<Stream>>>);

impl Shelf {
    pub fn take(&self) -> Option<Stream> {
        self.0.lock().pop()
    }

    /// Only for a stream on which every request has had its whole answer.
    pub fn put(&self, stream: Stream) {
        let mut streams = self.0.lock();
        if streams.len() < MAX_SHELVED_STREAMS {
            streams.push(stream);
        }
    }
}

/// `None` until the dial has ended.
type Dial = watch::Receiver<Option<Result<Link, TransportError>>>;

pub(super) struct Pool {
    /// With the credential that it shows.
    config: Mutex<(ClientConfig, CredentialId)>,
    /// The highest wire version that it offers.
    newest_version: u32,
    trust: Arc<Trust>,
    allowance: Allowance,
    /// The nodes that have just started, for the dials that are under way.
    starts: broadcast::Sender<Address>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    dials: HashMap<(Address, Lane), Dial>,
    /// The addresses whose bulk lane has been unused since the last look.
    idle: HashSet<Address>,
    /// By the wildcard address of their family. A host may lack either family, and a node's
    /// listening socket may be bound to an address that cannot reach every peer.
    endpoints: HashMap<IpAddr, Endpoint>,
    departures: Departures,
    is_tended: bool,
    closed: bool,
}

impl Pool {
    pub fn new(
        config: ClientConfig,
        newest_version: u32,
        trust: Arc<Trust>,
        allowance: Allowance,
    ) -> Arc<Self> {
        Arc::new(Self {
            config: Mutex::new((config, trust.own())),
            newest_version,
            trust,
            allowance,
            starts: broadcast::Sender::new(MAX_UNREAD_STARTS),
            state: Mutex::default(),
        })
    }

    pub async fn open(
        self: &Arc<Self>,
        address: &Address,
        lane: Lane,
        needed: u32,
    ) -> Result<Stream, TransportError> {
        let link = self.link(address, lane).await?;
        if link.remote.version < needed {
            return Err(TransportError::RequestTooNew {
                address: address.clone(),
                theirs: link.remote.version,
                needed,
            });
        }
        match link.connection.open_bi().await {
            Ok(halves) => Ok(Stream::new(halves, &link.remote)),
            Err(error) => Err(TransportError::from_connection(address, error)),
        }
    }

    pub async fn shelf(self: &Arc<Self>, address: &Address) -> Result<Shelf, TransportError> {
        Ok(self.link(address, Lane::Bulk).await?.shelf)
    }

    pub async fn credential_at(
        self: &Arc<Self>,
        address: &Address,
    ) -> Result<CredentialId, TransportError> {
        Ok(self.link(address, Lane::Control).await?.theirs)
    }

    pub async fn version_at(self: &Arc<Self>, address: &Address) -> Result<u32, TransportError> {
        Ok(self.link(address, Lane::Control).await?.remote.version)
    }

    pub async fn departure(&self, address: &Address) {
        let key = (address.clone(), Lane::Control);
        let dial = self.state.lock().dials.get(&key).cloned();
        let link = dial.and_then(|dial| dial.borrow().clone()?.ok());
        match link {
            Some(link) if is_departure(&link.connection.closed().await) => {}
            _ => std::future::pending().await,
        }
    }

    pub fn note_start(&self, address: &Address) {
        self.state.lock().departures.note_return(address);
        // It fails only if nothing is being dialled.
        let _ = self.starts.send(address.clone());
    }

    pub fn renew(&self, config: ClientConfig, credential: CredentialId) {
        *self.config.lock() = (config, credential);
        self.trust.set_own(credential);
        self.close_untrusted();
    }

    /// Closes the connections to nodes that are revoked or too old, and those made with a credential
    /// that we gave up.
    pub fn close_untrusted(&self) {
        for dial in self.state.lock().dials.values() {
            if let Some(Ok(link)) = &*dial.borrow() {
                self.close_if_untrusted(link);
            }
        }
    }

    fn close_if_untrusted(&self, link: &Link) {
        if self.trust.is_revoked(link.theirs) || link.ours != self.trust.own() {
            link.connection
                .close(0u32.into(), b"credentials have changed");
        } else if self.trust.is_too_old(link.remote.version) {
            link.connection.close(0u32.into(), b"upgrade this node");
        }
    }

    /// Forgets the dials and connections that have ended, and learns from how they did.
    fn forget_ended(&self, state: &mut State) {
        for ((address, _), dial) in state.dials.extract_if(|_, dial| !is_usable(dial)) {
            let error = match &*dial.borrow() {
                Some(Ok(link)) => link.connection.close_reason().map(|reason| {
                    if is_departure(&reason) {
                        state.departures.note(&address);
                    }
                    let error = TransportError::from_connection(&address, reason);
                    if error == TransportError::Revoked {
                        self.trust.revoke([link.ours]);
                    }
                    error
                }),
                Some(Err(error)) => Some(error.clone()),
                None => None,
            };
            if let Some(error) = error.filter(TransportError::is_permanent) {
                self.trust.complain(error.to_string());
            }
        }
    }

    async fn link(self: &Arc<Self>, address: &Address, lane: Lane) -> Result<Link, TransportError> {
        let mut dial = self.dial_for(address, lane)?;
        let has_departed = || self.state.lock().departures.is_recent(address);
        let is_under_way = dial.borrow().is_none();
        if is_under_way
            && has_departed()
            && (timeout(DEPARTED_TIMEOUT, dial.changed()).await).is_err()
            && has_departed()
        {
            // A dial resends ever less often, so a new one notices the node's return sooner.
            let is_stale = |other: &Dial| other.same_channel(&dial) && other.borrow().is_none();
            (self.state.lock().dials).retain(|_, other| !is_stale(other));
            return Err(TransportError::NoAnswer(address.clone()));
        }
        let ended = dial
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|d| d.clone());
        ended.ok_or(TransportError::Closed)?
    }

    /// Gives up the bulk connections that have not been used since the last call.
    pub fn drop_idle(&self) {
        let mut state = self.state.lock();
        self.forget_ended(&mut state);
        let State { dials, idle, .. } = &mut *state;
        let was_idle = std::mem::take(idle);
        dials.retain(|(address, lane), dial| {
            let is_idle = *lane == Lane::Bulk
                && matches!(&*dial.borrow(), Some(Ok(link)) if !link.is_in_use());
            let is_dropped = is_idle && was_idle.contains(address);
            if is_idle && !is_dropped {
                idle.insert(address.clone());
            }
            !is_dropped
        });
    }

    async fn tend(pool: Weak<Self>) {
        loop {
            nap(BULK_IDLE_POLL).await;
            match pool.upgrade().filter(|pool| !pool.is_closed()) {
                Some(pool) => pool.drop_idle(),
                None => return,
            }
        }
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    /// Refuses new dials, and hands over the endpoints to be closed.
    pub fn close(&self) -> Vec<Endpoint> {
        let mut state = self.state.lock();
        state.closed = true;
        state.dials.clear();
        state.endpoints.drain().map(|(_, open)| open).collect()
    }

    fn dial_for(self: &Arc<Self>, address: &Address, lane: Lane) -> Result<Dial, TransportError> {
        let key = (address.clone(), lane);
        let mut state = self.state.lock();
        if state.closed {
            return Err(TransportError::Closed);
        }
        if lane == Lane::Bulk {
            state.idle.remove(address);
        }
        if let Some(dial) = state.dials.get(&key).filter(|dial| is_usable(dial)) {
            return Ok(dial.clone());
        }
        self.forget_ended(&mut state);
        if self.trust.is_revoked(self.trust.own()) {
            self.trust.complain(TransportError::Revoked.to_string());
            return Err(TransportError::Revoked);
        }
        let (outcome, dial) = watch::channel(None);
        state.dials.insert(key, dial.clone());
        if !std::mem::replace(&mut state.is_tended, true) {
            tokio::spawn(Self::tend(Arc::downgrade(self)));
        }
        drop(state);
        // A task of its own, so that the dial outlives a caller who gives up.
        let (pool, address) = (self.clone(), address.clone());
        tokio::spawn(async move {
            let dialled = tokio::select! {
                biased;
                () = pool.start_of(&address) => pool.dial(&address).await,
                dialled = pool.dial(&address) => dialled,
            };
            if dialled.is_ok() {
                pool.state.lock().departures.note_return(&address);
            }
            outcome.send_replace(Some(dialled.clone()));
            // What `close_untrusted` acted on during the dial has not seen this link.
            if let Ok(link) = dialled {
                pool.close_if_untrusted(&link);
            }
        });
        Ok(dial)
    }

    async fn start_of(&self, address: &Address) {
        let mut starts = self.starts.subscribe();
        while starts.recv().await.as_ref() != Ok(address) {}
    }

    /// Tries all of a host's addresses at once, since the node may listen on only one of them.
    async fn dial(&self, address: &Address) -> Result<Link, TransportError> {
        let mut attempts: FuturesUnordered<_> = resolve(address)
            .await?
            .into_iter()
            .take(MAX_SOCKETS_PER_HOST)
            .map(|socket| self.connect(address, socket))
            .collect();
        let mut failures = Vec::new();
        while let Some(attempt) = attempts.next().await {
            match attempt {
                Ok(link) => return Ok(link),
                Err(failure) => failures.push(failure),
            }
        }
        let most_telling = failures.into_iter().max_by_key(|failure| match failure {
            TransportError::Socket { .. } => 0,
            TransportError::NoAnswer(_) => 1,
            _ => 2,
        });
        Err(most_telling.unwrap_or_else(|| TransportError::NoAnswer(address.clone())))
    }

    async fn connect(&self, address: &Address, socket: SocketAddr) -> Result<Link, TransportError> {
        let (config, ours) = self.config.lock().clone();
        let connecting = self
            .endpoint_for(socket)?
            .connect_with(config, socket, NODE_DNS_NAME)
            .map_err(|error| match error {
                ConnectError::EndpointStopping => TransportError::Closed,
                other => TransportError::Lost {
                    address: address.clone(),
                    cause: other.to_string(),
                },
            })?;
        let connection = timeout(CONNECT_TIMEOUT, connecting)
            .await
            .map_err(|_| TransportError::NoAnswer(address.clone()))?
            .map_err(|error| TransportError::from_connection(address, error))?;
        let node = peer_of(&connection).filter(|peer| peer.role == Role::Node);
        let node = node.ok_or_else(|| TransportError::NotNode(address.clone()))?;
        let (theirs, version) = (node.credential, version::negotiated(&connection));
        if self.trust.is_revoked(theirs) {
            return Err(TransportError::RevokedServer(address.clone()));
        }
        if self.trust.is_too_old(version) {
            return Err(TransportError::Version {
                address: address.clone(),
                node: node.name,
                theirs: version,
                ours: self.newest_version,
            });
        }
        let remote = Arc::new(Remote {
            address: address.clone(),
            version,
            allowance: self.allowance.for_new_connection(),
        });
        Ok(Link {
            connection,
            remote,
            ours,
            theirs,
            shelf: Shelf::default(),
        })
    }

    fn endpoint_for(&self, socket: SocketAddr) -> Result<Endpoint, TransportError> {
        let wildcard: IpAddr = match socket {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let mut state = self.state.lock();
        if state.closed {
            return Err(TransportError::Closed);
        }
        if let Some(open) = state.endpoints.get(&wildcard) {
            return Ok(open.clone());
        }
        let opened = endpoint::outgoing(SocketAddr::new(wildcard, 0))?;
        state.endpoints.insert(wildcard, opened.clone());
        Ok(opened)
    }
}

fn is_usable(dial: &Dial) -> bool {
    match &*dial.borrow() {
        // The dialling task is gone if its runtime was shut down.
        None => dial.has_changed().is_ok(),
        Some(Ok(link)) => link.connection.close_reason().is_none(),
        Some(Err(_)) => false,
    }
}

async fn resolve(address: &Address) -> Result<Vec<SocketAddr>, TransportError> {
    let cause = match timeout(RESOLVE_TIMEOUT, address.resolve()).await {
        Ok(Ok(sockets)) => return Ok(sockets),
        Ok(Err(error)) => error.to_string(),
        Err(_) => "the name server does not answer".to_owned(),
    };
    let address = address.clone();
    Err(TransportError::Unresolved { address, cause })
}
