//! Tells systemd when the node serves, and when it is stopping.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anyhow::Result;
use rdfs_common::address::Address;
use rdfs_common::config::NodeConfig;
use rdfs_common::identity::Identity;
use rdfs_common::transport::Transport;
use rdfs_common::wire::{GetNodeReport, NodeReport, Request};
use sd_notify::NotifyState;

const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// The boot, this machine's mounts and a package upgrade all wait until the node is ready. They must
/// not wait for as long as it lacks space, or checks a large database.
const START_TIMEOUT: Duration = Duration::from_secs(5);
const NOT_SERVING: &str = "running, but not serving yet: its log says what it waits for";

/// Where this machine reaches its own node.
pub fn own_address(config: &NodeConfig) -> Address {
    let mut address = config.listen.clone();
    if (address.host.parse()).is_ok_and(|ip: IpAddr| ip.is_unspecified()) {
        // A node that listens on every IPv6 address takes IPv4 as well.
        address.host = Ipv4Addr::LOCALHOST.to_string();
    }
    address
}

/// A node is ready once it listens and its data directory is open, with or without the others.
/// `no_page` is why the web page could not be served. It is logged only then, so that it cannot
/// distract from why a node did not start.
pub fn announce(
    config: &NodeConfig,
    no_page: Option<anyhow::Error>,
) -> impl Future<Output = ()> + use<> {
    let config = config.clone();
    async move {
        if no_page.is_none() && std::env::var_os("NOTIFY_SOCKET").is_none() {
            return;
        }
        let mut answered = std::pin::pin!(async {
            while let Err(error) = probe(&config).await {
                tracing::debug!("not ready yet: {error}");
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        });
        let mut final_state = NotifyState::Ready;
        if tokio::time::timeout(START_TIMEOUT, &mut answered)
            .await
            .is_err()
        {
            notify(&[NotifyState::Ready, NotifyState::Status(NOT_SERVING)]);
            answered.await;
            final_state = NotifyState::Status("serving");
        }
        if let Some(error) = no_page {
            tracing::warn!("{error:#}; set `http` in node.toml to another address, or to false");
        }
        notify(&[final_state]);
    }
}

pub fn announce_stop() {
    notify(&[NotifyState::Stopping]);
}

async fn probe(config: &NodeConfig) -> Result<()> {
    let transport = Transport::client(&Identity::load(&config.credentials)?)?;
    let (address, request) = (own_address(config), Request::Node(GetNodeReport.into()));
    let answer = transport.call::<NodeReport>(&address, &request).await;
    transport.close().await;
    match answer {
        Err(error) if !error.is_permanent() => Err(error.into()),
        // A refusal, as of a revoked credential, is an answer too.
        _ => Ok(()),
    }
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot notify the service manager: {error}");
    }
}
