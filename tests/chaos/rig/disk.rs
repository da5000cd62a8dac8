//! A node's data directory on an ext4 image of its own, which can fill up, rot, lose power, be
//! swapped and go back in time.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use fastrand::Rng;
use rustix::fs::{FallocateFlags, fallocate, fstatvfs, syncfs};
use rustix::io::Errno;
use rustix::mount::{UnmountFlags, unmount};

use super::launcher::{attempt, run};
use crate::harness::{eventually, files_under};

const IMAGE_BYTES: u64 = 1 << 30;
/// The kernel does as little as it may unasked. Barriers would only sync the image, which never
/// loses power itself.
const MOUNT_OPTIONS: &str = "loop,commit=600,noauto_da_alloc,nobarrier";
const EXT4_IOC_SHUTDOWN: libc::Ioctl = libc::_IOR::<u32>(b'X' as u32, 125);
const EXT4_GOING_FLAGS_NOLOGFLUSH: u32 = 2;
const FILLER: &str = "lost+found/filler";
/// How the names of the databases that a node has set aside begin.
const OUTDATED: &str = "database.old";
const DIVERGED: &str = "database.diverged";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    Flip,
    Truncate,
}

pub struct Disk {
    pub path: PathBuf,
}

impl Disk {
    fn image(&self) -> PathBuf {
        self.path.with_extension("img")
    }

    fn old_image(&self) -> PathBuf {
        self.path.with_extension("old.img")
    }

    fn snapshot(&self) -> PathBuf {
        self.path.with_extension("snapshot")
    }

    pub fn format(&self) {
        fs::create_dir_all(&self.path).unwrap();
        let image = File::create(self.image()).unwrap();
        image.set_len(IMAGE_BYTES).unwrap();
        let mut mkfs = Command::new("mkfs.ext4");
        mkfs.args(["-qF", "-b4096", "-m0", "-Elazy_journal_init=1"]);
        mkfs.arg(self.image());
        run(mkfs);
        self.mount();
    }

    fn mount(&self) {
        let mut mount = Command::new("mount");
        mount.args(["-t", "ext4", "-o", MOUNT_OPTIONS]);
        mount.arg(self.image()).arg(&self.path);
        run(mount);
    }

    fn unmount(&self) {
        eventually("a disk is unmounted", || {
            unmount(&self.path, UnmountFlags::empty()).is_ok()
        });
    }

    pub fn sync(&self) {
        syncfs(File::open(&self.path).unwrap()).unwrap();
    }

    /// Discards all that was not synced. The node must be dead.
    pub fn lose_power(&self) {
        let root = File::open(&self.path).unwrap();
        let flags = EXT4_GOING_FLAGS_NOLOGFLUSH;
        // SAFETY: the request reads one u32.
        let shut = unsafe { libc::ioctl(root.as_raw_fd(), EXT4_IOC_SHUTDOWN, &raw const flags) };
        assert_eq!(shut, 0, "ext4 shutdown: {}", io::Error::last_os_error());
        drop(root);
        self.unmount();
        self.mount();
    }

    /// Mounts a new, empty file system in its place, and keeps the old one. The node must be dead.
    pub fn replace(&self) {
        self.unmount();
        fs::rename(self.image(), self.old_image()).unwrap();
        self.format();
    }

    /// Undoes [`Self::replace`]. The node must be dead.
    pub fn bring_back(&self) {
        self.unmount();
        fs::rename(self.old_image(), self.image()).unwrap();
        self.mount();
        self.clear_set_aside();
    }

    /// The node must be frozen. This fails if a last call of its still changes a name.
    pub fn take_snapshot(&self) -> Result<String, String> {
        let _ = fs::remove_dir_all(self.snapshot());
        attempt(copy(&self.path, &self.snapshot()))
    }

    /// To the snapshot. The node must be dead.
    pub fn roll_back(&self) {
        self.empty();
        run(copy(&self.snapshot(), &self.path));
        fs::remove_dir_all(self.snapshot()).unwrap();
        self.clear_set_aside();
    }

    fn clear_set_aside(&self) {
        for database in self.entries(OUTDATED) {
            fs::remove_dir_all(database).unwrap();
        }
        self.sync();
    }

    /// Since it was brought back or rolled back, if it was.
    pub fn has_set_database_aside(&self) -> bool {
        !self.entries(OUTDATED).is_empty()
    }

    /// Whether a scrub has ever found that a replica here differed from the others.
    pub fn has_diverged(&self) -> bool {
        !self.entries(DIVERGED).is_empty()
    }

    fn entries(&self, prefix: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(&self.path).unwrap().flatten();
        entries
            .filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix))
            .map(|entry| entry.path())
            .collect()
    }

    /// The node must be dead.
    pub fn discard(&self) {
        self.unmount();
        fs::remove_file(self.image()).unwrap();
    }

    /// Links the directory of blocks, which must be empty, to a disk of its own. The node must be
    /// dead.
    pub fn move_blocks_out(&self) -> Self {
        let mut path = self.path.clone();
        path.as_mut_os_string().push("-blocks");
        let other = Self { path };
        other.format();
        let [here, there] = [self, &other].map(|disk| disk.path.join("blocks"));
        fs::remove_dir(&here).unwrap();
        fs::create_dir(&there).unwrap();
        symlink(there, here).unwrap();
        self.sync();
        other.sync();
        other
    }

    /// The node must be dead.
    pub fn empty(&self) {
        for entry in fs::read_dir(&self.path).unwrap() {
            let path = entry.unwrap().path();
            if path.is_file() {
                fs::remove_file(path).unwrap();
            } else if !path.ends_with("lost+found") {
                fs::remove_dir_all(path).unwrap();
            }
        }
        self.sync();
    }

    pub fn fill(&self, spare_bytes: u64) {
        let filler = File::create(self.path.join(FILLER)).unwrap();
        let space = fstatvfs(&filler).unwrap();
        let bytes = (space.f_bavail * space.f_frsize).saturating_sub(spare_bytes);
        // If the node got to some of it first, the filler keeps the rest.
        let filled = fallocate(&filler, FallocateFlags::empty(), 0, bytes);
        assert!(matches!(filled, Ok(()) | Err(Errno::NOSPC)), "{filled:?}");
    }

    pub fn free_up(&self) {
        fs::remove_file(self.path.join(FILLER)).unwrap();
        self.sync();
    }

    pub fn blocks(&self) -> Vec<PathBuf> {
        files_under(&self.path.join("blocks"))
    }

    pub fn database_files(&self, extension: &str) -> Vec<PathBuf> {
        let mut files = files_under(&self.path.join("database"));
        files.retain(|file| file.extension() == Some(extension.as_ref()));
        files
    }
}

fn copy(from: &Path, to: &Path) -> Command {
    let mut command = Command::new("cp");
    command.arg("-aT").args([from, to]);
    command
}

impl Harm {
    /// False if the file is empty, or has been deleted meanwhile.
    pub fn strike(self, path: &Path, random: &mut Rng) -> bool {
        let file = match File::options().read(true).write(true).open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return false,
            file => file.unwrap(),
        };
        let length = file.metadata().unwrap().len();
        if length == 0 {
            return false;
        }
        let offset = random.u64(..length);
        match self {
            Self::Truncate => file.set_len(offset).unwrap(),
            Self::Flip => {
                let mut byte = [0];
                file.read_exact_at(&mut byte, offset).unwrap();
                byte[0] ^= 1 << random.u8(..8);
                file.write_all_at(&byte, offset).unwrap();
            }
        }
        file.sync_all().unwrap();
        true
    }
}
