//! Block files. An input is a byte of flags, the range to read, and the file.

use std::fs;
use std::ops::Range;

use rdfs_common::block::{self, Sealed};
use rdfs_common::ids::{BlockId, SessionId, ShardId};
use rdfs_common::limits::{CHUNK_BYTES, KIB, MAX_BLOCK_BYTES};
use rdfs_node::storage::blocks::{BlockStore, Header, ReadError, StoreError};
use tempfile::TempDir;

use super::{Target, Verdict, within_memory};

/// The input has only the header's first [`SHORT_HEADER_BYTES`], so that mutations hit its fields.
const PAD_HEADER: u8 = 1;
const FIX_CHUNK_CHECKSUMS: u8 = 2;
const FIX_HEADER_CHECKSUM: u8 = 4;
const SHORT_HEADER_BYTES: usize = 64;

// The format is spelt out again, so that the product is compared with something other than itself.
const GENERATION_AT: usize = 31;
const LENGTH_AT: usize = 39;
const CHUNK_CHECKSUMS_AT: usize = 43;
const HEADER_CHECKSUM_AT: usize = 4092;
const HEADER_BYTES: usize = 4096;

const MEMORY_LIMIT_BYTES: usize = MAX_BLOCK_BYTES + 16 * KIB;
const ID: BlockId = BlockId {
    shard: ShardId(1),
    incarnation: 2,
    session: SessionId(3),
    sequence: 4,
};

pub struct Block {
    store: BlockStore,
    _directory: TempDir,
}

impl Default for Block {
    fn default() -> Self {
        let directory = TempDir::new().unwrap();
        let store = BlockStore::open(&directory.path().join("blocks")).unwrap();
        fs::create_dir_all(store.path_of(ID).parent().unwrap()).unwrap();
        Self {
            store,
            _directory: directory,
        }
    }
}

impl Target for Block {
    fn seeds() -> Vec<Vec<u8>> {
        let mut seeds = Vec::new();
        for length in [0, 1, 100, CHUNK_BYTES, CHUNK_BYTES + 1, 2 * CHUNK_BYTES + 9] {
            let data = Vec::from_iter((0..length).map(|at| (at % 251) as u8));
            let header = Header {
                label: Default::default(),
                id: ID,
                generation: 1,
                length: length as u32,
                checksums: block::checksums(ID, &data),
            };
            let range = [header.length / 2, header.length].map(u32::to_le_bytes);
            let (range, page) = (range.as_flattened(), header.encode());
            let flags = PAD_HEADER | FIX_CHUNK_CHECKSUMS | FIX_HEADER_CHECKSUM;
            seeds.push([&[0], range, &page, &data].concat());
            seeds.push([&[flags], range, &page[..SHORT_HEADER_BYTES], &data].concat());
        }
        seeds
    }

    fn check(&self, input: &[u8]) -> Verdict {
        let Some((start, file)) = input.split_first_chunk::<9>() else {
            return Verdict::Refused;
        };
        let file = with_fixes(file, start[0]);
        fs::write(self.store.path_of(ID), &file).unwrap();
        let sound = sound_copy(&file);
        self.check_whole(sound);
        self.check_range(&file, word_at(start, 1)..word_at(start, 5), sound.is_some());
        self.check_replacement(&file, sound);

        self.store.remove(ID, u64::MAX).unwrap();
        assert!(matches!(self.store.load(ID), Err(ReadError::Missing)));
        assert_eq!(self.store.counts(), (0, 0));
        sound.map_or(Verdict::Refused, |_| Verdict::Accepted)
    }
}

impl Block {
    fn check_whole(&self, sound: Option<SoundCopy>) {
        let loaded = within_memory(MEMORY_LIMIT_BYTES, || self.store.load(ID));
        match (sound, loaded, self.store.verify(ID)) {
            (Some(copy), Ok(block), Ok(generation)) => {
                assert_eq!(block, Sealed::new(ID, copy.data.to_vec().into()));
                assert_eq!(generation, copy.generation);
            }
            (None, Err(ReadError::Damaged), Err(ReadError::Damaged)) => {}
            other => panic!("the store misjudged the file: {other:?}"),
        }
    }

    fn check_range(&self, file: &[u8], range: Range<u32>, is_sound: bool) {
        let data = file.get(HEADER_BYTES..).unwrap_or_default();
        let claimed = file
            .get(..HEADER_BYTES)
            .map(|page| word_at(page, LENGTH_AT));
        let length = claimed.unwrap_or_default();
        assert!(self.store.read(ID, length ^ 1, &range).is_err());

        let span = block::covering(length, &range);
        let cached = self.store.read_cached(ID, length, &range);
        match within_memory(MEMORY_LIMIT_BYTES, || self.store.read(ID, length, &range)) {
            Ok(chunks) => {
                let span = span.unwrap();
                let first_chunk = span.start / CHUNK_BYTES;
                // An empty span may lie past the end of a file that is cut short.
                assert_eq!(chunks.data, data.get(span).unwrap_or_default());
                assert_eq!(
                    chunks.checksums.len(),
                    block::chunk_count(chunks.data.len())
                );
                assert!(
                    !is_sound || block::verify(ID, first_chunk, &chunks.data, &chunks.checksums)
                );
                assert!(cached.is_none_or(|cached| cached == chunks));
            }
            Err(ReadError::Damaged) => assert!(cached.is_none() && (!is_sound || span.is_none())),
            Err(error) => panic!("{error}"),
        }
    }

    /// A sound copy's bytes never change, and only repair replaces a damaged one.
    fn check_replacement(&self, file: &[u8], sound: Option<SoundCopy>) {
        let mut other_data = sound.map_or(Vec::new(), |copy| copy.data.to_vec());
        other_data.push(1);
        let other = Sealed::new(ID, other_data.into());
        match (sound, self.store.store(&other, 0)) {
            (Some(_), Err(StoreError::Conflict)) | (None, Err(StoreError::Occupied)) => {}
            (_, stored) => panic!("a mount's write over the file gave {stored:?}"),
        }
        assert_eq!(fs::read(self.store.path_of(ID)).unwrap(), file);
        if sound.is_none() {
            self.store.store(&other, 1).unwrap();
            assert_eq!(self.store.load(ID).unwrap(), other);
            assert!(self.store.verify(ID).unwrap() >= 1);
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct SoundCopy<'a> {
    generation: u64,
    data: &'a [u8],
}

fn sound_copy(file: &[u8]) -> Option<SoundCopy<'_>> {
    let (page, data) = file.split_at_checked(HEADER_BYTES)?;
    let start = [&b"rdfsblck"[..], &1u32.to_le_bytes(), &ID.to_bytes()].concat();
    let is_sound = page.starts_with(&start)
        && word_at(page, HEADER_CHECKSUM_AT) == crc32c::crc32c(&page[..HEADER_CHECKSUM_AT])
        && word_at(page, LENGTH_AT) as usize == data.len()
        && data.len() <= MAX_BLOCK_BYTES
        && page[CHUNK_CHECKSUMS_AT..].starts_with(&chunk_checksums(data));
    let generation = u64::from_le_bytes(*page[GENERATION_AT..].first_chunk()?);
    is_sound.then_some(SoundCopy { generation, data })
}

fn with_fixes(file: &[u8], flags: u8) -> Vec<u8> {
    let mut file = match file.split_at_checked(SHORT_HEADER_BYTES) {
        Some((fields, data)) if flags & PAD_HEADER != 0 => {
            [fields, &[0; HEADER_BYTES - SHORT_HEADER_BYTES], data].concat()
        }
        _ => file.to_vec(),
    };
    if let Some((page, data)) = file.split_at_mut_checked(HEADER_BYTES) {
        let (fields, checksum) = page.split_at_mut(HEADER_CHECKSUM_AT);
        if flags & FIX_CHUNK_CHECKSUMS != 0 {
            for (old, new) in (fields[CHUNK_CHECKSUMS_AT..].iter_mut()).zip(chunk_checksums(data)) {
                *old = new;
            }
        }
        if flags & FIX_HEADER_CHECKSUM != 0 {
            checksum.copy_from_slice(&crc32c::crc32c(fields).to_le_bytes());
        }
    }
    file
}

fn chunk_checksums(data: &[u8]) -> Vec<u8> {
    let checksums = block::checksums(ID, data).into_iter();
    checksums.flat_map(u32::to_le_bytes).collect()
}

fn word_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(*bytes[at..].first_chunk().unwrap())
}
