//! A directory for each mount, in which it makes, renames and removes names and never syncs.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::Path;

use fastrand::Rng;

use super::files::close;
use crate::history::{NameChange, Names};
use crate::rig::directory;

/// A name begins with the kind of its inode.
const FILE: char = 'f';
const DIRECTORY: char = 'd';
const LINK: char = 'l';
const MAX_NAMES: usize = 12;

pub fn path(owner: usize) -> String {
    format!("{}/names-{owner}", directory(owner % super::SHARDS))
}

pub fn list(directory: &Path) -> io::Result<Names> {
    let entries = fs::read_dir(directory)?;
    entries
        .map(|entry| Ok(entry?.file_name().to_string_lossy().into()))
        .collect()
}

/// A change that can be made to these names. `number` must be in no name yet.
pub fn choose(names: &Names, number: u64, random: &mut Rng) -> NameChange {
    let chosen = random.choice(names).cloned();
    let Some(old) = chosen.filter(|_| random.usize(..MAX_NAMES) < names.len()) else {
        let kind = [FILE, FILE, DIRECTORY, LINK][random.usize(..4)];
        return NameChange::Make(format!("{kind}{number}"));
    };
    let kind = &old[..1];
    let mut alike = (names.iter()).filter(|other| other.starts_with(kind) && **other != old);
    let to = match random.u8(..4) {
        0 => return NameChange::Remove(old),
        1 => alike.next().cloned(),
        _ => None,
    };
    NameChange::Rename {
        to: to.unwrap_or_else(|| format!("{kind}{number}")),
        from: old,
    }
}

pub fn make(change: &NameChange, directory: &Path) -> io::Result<()> {
    use NameChange::*;
    let at = |name| directory.join(name);
    match change {
        Make(name) if name.starts_with(DIRECTORY) => fs::create_dir(at(name)),
        Make(name) if name.starts_with(LINK) => symlink("nowhere", at(name)),
        Make(name) => close(File::create_new(at(name))?),
        Remove(name) if name.starts_with(DIRECTORY) => fs::remove_dir(at(name)),
        Remove(name) => fs::remove_file(at(name)),
        Rename { from, to } => fs::rename(at(from), at(to)),
    }
}
