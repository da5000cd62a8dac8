//! Puts this node to sleep when the map's leader says so.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rdfs_common::config::{PowerConfig, Sleep};
use rdfs_common::map::{ClusterMap, Power};
use rdfs_common::wire::Refusal;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::command::run_command;
use crate::local::context::Local;
use crate::local::maps::MapStore;
use crate::peer_wire::GoToSleep;

/// A command such as `systemctl suspend` returns before the machine is asleep.
const FALLING_ASLEEP: Duration = Duration::from_secs(10);
/// For the answer to the order to get out.
const FAREWELL: Duration = Duration::from_millis(20);

pub struct Sleeper {
    local: Arc<Local>,
    maps: Arc<MapStore>,
    /// From the order to sleep until the node is awake again.
    is_dozing: AtomicBool,
    ordered: Notify,
}

impl Sleeper {
    pub fn new(local: Arc<Local>, maps: Arc<MapStore>) -> Self {
        Self {
            local,
            maps,
            is_dozing: AtomicBool::new(false),
            ordered: Notify::new(),
        }
    }

    pub fn is_dozing(&self) -> bool {
        self.is_dozing.load(Ordering::Relaxed)
    }

    /// Only on the order of a leader whose map is ours, so that a late order does nothing.
    pub async fn go_to_sleep(&self, GoToSleep { map_version }: GoToSleep) -> Result<(), Refusal> {
        let _no_new_map = self.maps.freeze().await;
        let map = self.local.map();
        if map.version != map_version || !self.is_asleep_in(&map) {
            return Err(Refusal::NotReady);
        }
        if !self.is_dozing.swap(true, Ordering::Relaxed) {
            self.ordered.notify_one();
        }
        Ok(())
    }

    fn is_asleep_in(&self, map: &ClusterMap) -> bool {
        map.node(self.local.disk().node())
            .is_some_and(|node| matches!(node.power, Power::Asleep(_)))
    }

    /// Returns when it is time for the process to exit.
    pub async fn sleep_when_ordered(&self, config: &PowerConfig) {
        loop {
            self.ordered.notified().await;
            sleep(FAREWELL).await;
            match &config.sleep {
                Sleep::Exit => return,
                // The sender lives as long as this node.
                Sleep::Idle => drop(
                    self.local
                        .router()
                        .watch_map()
                        .wait_for(|map| !self.is_asleep_in(map))
                        .await,
                ),
                Sleep::Command(words) => {
                    if let Err(error) = run_command(words, &config.directory).await {
                        tracing::warn!("cannot go to sleep: {error}");
                    }
                    sleep(FALLING_ASLEEP).await;
                }
            }
            self.is_dozing.store(false, Ordering::Relaxed);
        }
    }
}
