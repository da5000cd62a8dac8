//! A spread directory against a plain map, while its leaves split, move and merge.

use std::collections::BTreeMap;

use fastrand::Rng;
use rdfs_common::fat_btree::{Atlas, Page, is_sound};
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::{Entry, Kind, Name};
use rdfs_common::wire::{FsError, Operation, Placing, Rename};
use rdfs_node::namespace::fat_btree::{Reshape, query as tree, split_of};
use rdfs_node::namespace::{Answer, Applied, Command, Inode, audit, query};
use rdfs_node::policy::spreading::heir;

use crate::cluster::{Cluster, SHARDS, caller, shards};
use crate::driver::{Action, Driver};
use crate::workload::{create, name};
use crate::{for_each_seed, pick};

struct Spread {
    cluster: Cluster,
    directory: Ino,
    fan_out: u16,
    atlas: Atlas,
    model: BTreeMap<Name, Entry>,
}

impl Spread {
    /// `names` are made before the directory is spread.
    fn new(rng: &mut Rng, fan_out: u16, names: &[Name]) -> Self {
        let mut cluster = Cluster::new(rng);
        let directory = cluster.make(1, Ino::ROOT, "d", Kind::Directory).ino;
        let mut spread = Self {
            cluster,
            directory,
            fan_out,
            atlas: Atlas::default(),
            model: BTreeMap::new(),
        };
        names
            .iter()
            .for_each(|name| spread.insert(name, Kind::File));
        let placing = Placing::Spread {
            fan_out,
            is_inherited: false,
        };
        let set = Command::SetPlacing { directory, placing };
        assert_eq!(
            spread.cluster.apply(ShardId(1), set.clone()),
            Applied::Verdict(Ok(None))
        );
        assert_eq!(
            spread.cluster.apply(ShardId(1), set),
            Applied::Verdict(Err(FsError::Spread))
        );
        spread
    }

    fn inode(&self, ino: Ino) -> Inode {
        query::inode(self.cluster.table(ino.shard()), ino).unwrap()
    }

    fn parts(&self) -> Vec<Ino> {
        Vec::from_iter(
            tree::parts(self.cluster.table(ShardId(1)), &self.inode(self.directory)).unwrap(),
        )
    }

    /// Each hop must lead further down.
    fn search(&mut self, mut part: Ino, name: &Name) -> Ino {
        let mut level = u8::MAX;
        while tree::ensure_holds(self.cluster.table(part.shard()), &self.inode(part), name).is_err()
        {
            let path = tree::path(self.cluster.table(part.shard()), part, name).unwrap();
            assert!(path[0].level < level);
            (level, part) = (path[0].level, path[0].guide(name).unwrap());
            self.atlas.learn(self.directory, name, path);
            assert_eq!(self.atlas.holder(self.directory, name), part);
        }
        part
    }

    fn holder(&mut self, name: &Name) -> Ino {
        self.search(self.atlas.holder(self.directory, name), name)
    }

    fn insert(&mut self, name: &Name, kind: Kind) {
        let part = self.holder(name);
        self.cluster.cradle = Some(part.shard());
        match self
            .cluster
            .run(caller(0), &[create(part, Some(name.clone()), kind)])
            .remove(0)
        {
            Ok(made) => {
                assert_eq!(made[0].parent, self.directory);
                assert_eq!(self.model.insert(name.clone(), made[0].entry()), None);
            }
            Err(error) => assert!(error == FsError::Exists && self.model.contains_key(name)),
        }
    }

    fn remove(&mut self, name: &Name) {
        let (directory, target) = (self.holder(name), self.model.remove(name).unwrap());
        self.cluster.must(Operation::Remove {
            directory,
            name: name.clone(),
            target,
        });
    }

    fn rename(&mut self, from_name: Name, to_name: Name) {
        if self.model.contains_key(&to_name) {
            return;
        }
        let moved = self.model.remove(&from_name).unwrap();
        self.model.insert(to_name.clone(), moved);
        let (from_directory, to_directory) = (self.holder(&from_name), self.holder(&to_name));
        let wholes = Some((self.directory, self.directory));
        self.cluster.must(Operation::Rename(Rename {
            from_directory,
            from_name,
            moved,
            to_directory,
            to_name,
            displaced: None,
            exchange: false,
            wholes,
        }));
        assert_eq!(self.inode(moved.ino).attr.parent, self.directory);
    }

    fn unshapely(&self) -> Vec<(Ino, Name)> {
        shards()
            .flat_map(|shard| tree::unshapely(self.cluster.table(shard), None, 64).unwrap())
            .collect()
    }

    fn begin(&mut self, (part, name): (Ino, Name), heir: ShardId) -> Option<Driver> {
        let Applied::Numbers(numbers) = self.cluster.apply(heir, Command::ReserveNumbers) else {
            panic!()
        };
        match self.cluster.apply(
            part.shard(),
            Command::Reshape(Reshape::Leaf {
                part,
                name,
                heir: Ino(numbers.start),
            }),
        ) {
            Applied::Answer(Answer::Pending(id)) => Some(Driver::new(id)),
            _ => None,
        }
    }

    /// Several changes at once, by leaders that crash and votes that are lost.
    fn reshape_badly(&mut self, rng: &mut Rng) {
        let mut leaves = self.unshapely();
        rng.shuffle(&mut leaves);
        let mut drivers = Vec::from_iter(
            leaves
                .into_iter()
                .take(3)
                .filter_map(|leaf| self.begin(leaf, ShardId(rng.u16(..SHARDS)))),
        );
        while !drivers.is_empty() {
            let index = rng.usize(..drivers.len());
            let driver = &mut drivers[index];
            match driver.step(&self.cluster) {
                Action::Read => {}
                Action::Done => drop(drivers.swap_remove(index)),
                Action::Send(shard, command) => match (rng.u8(..24), &command) {
                    (0, _) => *driver = Driver::new(driver.id),
                    (1, Command::Prepare { .. }) => driver.give_up_on_vote(),
                    (2, _) => {
                        self.cluster.apply(shard, command);
                        *driver = Driver::new(driver.id);
                    }
                    _ => driver.hear(self.cluster.apply(shard, command)),
                },
            }
        }
    }

    fn loads(&self) -> BTreeMap<ShardId, u64> {
        let held = self
            .parts()
            .into_iter()
            .map(|part| (part.shard(), self.inode(part).entries));
        shards().map(|shard| (shard, 0)).chain(held).collect()
    }

    /// As the leaders do.
    fn settle(&mut self) {
        while let Some((part, name)) = self.unshapely().pop() {
            let split =
                split_of(self.cluster.table(part.shard()), &self.inode(part), &name).unwrap();
            let neighbour = split.and_then(|split| split.neighbour).map(Ino::shard);
            self.begin(
                (part, name),
                heir(part.shard(), &self.loads(), neighbour, self.fan_out),
            );
            self.cluster.resume(part.shard());
        }
        self.cluster.journal.clear();
    }

    fn pages(&self) -> BTreeMap<Ino, Vec<Page>> {
        let inodes = shards().flat_map(|shard| self.cluster.inodes(shard));
        let parts = inodes
            .filter(|inode| inode.attr.spread.is_some() && inode.attr.nlink > 0)
            .map(|inode| inode.attr.ino);
        parts
            .map(|part| {
                (
                    part,
                    tree::pages(self.cluster.table(part.shard()), part, None, usize::MAX).unwrap(),
                )
            })
            .collect()
    }

    fn check(&mut self, rng: &mut Rng) {
        let pages = self.pages();
        assert!(is_sound(&pages), "{pages:#?}");
        // The paper's rule, from the leaves alone.
        for (part, held) in &pages {
            for page in pages.values().flatten().filter(|page| page.level > 0) {
                let has_leaf = held
                    .iter()
                    .any(|leaf| leaf.level == 0 && page.span.covers(&leaf.span.low));
                assert_eq!(held.contains(page), has_leaf);
                assert!(page.children.len() <= self.fan_out.into());
            }
            assert_eq!(
                audit::flaws(
                    self.cluster.table(part.shard()),
                    &self.inode(*part),
                    &|_| None
                )
                .unwrap(),
                []
            );
        }
        let (parts, mut listed, mut next) = (self.parts(), Vec::new(), Some(Name::new()));
        while let Some(from) = next {
            let part = self.search(pick(rng, &parts), &from);
            let found;
            (found, next) = tree::range(
                self.cluster.table(part.shard()),
                &self.inode(part),
                &from,
                rng.usize(1..40),
            )
            .unwrap();
            listed.extend(found.into_iter().map(|(name, entry, _)| (name, entry)));
        }
        assert_eq!(listed, Vec::from_iter(self.model.clone()));
        let mut attr = self.inode(self.directory).attr;
        parts
            .iter()
            .filter(|part| **part != self.directory)
            .for_each(|part| attr.add_part(&self.inode(*part).attr));
        assert_eq!(
            attr.nlink as usize,
            2 + self
                .model
                .values()
                .filter(|entry| entry.kind == Kind::Directory)
                .count()
        );
    }

    fn rmdir(&mut self) -> Result<(), FsError> {
        let target = self.inode(self.directory).attr.entry();
        self.cluster
            .run(
                caller(0),
                &[Operation::Remove {
                    directory: Ino::ROOT,
                    name: name("d"),
                    target,
                }],
            )
            .remove(0)
            .map(drop)
    }

    fn fold(&mut self) {
        self.cluster.apply(
            ShardId(1),
            Command::Reshape(Reshape::Fold {
                directory: self.directory,
            }),
        );
        self.cluster.resume(ShardId(1));
    }
}

fn any_name(rng: &mut Rng) -> Name {
    Name::from_iter((0..rng.usize(1..=4)).map(|_| pick(rng, &[1, b'a', b'b', b'c', b'd', 0xff])))
}

#[test]
fn a_tree_agrees_with_a_plain_map_through_splits_moves_merges_and_crashes() {
    for_each_seed(24, |rng| {
        let (fan_out, early) = (
            rng.u16(3..8),
            Vec::from_iter((0..rng.usize(..60)).map(|_| any_name(rng))),
        );
        let mut spread = Spread::new(rng, fan_out, &early);
        for step in 0..600 {
            let known = rng.choice(spread.model.keys()).cloned();
            let is_shrinking = step / 150 % 2 == 1;
            match (rng.u8(..8), known) {
                (0, Some(known)) => spread.rename(known, any_name(rng)),
                (1, Some(known)) => spread.remove(&known),
                (2..=5, Some(known)) if is_shrinking => spread.remove(&known),
                (6, _) => spread.insert(&any_name(rng), Kind::Directory),
                _ => spread.insert(&any_name(rng), Kind::File),
            }
            if rng.bool() {
                spread.reshape_badly(rng);
            }
            if step % 30 == 0 {
                spread.check(rng);
            }
        }
        spread.insert(&name("last"), Kind::File);
        spread.settle();
        assert!(
            spread.parts().len() > 1
                && spread
                    .pages()
                    .values()
                    .flatten()
                    .all(|page| page.entries <= fan_out.into())
        );
        spread.fold();
        spread.check(rng);
        assert!(spread.rmdir().is_err());

        Vec::from_iter(spread.model.keys().cloned())
            .iter()
            .for_each(|name| spread.remove(name));
        assert_eq!(spread.rmdir(), Err(FsError::Spread));
        spread.fold();
        assert_eq!(spread.rmdir(), Ok(()));
        for shard in shards() {
            spread.cluster.reclaim(shard);
            assert_eq!(b"ZzUNC".map(|tag| spread.cluster.rows(shard, tag)), [0; 5]);
            let header = query::header(spread.cluster.table(shard)).unwrap();
            assert_eq!(
                (header.entries, header.unshapely, header.inodes),
                (0, 0, u64::from(shard == ShardId::ROOT))
            );
        }
    });
}

#[test]
fn a_page_that_is_missing_stale_or_on_a_stranger_is_noticed() {
    let rng = &mut Rng::with_seed(0);
    let mut spread = Spread::new(
        rng,
        3,
        &Vec::from_iter((0..60).map(|number| name(&format!("{number:02}")))),
    );
    let before = spread.pages();
    spread.settle();
    let pages = spread.pages();
    assert!(is_sound(&before) && is_sound(&pages) && pages.len() == 4);
    assert!(!is_sound(
        &pages.clone().into_iter().chain(before).collect()
    ));
    for (part, held) in &pages {
        for (index, page) in held.iter().enumerate() {
            let mut spoilt = pages.clone();
            spoilt.get_mut(part).unwrap().remove(index);
            assert!(!is_sound(&spoilt));
            let mut spoilt = pages.clone();
            if let Some(stranger) = spoilt.values_mut().find(|theirs| !theirs.contains(page)) {
                stranger.push(page.clone());
                assert!(!is_sound(&spoilt));
            }
        }
    }
}

#[test]
fn entries_and_inodes_are_dealt_evenly_and_in_runs_in_any_order() {
    const FILES: u64 = 20_000;
    for order in ["rising", "falling", "random", "before"] {
        let rng = &mut Rng::with_seed(1);
        let mut names = Vec::from_iter((0..FILES).map(|number| name(&format!("{number:06}"))));
        match order {
            "falling" => names.reverse(),
            "random" => rng.shuffle(&mut names),
            _ => {}
        }
        let (early, late) = names.split_at(if order == "before" { names.len() } else { 0 });
        let mut spread = Spread::new(rng, rdfs_common::fat_btree::DEFAULT_FAN_OUT, early);
        for name in late {
            spread.insert(name, Kind::File);
            spread.settle();
        }
        spread.settle();
        let most = FILES * 13 / 10 / u64::from(SHARDS);
        let inodes = Vec::from_iter(
            shards().map(|shard| query::header(spread.cluster.table(shard)).unwrap().inodes),
        );
        assert!(
            spread.loads().values().all(|entries| *entries <= most),
            "{order}: {:?}",
            spread.loads()
        );
        assert!(
            order == "before" || inodes.iter().all(|inodes| *inodes <= most),
            "{order}: {inodes:?}"
        );
        let holders = Vec::from_iter(spread.model.clone().keys().map(|name| spread.holder(name)));
        let (runs, leaves) = (
            holders.chunk_by(|one, other| one == other).count(),
            spread
                .pages()
                .values()
                .flatten()
                .filter(|page| page.level == 0)
                .count(),
        );
        assert!(
            runs * 2 <= leaves,
            "{order}: {leaves} leaves in {runs} runs"
        );
    }
}
