//! Which copy of a full block stays in its node's page cache.
//!
//! If readers asked any copy, every holder would cache the same bytes. So they agree on one, and
//! the others forget the block once it is synced. It is a hint: any copy can serve.

use crate::ids::BlockId;
use crate::limits::MAX_BLOCK_BYTES;

/// A block with more copies than this has them to spread its reads, so none is preferred.
const MAX_COPIES: usize = 3;

/// The number of copies after the cached one in the chain. It counts from the end, since a node
/// knows only the nodes after it. It differs between neighbouring blocks, so a large file is read
/// from several nodes. `None` if no copy is preferred.
fn copies_after_warm(id: BlockId, length: u32) -> Option<usize> {
    (length as usize == MAX_BLOCK_BYTES).then_some((id.sequence % MAX_COPIES as u64) as usize)
}

/// The copy that a reader should prefer. `copies` are in the order in which they were written.
pub fn warm_copy<T>(id: BlockId, length: u32, copies: &[T]) -> Option<&T> {
    let after = copies_after_warm(id, length).filter(|_| copies.len() <= MAX_COPIES)?;
    copies.get(copies.len().saturating_sub(after + 1))
}

/// Whether a node that stores a copy should keep it in its page cache.
pub fn stays_cached(id: BlockId, length: u32, is_first: bool, nodes_after: usize) -> bool {
    copies_after_warm(id, length)
        .is_none_or(|after| nodes_after == after || is_first && nodes_after < after)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::ids::{SessionId, ShardId};

    const FULL: u32 = MAX_BLOCK_BYTES as u32;

    fn id(sequence: u64) -> BlockId {
        BlockId {
            shard: ShardId(1),
            incarnation: 0,
            session: SessionId(2),
            sequence,
        }
    }

    #[test]
    fn readers_ask_the_one_node_that_kept_the_block_and_blocks_rotate_over_all_nodes() {
        for count in 1..=MAX_COPIES {
            let (chain, mut asked) = (Vec::from_iter(0..count), BTreeSet::new());
            for id in (0..6).map(id) {
                let keeps = |place: &usize| stays_cached(id, FULL, *place == 0, count - 1 - place);
                let warm = *warm_copy(id, FULL, &chain).unwrap();
                assert_eq!(Vec::from_iter((0..count).filter(keeps)), [warm]);
                asked.insert(warm);
            }
            assert_eq!(asked.len(), count);
        }
    }

    #[test]
    fn smaller_blocks_and_those_with_extra_copies_are_read_from_any() {
        assert!((0..3).all(|after| stays_cached(id(0), FULL - 1, false, after)));
        assert_eq!(warm_copy(id(0), FULL - 1, &[1, 2, 3]), None);
        assert_eq!(warm_copy(id(0), FULL, &[1, 2, 3, 4]), None);
    }
}
