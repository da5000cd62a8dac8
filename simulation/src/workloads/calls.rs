//! System calls, as the kernel would pass them to a mount's daemon. These run in the daemon.

use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Entry, Kind, Name};
use rdfs_common::limits::MIB;
use rdfs_common::wire::NewInode;
use rdfs_fuse_client::Error;
use rdfs_fuse_client::fs::{Access, Fs, HandleId};

pub const MODE: u16 = 0o755;

pub fn name(text: impl ToString) -> Name {
    text.to_string().into()
}

/// The same bytes for the same seed.
pub fn content(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

/// Kept in the shard, queued with its block, or stored before it is queued.
pub fn some_length(rng: &mut Rng) -> usize {
    match rng.u8(..40) {
        0 => rng.usize(262_145..300_000),
        1..12 => rng.usize(32_769..45_000),
        _ => rng.usize(1..2_000),
    }
}

pub async fn create(fs: &Fs, directory: Ino, name: Name, kind: Kind) -> Result<Ino, Error> {
    let inode = NewInode {
        kind,
        mode: MODE,
        uid: 0,
        gid: 0,
        rdev: 0,
        link_target: Name::new(),
    };
    Ok(fs.create(directory, Some(name), inode).await?.ino)
}

/// It is released when it is dropped, as when its program is killed.
pub struct File {
    pub fs: Arc<Fs>,
    pub handle: HandleId,
}

impl File {
    pub async fn open(fs: &Arc<Fs>, ino: Ino, access: Access) -> Result<Self, Error> {
        let handle = fs.open(ino, access).await?.handle;
        Ok(Self {
            fs: fs.clone(),
            handle,
        })
    }

    pub async fn read_all(&self) -> Result<Bytes, Error> {
        let mut all = Vec::new();
        loop {
            let piece = self
                .fs
                .read(self.handle, all.len() as u64, MIB as u32)
                .await?;
            all.extend_from_slice(&piece);
            if piece.len() < MIB {
                return Ok(all.into());
            }
        }
    }

    /// `None` appends.
    pub async fn write(&self, offset: Option<u64>, bytes: &[u8]) -> Result<(), Error> {
        (self
            .fs
            .write(self.handle, offset.unwrap_or(0), offset.is_none(), bytes))
        .await
    }

    pub async fn sync(&self) -> Result<(), Error> {
        self.fs.sync(self.handle).await
    }

    pub async fn close(self) -> Result<(), Error> {
        self.fs.flush(self.handle, self.handle).await
    }
}

impl Drop for File {
    fn drop(&mut self) {
        self.fs.release(self.handle);
    }
}

pub async fn read_file(fs: &Arc<Fs>, ino: Ino) -> Result<Bytes, Error> {
    File::open(fs, ino, Access::Read).await?.read_all().await
}

pub async fn store_file(
    fs: &Arc<Fs>,
    directory: Ino,
    name: Name,
    bytes: &[u8],
) -> Result<Ino, Error> {
    let ino = create(fs, directory, name, Kind::File).await?;
    let file = File::open(fs, ino, Access::Write).await?;
    file.write(Some(0), bytes).await?;
    file.sync().await?;
    file.close().await.map(|()| ino)
}

pub struct Directory {
    fs: Arc<Fs>,
    handle: HandleId,
}

impl Directory {
    pub async fn open(fs: &Arc<Fs>, ino: Ino) -> Result<Self, Error> {
        let handle = fs.open_directory(ino).await?;
        Ok(Self {
            fs: fs.clone(),
            handle,
        })
    }

    pub async fn sync(&self) -> Result<(), Error> {
        self.fs.sync_directory(self.handle).await
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        self.fs.release_directory(self.handle);
    }
}

/// In the order of the names, and without `.` and `..`.
pub async fn list(fs: &Arc<Fs>, ino: Ino) -> Result<Vec<(Name, Entry)>, Error> {
    let (directory, mut cookie, mut all) = (Directory::open(fs, ino).await?, 0, Vec::new());
    loop {
        let entries = fs.read_directory(directory.handle, cookie).await?;
        let Some(last) = entries.last() else {
            all.retain(|(name, _): &(Name, _)| !matches!(&name[..], b"." | b".."));
            all.sort_by(|one, other| one.0.cmp(&other.0));
            return Ok(all);
        };
        cookie = last.cookie;
        all.extend(entries.into_iter().map(|it| (it.name, it.entry)));
    }
}

/// Everything below a directory, each entry after the one that holds it.
pub async fn walk(fs: &Arc<Fs>, root: Ino) -> Result<Vec<(Ino, Name, Entry)>, Error> {
    let (mut unlisted, mut all) = (vec![root], Vec::new());
    while let Some(directory) = unlisted.pop() {
        for (name, entry) in list(fs, directory).await? {
            unlisted.extend((entry.kind == Kind::Directory).then_some(entry.ino));
            all.push((directory, name, entry));
        }
    }
    Ok(all)
}
