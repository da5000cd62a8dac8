//! Free loopback ports for a new cluster.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::ops::RangeInclusive;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use anyhow::{Result, ensure};

const CANDIDATES: RangeInclusive<u16> = 10_000..=u16::MAX;
const USUAL_EPHEMERAL: RangeInclusive<u16> = 32_768..=60_999;

/// Ports that no other `local up` takes while this lives, which covers the time until the nodes
/// have bound them.
#[derive(Default)]
pub struct Ports {
    pub numbers: Vec<u16>,
    claims: Vec<UnixDatagram>,
}

impl Ports {
    pub fn claim(count: usize) -> Result<Self> {
        // A stopped node's port must still be free when it returns. So ports that the kernel hands
        // out come last, and a random order makes it unlikely that a later cluster takes one.
        let (mut candidates, ephemeral) = (Vec::from_iter(CANDIDATES), ephemeral());
        fastrand::shuffle(&mut candidates);
        candidates.sort_by_key(|port| ephemeral.contains(port));

        let mut ports = Self::default();
        let claimed = candidates
            .into_iter()
            .filter_map(|port| Some((port, claim(port)?)));
        (ports.numbers, ports.claims) = claimed.take(count).unzip();
        ensure!(
            ports.claims.len() == count,
            "cannot find {count} free ports on 127.0.0.1"
        );
        Ok(ports)
    }
}

/// An abstract socket has the scope of a port, the network namespace, and ends with its process.
fn claim(port: u16) -> Option<UnixDatagram> {
    let name = SocketAddr::from_abstract_name(format!("rdfs-local-port-{port}")).ok()?;
    let claim = UnixDatagram::bind_addr(&name).ok()?;
    // A node serves its page on the TCP port of the same number.
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok()?;
    UdpSocket::bind((Ipv4Addr::LOCALHOST, port))
        .ok()
        .map(|_| claim)
}

fn ephemeral() -> RangeInclusive<u16> {
    let read = || {
        let text = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
        let mut bounds = text.split_whitespace().map(|bound| bound.parse().ok());
        Some(bounds.next()??..=bounds.next()??)
    };
    read().unwrap_or(USUAL_EPHEMERAL)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claimed_port_is_not_given_out_again() {
        let ports = Ports::claim(3).unwrap();
        assert!(ports.numbers.iter().all(|&port| claim(port).is_none()));
    }
}
