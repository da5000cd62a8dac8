use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rdfs_common::block::Sealed;
use rdfs_common::ids::{BlockId, NodeId, SessionId, ShardId};
use rdfs_node::storage::blocks::{BlockStore, ReadError, StoreError};
use rdfs_node::storage::disk::{Access, Scope, USUAL_MODE, disk, read_start, sync_directory};
use rdfs_node::storage::{DataDir, DataDirError, Database, Owner};

use crate::{Site, assert_alike, on_both, run, simulated_machine};

fn step(root: &Path, rng: &mut Rng) -> (String, io::Result<String>) {
    let directories = ["a", "b", "a/c"];
    let mut directory = || PathBuf::from(directories[rng.usize(..3)]);
    let [one, other, directory] = [directory(), directory(), directory()];
    let [one, other] = [one, other].map(|it| it.join(rng.u8(..3).to_string()));
    let kind = rng.u8(..14);
    let what = format!("{kind} {one:?} {other:?} {directory:?}");
    let [one, other, directory] = [one, other, directory].map(|path| root.join(path));
    let (offset, length) = (rng.u64(..20), rng.usize(1..20));
    let bytes = vec![rng.u8(..); length];
    let write = |access| disk().open(&one, access)?.write(offset, &bytes);
    let done = |result: io::Result<()>| result.map(|()| String::new());
    let result = match kind {
        0 | 1 => done(disk().create_directory(&directory, USUAL_MODE)),
        2 => done(write(Access::Update)),
        3 => done(write(Access::Replace)),
        4 => done(write(Access::CreatePrivate)),
        5 => done(disk().hard_link(&one, &other)),
        6 => done(disk().remove_file(&one)),
        7 => done(disk().remove_directory(&directory)),
        8 if offset < 5 => done(disk().remove_tree(&directory)),
        8 | 9 => done(disk().rename(&one, &other)),
        10 => read_start(&one, 30).map(|bytes| format!("{bytes:?}")),
        11 => (disk()
            .open(&one, Access::Read)
            .and_then(|file| file.read(offset, length)))
        .map(|bytes| format!("{bytes:?}")),
        12 => disk().stat(&one).map(|stat| stat.length.to_string()),
        _ => disk().list(&directory).map(|entries| {
            let entries = entries.map(Result::unwrap);
            let entries = entries.map(|it| (it.name, it.stat.unwrap().is_directory));
            format!("{:?}", BTreeSet::from_iter(entries))
        }),
    };
    (what, result)
}

#[test]
fn any_series_of_file_operations_gives_the_same_results() {
    let (real, simulated) = on_both(async |site: Site| {
        let mut rng = Rng::with_seed(7);
        Vec::from_iter((0..4000).map(|_| {
            let (what, result) = step(&site.directory, &mut rng);
            format!("{what}: {:?}", result.map_err(|error| error.kind()))
        }))
    });
    for outcome in [
        "Ok(\"[",
        "NotFound",
        "AlreadyExists",
        "DirectoryNotEmpty",
        "UnexpectedEof",
    ] {
        assert!(
            real.iter().any(|line| line.contains(outcome)),
            "no {outcome}"
        );
    }
    assert_alike((real, simulated));
}

#[test]
fn a_data_directory_is_locked_keeps_its_records_and_starts_over() {
    on_both(async |site: Site| {
        let owner = Owner {
            cluster_id: [1; 16],
            node: NodeId(1),
            name: "n1".into(),
        };
        let mut directory = DataDir::open(&site.directory, &owner).unwrap();
        let second = DataDir::open(&site.directory, &owner);
        assert!(matches!(second, Err(DataDirError::InUse(_))));
        Database::open(&directory)
            .unwrap()
            .put_local("key", b"value")
            .unwrap();
        let stored =
            |directory: &DataDir| Database::open(directory).unwrap().get_local("key").unwrap();
        assert_eq!(stored(&directory), Some(b"value".to_vec()));

        let old = directory.disk();
        directory.start_over().unwrap();
        assert_ne!(directory.disk(), old);
        assert_eq!(stored(&directory), None);
        assert!(disk().has_name(&site.directory.join("database.old")));
        disk().remove_tree(&directory.database_path()).unwrap();
        assert!(Database::open(&directory).unwrap_err().is_corruption());
    });
}

#[test]
fn a_block_store_keeps_generations_and_notices_damage() {
    on_both(async |site: Site| {
        let id = BlockId {
            shard: ShardId(0),
            incarnation: 0,
            session: SessionId(1),
            sequence: 1,
        };
        let block = Sealed::new(id, vec![7; 40_000].into());
        let store = BlockStore::open(&site.directory).unwrap();
        store.store(&block, 2).unwrap();
        let other = Sealed::new(id, vec![8; 40_000].into());
        assert!(matches!(store.store(&other, 3), Err(StoreError::Conflict)));
        store.remove(id, 1).unwrap();

        let store = BlockStore::open(&site.directory).unwrap();
        assert_eq!(
            (store.counts(), store.verify(id).unwrap()),
            ((1, 40_000), 2)
        );
        let file = disk().open(&store.path_of(id), Access::Update).unwrap();
        file.write(10_000, &[0]).unwrap();
        assert!(matches!(store.load(id), Err(ReadError::Damaged)));
        store.remove(id, 2).unwrap();
        assert!(matches!(store.load(id), Err(ReadError::Missing)));
    });
}

/// A real disk cannot be made to do this here. The fault suite does it to one.
#[test]
fn a_power_failure_keeps_what_was_synced_and_may_take_the_rest() {
    const NAMES: [&str; 3] = ["/synced", "/bytes-unsynced", "/late/name-unsynced"];
    let mut outcomes = [(); 3].map(|()| BTreeSet::new());
    for seed in 0..40 {
        let (mut world, machine) = simulated_machine(seed);
        run(&mut world, machine, async {
            disk()
                .create_directory(Path::new("/late"), USUAL_MODE)
                .unwrap();
            for name in NAMES {
                let file = disk().open(Path::new(name), Access::Replace).unwrap();
                file.write(0, b"bytes").unwrap();
                if name != NAMES[1] {
                    file.sync(Scope::Data).unwrap();
                }
            }
            sync_directory(Path::new("/")).unwrap();
        });
        world.drive(machine).lose_power();
        let is_whole = |name| {
            read_start(Path::new(name), 9)
                .ok()
                .map(|bytes| bytes == b"bytes")
        };
        let found = run(&mut world, machine, async move { NAMES.map(is_whole) });
        for (outcomes, found) in outcomes.iter_mut().zip(found) {
            outcomes.insert(found);
        }
    }
    let expected = [
        vec![Some(true)],
        vec![Some(false), Some(true)],
        vec![None, Some(true)],
    ];
    assert_eq!(outcomes.map(Vec::from_iter), expected);
}
