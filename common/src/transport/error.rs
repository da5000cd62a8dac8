//! Why a peer could not be talked to.

use std::net::SocketAddr;

use quinn::{ConnectionError, ReadError, TransportErrorCode, WriteError};
use rustls::AlertDescription;
use thiserror::Error;

use super::dismissal::Dismissal;
use super::frame::FrameError;
use crate::address::Address;
use crate::identity::Role;

#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum TransportError {
    #[error("cannot listen on {0}: the UDP port is in use")]
    PortInUse(SocketAddr),
    #[error("cannot listen on {0}: this machine does not have that address")]
    NotLocal(SocketAddr),
    #[error("cannot open a UDP socket on {address}: {cause}")]
    Socket { address: SocketAddr, cause: String },
    #[error("cannot set up TLS: {0}")]
    Tls(String),
    #[error("a node needs a node's certificate, and this one has the role {0}")]
    CannotServe(Role),

    #[error("cannot reach {address}: the name does not resolve ({cause})")]
    Unresolved { address: Address, cause: String },
    #[error("nothing answers at {0} (UDP)")]
    NoAnswer(Address),
    #[error("{0} has a certificate from another cluster")]
    ForeignServer(Address),
    #[error("{0} refuses this certificate: it is from another cluster")]
    ForeignClient(Address),
    #[error("{0} does not have a node's certificate")]
    NotNode(Address),
    #[error("{0} does not speak the rdfs protocol")]
    OtherProtocol(Address),
    #[error(
        "node {node} at {address} speaks version {theirs} of the rdfs protocol, and this program \
         version {ours}: upgrade the older of the two"
    )]
    Version {
        address: Address,
        node: String,
        theirs: u32,
        ours: u32,
    },
    /// The request was not sent.
    #[error(
        "the node at {address} speaks version {theirs} of the rdfs protocol, and this request \
         needs version {needed}: upgrade that node"
    )]
    RequestTooNew {
        address: Address,
        theirs: u32,
        needed: u32,
    },
    #[error("this credential has been revoked: get a new one with `rdfs credential renew`")]
    Revoked,
    #[error(
        "{0} refuses this credential as expired: run `rdfs credential renew`, or set its clock"
    )]
    Expired(Address),
    #[error("the credential of the node at {0} has been revoked")]
    RevokedServer(Address),
    #[error("the credential of the node at {0} has expired, by this machine's clock")]
    ExpiredServer(Address),

    #[error("{0} stopped answering")]
    Silent(Address),
    #[error("{0} has restarted")]
    Restarted(Address),
    #[error("the connection to {address} failed: {cause}")]
    Lost { address: Address, cause: String },
    #[error("{0} ended the stream early")]
    Ended(Address),
    #[error("{0} stalled in the middle of a message")]
    Stalled(Address),
    #[error("too many half-received messages to take another from {0}")]
    Overloaded(Address),
    #[error("cannot talk to {address}: {cause}")]
    Frame { address: Address, cause: FrameError },
    #[error("the transport is closed")]
    Closed,
}

impl TransportError {
    /// Whether trying again is useless until someone changes a certificate or a program.
    pub fn is_permanent(&self) -> bool {
        matches!(
            self,
            Self::Tls(_)
                | Self::CannotServe(_)
                | Self::ForeignServer(_)
                | Self::ForeignClient(_)
                | Self::NotNode(_)
                | Self::OtherProtocol(_)
                | Self::Version { .. }
                | Self::RequestTooNew { .. }
                | Self::Revoked
                | Self::Expired(_)
                | Self::RevokedServer(_)
                | Self::ExpiredServer(_)
        )
    }

    pub(super) fn from_connection(address: &Address, error: ConnectionError) -> Self {
        use AlertDescription as Alert;
        const FOREIGN: &[Alert] = &[Alert::UnknownCA, Alert::DecryptError];
        const UNFIT: &[Alert] = &[
            Alert::BadCertificate,
            Alert::UnsupportedCertificate,
            Alert::CertificateUnknown,
        ];
        const VERSION: &[Alert] = &[Alert::NoApplicationProtocol];
        const EXPIRED: &[Alert] = &[Alert::CertificateExpired];
        let is = |code, alerts: &[Alert]| {
            let mut codes = alerts.iter().map(|&a| TransportErrorCode::crypto(a.into()));
            codes.any(|alert| alert == code)
        };

        let address = address.clone();
        match error {
            // An alert that this end raised.
            ConnectionError::TransportError(e) if is(e.code, FOREIGN) => {
                Self::ForeignServer(address)
            }
            ConnectionError::TransportError(e) if is(e.code, UNFIT) => Self::NotNode(address),
            ConnectionError::TransportError(e) if is(e.code, VERSION) => {
                Self::OtherProtocol(address)
            }
            ConnectionError::TransportError(e) if is(e.code, EXPIRED) => {
                Self::ExpiredServer(address)
            }
            // An alert that the other end raised.
            ConnectionError::ConnectionClosed(e) if is(e.error_code, FOREIGN) => {
                Self::ForeignClient(address)
            }
            ConnectionError::ConnectionClosed(e) if is(e.error_code, VERSION) => {
                Self::OtherProtocol(address)
            }
            ConnectionError::ConnectionClosed(e) if is(e.error_code, EXPIRED) => {
                Self::Expired(address)
            }
            ConnectionError::ApplicationClosed(close) => match Dismissal::of(&close) {
                Some(Dismissal::Revoked) => Self::Revoked,
                Some(Dismissal::Expired) => Self::Expired(address),
                Some(Dismissal::Disowned) => Self::RevokedServer(address),
                Some(Dismissal::Version {
                    node,
                    node_version,
                    caller_version,
                }) => Self::Version {
                    address,
                    node,
                    theirs: node_version,
                    ours: caller_version,
                },
                Some(Dismissal::Renewed) | None => Self::Lost {
                    address,
                    cause: ConnectionError::ApplicationClosed(close).to_string(),
                },
            },
            ConnectionError::VersionMismatch => Self::OtherProtocol(address),
            ConnectionError::TimedOut => Self::Silent(address),
            ConnectionError::Reset => Self::Restarted(address),
            ConnectionError::LocallyClosed => Self::Closed,
            other => Self::Lost {
                address,
                cause: other.to_string(),
            },
        }
    }

    pub(super) fn from_read(address: &Address, error: ReadError) -> Self {
        match error {
            ReadError::ConnectionLost(error) => Self::from_connection(address, error),
            _ => Self::Ended(address.clone()),
        }
    }

    pub(super) fn from_write(address: &Address, error: WriteError) -> Self {
        match error {
            WriteError::ConnectionLost(error) => Self::from_connection(address, error),
            _ => Self::Ended(address.clone()),
        }
    }

    pub(super) fn from_frame(address: &Address, cause: FrameError) -> Self {
        let address = address.clone();
        Self::Frame { address, cause }
    }
}
