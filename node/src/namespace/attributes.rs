//! Owners, modes, times, sizes and extended attributes.

use bytes::Bytes;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Kind, Name, Timestamp};
use rdfs_common::limits::{
    MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_XATTR_LIST_BYTES, MAX_XATTR_VALUE_BYTES,
};
use rdfs_common::wire::{AttrChange, FsError, Placing, SetTime};

use super::data::ensure_file;
use super::state::{State, ensure};
use super::{Failure, keys};

impl State<'_> {
    pub fn set_attr(&mut self, ino: Ino, change: AttrChange) -> Result<Attr, Failure> {
        let mut inode = self.inode(ino)?;
        let attr = &mut inode.attr;
        if let Some(size) = change.size {
            ensure_file(attr)?;
            ensure(size <= MAX_FILE_BYTES, FsError::FileTooLarge)?;
            if size < attr.size {
                self.punch(attr, size, u64::MAX)?;
            }
            attr.size = size;
            // Even if the size stays: `: > stamp` is how many a makefile marks a step as done.
            attr.mtime = self.now;
            attr.data_version += 1;
        }
        let moment = |time: SetTime| -> Timestamp {
            match time {
                SetTime::Now => self.now,
                SetTime::At(moment) => moment,
            }
        };
        attr.mode = change.mode.map_or(attr.mode, |mode| mode & 0o7777);
        attr.uid = change.uid.unwrap_or(attr.uid);
        attr.gid = change.gid.unwrap_or(attr.gid);
        attr.atime = change.atime.map_or(attr.atime, moment);
        attr.mtime = change.mtime.map_or(attr.mtime, moment);
        attr.ctime = self.now;
        Ok(self.save(inode)?)
    }

    pub fn set_xattr(
        &mut self,
        ino: Ino,
        name: Name,
        value: Option<Bytes>,
        must_exist: Option<bool>,
    ) -> Result<Attr, Failure> {
        ensure(name.len() <= MAX_NAME_BYTES, FsError::NameTooLong)?;
        ensure(!name.is_empty() && !name.contains(&0), FsError::Invalid)?;
        // Storing an ACL that nothing enforces would promise a protection that is not there.
        ensure(!name.starts_with(b"system."), FsError::Unsupported)?;
        let mut inode = self.inode(ino)?;
        let exists = keys::xattr_names(ino)
            .bytes(&name)
            .get(self.view())?
            .is_some();
        ensure(
            exists || must_exist != Some(true) && value.is_some(),
            FsError::NoAttribute,
        )?;
        ensure(!exists || must_exist != Some(false), FsError::Exists)?;

        let listed_bytes = name.len() as u32 + 1;
        let list_bytes = &mut inode.attr.xattr_list_bytes;
        if let Some(value) = value {
            ensure(value.len() <= MAX_XATTR_VALUE_BYTES, FsError::ValueTooLarge)?;
            *list_bytes += if exists { 0 } else { listed_bytes };
            ensure(
                *list_bytes as usize <= MAX_XATTR_LIST_BYTES,
                FsError::NoSpace,
            )?;
            self.put(keys::xattr_names(ino).bytes(&name), &name)?;
            self.put(keys::xattr(ino, &name), &value)?;
        } else {
            *list_bytes = list_bytes.saturating_sub(listed_bytes);
            self.delete_xattr(ino, &name);
        }
        inode.attr.ctime = self.now;
        Ok(self.save(inode)?)
    }

    pub fn delete_xattr(&mut self, ino: Ino, name: &[u8]) {
        self.delete(keys::xattr_names(ino).bytes(name));
        self.delete(keys::xattr(ino, name));
    }

    /// No mount caches this, so the version stays.
    pub fn set_placing(&mut self, directory: Ino, placing: Placing) -> Result<(), Failure> {
        let mut inode = self.inode(directory)?;
        ensure(inode.attr.kind == Kind::Directory, FsError::NotDirectory)?;
        inode.placing = placing;
        Ok(self.put(keys::inode(directory), &inode)?)
    }
}
