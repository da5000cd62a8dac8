//! Wire versions. Each end of a connection offers a range of them in the TLS handshake, as ALPN
//! names, and the connection uses the highest that both have.

use std::ops::RangeInclusive;

use quinn::crypto::rustls::HandshakeData;

/// The oldest wire version that this build speaks: that of release 1.
pub const OLDEST_VERSION: u32 = 1;
/// The newest wire version that this build speaks.
pub const NEWEST_VERSION: u32 = 2;
/// A node shakes hands with any version up to this, so that both ends can name the other's.
const LAST_VERSION: u32 = 255;

pub(super) type Versions = RangeInclusive<u32>;

pub(super) const SUPPORTED: Versions = OLDEST_VERSION..=NEWEST_VERSION;

fn protocol_name(version: u32) -> Vec<u8> {
    format!("rdfs/{version}").into_bytes()
}

/// The ALPN names that a caller offers.
pub(super) fn offered(versions: &Versions) -> Vec<Vec<u8>> {
    versions.clone().rev().map(protocol_name).collect()
}

/// The ALPN names that a node accepts. It picks the first of these that the caller offers.
pub(super) fn accepted(versions: &Versions) -> Vec<Vec<u8>> {
    let others = (1..=LAST_VERSION).filter(|version| !versions.contains(version));
    let mut names = offered(versions);
    names.extend(others.rev().map(protocol_name));
    names
}

/// The version that the handshake chose, or 0 if it chose none.
pub(super) fn negotiated(connection: &quinn::Connection) -> u32 {
    let chosen = || {
        let handshake = connection.handshake_data()?;
        let name = handshake.downcast::<HandshakeData>().ok()?.protocol?;
        let name = String::from_utf8(name).ok()?;
        name.strip_prefix("rdfs/")?.parse().ok()
    };
    chosen().unwrap_or_default()
}
