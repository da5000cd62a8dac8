//! Snapshots, clones and the trash under random work. A snapshot must show for ever what the live
//! tables showed when it was taken.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use bytes::Bytes;
use fastrand::Rng;
use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino, SessionId, ShardId, SnapshotId};
use rdfs_common::inode::{Attr, Block, Entry, Kind, Location, Name};
use rdfs_common::level::Level;
use rdfs_common::tier::Want;
use rdfs_common::wire::{Change, Flaw, Operation, PolicyChange, Position, ReadChanges, Share};
use rdfs_node::namespace::snapshots::{self, Past, changes};
use rdfs_node::namespace::{Command, Rest, audit, query, sharing, trash};
use rdfs_node::table::{MemoryTable, View};

use crate::audit::{check_replay, garbage, remove_everything};
use crate::cluster::{Cluster, caller, shards};
use crate::model::{Model, Node};
use crate::workload::{Workload, content, name, new_inode, write};
use crate::{for_each_seed, pick};

/// Two, so that files often meet in one, and transactions happen too.
const USED: [ShardId; 2] = [ShardId(0), ShardId(1)];

/// All that a program can see of an inode.
#[derive(Clone, Debug, PartialEq)]
struct Seen {
    attr: Attr,
    entries: BTreeMap<Name, Entry>,
    bytes: Vec<Option<u8>>,
    xattrs: Vec<(Name, Bytes)>,
}

type Picture = BTreeMap<Ino, Seen>;

struct Run {
    cluster: Cluster,
    rng: Rng,
    pictures: BTreeMap<SnapshotId, Picture>,
    /// The bytes of the blocks that the shards have made.
    rewritten: HashMap<BlockId, Bytes>,
    counter: u64,
}

impl Run {
    fn new(rng: &mut Rng) -> Self {
        let mut cluster = Cluster::new(rng);
        shards().for_each(|shard| drop(cluster.apply(shard, Command::RaiseLevel(Level::TWO))));
        Self {
            cluster,
            rng: rng.fork(),
            pictures: BTreeMap::new(),
            rewritten: HashMap::new(),
            counter: 0,
        }
    }

    fn data(&self, block: &Block) -> Bytes {
        (self.rewritten.get(&block.id).cloned()).unwrap_or_else(|| content(block.id, block.length))
    }

    fn see(&self, view: &dyn View, attr: Attr) -> Seen {
        let (ino, mut bytes) = (attr.ino, Vec::new());
        if attr.kind == Kind::File {
            let window = query::window(view, ino, 0).unwrap();
            bytes.resize(attr.size as usize, None);
            for extent in window.extents {
                let block = window.blocks.iter().find(|it| it.id == extent.block);
                let data = self
                    .data(block.unwrap())
                    .slice(extent.block_offset as usize..);
                let place = &mut bytes[extent.offset as usize..extent.end() as usize];
                (place.iter_mut().zip(data)).for_each(|(byte, data)| *byte = Some(data));
            }
        }
        // Two at a time, so that pages end everywhere.
        let (mut entries, mut cookie) = (BTreeMap::new(), 0);
        while let page @ [.., (last, ..)] = &query::listing(view, ino, cookie, 2).unwrap()[..] {
            for (_, name, entry) in page {
                assert_eq!(query::entry(view, ino, name), Ok(Some(*entry)));
                assert!(entries.insert(name.clone(), *entry).is_none());
            }
            cookie = *last;
        }
        let with_value = |name: Name| {
            (
                name.clone(),
                query::xattr(view, ino, &name).unwrap().unwrap(),
            )
        };
        let xattrs = query::xattr_names(view, ino).unwrap().into_iter();
        Seen {
            attr,
            entries,
            bytes,
            xattrs: xattrs.map(with_value).collect(),
        }
    }

    fn with_view<T>(
        &self,
        shard: ShardId,
        at: Option<SnapshotId>,
        read: impl Fn(&dyn View) -> T,
    ) -> T {
        let live = self.cluster.table(shard);
        at.map_or_else(|| read(live), |id| read(&Past::of(live, id).unwrap()))
    }

    fn attrs(&self, at: Option<SnapshotId>) -> Vec<Attr> {
        let all = |view: &dyn View| query::inodes(view, Ino(0), usize::MAX).unwrap();
        let inodes = USED.iter().flat_map(|it| self.with_view(*it, at, all));
        let attrs = inodes.map(|inode| inode.attr);
        attrs
            .filter(|attr| at.is_none() || attr.nlink > 0)
            .collect()
    }

    fn picture(&self, at: Option<SnapshotId>) -> Picture {
        let see = |attr: Attr| self.with_view(attr.ino.shard(), at, |view| self.see(view, attr));
        (self.attrs(at).into_iter().map(|attr| (attr.ino, see(attr)))).collect()
    }

    fn any_file(&mut self, at: Option<SnapshotId>, shard: ShardId) -> Option<Attr> {
        let mut files = self.attrs(at);
        files.retain(|it| it.kind == Kind::File && it.ino.shard() == shard);
        self.rng.choice(files)
    }

    fn step(&mut self) {
        let shard = pick(&mut self.rng, &USED);
        let command = match self.rng.u8(..100) {
            0..55 => return self.operate(shard),
            55..67 => return self.share(shard).unwrap_or_default(),
            67..73 => return self.take(),
            73..77 => return self.delete(),
            77..80 => return self.restore_from_trash(shard).unwrap_or_default(),
            80..85 => return self.cluster.reclaim(shard),
            85..88 => Some(Command::MergeSnapshots),
            88..89 => Some(Command::SetTrash(self.rng.bool())),
            89..92 => (self.trashed(shard)).map(|(it, _)| Command::Purge(vec![it.id])),
            92..95 => self.compact(shard),
            95..98 => self.recode(shard),
            _ => return self.set_copies(shard).unwrap_or_default(),
        };
        if let Some(command) = command {
            let before = self.picture(None);
            self.cluster.apply(shard, command);
            assert_eq!(self.picture(None), before);
        }
    }

    fn operate(&mut self, cradle: ShardId) {
        let node = |(ino, seen): (Ino, Seen)| {
            let mut node = Node::new(new_inode(seen.attr.kind), false);
            node.entries = Vec::from_iter(seen.entries.into_iter().map(|(name, it)| (0, name, it)));
            (ino, node)
        };
        let nodes = self.picture(None).into_iter().map(node).collect();
        let (rng, model, caller) = (&mut self.rng, &Model { nodes }, caller(0));
        let operation = Workload { rng, model, caller }.any();
        self.cluster.cradle = Some(cradle);
        self.cluster.run(caller, &[operation]);
    }

    fn share(&mut self, shard: ShardId) -> Option<()> {
        let snapshot = self
            .rng
            .choice(self.pictures.keys().copied().collect::<Vec<_>>());
        let snapshot = snapshot.filter(|_| self.rng.bool());
        let source = self.any_file(snapshot, shard).filter(|it| it.size > 0)?;
        let target = self.any_file(None, shard)?.ino;
        let (from, to) = (self.rng.usize(..source.size as usize), self.rng.usize(..64));
        let length = self.rng.usize(1..=source.size as usize - from);
        let mut expected = self.picture(None)[&target].bytes.clone();
        expected.resize(expected.len().max(to + length), None);
        expected[to..][..length]
            .copy_from_slice(&self.picture(snapshot)[&source.ino].bytes[from..][..length]);
        self.cluster.must(Operation::Share(Share {
            source: source.ino,
            snapshot,
            source_offset: from as u64,
            target,
            target_offset: to as u64,
            length: length as u64,
        }));
        assert_eq!(self.picture(None)[&target].bytes, expected);
        Some(())
    }

    fn take(&mut self) {
        self.counter += 1;
        let (id, mut picture) = (SnapshotId(self.counter), self.picture(None));
        picture.retain(|_, seen| seen.attr.nlink > 0);
        self.pictures.insert(id, picture);
        USED.iter()
            .for_each(|it| drop(self.cluster.apply(*it, Command::TakeSnapshot(id))));
    }

    fn delete(&mut self) {
        let ids = Vec::from_iter(
            self.rng
                .choice(self.pictures.keys().copied().collect::<Vec<_>>()),
        );
        self.pictures.retain(|id, _| !ids.contains(id));
        for shard in USED {
            self.cluster
                .apply(shard, Command::DeleteSnapshots(ids.clone()));
        }
    }

    fn trashed(&mut self, shard: ShardId) -> Option<(rdfs_common::wire::Trashed, Attr)> {
        (self.rng).choice(trash::list(self.cluster.table(shard), None, usize::MAX).unwrap())
    }

    fn restore_from_trash(&mut self, shard: ShardId) -> Option<()> {
        let (trashed, attr) = self
            .trashed(shard)
            .filter(|(_, it)| it.kind != Kind::Directory)?;
        self.cluster.apply(shard, Command::Revive(vec![attr.ino]));
        if self.rng.bool() {
            self.take();
        }
        self.counter += 1;
        self.cluster.must(Operation::Link {
            directory: Ino::ROOT,
            name: name(&self.counter.to_string()),
            target: attr.entry(),
        });
        self.cluster.apply(shard, Command::Purge(vec![trashed.id]));
        Some(())
    }

    fn new_block(&mut self, shard: ShardId, data: Bytes) -> Block {
        self.counter += 1;
        let id = BlockId {
            shard,
            incarnation: 0,
            session: SessionId::SHARD,
            sequence: self.counter,
        };
        let (length, disk, generation) = (data.len() as u32, DiskId(1), 0);
        self.rewritten.insert(id, data);
        Block {
            id,
            length,
            location: Location::Copies(vec![BlockCopy { disk, generation }]),
        }
    }

    fn compact(&mut self, shard: ShardId) -> Option<Command> {
        let ino = self
            .any_file(None, shard)
            .filter(|it| it.stored_bytes > 0)?
            .ino;
        let old = query::extents_from(self.cluster.table(shard), ino, 0, usize::MAX).unwrap();
        let data = self.picture(None)[&ino]
            .bytes
            .iter()
            .flatten()
            .copied()
            .collect();
        Some(Command::Rewrite {
            ino,
            old,
            block: self.new_block(shard, data),
            offloads: Vec::new(),
        })
    }

    fn recode(&mut self, shard: ShardId) -> Option<Command> {
        let blocks = query::blocks(self.cluster.table(shard), None, usize::MAX).unwrap();
        let stored = self.rng.choice(blocks)?;
        let old = (!stored.files().is_empty()).then_some(stored.block)?;
        Some(Command::Recode {
            old: old.id,
            block: self.new_block(shard, self.data(&old)),
            offloads: Vec::new(),
        })
    }

    fn set_copies(&mut self, shard: ShardId) -> Option<()> {
        let ino = self.any_file(None, shard)?.ino;
        let change = PolicyChange::Copies(pick(&mut self.rng, &[None, Some(1), Some(5)]));
        let inodes = vec![ino];
        self.cluster
            .apply(shard, Command::SetPolicy { inodes, change });
        let blocks = self.blocks_of(None, ino).into_iter().collect();
        self.cluster
            .apply(shard, Command::Reconsider { ino, blocks });
        Some(())
    }

    fn blocks_of(&self, at: Option<SnapshotId>, ino: Ino) -> BTreeSet<BlockId> {
        let extents = |view: &dyn View| query::extents_from(view, ino, 0, usize::MAX).unwrap();
        let extents = self.with_view(ino.shard(), at, extents);
        extents.iter().map(|extent| extent.block).collect()
    }

    fn check(&self) {
        for (id, picture) in &self.pictures {
            assert_eq!(self.picture(Some(*id)), *picture, "snapshot {id}");
        }
        for shard in USED {
            let table = self.cluster.table(shard);
            assert_eq!(flaws(table), []);
            let kept = trash::list(table, None, usize::MAX).unwrap();
            assert_eq!(self.cluster.rows(shard, b'd'), kept.len() as u64);
            for inode in self.cluster.inodes(shard) {
                let wanted = inode.heat.want(inode.policy).copies_or(3);
                for id in self.blocks_of(None, inode.attr.ino) {
                    let stored = query::block_of(table, id).unwrap().unwrap();
                    let has_copies =
                        !stored.files().is_empty() && inode.heat.rest != Rest::Untiered;
                    assert!(
                        !has_copies || stored.want.copies_or(3) >= wanted,
                        "{stored:?} {inode:?}"
                    );
                }
            }
        }
    }

    fn merge_all(&mut self) {
        for shard in USED {
            while query::extras(self.cluster.table(shard))
                .unwrap()
                .snapshots
                .unmerged
                > 0
            {
                self.cluster.apply(shard, Command::MergeSnapshots);
            }
        }
    }

    /// Returns how much some snapshot was found to hold alone.
    fn check_space(&self) -> u64 {
        let blocks = |at| -> BTreeSet<BlockId> {
            let attrs = self.attrs(at).into_iter();
            attrs
                .flat_map(|attr| self.blocks_of(at, attr.ino))
                .collect()
        };
        let (live, mut seers) = (blocks(None), BTreeMap::<BlockId, Vec<SnapshotId>>::new());
        for &id in self.pictures.keys() {
            (&blocks(Some(id)) - &live)
                .iter()
                .for_each(|it| seers.entry(*it).or_default().push(id));
        }
        let mut all_alone = 0;
        for shard in USED {
            let table = self.cluster.table(shard);
            let bytes = |is_counted: &dyn Fn(&[SnapshotId]) -> bool| -> u64 {
                let held = seers
                    .iter()
                    .filter(|(id, by)| id.shard == shard && is_counted(by));
                let length = |id| query::block_of(table, id).unwrap().unwrap().block.length;
                held.map(|(id, _)| u64::from(length(*id))).sum()
            };
            let count = live
                .iter()
                .chain(seers.keys())
                .filter(|id| id.shard == shard);
            assert_eq!(self.cluster.rows(shard, b'B'), count.count() as u64);
            let space = snapshots::space(table).unwrap();
            assert_eq!(space.total_bytes, bytes(&|_| true));
            for (id, alone) in space.alone {
                // A block that was restored counts for the snapshots that were taken while it was gone.
                assert!(alone <= bytes(&|by| by == [id]));
                all_alone += alone;
            }
        }
        all_alone
    }

    fn check_changes(&self) {
        let pictures = Vec::from_iter(&self.pictures);
        for (index, (from, old)) in pictures.iter().enumerate() {
            for (to, new) in &pictures[index..] {
                let (from, to, after) = (**from, **to, None);
                let call = ReadChanges { from, to, after };
                let read = |shard| {
                    changes::read(self.cluster.table(shard), &call)
                        .unwrap()
                        .changes
                };
                let (found, expected) = (USED.map(read).concat(), differences(old, new));
                let text =
                    |all: &[Change]| BTreeSet::from_iter(all.iter().map(|it| format!("{it:?}")));
                assert_eq!(text(&found), text(&expected));
            }
        }
    }

    fn close(mut self) {
        while !self.pictures.is_empty() {
            self.delete();
        }
        USED.iter()
            .for_each(|it| drop(self.cluster.apply(*it, Command::SetTrash(false))));
        for shard in USED {
            while let Some((trashed, _)) = self.trashed(shard) {
                self.cluster.apply(shard, Command::Purge(vec![trashed.id]));
            }
        }
        remove_everything(&mut self.cluster);
        self.merge_all();
        for shard in USED {
            check_replay(&self.cluster, shard);
            let garbage = garbage(&self.cluster, shard);
            self.cluster.apply(shard, Command::Dropped { garbage });
            let extras = query::extras(self.cluster.table(shard)).unwrap();
            assert_eq!(extras.sharing, Default::default());
            let sums = (
                extras.trash.entries,
                extras.trash.bytes,
                extras.small_files.bytes(),
            );
            assert_eq!(sums, (0, 0, Some(0)));
            for key in self.cluster.table(shard).0.keys() {
                // The root, the headers, and what sessions and transactions leave.
                assert!(
                    b"IHeuSALlFPm".contains(&key[0]),
                    "{key:02x?} is left in {shard}"
                );
            }
        }
    }
}

fn flaws(table: &MemoryTable) -> Vec<Flaw> {
    let inodes = query::inodes(table, Ino(0), usize::MAX).unwrap();
    let of_inodes = inodes
        .iter()
        .flat_map(|it| audit::flaws(table, it, &|_| None).unwrap());
    let (mut all, mut after) = (Vec::from_iter(of_inodes), Some(Bytes::new()));
    while let Some(key) = after {
        let page = sharing::audit::page(table, Some(&key), &|_| None).unwrap();
        all.extend(page.flaws.iter().map(|it| it.flaw));
        after = page.next;
    }
    all
}

fn differences(old: &Picture, new: &Picture) -> Vec<Change> {
    let mut all = Vec::new();
    for (&ino, was) in old {
        let entries = new
            .get(&ino)
            .map(|it| it.entries.clone())
            .unwrap_or_default();
        for name in was.entries.keys().chain(entries.keys()) {
            let (before, after) = (was.entries.get(name).copied(), entries.get(name).copied());
            all.extend((before != after).then(|| Change::Entry {
                directory: ino,
                name: name.clone(),
                before,
                after,
            }));
        }
        if let Some(is) = new.get(&ino) {
            let (before, after) = (was.attr, is.attr);
            all.extend((before != after).then_some(Change::Inode { before, after }));
            all.extend((was.xattrs != is.xattrs).then_some(Change::Xattrs(ino)));
        }
    }
    all
}

#[test]
fn a_snapshot_never_changes_and_with_all_deleted_nothing_is_left() {
    let mut held_alone = 0;
    for_each_seed(40, |rng| {
        let mut run = Run::new(rng);
        for step in 1..=300 {
            run.step();
            if step % 5 == 0 {
                run.check();
            }
            if step % 100 == 0 {
                run.merge_all();
                held_alone += run.check_space();
                run.check_changes();
            }
        }
        run.close();
    });
    assert!(held_alone > 0);
}

/// A file in the root with one block of 10 bytes.
fn written_file(run: &mut Run, text: &str) -> Entry {
    let file = run.cluster.make(0, Ino::ROOT, text, Kind::File);
    let write = write(&mut run.rng, caller(0), file.ino, 10, Position::Append);
    run.cluster.must(Operation::Write(write));
    file
}

fn remove(run: &mut Run, text: &str, target: Entry) {
    run.cluster.must(Operation::Remove {
        directory: Ino::ROOT,
        name: name(text),
        target,
    });
    run.cluster.reclaim(ShardId::ROOT);
}

#[test]
fn a_snapshot_alone_holds_what_came_and_went_around_it_and_a_passing_file_leaves_no_row() {
    let mut run = Run::new(&mut Rng::with_seed(0));
    let long = written_file(&mut run, "long");
    run.take();
    let short = written_file(&mut run, "short");
    run.take();
    remove(&mut run, "short", short);
    remove(&mut run, "long", long);
    let rows = run.cluster.rows(ShardId::ROOT, b'v');
    let passing = written_file(&mut run, "passing");
    remove(&mut run, "passing", passing);
    assert_eq!(run.cluster.rows(ShardId::ROOT, b'v'), rows);
    let space = snapshots::space(run.cluster.table(ShardId::ROOT)).unwrap();
    let alone = Vec::from_iter(space.alone.iter().map(|(_, bytes)| *bytes));
    assert_eq!((alone, space.total_bytes), (vec![0, 10], 20));
}

#[test]
fn the_trash_keeps_the_order_of_removals_when_the_clock_is_set_back() {
    let mut run = Run::new(&mut Rng::with_seed(0));
    run.cluster.apply(ShardId::ROOT, Command::SetTrash(true));
    let removed = [1000, 0].map(|seconds| {
        run.cluster.clock_error_seconds = seconds;
        let file = written_file(&mut run, "file");
        remove(&mut run, "file", file);
        file.ino
    });
    let kept = trash::list(run.cluster.table(ShardId::ROOT), None, usize::MAX).unwrap();
    assert_eq!(Vec::from_iter(kept.iter().map(|(it, _)| it.ino)), removed);
}

#[test]
fn fsck_finds_any_row_of_a_snapshot_or_of_a_shared_block_that_is_missing() {
    let mut run = Run::new(&mut Rng::with_seed(0));
    let file = written_file(&mut run, "file");
    run.take();
    remove(&mut run, "file", file);
    let table = run.cluster.table(ShardId::ROOT);
    let keys = Vec::from_iter(table.0.keys().filter(|key| b"VvbfB".contains(&key[0])));
    assert!(keys.len() > 10 && flaws(table).is_empty());
    for key in keys {
        let mut damaged = table.clone();
        damaged.0.remove(key);
        assert_ne!(flaws(&damaged), [], "{key:02x?}");
    }
}

#[test]
fn a_shared_block_gets_the_most_copies_that_any_holder_wants_whatever_the_setting() {
    let want = |copies| Want { copies, extra: 0 };
    let choices = [None, Some(1), Some(4), Some(16)].map(want);
    for (a, b, c) in (0..64).map(|it| (choices[it % 4], choices[it / 4 % 4], choices[it / 16])) {
        for setting in 1..=16 {
            let most = [a, b, c].map(|it| it.copies_or(setting)).into_iter().max();
            assert_eq!(Some(a.most(b).most(c).copies_or(setting)), most);
        }
        assert_eq!(a.most(a), a);
    }
}
