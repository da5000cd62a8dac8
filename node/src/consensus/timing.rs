//! Timeouts, and the rest of Raft's configuration.
//!
//! A follower refuses other candidates for [`ELECTION_MAX`] after it last heard from its leader or
//! was started, and campaigns one election timeout after that. So a dead leader is replaced in 1.5
//! to 1.8 s, and a live one can stall for over a second without being deposed.

use std::time::Duration;

use openraft::{Config, SnapshotPolicy};
use rdfs_common::beat::BEAT;
use rdfs_common::ids::GroupId;

pub const HEARTBEAT: Duration = BEAT;
const ELECTION_MIN: Duration = Duration::from_millis(600);
const ELECTION_MAX: Duration = Duration::from_millis(900);

/// How long after sending a message that a majority answered a leader may read without asking.
pub const READ_LEASE: Duration = Duration::from_millis(500);
const _: () = assert!(READ_LEASE.as_millis() < ELECTION_MAX.as_millis());

/// The next step of an election waits for up to two replicas' syncs, each of which may have to wait
/// for one that is under way. One more is to spare.
pub const SYNCS_PER_ELECTION_STEP: u32 = 5;
pub const MAX_POSTPONEMENT: Duration = Duration::from_secs(20);

/// A leader that has not heard from a majority for this long fails the calls that wait on it.
pub const MAJORITY_TIMEOUT: Duration = Duration::from_secs(2);
/// How often a waiting call checks that its wait can still end.
pub const RECHECK: Duration = Duration::from_millis(100);
pub const TRANSFER_TIMEOUT: Duration = Duration::from_secs(3);
/// The longest that a node which is told to stop waits for others to lead its groups.
pub const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(3);
pub const HAND_OVER_RETRY: Duration = Duration::from_millis(200);
/// A replica that answered within this time is up.
pub const RECENT: Duration = Duration::from_secs(1);

/// For an answer that needs no disk.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// For an answer that waits for a sync. Sending again does not make a disk faster, and the
/// connection notices a dead node long before this.
pub const SYNCED_ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
pub const SNAPSHOT_STEP_TIMEOUT: Duration = Duration::from_secs(30);
/// A voter that has not opened the group yet refuses, and is asked again after this.
pub const VOTE_RETRY: Duration = Duration::from_millis(50);
/// How long news of a commit waits for an entry to travel with.
pub const COMMIT_LINGER: Duration = Duration::from_millis(10);

const MAX_ENTRIES_PER_APPEND: u64 = 1024;
const MAX_QUEUED_REQUESTS: u64 = 1024;

pub fn config(group: GroupId) -> Config {
    Config {
        cluster_name: group.to_string(),
        heartbeat_interval: HEARTBEAT.as_millis() as u64,
        election_timeout_min: ELECTION_MIN.as_millis() as u64,
        election_timeout_max: ELECTION_MAX.as_millis() as u64,
        backoff: Some("20ms 40ms ...500ms".into()),
        // `upkeep` sends the heartbeats.
        enable_tick: false,
        enable_pre_vote: Some(true),
        // Switched on once the log has reached its floor.
        enable_elect: false,
        // A restarted leader would campaign at once, whatever its floor and without a pre-vote.
        enable_leader_restore: Some(false),
        // A retired replica may come back empty. Its floor keeps that safe.
        allow_log_reversion: Some(true),
        // The log is purged by `upkeep`, which counts bytes too.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: MAX_ENTRIES_PER_APPEND,
        api_channel_size: Some(MAX_QUEUED_REQUESTS),
        ..Config::default()
    }
}
