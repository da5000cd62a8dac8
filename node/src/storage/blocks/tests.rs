use std::fs;
use std::thread;

use rdfs_common::ids::{SessionId, ShardId};
use rdfs_common::limits::{CHUNK_BYTES, MAX_BLOCK_BYTES};
use tempfile::TempDir;

use super::*;

const LENGTH: usize = 2 * CHUNK_BYTES + 100;

fn block(sequence: u64, length: usize) -> Sealed {
    let id = BlockId {
        shard: ShardId(1),
        incarnation: 0,
        session: SessionId(2),
        sequence,
    };
    let mut data = vec![0; length];
    fastrand::Rng::with_seed(sequence).fill(&mut data);
    Sealed::new(id, data.into())
}

fn open(data: &TempDir) -> BlockStore {
    BlockStore::open(&data.path().join("blocks")).unwrap()
}

fn new_store() -> (TempDir, BlockStore) {
    let data = tempfile::tempdir().unwrap();
    let store = open(&data);
    (data, store)
}

fn files_under(directory: &Path) -> usize {
    let paths = fs::read_dir(directory).unwrap().map(|e| e.unwrap().path());
    paths
        .map(|path| if path.is_dir() { files_under(&path) } else { 1 })
        .sum()
}

#[test]
fn blocks_outlive_the_process_and_leave_nothing_when_removed() {
    let (data, store) = new_store();
    let blocks = [block(1, 1), block(2, LENGTH), block(3, MAX_BLOCK_BYTES)];
    for block in &blocks {
        store.store(block, 0).unwrap();
    }
    let counts = (3, (1 + LENGTH + MAX_BLOCK_BYTES) as u64);
    assert_eq!(store.counts(), counts);
    fs::write(store.staging.join("0"), "half a block").unwrap();

    let store = open(&data);
    assert_eq!(store.counts(), counts);
    let listing = (0..BUCKETS).flat_map(|bucket| store.list(bucket).unwrap());
    let mut listed: Vec<_> = listing.map(|file| file.unwrap().0).collect();
    listed.sort();
    assert_eq!(listed, blocks.each_ref().map(|block| block.id));
    for block in &blocks {
        assert_eq!(&store.load(block.id).unwrap(), block);
        store.remove(block.id, 0).unwrap();
        assert!(matches!(store.verify(block.id), Err(ReadError::Missing)));
    }
    assert_eq!(store.counts(), (0, 0));
    assert_eq!(files_under(data.path()), 0);
}

#[test]
fn a_late_drop_spares_a_copy_made_since() {
    let (_data, store) = new_store();
    let block = block(1, LENGTH);
    for generation in [3, 7, 5, 0] {
        store.store(&block, generation).unwrap();
    }
    store.remove(block.id, 6).unwrap();
    assert_eq!(store.verify(block.id).unwrap(), 7);
    assert_eq!(store.counts(), (1, LENGTH as u64));
}

#[test]
fn a_drop_that_races_with_a_newer_store_never_takes_it() {
    let (_data, store) = new_store();
    let block = block(1, 100);
    for generation in 1..50 {
        thread::scope(|scope| {
            scope.spawn(|| (0..20).for_each(|_| store.remove(block.id, generation - 1).unwrap()));
            store.store(&block, generation).unwrap();
        });
        assert_eq!(store.verify(block.id).unwrap(), generation);
        assert_eq!(store.counts(), (1, 100));
    }
}

#[test]
fn a_sound_copy_never_changes_and_a_corrupt_block_is_never_stored() {
    let (data, store) = new_store();
    let (first, other) = (block(1, LENGTH), block(2, LENGTH));
    store.store(&first, 0).unwrap();
    for generation in [0, 1] {
        let stored = store.store(&Sealed::new(first.id, other.data.clone()), generation);
        assert!(matches!(stored, Err(StoreError::Conflict)));
    }
    let data_swapped = Sealed {
        data: first.data.clone(),
        ..other
    };
    for bad in [data_swapped, block(3, MAX_BLOCK_BYTES + 1)] {
        assert!(matches!(store.store(&bad, 0), Err(StoreError::Corrupt)));
    }
    assert_eq!(store.load(first.id).unwrap(), first);
    assert_eq!(files_under(data.path()), 1);
    assert!(store.healthy());
}

#[test]
fn any_flipped_or_resized_file_is_found_out_and_can_be_repaired_or_removed() {
    let (data, store) = new_store();
    let block = block(1, LENGTH);
    let path = store.path_of(block.id);
    store.store(&block, 1).unwrap();
    let sound = fs::read(&path).unwrap();

    let mut damaged = vec![[&sound[..], b"x"].concat()];
    for at in [0, 8, 12, 31, 39, 43, 2000, 4095, 4096, sound.len() - 1] {
        let mut flipped = sound.clone();
        flipped[at] ^= 0x80;
        damaged.extend([flipped, sound[..at].to_vec()]);
    }
    for bytes in damaged {
        fs::write(&path, &bytes).unwrap();
        assert!(matches!(store.verify(block.id), Err(ReadError::Damaged)));
        assert!(matches!(store.store(&block, 0), Err(StoreError::Occupied)));
        store.store(&block, 1).unwrap();
        assert_eq!(store.load(block.id).unwrap(), block);
        assert_eq!(store.counts(), (1, LENGTH as u64));

        fs::write(&path, &bytes).unwrap();
        store.remove(block.id, 1).unwrap();
        assert_eq!((store.counts(), files_under(data.path())), ((0, 0), 0));
        store.store(&block, 1).unwrap();
    }
}

#[test]
fn repair_by_an_older_order_keeps_the_higher_generation() {
    let (_data, store) = new_store();
    let block = block(1, LENGTH);
    store.store(&block, 9).unwrap();
    let file = fs::File::options()
        .write(true)
        .open(store.path_of(block.id));
    file.unwrap().set_len(HEADER_BYTES as u64).unwrap();
    store.store(&block, 4).unwrap();
    assert_eq!(store.verify(block.id).unwrap(), 9);
}

#[test]
fn another_blocks_file_is_not_served_under_this_name() {
    let (_data, store) = new_store();
    let (one, two) = (block(1, LENGTH), block(2, LENGTH));
    store.store(&one, 0).unwrap();
    store.store(&two, 0).unwrap();
    fs::rename(store.path_of(two.id), store.path_of(one.id)).unwrap();
    let read = store.read(one.id, LENGTH as u32, &(0..1));
    assert!(matches!(read, Err(ReadError::Damaged)));
}

#[test]
fn a_failed_write_is_reported_and_marks_the_disk() {
    let (_data, store) = new_store();
    fs::remove_dir(&store.staging).unwrap();
    let stored = store.store(&block(1, LENGTH), 0);
    assert!(matches!(stored, Err(StoreError::Disk(_))));
    assert!(!store.healthy());
    assert_eq!(store.counts(), (0, 0));
}
