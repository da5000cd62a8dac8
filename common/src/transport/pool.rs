//! Outgoing connections: one for each address and lane, dialled when first needed.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use quinn::{ClientConfig, ConnectError, Connection, Endpoint};
use tokio::sync::watch;
use tokio::time::timeout;

use super::allowance::Allowance;
use super::stream::Remote;
use super::{Lane, Stream, TransportError, endpoint, peer_of};
use crate::address::Address;
use crate::identity::{NODE_DNS_NAME, Role};

const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_SOCKETS_PER_HOST: usize = 8;

#[derive(Clone)]
struct Link {
    connection: Connection,
    remote: Arc<Remote>,
}

/// `None` until the dial has ended.
type Dial = watch::Receiver<Option<Result<Link, TransportError>>>;

pub(super) struct Pool {
    config: ClientConfig,
    allowance: Allowance,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    dials: HashMap<(Address, Lane), Dial>,
    /// By the wildcard address of their family. A host may lack either family, and a node's
    /// listening socket may be bound to an address that cannot reach every peer.
    endpoints: HashMap<IpAddr, Endpoint>,
    closed: bool,
}

impl Pool {
    pub fn new(config: ClientConfig, allowance: Allowance) -> Arc<Self> {
        Arc::new(Self {
            config,
            allowance,
            state: Mutex::default(),
        })
    }

    pub async fn open(
        self: &Arc<Self>,
        address: &Address,
        lane: Lane,
    ) -> Result<Stream, TransportError> {
        let mut dial = self.dial_for(address, lane)?;
        let ended = dial
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|d| d.clone());
        let link = ended.ok_or(TransportError::Closed)??;
        match link.connection.open_bi().await {
            Ok(halves) => Ok(Stream::new(halves, &link.remote)),
            Err(error) => Err(TransportError::from_connection(address, error)),
        }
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
        if let Some(dial) = state.dials.get(&key).filter(|dial| is_usable(dial)) {
            return Ok(dial.clone());
        }
        state.dials.retain(|_, dial| is_usable(dial));
        let (outcome, dial) = watch::channel(None);
        state.dials.insert(key, dial.clone());
        drop(state);
        // A task of its own, so that the dial outlives a caller who gives up.
        let (pool, address) = (self.clone(), address.clone());
        tokio::spawn(async move {
            outcome.send_replace(Some(pool.dial(&address).await));
        });
        Ok(dial)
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
        let connecting = self
            .endpoint_for(socket)?
            .connect_with(self.config.clone(), socket, NODE_DNS_NAME)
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
        if peer_of(&connection).is_none_or(|peer| peer.role != Role::Node) {
            return Err(TransportError::NotNode(address.clone()));
        }
        let remote = Arc::new(Remote {
            address: address.clone(),
            allowance: self.allowance.for_new_connection(),
        });
        Ok(Link { connection, remote })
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
