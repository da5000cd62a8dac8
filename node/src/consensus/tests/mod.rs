mod cluster;
mod divergence;
mod elections;
mod formats;
mod members;
mod replication;
mod store;

use std::time::Duration;

use bytes::Bytes;
use rdfs_common::ids::{GroupId, NodeId, ShardId};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::storage::data_dir::{DataDir, Owner};
use crate::table::{Machine, Table, TableError, View};

const GROUP: GroupId = GroupId::Shard(ShardId(3));
/// Only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(120);

struct Store;

#[derive(Serialize, Deserialize)]
enum Change {
    Put(u32, Bytes),
    /// Counts how often it is applied.
    Count,
    Fail,
    /// Decodes the row under this key as one byte.
    Read(u32),
}

impl Machine for Store {
    type Command = Change;
    type Outcome = u64;

    fn apply(table: &mut dyn Table, change: Change) -> Result<u64, TableError> {
        match change {
            Change::Put(key, value) => table.put(key.to_be_bytes().into(), value.into()),
            Change::Count => table.put(b"count".into(), (count(table) + 1).to_be_bytes().into()),
            Change::Fail => return Err(TableError::Damaged(b"fail".into())),
            Change::Read(key) => {
                let key = key.to_be_bytes();
                crate::table::decode::<u8>(&key, &table.get(&key)?.unwrap())?;
            }
        }
        Ok(count(table))
    }
}

fn count(view: &dyn View) -> u64 {
    let stored = view.get(b"count").unwrap();
    stored.map_or(0, |bytes| u64::from_be_bytes(bytes.try_into().unwrap()))
}

fn new_directory(node: u16) -> (TempDir, DataDir) {
    let path = tempfile::tempdir().unwrap();
    let owner = Owner {
        cluster_id: [1; 16],
        node: NodeId(node),
        name: format!("n{node}"),
    };
    let directory = DataDir::open(&path, &owner).unwrap();
    (path, directory)
}

async fn eventually<T>(mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let attempts = async {
        loop {
            match attempt().await {
                Some(found) => return found,
                None => tokio::time::sleep(Duration::from_millis(10)).await,
            }
        }
    };
    let found = tokio::time::timeout(PATIENCE, attempts).await;
    found.expect("it never happened")
}

async fn until(condition: impl Fn() -> bool) {
    eventually(async || condition().then_some(())).await;
}
