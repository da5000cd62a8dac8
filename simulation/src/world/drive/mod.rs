//! A machine's disk, in memory, and the ways in which it goes wrong.

mod files;
mod image;
mod store;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};
use rdfs_node::storage::database::store::Reader;

pub use self::image::{FileState, Image};
use self::image::{Inode, Number};
use self::table::Table;
pub use self::table::TableDamage;
use super::fuse::Fuse;

const CAPACITY_BYTES: u64 = 2 << 30;
/// In a store's directory. It holds the whole store.
const TABLE_FILE: &str = "CURRENT";

#[derive(Clone, Copy, Debug, Default)]
pub struct Condition {
    /// The longest that a sync takes. A read takes a tenth of that.
    pub sync_time: Duration,
    /// One piece of work in three waits up to this long to begin, and the others overtake it.
    pub stall_time: Duration,
    /// Every change fails with `EIO`.
    pub is_failing: bool,
    /// Something else has taken all of the disk but this much, which includes what is in use.
    pub limit_bytes: Option<u64>,
}

#[derive(Debug)]
pub struct RemovedFile {
    pub path: PathBuf,
    pub bytes: Arc<Vec<u8>>,
    pub state: FileState,
}

/// A bay with a disk in it. It is never freed, since a thread's disk must live for ever.
pub struct Drive {
    itself: OnceLock<&'static Self>,
    fuse: &'static Fuse,
    state: Mutex<State>,
}

struct State {
    image: Image,
    condition: Condition,
    rng: Rng,
    /// Rises when a process ends.
    run: u64,
    locked: BTreeSet<Number>,
    time_spent: Duration,
    removed: Vec<RemovedFile>,
    /// Forgotten at each change.
    used_bytes: Option<u64>,
}

fn io_error() -> io::Error {
    io::Error::from_raw_os_error(libc::EIO)
}

impl State {
    fn available_bytes(&mut self) -> u64 {
        let used = *self
            .used_bytes
            .get_or_insert_with(|| self.image.used_bytes());
        (self.condition.limit_bytes.unwrap_or(CAPACITY_BYTES)).saturating_sub(used)
    }

    fn sync(&mut self, number: Number) -> io::Result<()> {
        self.time_spent += self.condition.sync_time.mul_f64(self.rng.f64() / 2.0);
        self.image.sync(number)
    }

    fn spend_on_read(&mut self) {
        self.time_spent += self.condition.sync_time.mul_f64(self.rng.f64() / 10.0);
    }
}

impl Drive {
    pub(super) fn new(rng: Rng, fuse: &'static Fuse) -> &'static Self {
        let drive = Box::leak(Box::new(Self {
            itself: OnceLock::new(),
            fuse,
            state: Mutex::new(State {
                image: Image::default(),
                condition: Condition::default(),
                rng,
                run: 0,
                locked: BTreeSet::new(),
                time_spent: Duration::ZERO,
                removed: Vec::new(),
                used_bytes: None,
            }),
        }));
        drive.itself.get_or_init(|| drive)
    }

    fn itself(&self) -> &'static Self {
        self.itself.get().expect("it is set when the drive is made")
    }

    /// Every change to the disk begins here. It takes this many more bytes.
    fn change(&self, bytes: u64) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        if state.condition.is_failing || !self.fuse.allows_effect() {
            return Err(io_error());
        }
        if state.condition.limit_bytes.is_some() && bytes > state.available_bytes() {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        state.used_bytes = None;
        Ok(state)
    }

    /// The part of the disk's time that passes before the work has any effect.
    pub(super) fn queueing_time(&self) -> Duration {
        let mut state = self.state.lock();
        let longest = match !state.condition.stall_time.is_zero() && state.rng.u8(..3) == 0 {
            true => state.condition.stall_time,
            false => state.condition.sync_time / 2,
        };
        longest.mul_f64(state.rng.f64())
    }

    pub(super) fn take_time_spent(&self) -> Duration {
        std::mem::take(&mut self.state.lock().time_spent)
    }

    pub(super) fn take_removed(&self) -> Vec<RemovedFile> {
        std::mem::take(&mut self.state.lock().removed)
    }

    pub(super) fn close_everything(&self) {
        let mut state = self.state.lock();
        state.run += 1;
        state.locked.clear();
    }

    pub fn condition(&self) -> Condition {
        self.state.lock().condition
    }

    pub fn change_condition(&self, change: impl FnOnce(&mut Condition)) {
        change(&mut self.state.lock().condition);
    }

    pub fn used_bytes(&self) -> u64 {
        self.state.lock().image.used_bytes()
    }

    /// What the kernel does by itself every so often.
    pub fn write_back(&self) {
        self.state.lock().image.write_back();
    }

    /// No process may be using it.
    pub fn lose_power(&self) {
        let State {
            image,
            rng,
            used_bytes,
            ..
        } = &mut *self.state.lock();
        image.lose_power(rng);
        *used_bytes = None;
    }

    /// As a snapshot of a virtual machine's disk would have it.
    pub fn take_image(&self) -> Image {
        let State { image, rng, .. } = &mut *self.state.lock();
        let mut copy = image.clone();
        copy.lose_power(rng);
        copy
    }

    /// No process may be using it. Returns the disk that was there.
    pub fn swap(&self, image: Image) -> Image {
        let mut state = self.state.lock();
        state.used_bytes = None;
        std::mem::replace(&mut state.image, image)
    }

    /// Flips a bit in a file, or makes it unreadable.
    pub fn spoil(&self, path: &Path, how: FileState) -> io::Result<()> {
        let State { image, rng, .. } = &mut *self.state.lock();
        let content = image.content_mut(image.find(path)?)?;
        if how == FileState::Rotten && !content.bytes.is_empty() {
            let at = rng.usize(..content.bytes.len());
            Arc::make_mut(&mut content.bytes)[at] ^= 1 << rng.u8(..8);
            content.synced = content.bytes.clone();
        }
        content.state = how;
        Ok(())
    }

    /// Takes a file or a tree away behind the node's back.
    pub fn erase(&self, path: &Path) -> io::Result<()> {
        let State {
            image, used_bytes, ..
        } = &mut *self.state.lock();
        let (place, _) = image.place(path)?;
        let directory = place.0;
        image.change_names(vec![(place, None)]);
        *used_bytes = None;
        image.sync(directory)
    }

    pub fn damage_store(&self, path: &Path, damage: TableDamage) -> io::Result<()> {
        let image = &mut self.state.lock().image;
        if let Inode::Table(table) = image.inode_mut(image.find(&path.join(TABLE_FILE))?)? {
            table.damage = Some(damage);
        }
        Ok(())
    }

    /// Looks at the disk without taking time or changing anything.
    pub fn inspect<T>(&self, look: impl FnOnce(&Image) -> T) -> T {
        look(&self.state.lock().image)
    }
}

impl Image {
    fn table(&self, path: &Path) -> Option<&Table> {
        match self.inode(self.find(&path.join(TABLE_FILE)).ok()?) {
            Ok(Inode::Table(table)) => Some(table),
            _ => None,
        }
    }

    /// The rows of a store, whatever its damage.
    pub fn store(&self, path: &Path) -> Option<Box<dyn Reader>> {
        Some(Box::new(self.table(path)?.rows.clone()))
    }

    /// How many changes a store has had.
    pub fn writes(&self, path: &Path) -> u64 {
        self.table(path).map_or(0, |table| table.writes)
    }

    pub fn names(&self, directory: &Path) -> Vec<OsString> {
        let found = self.find(directory).and_then(|it| self.directory(it));
        found.map_or(Vec::new(), |it| it.names.keys().cloned().collect())
    }

    /// The files in the subdirectories of `root`: by name, each with its subdirectory.
    pub fn files_below(&self, root: &Path) -> BTreeMap<OsString, (OsString, FileState)> {
        let names = |number: Number| self.directory(number).into_iter().flat_map(|it| &it.names);
        let mut files = BTreeMap::new();
        for (directory, number) in self.find(root).into_iter().flat_map(names) {
            for (name, number) in names(*number) {
                if let Ok(Inode::File(content)) = self.inode(*number) {
                    files.insert(name.clone(), (directory.clone(), content.state));
                }
            }
        }
        files
    }
}
