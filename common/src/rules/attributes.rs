//! The attributes of a new inode, and changes to them.

use crate::ids::Ino;
use crate::inode::{Attr, Kind, Timestamp};
use crate::wire::{AttrChange, NewInode, SetTime};

impl NewInode {
    /// Takes the group of a setgid directory.
    pub fn inherit(&mut self, parent: &Attr) {
        const SETGID: u16 = 0o2000;
        if parent.mode & SETGID != 0 {
            self.gid = parent.gid;
            if self.kind == Kind::Directory {
                self.mode |= SETGID;
            }
        }
    }

    /// Its attributes before [`super::raise_version`]. `named` is false for `O_TMPFILE`.
    pub fn attr(&self, ino: Ino, parent: Ino, named: bool, now: Timestamp) -> Attr {
        const DIRECTORY_BYTES: u64 = 4096;
        let is_directory = self.kind == Kind::Directory;
        Attr {
            ino,
            kind: self.kind,
            mode: self.mode & 0o7777,
            uid: self.uid,
            gid: self.gid,
            nlink: u32::from(named) + u32::from(is_directory),
            rdev: self.rdev,
            size: if is_directory {
                DIRECTORY_BYTES
            } else {
                self.link_target.len() as u64
            },
            stored_bytes: 0,
            atime: now,
            mtime: now,
            ctime: now,
            parent,
            xattr_list_bytes: 0,
            version: 0,
            data_version: 0,
            spread: None,
        }
    }
}

impl AttrChange {
    /// The caller removes the extents that a smaller size cuts off.
    pub fn apply(self, attr: &mut Attr, now: Timestamp) {
        if let Some(size) = self.size {
            attr.size = size;
            // Even if the size stays: `: > stamp` is how many a makefile marks a step as done.
            attr.mtime = now;
            attr.data_version += 1;
        }
        let moment = |time: SetTime| match time {
            SetTime::Now => now,
            SetTime::At(moment) => moment,
        };
        attr.mode = self.mode.map_or(attr.mode, |mode| mode & 0o7777);
        attr.uid = self.uid.unwrap_or(attr.uid);
        attr.gid = self.gid.unwrap_or(attr.gid);
        attr.atime = self.atime.map_or(attr.atime, moment);
        if let Some(mtime) = self.mtime {
            attr.set_mtime(moment(mtime), now);
        }
        attr.ctime = now;
    }
}
