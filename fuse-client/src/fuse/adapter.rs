//! Turns each kernel request into a call on the file system, and its result into the reply.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow,
    Version, WriteFlags,
};
use rdfs_common::inode::{Attr, Kind, LockRange};
use rdfs_common::limits::MAX_NAME_BYTES;
use rdfs_common::wire::{AttrChange, NewInode, Usage};
use tokio::runtime::Handle;

use super::convert::{self, Root, name};
use super::kernel_fs::{KernelFs, OpenHandle, new_inode};
use super::patience::Patience;
use super::replies::{GENERATION, Reply, attr, created, data, entry, ok, sized};
use super::writes::WriteMode;
use crate::caller::Thread;
use crate::error::Error;
use crate::fs::{DirectoryEntry, MAX_WRITE_BYTES, RenameMode, Seek};

const MAX_BACKGROUND_REQUESTS: u16 = 64;
const STATFS_UNIT_BYTES: u32 = 4096;
/// Inodes are limited only by space; this is about what one takes.
const INODE_BYTES: u64 = 512;
/// What an entry takes in a listing with attributes, beside its name and with padding.
const LISTED_BYTES: usize = 160;
/// The library has no name for this yet. The kernel offers it to root alone.
const FUSE_HAS_SYNCFS: InitFlags = InitFlags::from_bits_retain(1 << 44);
const FIRST_VERSION_WITH_SYNCFS: Version = Version(7, 47);

pub struct Adapter {
    fs: KernelFs,
    root: Root,
    /// As they were at the start.
    root_attr: Attr,
    runtime: Handle,
    timeout: Option<Duration>,
}

/// The kernel drops setuid by the mode that it has cached, which another mount may have changed
/// since the file was opened.
fn is_unprivileged(request: &Request) -> bool {
    request.uid().is_some_and(|uid| uid != 0)
}

impl Adapter {
    pub fn new(fs: KernelFs, root: Attr, runtime: Handle, timeout: Option<Duration>) -> Self {
        Self {
            fs,
            root: Root(root.ino),
            root_attr: root,
            runtime,
            timeout,
        }
    }

    fn patience(&self, request: &Request) -> Patience {
        Patience {
            thread: request.pid(),
            timeout: self.timeout,
        }
    }

    /// Answers on this thread if the work needs no waiting, which saves two thread switches.
    fn run<R: Reply, T>(
        &self,
        reply: R,
        work: impl Future<Output = Result<T, Errno>> + Send + 'static,
        send: impl FnOnce(R, T) + Send + 'static,
    ) {
        let _runtime = self.runtime.enter();
        let mut task = Box::pin(async move {
            match work.await {
                Ok(value) => send(reply, value),
                Err(errno) => reply.fail(errno),
            }
        });
        if task.as_mut().poll(&mut Context::from_waker(Waker::noop())) == Poll::Pending {
            self.runtime.spawn(task);
        }
    }

    fn answer<
        R: Reply,
        T: Send + 'static,
        F: Future<Output = Result<T, Error>> + Send + 'static,
    >(
        &self,
        request: &Request,
        reply: R,
        send: impl FnOnce(R, T) + Send + 'static,
        work: impl FnOnce(KernelFs) -> F,
    ) {
        // Boxed at once, or each layer around it would copy its kilobytes.
        let work = Box::pin(work(self.fs.clone()));
        self.run(reply, self.patience(request).wait(work), send);
    }

    fn make(
        &self,
        request: &Request,
        parent: INodeNo,
        new_name: &OsStr,
        inode: NewInode,
        reply: ReplyEntry,
    ) {
        let (directory, name) = (self.root.ino(parent), name(new_name));
        self.answer(request, reply, entry, |fs| async move {
            fs.make(directory, name, inode).await
        });
    }

    fn remove(
        &self,
        request: &Request,
        parent: INodeNo,
        old_name: &OsStr,
        is_directory: bool,
        reply: ReplyEmpty,
    ) {
        let (directory, name) = (self.root.ino(parent), name(old_name));
        self.answer(request, reply, ok, |fs| async move {
            fs.0.remove(directory, name, is_directory).await
        });
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Without these, locks would hold on this machine only.
        config
            .add_capabilities(InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS)
            .map_err(|_| {
                io::Error::other("the kernel cannot pass file locks to a FUSE file system")
            })?;
        // A kernel that lacks one of the rest is only slower.
        for wish in [
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_DO_READDIRPLUS,
            InitFlags::FUSE_HANDLE_KILLPRIV_V2,
            InitFlags::FUSE_CACHE_SYMLINKS,
            InitFlags::FUSE_ASYNC_DIO,
            InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP,
        ] {
            let _ = config.add_capabilities(wish);
        }
        if config.kernel_abi() >= FIRST_VERSION_WITH_SYNCFS {
            let _ = config.add_capabilities(FUSE_HAS_SYNCFS);
        }
        let _ = config.set_max_write(MAX_WRITE_BYTES as u32);
        let _ = config.set_max_background(MAX_BACKGROUND_REQUESTS);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, wanted: &OsStr, reply: ReplyEntry) {
        let (directory, name) = (self.root.ino(parent), name(wanted));
        self.answer(request, reply, entry, |fs| async move {
            Ok(fs.lend(
                &fs.0.lookup(directory, &name).await?,
                Some((directory, &name)),
            ))
        });
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let (ino, first) = (self.root.ino(node), self.root_attr);
        let (thread, is_root) = (Thread(request.pid()), request.uid() == Some(0));
        self.answer(request, reply, attr, |fs| async move {
            tokio::select! {
                biased;
                attr = fs.0.stat(ino) => Ok(fs.lend(&attr?, None)),
                last = fs.attr_for_umount(ino, thread, first), if is_root => Ok(last),
            }
        });
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        handle: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _flags: Option<BsdFileFlags>,
        kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let (atime, mtime) = (atime.map(convert::set_time), mtime.map(convert::set_time));
        let change = AttrChange {
            mode: mode.map(convert::permissions),
            uid,
            gid,
            size,
            atime,
            mtime,
        };
        let (ino, unprivileged) = (self.root.ino(node), is_unprivileged(request));
        let caller = request.uid();
        self.answer(request, reply, attr, |fs| async move {
            let truncated = handle.filter(|_| size.is_some());
            truncated.map_or(Ok(()), |handle| fs.0.ensure_usable(handle.0))?;
            // All that arrives of `chown(path, -1, -1)`.
            let kill_suid_gid = kill_suid_gid
                || change == AttrChange::default() && {
                    let attr = fs.0.stat(ino).await?;
                    attr.kind != Kind::Directory && [Some(0), Some(attr.uid)].contains(&caller)
                };
            if kill_suid_gid || size.is_some() {
                fs.0.drop_privileges(ino, kill_suid_gid || truncated.is_some() && unprivileged)
                    .await?;
            }
            Ok(KernelFs::show(&fs.0.set_attr(ino, change).await?))
        });
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let ino = self.root.ino(node);
        self.answer(request, reply, data, |fs| async move {
            fs.0.read_link(ino).await
        });
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        match convert::kind(mode) {
            Ok(kind) => self.make(
                request,
                parent,
                name,
                NewInode {
                    rdev,
                    ..new_inode(kind, mode, owner)
                },
                reply,
            ),
            Err(errno) => reply.error(errno),
        }
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(
            request,
            parent,
            name,
            new_inode(Kind::Directory, mode, owner),
            reply,
        );
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        link: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let inode = NewInode {
            link_target: name(target.as_os_str()),
            ..new_inode(Kind::Symlink, 0o777, owner)
        };
        self.make(request, parent, link, inode, reply);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, parent, name, false, reply);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, parent, name, true, reply);
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        old_name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags.bits() {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = (
            (self.root.ino(parent), name(old_name)),
            (self.root.ino(new_parent), name(new_name)),
        );
        self.answer(request, reply, ok, |fs| async move {
            fs.0.rename(from, to, mode).await
        });
    }

    fn link(
        &self,
        request: &Request,
        node: INodeNo,
        parent: INodeNo,
        new_name: &OsStr,
        reply: ReplyEntry,
    ) {
        let (ino, directory, name) = (self.root.ino(node), self.root.ino(parent), name(new_name));
        self.answer(request, reply, entry, |fs| async move {
            Ok(KernelFs::show(&fs.0.link(ino, directory, name).await?))
        });
    }

    fn open(
        &self,
        request: &Request,
        node: INodeNo,
        flags: OpenFlags,
        _kill_suid_gid: bool,
        reply: ReplyOpen,
    ) {
        let ino = self.root.ino(node);
        let send = |reply: ReplyOpen, opened: OpenHandle| reply.opened(opened.handle, opened.flags);
        let thread = Thread(request.pid());
        self.answer(request, reply, send, |fs| async move {
            fs.sync_on_open(thread, flags.0, false).await?;
            fs.open(ino, flags.0).await
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        new_name: &OsStr,
        mode: u32,
        _umask: u32,
        flags: i32,
        _kill_suid_gid: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let (directory, name) = (self.root.ino(parent), name(new_name));
        self.answer(request, reply, created, |fs| async move {
            fs.create(directory, Some(name), mode, owner, flags).await
        });
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        _umask: u32,
        flags: i32,
        _kill_suid_gid: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let directory = self.root.ino(parent);
        self.answer(request, reply, created, |fs| async move {
            let (mut lent, opened) = fs.create(directory, None, mode, owner, flags).await?;
            // The kernel takes this link away itself, and refuses an inode that has none.
            lent.attr.nlink = 1;
            Ok((lent, opened))
        });
    }

    fn read(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.answer(request, reply, data, |fs| async move {
            fs.0.read(handle.0, offset, size).await
        });
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let is_write_back = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let flags = if is_write_back { 0 } else { flags.0 };
        let mode = WriteMode {
            flags,
            bypasses_pages: flags & (libc::O_APPEND | libc::O_DSYNC) != 0
                && self.fs.0.bypasses_pages(handle.0),
        };
        let (append, syncs) = (mode.appends(), mode.must_sync());
        let (ino, length) = (self.root.ino(node), data.len() as u32);
        let continues = append && {
            let thread = mode.may_hold_back().then(|| Thread(request.pid()));
            (self.fs.0).begin_append(handle.0, thread, data.len(), mode.may_go_on(data.len()))
        };
        let unprivileged =
            how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) || is_unprivileged(request);
        // The kernel's own write-back of a mapping must not wait for this, and takes nothing away.
        let drops =
            !is_write_back && !continues && self.fs.0.may_have_privileges(ino, unprivileged);
        if !syncs && !drops {
            let _runtime = self.runtime.enter();
            match self.fs.0.try_write(handle.0, offset, append, data) {
                Ok(true) => return reply.written(length),
                Ok(false) => {}
                Err(error) => {
                    if is_write_back {
                        self.fs.0.lose_mapped_write(ino, error);
                    }
                    return reply.error(error.into());
                }
            }
        }
        let (fs, patience, data) = (self.fs.0.clone(), self.patience(request), data.to_vec());
        let work = async move {
            if drops {
                patience.wait(fs.drop_privileges(ino, unprivileged)).await?;
            }
            let writing = async { Ok::<_, Errno>(fs.write(handle.0, offset, append, &data).await) };
            let written = patience.wait(writing).await;
            if is_write_back && let Err(cause) = written.unwrap_or(Err(Error::Lost)) {
                fs.lose_mapped_write(ino, cause);
            }
            written??;
            // The bytes are taken. EINTR would now have the program write them a second time.
            let _ = patience.wait(fs.show_write(handle.0, offset)).await;
            match syncs {
                true => patience.wait(fs.sync(handle.0)).await.map_err(|errno| {
                    if errno == Errno::EINTR {
                        Errno::EIO
                    } else {
                        errno
                    }
                }),
                false => Ok(()),
            }
        };
        self.run(reply, work, move |reply, ()| reply.written(length));
    }

    fn flush(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.fs.0.end_append(handle.0, Thread(request.pid()));
        self.answer(request, reply, ok, |fs| async move {
            fs.0.flush(handle.0, owner.0).await
        });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        let _runtime = self.runtime.enter();
        self.fs.0.release(handle.0);
        reply.ok();
    }

    fn fsync(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        _data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.fs.0.end_append(handle.0, Thread(request.pid()));
        self.answer(
            request,
            reply,
            ok,
            |fs| async move { fs.0.sync(handle.0).await },
        );
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.answer(request, reply, ok, |fs| async move {
            fs.0.sync_all_in_passing().await
        });
    }

    fn opendir(&self, request: &Request, node: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let (ino, thread) = (self.root.ino(node), Thread(request.pid()));
        let send = |reply: ReplyOpen, handle| reply.opened(FileHandle(handle), FopenFlags::empty());
        self.answer(request, reply, send, |fs| async move {
            fs.sync_on_open(thread, flags.0, true).await?;
            fs.0.open_directory(ino).await
        });
    }

    fn readdir(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        cookie: u64,
        reply: ReplyDirectory,
    ) {
        let send = |mut reply: ReplyDirectory, entries: Vec<DirectoryEntry>| {
            for listed in entries {
                let (node, kind) = (
                    INodeNo(listed.entry.ino.0),
                    convert::file_type(listed.entry.kind),
                );
                if reply.add(node, listed.cookie, kind, OsStr::from_bytes(&listed.name)) {
                    break;
                }
            }
            reply.ok();
        };
        self.answer(request, reply, send, |fs| async move {
            fs.0.read_directory(handle.0, cookie).await
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        cookie: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let (fs, directory) = (self.fs.clone(), self.root.ino(node));
        let send = move |mut reply: ReplyDirectoryPlus, entries: Vec<DirectoryEntry>| {
            for listed in entries {
                // A loan that never reaches the kernel would have to be waited out.
                if reply.remaining_capacity() < LISTED_BYTES + listed.name.len() {
                    break;
                }
                let (attr, time) = fs
                    .lend_listed(directory, &listed)
                    .unwrap_or((convert::no_attr(listed.entry), Duration::ZERO));
                if reply.add(
                    attr.ino,
                    listed.cookie,
                    OsStr::from_bytes(&listed.name),
                    &time,
                    &attr,
                    GENERATION,
                ) {
                    break;
                }
            }
            reply.ok();
        };
        self.answer(request, reply, send, |fs| async move {
            fs.0.read_directory(handle.0, cookie).await
        });
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.fs.0.release_directory(handle.0);
        reply.ok();
    }

    fn fsyncdir(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        _data_only: bool,
        reply: ReplyEmpty,
    ) {
        let thread = Thread(request.pid());
        self.answer(request, reply, ok, |fs| async move {
            let whole = match node {
                INodeNo::ROOT => fs.sync_mount(thread).await,
                _ => Ok(()),
            };
            whole.and(fs.0.sync_directory(handle.0).await)
        });
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let send = |reply: ReplyStatfs, usage: Usage| {
            let unit = u64::from(STATFS_UNIT_BYTES);
            let (used, free) = (usage.used_bytes.div_ceil(unit), usage.free_bytes / unit);
            let free_inodes = usage.free_bytes / INODE_BYTES;
            let inodes = usage.inodes.saturating_add(free_inodes);
            reply.statfs(
                used + free,
                free,
                free,
                inodes,
                free_inodes,
                STATFS_UNIT_BYTES,
                MAX_NAME_BYTES as u32,
                STATFS_UNIT_BYTES,
            );
        };
        let (fs, thread) = (self.fs.clone(), Thread(request.pid()));
        let work = Box::pin(async move { fs.statfs(thread).await });
        self.run(reply, self.patience(request).wait(work), send);
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        key: &OsStr,
        value: &[u8],
        flags: i32,
        _position: u32,
        reply: ReplyEmpty,
    ) {
        let must_exist = match flags {
            0 => None,
            libc::XATTR_CREATE => Some(false),
            libc::XATTR_REPLACE => Some(true),
            _ => return reply.error(Errno::EINVAL),
        };
        let (ino, name, value) = (
            self.root.ino(node),
            name(key),
            Bytes::copy_from_slice(value),
        );
        self.answer(request, reply, ok, |fs| async move {
            fs.0.set_xattr(ino, name, Some(value), must_exist).await
        });
    }

    fn getxattr(
        &self,
        request: &Request,
        node: INodeNo,
        key: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        let (ino, name) = (self.root.ino(node), name(key));
        self.answer(request, reply, sized(room), |fs| async move {
            fs.0.get_xattr(ino, name).await
        });
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let (ino, is_root) = (self.root.ino(node), request.uid() == Some(0));
        self.answer(request, reply, sized(room), |fs| async move {
            fs.xattr_list(ino, is_root).await
        });
    }

    fn removexattr(&self, request: &Request, node: INodeNo, key: &OsStr, reply: ReplyEmpty) {
        let (ino, name) = (self.root.ino(node), name(key));
        self.answer(request, reply, ok, |fs| async move {
            fs.0.set_xattr(ino, name, None, None).await
        });
    }

    fn getlk(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        lock_type: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let Ok(Some(mode)) = convert::lock_mode(lock_type) else {
            return reply.error(Errno::EINVAL);
        };
        let range = LockRange {
            owner: owner.0,
            pid,
            start,
            end,
        };
        let send = move |reply: ReplyLock, blocking: Option<(LockRange, _)>| match blocking {
            Some((range, mode)) => {
                reply.locked(range.start, range.end, convert::lock_type(mode), range.pid)
            }
            None => reply.locked(start, end, libc::F_UNLCK, 0),
        };
        self.answer(request, reply, send, |fs| async move {
            fs.0.test_lock(handle.0, range, mode, false).await
        });
    }

    fn setlk(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        lock_type: i32,
        pid: u32,
        wait: bool,
        reply: ReplyEmpty,
    ) {
        let (fs, patience) = (self.fs.clone(), self.patience(request));
        let range = LockRange {
            owner: owner.0,
            pid,
            start,
            end,
        };
        let work = async move {
            match convert::lock_mode(lock_type)? {
                Some(mode) => fs.lock(patience, handle.0, range, mode, wait).await,
                None => (patience.wait(fs.unlock(patience.thread, handle.0, range))).await,
            }
        };
        self.run(reply, work, ok);
    }

    fn fallocate(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let punch = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => false,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let (ino, unprivileged) = (self.root.ino(node), is_unprivileged(request));
        self.answer(request, reply, ok, |fs| async move {
            fs.0.drop_privileges(ino, unprivileged).await?;
            fs.0.allocate(handle.0, offset, length, punch, keep_size)
                .await
        });
    }

    fn lseek(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let seek = match whence {
            libc::SEEK_DATA => Seek::Data,
            libc::SEEK_HOLE => Seek::Hole,
            _ => return reply.error(Errno::EINVAL),
        };
        let Ok(offset) = u64::try_from(offset) else {
            return reply.error(Errno::ENXIO);
        };
        let send = |reply: ReplyLseek, found: u64| reply.offset(found as i64);
        self.answer(request, reply, send, |fs| async move {
            fs.0.seek(handle.0, offset, seek).await
        });
    }

    /// A block belongs to one file, so the bytes must be copied anyway. This answer makes the
    /// kernel do that, through our reads and writes.
    fn copy_file_range(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        _: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        reply.error(Errno::ENOSYS);
    }

    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(Errno::ENOTTY);
    }
}
