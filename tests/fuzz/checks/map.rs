//! The cluster map, which both messages and backups carry.

use std::hint::black_box;

use rdfs_common::inode::Timestamp;
use rdfs_common::limits::MAX_COPIES;
use rdfs_common::map::ClusterMap;
use rdfs_common::settings::{KNOWN, Settings};

pub const NOW: Timestamp = Timestamp {
    seconds: 1_800_000_000,
    nanos: 0,
};

/// The fuzzer would not guess the keys.
pub fn with_every_setting() -> ClusterMap {
    let mut map = ClusterMap::default();
    let defaults = KNOWN.iter().map(|setting| (setting.key, setting.default));
    let others = [("gear.schedule", "07:30=2,22:00=1"), ("tier.code", "6+4")];
    for (key, value) in defaults.chain(others) {
        map.settings.set(key, value).unwrap();
    }
    map
}

/// Asks what nodes, mounts and commands ask of any map that they are given.
pub fn check(map: &ClusterMap) {
    assert!(map.low_gear() <= map.top_gear());
    assert!(map.wanted_copies() <= map.awake_in(map.top_gear()));
    black_box(map.credential_warnings(NOW));
    for node in &map.nodes {
        assert!(node.slept_seconds_at(NOW) >= node.slept_seconds);
    }
    assert!((1..=MAX_COPIES).contains(&map.settings.copies()));
    black_box((map.settings.level(), map.settings.coding()));
    for (key, value) in map.settings.given() {
        check_setting(key, value);
    }
}

pub fn check_setting(key: &str, value: &str) {
    let mut settings = Settings::default();
    match settings.set(key, value) {
        Ok(()) => assert_eq!(settings.get(key), Ok(value.trim())),
        Err(_) => assert_eq!(settings, Settings::default()),
    }
}
