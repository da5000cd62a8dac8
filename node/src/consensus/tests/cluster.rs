//! Real replicas that talk over QUIC on loopback.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rdfs_common::address::Address;
use rdfs_common::identity::{Authority, Identity, Role};
use rdfs_common::ids::DiskId;
use rdfs_common::transport::{Lane, Transport};
use rdfs_common::wire::Request;
use serde::de::DeserializeOwned;
use tokio::task::JoinHandle;

use super::*;
use crate::consensus::wire::{Hello, Purpose};
use crate::consensus::{Consensus, Group};
use crate::storage::database::Database;

pub struct Cluster {
    authority: Authority,
    pub addresses: Arc<Mutex<HashMap<DiskId, Address>>>,
    pub nodes: Vec<Node>,
}

pub struct Node {
    running: Option<Running>,
    directory: DataDir,
    _path: TempDir,
}

pub struct Running {
    pub group: Group<Store>,
    pub consensus: Consensus,
    pub database: Database,
    pub transport: Transport,
    /// The groups that messages came for while they were not open.
    pub unknown: Arc<Mutex<Vec<GroupId>>>,
    server: JoinHandle<()>,
}

fn address_of(transport: &Transport) -> Address {
    Address {
        host: "127.0.0.1".into(),
        port: transport.local_address().unwrap().port(),
    }
}

impl Cluster {
    pub async fn founded(voters: usize) -> Self {
        let mut cluster = Self {
            authority: Authority::generate(),
            addresses: Arc::default(),
            nodes: Vec::new(),
        };
        for _ in 0..voters {
            cluster.add_node().await;
        }
        let disks = cluster.disks(0..voters);
        cluster.group(0).initialize(&disks).await.unwrap();
        cluster
    }

    pub async fn add_node(&mut self) -> usize {
        let node = self.nodes.len();
        let (_path, directory) = new_directory(node as u16 + 1);
        self.nodes.push(Node {
            running: None,
            directory,
            _path,
        });
        self.start(node).await;
        node
    }

    pub async fn start(&mut self, node: usize) {
        let directory = &self.nodes[node].directory;
        // The last run's tasks may hold the database for a moment yet.
        let database = eventually(async || match Database::open(directory) {
            Err(error) if error.is_corruption() => panic!("{error}"),
            opened => opened.ok(),
        })
        .await;
        let identity = Identity::new(&self.authority.issue(Role::Node, "node"));
        let transport = Transport::server(&identity, ([127, 0, 0, 1], 0).into()).unwrap();
        let address = address_of(&transport);
        self.addresses.lock().insert(directory.disk(), address);
        let addresses = self.addresses.clone();
        let consensus = Consensus::new(
            database.clone(),
            directory.disk(),
            transport.clone(),
            Arc::new(move |disk| addresses.lock().get(&disk).cloned()),
        );
        let unknown = Arc::<Mutex<Vec<GroupId>>>::default();
        let shared = (consensus.clone(), unknown.clone());
        let listener = transport.clone();
        let server = tokio::spawn(async move {
            let handler = move |_, _, stream| {
                let (consensus, unknown) = shared.clone();
                async move { consensus.serve(stream, |id| unknown.lock().push(id)).await }
            };
            listener.serve(handler).await;
        });
        self.nodes[node].running = Some(Running {
            group: consensus.open(GROUP).await.unwrap(),
            consensus,
            database,
            transport,
            unknown,
            server,
        });
    }

    pub async fn stop(&mut self, node: usize) {
        let running = self.nodes[node].running.take().unwrap();
        self.addresses.lock().remove(&self.disk(node));
        running.group.shutdown().await;
        running.transport.close().await;
        running.server.abort();
    }

    pub async fn reopen(&mut self, node: usize) {
        let running = self.nodes[node].running.as_mut().unwrap();
        running.group = running.consensus.open(GROUP).await.unwrap();
    }

    pub fn start_over(&mut self, node: usize) {
        self.nodes[node].directory.start_over().unwrap();
    }

    pub fn running(&self, node: usize) -> &Running {
        self.nodes[node].running.as_ref().unwrap()
    }

    pub fn group(&self, node: usize) -> &Group<Store> {
        &self.running(node).group
    }

    pub fn disk(&self, node: usize) -> DiskId {
        self.nodes[node].directory.disk()
    }

    pub fn disks(&self, nodes: impl IntoIterator<Item = usize>) -> Vec<DiskId> {
        nodes.into_iter().map(|node| self.disk(node)).collect()
    }

    /// The leader and its term.
    pub async fn leader(&self) -> (usize, u64) {
        eventually(async || {
            for (node, Node { running, .. }) in self.nodes.iter().enumerate() {
                if let Some(running) = running
                    && let Ok(term) = running.group.confirm().await
                {
                    return Some((node, term));
                }
            }
            None
        })
        .await
    }

    /// Repeats a call until a leader accepts it, as a busy machine can cause an election.
    pub async fn on_leader<T, E>(&self, call: impl AsyncFn(&Group<Store>) -> Result<T, E>) -> T {
        eventually(async || call(self.group(self.leader().await.0)).await.ok()).await
    }

    pub async fn put(&self, key: u32, value: impl Into<Bytes>) {
        let change = Change::Put(key, value.into());
        self.on_leader(async |group| group.propose(&change).await)
            .await;
    }

    pub fn get(&self, node: usize, key: u32) -> Option<Vec<u8>> {
        self.group(node).view().get(&key.to_be_bytes()).unwrap()
    }

    pub async fn sees(&self, node: usize, key: u32) {
        until(|| self.get(node, key).is_some()).await;
    }

    /// What `node` answers when it is asked as disk `to`, unless it refuses.
    pub async fn ask<A: DeserializeOwned>(
        &self,
        node: usize,
        to: DiskId,
        purpose: Purpose,
    ) -> Option<A> {
        let transport = &self.running(node).transport;
        let mut stream = transport
            .open(&address_of(transport), Lane::Control)
            .await
            .unwrap();
        let hello = Hello {
            to,
            group: GROUP,
            purpose,
        };
        stream.send.frame(&Request::Raft).await.unwrap();
        stream.send.frame(&hello).await.unwrap();
        stream.receive.frame().await.ok()
    }

    pub async fn make_leader(&self, node: usize) {
        let heir = self.disk(node);
        self.on_leader(async |group| group.transfer_leadership(heir).await)
            .await;
    }
}
