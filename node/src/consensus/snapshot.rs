//! A whole table as a stream of bounded chunks.

use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use rdfs_common::environment::unblock_many;
use rdfs_common::limits::KIB;
use rdfs_common::wire::admin::Digest;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::error::LinkError;
use super::records::Position;
use super::state::{Staged, State};
use crate::storage::database::DatabaseError;
use crate::storage::keys;

/// A chunk ends with the row that takes it past this.
const CHUNK_BYTES: usize = 256 * KIB;
const ROW_OVERHEAD_BYTES: usize = 8;
const CHUNKS_READ_AHEAD: usize = 2;

pub enum SnapshotData {
    /// A replica's table as it will be when it is read. That may be later in the log than Raft
    /// believes, which is harmless: the receiver skips the entries that it has applied.
    Stored(Arc<State>),
    Received(Staged, Position),
}

impl SnapshotData {
    pub async fn staged_in(self, state: &Arc<State>) -> Result<(Staged, Position), LinkError> {
        match self {
            Self::Received(staged, position) => Ok((staged, position)),
            Self::Stored(source) => {
                let mut chunks = Chunks::of(source);
                let mut assembly = Assembly::new(state);
                loop {
                    if let Some(position) = assembly.add(chunks.next().await?).await? {
                        return Ok((assembly.staged, position));
                    }
                }
            }
        }
    }
}

#[derive(Serialize, Deserialize)]
pub enum Chunk {
    Rows(Vec<(Bytes, Bytes)>),
    End(Position, Digest),
}

/// Reads a table as it is at one moment, on a thread that may block.
pub struct Chunks(mpsc::Receiver<Result<Chunk, DatabaseError>>);

impl Chunks {
    pub fn of(state: Arc<State>) -> Self {
        Self(unblock_many(CHUNKS_READ_AHEAD, move |send| {
            let end = read(&state, |rows| {
                send(Ok(rows)).then_some(()).ok_or(DatabaseError::Closed)
            });
            // It fails only if nobody wants the rest.
            send(end);
        }))
    }

    pub async fn next(&mut self) -> Result<Chunk, DatabaseError> {
        self.0.recv().await.unwrap_or(Err(DatabaseError::Closed))
    }
}

/// Passes the rows to `send`, and returns the closing chunk.
fn read(
    state: &State,
    mut send: impl FnMut(Chunk) -> Result<(), DatabaseError>,
) -> Result<Chunk, DatabaseError> {
    let view = state.view();
    let (applied, mut rows) = view.everything()?;
    let mut digest = Digest::default();
    let (mut chunk, mut chunk_bytes) = (Vec::new(), 0);
    while let Some((key, value)) = rows.item() {
        let key = keys::key_of_row(key);
        digest.add(key, value);
        chunk.push((Bytes::copy_from_slice(key), Bytes::copy_from_slice(value)));
        chunk_bytes += key.len() + value.len() + ROW_OVERHEAD_BYTES;
        rows.next();
        if chunk_bytes >= CHUNK_BYTES || rows.item().is_none() {
            send(Chunk::Rows(mem::take(&mut chunk)))?;
            chunk_bytes = 0;
        }
    }
    rows.status()?;
    Ok(Chunk::End(applied.position, digest))
}

/// Writes chunks to the database as they come.
pub struct Assembly {
    pub staged: Staged,
    digest: Digest,
}

impl Assembly {
    pub fn new(state: &Arc<State>) -> Self {
        Self {
            staged: Staged::new(state),
            digest: Digest::default(),
        }
    }

    /// Returns the table's position once it is known to be whole.
    pub async fn add(&mut self, chunk: Chunk) -> Result<Option<Position>, LinkError> {
        match chunk {
            Chunk::Rows(rows) => {
                for (key, value) in &rows {
                    self.digest.add(key, value);
                }
                self.staged.put(&rows).await?;
                Ok(None)
            }
            Chunk::End(position, digest) if digest == self.digest => Ok(Some(position)),
            Chunk::End(..) => Err(LinkError::Incomplete),
        }
    }
}
