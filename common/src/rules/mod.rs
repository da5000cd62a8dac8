//! What an operation requires of an inode, and what it does to its attributes.
//!
//! A shard applies these rules to its log, and a mount uses them to predict the result of an
//! operation that it has not sent yet. A `check_` function changes nothing, and the others cannot
//! fail.
//!
//! Every replica must compute the same from the same log, so the results, and the order of the
//! checks, are part of the stored format. Changing one needs a new level.

pub mod attributes;
pub mod files;
pub mod names;

use crate::inode::Attr;
use crate::wire::FsError;

pub fn ensure(condition: bool, otherwise: FsError) -> Result<(), FsError> {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// Once for each inode that an operation makes or changes, after all the other rules.
pub fn raise_version(attr: &mut Attr) {
    attr.version += 1;
}
