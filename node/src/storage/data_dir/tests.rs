use std::collections::BTreeMap;
use std::fs;

use tempfile::tempdir;

use super::identity::FILE;
use super::salvage::Salvage;
use super::*;
use crate::storage::database::{Database, Outdated};
use crate::storage::runs::mark_outdated;

fn owner() -> Owner {
    Owner {
        cluster_id: [7; 16],
        node: NodeId(2),
        name: "n2".into(),
    }
}

fn contents(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(path).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(contents(&path));
        }
        found.insert(path.clone(), fs::read(path).unwrap_or_default());
    }
    found
}

/// The error for opening `path`, which must be one line and change nothing.
fn refusal(path: &Path, owner: &Owner) -> DataDirError {
    let before = contents(path);
    let error = DataDir::open(path, owner).unwrap_err();
    assert_eq!(contents(path), before);
    assert!(!error.to_string().contains('\n'));
    error
}

fn edit_identity(path: &Path, from: &str, to: &str) {
    let text = fs::read_to_string(path.join(FILE)).unwrap();
    assert!(text.contains(from));
    fs::write(path.join(FILE), text.replace(from, to)).unwrap();
}

#[test]
fn a_directory_keeps_its_disk_id() {
    let temporary = tempdir().unwrap();
    let path = temporary.path().join("not/there/yet");
    let disk = DataDir::open(&path, &owner()).unwrap().disk();
    assert_eq!(disk.node(), owner().node);
    assert_eq!(DataDir::open(&path, &owner()).unwrap().disk(), disk);
}

#[test]
fn a_directory_in_use_is_refused() {
    let path = tempdir().unwrap();
    let _held = DataDir::open(&path, &owner()).unwrap();
    let error = refusal(path.path(), &owner());
    assert!(matches!(error, DataDirError::InUse(_)));
}

#[test]
fn another_owners_directory_is_refused() {
    let path = tempdir().unwrap();
    DataDir::open(&path, &owner()).unwrap();
    let mut other = owner();
    other.node = NodeId(3);
    let error = refusal(path.path(), &other);
    assert!(matches!(error, DataDirError::OtherNode { name, .. } if name == "n2"));
    other.cluster_id = [8; 16];
    let error = refusal(path.path(), &other);
    assert!(matches!(error, DataDirError::OtherCluster(_)));
}

#[test]
fn a_newer_or_damaged_identity_is_refused() {
    let path = tempdir().unwrap();
    DataDir::open(&path, &owner()).unwrap();
    edit_identity(path.path(), "ready", "reedy");
    let error = refusal(path.path(), &owner());
    assert!(matches!(error, DataDirError::DamagedIdentity(_)));
    edit_identity(path.path(), "format = 1", "format = 3");
    let error = refusal(path.path(), &owner());
    assert!(matches!(error, DataDirError::NewerFormat { format: 3, .. }));
}

#[test]
fn only_an_unused_directory_is_taken_over() {
    let path = tempdir().unwrap();
    fs::create_dir(path.path().join("lost+found")).unwrap();
    fs::write(path.path().join(DRAFT_FILE), "form").unwrap();
    fs::write(path.path().join("thesis.tex"), "").unwrap();
    let error = refusal(path.path(), &owner());
    assert!(matches!(error, DataDirError::Foreign(_)));
    fs::remove_file(path.path().join("thesis.tex")).unwrap();
    DataDir::open(&path, &owner()).unwrap();
}

#[test]
fn a_database_without_its_identity_is_not_overwritten() {
    let path = tempdir().unwrap();
    DataDir::open(&path, &owner()).unwrap();
    fs::remove_file(path.path().join(FILE)).unwrap();
    let error = refusal(path.path(), &owner());
    assert!(matches!(error, DataDirError::Foreign(_)));
}

#[test]
fn a_crash_while_the_database_is_made_is_harmless() {
    let path = tempdir().unwrap();
    let database = DataDir::open(&path, &owner()).unwrap().database_path();
    edit_identity(path.path(), "ready", "unfinished");
    fs::write(database.join("CURRENT"), "half").unwrap();
    Database::open(&DataDir::open(&path, &owner()).unwrap()).unwrap();
}

#[test]
fn a_vanished_database_is_damage_until_the_node_starts_over() {
    let path = tempdir().unwrap();
    let database = DataDir::open(&path, &owner()).unwrap().database_path();
    fs::remove_dir_all(database).unwrap();
    let mut directory = DataDir::open(&path, &owner()).unwrap();
    assert!(Database::open(&directory).unwrap_err().is_corruption());
    let old_disk = directory.disk();
    directory.start_over().unwrap();
    assert_ne!(directory.disk(), old_disk);
    Database::open(&directory).unwrap();
}

#[test]
fn starting_over_keeps_the_blocks_and_never_reuses_the_old_database() {
    let path = tempdir().unwrap();
    let mut directory = DataDir::open(&path, &owner()).unwrap();
    fs::write(directory.blocks_path().join("block"), "bytes").unwrap();
    for _ in 0..2 {
        let database = Database::open(&directory).unwrap();
        assert_eq!(database.get_local("key").unwrap(), None);
        database.put_local("key", b"value").unwrap();
        drop(database);
        directory.start_over().unwrap();
    }
    assert!(directory.blocks_path().join("block").exists());
    assert!(path.path().join("database.old.2").exists());
    fs::remove_dir_all(directory.database_path()).unwrap();
    fs::rename(path.path().join("database.old"), directory.database_path()).unwrap();
    assert!(Database::open(&directory).unwrap_err().is_corruption());
}

#[test]
fn a_disk_that_missed_a_recovery_keeps_its_blocks_when_the_operator_discards_its_database() {
    let scratch = tempfile::tempdir().unwrap();
    let data = scratch.path().join("data");
    let directory = DataDir::open(&data, &owner()).unwrap();
    mark_outdated(
        &Database::open(&directory).unwrap(),
        Outdated::MissedRecovery,
    )
    .unwrap();
    fs::create_dir_all(directory.blocks_path()).unwrap();
    fs::write(directory.blocks_path().join("block"), "last copy").unwrap();
    drop(directory);

    Salvage::examine(&data, &owner())
        .unwrap()
        .prepare()
        .unwrap();
    assert_eq!(
        fs::read(data.join("blocks.old/block")).unwrap(),
        b"last copy"
    );
}
