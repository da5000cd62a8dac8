//! What a shard will make of an operation. Whatever could fail there, or needs more than the cache
//! holds, has no forecast, and is left to the shard.

use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Entry, Kind, Timestamp};
use rdfs_common::limits::{MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_SYMLINK_BYTES};
use rdfs_common::wire::{Done, Operation, Position, Rename, Write};

use super::Metadata;

fn holds(condition: bool) -> Option<()> {
    condition.then_some(())
}

impl Metadata {
    /// The inodes as the operation leaves them, a new one first.
    pub(super) fn forecast(
        &self,
        operation: &Operation,
        Done { when, made }: Done,
    ) -> Option<Vec<Attr>> {
        let mut changed = match operation {
            Operation::Create {
                directory,
                name: Some(name),
                inode,
            } => {
                let target_bytes = inode.link_target.len();
                holds(
                    target_bytes <= MAX_SYMLINK_BYTES
                        && (target_bytes > 0) == (inode.kind == Kind::Symlink),
                )?;
                let (mut parent, mut inode) = (
                    self.directory_with(*directory, name, None, when)?,
                    inode.clone(),
                );
                inode.inherit(&parent);
                parent.nlink = parent
                    .nlink
                    .saturating_add((inode.kind == Kind::Directory).into());
                vec![inode.attr(made?, *directory, true, when), parent]
            }
            Operation::Remove {
                directory,
                name,
                target,
            } => {
                let mut parent = self.directory_with(*directory, name, Some(*target), when)?;
                parent.nlink = parent
                    .nlink
                    .saturating_sub((target.kind == Kind::Directory).into());
                vec![parent, self.unnamed(*target, when)?]
            }
            Operation::Rename(rename) => self.renamed(rename, when)?,
            Operation::SetAttr { ino, change } => {
                let mut attr = self.last_attr(*ino)?;
                holds(change.size.is_none_or(|size| {
                    attr.kind == Kind::File && (attr.size..=MAX_FILE_BYTES).contains(&size)
                }))?;
                change.apply(&mut attr, when);
                vec![attr]
            }
            Operation::Write(write) => vec![self.extended(write, when)?],
            _ => return None,
        };
        changed.iter_mut().for_each(|attr| attr.version += 1);
        Some(changed)
    }

    /// A directory in which `name` is known to be as expected, stamped for its change.
    fn directory_with(
        &self,
        directory: Ino,
        name: &[u8],
        expected: Option<Entry>,
        when: Timestamp,
    ) -> Option<Attr> {
        let is_plain = !matches!(name, b"" | b"." | b"..")
            && name.len() <= MAX_NAME_BYTES
            && !name.iter().any(|byte| matches!(byte, b'/' | 0));
        let cached = self.inodes.get(&directory)?;
        holds(is_plain && cached.attr.kind == Kind::Directory && cached.attr.nlink > 0)?;
        holds(cached.contents.entry(name)? == expected && !cached.contents.is_full())?;
        Some(Attr {
            mtime: when,
            ctime: when,
            ..cached.attr
        })
    }

    fn unnamed(&self, target: Entry, when: Timestamp) -> Option<Attr> {
        let cached = self.inodes.get(&target.ino)?;
        let nlink = match target.kind {
            Kind::Directory => {
                holds(cached.contents.complete && cached.contents.known_entries().next().is_none())
                    .map(|()| 0)?
            }
            _ => cached.attr.nlink.checked_sub(1)?,
        };
        Some(Attr {
            nlink,
            ctime: when,
            ..cached.attr
        })
    }

    /// A directory's rename is left to the shard, so `fsync` need not look for it among a file's ancestors.
    fn renamed(&self, rename: &Rename, when: Timestamp) -> Option<Vec<Attr>> {
        let &Rename {
            moved,
            displaced,
            from_directory,
            to_directory,
            exchange,
            ..
        } = rename;
        holds(
            !exchange
                && displaced != Some(moved)
                && displaced
                    .iter()
                    .chain([&moved])
                    .all(|entry| entry.kind != Kind::Directory),
        )?;
        let from = self.directory_with(from_directory, &rename.from_name, Some(moved), when)?;
        let to = self.directory_with(to_directory, &rename.to_name, displaced, when)?;
        let mut changed = vec![
            from,
            Attr {
                parent: to_directory,
                ctime: when,
                ..self.last_attr(moved.ino)?
            },
        ];
        changed.extend((to_directory != from_directory).then_some(to));
        if let Some(displaced) = displaced {
            changed.push(self.unnamed(displaced, when)?);
        }
        Some(changed)
    }

    /// Only beyond the end of the file: how much an overwrite frees is in the extent map.
    fn extended(&self, write: &Write, when: Timestamp) -> Option<Attr> {
        let mut attr = self
            .last_attr(write.ino)
            .filter(|attr| attr.kind == Kind::File)?;
        // A write never lowers ctime, so only the shard can put right one that a fast clock left.
        holds(attr.ctime.seconds <= when.seconds.saturating_add(1))?;
        let appended = [(attr.size, write.block.length)];
        let pieces = match &write.position {
            Position::Append => &appended,
            Position::Pieces(pieces) => &pieces[..],
        };
        for &(offset, length) in pieces {
            holds(offset >= attr.size)?;
            attr.size = offset
                .checked_add(length.into())
                .filter(|end| *end <= MAX_FILE_BYTES)?;
            attr.stored_bytes += u64::from(length);
        }
        (attr.mtime, attr.ctime) = (write.mtime, attr.ctime.max(write.mtime));
        attr.data_version += 1;
        Some(attr)
    }
}
