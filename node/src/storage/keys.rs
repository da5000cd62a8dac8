//! The layout of the database. Numbers are big-endian, so that keys sort as they do.
//!
//! | Family | Key                       | Value                                       |
//! |--------|---------------------------|---------------------------------------------|
//! | state  | `a` group                 | how far the group has applied, and where    |
//! | state  | `d`                       | the disk that this database was made for    |
//! | state  | `f` group                 | where the log ended when it was retired     |
//! | state  | `g` group                 | nothing: the group has a replica here       |
//! | state  | `l` name                  | a node-local record                         |
//! | state  | `p` group                 | the last purged entry                       |
//! | state  | `q` group                 | what was staged for a restore, once whole   |
//! | state  | `r` group key             | a row that is staged for a restore          |
//! | state  | `s` group generation key  | a row of the group's table                  |
//! | state  | `v` group                 | the vote                                    |
//! | log    | group index               | an entry                                    |

use rdfs_common::ids::{GroupId, ShardId};

pub const DISK: &[u8] = b"d";
pub const FIRST_REPLICA: &[u8] = b"g";
pub const PAST_REPLICAS: &[u8] = b"h";
pub const FIRST_STAGED: &[u8] = b"q";
pub const PAST_STAGED: &[u8] = b"s";

pub fn applied(group: GroupId) -> [u8; 4] {
    tagged(b'a', group)
}

pub fn floor(group: GroupId) -> [u8; 4] {
    tagged(b'f', group)
}

pub fn replica(group: GroupId) -> [u8; 4] {
    tagged(b'g', group)
}

pub fn group_of_replica(key: &[u8]) -> Option<GroupId> {
    match *key {
        [b'g', 0, 0, 0] => Some(GroupId::Map),
        [b'g', 1, high, low] => Some(GroupId::Shard(ShardId(u16::from_be_bytes([high, low])))),
        _ => None,
    }
}

pub fn local(name: &str) -> Vec<u8> {
    [b"l", name.as_bytes()].concat()
}

pub fn purged(group: GroupId) -> [u8; 4] {
    tagged(b'p', group)
}

pub fn staged(group: GroupId) -> [u8; 4] {
    tagged(b'q', group)
}

pub fn staged_row(group: GroupId, key: &[u8]) -> Vec<u8> {
    [&tagged(b'r', group)[..], &[0], key].concat()
}

pub fn past_staged_rows(group: GroupId) -> Vec<u8> {
    [&tagged(b'r', group)[..], &[1]].concat()
}

pub fn row(group: GroupId, generation: u64, key: &[u8]) -> Vec<u8> {
    [&tagged(b's', group)[..], &generation.to_be_bytes(), key].concat()
}

/// The table's own key within a key made by [`row`].
pub fn key_of_row(row: &[u8]) -> &[u8] {
    row.get(4 + size_of::<u64>()..).unwrap_or_default()
}

pub fn vote(group: GroupId) -> [u8; 4] {
    tagged(b'v', group)
}

pub fn entry(group: GroupId, index: u64) -> Vec<u8> {
    [&group_bytes(group)[..], &index.to_be_bytes()].concat()
}

fn tagged(tag: u8, group: GroupId) -> [u8; 4] {
    let [kind, high, low] = group_bytes(group);
    [tag, kind, high, low]
}

fn group_bytes(group: GroupId) -> [u8; 3] {
    match group {
        GroupId::Map => [0; 3],
        GroupId::Shard(shard) => {
            let [high, low] = shard.0.to_be_bytes();
            [1, high, low]
        }
    }
}
