//! Storing blocks: the sending side.

use std::collections::BTreeMap;
use std::mem;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use thiserror::Error;
use tokio::time::error::Elapsed;
use tokio::time::timeout;
use tracing::debug;

use super::protocol::{
    MAX_BLOCKS_IN_FLIGHT, Offer, PIECE_BYTES, PutReply, STALL_TIMEOUT, broken_chain,
};
use super::{PutError, Sealed};
use crate::address::Address;
use crate::ids::{BlockId, DiskId};
use crate::transport::{Lane, Stream, Transport, TransportError};
use crate::wire::Request;

/// Stores a block on each disk of `chain`, every node passing the bytes to the next as they come.
/// A disk's result is `Ok` only once its node has verified the block and synced it.
pub async fn put(
    transport: &Transport,
    block: &Sealed,
    generation: u64,
    chain: &[(DiskId, Address)],
) -> Vec<(DiskId, Result<(), PutError>)> {
    put_labelled(transport, block, Bytes::new(), generation, chain).await
}

/// [`put`] for a block that a shard has made. The label may be empty.
pub async fn put_labelled(
    transport: &Transport,
    block: &Sealed,
    label: Bytes,
    generation: u64,
    chain: &[(DiskId, Address)],
) -> Vec<(DiskId, Result<(), PutError>)> {
    let Some((_, first)) = chain.first() else {
        return Vec::new();
    };
    let disks: Vec<_> = chain.iter().map(|&(disk, _)| disk).collect();
    let mut stream = PutStream::open_for(transport, first, !label.is_empty()).await;
    stream.label_next(label);
    let mut outcomes = stream.send(block, generation, &disks).await;
    outcomes.extend(stream.finish().await);
    outcomes.into_iter().flat_map(|one| one.results).collect()
}

/// What became of one block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub id: BlockId,
    /// In the order of the chain.
    pub results: Vec<(DiskId, Result<(), PutError>)>,
}

/// Sends any number of blocks to one node, without waiting for each to be synced.
///
/// Every block that is sent gets exactly one [`Outcome`], from that call or a later one, in no
/// set order. Once the stream breaks, all its blocks end as `Unreachable`. After a cancelled call
/// it must be dropped.
pub struct PutStream {
    /// `None` once broken.
    stream: Option<Stream>,
    /// That of the next block, if the stream carries labels.
    label: Option<Bytes>,
    next_offer: u64,
    in_flight: BTreeMap<u64, (BlockId, Vec<DiskId>)>,
    ended: Vec<Outcome>,
    stall_timeout: Duration,
}

#[derive(Debug, Error)]
enum Break {
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error("the node made no progress")]
    Stalled(#[from] Elapsed),
    #[error("the node's reply is out of order")]
    OutOfOrder,
    #[error("the block's bytes are not as long as was offered")]
    WrongLength,
    #[error("the stream broke earlier")]
    Earlier,
}

impl PutStream {
    /// If the node cannot be reached, the stream starts out broken.
    pub async fn open(transport: &Transport, address: &Address) -> Self {
        Self::open_for(transport, address, false).await
    }

    /// Only nodes may send labels, and only from level 2.
    pub async fn open_for(transport: &Transport, address: &Address, has_labels: bool) -> Self {
        let request = match has_labels {
            true => Request::PutLabelledBlocks,
            false => Request::PutBlocks,
        };
        let opening = async {
            let mut stream = (transport.open_for(address, Lane::Bulk, request.version())).await?;
            stream.send.frame(&request).await?;
            Ok::<_, Break>(stream)
        };
        let opened = timeout(STALL_TIMEOUT, opening).await;
        let stream = opened
            .unwrap_or_else(|elapsed| Err(elapsed.into()))
            .inspect_err(|error| debug!(%address, %error, "cannot send blocks"));
        Self {
            stream: stream.ok(),
            label: has_labels.then(Bytes::new),
            next_offer: 0,
            in_flight: BTreeMap::new(),
            ended: Vec::new(),
            stall_timeout: STALL_TIMEOUT,
        }
    }

    /// Does nothing unless the stream carries labels.
    pub fn label_next(&mut self, label: Bytes) {
        self.label = self.label.is_some().then_some(label);
    }

    pub fn is_broken(&self) -> bool {
        self.stream.is_none()
    }

    /// Sends a block for `chain`, whose first disk is this node's. Returns when the bytes are on
    /// their way, with the outcomes that have come meanwhile.
    #[must_use]
    pub async fn send(
        &mut self,
        block: &Sealed,
        generation: u64,
        chain: &[DiskId],
    ) -> Vec<Outcome> {
        let data = block.data.clone();
        let starts = (0..data.len()).step_by(PIECE_BYTES);
        let pieces = starts.map(move |at| data.slice(at..data.len().min(at + PIECE_BYTES)));
        let offer = Offer::new(block, generation, chain);
        self.send_pieces(&offer, stream::iter(pieces)).await
    }

    /// Like [`Self::send`], for a block whose bytes are still arriving.
    #[must_use]
    pub async fn send_pieces(
        &mut self,
        offer: &Offer,
        pieces: impl stream::Stream<Item = Bytes>,
    ) -> Vec<Outcome> {
        if offer.is_well_formed() {
            let number = self.next_offer;
            self.next_offer += 1;
            self.stall_timeout = self.stall_timeout.max(offer.patience());
            self.in_flight
                .insert(number, (offer.id, offer.chain.clone()));
            if let Err(cause) = self.transfer(number, offer, pieces).await {
                self.break_off(&cause);
            }
        } else {
            let results = broken_chain(offer.chain.len(), PutError::Corrupt);
            self.end(offer.id, offer.chain.clone(), results);
        }
        mem::take(&mut self.ended)
    }

    /// Waits for the outcome of every block in flight. More may be sent afterwards.
    #[must_use]
    pub async fn drain(&mut self) -> Vec<Outcome> {
        while !self.in_flight.is_empty() {
            if let Err(cause) = self.await_done().await {
                self.break_off(&cause);
            }
        }
        mem::take(&mut self.ended)
    }

    /// Ends the stream, and waits for the outcome of every block in flight.
    #[must_use]
    pub async fn finish(mut self) -> Vec<Outcome> {
        if let Some(stream) = &mut self.stream {
            stream.send.finish();
        }
        self.drain().await
    }

    async fn transfer(
        &mut self,
        number: u64,
        offer: &Offer,
        pieces: impl stream::Stream<Item = Bytes>,
    ) -> Result<(), Break> {
        while self.in_flight.len() > MAX_BLOCKS_IN_FLIGHT {
            self.await_done().await?;
        }
        timeout(self.stall_timeout, self.stream()?.send.frame(offer)).await??;
        if let Some(label) = self.label.as_mut().map(mem::take) {
            timeout(self.stall_timeout, self.stream()?.send.frame(&label)).await??;
        }
        while !self.reply_is_ready().await? {
            if !self.in_flight.contains_key(&number) {
                return Ok(());
            }
        }
        let mut pieces = pin!(pieces);
        let mut missing = offer.length as usize;
        while missing > 0 {
            let piece = pieces.next().await.ok_or(Break::WrongLength)?;
            missing = missing.checked_sub(piece.len()).ok_or(Break::WrongLength)?;
            timeout(self.stall_timeout, self.stream()?.send.bytes(piece)).await??;
        }
        Ok(())
    }

    async fn await_done(&mut self) -> Result<(), Break> {
        if self.reply_is_ready().await? {
            return Err(Break::OutOfOrder);
        }
        Ok(())
    }

    /// Reads one reply, and records it if it ends a block.
    async fn reply_is_ready(&mut self) -> Result<bool, Break> {
        match timeout(self.stall_timeout, self.stream()?.receive.frame()).await?? {
            PutReply::Ready => Ok(true),
            PutReply::Done { offer, mut results } => {
                let (id, chain) = self.in_flight.remove(&offer).ok_or(Break::OutOfOrder)?;
                results.resize(chain.len(), Err(PutError::Unreachable));
                self.end(id, chain, results);
                Ok(false)
            }
        }
    }

    fn stream(&mut self) -> Result<&mut Stream, Break> {
        self.stream.as_mut().ok_or(Break::Earlier)
    }

    fn break_off(&mut self, cause: &Break) {
        if let Some(mut stream) = self.stream.take() {
            debug!(address = %stream.receive.remote_address(), %cause, "a block stream broke");
            stream.send.abandon();
        }
        for (id, chain) in mem::take(&mut self.in_flight).into_values() {
            let results = broken_chain(chain.len(), PutError::Unreachable);
            self.end(id, chain, results);
        }
    }

    fn end(&mut self, id: BlockId, chain: Vec<DiskId>, results: Vec<Result<(), PutError>>) {
        let results = chain.into_iter().zip(results).collect();
        self.ended.push(Outcome { id, results });
    }
}
