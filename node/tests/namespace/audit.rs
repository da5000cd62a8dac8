//! What must hold of the shards whenever no transaction is under way, whatever came before.

use std::collections::{BTreeMap, BTreeSet};

use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino, ShardId};
use rdfs_common::inode::{Kind, Location};
use rdfs_common::limits::MAX_FILE_BYTES;
use rdfs_common::wire::Operation;
use rdfs_node::namespace::{Answer, Applied, Command, CopyId, Inode, Namespace, query};
use rdfs_node::table::{Machine, MemoryTable};

use crate::cluster::{Cluster, MOUNTS, caller, shards};

/// Audits the shards, empties them, and checks that nothing is left. Mount 0 must not be fenced.
pub fn close_books(mut cluster: Cluster) {
    audit(&cluster);
    shards().for_each(|shard| check_replay(&cluster, shard));
    remove_everything(&mut cluster);
    audit(&cluster);
    for shard in shards() {
        let garbage = garbage(&cluster, shard);
        cluster.apply(shard, Command::Dropped { garbage });
        for session in (0..MOUNTS).map(|mount| caller(mount).session) {
            cluster.apply(shard, Command::EndSession { session });
        }
        let header = query::header(cluster.table(shard)).unwrap();
        let roots = u64::from(shard == ShardId::ROOT);
        assert_eq!((header.inodes, header.garbage), (roots, 0));
        for key in cluster.table(shard).0.keys() {
            // The header, the root, and the memory of other shards' transactions.
            assert!(b"HIFP".contains(&key[0]), "{key:02x?} is left in {shard}");
        }
    }
}

fn audit(cluster: &Cluster) {
    check_tree(cluster);
    for shard in shards() {
        check_counts(cluster, shard);
        check_blocks(cluster, shard);
    }
}

fn check_tree(cluster: &Cluster) {
    let inodes = shards().flat_map(|shard| cluster.inodes(shard));
    let inodes: BTreeMap<Ino, Inode> = inodes.map(|inode| (inode.attr.ino, inode)).collect();
    let mut links = BTreeMap::from([(Ino::ROOT, 2)]);
    let mut unvisited = vec![Ino::ROOT];
    while let Some(directory) = unvisited.pop() {
        for (_, name, entry) in cluster.listing(directory) {
            let found = query::entry(cluster.table(directory.shard()), directory, &name);
            assert_eq!(found, Ok(Some(entry)));
            let attr = inodes[&entry.ino].attr;
            assert_eq!(attr.entry(), entry);
            if entry.kind == Kind::Directory {
                assert_eq!(attr.parent, directory);
                assert!(links.insert(entry.ino, 2).is_none(), "two ways to {attr:?}");
                *links.entry(directory).or_default() += 1;
                unvisited.push(entry.ino);
            } else {
                *links.entry(entry.ino).or_default() += 1;
            }
        }
    }
    // Directories in a loop have links, but none that the root leads to.
    for (ino, inode) in &inodes {
        let reached = links.get(ino).copied().unwrap_or(0);
        assert_eq!(inode.attr.nlink, reached, "{inode:?}");
        assert_eq!(inode.entries, cluster.listing(*ino).len() as u64);
        assert_eq!(inode.reserved_by, None);
    }
}

fn check_counts(cluster: &Cluster, shard: ShardId) {
    let (table, inodes) = (cluster.table(shard), cluster.inodes(shard));
    let header = query::header(table).unwrap();
    let rows = |tag| cluster.rows(shard, tag);
    assert_eq!(
        (header.directory_move, header.intents, rows(b'T')),
        (None, 0, 0)
    );
    assert_eq!(header.inodes, inodes.len() as u64);

    let entries: u64 = inodes.iter().map(|inode| inode.entries).sum();
    assert_eq!([header.entries, rows(b'N'), rows(b'C')], [entries; 3]);

    let nameless = inodes.iter().filter(|inode| inode.attr.nlink == 0);
    let nameless: Vec<Ino> = nameless.map(|inode| inode.attr.ino).collect();
    assert_eq!(header.orphans, nameless.len() as u64);
    assert_eq!(query::orphans(table, Ino(0), usize::MAX), Ok(nameless));

    let mut xattrs = 0;
    for Inode { attr, .. } in &inodes {
        let names = query::xattr_names(table, attr.ino).unwrap();
        let list_bytes: usize = names.iter().map(|name| name.len() + 1).sum();
        assert_eq!(attr.xattr_list_bytes as usize, list_bytes);
        xattrs += names.len() as u64;
    }
    assert_eq!([rows(b'x'), rows(b'X')], [xattrs; 2]);
}

fn check_blocks(cluster: &Cluster, shard: ShardId) {
    let table = cluster.table(shard);
    let mut live_bytes: BTreeMap<BlockId, u32> = BTreeMap::new();
    for Inode { attr, .. } in cluster.inodes(shard) {
        let (mut end, mut stored_bytes) = (0, 0);
        for extent in query::extents_from(table, attr.ino, 0, usize::MAX).unwrap() {
            let stored = query::block(table, extent.block).unwrap().unwrap();
            assert_eq!(stored.owner, attr.ino);
            assert!(extent.offset >= end && extent.length > 0, "{extent:?}");
            assert!(extent.block_offset + extent.length <= stored.block.length);
            end = extent.end();
            stored_bytes += u64::from(extent.length);
            *live_bytes.entry(extent.block).or_default() += extent.length;
        }
        assert!(end <= attr.size && attr.size <= MAX_FILE_BYTES, "{attr:?}");
        assert_eq!(attr.stored_bytes, stored_bytes);
    }
    assert_eq!(cluster.rows(shard, b'B'), live_bytes.len() as u64);

    let garbage = garbage(cluster, shard);
    let mut copies: Vec<_> = garbage.iter().map(|one| (one.block, one.copy)).collect();
    let mut holders: BTreeMap<Vec<DiskId>, u64> = BTreeMap::new();
    let untidy = query::untidy(table, usize::MAX).unwrap();
    for (id, live_bytes) in live_bytes {
        let stored = query::block(table, id).unwrap().unwrap();
        assert_eq!(stored.live_bytes, live_bytes);
        assert!(!stored.is_wasteful() || untidy.contains(&stored.owner));
        copies.extend(stored.copies().iter().map(|copy| (id, *copy)));
        let mut disks: Vec<DiskId> = stored.copies().iter().map(|copy| copy.disk).collect();
        disks.sort_unstable();
        if !disks.is_empty() {
            *holders.entry(disks).or_default() += 1;
        }
    }
    let header = query::header(table).unwrap();
    assert_eq!(header.garbage, garbage.len() as u64);
    assert_eq!(cluster.rows(shard, b'W'), header.untidy);
    assert_eq!(cluster.rows(shard, b'R'), holders.values().sum::<u64>());
    let counted = query::classes(table)
        .unwrap()
        .into_iter()
        .map(|class| (class.holders, class.blocks));
    assert_eq!(BTreeMap::from_iter(counted), holders);

    // Each copy is in use or in the garbage: not both, not neither, and not twice.
    copies.sort_unstable();
    assert_eq!(copies, Vec::from_iter(committed_copies(cluster, shard)));
}

pub fn garbage(cluster: &Cluster, shard: ShardId) -> Vec<CopyId> {
    let (mut all, mut from) = (Vec::new(), Some(0));
    while let Some(disk) = from {
        let some = query::garbage(cluster.table(shard), DiskId(disk), usize::MAX).unwrap();
        from = some.first().and_then(|one| one.copy.disk.0.checked_add(1));
        all.extend(some);
    }
    all
}

fn committed_copies(cluster: &Cluster, shard: ShardId) -> BTreeSet<(BlockId, BlockCopy)> {
    let mut committed = BTreeSet::new();
    for record in cluster.journal.iter().filter(|one| one.shard == shard) {
        let (Command::Batch { operations, .. }, Applied::Answer(Answer::Ready(outcomes))) =
            (&record.logged.command, &record.applied)
        else {
            continue;
        };
        for (planned, outcome) in operations.iter().zip(outcomes) {
            if let (Operation::Write(write), Ok(_)) = (&planned.operation, outcome)
                && let Location::Copies(copies) = &write.block.location
            {
                committed.extend(copies.iter().map(|copy| (write.block.id, *copy)));
            }
        }
    }
    committed
}

pub fn remove_everything(cluster: &mut Cluster) {
    empty(cluster, Ino::ROOT);
    for name in query::xattr_names(cluster.table(ShardId::ROOT), Ino::ROOT).unwrap() {
        cluster.must(Operation::SetXattr {
            ino: Ino::ROOT,
            name,
            value: None,
            must_exist: None,
        });
    }
    shards().for_each(|shard| cluster.reclaim(shard));
}

fn empty(cluster: &mut Cluster, directory: Ino) {
    for (_, name, target) in cluster.listing(directory) {
        empty(cluster, target.ino);
        cluster.must(Operation::Remove {
            directory,
            name,
            target,
        });
    }
}

/// A follower, which has only the encoded log, must come to the same answers and the same bytes.
pub fn check_replay(cluster: &Cluster, shard: ShardId) {
    let mut follower = MemoryTable::default();
    for record in cluster.journal.iter().filter(|one| one.shard == shard) {
        let encoded = postcard::to_stdvec(&record.logged).unwrap();
        let applied = Namespace::apply(&mut follower, postcard::from_bytes(&encoded).unwrap());
        assert_eq!(applied.as_ref(), Ok(&record.applied));
    }
    assert!(follower == *cluster.table(shard), "{shard} replays wrongly");
}
