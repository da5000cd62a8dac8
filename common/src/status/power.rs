//! What the nodes draw, and what sleeping has saved.

use serde::Serialize;

use crate::inode::Timestamp;
use crate::map::{ClusterMap, Power, Standing};

/// Estimates. Watts count only for the nodes that have been given a figure.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct PowerUse {
    pub watts: u64,
    pub top_gear_watts: u64,
    pub saved_watt_hours: f64,
    pub saved_node_hours: f64,
}

impl PowerUse {
    pub(super) fn of(map: &ClusterMap, now: Timestamp) -> Self {
        let mut power = Self::default();
        for node in &map.nodes {
            let watts = node.watts.unwrap_or(0);
            // What a removed node saved stays saved, and grows no more.
            let mut slept_seconds = node.slept_seconds;
            if node.standing != Standing::Removed {
                slept_seconds = node.slept_seconds_at(now);
                power.top_gear_watts += u64::from(watts);
                if !matches!(node.power, Power::Asleep(_)) {
                    power.watts += u64::from(watts);
                }
            }
            let hours = slept_seconds as f64 / 3600.0;
            power.saved_watt_hours += f64::from(watts) * hours;
            power.saved_node_hours += hours;
        }
        power
    }
}
