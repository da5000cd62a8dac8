//! Brings a mirror from one snapshot to the next by their difference. All paths count from the
//! mirrored directory, `top`.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::PathBuf;

use anyhow::Result;
use parking_lot::Mutex;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Entry, Kind};

use super::writer::Writer;
use crate::files::difference::{Difference, Link};
use crate::files::paths::Paths;
use crate::files::{self, as_path, call};

/// In order, and so a directory comes before what is in it.
fn within(links: &[Link], paths: &Paths, top: Ino) -> BTreeMap<PathBuf, Entry> {
    let with_path = |it: &Link| Some((paths.of_name(it.directory, &it.name, top)?, it.entry));
    links.iter().filter_map(with_path).collect()
}

/// Where a run that was cut short may have left the wrong data under the right size and time.
pub fn paths(difference: &Difference, top: Ino) -> HashSet<PathBuf> {
    let rewritten = difference.changed.iter().filter(|it| it.has_new_data);
    let rewritten = rewritten.flat_map(|it| difference.new_paths.of_inode(it.attr.ino, top));
    let added = within(&difference.added, &difference.new_paths, top);
    added.into_keys().chain(rewritten).collect()
}

pub async fn apply(writer: &mut Writer<'_>, difference: &Difference, top: Ino) -> Result<()> {
    let removed = within(&difference.removed, &difference.old_paths, top);
    let added = arrivals(difference, &removed, top).await?;
    let mut parked = take_out(writer, &removed, &added, &replaced(difference, top))?;
    let mut files = BTreeMap::<Ino, (Attr, Vec<PathBuf>)>::new();
    for (path, attr) in added {
        if attr.kind != Kind::Directory {
            files
                .entry(attr.ino)
                .or_insert((attr, Vec::new()))
                .1
                .push(path);
            continue;
        }
        match parked.remove(&attr.ino) {
            Some(draft) => writer.at(&path, writer.directory.rename(&draft, &path))?,
            None => writer.make_directory(&path)?,
        }
        writer.dress(&path, attr).await?;
    }
    let linked = files.values().filter(|(attr, _)| attr.nlink > 1);
    let linked = Vec::from_iter(linked.map(|(attr, _)| *attr));
    difference.new_paths.learn(&linked).await?;
    let mut rewritten = HashSet::new();
    for changed in &difference.changed {
        let attr = changed.attr;
        files.entry(attr.ino).or_insert((attr, Vec::new()));
        rewritten.extend(changed.has_new_data.then_some(attr.ino));
    }
    for (ino, (attr, new)) in files {
        let mut old = difference.new_paths.of_inode(ino, top);
        old.retain(|path| !new.contains(path));
        let file = Names {
            parked: parked.remove(&ino),
            old,
            new,
        };
        file.update(writer, attr, rewritten.contains(&ino)).await?;
    }
    // A new copy takes the place of the old, which changes the time of its directory.
    let parents = rewritten
        .iter()
        .flat_map(|it| difference.new_paths.parents(*it));
    for ino in BTreeSet::from_iter(parents) {
        for path in difference.new_paths.of_inode(ino, top) {
            let attr = call(difference.new_files.stat(ino)).await?;
            writer.dress(&path, attr).await?;
        }
    }
    writer.complete().await
}

/// The new paths. A directory that comes from outside the mirror brings all that is in it.
async fn arrivals(
    difference: &Difference,
    removed: &BTreeMap<PathBuf, Entry>,
    top: Ino,
) -> Result<BTreeMap<PathBuf, Attr>> {
    let (fs, found) = (&difference.new_files, Mutex::new(BTreeMap::new()));
    let stat = async |(path, entry): (PathBuf, Entry)| {
        let attr = call(fs.stat(entry.ino)).await?;
        found.lock().insert(path, attr);
        Ok(())
    };
    files::for_each(within(&difference.added, &difference.new_paths, top), stat).await?;
    let mut found = found.into_inner();
    let moved: HashSet<Ino> = difference.removed.iter().map(|it| it.entry.ino).collect();
    let inside: HashSet<Ino> = removed.values().map(|entry| entry.ino).collect();
    let is_stranger = |attr: &Attr| attr.kind == Kind::Directory && !inside.contains(&attr.ino);
    let strangers = (found.iter()).filter(|(_, it)| is_stranger(it) && moved.contains(&it.ino));
    let mut left = Vec::from_iter(strangers.map(|(path, attr)| (path.clone(), attr.ino)));
    while let Some((directory, ino)) = left.pop() {
        for (name, attr) in files::list(fs, ino).await? {
            let path = directory.join(as_path(&name));
            difference.new_paths.note(attr.ino, ino, name);
            if found.insert(path.clone(), attr).is_none() && is_stranger(&attr) {
                left.push((path, attr.ino));
            }
        }
    }
    Ok(found)
}

/// The old paths of files whose names now lead to other files.
fn replaced(difference: &Difference, top: Ino) -> BTreeMap<PathBuf, Entry> {
    let place =
        |it: &Link| (it.entry.kind != Kind::Directory).then(|| (it.directory, it.name.clone()));
    let new: HashSet<_> = difference.added.iter().filter_map(place).collect();
    let mut old = difference.removed.clone();
    old.retain(|link| place(link).is_some_and(|place| new.contains(&place)));
    within(&old, &difference.old_paths, top)
}

/// Removes the old paths. What gets a new one is parked in the work directory, so that any names
/// can be swapped. A replaced file stays until the new one is whole.
fn take_out(
    writer: &mut Writer,
    removed: &BTreeMap<PathBuf, Entry>,
    added: &BTreeMap<PathBuf, Attr>,
    replaced: &BTreeMap<PathBuf, Entry>,
) -> Result<HashMap<Ino, PathBuf>> {
    let staying: HashSet<Ino> = added.values().map(|attr| attr.ino).collect();
    let mut parked = HashMap::new();
    for (path, Entry { ino, .. }) in removed.iter().rev() {
        if staying.contains(ino) && !parked.contains_key(ino) {
            let draft = writer.draft();
            writer.at(path, writer.directory.rename(path, &draft))?;
            parked.insert(*ino, draft);
        } else if !replaced.contains_key(path) {
            writer.remove(path)?;
        }
    }
    Ok(parked)
}

/// Where the mirror has one inode, and where it must get it.
struct Names {
    parked: Option<PathBuf>,
    old: Vec<PathBuf>,
    new: Vec<PathBuf>,
}

impl Names {
    async fn update(
        mut self,
        writer: &mut Writer<'_>,
        attr: Attr,
        has_new_data: bool,
    ) -> Result<()> {
        if let Some(draft) = &self.parked
            && let Some(path) = self.new.pop()
        {
            writer.at(&path, writer.directory.rename(draft, &path))?;
            self.old.push(path);
        }
        let must_copy = has_new_data || self.old.is_empty() || writer.gives_rights(&attr).await?;
        let (kept, mut others) = (self.old.first().cloned(), self.new);
        if must_copy {
            others.extend(self.old);
        }
        let Some(first) = kept.filter(|_| !must_copy).or_else(|| others.pop()) else {
            return Ok(());
        };
        let is_there = match must_copy {
            true => writer.copy(&first, attr).await?,
            false => writer.dress(&first, attr).await.map(|()| true)?,
        };
        if is_there {
            others.iter().for_each(|other| writer.link(&first, other));
        }
        Ok(())
    }
}
