//! `status` never says `ok` while a promise is at risk.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rdfs_common::config::ClientConfig;
use rdfs_common::identity::Identity;
use rdfs_common::router::Router;
use rdfs_common::status::{Health, NodeState, Status, gather};
use rdfs_simulation::now;
use tokio::time::sleep;

use super::blocks::wanted_copies;
use super::truth::{Survey, Truth};
use crate::history;

const INTERVAL: Duration = Duration::from_secs(2);
/// One `status` asks many nodes, one after another. A risk counts once it has outlasted that.
const GRACE: Duration = Duration::from_secs(5);
const VOTERS: usize = 3;

#[derive(Default)]
pub struct Watch {
    /// When each node was last running.
    pub last_ran: Mutex<BTreeMap<String, Duration>>,
    /// For the account of a failure.
    pub last_seen: Mutex<String>,
}

fn summary(status: &Status) -> String {
    let backlogs = status
        .backlogs
        .iter()
        .filter(|it| it.items.pending + it.items.stuck > 0);
    let nodes = status.nodes.iter().map(|it| {
        let notes = [(it.shifting, " shifting"), (it.behind, " behind")];
        let notes: String = notes.iter().filter(|it| it.0).map(|it| it.1).collect();
        format!("{} {}{notes}", it.name, it.state.name())
    });
    format!(
        "{}, gear {}, {} pending; {:?}; {:?}; {:?}",
        status.health.name(),
        status.gear,
        status.pending,
        Vec::from_iter(nodes),
        status.warnings,
        Vec::from_iter(backlogs),
    )
}

impl Watch {
    pub async fn run(self: Arc<Self>, truth: Arc<Truth>, admin_file: PathBuf) {
        let config = ClientConfig::load(admin_file).expect("rdfs has written it");
        let identity = Identity::load(&config.credentials).expect("rdfs has written it");
        let router = loop {
            match Router::connect(&identity, &config.nodes).await {
                Ok(router) => break router,
                Err(_) => sleep(INTERVAL).await,
            }
        };
        let mut hidden_since = BTreeMap::new();
        loop {
            sleep(INTERVAL).await;
            let (start, status) = (now(), gather(&router).await);
            *self.last_seen.lock() = summary(&status);
            let survey = (status.health == Health::Ok)
                .then(|| truth.survey())
                .flatten();
            let risks = survey
                .map(|it| self.risks(&it, &status, start))
                .unwrap_or_default();
            hidden_since.retain(|risk, _| risks.contains(risk));
            for risk in risks {
                if now() >= *hidden_since.entry(risk.clone()).or_insert(now()) + GRACE {
                    let warnings = &status.warnings;
                    history::violate(format_args!("status says ok {warnings:?}, but {risk}"));
                }
            }
        }
    }

    /// Damage that no node has come across yet is left out.
    fn risks(&self, survey: &Survey, status: &Status, start: Duration) -> BTreeSet<String> {
        let (map, mut risks) = (&survey.map, BTreeSet::new());
        for node in status
            .nodes
            .iter()
            .filter(|node| node.state != NodeState::Asleep)
        {
            if self
                .last_ran
                .lock()
                .get(&node.name)
                .is_none_or(|time| *time + INTERVAL < start)
            {
                risks.insert(format!("{} is not running", node.name));
            }
        }
        let exists = |disk: &_| survey.disks.contains_key(disk) && map.holder(*disk).is_some();
        let awake = status
            .nodes
            .iter()
            .filter(|it| it.state == NodeState::Up)
            .count();
        for (group, voters) in &survey.voter_sets {
            let real = voters.iter().filter(|disk| exists(disk)).count();
            if real < VOTERS.min(awake) {
                risks.insert(format!("{group} has only {real} voters with their disks"));
            }
        }
        for stored in &survey.blocks {
            let files = stored.block.files();
            let counts = |disk: &_| exists(disk) && !stored.damaged.contains(disk);
            let real = files.iter().filter(|(_, copy)| counts(&copy.disk)).count();
            // In a low gear new data gets the copies that it can, and a warning says so.
            let wanted = match stored.block.stripe() {
                Some(_) => files.len(),
                None => wanted_copies(map, stored).min(awake),
            };
            if real < wanted {
                risks.insert(format!("{} has {real} of {wanted} files", stored.block.id));
            }
        }
        risks
    }
}
