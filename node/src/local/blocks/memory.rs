//! The bound on block bytes that a node holds in memory.

use std::sync::Arc;

use rdfs_common::limits::{KIB, MAX_COPIES, MIB};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const PUT_BYTES: usize = 56 * MIB;
const GET_BYTES: usize = 28 * MIB;
/// Small blocks count as this much, which also bounds their threads and onward streams.
const MIN_CHARGE_BYTES: usize = 512 * KIB;

/// Room for one block, until dropped.
pub type Room = OwnedSemaphorePermit;

pub struct Memory {
    puts: Arc<Semaphore>,
    /// Room for one more block for each length of chain.
    ///
    /// A block holds its room while the next node finds some, so nodes that forward to each other
    /// could fill up and wait for ever. But a chain is shorter at each link: a block in one of
    /// these rooms waits only for a shorter chain's room, and a chain of one waits for no other.
    spare_rooms: [Arc<Semaphore>; MAX_COPIES],
    gets: Arc<Semaphore>,
}

impl Memory {
    pub fn new() -> Self {
        Self {
            puts: Arc::new(Semaphore::new(PUT_BYTES)),
            spare_rooms: std::array::from_fn(|_| Arc::new(Semaphore::new(1))),
            gets: Arc::new(Semaphore::new(GET_BYTES)),
        }
    }

    pub async fn for_put(&self, length: u32, chain_length: usize) -> Option<Room> {
        let spare = self.spare_rooms.get(chain_length.checked_sub(1)?)?;
        tokio::select! {
            biased;
            room = self.puts.clone().acquire_many_owned(charge(length)) => room.ok(),
            room = spare.clone().acquire_owned() => room.ok(),
        }
    }

    pub async fn for_get(&self, length: u32) -> Option<Room> {
        let room = self.gets.clone().acquire_many_owned(charge(length));
        room.await.ok()
    }
}

fn charge(length: u32) -> u32 {
    length.max(MIN_CHARGE_BYTES as u32)
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use rdfs_common::limits::MAX_BLOCK_BYTES;

    use super::*;

    #[test]
    fn a_node_full_of_long_chains_still_takes_shorter_ones_and_reads() {
        let memory = Memory::new();
        let length = MAX_BLOCK_BYTES as u32;
        let take = |chain| memory.for_put(length, chain).now_or_never().flatten();
        let held: Vec<_> = std::iter::from_fn(|| take(3)).collect();
        assert_eq!(held.len(), PUT_BYTES / MAX_BLOCK_BYTES + 1);
        let shorter = [take(2), take(1)];
        assert!(shorter.iter().all(Option::is_some));
        assert!(memory.for_get(length).now_or_never().is_some());
    }
}
