//! Sockets, TLS and QUIC, tuned for a LAN.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use quinn::congestion::CubicConfig;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    ClientConfig, Endpoint, EndpointConfig, MtuDiscoveryConfig, Runtime, ServerConfig,
    TransportConfig, VarInt,
};
use quinn_proto::RandomConnectionIdGenerator;
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketFlags, SocketType, sockopt};
use rustls::sign::SingleCertAndKey;

use super::TransportError;
use super::version::{self, Versions};
use crate::environment::{Environment, simulated};
use crate::identity::{Identity, provider};
use crate::limits::{KIB, MIB};

pub(super) const MAX_STREAMS_PER_CONNECTION: u32 = 1024;
const KEEP_ALIVE: Duration = Duration::from_secs(1);
const IDLE_TIMEOUT_MILLISECONDS: u32 = 3000;
const INITIAL_ROUND_TRIP: Duration = Duration::from_millis(10);
const INITIAL_CONGESTION_WINDOW_BYTES: usize = 128 * KIB;
/// Ten packets are sent as one batch, and the kernel silently drops a batch over 64 KiB.
const MAX_PACKET_BYTES: u16 = 6500;
/// A burst of loss looks like a path that shrank, so large packets are soon tried again.
const SMALL_PACKET_SPELL: Duration = Duration::from_secs(3);
const SOCKET_BUFFER_BYTES: usize = 8 * MIB;
const STREAM_WINDOW_BYTES: u32 = 2 * MIB as u32;
const CONNECTION_WINDOW_BYTES: u32 = 6 * MIB as u32;
const MAX_WAITING_HANDSHAKES: usize = 1024;
const MAX_WAITING_HANDSHAKE_BYTES: usize = 8 * MIB;
const CONNECTION_ID_BYTES: usize = 8;
/// After a restart every peer needs a reset at about the same moment.
const MIN_RESET_INTERVAL: Duration = Duration::from_micros(100);

fn tls_error(cause: impl ToString) -> TransportError {
    TransportError::Tls(cause.to_string())
}

pub(super) fn client_config(
    identity: &Identity,
    versions: &Versions,
) -> Result<ClientConfig, TransportError> {
    let mut tls = rustls::ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(tls_error)?
        .with_root_certificates(identity.roots.clone())
        .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity.key.clone())));
    tls.alpn_protocols = version::offered(versions);
    // All nodes share one name, under which tickets and tokens would be offered to the wrong node.
    tls.resumption = rustls::client::Resumption::disabled();
    let tls = QuicClientConfig::try_from(tls).map_err(tls_error)?;
    let mut config = ClientConfig::new(Arc::new(tls));
    config
        .transport_config(tuning(0))
        .token_store(Arc::new(quinn::NoneTokenStore));
    Ok(config)
}

pub(super) fn server_config(
    identity: &Identity,
    versions: &Versions,
) -> Result<ServerConfig, TransportError> {
    let mut tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(tls_error)?
        .with_client_cert_verifier(identity.verifier.clone())
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity.key.clone())));
    tls.alpn_protocols = version::accepted(versions);
    tls.send_tls13_tickets = 0;
    let tls = QuicServerConfig::try_from(tls).map_err(tls_error)?;
    let mut config = ServerConfig::with_crypto(Arc::new(tls));
    config
        .transport_config(tuning(MAX_STREAMS_PER_CONNECTION))
        .max_incoming(MAX_WAITING_HANDSHAKES)
        .incoming_buffer_size_total(MAX_WAITING_HANDSHAKE_BYTES as u64);
    Ok(config)
}

fn tuning(incoming_streams: u32) -> Arc<TransportConfig> {
    let mut discovery = MtuDiscoveryConfig::default();
    discovery
        .upper_bound(MAX_PACKET_BYTES)
        .black_hole_cooldown(SMALL_PACKET_SPELL);
    let mut congestion = CubicConfig::default();
    congestion.initial_window(INITIAL_CONGESTION_WINDOW_BYTES as u64);
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(incoming_streams.into())
        .max_concurrent_uni_streams(VarInt::from_u32(0))
        .datagram_receive_buffer_size(None)
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MILLISECONDS).into()))
        .initial_rtt(INITIAL_ROUND_TRIP)
        .mtu_discovery_config(Some(discovery))
        .congestion_controller_factory(Arc::new(congestion))
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .receive_window(CONNECTION_WINDOW_BYTES.into())
        .send_window(CONNECTION_WINDOW_BYTES.into());
    Arc::new(config)
}

pub(super) fn listen(
    identity: &Identity,
    server: ServerConfig,
    address: SocketAddr,
) -> Result<(Endpoint, Option<UdpSocket>), TransportError> {
    // With the same key after a restart, the node can tell its peers that their connections are
    // gone. The default generator would disown the ids of its earlier life, and say nothing.
    let mut config = EndpointConfig::new(Arc::new(identity.derive_key("stateless reset")));
    config
        .cid_generator(|| Box::new(RandomConnectionIdGenerator::new(CONNECTION_ID_BYTES)))
        .min_reset_interval(MIN_RESET_INTERVAL);
    if let Some(environment) = simulated() {
        let started = start_simulated(config, Some(server), environment, address);
        return started.map(|endpoint| (endpoint, None));
    }
    let socket = match bind(address) {
        Err(Errno::AFNOSUPPORT) if address.ip().is_unspecified() => {
            bind((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        bound => bound,
    };
    match socket {
        Err(Errno::ADDRINUSE) => Err(TransportError::PortInUse(address)),
        Err(Errno::ADDRNOTAVAIL) => Err(TransportError::NotLocal(address)),
        socket => {
            let started = socket.map_err(io::Error::from).and_then(|socket| {
                Ok((
                    start(config, Some(server), Ok(socket.try_clone()?))?,
                    Some(socket),
                ))
            });
            started.map_err(|e| socket_error(address, &e))
        }
    }
}

/// In the terms of `net.core.rmem_max`. The kernel reports twice that, for its own overhead.
pub(super) fn buffer_bytes(socket: &UdpSocket) -> Result<usize, Errno> {
    let receive = sockopt::socket_recv_buffer_size(socket)?;
    Ok(receive.min(sockopt::socket_send_buffer_size(socket)?) / 2)
}

pub(super) fn outgoing(address: SocketAddr) -> Result<Endpoint, TransportError> {
    if let Some(environment) = simulated() {
        return start_simulated(EndpointConfig::default(), None, environment, address);
    }
    start(EndpointConfig::default(), None, bind(address)).map_err(|e| socket_error(address, &e))
}

fn socket_error(address: SocketAddr, cause: &io::Error) -> TransportError {
    let cause = cause.to_string();
    TransportError::Socket { address, cause }
}

fn start(
    mut config: EndpointConfig,
    server: Option<ServerConfig>,
    socket: Result<UdpSocket, Errno>,
) -> io::Result<Endpoint> {
    let runtime = prepare(&mut config)?;
    Endpoint::new(config, server, socket?, runtime)
}

fn start_simulated(
    mut config: EndpointConfig,
    server: Option<ServerConfig>,
    environment: &dyn Environment,
    address: SocketAddr,
) -> Result<Endpoint, TransportError> {
    let started = prepare(&mut config).and_then(|runtime| {
        Endpoint::new_with_abstract_socket(config, server, environment.bind(address)?, runtime)
    });
    started.map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => TransportError::PortInUse(address),
        io::ErrorKind::AddrNotAvailable => TransportError::NotLocal(address),
        _ => socket_error(address, &error),
    })
}

fn prepare(config: &mut EndpointConfig) -> io::Result<Arc<dyn Runtime>> {
    config
        .max_udp_payload_size(MAX_PACKET_BYTES)
        .map_err(io::Error::other)?;
    quinn::default_runtime().ok_or_else(|| io::Error::other("no tokio runtime"))
}

fn bind(address: SocketAddr) -> Result<UdpSocket, Errno> {
    let family = match address {
        SocketAddr::V4(_) => AddressFamily::INET,
        SocketAddr::V6(_) => AddressFamily::INET6,
    };
    let socket = rustix::net::socket_with(family, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
    if address.is_ipv6() {
        sockopt::set_ipv6_v6only(&socket, false)?;
    }
    // Only a privileged process may pass the system's limit; any other gets as much as allowed.
    sockopt::set_socket_recv_buffer_size_force(&socket, SOCKET_BUFFER_BYTES)
        .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER_BYTES))?;
    sockopt::set_socket_send_buffer_size_force(&socket, SOCKET_BUFFER_BYTES)
        .or_else(|_| sockopt::set_socket_send_buffer_size(&socket, SOCKET_BUFFER_BYTES))?;
    rustix::net::bind(&socket, &address)?;
    Ok(socket.into())
}
