//! What follows `Request::PutBlocks` and `Request::GetBlocks` on a stream.
//!
//! **Put.** For each block the sender writes an [`Offer`], and once the node says
//! [`PutReply::Ready`], the block's raw bytes. It may then offer the next, while the node syncs
//! and forwards. Since bytes are sent only when there is memory for them, none wait in QUIC's
//! buffers, where they would use up the window of streams that could go on. After
//! `Request::PutLabelledBlocks`, each offer is followed by a frame with the block's label.
//!
//! **Get.** The reader writes any number of [`BlockRange`](super::BlockRange) frames. For each, in
//! order, the node writes a [`GetReply`], and after an `Ok` the raw bytes of the covering chunks.
//! The reader may keep the stream open for later reads.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{GetError, PutError, Sealed, chunk_count};
use crate::ids::{BlockId, DiskId};
use crate::limits::{CHUNK_BYTES, MAX_BLOCK_BYTES, MAX_COPIES};

/// The unit of forwarding, and of progress: a whole number of chunks.
pub const PIECE_BYTES: usize = 16 * CHUNK_BYTES;
/// Blocks of one stream that a node works on at once.
pub const MAX_BLOCKS_IN_FLIGHT: usize = 16;
/// How long a node waits for its own disk to store a block, or for a peer to move one piece.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(20);
const PATIENCE_PER_LINK: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub id: BlockId,
    pub generation: u64,
    pub length: u32,
    pub checksums: Vec<u32>,
    /// The receiving node's disk, then those that it passes the block on to.
    pub chain: Vec<DiskId>,
}

impl Offer {
    pub fn new(block: &Sealed, generation: u64, chain: &[DiskId]) -> Self {
        Self {
            id: block.id,
            generation,
            length: u32::try_from(block.data.len()).unwrap_or(u32::MAX),
            checksums: block.checksums.clone(),
            chain: chain.to_vec(),
        }
    }

    pub fn is_well_formed(&self) -> bool {
        let length = self.length as usize;
        length <= MAX_BLOCK_BYTES
            && self.checksums.len() == chunk_count(length)
            && (1..=MAX_COPIES).contains(&self.chain.len())
    }

    /// How long a sender waits for progress. It grows with the chain, so that the node just before
    /// a hung one gives up first, and the blame falls on the right disk.
    pub(super) fn patience(&self) -> Duration {
        STALL_TIMEOUT + PATIENCE_PER_LINK * self.chain.len().min(MAX_COPIES) as u32
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PutReply {
    /// Send the bytes of the latest offer.
    Ready,
    /// The end of a block, with a result for each disk of its chain. In place of `Ready`, it
    /// declines the offer.
    Done {
        /// The stream's offers are counted from 0.
        offer: u64,
        results: Vec<Result<(), PutError>>,
    },
}

/// The writer's checksums of the chunks that follow.
pub type GetReply = Result<Vec<u32>, GetError>;

/// The results of a chain that broke at its first link.
pub fn broken_chain(links: usize, error: PutError) -> Vec<Result<(), PutError>> {
    let blame = |link| Err(if link == 0 { error } else { PutError::NotTried });
    (0..links).map(blame).collect()
}
