//! Turns each kernel request into a call on the file system.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, INodeNo, IoctlFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLock, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, RequestId, TimeOrNow, WriteFlags,
};
use rdfs_common::inode::{Attr, Kind, LockRange};
use rdfs_common::wire::{AttrChange, NewInode};
use tokio::runtime::Handle;

use super::convert::{self, Root, name, new_inode};
use super::dispatch::Dispatcher;
use super::replies::{self, attr, created, data, entry, ok, sized};
use super::snapshots::{Place, Trees};
use super::ttl::InodeReply;
use super::writes::{self, Write};
use super::{attributes, capabilities, listings, locks, opening, syncing};
use crate::caller::{Thread, User};
use crate::error::Error;
use crate::fs::clones::{Position, copy_range};
use crate::fs::{Fs, RenameMode, Seek};

/// The reply to `copy_file_range` has 32 bits for its count.
const MAX_COPY_BYTES: u64 = 1 << 30;

/// The live inode that a request is to change. One in a snapshot ends the request.
macro_rules! live {
    ($adapter:ident, $node:ident, $reply:ident) => {
        match $adapter.trees.live($node) {
            Some(ino) => ino,
            None => return $reply.error(Errno::EROFS),
        }
    };
}

pub struct Adapter {
    calls: Dispatcher,
    trees: Arc<Trees>,
    /// The root's attributes when it was mounted.
    first_root: Attr,
}

impl Adapter {
    pub fn new(fs: Arc<Fs>, root: Attr, runtime: Handle, timeout: Option<Duration>) -> Self {
        Self {
            trees: Arc::new(Trees::new(fs.clone(), Root(root.ino))),
            calls: Dispatcher::new(fs, runtime, timeout),
            first_root: root,
        }
    }

    fn place(&self, node: INodeNo) -> Place {
        let _runtime = self.calls.enter_runtime();
        self.trees.place(node)
    }

    fn make(
        &self,
        request: &Request,
        parent: INodeNo,
        new_name: &OsStr,
        inode: NewInode,
        reply: ReplyEntry,
    ) {
        let (directory, name) = (live!(self, parent, reply), name(new_name));
        self.calls.answer(request, reply, entry, |fs| async move {
            let attr = fs.create(directory, Some(name.clone()), inode).await?;
            Ok::<_, Error>(InodeReply::cached(&fs, &attr, Some((directory, &name))))
        });
    }
}

// The library fixes these long signatures. With a line for each argument they would hide the bodies.
#[rustfmt::skip]
impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        capabilities::negotiate(config)
    }

    fn interrupt(&self, _: &Request, interrupted: RequestId) -> Result<(), Errno> {
        self.calls.interrupt(interrupted)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, wanted: &OsStr, reply: ReplyEntry) {
        let (parent, name, thread) = (self.place(parent), name(wanted), Thread(request.pid()));
        let (trees, lender) = (self.trees.clone(), self.trees.clone());
        let send = move |reply, found| entry(reply, lender.lend(found));
        self.calls.answer(request, reply, send, |_| async move {
            trees.lookup(parent, name, thread).await
        });
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        self.trees.forget(node, lookups);
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let (place, thread, user) = (self.place(node), Thread(request.pid()), User(request.uid()));
        let is_live = self.trees.live(node).is_some();
        let send = move |reply, mut inode: InodeReply| {
            inode.attr.ino = if is_live { inode.attr.ino } else { node };
            attr(reply, inode)
        };
        if place.is_list() {
            let trees = self.trees.clone();
            return self.calls.answer(request, reply, send, |_| async move {
                trees.list_attr(place.ino).await
            });
        }
        self.calls.answer(request, reply, send, |_| {
            attributes::get(place.fs, place.ino, thread, user, self.first_root)
        });
    }

    fn setattr(
        &self, request: &Request, node: INodeNo, mode: Option<u32>, uid: Option<u32>,
        gid: Option<u32>, size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>, handle: Option<FileHandle>, _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>, _bkuptime: Option<SystemTime>, _: Option<BsdFileFlags>,
        kill_suid_gid: bool, reply: ReplyAttr,
    ) {
        let (atime, mtime) = (atime.map(convert::set_time), mtime.map(convert::set_time));
        let change = AttrChange { mode: mode.map(convert::permissions), uid, gid, size, atime, mtime };
        let (ino, handle) = (live!(self, node, reply), handle.map(|handle| handle.0));
        self.calls.answer(request, reply, attr, |fs| {
            attributes::set(fs, ino, change, handle, User(request.uid()), kill_suid_gid)
        });
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let Place { fs, ino, .. } = self.place(node);
        self.calls.answer(request, reply, data, |_| async move { fs.read_link(ino).await });
    }

    fn mknod(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, _umask: u32, rdev: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        match convert::kind(mode).map(|kind| new_inode(kind, mode, owner)) {
            Ok(inode) => self.make(request, parent, name, NewInode { rdev, ..inode }, reply),
            Err(errno) => reply.error(errno),
        }
    }

    fn mkdir(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, _umask: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        self.make(request, parent, name, new_inode(Kind::Directory, mode, owner), reply);
    }

    fn symlink(
        &self, request: &Request, parent: INodeNo, link: &OsStr, target: &Path, owner: Owner,
        reply: ReplyEntry,
    ) {
        let link_target = name(target.as_os_str());
        let inode = NewInode { link_target, ..new_inode(Kind::Symlink, 0o777, owner) };
        self.make(request, parent, link, inode, reply);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, old_name: &OsStr, reply: ReplyEmpty) {
        let (directory, name) = (live!(self, parent, reply), name(old_name));
        self.calls.answer(request, reply, ok, |fs| async move {
            fs.remove(directory, name, false).await
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, old_name: &OsStr, reply: ReplyEmpty) {
        let (directory, name) = (live!(self, parent, reply), name(old_name));
        self.calls.answer(request, reply, ok, |fs| async move {
            fs.remove(directory, name, true).await
        });
    }

    fn rename(
        &self, request: &Request, parent: INodeNo, old_name: &OsStr, new_parent: INodeNo,
        new_name: &OsStr, flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let mode = match flags.bits() {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let from = (live!(self, parent, reply), name(old_name));
        let to = (live!(self, new_parent, reply), name(new_name));
        self.calls.answer(request, reply, ok, |fs| async move { fs.rename(from, to, mode).await });
    }

    fn link(
        &self, request: &Request, node: INodeNo, parent: INodeNo, new_name: &OsStr,
        reply: ReplyEntry,
    ) {
        let (directory, name) = (live!(self, parent, reply), name(new_name));
        let Some(ino) = self.trees.live(node) else {
            return reply.error(Errno::EXDEV);
        };
        self.calls.answer(request, reply, entry, |fs| async move {
            fs.link(ino, directory, name).await.map(|attr| InodeReply::uncached(&attr))
        });
    }

    fn open(
        &self, request: &Request, node: INodeNo, flags: OpenFlags, _kill_suid_gid: bool,
        reply: ReplyOpen,
    ) {
        let (Place { fs, ino, .. }, thread) = (self.place(node), Thread(request.pid()));
        self.calls.answer(request, reply, replies::opened, |_| async move {
            syncing::on_open(&fs, thread, flags.0, false).await?;
            opening::open(&fs, ino, flags.0).await
        });
    }

    fn create(
        &self, request: &Request, parent: INodeNo, new_name: &OsStr, mode: u32, _umask: u32,
        flags: i32, _kill_suid_gid: bool, owner: Owner, reply: ReplyCreate,
    ) {
        let (directory, name) = (live!(self, parent, reply), name(new_name));
        self.calls.answer(request, reply, created, |fs| async move {
            opening::create(&fs, directory, name, mode, owner, flags).await
        });
    }

    fn tmpfile(
        &self, request: &Request, parent: INodeNo, mode: u32, _umask: u32, flags: i32,
        _kill_suid_gid: bool, owner: Owner, reply: ReplyCreate,
    ) {
        let directory = live!(self, parent, reply);
        self.calls.answer(request, reply, created, |fs| async move {
            opening::create_unnamed(&fs, directory, mode, owner, flags).await
        });
    }

    fn read(
        &self, request: &Request, node: INodeNo, handle: FileHandle, offset: u64, size: u32,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyData,
    ) {
        let fs = self.place(node).fs;
        let waiter = self.calls.waiter(request).without_interrupts();
        self.calls.answer_for(waiter, reply, data, |_| async move {
            fs.read(handle.0, offset, size).await
        });
    }

    fn write(
        &self, request: &Request, node: INodeNo, handle: FileHandle, offset: u64, data: &[u8],
        how: WriteFlags, flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let (ino, handle, open_flags) = (live!(self, node, reply), handle.0, flags.0);
        let write = Write { ino, handle, offset, data, how, open_flags };
        writes::answer(&self.calls, request, write, reply);
    }

    fn flush(
        &self, request: &Request, node: INodeNo, handle: FileHandle, owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        let fs = self.place(node).fs;
        fs.end_append(handle.0, Thread(request.pid()));
        self.calls.answer(request, reply, ok, |_| async move { fs.flush(handle.0, owner.0).await });
    }

    fn release(
        &self, _: &Request, node: INodeNo, handle: FileHandle, _: OpenFlags, _: Option<LockOwner>,
        _flush: bool, reply: ReplyEmpty,
    ) {
        let fs = self.place(node).fs;
        let _runtime = self.calls.enter_runtime();
        fs.release(handle.0);
        reply.ok();
    }

    fn fsync(
        &self, request: &Request, node: INodeNo, handle: FileHandle, _data_only: bool,
        reply: ReplyEmpty,
    ) {
        let fs = self.place(node).fs;
        fs.end_append(handle.0, Thread(request.pid()));
        self.calls.answer(request, reply, ok, |_| async move { fs.sync(handle.0).await });
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.calls.answer(request, reply, ok, |fs| async move { fs.sync_all_without_clearing().await });
    }

    fn opendir(&self, request: &Request, node: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let (Place { fs, ino, .. }, thread) = (self.place(node), Thread(request.pid()));
        self.calls.answer(request, reply, replies::opened_directory, |_| async move {
            syncing::on_open(&fs, thread, flags.0, true).await?;
            fs.open_directory(ino).await
        });
    }

    fn readdir(
        &self, request: &Request, node: INodeNo, handle: FileHandle, cookie: u64,
        reply: ReplyDirectory,
    ) {
        self.calls.answer(request, reply, listings::names, |_| {
            listings::read(self.trees.clone(), self.place(node), handle.0, cookie)
        });
    }

    fn readdirplus(
        &self, request: &Request, node: INodeNo, handle: FileHandle, cookie: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.calls.answer(request, reply, listings::with_attributes, |_| {
            listings::read(self.trees.clone(), self.place(node), handle.0, cookie)
        });
    }

    fn releasedir(
        &self, _: &Request, node: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty,
    ) {
        let fs = self.place(node).fs;
        fs.release_directory(handle.0);
        reply.ok();
    }

    fn fsyncdir(
        &self, request: &Request, node: INodeNo, handle: FileHandle, _data_only: bool,
        reply: ReplyEmpty,
    ) {
        let fs = self.place(node).fs;
        let thread = Thread(request.pid());
        self.calls.answer(request, reply, ok, |_| async move {
            let whole = match node {
                INodeNo::ROOT => syncing::whole_mount(&fs, thread).await,
                _ => Ok(()),
            };
            whole.and(fs.sync_directory(handle.0).await)
        });
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let thread = Thread(request.pid());
        self.calls.answer(request, reply, replies::usage, |fs| syncing::statfs(fs, thread));
    }

    fn setxattr(
        &self, request: &Request, node: INodeNo, key: &OsStr, value: &[u8], flags: i32,
        _position: u32, reply: ReplyEmpty,
    ) {
        let must_exist = match flags {
            0 => None,
            libc::XATTR_CREATE => Some(false),
            libc::XATTR_REPLACE => Some(true),
            _ => return reply.error(Errno::EINVAL),
        };
        let (ino, name, value) = (live!(self, node, reply), name(key), Bytes::copy_from_slice(value));
        self.calls.answer(request, reply, ok, |fs| async move {
            fs.set_xattr(ino, name, Some(value), must_exist).await
        });
    }

    fn getxattr(
        &self, request: &Request, node: INodeNo, key: &OsStr, room: u32, reply: ReplyXattr,
    ) {
        let (place, name) = (self.place(node), name(key));
        if place.is_list() {
            return reply.error(Errno::ENODATA);
        }
        self.calls.answer(request, reply, sized(room), |_| async move {
            place.fs.get_xattr(place.ino, name).await
        });
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let (place, user) = (self.place(node), User(request.uid()));
        if place.is_list() {
            return sized(room)(reply, Bytes::new());
        }
        self.calls.answer(request, reply, sized(room), |_| {
            attributes::xattr_list(place.fs, place.ino, user)
        });
    }

    fn removexattr(&self, request: &Request, node: INodeNo, key: &OsStr, reply: ReplyEmpty) {
        let (ino, name) = (live!(self, node, reply), name(key));
        self.calls.answer(request, reply, ok, |fs| async move {
            fs.set_xattr(ino, name, None, None).await
        });
    }

    fn getlk(
        &self, request: &Request, node: INodeNo, handle: FileHandle, owner: LockOwner, start: u64,
        end: u64, lock_type: i32, pid: u32, reply: ReplyLock,
    ) {
        let fs = self.place(node).fs;
        let Ok(Some(mode)) = convert::lock_mode(lock_type) else {
            return reply.error(Errno::EINVAL);
        };
        let range = LockRange { owner: owner.0, pid, start, end };
        self.calls.answer(request, reply, replies::blocking_lock(range), |_| async move {
            fs.test_lock(handle.0, range, mode, false).await
        });
    }

    fn setlk(
        &self, request: &Request, node: INodeNo, handle: FileHandle, owner: LockOwner, start: u64,
        end: u64, lock_type: i32, pid: u32, wait: bool, reply: ReplyEmpty,
    ) {
        let (fs, waiter) = (self.place(node).fs, self.calls.waiter(request));
        let range = LockRange { owner: owner.0, pid, start, end };
        self.calls.run(reply, ok, locks::set(fs, waiter, handle.0, range, lock_type, wait));
    }

    fn flock(
        &self, request: &Request, node: INodeNo, handle: FileHandle, owner: LockOwner, lock_type: i32,
        pid: u32, wait: bool, reply: ReplyEmpty,
    ) {
        let (fs, waiter) = (self.place(node).fs, self.calls.waiter(request));
        let range = locks::whole_file(owner, pid);
        self.calls.run(reply, ok, locks::set(fs, waiter, handle.0, range, lock_type, wait));
    }

    fn fallocate(
        &self, request: &Request, node: INodeNo, handle: FileHandle, offset: u64, length: u64,
        mode: i32, reply: ReplyEmpty,
    ) {
        let punch = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => false,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let (ino, user) = (live!(self, node, reply), User(request.uid()));
        self.calls.answer(request, reply, ok, |fs| async move {
            fs.drop_privileges(ino, user.is_unprivileged()).await?;
            fs.allocate(handle.0, offset, length, punch, keep_size).await
        });
    }

    fn lseek(
        &self, request: &Request, node: INodeNo, handle: FileHandle, offset: i64, whence: i32,
        reply: ReplyLseek,
    ) {
        let fs = self.place(node).fs;
        let seek = match whence {
            libc::SEEK_DATA => Seek::Data,
            libc::SEEK_HOLE => Seek::Hole,
            _ => return reply.error(Errno::EINVAL),
        };
        let Ok(offset) = u64::try_from(offset) else {
            return reply.error(Errno::ENXIO);
        };
        let send = |reply: ReplyLseek, found: u64| reply.offset(found as i64);
        self.calls.answer(request, reply, send, |_| async move {
            fs.seek(handle.0, offset, seek).await
        });
    }

    /// After `EOPNOTSUPP` the kernel copies the bytes itself, through our reads and writes.
    fn copy_file_range(
        &self, request: &Request, source: INodeNo, from: FileHandle, from_offset: u64,
        node: INodeNo, to: FileHandle, to_offset: u64, length: u64, _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (source, ino, user) = (self.place(source).fs, live!(self, node, reply), User(request.uid()));
        let send = |reply: ReplyWrite, copied: Option<u64>| match copied {
            Some(bytes) => reply.written(bytes as u32),
            None => reply.error(Errno::EOPNOTSUPP),
        };
        self.calls.answer(request, reply, send, |fs| async move {
            fs.drop_privileges(ino, user.is_unprivileged()).await?;
            let from = Position { fs: &source, handle: from.0, offset: from_offset };
            let to = Position { fs: &fs, handle: to.0, offset: to_offset };
            copy_range(from, to, length.min(MAX_COPY_BYTES)).await
        });
    }

    fn ioctl(
        &self, _: &Request, _: INodeNo, _: FileHandle, _: IoctlFlags, _: u32, _: &[u8], _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(Errno::ENOTTY);
    }
}
