//! One block's file: a header of one page, then the block's bytes.
//!
//! | Bytes | Field, little-endian |
//! |---|---|
//! | 8 | `rdfsblck` |
//! | 4 | format version |
//! | 19 | block id |
//! | 8 | generation |
//! | 4 | length |
//! | 4 each | the writer's chunk checksums |
//! | 2 | the length of the label, which is 0 before level 2 |
//! | any | the label, then zeros |
//! | 4 | CRC32C of all the header before it |

use std::io;
use std::ops::Range;
use std::path::Path;

use bytes::{Buf, BufMut, Bytes};
use rdfs_common::block::{self, Sealed, chunk_count};
use rdfs_common::ids::BlockId;
use rdfs_common::limits::{CHUNK_BYTES, MAX_BLOCK_BYTES, MAX_LABEL_BYTES};

use super::ReadError;
use crate::fault;
use crate::storage::disk::{Access, File, Scope, disk};

/// A whole page, so that chunks are page-aligned and a file's size tells its block's length.
pub const HEADER_BYTES: usize = 4096;
const MAGIC: &[u8] = b"rdfsblck";
const FORMAT_VERSION: u32 = 1;
/// All the fields of a fixed size.
const FIXED_BYTES: usize = MAGIC.len() + 4 + BlockId::BYTES + 8 + 4 + 2 + 4;
const _: () =
    assert!(FIXED_BYTES + MAX_BLOCK_BYTES / CHUNK_BYTES * 4 + MAX_LABEL_BYTES <= HEADER_BYTES);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub id: BlockId,
    pub generation: u64,
    pub length: u32,
    pub checksums: Vec<u32>,
    /// For its shard alone to read. Empty unless the shard made the block.
    pub label: Bytes,
}

/// Whole chunks of a block as they are on disk, not yet verified.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunks {
    pub data: Bytes,
    pub checksums: Vec<u32>,
}

impl Header {
    pub fn encode(&self) -> Vec<u8> {
        let mut page = Vec::with_capacity(HEADER_BYTES);
        page.put_slice(MAGIC);
        page.put_u32_le(FORMAT_VERSION);
        page.put_slice(&self.id.to_bytes());
        page.put_u64_le(self.generation);
        page.put_u32_le(self.length);
        for &checksum in &self.checksums {
            page.put_u32_le(checksum);
        }
        page.put_u16_le(self.label.len() as u16);
        page.put_slice(&self.label);
        page.resize(HEADER_BYTES - size_of::<u32>(), 0);
        page.put_u32_le(crc32c::crc32c(&page));
        page
    }

    fn decode(id: BlockId, page: &[u8]) -> Option<Self> {
        let (fields, checksum) = page.split_last_chunk()?;
        if crc32c::crc32c(fields) != u32::from_le_bytes(*checksum) {
            return None;
        }
        let mut fields = fields
            .strip_prefix(MAGIC)?
            .strip_prefix(&FORMAT_VERSION.to_le_bytes())?
            .strip_prefix(&id.to_bytes())?;
        let generation = fields.try_get_u64_le().ok()?;
        let length = fields.try_get_u32_le().ok()?;
        if length as usize > MAX_BLOCK_BYTES {
            return None;
        }
        let checksums = (0..chunk_count(length as usize)).map(|_| fields.try_get_u32_le().ok());
        let checksums = checksums.collect::<Option<_>>()?;
        let label_bytes = usize::from(fields.try_get_u16_le().ok()?);
        let label = fields
            .get(..label_bytes)
            .filter(|_| label_bytes <= MAX_LABEL_BYTES);
        Some(Self {
            id,
            generation,
            length,
            checksums,
            label: Bytes::copy_from_slice(label.unwrap_or_default()),
        })
    }

    /// Whether `pieces`, each but the last a whole number of chunks, are this block.
    pub fn describes(&self, pieces: &[Bytes]) -> bool {
        let mut offset = 0;
        let all_match = pieces.iter().all(|piece| {
            let span = offset..offset + piece.len();
            offset = span.end;
            let verify = |sums| block::verify(self.id, span.start / CHUNK_BYTES, piece, sums);
            span.start % CHUNK_BYTES == 0 && self.checksums_of(&span).is_some_and(verify)
        });
        all_match
            && offset == self.length as usize
            && offset <= MAX_BLOCK_BYTES
            && self.label.len() <= MAX_LABEL_BYTES
            && self.checksums.len() == chunk_count(offset)
    }

    fn checksums_of(&self, span: &Range<usize>) -> Option<&[u32]> {
        self.checksums
            .get(span.start / CHUNK_BYTES..chunk_count(span.end))
    }
}

pub fn write_synced(file: &dyn File, header: &Header, pieces: &[Bytes]) -> io::Result<()> {
    file.write(0, &header.encode())?;
    let mut offset = HEADER_BYTES as u64;
    for piece in pieces {
        file.write(offset, piece)?;
        offset += piece.len() as u64;
    }
    if fault::is_on(fault::NO_SYNC) || fault::is_on(fault::NO_BLOCK_SYNC) {
        return Ok(());
    }
    file.sync(Scope::Data)
}

/// An open block file whose header is sound.
pub struct BlockFile {
    file: Box<dyn File>,
    pub header: Header,
}

impl BlockFile {
    pub fn open(path: &Path, id: BlockId, access: Access) -> Result<Self, ReadError> {
        let file = disk().open(path, access)?;
        let header = Header::decode(id, &file.read(0, HEADER_BYTES)?).ok_or(ReadError::Damaged)?;
        Ok(Self { file, header })
    }

    pub fn has_its_length(&self) -> Result<bool, ReadError> {
        let expected = HEADER_BYTES as u64 + u64::from(self.header.length);
        Ok(self.file.length()? == expected)
    }

    /// The chunks that cover `range`, if the block is as long as the reader believes.
    pub fn read(&self, block_length: u32, range: &Range<u32>) -> Result<Chunks, ReadError> {
        let span = block::covering(block_length, range)
            .filter(|_| block_length == self.header.length)
            .ok_or(ReadError::Damaged)?;
        let checksums = self.header.checksums_of(&span).ok_or(ReadError::Damaged)?;
        let offset = (HEADER_BYTES + span.start) as u64;
        let data = self.file.read(offset, span.len())?;
        Ok(Chunks {
            data: data.into(),
            checksums: checksums.to_vec(),
        })
    }

    /// The whole block, verified.
    pub fn load(&self) -> Result<Sealed, ReadError> {
        let Header { id, length, .. } = self.header;
        let Chunks { data, checksums } = self.read(length, &(0..length))?;
        if !self.has_its_length()? || !block::verify(id, 0, &data, &checksums) {
            return Err(ReadError::Damaged);
        }
        Ok(Sealed {
            id,
            data,
            checksums,
        })
    }
}
