//! The bounds that nodes and mounts agree on.

use std::time::Duration;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_SYMLINK_BYTES: usize = 4095;
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;
/// Names of one file. A directory's subdirectories are not limited.
pub const MAX_LINKS: u32 = 65_000;
pub const MAX_XATTR_VALUE_BYTES: usize = 64 * KIB;
/// All of an inode's xattr names, each with its NUL: the most that `listxattr` can return.
pub const MAX_XATTR_LIST_BYTES: usize = 64 * KIB;
pub const MAX_LOCKS_PER_FILE: usize = 4096;
pub const MAX_SNAPSHOTS: usize = 1024;
/// The name, in any directory, that leads to its snapshots.
pub const SNAPSHOTS_NAME: &[u8] = b".snapshots";
/// How long a kernel may go on showing a snapshot that has been deleted.
pub const SNAPSHOT_NAME_TTL: Duration = Duration::from_millis(100);

pub const MAX_BLOCK_BYTES: usize = 4 * MIB;
/// A block up to this size travels in the shard's log and is stored with the inode.
pub const MAX_INLINE_BYTES: usize = 32 * KIB;
/// A write up to this size is queued before its block is stored, and is kept inline if that fails.
pub const MAX_QUEUED_WRITE_BYTES: usize = 256 * KIB;
/// Each run of this many bytes in a block has a checksum of its own.
pub const CHUNK_BYTES: usize = 16 * KIB;
/// What a block that a shard has made says of itself. It fits in the header of its files.
pub const MAX_LABEL_BYTES: usize = 3000;
pub const MAX_COPIES: usize = 16;
/// Ranges of a file that one write may fill.
pub const MAX_PIECES_PER_WRITE: usize = 1024;

/// The largest encoded message. Block bytes travel beside messages, not in them.
pub const MAX_FRAME_BYTES: usize = 4 * MIB;
pub const MAX_BATCH_OPERATIONS: usize = 256;
/// The [weight](crate::wire::Operation::weight_bytes) of one batch.
pub const MAX_BATCH_BYTES: usize = 512 * KIB;
/// The most that a mount may have queued for one shard and not yet committed, by weight.
pub const MAX_BEHIND_BYTES: usize = 4 * MIB;
pub const MAX_INODES_PER_CLAIM: usize = 256;

/// How long a heartbeat keeps a mount's leases valid, counted from when it was sent.
pub const LEASE: Duration = Duration::from_secs(2);
/// About how long a leader delays its reply to a heartbeat, in case it has a recall to send.
pub const HEARTBEAT_HOLD: Duration = Duration::from_millis(500);
