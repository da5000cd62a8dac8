//! Wakes the nodes that the map calls for.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rdfs_common::address::Address;
use rdfs_common::beat;
use rdfs_common::config::{PowerConfig, Wake};
use rdfs_common::ids::{GroupId, NodeId};
use rdfs_common::map::{NodeInfo, Power};
use tokio::net::UdpSocket;
use tokio::time::timeout_at;

use super::command::run_command;
use crate::local::context::Local;

/// So that nodes which start a moment apart do not wake the sleepers.
pub const FAILURE_PATIENCE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_secs(1);
/// The map's leader wakes a node at once. The others join in after this, and all repeat this often.
const WAKE_INTERVAL: Duration = Duration::from_secs(5);

async fn wake_on_lan(mac: [u8; 6], via: &Address) -> io::Result<()> {
    let target = *via
        .resolve()
        .await?
        .first()
        .ok_or(io::ErrorKind::NotFound)?;
    let any: SocketAddr = if target.is_ipv4() {
        (Ipv4Addr::UNSPECIFIED, 0).into()
    } else {
        (Ipv6Addr::UNSPECIFIED, 0).into()
    };
    let socket = UdpSocket::bind(any).await?;
    socket.set_broadcast(true)?;
    socket
        .send_to(&[[0xff; 6].as_slice(), &mac.repeat(16)].concat(), target)
        .await
        .map(drop)
}

async fn wake(config: &PowerConfig, node: &NodeInfo) {
    let woken = match config.wake(&node.name) {
        None => return,
        Some(Wake::OnLan { mac, via }) => wake_on_lan(*mac, via).await,
        Some(Wake::Command(words)) => {
            // The map comes from the network, and must not be able to pass an option to the program.
            let is_plain = |word: &str| {
                !word.starts_with('-')
                    && word
                        .chars()
                        .all(|c| c.is_ascii_alphanumeric() || "-_.:%".contains(c))
            };
            let fill = |word: &String| {
                word.replace("{name}", &node.name)
                    .replace("{host}", &node.address.host)
            };
            match is_plain(&node.name) && is_plain(&node.address.host) {
                true => {
                    run_command(
                        &words.iter().map(fill).collect::<Vec<_>>(),
                        &config.directory,
                    )
                    .await
                }
                false => Err(io::ErrorKind::InvalidInput.into()),
            }
        }
    };
    if let Err(error) = woken {
        tracing::warn!("cannot wake {}: {error}", node.name);
    }
}

/// Any node that is awake does this, with or without a quorum.
pub async fn wake_those_called(local: &Local, config: &PowerConfig) {
    let mut maps = local.router().watch_map();
    let mut next_try: HashMap<NodeId, Instant> = HashMap::new();
    loop {
        let _ = timeout_at(beat::after(POLL), maps.changed()).await;
        let (map, now) = (local.map(), Instant::now());
        let is_awake = |node: &&NodeInfo| node.power == Power::Awake;
        let we_are_awake = map.node(local.disk().node()).filter(is_awake).is_some();
        // With no leader nobody can call the sleepers, and they may hold the only state left.
        let is_adrift = map.gear_limit.is_some()
            && local.replicas().led_map().map_or_else(
                |_| local.replicas().leader_of(GroupId::Map).is_none(),
                |group| !group.has_majority(),
            )
            && map
                .present_nodes()
                .filter(is_awake)
                .any(|node| local.peers().down_for(node.id) >= FAILURE_PATIENCE);
        let is_called = |node: &&NodeInfo| match node.power {
            Power::Waking { .. } => true,
            Power::Asleep(_) => is_adrift,
            Power::Awake | Power::Settling => false,
        };
        let called: Vec<&NodeInfo> = map
            .present_nodes()
            .filter(|_| we_are_awake)
            .filter(is_called)
            .collect();
        next_try.retain(|id, _| called.iter().any(|node| node.id == *id));
        let first_try = if local.replicas().led_map().is_ok() || is_adrift {
            now
        } else {
            now + WAKE_INTERVAL
        };
        let due = called.into_iter().filter(|node| {
            let next = next_try.entry(node.id).or_insert(first_try);
            let is_due = now >= *next;
            if is_due {
                *next = now + WAKE_INTERVAL;
            }
            is_due
        });
        join_all(due.map(|node| wake(config, node)).collect::<Vec<_>>()).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn wake_on_lan_sends_the_magic_packet() {
        let (card, mut packet) = (UdpSocket::bind("127.0.0.1:0").await.unwrap(), [0; 200]);
        wake_on_lan([1, 2, 3, 4, 5, 6], &card.local_addr().unwrap().into())
            .await
            .unwrap();
        assert_eq!(card.recv(&mut packet).await.unwrap(), 102);
        assert!(
            packet[..6] == [0xff; 6]
                && packet[6..102]
                    .chunks(6)
                    .all(|mac| mac == [1, 2, 3, 4, 5, 6])
        );
    }
}
