//! The flags that describe a local cluster's nodes.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Result, ensure};
use clap::{Args, value_parser};
use rdfs_common::map::FoundingNode;

const DEFAULT_NODES: usize = 3;
const MAX_NODES: u8 = 128;

#[derive(Args, Clone, Debug, Default)]
pub struct Shape {
    /// How many nodes [default: 3]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..=i64::from(MAX_NODES)))]
    nodes: Option<u8>,
    /// How many nodes are awake in each gear, such as 3,6
    #[arg(long, value_name = "A,B,...", value_delimiter = ',')]
    gears: Option<Vec<usize>>,
    /// Divide the nodes among this many racks, round-robin [default: a rack each]
    #[arg(long, value_name = "R", value_parser = value_parser!(u8).range(1..))]
    racks: Option<u8>,
    /// Each node's relative compute power; stronger nodes keep more copies
    #[arg(long, value_name = "K1,K2,...", value_delimiter = ',', value_parser = value_parser!(u32).range(1..))]
    capacity: Option<Vec<u32>>,
}

impl Shape {
    /// How many nodes a new cluster gets, if the flags agree on that.
    pub fn count(&self) -> Result<usize> {
        let top_gear = self.gears.as_ref().and_then(|gears| gears.last().copied());
        let capacities = self.capacity.as_ref().map(Vec::len);
        let count = self.nodes.map(usize::from).or(top_gear).or(capacities);
        let count = count.unwrap_or(DEFAULT_NODES);
        if let Some(gears) = &self.gears {
            ensure!(
                !gears.contains(&0) && gears.is_sorted_by(|lower, higher| lower < higher),
                "--gears counts the nodes awake in each gear, so it must rise from 1 or more, as in 3,6"
            );
            ensure!(
                top_gear == Some(count),
                "--gears must end with the number of nodes, {count}"
            );
        }
        ensure!(
            capacities.is_none_or(|given| given == count),
            "--capacity must give one number for each of the {count} nodes"
        );
        ensure!(
            count <= MAX_NODES.into(),
            "a local cluster has at most {MAX_NODES} nodes"
        );
        Ok(count)
    }

    pub fn nodes(&self, ports: &[u16]) -> Vec<FoundingNode> {
        let node = |(index, &port): (usize, &u16)| FoundingNode {
            name: format!("n{}", index + 1),
            address: SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into(),
            rack: format!(
                "r{}",
                self.racks.map_or(index, |racks| index % usize::from(racks)) + 1
            ),
            gear: (self.gears.iter().flatten())
                .filter(|&&awake| awake <= index)
                .fold(1, |gear, _| gear + 1),
            watts: None,
            capacity: self
                .capacity
                .as_ref()
                .and_then(|all| all.get(index).copied()),
        };
        ports.iter().enumerate().map(node).collect()
    }

    /// The first flag that was given and does not describe `existing`.
    pub fn contradiction(&self, existing: &[FoundingNode]) -> Option<&'static str> {
        let wanted = self.nodes(&vec![0; existing.len()]);
        let differ = |same: fn(&FoundingNode, &FoundingNode) -> bool| {
            !wanted.iter().zip(existing).all(|(a, b)| same(a, b))
        };
        let miscounted = self.count().ok() != Some(existing.len());
        let flags = [
            ("--nodes", self.nodes.is_some() && miscounted),
            (
                "--gears",
                self.gears.is_some() && (miscounted || differ(|a, b| a.gear == b.gear)),
            ),
            (
                "--racks",
                self.racks.is_some() && differ(|a, b| a.rack == b.rack),
            ),
            (
                "--capacity",
                self.capacity.is_some() && (miscounted || differ(|a, b| a.capacity == b.capacity)),
            ),
        ];
        flags
            .into_iter()
            .find_map(|(flag, wrong)| wrong.then_some(flag))
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    fn shape(flags: &str) -> Shape {
        #[derive(Parser)]
        struct Line {
            #[command(flatten)]
            shape: Shape,
        }
        Line::parse_from(["up"].into_iter().chain(flags.split_whitespace())).shape
    }

    fn nodes(flags: &str) -> Vec<FoundingNode> {
        shape(flags).nodes(&vec![1; shape(flags).count().unwrap()])
    }

    #[test]
    fn gears_fill_in_order_and_racks_are_assigned_round_robin() {
        let nodes = nodes("--gears 1,3,4 --racks 3");
        let places: Vec<_> = nodes.iter().map(|node| (node.gear, &*node.rack)).collect();
        assert_eq!(places, [(1, "r1"), (2, "r2"), (2, "r3"), (3, "r1")]);
    }

    #[test]
    fn flags_that_disagree_are_refused() {
        for flags in [
            "--gears 3,3",
            "--gears 0,3",
            "--gears 999",
            "--nodes 4 --gears 3,6",
            "--nodes 3 --capacity 1,2",
        ] {
            assert!(shape(flags).count().is_err(), "{flags}");
        }
    }

    #[test]
    fn only_a_flag_that_is_given_can_contradict_a_cluster() {
        let existing = nodes("--gears 2,4 --racks 2");
        for (flags, contradiction) in [
            ("", None),
            ("--nodes 4 --gears 2,4", None),
            ("--racks 2", None),
            ("--nodes 3", Some("--nodes")),
            ("--gears 2,5", Some("--gears")),
            ("--racks 3", Some("--racks")),
            ("--capacity 1,1,1,1", Some("--capacity")),
        ] {
            assert_eq!(
                shape(flags).contradiction(&existing),
                contradiction,
                "{flags}"
            );
        }
    }
}
