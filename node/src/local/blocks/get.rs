//! Reading blocks: the node's side.

use std::sync::Arc;

use bytes::Bytes;
use rdfs_common::block::protocol::{GetReply, PIECE_BYTES, STALL_TIMEOUT};
use rdfs_common::block::{BlockRange, GetError, covering};
use rdfs_common::environment::unblock;
use rdfs_common::identity::Peer;
use rdfs_common::limits::KIB;
use rdfs_common::transport::{Sender, Stream};
use tokio::time::timeout;
use tracing::{debug, warn};

use super::memory::Room;
use super::{BlockService, Break};
use crate::storage::blocks::{Chunks, ReadError};

/// Up to this size, copying from the page cache takes less time than waking another thread.
const MAX_DIRECT_READ_BYTES: usize = 256 * KIB;

impl BlockService {
    /// Serves a `GetBlocks` stream to its end. Every role may read. A reader keeps its stream,
    /// so only `on_read` tells that it is busy.
    pub async fn serve_get(&self, peer: &Peer, mut stream: Stream, on_read: impl Fn()) {
        if let Err(cause) = self.answer_ranges(&mut stream, on_read).await {
            debug!(peer = peer.name, %cause, "closed a stream of block reads");
            stream.send.abandon();
        }
    }

    async fn answer_ranges(&self, stream: &mut Stream, on_read: impl Fn()) -> Result<(), Break> {
        while let Some(wanted) = stream.receive.next_frame().await? {
            on_read();
            let read = timeout(STALL_TIMEOUT, self.read(wanted)).await;
            match read.unwrap_or(Err(GetError::Unreachable)) {
                Ok((chunks, _room)) => {
                    answer(&mut stream.send, Ok(chunks.checksums), chunks.data).await?;
                }
                Err(error) => answer(&mut stream.send, Err(error), Bytes::new()).await?,
            }
        }
        Ok(())
    }

    async fn read(&self, wanted: BlockRange) -> Result<(Chunks, Room), GetError> {
        let BlockRange {
            id,
            block_length,
            range,
        } = wanted;
        let span = covering(block_length, &range).ok_or(GetError::Corrupt)?;
        self.load.note_read(span.len());
        let room = self.memory.for_get(span.len() as u32).await;
        let room = room.ok_or(GetError::Unreachable)?;
        if span.len() <= MAX_DIRECT_READ_BYTES
            && let Some(chunks) = self.store.read_cached(id, block_length, &range)
        {
            return Ok((chunks, room));
        }
        // The room goes with the thread, which a hung disk may keep long after the reader left.
        let store = Arc::clone(&self.store);
        let read = unblock(move || Ok((store.read(id, block_length, &range)?, room)));
        let read = read.await.map_err(|_| GetError::Unreachable)?;
        read.map_err(|error| {
            let answer = match error {
                ReadError::Missing => return GetError::Missing,
                ReadError::Damaged => GetError::Corrupt,
                ReadError::Io(_) => GetError::Unreachable,
            };
            warn!(block = %id, %error, "cannot serve a block");
            answer
        })
    }
}

async fn answer(sender: &mut Sender, reply: GetReply, mut data: Bytes) -> Result<(), Break> {
    let mut frame = sender.encode(&reply)?;
    while !(frame.is_empty() && data.is_empty()) {
        let piece = data.split_to(PIECE_BYTES.min(data.len()));
        let runs = &mut [std::mem::take(&mut frame), piece];
        timeout(STALL_TIMEOUT, sender.all(runs)).await??;
    }
    Ok(())
}
