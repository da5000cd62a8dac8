//! Shifting gears: the edits to the map, the reasons to refuse them, and the reasons to wake.

use rdfs_common::inode::Timestamp;
use rdfs_common::map::{ClusterMap, NodeInfo, Power, Standing};
use rdfs_common::wire::{AssignGear, Refusal};

use super::map::rejected;
use super::redundancy::lost_with_only;
use super::repair::Class;
use super::stripes::StripeClass;
use super::{ClusterView, NodeView};

/// A disk is filling when less than this share of it is free, and less than `AMPLE_BYTES`.
const FILLING_SHARE: u64 = 10;
const AMPLE_BYTES: u64 = 16 << 30;

pub fn set_power(node: &mut NodeInfo, power: Power, now: Timestamp) {
    node.slept_seconds = node.slept_seconds_at(now);
    (node.power, node.power_since) = (power, now);
}

/// Starts the nodes above `gear` on their way to sleep, and calls the others back.
pub fn shift(map: &mut ClusterMap, gear: u8, now: Timestamp) {
    let (limit, version) = ((gear < map.top_gear()).then_some(gear), map.version + 1);
    if limit != map.gear_limit {
        (map.gear_limit, map.shift_version) = (limit, version);
    }
    for node in map
        .nodes
        .iter_mut()
        .filter(|node| node.standing != Standing::Removed)
    {
        // With no limit, that includes a draining node whose gear no member has.
        match (limit.is_none_or(|gear| node.gear <= gear), node.power) {
            (true, Power::Settling) => set_power(node, Power::Awake, now),
            (true, Power::Asleep(holdings)) => {
                set_power(node, Power::Waking { holdings, version }, now)
            }
            // One that was being woken may be up by now, so it is put to sleep like any other.
            (false, Power::Awake | Power::Waking { .. }) => set_power(node, Power::Settling, now),
            _ => {}
        }
    }
}

/// How many of these blocks could be read now, and could not with only `gear` awake.
pub fn uncovered(
    cluster: &ClusterView,
    classes: &[Class],
    stripes: &[StripeClass],
    gear: u8,
) -> u64 {
    lost_with_only(cluster, classes, stripes, |node| {
        node.gear <= gear && node.is_up()
    })
}

pub fn is_little(used_bytes: u64, free_bytes: u64) -> bool {
    free_bytes < AMPLE_BYTES.min(used_bytes.saturating_add(free_bytes) / FILLING_SHARE)
}

pub fn is_filling(node: &NodeView) -> bool {
    node.is_up() && (is_little(node.used_bytes, node.free_bytes) || !node.has_room())
}

/// Why the nodes up to `gear` cannot be left to themselves. `has_failed` says whether a node has
/// been down for long enough to count.
pub fn trouble(
    map: &ClusterMap,
    cluster: &ClusterView,
    gear: u8,
    has_failed: impl Fn(&NodeView) -> bool,
) -> Option<String> {
    cluster
        .nodes
        .iter()
        .filter(|node| node.gear <= gear && !node.resting)
        .find_map(|node| {
            let name = &map.holder(node.disk)?.name;
            if !node.is_up() {
                has_failed(node).then(|| format!("{name} is down"))
            } else if node.failing {
                Some(format!("{name} cannot write to its disk"))
            } else {
                is_filling(node).then(|| format!("{name} is nearly full"))
            }
        })
}

pub fn check_gear(map: &ClusterMap, gear: u8) -> Result<(), Refusal> {
    match (map.low_gear(), map.top_gear()) {
        (low, top) if (low..=top).contains(&gear) => Ok(()),
        (low, top) if low == top => Err(rejected(format!(
            "every node is in gear {top}; give some a higher one with `rdfs gear assign`"
        ))),
        (low, top) => Err(rejected(format!(
            "there is no gear {gear}: this cluster has {low} to {top}"
        ))),
    }
}

pub fn check_no_drain(map: &ClusterMap, gear: u8) -> Result<(), Refusal> {
    let draining = map
        .nodes
        .iter()
        .find(|node| node.standing == Standing::Draining);
    draining.map_or(Ok(()), |node| {
        Err(rejected(format!(
            "cannot shift to gear {gear}: {} is draining",
            node.name
        )))
    })
}

/// Refuses a shift down that would leave anything out of reach.
pub fn check_shift_down(
    map: &ClusterMap,
    cluster: &ClusterView,
    classes: &[Class],
    stripes: &[StripeClass],
    gear: u8,
) -> Result<(), Refusal> {
    let refuse = |reason: String| Err(rejected(format!("cannot shift to gear {gear}: {reason}")));
    match (
        trouble(map, cluster, gear, |_| true),
        uncovered(cluster, classes, stripes, gear),
    ) {
        (None, 0) => Ok(()),
        (Some(trouble), 0) => refuse(trouble),
        (Some(trouble), blocks) => refuse(format!(
            "{trouble}, and {blocks} blocks have no other copy in that gear"
        )),
        (None, blocks) => refuse(format!(
            "{blocks} blocks have no copy in that gear yet; `rdfs wait` returns when they do"
        )),
    }
}

pub fn ensure_all_awake(map: &ClusterMap) -> Result<(), Refusal> {
    if map.present_nodes().all(|node| node.power == Power::Awake) {
        return Ok(());
    }
    Err(rejected(format!(
        "this needs every node awake: run `rdfs gear set {} --wait` first",
        map.top_gear()
    )))
}

/// Repair then gives each block a copy in the new lowest gear.
pub fn assign(
    map: &mut ClusterMap,
    &AssignGear {
        node: id,
        gear,
        watts,
    }: &AssignGear,
) -> Result<(), Refusal> {
    let old = map
        .node(id)
        .filter(|_| gear > 0)
        .ok_or(Refusal::Malformed)?
        .gear;
    if gear != old {
        ensure_all_awake(map)?;
    }
    let stays_awake =
        |node: &NodeInfo| node.id != id && node.gear == 1 && node.standing == Standing::Member;
    if old == 1 && gear > 1 && !map.nodes.iter().any(stays_awake) {
        return Err(rejected("no node would be left in gear 1"));
    }
    for node in map.nodes.iter_mut().filter(|node| node.id == id) {
        (node.gear, node.watts) = (gear, watts.or(node.watts));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use rdfs_common::ids::DiskId;
    use rdfs_common::ids::NodeId;
    use rdfs_common::map::FoundingNode;

    use super::*;

    #[test]
    fn a_draining_node_stays_awake_though_no_member_has_its_gear() {
        let node = |id: u16, gear, standing| {
            let node = FoundingNode {
                name: format!("n{id}"),
                address: "127.0.0.1:1".parse().unwrap(),
                rack: String::new(),
                gear,
                capacity: None,
                watts: None,
            };
            NodeInfo {
                standing,
                ..NodeInfo::new(DiskId::new(NodeId(id), 1), node)
            }
        };
        let mut map = ClusterMap {
            nodes: vec![node(1, 1, Standing::Member), node(2, 2, Standing::Draining)],
            ..ClusterMap::default()
        };
        shift(&mut map, 1, Timestamp::default());
        assert!(map.nodes.iter().all(|node| node.power == Power::Awake));
    }
}
