//! A drive as a node sees it.

use std::fmt;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use parking_lot::MutexGuard;
use rdfs_node::storage::DatabaseError;
use rdfs_node::storage::database::store::{Opening, Store};
use rdfs_node::storage::disk::{Access, Disk, Entries, Entry, File, Scope, Space, Stat};

use super::image::{Content, Directory, FileState, Inode, Number, ROOT, names_in};
use super::store::SimulatedStore;
use super::{CAPACITY_BYTES, Drive, RemovedFile, State, io_error};

impl Drive {
    pub(super) fn handle(&self, number: Number) -> Handle {
        Handle {
            drive: self.itself(),
            number,
            run: self.state.lock().run,
            has_lock: false.into(),
        }
    }

    fn remove(&self, path: &Path, check: fn(&Inode) -> Option<ErrorKind>) -> io::Result<()> {
        let (place, found) = self.state.lock().image.place(path)?;
        let number = found.ok_or(ErrorKind::NotFound)?;
        let mut state = self.change(0)?;
        let inode = state.image.inode(number)?;
        check(inode).map_or(Ok(()), Err)?;
        if let Inode::File(content) = inode {
            let removed = RemovedFile {
                path: path.to_owned(),
                bytes: content.bytes.clone(),
                state: content.state,
            };
            state.removed.push(removed);
        }
        state.image.change_names(vec![(place, None)]);
        Ok(())
    }
}

impl Disk for Drive {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let found = self.state.lock().image.find(path);
        let number = match (access, found) {
            (Access::ReadCached, _) if self.state.lock().rng.bool() => {
                return Err(ErrorKind::WouldBlock.into());
            }
            (Access::Read | Access::ReadCached, found) | (Access::Update, found @ Ok(_)) => found?,
            (Access::CreatePrivate, Ok(_)) => return Err(ErrorKind::AlreadyExists.into()),
            (Access::Replace, Ok(number)) => {
                self.change(0)?.image.content_mut(number)?.bytes = Arc::default();
                number
            }
            (_, Err(_)) => {
                let image = &mut self.change(0)?.image;
                image.create(image.place(path)?.0, Inode::File(Content::new()))
            }
        };
        Ok(Box::new(self.handle(number)))
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        let image = &self.state.lock().image;
        image.stat(image.find(path)?)
    }

    fn has_name(&self, path: &Path) -> bool {
        self.stat(path).is_ok()
    }

    fn list(&self, directory: &Path) -> io::Result<Entries> {
        let State { image, rng, .. } = &mut *self.state.lock();
        let names = image.directory(image.find(directory)?)?.names.iter();
        let mut entries = Vec::from_iter(names.map(|(name, number)| Entry {
            name: name.clone(),
            stat: image.stat(*number),
        }));
        rng.shuffle(&mut entries);
        Ok(Box::new(entries.into_iter().map(Ok)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let image = &mut self.change(0)?.image;
        let ((from, moved), (to, displaced)) = (image.place(from)?, image.place(to)?);
        let moved = moved.ok_or(ErrorKind::NotFound)?;
        if displaced == Some(moved) {
            return Ok(());
        }
        if displaced.is_some_and(|it| image.directory(it).is_ok_and(|it| !it.names.is_empty())) {
            return Err(ErrorKind::DirectoryNotEmpty.into());
        }
        image.change_names(vec![(from, None), (to, Some(moved))]);
        Ok(())
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let image = &mut self.change(0)?.image;
        let (number, (place, None)) = (image.find(from)?, image.place(to)?) else {
            return Err(ErrorKind::AlreadyExists.into());
        };
        image.change_names(vec![(place, Some(number))]);
        Ok(())
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.remove(path, |inode| {
            matches!(inode, Inode::Directory(_)).then_some(ErrorKind::IsADirectory)
        })
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        self.remove(path, |inode| match inode {
            Inode::Directory(it) => (!it.names.is_empty()).then_some(ErrorKind::DirectoryNotEmpty),
            _ => Some(ErrorKind::NotADirectory),
        })
    }

    fn remove_tree(&self, path: &Path) -> io::Result<()> {
        self.remove(path, |inode| {
            (!matches!(inode, Inode::Directory(_))).then_some(ErrorKind::NotADirectory)
        })
    }

    fn create_directory(&self, path: &Path, _mode: u32) -> io::Result<()> {
        let mut directory = ROOT;
        for name in names_in(path) {
            let found = self
                .state
                .lock()
                .image
                .directory(directory)?
                .names
                .get(name)
                .copied();
            directory = match found {
                Some(number) => number,
                None => {
                    let inode = Inode::Directory(Directory::default());
                    self.change(0)?
                        .image
                        .create((directory, name.into()), inode)
                }
            };
        }
        self.state.lock().image.directory(directory).map(drop)
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        self.stat(path)?;
        Ok(Path::new("/").join(PathBuf::from_iter(names_in(path))))
    }

    fn space(&self, path: &Path) -> io::Result<Space> {
        self.stat(path)?;
        Ok(Space {
            total_bytes: CAPACITY_BYTES,
            available_bytes: self.state.lock().available_bytes(),
        })
    }

    fn open_store(&self, path: &Path, how: Opening) -> Result<Box<dyn Store>, DatabaseError> {
        Ok(Box::new(SimulatedStore::open(self, path, how)?))
    }
}

pub(super) struct Handle {
    pub drive: &'static Drive,
    pub number: Number,
    /// A handle that has outlived its process does nothing.
    run: u64,
    has_lock: AtomicBool,
}

impl Handle {
    pub fn state(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.drive.state.lock();
        (state.run == self.run)
            .then_some(state)
            .ok_or_else(io_error)
    }

    pub fn change(&self, bytes: u64) -> io::Result<MutexGuard<'_, State>> {
        drop(self.state()?);
        self.drive.change(bytes)
    }

    pub fn take_lock(&self) -> io::Result<()> {
        if !self.state()?.locked.insert(self.number) {
            return Err(ErrorKind::WouldBlock.into());
        }
        self.has_lock.store(true, Relaxed);
        Ok(())
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.has_lock.load(Relaxed)
            && let Ok(mut state) = self.state()
        {
            state.locked.remove(&self.number);
        }
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number.fmt(f)
    }
}

impl File for Handle {
    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut state = self.state()?;
        let content = state.image.content_mut(self.number)?;
        if content.state == FileState::Unreadable {
            return Err(io_error());
        }
        let rest = content.bytes.get(offset as usize..).unwrap_or_default();
        let bytes = rest.get(..length).ok_or(ErrorKind::UnexpectedEof)?.to_vec();
        state.spend_on_read();
        Ok(bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (start, end) = (offset as usize, offset as usize + bytes.len());
        let mut state = self.change((end as u64).saturating_sub(self.length()?))?;
        let content = state.image.content_mut(self.number)?;
        let whole = Arc::make_mut(&mut content.bytes);
        whole.resize(end.max(whole.len()), 0);
        whole[start..end].copy_from_slice(bytes);
        content.modified = SystemTime::now();
        Ok(())
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.state()?.image.stat(self.number)?.length)
    }

    fn sync(&self, scope: Scope) -> io::Result<()> {
        let mut state = self.change(0)?;
        if scope == Scope::FileSystem {
            state.image.write_back();
        }
        state.sync(self.number)
    }

    fn lock(&self) -> io::Result<()> {
        self.take_lock()
    }

    /// Whether a file is cached is left to chance.
    fn uncache(&self) {}
}
