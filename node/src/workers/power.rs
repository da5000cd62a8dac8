//! Real power control: this node goes to sleep when told, and wakes the nodes that are called.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rdfs_common::address::Address;
use rdfs_common::beat;
use rdfs_common::config::{PowerConfig, Sleep, Wake};
use rdfs_common::ids::{GroupId, NodeId};
use rdfs_common::map::{ClusterMap, NodeInfo, Power};
use rdfs_common::wire::Refusal;
use tokio::net::UdpSocket;
use tokio::time::{sleep, timeout_at};

use super::shifting::FAILURE_PATIENCE;
use crate::node::Node;
use crate::service::peer_wire::GoToSleep;

const POLL: Duration = Duration::from_secs(1);
const COMMAND_POLL: Duration = Duration::from_millis(20);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);
/// The map's leader wakes a node at once. The others join in after this, and all repeat this often.
const WAKE_INTERVAL: Duration = Duration::from_secs(5);
/// A command such as `systemctl suspend` returns before the machine is asleep.
const FALLING_ASLEEP: Duration = Duration::from_secs(10);
/// For the answer to the order to get out.
const FAREWELL: Duration = Duration::from_millis(20);

/// A command does not outlive the node that ran it.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        // Both fail only for a process that has ended already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

async fn run(words: &[String], directory: &Path) -> io::Result<()> {
    let (program, arguments) = words.split_first().ok_or(io::ErrorKind::InvalidInput)?;
    let mut command = Command::new(program);
    let mut running = Running(
        command
            .args(arguments)
            .current_dir(directory)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .spawn()?,
    );
    let start = Instant::now();
    while start.elapsed() < COMMAND_TIMEOUT {
        match running.0.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(io::Error::other(format!("{program} ended with {status}"))),
            None => sleep(COMMAND_POLL).await,
        }
    }
    Err(io::ErrorKind::TimedOut.into())
}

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
                    run(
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

impl Node {
    /// Only on the order of a leader whose map is ours, so that a late order does nothing.
    pub async fn go_to_sleep(&self, GoToSleep { map_version }: GoToSleep) -> Result<(), Refusal> {
        let _no_new_map = self.adopting.lock().await;
        let map = self.router.map();
        if map.version != map_version || !self.is_asleep_in(&map) {
            return Err(Refusal::NotReady);
        }
        if !self.dozing.swap(true, Ordering::Relaxed) {
            self.sleep_ordered.notify_one();
        }
        Ok(())
    }

    fn is_asleep_in(&self, map: &ClusterMap) -> bool {
        map.node(self.disk.node())
            .is_some_and(|node| matches!(node.power, Power::Asleep(_)))
    }

    /// Returns when it is time for the process to exit.
    pub async fn sleep_when_ordered(&self, config: &PowerConfig) {
        loop {
            self.sleep_ordered.notified().await;
            sleep(FAREWELL).await;
            match &config.sleep {
                Sleep::Exit => return,
                // The sender lives as long as this node.
                Sleep::Idle => drop(
                    self.router
                        .watch_map()
                        .wait_for(|map| !self.is_asleep_in(map))
                        .await,
                ),
                Sleep::Command(words) => {
                    if let Err(error) = run(words, &config.directory).await {
                        tracing::warn!("cannot go to sleep: {error}");
                    }
                    sleep(FALLING_ASLEEP).await;
                }
            }
            self.dozing.store(false, Ordering::Relaxed);
        }
    }

    /// Any node that is awake does this, with or without a quorum.
    pub async fn wake_those_called(&self, config: &PowerConfig) {
        let mut maps = self.router.watch_map();
        let mut next_try: HashMap<NodeId, Instant> = HashMap::new();
        loop {
            let _ = timeout_at(beat::after(POLL), maps.changed()).await;
            let (map, now) = (self.router.map(), Instant::now());
            let is_awake = |node: &&NodeInfo| node.power == Power::Awake;
            let we_are_awake = map.node(self.disk.node()).filter(is_awake).is_some();
            // With no leader nobody can call the sleepers, and they may hold the only state left.
            let is_adrift = map.gear_limit.is_some()
                && self.led_map().map_or_else(
                    |_| self.leader_of(GroupId::Map).is_none(),
                    |group| !group.has_majority(),
                )
                && map
                    .present_nodes()
                    .filter(is_awake)
                    .any(|node| self.peers.down_for(node.id) >= FAILURE_PATIENCE);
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
            let first_try = if self.led_map().is_ok() || is_adrift {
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
