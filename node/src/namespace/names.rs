//! Create, link, unlink and rename, each written once as a list of steps. Every step concerns
//! one inode, so the same list serves within one shard and across several.

use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::{Attr, Entry, Kind, Name};
use rdfs_common::limits::{MAX_LINKS, MAX_NAME_BYTES, MAX_SYMLINK_BYTES};
use rdfs_common::wire::{
    FIRST_COOKIE, FsError, NewInode, Operation, Placing, RecallReason, Rename,
};
use serde::{Deserialize, Serialize};

use super::records::StoredEntry;
use super::state::{State, ensure};
use super::{Birthplace, Failure, Inode, Planned, Scrub, keys};
use crate::table::TableError;

const SETGID: u16 = 0o2000;
const DIRECTORY_BYTES: u64 = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    Make {
        birthplace: Birthplace,
        directory: Ino,
        inode: NewInode,
        named: bool,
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
    /// Takes the cluster's one turn to give a directory a new parent.
    TakeTurn,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    Nothing,
    Existing(Entry),
    /// The inode of this operation's `Make` step.
    Made(Kind),
}

impl Step {
    pub fn shard(&self) -> ShardId {
        match self {
            Self::Make { birthplace, .. } => birthplace.shard,
            Self::SetEntry {
                directory, name, ..
            } => directory.shard_of_entry(name),
            Self::AddName(target) | Self::DropName(target) | Self::MoveName { target, .. } => {
                target.ino.shard()
            }
            Self::TakeTurn => ShardId::ROOT,
        }
    }

    /// The existing inode that this step changes.
    pub fn subject(&self) -> Option<(Ino, RecallReason)> {
        match self {
            Self::Make { .. } | Self::TakeTurn => None,
            Self::SetEntry { directory, .. } => Some((*directory, RecallReason::Change)),
            Self::AddName(target) => Some((target.ino, RecallReason::Change)),
            Self::DropName(target) | Self::MoveName { target, .. } => {
                Some((target.ino, RecallReason::Unname))
            }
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
            directory: to_directory,
        },
    ];
    steps.extend(displaced.map(|target| match exchange {
        true => Step::MoveName {
            target,
            directory: from_directory,
        },
        false => Step::DropName(target),
    }));
    steps.extend(rename.reparents().then_some(Step::TakeTurn));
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
        Operation::SetAttr { ino, .. }
        | Operation::Allocate { ino, .. }
        | Operation::SetXattr { ino, .. } => vec![(*ino, RecallReason::Change)],
        _ => touched_by_steps(&steps_of(planned), shard),
    }
}

/// What can be refused without looking at any shard.
fn check_shape(operation: &Operation) -> Result<(), FsError> {
    match operation {
        Operation::Create { name, inode, .. } => {
            let target = &inode.link_target;
            ensure(target.len() <= MAX_SYMLINK_BYTES, FsError::NameTooLong)?;
            ensure(
                target.is_empty() != (inode.kind == Kind::Symlink),
                FsError::Invalid,
            )?;
            ensure(name.is_some() || inode.kind == Kind::File, FsError::Invalid)
        }
        Operation::Link { target, .. } => {
            ensure(target.kind != Kind::Directory, FsError::NotPermitted)
        }
        Operation::Rename(rename) => {
            let is_directory = |entry: Entry| entry.kind == Kind::Directory;
            match (
                rename.exchange,
                is_directory(rename.moved),
                rename.displaced.map(is_directory),
            ) {
                (true, _, None) => Err(FsError::NotFound),
                (false, true, Some(false)) => Err(FsError::NotDirectory),
                (false, false, Some(true)) => Err(FsError::IsDirectory),
                _ => Ok(()),
            }
        }
        _ => Ok(()),
    }
}

fn check_name(name: &[u8]) -> Result<(), FsError> {
    ensure(name.len() <= MAX_NAME_BYTES, FsError::NameTooLong)?;
    let special = matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0);
    ensure(!special, FsError::Invalid)
}

impl State<'_> {
    pub fn found(&mut self, shard: ShardId) -> Result<(), TableError> {
        if self.header.founded {
            return Ok(());
        }
        self.header.founded = true;
        self.header.shard = shard;
        self.header.scrub = Scrub::Done(self.now);
        if shard == ShardId::ROOT {
            let kind = Kind::Directory;
            let root = NewInode {
                kind,
                mode: 0o755,
                uid: 0,
                gid: 0,
                rdev: 0,
                link_target: Name::new(),
            };
            let birthplace = Birthplace {
                shard,
                placing: Placing::Scatter,
            };
            self.make(&[Step::Make {
                birthplace,
                directory: Ino::ROOT,
                inode: root,
                named: true,
            }])?;
        }
        Ok(())
    }

    /// The steps of an operation sent to this shard, with what a new inode inherits filled in.
    pub fn expand(&self, planned: &Planned) -> Result<Vec<Step>, Failure> {
        check_shape(&planned.operation)?;
        let mut steps = steps_of(planned);
        for step in &mut steps {
            if let Step::Make {
                directory, inode, ..
            } = step
            {
                let parent = self.inode(*directory)?.attr;
                ensure(parent.kind == Kind::Directory, FsError::NotDirectory)?;
                if parent.mode & SETGID != 0 {
                    inode.gid = parent.gid;
                    if inode.kind == Kind::Directory {
                        inode.mode |= SETGID;
                    }
                }
            }
        }
        Ok(steps)
    }

    pub fn change_names(&mut self, planned: &Planned) -> Result<Vec<Attr>, Failure> {
        let steps = self.expand(planned)?;
        ensure(!steps.contains(&Step::TakeTurn), FsError::Invalid)?;
        self.check(&steps)?;
        let made = self.make(&steps)?;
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
            Step::TakeTurn => ensure(self.header.turn.is_none(), FsError::Busy)?,
            Step::SetEntry {
                directory,
                name,
                expected,
                ..
            } => {
                check_name(name)?;
                let attr = self.inode(*directory)?.attr;
                ensure(attr.kind == Kind::Directory, FsError::NotDirectory)?;
                ensure(attr.nlink > 0, FsError::NotFound)?;
                let present = keys::entry(*directory, name)
                    .get(self.view())?
                    .map(|stored| stored.entry);
                let differs = if expected.is_none() {
                    FsError::Exists
                } else {
                    FsError::Changed
                };
                ensure(present == *expected, differs)?;
            }
            Step::AddName(target) => {
                let inode = self.inode(target.ino)?;
                ensure(inode.attr.kind == target.kind, FsError::Invalid)?;
                ensure(inode.attr.nlink > 0 || inode.awaits_name, FsError::NotFound)?;
                ensure(inode.attr.nlink < MAX_LINKS, FsError::TooManyLinks)?;
            }
            Step::DropName(target) => {
                ensure(self.inode(target.ino)?.entries == 0, FsError::NotEmpty)?;
            }
            Step::MoveName { target, .. } => drop(self.inode(target.ino)?),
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
    pub fn make(&mut self, steps: &[Step]) -> Result<Option<Attr>, TableError> {
        let make = steps.iter().find(|step| matches!(step, Step::Make { .. }));
        let (
            Some(Step::Make {
                birthplace,
                directory,
                inode,
                named,
            }),
            Some(ino),
        ) = (make, self.next_ino())
        else {
            return Ok(None);
        };
        self.header.last_inode += 1;
        self.header.inodes += 1;
        let is_directory = inode.kind == Kind::Directory;
        let attr = Attr {
            ino,
            kind: inode.kind,
            mode: inode.mode & 0o7777,
            uid: inode.uid,
            gid: inode.gid,
            nlink: u32::from(*named) + u32::from(is_directory),
            rdev: inode.rdev,
            size: if is_directory {
                DIRECTORY_BYTES
            } else {
                inode.link_target.len() as u64
            },
            stored_bytes: 0,
            atime: self.now,
            mtime: self.now,
            ctime: self.now,
            parent: *directory,
            xattr_list_bytes: 0,
            version: 0,
            data_version: 0,
        };
        if !named {
            self.orphan(ino)?;
        }
        let inode = Inode {
            attr,
            link_target: inode.link_target.clone(),
            awaits_name: !named,
            entries: 0,
            last_cookie: FIRST_COOKIE - 1,
            subdirectories_made: 0,
            placing: birthplace.placing,
            fragments: 0,
            reserved_by: None,
        };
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
            inode.attr.ctime = self.now;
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
            Step::Make { .. } | Step::TakeTurn => {}
            Step::SetEntry { name, target, .. } => {
                let entry = match *target {
                    Target::Nothing => None,
                    Target::Existing(entry) => Some(entry),
                    Target::Made(kind) => made.map(|ino| Entry { ino, kind }),
                };
                inode.subdirectories_made += u64::from(*target == Target::Made(Kind::Directory));
                self.set_entry(inode, name, entry)?;
            }
            Step::AddName(target) => {
                if std::mem::take(&mut inode.awaits_name) {
                    self.adopt(target.ino);
                }
                inode.attr.nlink += 1;
            }
            Step::DropName(target) => {
                let is_directory = inode.attr.kind == Kind::Directory;
                inode.attr.nlink = if is_directory {
                    0
                } else {
                    inode.attr.nlink.saturating_sub(1)
                };
                if inode.attr.nlink == 0 {
                    self.orphan(target.ino)?;
                }
            }
            Step::MoveName { directory, .. } => inode.attr.parent = *directory,
        }
        Ok(())
    }

    fn set_entry(
        &mut self,
        directory: &mut Inode,
        name: &Name,
        new: Option<Entry>,
    ) -> Result<(), TableError> {
        let ino = directory.attr.ino;
        let old = keys::entry(ino, name).get(self.view())?;
        if let Some(old) = old {
            directory.entries = directory.entries.saturating_sub(1);
            self.header.entries = self.header.entries.saturating_sub(1);
            let subdirectories = u32::from(old.entry.kind == Kind::Directory);
            directory.attr.nlink = directory.attr.nlink.saturating_sub(subdirectories);
            self.delete(keys::entry(ino, name));
            self.delete(keys::listing(ino).number(old.cookie));
        }
        if let Some(entry) = new {
            // A name that is replaced keeps its place, so a listing under way meets it just once.
            directory.last_cookie += u64::from(old.is_none());
            let cookie = old.map_or(directory.last_cookie, |old| old.cookie);
            directory.entries += 1;
            self.header.entries += 1;
            let subdirectories = u32::from(entry.kind == Kind::Directory);
            directory.attr.nlink = directory.attr.nlink.saturating_add(subdirectories);
            self.put(keys::entry(ino, name), &StoredEntry { entry, cookie })?;
            self.put(
                keys::listing(ino).number(cookie),
                &(cookie, name.clone(), entry),
            )?;
        }
        directory.attr.mtime = self.now;
        Ok(())
    }
}
