//! Whether the cluster's level can be raised, and if not, who is in the way.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::ids::{MountId, NodeId, ShardId};
use crate::level::Level;
use crate::map::{ClusterMap, Power};
use crate::wire::SeenMount;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct UpgradeStatus {
    /// The highest level that the program which asked knows.
    pub top_level: Level,
    /// `rdfs upgrade finish` would raise the level now.
    pub can_finish: bool,
    /// Why it would not, each naming a node or a mount. Empty at the top level.
    pub obstacles: Vec<String>,
}

/// What the nodes said of versions. What is absent here is unknown.
#[derive(Default)]
pub(super) struct Versions {
    pub nodes: BTreeMap<NodeId, u32>,
    pub shards: BTreeMap<ShardId, Level>,
    mounts: BTreeMap<MountId, (SeenMount, u32)>,
    /// With the name of its credential, where a leader knows it.
    sessions: BTreeMap<MountId, Option<String>>,
}

impl Versions {
    pub fn add_mount(&mut self, mount: SeenMount, version: u32) {
        self.mounts.insert(mount.id, (mount, version));
    }

    pub fn add_session(&mut self, mount: MountId, credential: Option<String>) {
        let known = self.sessions.entry(mount).or_default();
        *known = known.take().or(credential);
    }

    pub fn of_mount(&self, mount: MountId) -> Option<u32> {
        self.mounts.get(&mount).map(|(_, version)| *version)
    }

    pub fn judge(&self, map: &ClusterMap) -> UpgradeStatus {
        let (top_level, mut obstacles) = (Level::TOP, Vec::new());
        let is_due = map.settings.level() < top_level;
        if is_due {
            obstacles.extend(self.nodes_in_the_way(map));
            // A shard that an old node leads tells nothing, and that node has been named.
            if obstacles.is_empty() {
                let silent = (map.shards.iter()).filter(|it| !self.shards.contains_key(&it.id));
                obstacles.extend(silent.map(|shard| {
                    format!(
                        "shard {} has no leader that has reported its level",
                        shard.id
                    )
                }));
            }
            obstacles.extend(self.mounts_in_the_way());
        }
        UpgradeStatus {
            top_level,
            can_finish: is_due && obstacles.is_empty(),
            obstacles,
        }
    }

    fn nodes_in_the_way(&self, map: &ClusterMap) -> impl Iterator<Item = String> {
        map.present_nodes().filter_map(|node| {
            let problem = match self.nodes.get(&node.id) {
                // It may be gone before it hears of the new level.
                _ if node.power != Power::Awake => format!(
                    "is asleep or shifting: run `rdfs gear set {} --wait`",
                    map.top_gear()
                ),
                None => "does not answer: start it, or remove it".into(),
                Some(version) if *version < Level::TOP.0 => {
                    format!("has version {version}: upgrade it")
                }
                Some(_) => return None,
            };
            Some(format!("{} {problem}", node.name))
        })
    }

    fn mounts_in_the_way(&self) -> impl Iterator<Item = String> {
        let old = (self.mounts.values()).filter(|(_, version)| *version < Level::TOP.0);
        let old = old.map(|(SeenMount { credential, address, .. }, version)| {
            format!("the mount of {credential} at {address} has version {version}: upgrade that machine, and mount again with `-o replace`")
        });
        let silent = (self.sessions.iter()).filter(|(id, _)| !self.mounts.contains_key(id));
        old.chain(silent.map(|(_, credential)| {
            let whose = (credential.as_ref()).map_or(String::new(), |name| format!(" of {name}"));
            format!("a mount{whose} does not answer: wait until it is back, or is fenced after `mount.fence_after`")
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::DiskId;
    use crate::map::{FoundingNode, Holdings, NodeInfo, ShardInfo};

    fn obstacles(change: impl FnOnce(&mut ClusterMap, &mut Versions)) -> Vec<String> {
        let (id, home) = (ShardId::ROOT, NodeId(1));
        let node = FoundingNode {
            name: "n1".into(),
            address: "host".parse().unwrap(),
            rack: String::new(),
            gear: 1,
            capacity: None,
            watts: None,
        };
        let mut map = ClusterMap {
            nodes: vec![NodeInfo::new(DiskId::new(home, 0), node)],
            shards: vec![ShardInfo {
                id,
                home,
                founders: Vec::new(),
            }],
            ..ClusterMap::default()
        };
        let mut versions = Versions::default();
        versions.nodes.insert(home, Level::TOP.0);
        versions.shards.insert(id, Level::ONE);
        versions.add_mount(mount(1), Level::TOP.0);
        versions.add_session(MountId(1), None);
        change(&mut map, &mut versions);
        let status = versions.judge(&map);
        let is_due = map.settings.level() < Level::TOP;
        assert_eq!(status.can_finish, is_due && status.obstacles.is_empty());
        status.obstacles
    }

    fn mount(id: u64) -> SeenMount {
        SeenMount {
            id: MountId(id),
            credential: "web".into(),
            address: "10.0.0.9:99".parse().unwrap(),
            read_only: false,
        }
    }

    #[track_caller]
    fn assert_names(start: &str, change: impl FnOnce(&mut ClusterMap, &mut Versions)) {
        let found = obstacles(change);
        assert!(found.len() == 1 && found[0].starts_with(start), "{found:?}");
    }

    #[test]
    fn whoever_is_old_or_cannot_be_asked_is_named() {
        assert!(obstacles(|_, _| ()).is_empty());
        assert_names("n1 has version 1", |_, it| {
            it.nodes.extend([(NodeId(1), 1)])
        });
        assert_names("n1 does not answer", |_, it| it.nodes.clear());
        assert_names("n1 is asleep", |map, _| {
            map.nodes[0].power = Power::Asleep(Holdings::default())
        });
        assert_names("shard 0 has no leader", |_, it| it.shards.clear());
        assert_names("the mount of web at 10.0.0.9:99 has version 1", |_, it| {
            it.add_mount(mount(2), 1)
        });
        assert_names("a mount of mail does not answer", |_, it| {
            it.add_session(MountId(2), Some("mail".into()))
        });
    }

    #[test]
    fn nothing_is_in_the_way_at_the_top_level() {
        let found = obstacles(|map, versions| {
            map.settings.raise_level(Level::TOP);
            versions.nodes.clear();
        });
        assert!(found.is_empty());
    }
}
