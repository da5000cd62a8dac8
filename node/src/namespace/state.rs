//! The shard while one command is applied to it.

use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Timestamp};
use rdfs_common::level::Level;
use rdfs_common::rules;
pub use rdfs_common::rules::ensure;
use rdfs_common::wire::FsError;
use serde::Serialize;

use super::edits::Splice;
use super::keys::{self, Key};
use super::splitting::LOCKS_PER_COMMAND;
use super::{Extras, Header, Inode, query, snapshots};
use crate::table::{Table, TableError, View};

/// Holds an inode without growing.
const USUAL_RECORD_BYTES: usize = 128;

/// An operation is refused, which is an answer, or the table fails, which is not.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Refused(#[from] FsError),
    #[error(transparent)]
    Table(#[from] TableError),
}

impl Failure {
    pub fn split<T>(result: Result<T, Self>) -> Result<Result<T, FsError>, TableError> {
        match result {
            Ok(value) => Ok(Ok(value)),
            Err(Self::Refused(error)) => Ok(Err(error)),
            Err(Self::Table(error)) => Err(error),
        }
    }
}

pub struct State<'a> {
    table: &'a mut dyn Table,
    /// The time of the operation, which is its mount's if it was written behind.
    pub now: Timestamp,
    /// The leader's.
    pub logged: Timestamp,
    pub header: Header,
    stored_header: Header,
    pub extras: Extras,
    stored_extras: Extras,
    /// While it is `Some`, changes to extents are listed here instead of being made.
    pub deferred: Option<Vec<Splice>>,
    /// How many more files' locks this command may free.
    pub lock_budget: usize,
    has_written: bool,
}

impl<'a> State<'a> {
    pub fn open(table: &'a mut dyn Table, now: Timestamp) -> Result<Self, TableError> {
        let (header, extras) = (query::header(table)?, query::extras(table)?);
        Ok(Self {
            table,
            now,
            logged: now,
            header,
            stored_header: header,
            extras,
            stored_extras: extras,
            deferred: None,
            lock_budget: if extras.level >= Level::TWO {
                LOCKS_PER_COMMAND
            } else {
                usize::MAX
            },
            has_written: false,
        })
    }

    pub fn close(mut self) -> Result<(), TableError> {
        if self.extras != self.stored_extras {
            self.put(keys::extras(), &{ self.extras })?;
        }
        if !self.has_written && self.header == self.stored_header {
            return Ok(());
        }
        self.put(
            keys::header(),
            &Header {
                changed: self.now,
                ..self.header
            },
        )
    }

    pub fn view(&self) -> &dyn View {
        self.table
    }

    pub fn put<T: Serialize>(&mut self, key: Key<T>, record: &T) -> Result<(), TableError> {
        let key = key.into_bytes();
        let value = postcard::to_io(record, Vec::with_capacity(USUAL_RECORD_BYTES))
            .map_err(|_| TableError::Damaged(key.clone()))?;
        snapshots::preserve(self, &key, Some(&value))?;
        self.table.put(key, value);
        self.has_written = true;
        Ok(())
    }

    pub fn delete<T>(&mut self, key: Key<T>) -> Result<(), TableError> {
        snapshots::preserve(self, key.as_bytes(), None)?;
        self.table.delete(key.into_bytes());
        self.has_written = true;
        Ok(())
    }

    /// Puts the record, or deletes it for `None`.
    pub fn set<T: Serialize>(&mut self, key: Key<T>, record: Option<&T>) -> Result<(), TableError> {
        match record {
            Some(record) => self.put(key, record),
            None => self.delete(key),
        }
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode, Failure> {
        query::inode(self.view(), ino)
    }

    /// Stores an inode that an operation has changed.
    pub fn save(&mut self, mut inode: Inode) -> Result<Attr, TableError> {
        rules::raise_version(&mut inode.attr);
        self.put(keys::inode(inode.attr.ino), &inode)?;
        Ok(inode.attr)
    }
}
