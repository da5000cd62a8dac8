//! Programs on all mounts append records to one file.
//!
//! Every record must be whole and there once. A synced one must be there, and stay where it is.

use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;
use rdfs_common::ids::Ino;
use rdfs_fuse_client::fs::Access;

use super::calls::{File, content, name, read_file, store_file};
use super::{Stage, Work, Workload};
use crate::cluster::{Failed, Mount};
use crate::dice::Dice;
use crate::history;

/// Enough for a compaction, and not so many that reading them all is slow.
const RECORDS_PER_FILE: usize = 100;
const NUMBER_BYTES: usize = 8;

pub struct Journal {
    directory: Ino,
    volumes: Mutex<Vec<Arc<Volume>>>,
}

struct Volume {
    ino: Ino,
    records: Mutex<Vec<Record>>,
}

#[derive(Clone)]
struct Record {
    bytes: Bytes,
    is_synced: bool,
    /// Where it was first seen once it was synced.
    offset: Option<usize>,
}

impl Volume {
    async fn append(&self, mount: &Mount, rng: &mut Rng) -> Result<(), Failed> {
        let length = if rng.one_in(40) {
            33_000
        } else {
            rng.usize(..300)
        };
        let (number, bytes) = {
            let mut records = self.records.lock();
            let number = records.len();
            let bytes = Bytes::from(
                [
                    &(number as u64).to_le_bytes(),
                    &*content(rng.u64(..), length),
                ]
                .concat(),
            );
            records.push(Record {
                bytes: bytes.clone(),
                is_synced: false,
                offset: None,
            });
            (number, bytes)
        };
        let (ino, syncs) = (self.ino, !rng.one_in(3));
        let appending = async move |fs| {
            let file = File::open(&fs, ino, Access::Append).await?;
            file.write(None, &bytes).await?;
            if syncs {
                file.sync().await?;
            }
            file.close().await
        };
        let result = mount.call(appending).await;
        let name = &mount.ledger.name;
        history::call(format_args!(
            "{name} appends {number} to {ino}, synced {syncs}: {result:?}"
        ));
        self.records.lock()[number].is_synced = result.is_ok() && (syncs || mount.syncs_on_close);
        result
    }

    async fn read(&self, mount: &Mount) -> Result<(), Failed> {
        let owed = Vec::from_iter(self.records.lock().iter().map(|it| it.is_synced));
        let ino = self.ino;
        let bytes = mount
            .call(async move |fs| read_file(&fs, ino).await)
            .await?;
        let name = &mount.ledger.name;
        history::call(format_args!(
            "{name} reads {} bytes of journal {ino}",
            bytes.len()
        ));
        if let Err(wrong) = self.judge(&bytes, owed) {
            history::violate(format_args!("in journal {ino} as {name} reads it, {wrong}"));
        }
        Ok(())
    }

    fn judge(&self, bytes: &[u8], mut owed: Vec<bool>) -> Result<(), String> {
        let mut records = self.records.lock();
        let (mut offset, mut is_seen) = (0, vec![false; records.len()]);
        owed.resize(records.len(), false);
        while offset < bytes.len() {
            let rest = &bytes[offset..];
            let number = rest
                .first_chunk::<NUMBER_BYTES>()
                .map(|it| u64::from_le_bytes(*it) as usize);
            let is_whole = |number: &usize| {
                records
                    .get(*number)
                    .is_some_and(|it| rest.starts_with(&it.bytes))
            };
            let number = number
                .filter(is_whole)
                .ok_or(format!("no whole record is at {offset}"))?;
            if std::mem::replace(&mut is_seen[number], true) {
                return Err(format!("record {number} is there twice"));
            }
            if owed[number] && *records[number].offset.get_or_insert(offset) != offset {
                return Err(format!("record {number} has moved"));
            }
            offset += records[number].bytes.len();
        }
        let missing = (0..owed.len()).find(|number| owed[*number] && !is_seen[*number]);
        missing.map_or(Ok(()), |number| {
            Err(format!("record {number} is missing, and was synced"))
        })
    }
}

impl Journal {
    pub fn new(directory: Ino) -> Self {
        Self {
            directory,
            volumes: Mutex::default(),
        }
    }

    async fn current(&self, mount: &Mount, rng: &mut Rng) -> Result<Arc<Volume>, Failed> {
        let last = self.volumes.lock().last().cloned();
        if let Some(last) = last.filter(|it| it.records.lock().len() < RECORDS_PER_FILE) {
            return Ok(last);
        }
        let (directory, name) = (self.directory, name(rng.u64(..)));
        let ino = mount
            .call(async move |fs| store_file(&fs, directory, name, &[]).await)
            .await?;
        let volume = Arc::new(Volume {
            ino,
            records: Mutex::default(),
        });
        self.volumes.lock().push(volume.clone());
        Ok(volume)
    }
}

impl Workload for Journal {
    fn name(&self) -> &'static str {
        "the journal"
    }

    fn programs(&self) -> usize {
        2
    }

    fn step<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a> {
        Box::pin(async {
            let mount = stage.mounts.any(rng).await;
            let volume = self.current(&mount, rng).await?;
            match rng.one_in(5) {
                true => volume.read(&mount).await,
                false => volume.append(&mount, rng).await,
            }
        })
    }

    fn verify<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a> {
        Box::pin(async {
            let volumes = self.volumes.lock().clone();
            for volume in volumes {
                volume.read(&*stage.mounts.any(rng).await).await?;
            }
            Ok(())
        })
    }
}
