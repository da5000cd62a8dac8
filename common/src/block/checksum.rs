//! A block's checksums: made once by its writer, and checked by every node and reader.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;

use crate::ids::BlockId;
use crate::inode::{Block, Location};
use crate::limits::{CHUNK_BYTES, MAX_BLOCK_BYTES};

/// A block with its writer's checksums.
#[derive(Clone, PartialEq, Eq)]
pub struct Sealed {
    pub id: BlockId,
    pub data: Bytes,
    pub checksums: Vec<u32>,
}

impl Sealed {
    pub fn new(id: BlockId, data: Bytes) -> Self {
        let checksums = checksums(id, &data);
        Self {
            id,
            data,
            checksums,
        }
    }

    /// As a block that is stored with its inode.
    pub fn into_inline(self) -> Block {
        Block {
            id: self.id,
            length: self.data.len() as u32,
            location: Location::Inline {
                data: self.data,
                checksums: self.checksums,
            },
        }
    }

    /// One checksum over all of its checksums.
    pub fn digest(&self) -> u32 {
        let append =
            |digest, checksum: &u32| crc32c::crc32c_append(digest, &checksum.to_le_bytes());
        self.checksums.iter().fold(0, append)
    }
}

impl fmt::Debug for Sealed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "block {} of {} bytes", self.id, self.data.len())
    }
}

/// One CRC32C for each chunk.
pub fn checksums(id: BlockId, data: &[u8]) -> Vec<u32> {
    each_checksum(id, 0, data).collect()
}

/// Whether `data`, which starts at chunk `first_chunk` of the block, has exactly these checksums.
pub fn verify(id: BlockId, first_chunk: usize, data: &[u8], checksums: &[u32]) -> bool {
    each_checksum(id, first_chunk, data).eq(checksums.iter().copied())
}

/// Each is seeded with the block's id and the chunk's index, so data in the wrong place fails.
fn each_checksum(id: BlockId, first_chunk: usize, data: &[u8]) -> impl Iterator<Item = u32> {
    let of_id = crc32c::crc32c(&id.to_bytes());
    data.chunks(CHUNK_BYTES).enumerate().map(move |(i, chunk)| {
        let index = first_chunk.wrapping_add(i) as u32;
        crc32c::crc32c_append(crc32c::crc32c_append(of_id, &index.to_le_bytes()), chunk)
    })
}

pub fn chunk_count(length: usize) -> usize {
    length.div_ceil(CHUNK_BYTES)
}

/// The bytes of the whole chunks that hold `range`, or `None` if no block has such a range.
pub fn covering(block_length: u32, range: &Range<u32>) -> Option<Range<usize>> {
    let [start, end, length] = [range.start, range.end, block_length].map(|n| n as usize);
    (start <= end && end <= length && length <= MAX_BLOCK_BYTES)
        .then(|| start - start % CHUNK_BYTES..end.next_multiple_of(CHUNK_BYTES).min(length))
}

/// A range of an inline block. `None` if the block fails its checksums or is too short.
pub fn inline_range(
    id: BlockId,
    data: &Bytes,
    checksums: &[u32],
    range: Range<u32>,
) -> Option<Bytes> {
    let slice = data.get(range.start as usize..range.end as usize)?;
    verify(id, 0, data, checksums).then(|| data.slice_ref(slice))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::{SessionId, ShardId};

    const ID: BlockId = BlockId {
        shard: ShardId(1),
        incarnation: 0,
        session: SessionId(2),
        sequence: 3,
    };

    #[test]
    fn changed_missing_or_misplaced_bytes_fail() {
        let mut data = vec![0; 2 * CHUNK_BYTES + 5];
        let sums = checksums(ID, &data);
        assert!(verify(ID, 0, &data, &sums));
        assert!(verify(ID, 1, &data[CHUNK_BYTES..], &sums[1..]));

        assert!(!verify(BlockId { sequence: 4, ..ID }, 0, &data, &sums));
        assert!(!verify(ID, 1, &data[..CHUNK_BYTES], &sums[..1]));
        assert!(!verify(ID, 0, &data[..2 * CHUNK_BYTES], &sums));
        assert!(!verify(ID, 0, &data, &sums[..2]));
        data[CHUNK_BYTES] ^= 1;
        assert!(!verify(ID, 0, &data, &sums));
    }

    #[test]
    fn a_range_is_covered_by_the_fewest_chunks() {
        let chunk = CHUNK_BYTES as u32;
        assert_eq!(covering(3 * chunk, &(1..chunk)), Some(0..CHUNK_BYTES));
        let tail = covering(chunk + 9, &(chunk + 1..chunk + 2));
        assert_eq!(tail, Some(CHUNK_BYTES..CHUNK_BYTES + 9));
        assert_eq!(covering(10, &(5..11)), None);
        assert_eq!(covering(u32::MAX, &(0..u32::MAX)), None);
    }
}
