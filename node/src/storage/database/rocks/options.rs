//! How RocksDB is tuned. It holds at most 96 MiB of memtables and 32 MiB of cache, and sheds
//! most of that once writing stops.

use rdfs_common::limits::MIB;
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, ColumnFamilyDescriptor, DBCompressionType,
    DBRecoveryMode, DEFAULT_COLUMN_FAMILY_NAME, LogLevel, Options,
};

use crate::storage::database::store::Family;

pub const STATE_FAMILY: &str = DEFAULT_COLUMN_FAMILY_NAME;
pub const LOG_FAMILY: &str = "log";

/// The format of the table files that release 1 writes. RocksDB's default rises with its releases,
/// and a node that was rolled back would take a newer file for a damaged one.
const TABLE_FORMAT_VERSION: i32 = 7;

pub const CACHE_BYTES: usize = 32 * MIB;
const MEMTABLE_BYTES: usize = 16 * MIB;
/// RocksDB also sets this much aside on the disk for its first write-ahead log.
const OPENING_MEMTABLE_BYTES: usize = 4 * MIB;
/// Less than these is not worth a new file, or reading again.
pub const RESTING_MEMTABLE_BYTES: usize = 3 * MIB;
pub const RESTING_CACHE_BYTES: usize = 8 * MIB;
const MEMTABLES_PER_FAMILY: i32 = 3;
/// Bounds the time to start after a crash.
const MAX_WAL_BYTES: u64 = 64 << 20;
const MAX_MANIFEST_BYTES: usize = 16 * MIB;
const MAX_OPEN_FILES: i32 = 256;
const MAX_INFO_LOG_BYTES: usize = MIB;
const INFO_LOGS: usize = 2;
const BLOOM_BITS_PER_KEY: f64 = 10.0;
const MEMTABLE_BLOOM_SHARE: f64 = 0.02;
/// A file is compacted early if half of any run of this many rows are deletions, as after `rm -r`.
const DELETION_WINDOW_ROWS: usize = 8192;
const MIN_MEMTABLE_BYTES: u64 = MIB as u64;
/// As RocksDB has it by default.
const MAX_TABLE_BYTES: u64 = 64 << 20;

/// The options that bound what a flush or a compaction writes before it deletes anything. That
/// comes to about eight units, and so to half of the reserve.
pub fn sizes(reserve_bytes: u64) -> [(&'static str, u64); 5] {
    let unit = (reserve_bytes / 16).max(MIN_MEMTABLE_BYTES);
    let (memtable, table) = (
        unit.min(MEMTABLE_BYTES as u64),
        (unit / 2).min(MAX_TABLE_BYTES),
    );
    [
        ("write_buffer_size", memtable),
        ("arena_block_size", memtable / 16),
        ("target_file_size_base", table),
        ("max_bytes_for_level_base", 4 * unit.min(MAX_TABLE_BYTES)),
        ("max_compaction_bytes", (4 * unit).min(25 * table)),
    ]
}

pub fn name(family: Family) -> &'static str {
    match family {
        Family::State => STATE_FAMILY,
        Family::Log => LOG_FAMILY,
    }
}

pub fn database(recovery: DBRecoveryMode) -> Options {
    let mut options = Options::default();
    options.set_wal_recovery_mode(recovery);
    options.set_track_and_verify_wals_in_manifest(true);
    options.set_max_total_wal_size(MAX_WAL_BYTES);
    options.set_max_manifest_file_size(MAX_MANIFEST_BYTES);
    options.set_max_open_files(MAX_OPEN_FILES);
    // A sync of the WAL may have to wait for whatever else is dirty on the file system.
    options.set_bytes_per_sync(MIB as u64);
    // Writers would spin for each other, on machines that have few cores to spare.
    options.set_enable_write_thread_adaptive_yield(false);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    options.set_log_level(LogLevel::Warn);
    options.set_max_log_file_size(MAX_INFO_LOG_BYTES);
    options.set_keep_log_file_num(INFO_LOGS);
    options
}

pub fn families(cache: &Cache) -> [ColumnFamilyDescriptor; 2] {
    let mut state = family(cache, true);
    state.set_compression_type(DBCompressionType::Lz4);
    state.set_memtable_whole_key_filtering(true);
    state.set_memtable_prefix_bloom_ratio(MEMTABLE_BLOOM_SHARE);
    state.add_compact_on_deletion_collector_factory(
        DELETION_WINDOW_ROWS,
        DELETION_WINDOW_ROWS / 2,
        0.5,
    );
    // Entries are soon purged and seldom read.
    let mut log = family(cache, false);
    log.set_compression_type(DBCompressionType::None);
    [
        ColumnFamilyDescriptor::new(STATE_FAMILY, state),
        ColumnFamilyDescriptor::new(LOG_FAMILY, log),
    ]
}

fn family(cache: &Cache, has_point_reads: bool) -> Options {
    let mut table = BlockBasedOptions::default();
    table.set_format_version(TABLE_FORMAT_VERSION);
    table.set_block_cache(cache);
    // Indexes and filters grow with the data, so they are cached in parts like the data.
    table.set_cache_index_and_filter_blocks(true);
    table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    if has_point_reads {
        table.set_bloom_filter(BLOOM_BITS_PER_KEY, false);
        table.set_partition_filters(true);
    }
    let mut options = Options::default();
    options.set_block_based_table_factory(&table);
    // Both last only until `sizes` are set: with RocksDB's own, opening could fill a small disk.
    options.set_write_buffer_size(OPENING_MEMTABLE_BYTES);
    options.set_disable_auto_compactions(true);
    options.set_max_write_buffer_number(MEMTABLES_PER_FAMILY);
    options
}
