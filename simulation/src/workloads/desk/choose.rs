//! Chooses a desk's next call: mostly one that should succeed.

use fastrand::Rng;
use rdfs_common::ids::Ino;
use rdfs_fuse_client::fs::RenameMode;

use super::model::{Call, Data, Place, Tree};
use crate::dice::Dice;
use crate::workloads::calls::{content, some_length};

const MAX_NAMES: usize = 9;
const MAX_FILE_BYTES: usize = 100_000;

pub fn choose(tree: &Tree, rng: &mut Rng) -> Call {
    let subdirectories = tree.names.values().filter(|ino| tree.is_directory(**ino));
    let directories = Vec::from_iter(tree.roots.iter().chain(subdirectories).copied());
    let mut any_place = || {
        (
            directories[rng.usize(..directories.len())],
            rng.char('a'..='e'),
        )
    };
    let (place, directory) = (any_place(), any_place().0);
    let create = Call::Create {
        place,
        is_directory: rng.one_in(5),
    };
    let Some((&taken, &ino)) = rng.choice(&tree.names) else {
        return create;
    };
    let is_directory = tree.is_directory(ino);
    let remove = Call::Remove {
        place: taken,
        is_directory,
    };
    match rng.u8(..20) {
        0..5 if tree.names.len() < MAX_NAMES => create,
        0..7 => remove,
        7..10 => rename(taken, place, rng),
        10 => Call::Lookup(rng.pick([taken, place])),
        11 => Call::List(directory),
        12 => rng.pick([Call::SyncDirectory(directory), Call::Lookup(taken)]),
        13 => [
            Call::Chmod(ino, rng.u16(..0o1000)),
            Call::Label(ino, rng.u8(..)),
        ][rng.usize(..2)]
        .clone(),
        _ if is_directory => Call::Lookup(taken),
        14 if tree.names.len() < MAX_NAMES => Call::Link(ino, place),
        _ => on_data(tree, ino, rng),
    }
}

/// A mount knows of an inode that another has just made only once it has looked it up.
pub fn find_first(call: Call, tree: &Tree, is_unknown: impl Fn(Ino) -> bool) -> Call {
    let unknown = call.inodes().into_iter().find(|ino| is_unknown(*ino));
    match tree.names.iter().find(|(_, ino)| Some(**ino) == unknown) {
        Some((place, _)) => find_first(Call::Lookup(*place), tree, is_unknown),
        None => call,
    }
}

/// What a program usually does next with a file that it has made.
pub fn first_write(ino: Ino, rng: &mut Rng) -> Call {
    write(ino, Some(0), rng)
}

fn rename(from: Place, to: Place, rng: &mut Rng) -> Call {
    let modes = [
        RenameMode::Replace,
        RenameMode::Replace,
        RenameMode::NoReplace,
        RenameMode::Exchange,
    ];
    let to = if rng.bool() { (from.0, to.1) } else { to };
    Call::Rename {
        from,
        to,
        mode: rng.pick(modes),
    }
}

fn on_data(tree: &Tree, ino: Ino, rng: &mut Rng) -> Call {
    let data = tree.inodes.get(&ino).and_then(|inode| inode.data.as_ref());
    let size = data.map_or(0, |data| data.0.len());
    let offset = rng.usize(..size + 100);
    match rng.u8(..8) {
        0 | 1 => Call::Read(ino),
        _ if size > MAX_FILE_BYTES => Call::Truncate(ino, offset / 8),
        2 => Call::Truncate(ino, rng.pick([0, offset])),
        3 => Call::Punch {
            ino,
            offset,
            length: rng.usize(1..size + 2),
        },
        _ => write(ino, rng.pick([None, Some(size), Some(offset)]), rng),
    }
}

fn write(ino: Ino, offset: Option<usize>, rng: &mut Rng) -> Call {
    let data = Data(content(rng.u64(..), some_length(rng)));
    Call::Write {
        ino,
        offset,
        data,
        syncs: rng.one_in(4),
    }
}
