//! The cluster's status as it concerns placement, tiers and copies.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use crate::map::{ClusterMap, NodeInfo, Standing};
use crate::tier::Tier;
use crate::wire::{Measures, NodeReport, ShardReport, TierSpace};

#[derive(Clone, Debug, Default, Serialize)]
pub struct PolicyStatus {
    /// Small files count as warm.
    pub tiers: TierSpace,
    /// How cold files are coded, such as `6+4`.
    pub code: Option<String>,
    pub deadline_misses: u64,
    pub measured: Vec<Measured>,
    /// Remarks for the operator that are not warnings, such as why nothing is erasure-coded.
    pub notes: Vec<String>,
}

/// One node that answered. Times are for a block of 4 MiB.
#[derive(Clone, Debug, Serialize)]
pub struct Measured {
    pub name: String,
    /// As configured, or else as detected.
    pub capacity: u32,
    pub disk_seconds: Option<f64>,
    /// The time from each sender to this node, by the sender's name.
    pub network_seconds: BTreeMap<String, f64>,
    /// Since it started.
    pub deadline_misses: u64,
}

impl Measured {
    fn new(map: &ClusterMap, node: &NodeInfo, measures: &Measures) -> Self {
        let seconds = |micros: u32| f64::from(micros) / 1e6;
        let links = measures.network_micros.iter();
        Self {
            name: node.name.clone(),
            capacity: node.capacity.unwrap_or(measures.capacity),
            deadline_misses: measures.deadline_misses,
            disk_seconds: measures.disk_micros.map(seconds),
            network_seconds: links
                .filter_map(|(from, micros)| {
                    Some((map.node(*from)?.name.clone(), seconds(*micros)))
                })
                .collect(),
        }
    }
}

impl PolicyStatus {
    /// The nodes' reports are in the order of the map's present nodes.
    pub fn new(
        map: &ClusterMap,
        nodes: &[Option<NodeReport>],
        shards: &[Option<ShardReport>],
    ) -> Self {
        let mut status = Self::default();
        for (node, report) in map.present_nodes().zip(nodes) {
            if let Some(NodeReport { measures, .. }) = report {
                status.deadline_misses = status
                    .deadline_misses
                    .saturating_add(measures.deadline_misses);
                status.measured.push(Measured::new(map, node, measures));
            }
        }
        for shard in shards.iter().flatten() {
            for tier in [Tier::Hot, Tier::Warm, Tier::Cold] {
                let (sum, of_shard) = (status.tiers.of(tier), *{ shard.tiers.space }.of(tier));
                sum.file_bytes = sum.file_bytes.saturating_add(of_shard.file_bytes);
                sum.stored_bytes = sum.stored_bytes.saturating_add(of_shard.stored_bytes);
            }
        }
        if let Some(ShardReport { tiers, .. }) = shards.iter().flatten().next() {
            status.code = tiers.code.map(|code| code.to_string());
            if tiers.code.is_none() {
                status.notes.push(format!(
                    "cold files are not erasure-coded: {}",
                    tiers.no_code
                ));
            }
        }
        status.notes.extend(rack_note(map));
        status
    }
}

/// Warns if some rack must hold all copies of a block, or more than two.
fn rack_note(map: &ClusterMap) -> Option<String> {
    let members = map
        .nodes
        .iter()
        .filter(|node| node.standing == Standing::Member);
    let racks = members
        .map(|node| &node.rack)
        .collect::<BTreeSet<_>>()
        .len();
    let copies = map.wanted_copies();
    match racks {
        1 if copies > 1 => {
            Some("too few racks: all copies are in one rack, and would be lost with it".into())
        }
        _ if copies > 2 * racks => Some(format!(
            "too few racks: {copies} copies in {racks} racks means that some rack holds more than two"
        )),
        _ => None,
    }
}
