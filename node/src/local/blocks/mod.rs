//! Serves the streams that store and read blocks, as `rdfs_common::block::protocol` describes.

mod capacity;
mod get;
pub(crate) mod load;
mod memory;
pub(crate) mod meter;
mod put;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use rdfs_common::ids::DiskId;
use rdfs_common::transport::{Transport, TransportError};
use thiserror::Error;
use tokio::time::error::Elapsed;

use self::load::Load;
use self::memory::Memory;
use self::meter::Meter;
use crate::consensus::Addresses;
use crate::storage::blocks::BlockStore;

/// Clones share one store and one bound on memory.
#[derive(Clone)]
pub struct BlockService {
    store: Arc<BlockStore>,
    me: DiskId,
    transport: Transport,
    /// By this node's own map: a sender never names an address.
    addresses: Addresses,
    memory: Arc<Memory>,
    pub(crate) load: Arc<Load>,
    pub(crate) meter: Arc<Meter>,
}

impl BlockService {
    pub fn new(
        store: Arc<BlockStore>,
        me: DiskId,
        transport: Transport,
        addresses: Addresses,
    ) -> Self {
        Self {
            store,
            me,
            transport,
            addresses,
            memory: Arc::new(Memory::new()),
            load: Arc::default(),
            meter: Arc::default(),
        }
    }
}

/// Why a stream was closed early.
#[derive(Debug, Error)]
enum Break {
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error("the peer made no progress")]
    Stalled(#[from] Elapsed),
    #[error("an offer of a block is malformed")]
    Malformed,
}
