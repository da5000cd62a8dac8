//! Owners, modes, times, sizes and extended attributes.

use bytes::Bytes;
use rdfs_common::fat_btree::FAN_OUTS;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Kind, Name};
use rdfs_common::limits::{MAX_NAME_BYTES, MAX_XATTR_LIST_BYTES, MAX_XATTR_VALUE_BYTES};
use rdfs_common::rules::files;
use rdfs_common::wire::{AttrChange, FsError, Placing};

use super::state::{State, ensure};
use super::{Failure, keys};
use crate::table::TableError;

impl State<'_> {
    pub fn set_attr(&mut self, ino: Ino, change: AttrChange) -> Result<Attr, Failure> {
        let mut inode = self.inode(ino)?;
        let attr = &mut inode.attr;
        if let Some(size) = change.size {
            files::check_resize(attr, size)?;
            if size < attr.size {
                self.punch(attr, size, u64::MAX)?;
            }
        }
        change.apply(attr, self.now);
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
            self.delete_xattr(ino, &name)?;
        }
        inode.attr.ctime = self.now;
        Ok(self.save(inode)?)
    }

    pub fn delete_xattr(&mut self, ino: Ino, name: &[u8]) -> Result<(), TableError> {
        self.delete(keys::xattr_names(ino).bytes(name))?;
        self.delete(keys::xattr(ino, name))
    }

    /// Mounts cache only whether a directory is spread, so otherwise the version stays.
    pub fn set_placing(&mut self, directory: Ino, placing: Placing) -> Result<(), Failure> {
        let mut inode = self.inode(directory)?;
        ensure(inode.attr.kind == Kind::Directory, FsError::NotDirectory)?;
        self.ensure_unclaimed([directory], None)?;
        ensure(inode.attr.spread.is_none(), FsError::Spread)?;
        ensure(inode.attr.nlink > 0, FsError::NotFound)?;
        inode.placing = placing;
        if let Placing::Spread { fan_out, .. } = placing {
            ensure(FAN_OUTS.contains(&fan_out), FsError::Invalid)?;
            self.plant(&mut inode)?;
            self.put(keys::spread().number(directory.0), &directory)?;
            inode.attr.version += 1;
        }
        Ok(self.put(keys::inode(directory), &inode)?)
    }
}
