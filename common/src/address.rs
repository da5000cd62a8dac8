//! Where a node listens.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::{fmt, io};

use serde::{Deserialize, Serialize};
use thiserror::Error;

pub const DEFAULT_PORT: u16 = 7480;
/// The longest name that DNS allows.
const MAX_HOST_BYTES: usize = 253;

/// A host name or an IP address (IPv6 without brackets), and a UDP port.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum AddressError {
    #[error("the address has no host: write HOST, HOST:PORT or [IPv6]:PORT")]
    NoHost,
    #[error("{0:?} is not a host name or an IP address")]
    Host(String),
    #[error("{0:?} is not a port: use a number from 1 to 65535")]
    Port(String),
    #[error("{0:?} is not an address: write HOST, HOST:PORT or [IPv6]:PORT")]
    Form(String),
}

impl Address {
    /// Every socket address of the host, in the resolver's order of preference.
    pub async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let found = tokio::net::lookup_host((self.host.as_str(), self.port)).await?;
        Ok(found.collect())
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim();
        let form = || AddressError::Form(text.to_owned());
        let (host, port) = if let Some(rest) = text.strip_prefix('[') {
            let (host, rest) = rest.split_once(']').ok_or_else(form)?;
            let port = match rest {
                "" => None,
                _ => Some(rest.strip_prefix(':').ok_or_else(form)?),
            };
            (parse_ipv6(host).ok_or_else(form)?, port)
        } else if text.contains('/') {
            return Err(form());
        } else {
            match text.split_once(':') {
                None => (parse_host(text)?, None),
                Some((_, rest)) if rest.contains(':') => (parse_ipv6(text).ok_or_else(form)?, None),
                Some((host, port)) => (parse_host(host)?, Some(port)),
            }
        };
        let port = port.map_or(Ok(DEFAULT_PORT), parse_port)?;
        Ok(Self { host, port })
    }
}

/// Gives one spelling to each address, and keeps a link-local address's `%zone`.
fn parse_ipv6(text: &str) -> Option<String> {
    match text.split_once('%') {
        None => Some(text.parse::<Ipv6Addr>().ok()?.to_string()),
        Some((ip, zone)) => {
            let ip = ip.parse::<Ipv6Addr>().ok()?;
            zone.split('.')
                .all(is_label)
                .then(|| format!("{ip}%{zone}"))
        }
    }
}

fn parse_host(host: &str) -> Result<String, AddressError> {
    if host.is_empty() {
        return Err(AddressError::NoHost);
    }
    // The resolver would read a mistyped `10.0.1` or a lone port as some other machine.
    let numeric = host.bytes().all(|b| b.is_ascii_digit() || b == b'.');
    let valid = if numeric {
        host.parse::<IpAddr>().is_ok()
    } else {
        let labels = host.strip_suffix('.').unwrap_or(host);
        host.len() <= MAX_HOST_BYTES && labels.split('.').all(is_label)
    };
    if valid {
        Ok(host.to_owned())
    } else {
        Err(AddressError::Host(host.to_owned()))
    }
}

fn is_label(label: &str) -> bool {
    let allowed = |b: u8| b.is_ascii_alphanumeric() || b == b'-' || b == b'_';
    !label.is_empty() && label.bytes().all(allowed)
}

fn parse_port(text: &str) -> Result<u16, AddressError> {
    let port = text.parse().ok().filter(|&port| port != 0);
    port.ok_or_else(|| AddressError::Port(text.to_owned()))
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            f.pad(&format!("[{host}]:{port}"))
        } else {
            f.pad(&format!("{host}:{port}"))
        }
    }
}

impl From<SocketAddr> for Address {
    fn from(socket: SocketAddr) -> Self {
        let host = match socket {
            SocketAddr::V6(v6) if v6.scope_id() != 0 => format!("{}%{}", v6.ip(), v6.scope_id()),
            _ => socket.ip().to_canonical().to_string(),
        };
        Self {
            host,
            port: socket.port(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_is_read_and_shown_in_one_form() {
        for (text, shown) in [
            ("n1", "n1:7480"),
            (" n1.example.org:9 ", "n1.example.org:9"),
            ("10.0.0.1", "10.0.0.1:7480"),
            ("::1", "[::1]:7480"),
            ("[::1]", "[::1]:7480"),
            ("[FD00:0::2]:81", "[fd00::2]:81"),
            ("fe80::1%eth0", "[fe80::1%eth0]:7480"),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!(address.to_string(), shown);
            assert_eq!(shown.parse(), Ok(address));
        }
    }

    #[test]
    fn a_mistake_is_named() {
        let error = |text: &str| text.parse::<Address>().unwrap_err();
        for text in ["", ":7480"] {
            assert_eq!(error(text), AddressError::NoHost);
        }
        for text in ["n1:", "n1:0", "n1:65536", "[::1]:http"] {
            assert!(matches!(error(text), AddressError::Port(_)), "{text}");
        }
        for text in ["a b", "10.0.1", "7480", "300.0.0.1", "a..b", "é"] {
            assert!(matches!(error(text), AddressError::Host(_)), "{text}");
        }
        for text in ["[::1", "[::1]80", "[n1]:80", "a:b:c", "udp://n1:80"] {
            assert!(matches!(error(text), AddressError::Form(_)), "{text}");
        }
    }
}
