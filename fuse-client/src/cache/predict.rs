//! Predicts the result of an operation, by the rules that its shard will apply.
//!
//! There is no prediction for an operation that the shard would refuse, or that depends on more than
//! the cache holds. The mount then sends it and waits.

use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Entry, Kind, Timestamp};
use rdfs_common::rules::{self, files, names};
use rdfs_common::wire::{AttrChange, Done, NewInode, Operation, Rename, Write};

use super::Metadata;

#[cfg(test)]
mod tests;

/// The inodes as the operation leaves them, a new one first.
pub(super) fn predict(cache: &Metadata, operation: &Operation, done: Done) -> Option<Vec<Attr>> {
    names::check_arguments(operation).ok()?;
    let prediction = Prediction {
        cache,
        now: done.when,
    };
    let mut changed = match operation {
        Operation::Create {
            directory,
            name: Some(name),
            inode,
        } => prediction.create(*directory, name, inode.clone(), done.made?)?,
        Operation::Remove {
            directory,
            name,
            target,
        } => vec![
            prediction.set_entry(*directory, name, Some(*target), None)?,
            prediction.drop_name(*target)?,
        ],
        Operation::Rename(rename) => prediction.rename(rename)?,
        Operation::SetAttr { ino, change } => vec![prediction.set_attr(*ino, *change)?],
        Operation::Write(write) => vec![prediction.write(write)?],
        _ => return None,
    };
    changed.iter_mut().for_each(rules::raise_version);
    Some(changed)
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

struct Prediction<'a> {
    cache: &'a Metadata,
    now: Timestamp,
}

impl Prediction<'_> {
    fn create(
        &self,
        directory: Ino,
        name: &[u8],
        mut inode: NewInode,
        ino: Ino,
    ) -> Option<Vec<Attr>> {
        let kind = inode.kind;
        let parent = self.set_entry(directory, name, None, Some(Entry { ino, kind }))?;
        inode.inherit(&parent);
        Some(vec![inode.attr(ino, directory, true, self.now), parent])
    }

    /// The directory, after `name` has changed from `expected` to `new`.
    fn set_entry(
        &self,
        directory: Ino,
        name: &[u8],
        expected: Option<Entry>,
        new: Option<Entry>,
    ) -> Option<Attr> {
        let cached = self.cache.inodes.get(&directory)?;
        let mut attr = cached.attr;
        // The cache must be able to remember the change until the shard has it.
        require(!cached.contents.is_full())?;
        names::check_name(name).ok()?;
        names::check_is_directory(&attr).ok()?;
        names::check_entry(&attr, cached.contents.entry(name)?, expected).ok()?;
        names::count_subdirectories(&mut attr, expected, new);
        names::touch_directory(&mut attr, self.now);
        Some(attr)
    }

    fn drop_name(&self, target: Entry) -> Option<Attr> {
        let cached = self.cache.inodes.get(&target.ino)?;
        let mut attr = cached.attr;
        require(attr.kind != Kind::Directory || cached.contents.complete)?;
        names::check_drop_name(cached.contents.known_entries().take(1).count() as u64).ok()?;
        names::drop_name(&mut attr, self.now);
        Some(attr)
    }

    /// A directory's rename is left to the shard, so that `fsync` need not look for one among a
    /// file's ancestors.
    fn rename(&self, rename: &Rename) -> Option<Vec<Attr>> {
        let &Rename {
            moved,
            displaced,
            from_directory,
            to_directory,
            ..
        } = rename;
        require(!rename.exchange && displaced != Some(moved) && moved.kind != Kind::Directory)?;
        let from = self.set_entry(from_directory, &rename.from_name, Some(moved), None)?;
        let to = self.set_entry(to_directory, &rename.to_name, displaced, Some(moved))?;
        let mut file = self.cache.last_attr(moved.ino)?;
        names::move_name(&mut file, rename.parents().1, self.now);
        let mut changed = vec![from, file];
        changed.extend((to_directory != from_directory).then_some(to));
        if let Some(displaced) = displaced {
            changed.push(self.drop_name(displaced)?);
        }
        Some(changed)
    }

    fn set_attr(&self, ino: Ino, change: AttrChange) -> Option<Attr> {
        let mut attr = self.cache.last_attr(ino)?;
        if let Some(size) = change.size {
            files::check_resize(&attr, size).ok()?;
            // Only the extent map shows how much a truncation frees.
            require(size >= attr.size)?;
        }
        change.apply(&mut attr, self.now);
        Some(attr)
    }

    fn write(&self, write: &Write) -> Option<Attr> {
        let mut attr = self.cache.last_attr(write.ino)?;
        files::check_is_file(&attr).ok()?;
        // A write never lowers ctime, so only the shard can correct one that a fast clock left.
        require(attr.ctime.seconds <= self.now.seconds.saturating_add(1))?;
        for extent in files::check_write(&attr, &write.block, &write.position).ok()? {
            // Only the extent map shows how much an overwrite frees.
            require(extent.offset >= attr.size)?;
            files::add_extent(&mut attr, &extent);
        }
        files::touch_written(&mut attr, write.mtime);
        Some(attr)
    }
}
