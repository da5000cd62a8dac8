//! Data fetched ahead of its reader. Blocks never change, so none of it can be stale.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use rdfs_common::ids::BlockId;
use rdfs_common::inode::{Block, Extent};
use tokio::task::AbortHandle;

use crate::cache::read_ahead::SEGMENT_BYTES;
use crate::remote::Remote;

/// `None` if the fetch failed, which the reader then finds out about for itself.
pub type Fetch = Shared<BoxFuture<'static, Option<Bytes>>>;

struct Segment {
    key: (BlockId, u32, u32),
    fetch: Fetch,
    task: AbortHandle,
    unread_bytes: u32,
}

/// The segments that are being fetched or wait for their reader. They are few enough for a list.
pub struct Segments {
    held: Mutex<VecDeque<Segment>>,
    capacity: usize,
}

fn key(segment: &Extent) -> (BlockId, u32, u32) {
    (segment.block, segment.block_offset, segment.length)
}

impl Segments {
    pub fn new(budget_bytes: usize) -> Self {
        const MAX_SEGMENTS: usize = 256;
        Self {
            held: Mutex::default(),
            capacity: (budget_bytes / SEGMENT_BYTES as usize).clamp(1, MAX_SEGMENTS),
        }
    }

    pub fn prefetch(&self, remote: &Arc<Remote>, block: &Block, segment: Extent) {
        let mut held = self.held.lock();
        if held.iter().any(|other| other.key == key(&segment)) {
            return;
        }
        if held.len() == self.capacity {
            held.pop_front()
                .into_iter()
                .for_each(|oldest| oldest.task.abort());
        }
        let (remote, block) = (remote.clone(), block.clone());
        let range = segment.block_offset..segment.block_offset.saturating_add(segment.length);
        let download = tokio::spawn(async move { remote.download(&block, range).await.ok() });
        let task = download.abort_handle();
        let fetch = download
            .map(|joined| joined.ok().flatten())
            .boxed()
            .shared();
        held.push_back(Segment {
            key: key(&segment),
            fetch,
            task,
            unread_bytes: segment.length,
        });
    }

    /// For a read of `bytes` of the segment. Once all are read, the kernel has them and we let go.
    pub fn take(&self, segment: &Extent, bytes: u32) -> Option<Fetch> {
        let mut held = self.held.lock();
        let index = held.iter().position(|other| other.key == key(segment))?;
        let found = held.get_mut(index)?;
        found.unread_bytes = found.unread_bytes.saturating_sub(bytes);
        if found.unread_bytes > 0 {
            Some(found.fetch.clone())
        } else {
            held.remove(index).map(|done| done.fetch)
        }
    }
}
