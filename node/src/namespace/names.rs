//! Create, link, unlink and rename, each written once as a list of steps. Every step concerns
//! one inode, so the same list serves within one shard and across several.

use rdfs_common::ids::{Ino, SessionId, ShardId};
use rdfs_common::inode::{Attr, Entry, Kind, Name};
use rdfs_common::level::Level;
use rdfs_common::limits::MAX_LINKS;
use rdfs_common::rules::names as rules;
use rdfs_common::tier::Policy;
use rdfs_common::wire::{FsError, NewInode, Operation, Placing, RecallReason, Rename};
use serde::{Deserialize, Serialize};

use super::fat_btree::{self, Surgery};
use super::records::StoredEntry;
use super::state::{State, ensure};
use super::{Birthplace, Claim, Failure, Inode, Planned, Scrub, keys, trash};
use crate::table::TableError;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    Make {
        birthplace: Birthplace,
        directory: Ino,
        inode: NewInode,
        named: bool,
        policy: Policy,
    },
    SetEntry {
        directory: Ino,
        name: Name,
        expected: Option<Entry>,
        target: Target,
    },
    AddName(Entry),
    DropName(Entry),
    MoveName {
        target: Entry,
        directory: Ino,
    },
    /// Takes the cluster-wide lock under which a directory gets a new parent.
    LockDirectoryMoves,
    Reshape {
        part: Ino,
        surgery: Surgery,
    },
    /// Needs level 2. A `DropName` that keeps the name in the trash.
    TrashName {
        target: Entry,
        directory: Ino,
        name: Name,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    Nothing,
    Existing(Entry),
    /// The inode of this operation's `Make` step.
    Made(Kind),
}

impl Step {
    /// The lowest level that knows all these steps.
    pub fn level(steps: &[Self]) -> Level {
        match (steps.iter()).any(|step| matches!(step, Self::TrashName { .. })) {
            true => Level::TWO,
            false => Level::ONE,
        }
    }

    pub fn shard(&self) -> ShardId {
        match self {
            Self::Make { birthplace, .. } => birthplace.shard,
            Self::SetEntry { directory, .. }
            | Self::Reshape {
                part: directory, ..
            } => directory.shard(),
            Self::AddName(target)
            | Self::DropName(target)
            | Self::TrashName { target, .. }
            | Self::MoveName { target, .. } => target.ino.shard(),
            Self::LockDirectoryMoves => ShardId::ROOT,
        }
    }

    /// The existing inode that this step changes.
    pub fn subject(&self) -> Option<(Ino, RecallReason)> {
        match self {
            Self::Make { .. } | Self::LockDirectoryMoves => None,
            Self::SetEntry { directory, .. }
            | Self::Reshape {
                part: directory, ..
            } => Some((*directory, RecallReason::Change)),
            Self::AddName(target) => Some((target.ino, RecallReason::Change)),
            Self::DropName(target)
            | Self::TrashName { target, .. }
            | Self::MoveName { target, .. } => Some((target.ino, RecallReason::Unname)),
        }
    }
}

/// The steps of an operation on names; none for any other operation.
pub fn steps_of(planned: &Planned) -> Vec<Step> {
    match &planned.operation {
        Operation::Create {
            directory,
            name,
            inode,
        } => {
            let make = Step::Make {
                birthplace: planned.birthplace,
                directory: *directory,
                inode: inode.clone(),
                named: name.is_some(),
                policy: Policy::default(),
            };
            let entry = name
                .iter()
                .map(|name| set(*directory, name, None, Target::Made(inode.kind)));
            entry.chain([make]).collect()
        }
        Operation::Link {
            directory,
            name,
            target,
        } => {
            vec![
                set(*directory, name, None, Target::Existing(*target)),
                Step::AddName(*target),
            ]
        }
        Operation::Remove {
            directory,
            name,
            target,
        } => {
            vec![
                set(*directory, name, Some(*target), Target::Nothing),
                Step::DropName(*target),
            ]
        }
        Operation::Rename(rename) => rename_steps(rename),
        _ => Vec::new(),
    }
}

fn set(directory: Ino, name: &Name, expected: Option<Entry>, target: Target) -> Step {
    Step::SetEntry {
        directory,
        name: name.clone(),
        expected,
        target,
    }
}

fn rename_steps(rename: &Rename) -> Vec<Step> {
    let &Rename {
        from_directory,
        to_directory,
        moved,
        displaced,
        exchange,
        ..
    } = rename;
    if displaced == Some(moved) {
        // POSIX: renaming a file onto another of its own names does nothing.
        return Vec::new();
    }
    let (from_parent, to_parent) = rename.parents();
    let left = displaced
        .filter(|_| exchange)
        .map_or(Target::Nothing, Target::Existing);
    let mut steps = vec![
        set(from_directory, &rename.from_name, Some(moved), left),
        set(
            to_directory,
            &rename.to_name,
            displaced,
            Target::Existing(moved),
        ),
        Step::MoveName {
            target: moved,
            directory: to_parent,
        },
    ];
    steps.extend(displaced.map(|target| match exchange {
        true => Step::MoveName {
            target,
            directory: from_parent,
        },
        false => Step::DropName(target),
    }));
    steps.extend(rename.reparents().then_some(Step::LockDirectoryMoves));
    steps
}

/// The inodes of `shard` whose leases must come back before these steps run.
pub fn touched_by_steps(steps: &[Step], shard: ShardId) -> Vec<(Ino, RecallReason)> {
    steps
        .iter()
        .filter(|step| step.shard() == shard)
        .filter_map(Step::subject)
        .collect()
}

/// The inodes of `shard` whose leases must come back before this operation runs.
pub fn touched_by(planned: &Planned, shard: ShardId) -> Vec<(Ino, RecallReason)> {
    match &planned.operation {
        Operation::Write(write) => vec![(write.ino, RecallReason::Change)],
        Operation::Share(share) => vec![(share.target, RecallReason::Change)],
        Operation::SetAttr { ino, .. }
        | Operation::Allocate { ino, .. }
        | Operation::SetXattr { ino, .. } => vec![(*ino, RecallReason::Change)],
        Operation::Claim {
            directories,
            targets,
            ..
        } => {
            let entries = directories.iter().map(|ino| (*ino, RecallReason::Change));
            entries
                .chain(targets.iter().map(|ino| (*ino, RecallReason::Unname)))
                .collect()
        }
        _ => touched_by_steps(&steps_of(planned), shard),
    }
}

impl State<'_> {
    pub fn found(&mut self, shard: ShardId) -> Result<(), TableError> {
        if self.header.founded {
            return Ok(());
        }
        self.header.founded = true;
        self.header.shard = shard;
        self.header.scrub = Scrub::Done(self.now);
        self.header.interval = (0, self.now);
        if shard == ShardId::ROOT {
            let root = NewInode::roots_directory(0o755);
            let birthplace = Birthplace {
                shard,
                placing: Placing::Scatter,
            };
            self.make(
                &[Step::Make {
                    birthplace,
                    directory: Ino::ROOT,
                    inode: root,
                    named: true,
                    policy: Policy::default(),
                }],
                None,
            )?;
        }
        Ok(())
    }

    /// The steps of an operation sent to this shard, with what a new inode inherits filled in.
    pub fn expand(&self, planned: &Planned) -> Result<Vec<Step>, Failure> {
        rules::check_arguments(&planned.operation)?;
        let mut steps = steps_of(planned);
        for step in &mut steps {
            if let Step::Make {
                directory,
                inode,
                policy,
                ..
            } = step
            {
                let Inode {
                    attr: parent,
                    policy: inherited,
                    ..
                } = self.inode(*directory)?;
                *policy = inherited;
                rules::check_is_directory(&parent)?;
                inode.inherit(&parent);
                *directory = parent.whole();
            }
        }
        if self.extras.trash.is_on {
            trash::divert(self.view(), &planned.operation, &mut steps)?;
        }
        Ok(steps)
    }

    pub fn change_names(
        &mut self,
        session: SessionId,
        planned: &Planned,
    ) -> Result<Vec<Attr>, Failure> {
        let steps = self.expand(planned)?;
        ensure(!steps.contains(&Step::LockDirectoryMoves), FsError::Invalid)?;
        self.check(&steps)?;
        let made = self.make(&steps, self.chosen(session, planned.done)?)?;
        let changed = self.perform(&steps, made.map(|attr| attr.ino))?;
        Ok(made.into_iter().chain(changed).collect())
    }

    /// Whether all these steps can be taken here, now.
    pub fn check(&self, steps: &[Step]) -> Result<(), Failure> {
        steps.iter().try_for_each(|step| self.check_step(step))
    }

    fn check_step(&self, step: &Step) -> Result<(), Failure> {
        ensure(step.shard() == self.header.shard, FsError::Invalid)?;
        match step {
            Step::Make { .. } => ensure(self.next_ino().is_some(), FsError::NoSpace)?,
            Step::LockDirectoryMoves => {
                ensure(self.header.directory_move.is_none(), FsError::Busy)?
            }
            Step::SetEntry {
                directory,
                name,
                expected,
                ..
            } => {
                rules::check_name(name)?;
                let directory_inode = self.inode(*directory)?;
                let attr = directory_inode.attr;
                rules::check_is_directory(&attr)?;
                fat_btree::query::ensure_holds(self.view(), &directory_inode, name)?;
                let present = keys::entry(*directory, name)
                    .get(self.view())?
                    .map(|stored| stored.entry);
                rules::check_entry(&attr, present, *expected)?;
            }
            Step::AddName(target) => {
                let inode = self.inode(target.ino)?;
                ensure(inode.attr.kind == target.kind, FsError::Invalid)?;
                ensure(inode.attr.nlink > 0 || inode.awaits_name, FsError::NotFound)?;
                ensure(inode.attr.nlink < MAX_LINKS, FsError::TooManyLinks)?;
            }
            Step::DropName(target) | Step::TrashName { target, .. } => {
                let inode = self.inode(target.ino)?;
                rules::check_drop_name(inode.entries)?;
                self.ensure_folded(&inode)?;
            }
            Step::MoveName { target, .. } => drop(self.inode(target.ino)?),
            Step::Reshape { part, surgery } => self.check_surgery(*part, surgery)?,
        }
        Ok(())
    }

    fn next_ino(&self) -> Option<Ino> {
        Ino::new(
            self.header.shard,
            self.header.incarnation,
            self.header.last_inode + 1,
        )
    }

    /// Takes the `Make` step, if there is one.
    pub fn make(
        &mut self,
        steps: &[Step],
        chosen: Option<(Ino, Claim)>,
    ) -> Result<Option<Attr>, TableError> {
        let make = steps.iter().find(|step| matches!(step, Step::Make { .. }));
        let (
            Some(Step::Make {
                birthplace,
                directory,
                inode,
                named,
                policy,
            }),
            Some(ino),
        ) = (make, chosen.map(|(ino, _)| ino).or(self.next_ino()))
        else {
            return self.make_part(steps);
        };
        self.header.last_inode += u64::from(chosen.is_none());
        self.header.inodes += 1;
        let attr = inode.attr(ino, *directory, *named, self.now);
        if !named {
            self.orphan(ino)?;
        }
        let mut inode = Inode {
            link_target: inode.link_target.clone(),
            claim: chosen.map(|(_, claim)| claim),
            ..Inode::new(attr, birthplace.placing, *policy)
        };
        if matches!(inode.placing, Placing::Spread { .. }) {
            self.plant(&mut inode)?;
        }
        self.save(inode).map(Some)
    }

    /// Takes the checked steps that change existing inodes, and lifts their reservations.
    pub fn perform(&mut self, steps: &[Step], made: Option<Ino>) -> Result<Vec<Attr>, TableError> {
        let mut changed: Vec<Inode> = Vec::new();
        for step in steps {
            let Some((ino, _)) = step.subject() else {
                continue;
            };
            let mut inode = match changed.iter().position(|inode| inode.attr.ino == ino) {
                Some(index) => changed.remove(index),
                None => keys::inode(ino).require(self.view())?,
            };
            self.perform_step(step, &mut inode, made)?;
            inode.reserved_by = None;
            changed.push(inode);
        }
        changed.into_iter().map(|inode| self.save(inode)).collect()
    }

    fn perform_step(
        &mut self,
        step: &Step,
        inode: &mut Inode,
        made: Option<Ino>,
    ) -> Result<(), TableError> {
        match step {
            Step::Make { .. } | Step::LockDirectoryMoves => {}
            Step::SetEntry { name, target, .. } => {
                let entry = match *target {
                    Target::Nothing => None,
                    Target::Existing(entry) => Some(entry),
                    Target::Made(kind) => made.map(|ino| Entry { ino, kind }),
                };
                inode.subdirectories_made += u64::from(*target == Target::Made(Kind::Directory));
                let change = self.store_entry(inode, name, entry, None)?;
                self.count_in_leaf(inode, name, change)?;
                rules::touch_directory(&mut inode.attr, self.now);
            }
            Step::AddName(target) => {
                if std::mem::take(&mut inode.awaits_name) && !trash::count(self, target.ino, 0)? {
                    self.adopt(target.ino)?;
                }
                rules::add_name(&mut inode.attr, self.now);
            }
            Step::DropName(target) | Step::TrashName { target, .. } => {
                if let Step::TrashName {
                    directory, name, ..
                } = step
                    // A recovery can leave a name of an inode that is already an orphan.
                    && inode.attr.nlink > 0
                {
                    trash::keep(self, *directory, name, target.ino)?;
                }
                rules::drop_name(&mut inode.attr, self.now);
                if inode.attr.nlink == 0 {
                    self.uproot(inode)?;
                    if !trash::count(self, target.ino, inode.attr.stored_bytes)? {
                        self.orphan(target.ino)?;
                    }
                }
            }
            Step::MoveName { directory, .. } => {
                rules::move_name(&mut inode.attr, *directory, self.now);
            }
            Step::Reshape { surgery, .. } => self.operate(inode, surgery)?,
        }
        Ok(())
    }

    /// Returns by how much the count of entries has changed.
    pub fn store_entry(
        &mut self,
        directory: &mut Inode,
        name: &Name,
        new: Option<Entry>,
        birth: Option<(Ino, u64)>,
    ) -> Result<i64, TableError> {
        let ino = directory.attr.ino;
        let old = keys::entry(ino, name).get(self.view())?;
        rules::count_subdirectories(&mut directory.attr, old.map(|old| old.entry), new);
        if let Some(old) = old {
            directory.entries = directory.entries.saturating_sub(1);
            self.header.entries = self.header.entries.saturating_sub(1);
            self.delete(keys::entry(ino, name))?;
            self.delete(keys::listing(ino).number(old.cookie))?;
        }
        if let Some(entry) = new {
            // A name that is replaced keeps its place, so a listing under way meets it just once.
            directory.last_cookie += u64::from(old.is_none());
            let cookie = old.map_or(directory.last_cookie, |old| old.cookie);
            directory.entries += 1;
            self.header.entries += 1;
            let birth = old.map_or(birth, |old| old.birth);
            self.put(
                keys::entry(ino, name),
                &StoredEntry {
                    entry,
                    cookie,
                    birth,
                },
            )?;
            self.put(
                keys::listing(ino).number(cookie),
                &(cookie, name.clone(), entry),
            )?;
        }
        Ok(i64::from(new.is_some()) - i64::from(old.is_some()))
    }
}
