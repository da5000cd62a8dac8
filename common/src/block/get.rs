//! Reading blocks: the fetching side.

use std::ops::Range;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use serde::{Deserialize, Serialize};
use tracing::debug;

use super::protocol::{GetReply, PIECE_BYTES};
use super::{GetError, covering, verify};
use crate::address::Address;
use crate::ids::BlockId;
use crate::limits::CHUNK_BYTES;
use crate::transport::{Lane, Receiver, Shelf, Stream, Transport, TransportError};
use crate::wire::Request;

/// Shorter than a writer's timeout, since a reader can try another copy.
const PROGRESS_TIMEOUT: Duration = Duration::from_secs(10);
/// So few that the requests always fit in QUIC's window, and can be written before any is read.
const MAX_RANGES_PER_STREAM: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockRange {
    pub id: BlockId,
    pub block_length: u32,
    pub range: Range<u32>,
}

/// Exactly the bytes of `range`, checked against their writer's checksums.
pub async fn get(
    transport: &Transport,
    address: &Address,
    id: BlockId,
    block_length: u32,
    range: Range<u32>,
) -> Result<Bytes, GetError> {
    let wanted = BlockRange {
        id,
        block_length,
        range,
    };
    let mut results = get_many(transport, address, &[wanted]).await;
    results.pop().unwrap_or(Err(GetError::Unreachable))
}

/// [`get`] for many ranges on one node, pipelined. The results are in the order of `wanted`.
pub async fn get_many(
    transport: &Transport,
    address: &Address,
    wanted: &[BlockRange],
) -> Vec<Result<Bytes, GetError>> {
    let mut results = Vec::with_capacity(wanted.len());
    for batch in wanted.chunks(MAX_RANGES_PER_STREAM) {
        if let Err(error) = fetch(transport, address, batch, &mut results).await {
            debug!(%error, "cannot read blocks");
            break;
        }
    }
    results.resize(wanted.len(), Err(GetError::Unreachable));
    results
}

async fn fetch(
    transport: &Transport,
    address: &Address,
    batch: &[BlockRange],
    results: &mut Vec<Result<Bytes, GetError>>,
) -> Result<(), TransportError> {
    let (mut stream, shelf) = in_time(address, ask(transport, address, batch)).await?;
    for wanted in batch {
        let reply: GetReply = in_time(address, stream.receive.frame()).await?;
        results.push(
            match (reply, covering(wanted.block_length, &wanted.range)) {
                (Err(error), _) => Err(error),
                (Ok(_), None) => return Err(TransportError::Ended(address.clone())),
                (Ok(checksums), Some(span)) => {
                    let chunks = receive(address, &mut stream.receive, span.len()).await?;
                    let [start, end] = [wanted.range.start, wanted.range.end].map(|n| n as usize);
                    verify(wanted.id, span.start / CHUNK_BYTES, &chunks, &checksums)
                        .then(|| chunks.slice(start - span.start..end - span.start))
                        .ok_or(GetError::Corrupt)
                }
            },
        );
    }
    shelf.put(stream);
    Ok(())
}

/// Opening and ending a stream costs about as much as a small read, so one is used again.
async fn ask(
    transport: &Transport,
    address: &Address,
    batch: &[BlockRange],
) -> Result<(Stream, Shelf), TransportError> {
    let (shelf, mut frames) = (transport.shelf(address).await?, Vec::new());
    let mut stream = match shelf.take() {
        Some(stream) => stream,
        None => {
            let stream = transport.open(address, Lane::Bulk).await?;
            frames.push(stream.send.encode(&Request::GetBlocks)?);
            stream
        }
    };
    for wanted in batch {
        frames.push(stream.send.encode(wanted)?);
    }
    stream.send.all(&mut frames).await?;
    Ok((stream, shelf))
}

async fn receive(
    address: &Address,
    receiver: &mut Receiver,
    length: usize,
) -> Result<Bytes, TransportError> {
    let mut buffer = BytesMut::with_capacity(length);
    while buffer.len() < length {
        let piece = PIECE_BYTES.min(length - buffer.len());
        in_time(address, receiver.append(&mut buffer, piece)).await?;
    }
    Ok(buffer.freeze())
}

async fn in_time<T>(
    address: &Address,
    step: impl Future<Output = Result<T, TransportError>>,
) -> Result<T, TransportError> {
    let timed = tokio::time::timeout(PROGRESS_TIMEOUT, step).await;
    timed.unwrap_or_else(|_| Err(TransportError::Stalled(address.clone())))
}
