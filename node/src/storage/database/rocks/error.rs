//! Tells RocksDB's reports of damage from its other failures.

use rocksdb::ErrorKind;

use crate::storage::database::DatabaseError;

impl From<rocksdb::Error> for DatabaseError {
    fn from(error: rocksdb::Error) -> Self {
        // RocksDB has no error code for these losses, only a message.
        let lost_a_file = ["No such file or directory", "Column family not found"]
            .iter()
            .any(|words| error.as_ref().contains(words));
        if lost_a_file || error.kind() == ErrorKind::Corruption || is_unreadable(error.as_ref()) {
            Self::DamagedFile(error.into_string())
        } else {
            Self::Failed(error.into_string())
        }
    }
}

/// Whether the disk could not give back what it was given. A write that fails is no such case:
/// what was stored before it is still sound.
fn is_unreadable(message: &str) -> bool {
    const CAUSES: [&str; 3] = [
        "Input/output error",
        "Bad message",
        "Structure needs cleaning",
    ];
    const READS: [&str; 6] = [
        "while pread",
        "while reading",
        "while opening a file for sequentially reading",
        "while open a file for random read",
        "while prefetching",
        "while stat a file",
    ];
    let lowered = message.to_lowercase();
    CAUSES.iter().any(|words| message.contains(words))
        && READS.iter().any(|words| lowered.contains(words))
}
