//! Keeps a database that has gone back in time from voting or serving.
//!
//! Only the other nodes can know that it has. So a node exchanges no Raft message with another
//! until it has *greeted* it in this run: taken its map, which shows any recovery that went on
//! without this disk, and asked how far it has known this database to have come. Afterwards it
//! keeps telling the others of its progress, so that they can answer the next time.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use rdfs_common::address::Address;
use rdfs_common::beat::{BEAT, nap};
use rdfs_common::ids::{DiskId, NodeId};
use rdfs_common::router::RouteError;
use rdfs_common::transport::TransportError;
use rdfs_common::wire::{GetMap, Refusal};
use tokio::sync::{Mutex, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::context::Local;
use super::gossip::LONE_PATIENCE;
use super::maps::MapStore;
use crate::consensus::{Consensus, log_reach};
use crate::error::NodeError;
use crate::peer_wire::{NoteProgress, Noted};
use crate::storage::DatabaseError;
use crate::storage::database::Outdated;
use crate::storage::history::Progress;
use crate::storage::runs::{self, Own};

/// How long the replicas wait for the other nodes' answers. A group with one voter needs no
/// message from anyone, so nothing else would hold it back.
const OPENING_PATIENCE: Duration = Duration::from_millis(500);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// In a large cluster each node is told less often than once a beat.
const PAUSE_PER_NODE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Answer {
    Silent,
    /// It has no map yet.
    Blank,
    SameCluster,
    /// It has the same credentials, and a cluster that was founded apart from ours.
    OtherCluster,
}

impl Answer {
    fn admits(self) -> bool {
        matches!(self, Self::Blank | Self::SameCluster)
    }
}

pub struct Admission {
    local: Arc<Local>,
    maps: Arc<MapStore>,
    own: Own,
    /// Of the nodes that have been tried in this run.
    answers: watch::Sender<HashMap<NodeId, Answer>>,
    /// Held while another disk's progress is noted.
    noting: Mutex<()>,
}

impl Admission {
    pub fn new(local: Arc<Local>, maps: Arc<MapStore>, own: Own) -> Self {
        Self {
            local,
            maps,
            own,
            answers: watch::Sender::default(),
            noting: Mutex::default(),
        }
    }

    /// Whether Raft messages may pass to and from a disk.
    pub fn gate(&self) -> impl Fn(DiskId) -> bool + Send + Sync + use<> {
        let (answers, maps) = (self.answers.subscribe(), self.local.router().watch_map());
        move |disk| {
            let answer = answers.borrow().get(&disk.node()).copied();
            answer.is_some_and(Answer::admits) && maps.borrow().holder(disk).is_some()
        }
    }

    /// Returns when the replicas may be opened.
    pub async fn await_opening(&self) {
        // This may be an image from before the cluster grew, and then the others have to call.
        if !self.own.runs.is_first() {
            let mut maps = self.local.router().watch_map();
            let has_grown = maps.wait_for(|map| map.present_nodes().count() > 1);
            let _ = timeout(LONE_PATIENCE, has_grown).await;
        }
        let _ = timeout(OPENING_PATIENCE, self.await_all_tried()).await;
    }

    async fn await_all_tried(&self) {
        let are_all_tried = |answers: &HashMap<NodeId, Answer>| {
            let map = self.local.map();
            let mut awake = map.awake_nodes();
            awake.all(|other| {
                other.id == self.local.disk().node() || answers.contains_key(&other.id)
            })
        };
        // The sender is ours, so this cannot fail.
        let _ = self.answers.subscribe().wait_for(are_all_tried).await;
    }

    /// Returns only if every node that answers belongs to another cluster than this one.
    pub async fn run(self: Arc<Self>) -> NodeError {
        let attend_all = async {
            let mut maps = self.local.router().watch_map();
            let (mut tasks, mut attended) =
                (JoinSet::new(), HashSet::from([self.local.disk().node()]));
            loop {
                let map = maps.borrow_and_update().clone();
                for id in map.present_nodes().map(|other| other.id) {
                    if attended.insert(id) {
                        let admission = self.clone();
                        tasks.spawn(async move { admission.attend(id).await });
                    }
                }
                // The sender lives as long as this node.
                let _ = maps.changed().await;
            }
        };
        tokio::select! {
            never = attend_all => never,
            names = self.await_being_outnumbered() => NodeError::OtherFileSystem(names),
        }
    }

    async fn await_being_outnumbered(&self) -> String {
        self.await_all_tried().await;
        let mut answers = self.answers.subscribe();
        let is_alone = |answers: &HashMap<NodeId, Answer>| {
            let any = |wanted| answers.values().any(|answer| *answer == wanted);
            any(Answer::OtherCluster) && !any(Answer::SameCluster)
        };
        // The sender is ours, so this cannot fail.
        let _ = answers.wait_for(is_alone).await;
        let (map, answers) = (self.local.map(), answers.borrow());
        let others = (map.present_nodes())
            .filter(|other| answers.get(&other.id) == Some(&Answer::OtherCluster));
        Vec::from_iter(others.map(|other| other.name.as_str())).join(", ")
    }

    /// Greets one node, and then keeps it told.
    async fn attend(&self, id: NodeId) {
        let (mut is_greeted, mut told) = (false, None);
        while let Some(other) = self.local.map().node(id).cloned() {
            let progress = self.progress();
            if !is_greeted {
                let answer = self.greet(&other.address).await;
                let mut before = None;
                (self.answers).send_modify(|answers| before = answers.insert(id, answer));
                if answer == Answer::OtherCluster && before != Some(answer) {
                    tracing::warn!("{} holds another file system than this node", other.name);
                }
                is_greeted = answer.admits();
                if answer == Answer::Silent && !self.local.peers().is_down(id) {
                    sleep(RETRY_PAUSE).await;
                    continue;
                }
            } else if told != Some(progress)
                && !self.local.peers().is_down(id)
                && self.tell(&other.address).await
            {
                told = Some(progress);
            }
            let nodes = self.local.map().present_nodes().count() as u32;
            nap(BEAT.max(PAUSE_PER_NODE * nodes)).await;
        }
    }

    async fn greet(&self, address: &Address) -> Answer {
        let answer = match self.local.router().ask_address(address, GetMap).await {
            Ok(theirs) if theirs.founders != self.local.map().founders => {
                return Answer::OtherCluster;
            }
            Ok(theirs) => {
                let version = theirs.version;
                self.maps.adopt(theirs).await;
                let ours = self.local.map();
                // Either way this node is about to stop.
                if ours.version < version || ours.node(self.local.disk().node()).is_none() {
                    return Answer::Silent;
                }
                Answer::SameCluster
            }
            Err(RouteError::Refused(Refusal::NotReady)) => Answer::Blank,
            Err(_) => return Answer::Silent,
        };
        match self.tell(address).await {
            true => answer,
            false => Answer::Silent,
        }
    }

    fn progress(&self) -> Progress {
        Progress {
            run: self.own.runs.latest(),
            synced_writes: self.local.database().synced_writes(),
        }
    }

    /// Whether the other node has nothing against this database, and has noted its present run.
    async fn tell(&self, address: &Address) -> bool {
        let mut replaces = None;
        // The second round replaces the note of an earlier run.
        for _ in 0..2 {
            let call = NoteProgress {
                disk: self.local.disk(),
                progress: self.progress(),
                replaces,
            };
            let noted =
                match timeout(ANSWER_TIMEOUT, self.local.calls().call_peer(address, call)).await {
                    Ok(Ok(Ok(noted))) => noted,
                    // A build that does not know the request has noted nothing.
                    Ok(Err(TransportError::RequestTooNew { .. })) => return true,
                    _ => return false,
                };
            if let Err(error) = self.check(&noted) {
                self.local.fail(error);
                return false;
            }
            let is_settled = |before: Progress| before.run == self.own.runs.latest();
            if noted.before == replaces || noted.before.is_none_or(is_settled) {
                return true;
            }
            replaces = noted.before;
        }
        false
    }

    fn check(&self, noted: &Noted) -> Result<(), DatabaseError> {
        let synced_writes = self.local.database().synced_writes();
        let mut is_whole =
            (noted.before).is_none_or(|once| self.own.runs.include(once, synced_writes));
        for &(group, entry) in noted.acknowledged.iter().filter(|_| !self.own.is_kept) {
            is_whole &= log_reach(self.local.database(), group)? >= Some(entry);
        }
        match is_whole {
            true => Ok(()),
            false => Err(DatabaseError::Outdated(Outdated::RolledBack)),
        }
    }

    /// Answers another node's [`NoteProgress`].
    pub async fn note(&self, consensus: &Consensus, call: NoteProgress) -> Result<Noted, Refusal> {
        let _one_at_a_time = self.noting.lock().await;
        let NoteProgress {
            disk,
            progress,
            replaces,
        } = call;
        let before = self
            .local
            .database()
            .unblock(move |database| runs::witness(database, disk, progress, replaces))
            .await
            .map_err(|_| Refusal::NotReady)?;
        Ok(Noted {
            before,
            acknowledged: consensus.acknowledged_by(disk),
        })
    }
}
