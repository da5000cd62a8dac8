//! What this node has lately heard from the others.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdfs_common::ids::{GroupId, NodeId};
use rdfs_common::map::{ClusterMap, NodeInfo};
use rdfs_common::wire::NodeReport;
use tokio::sync::watch;

use crate::policy::map::view_of;
use crate::policy::{ClusterView, Liveness};

#[derive(Default)]
struct Contact {
    report: Option<NodeReport>,
    down_since: Option<Instant>,
    /// When it was first heard from after being down or starting anew.
    back_since: Option<Instant>,
}

#[derive(Clone, Default)]
struct Outlook {
    cluster: Arc<ClusterView>,
    /// Every node has been tried, so one that is not up is really down.
    settled: bool,
}

#[derive(Default)]
pub struct Peers {
    contacts: Mutex<HashMap<NodeId, Contact>>,
    outlook: watch::Sender<Outlook>,
}

impl Contact {
    fn is_of_earlier_run(&self, report: &NodeReport) -> bool {
        let last = self.report.as_ref();
        last.is_none_or(|last| last.metrics.uptime_millis > report.metrics.uptime_millis)
    }
}

impl Peers {
    /// Whether the report is the first since its node started, or since we did.
    pub fn is_of_new_run(&self, report: &NodeReport) -> bool {
        let contacts = self.contacts.lock();
        (contacts.get(&report.disk.node())).is_none_or(|it| it.is_of_earlier_run(report))
    }

    /// Returns whether the node was thought to be down.
    pub fn heard(&self, report: NodeReport) -> bool {
        let mut contacts = self.contacts.lock();
        let contact = contacts.entry(report.disk.node()).or_default();
        let was_down = contact.down_since.take().is_some();
        if was_down || contact.is_of_earlier_run(&report) {
            contact.back_since = Some(Instant::now());
        }
        contact.report = Some(report);
        was_down
    }

    /// Returns whether the node was thought to be up. A ping `sent` before it came back proves nothing.
    pub fn missed(&self, node: NodeId, sent: Instant) -> bool {
        let mut contacts = self.contacts.lock();
        let contact = contacts.entry(node).or_default();
        if contact.back_since.is_some_and(|back| back > sent) {
            return false;
        }
        let was_up = contact.down_since.is_none() && contact.report.is_some();
        contact.down_since.get_or_insert_with(Instant::now);
        was_up
    }

    /// The last report of a node that is up.
    pub fn report(&self, node: NodeId) -> Option<NodeReport> {
        self.contacts
            .lock()
            .get(&node)
            .filter(|contact| contact.down_since.is_none())?
            .report
            .clone()
    }

    /// How long a block takes from one node onto the disk of another, as the receiver has measured.
    pub fn replication_time(&self, from: NodeId, to: NodeId) -> Option<Duration> {
        let contacts = self.contacts.lock();
        let measures = &contacts.get(&to)?.report.as_ref()?.measures;
        let (_, network) = measures
            .network_micros
            .iter()
            .find(|(sender, _)| *sender == from)?;
        Some(Duration::from_micros(
            u64::from(*network) + u64::from(measures.disk_micros.unwrap_or(0)),
        ))
    }

    pub fn any_has_map(&self) -> bool {
        self.contacts
            .lock()
            .values()
            .filter_map(|contact| contact.report.as_ref())
            .any(|report| report.map_version > 0)
    }

    /// Zero for a node that answers.
    pub fn down_for(&self, node: NodeId) -> Duration {
        self.contacts
            .lock()
            .get(&node)
            .and_then(|contact| contact.down_since)
            .map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub fn is_down(&self, node: NodeId) -> bool {
        self.contacts
            .lock()
            .get(&node)
            .is_some_and(|contact| contact.down_since.is_some())
    }

    /// A node that is up and says it leads the group.
    pub fn claimant(&self, group: GroupId) -> Option<NodeId> {
        let contacts = self.contacts.lock();
        let up = contacts
            .values()
            .filter(|contact| contact.down_since.is_none());
        let claim = up
            .filter_map(|contact| contact.report.as_ref())
            .find(|report| report.leads.contains(&group));
        claim.map(|report| report.disk.node())
    }

    pub fn inodes(&self) -> u64 {
        let contacts = self.contacts.lock();
        let up = contacts
            .values()
            .filter(|contact| contact.down_since.is_none());
        up.filter_map(|contact| contact.report.as_ref())
            .fold(0, |sum, report| sum.saturating_add(report.inodes))
    }

    /// Draws the view anew from the map and the contacts.
    pub fn refresh(&self, map: &ClusterMap) {
        self.outlook
            .send_modify(|outlook| *outlook = self.draw(map, Duration::ZERO));
    }

    /// The view as it will be after a while, if no node comes or goes.
    pub fn foresee(&self, map: &ClusterMap, ahead: Duration) -> Arc<ClusterView> {
        self.draw(map, ahead).cluster
    }

    /// Returns when a node has come or gone since that view.
    pub async fn await_change(&self, since: &ClusterView) {
        // The sender is ours, so this cannot fail.
        let _ = self
            .outlook
            .subscribe()
            .wait_for(|outlook| !outlook.cluster.is_like(since))
            .await;
    }

    fn draw(&self, map: &ClusterMap, ahead: Duration) -> Outlook {
        let mut contacts = self.contacts.lock();
        let (mut cluster, repair_after) = (view_of(map), map.settings.repair_after());
        let node_load = map.settings.node_load() as f64;
        let mut settled = map.version > 0;
        for node in &mut cluster.nodes {
            if let Some(holdings) = map.holder(node.disk).and_then(NodeInfo::holdings_asleep) {
                (node.liveness, node.used_bytes, node.free_bytes) =
                    (Liveness::Asleep, holdings.block_bytes, holdings.free_bytes);
                // Its time asleep must not count as time down.
                let contact = contacts.entry(node.disk.node()).or_default();
                contact.down_since =
                    (contact.down_since.is_some() || contact.report.is_none()).then(Instant::now);
                continue;
            }
            let contact = contacts.get(&node.disk.node());
            settled &= contact.is_some();
            let report = contact
                .and_then(|contact| contact.report.as_ref())
                .filter(|report| report.disk == node.disk);
            node.liveness = match contact.and_then(|contact| contact.down_since) {
                None if report.is_some() => Liveness::Up,
                Some(since) if since.elapsed() + ahead >= repair_after => Liveness::Overdue,
                _ => Liveness::Down,
            };
            if let Some(report) = report {
                (node.used_bytes, node.free_bytes) = (report.block_bytes, report.free_bytes);
                node.failing = report.failing;
                node.load = report.load as f64 / node_load;
                node.capacity = map
                    .holder(node.disk)
                    .and_then(|node| node.capacity)
                    .unwrap_or(report.measures.capacity)
                    .max(1);
            }
        }
        Outlook {
            cluster: Arc::new(cluster),
            settled,
        }
    }

    pub fn view(&self) -> Arc<ClusterView> {
        self.outlook.borrow().cluster.clone()
    }

    /// `None` until every node has been tried.
    pub fn view_if_settled(&self) -> Option<Arc<ClusterView>> {
        let outlook = self.outlook.borrow();
        outlook.settled.then(|| outlook.cluster.clone())
    }

    /// For decisions that would go wrong if a node not yet tried were taken for down.
    pub async fn settled_view(&self) -> Arc<ClusterView> {
        // The sender is ours, so this cannot fail.
        let _ = self
            .outlook
            .subscribe()
            .wait_for(|outlook| outlook.settled)
            .await;
        self.view()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ping_that_was_sent_before_a_node_came_back_does_not_count_it_as_down() {
        let (peers, report) = (Peers::default(), NodeReport::default());
        let (node, early) = (report.disk.node(), Instant::now() - Duration::from_secs(1));
        peers.missed(node, early);
        assert!(peers.heard(report));
        assert!(!peers.missed(node, early) && !peers.is_down(node));
        assert!(peers.missed(node, Instant::now()) && peers.is_down(node));
    }
}
