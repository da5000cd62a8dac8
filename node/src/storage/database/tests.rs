use std::fs;
use std::path::PathBuf;

use rdfs_common::ids::NodeId;
use tempfile::{TempDir, tempdir};

use super::rocks::options;
use super::store::Change;
use super::*;
use crate::storage::data_dir::Owner;

const RECORDS: usize = 40;

fn directory() -> (TempDir, DataDir) {
    let path = tempdir().unwrap();
    let owner = Owner {
        cluster_id: [1; 16],
        node: NodeId(1),
        name: "n1".into(),
    };
    let directory = DataDir::open(&path, &owner).unwrap();
    (path, directory)
}

fn filled(directory: &DataDir) -> Database {
    let database = Database::open(directory).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for record in 0..RECORDS {
        let value: Vec<u8> = (0..2000).map(|_| random.u8(..)).collect();
        database.put_local(&record.to_string(), &value).unwrap();
    }
    database
}

fn largest(directory: &DataDir, extension: &str) -> PathBuf {
    fs::read_dir(directory.database_path())
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|found| found == extension))
        .max_by_key(|path| path.metadata().unwrap().len())
        .unwrap()
}

fn edit(path: &Path, change: impl Fn(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn flip_the_middle(bytes: &mut [u8]) {
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
}

#[test]
fn a_torn_tail_loses_only_what_was_not_synced() {
    let tears: [fn(&mut Vec<u8>); 2] = [
        |bytes| bytes.truncate(bytes.len() - 100),
        |bytes| bytes.iter_mut().rev().take(100).for_each(|byte| *byte = 0),
    ];
    for tear in tears {
        let (_path, directory) = directory();
        let mut batch = Batch::default();
        batch.put(keys::local("unsynced"), [1; 1000]);
        filled(&directory).write_blocking(batch).unwrap();
        edit(&largest(&directory, "log"), tear);

        let database = Database::open(&directory).unwrap();
        assert_eq!(database.get_local("unsynced").unwrap(), None);
        for record in 0..RECORDS {
            assert!(database.get_local(&record.to_string()).unwrap().is_some());
        }
    }
}

#[test]
fn damage_to_synced_records_is_reported_and_the_evidence_kept() {
    let damages: [fn(&mut Vec<u8>); 4] = [
        |bytes| flip_the_middle(bytes),
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes.truncate(bytes.len() - 1),
        Vec::clear,
    ];
    for damage in damages {
        let (_path, directory) = directory();
        drop(filled(&directory));
        let log = largest(&directory, "log");
        let intact = fs::read(&log).unwrap();
        edit(&log, damage);
        assert!(Database::open(&directory).unwrap_err().is_corruption());
        fs::write(&log, intact).unwrap();
        Database::open(&directory).unwrap();
    }
}

#[test]
fn losing_the_watermark_alone_loses_nothing() {
    let (_path, directory) = directory();
    drop(filled(&directory));
    edit(&directory.database_path().join(watermark::FILE), |bytes| {
        flip_the_middle(bytes)
    });
    let database = Database::open(&directory).unwrap();
    assert!(database.get_local("39").unwrap().is_some());
}

#[test]
fn a_lost_table_file_is_corruption() {
    let (_path, directory) = directory();
    filled(&directory).verify().unwrap();
    fs::remove_file(largest(&directory, "sst")).unwrap();
    assert!(Database::open(&directory).unwrap_err().is_corruption());
}

fn live_tables(directory: &DataDir) -> Vec<rocksdb::LiveFile> {
    let (path, families) = (directory.database_path(), Family::ALL.map(options::name));
    let rocks = rocksdb::DB::open_cf_for_read_only(&Default::default(), path, families, false);
    rocks.unwrap().live_files().unwrap()
}

#[test]
fn table_files_are_in_the_format_that_release_1_reads() {
    let (_path, directory) = directory();
    let database = filled(&directory);
    let mut batch = Batch::default();
    batch.add(Family::Log, Change::Put("key".into(), "entry".into()));
    database.write_blocking(batch).unwrap();
    database.verify().unwrap();

    let tables = live_tables(&directory);
    for family in [options::STATE_FAMILY, options::LOG_FAMILY] {
        assert!(
            tables
                .iter()
                .any(|table| table.column_family_name == family)
        );
    }
    for table in tables {
        let path = directory
            .database_path()
            .join(table.name.trim_start_matches('/'));
        // A table file ends with its format's version and eight bytes of magic.
        let bytes = fs::read(path).unwrap();
        assert_eq!(bytes[bytes.len() - 12..][..4], 7u32.to_le_bytes());
    }
}

#[test]
fn verify_finds_a_flipped_bit_even_under_a_cached_block() {
    let (_path, directory) = directory();
    let database = filled(&directory);
    database.verify().unwrap();
    for record in 0..RECORDS {
        database.get_local(&record.to_string()).unwrap();
    }
    edit(&largest(&directory, "sst"), |bytes| flip_the_middle(bytes));
    assert!(database.verify().unwrap_err().is_corruption());
}

#[test]
fn memory_is_shed_only_when_there_is_much_and_nothing_is_lost() {
    let (_path, directory) = directory();
    let database = filled(&directory);
    let tables = || live_tables(&directory).len();
    let before = tables();
    database.shed_memory().unwrap();
    assert_eq!(tables(), before);

    let large = vec![7; options::RESTING_MEMTABLE_BYTES];
    database.put_local("large", &large).unwrap();
    database.shed_memory().unwrap();
    assert_eq!(tables(), before + 1);
    assert!(database.get_local("large").unwrap() == Some(large));
}
