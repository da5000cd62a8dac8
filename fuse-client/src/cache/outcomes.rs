//! A shard does not recall a mount's leases for that mount's own changes: the mount applies them
//! to its cache from the reply.

use rdfs_common::ids::Ino;
use rdfs_common::inode::{Entry, Kind, Name};
use rdfs_common::wire::{Held, Operation, Position};

use super::Metadata;

/// What an operation that succeeded did to names.
fn new_entries<'a>(
    operation: &'a Operation,
    changed: &[Held],
) -> Vec<(Ino, &'a Name, Option<Entry>)> {
    match operation {
        Operation::Create {
            directory,
            name: Some(name),
            ..
        }
        | Operation::CreateIn {
            directory, name, ..
        } => {
            vec![(
                *directory,
                name,
                changed.first().map(|made| made.attr.entry()),
            )]
        }
        Operation::Link {
            directory,
            name,
            target,
        } => vec![(*directory, name, Some(*target))],
        Operation::Remove {
            directory, name, ..
        } => vec![(*directory, name, None)],
        Operation::Rename(rename) => vec![
            (
                rename.from_directory,
                &rename.from_name,
                rename.displaced.filter(|_| rename.exchange),
            ),
            (rename.to_directory, &rename.to_name, Some(rename.moved)),
        ],
        _ => Vec::new(),
    }
}

/// Whether the kernel does to its cached pages just what the operation does to the file.
fn kernel_mirrors(operation: &Operation) -> bool {
    match operation {
        Operation::Write(write) => write.position != Position::Append,
        Operation::SetAttr { change, .. } => change.size.is_some(),
        Operation::Allocate { .. } => true,
        _ => false,
    }
}

impl Metadata {
    /// `awaited` is false if the caller gave up, and so the kernel believes that nothing happened.
    pub fn absorb_outcome(&mut self, operation: &Operation, changed: &[Held], awaited: bool) {
        let entries = new_entries(operation, changed);
        for (index, held) in changed.iter().enumerate() {
            let attr = held.attr;
            self.edit(attr.ino, |cached| {
                if awaited
                    && kernel_mirrors(operation)
                    && cached
                        .kernel
                        .pages
                        .is_some_and(|pages| pages + 1 == attr.data_version)
                {
                    cached.kernel.pages = Some(attr.data_version);
                }
                // Ours is the only change since, so the other entries still stand.
                if cached.attr.version + 1 == attr.version {
                    cached.advance(attr);
                    cached.leased = false;
                }
            });
            let made = match operation {
                Operation::Create { inode, .. } | Operation::CreateIn { inode, .. }
                    if index == 0 =>
                {
                    Some(inode)
                }
                _ => None,
            };
            self.absorb_with(held, |contents| {
                for (_, name, entry) in entries
                    .iter()
                    .filter(|(directory, ..)| *directory == attr.ino)
                {
                    contents.set_entry(name, *entry);
                }
                match made {
                    Some(inode) if inode.kind == Kind::Directory => {
                        contents.complete = attr.spread.is_none()
                    }
                    Some(inode) if inode.kind == Kind::Symlink => {
                        contents.link_target = Some(inode.link_target.clone())
                    }
                    _ => {}
                }
            });
        }
    }
}
