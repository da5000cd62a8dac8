//! What a node keeps on its disk: one RocksDB, and block files.

pub mod blocks;
pub mod data_dir;
pub mod database;
pub mod disk;
pub mod history;
pub(crate) mod keys;
pub(crate) mod runs;

pub use self::data_dir::{DataDir, DataDirError, Owner};
pub use self::database::{Database, DatabaseError};
