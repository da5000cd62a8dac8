//! Makes an assignment as even as it can be, exactly.
//!
//! A node can pass a block to any other node that the block's job may use. The loads are the most
//! even possible (the busiest is least, then the next, and so on) once no chain of such passes
//! leads to a node with room and at least two blocks fewer. A maximum flow, by Dinic's method,
//! from the nodes above some level to those below it removes every chain across that level. It
//! also splits the nodes into two parts that have nothing more to pass, and each is levelled alone.

use super::assignment::Assignment;

/// The depth of a node that is in the part being levelled, but has not been reached.
const UNREACHED: usize = usize::MAX - 1;
const OUTSIDE: usize = usize::MAX;

pub fn level(assignment: &mut Assignment) {
    let nodes = assignment.loads.len();
    let mut shares_of = vec![Vec::new(); nodes];
    for (index, share) in assignment.shares.iter().enumerate() {
        shares_of[share.node].push(index);
    }
    let usable: Vec<usize> = (0..nodes)
        .filter(|node| !shares_of[*node].is_empty())
        .collect();
    let mut network = Network {
        assignment,
        shares_of,
        depths: vec![OUTSIDE; nodes],
        cursors: vec![0; nodes],
    };
    // Each part carries a floor, since a node that is out of room stays below its part's level.
    let mut parts = vec![(usable, 0)];
    while let Some((part, floor)) = parts.pop() {
        let loads = || part.iter().map(|node| network.assignment.loads[*node]);
        let least = loads().min().unwrap_or(0).max(floor);
        let most = loads().max().unwrap_or(0);
        if most.saturating_sub(least) <= 1 {
            continue;
        }
        // Aiming at the mean moves the fewest blocks, and so keeps the most on the ring.
        let mean = loads().sum::<u64>() / part.len() as u64;
        let level = if mean < least {
            least.midpoint(most)
        } else {
            mean.clamp(least + 1, most - 1)
        };
        let (above, below) = network.split(&part, level);
        parts.extend([(above, level), (below, least)]);
    }
}

struct Network<'a> {
    assignment: &'a mut Assignment,
    shares_of: Vec<Vec<usize>>,
    /// How many passes each node is from one above the level.
    depths: Vec<usize>,
    /// How many of each node's shares are known to lead nowhere at these depths.
    cursors: Vec<usize>,
}

/// Blocks leave one share of a job for another.
#[derive(Clone, Copy)]
struct Pass {
    from: usize,
    to: usize,
}

impl Network<'_> {
    /// Returns the nodes that the remaining excess can reach, and the others.
    fn split(&mut self, part: &[usize], level: u64) -> (Vec<usize>, Vec<usize>) {
        while self.measure_depths(part, level) {
            for node in part {
                self.drain(*node, level);
            }
        }
        let halves = (part.iter()).partition(|node| self.depths[**node] != UNREACHED);
        for node in part {
            self.depths[*node] = OUTSIDE;
        }
        halves
    }

    /// Returns whether any excess can reach a node that wants it.
    fn measure_depths(&mut self, part: &[usize], level: u64) -> bool {
        let mut reached = Vec::new();
        for &node in part {
            self.cursors[node] = 0;
            self.depths[node] = UNREACHED;
            if self.assignment.loads[node] > level {
                self.depths[node] = 0;
                reached.push(node);
            }
        }
        let mut next = 0;
        while next < reached.len() && reached.len() < part.len() {
            let node = reached[next];
            next += 1;
            let shares = (self.shares_of[node].iter()).map(|share| self.assignment.shares[*share]);
            for share in shares.filter(|share| share.blocks > 0) {
                for other in self.assignment.shares(share.job) {
                    if self.depths[other.node] == UNREACHED {
                        self.depths[other.node] = self.depths[node] + 1;
                        reached.push(other.node);
                    }
                }
            }
        }
        reached.iter().any(|node| self.wanted(*node, level) > 0)
    }

    /// Passes on the excess of `source` along every chain that goes ever deeper.
    fn drain(&mut self, source: usize, level: u64) {
        let mut chain: Vec<Pass> = Vec::new();
        while self.assignment.loads[source] > level {
            let shares = &self.assignment.shares;
            let node = chain.last().map_or(source, |pass| shares[pass.to].node);
            let wanted = self.wanted(node, level);
            if wanted > 0 {
                let excess = self.assignment.loads[source] - level;
                let held = chain.iter().map(|pass| shares[pass.from].blocks);
                let blocks = held.fold(wanted.min(excess), u64::min);
                for pass in chain.drain(..) {
                    self.assignment.take(pass.from, blocks);
                    self.assignment.give(pass.to, blocks);
                }
            } else if let Some(pass) = self.next_pass(node) {
                chain.push(pass);
            } else {
                self.depths[node] = UNREACHED;
                if chain.pop().is_none() {
                    return;
                }
            }
        }
    }

    fn next_pass(&mut self, node: usize) -> Option<Pass> {
        let shares = &self.assignment.shares;
        let deeper = self.depths[node] + 1;
        loop {
            let from = *self.shares_of[node].get(self.cursors[node])?;
            if shares[from].blocks > 0 {
                let mut others = self.assignment.span(shares[from].job);
                if let Some(to) = others.find(|to| self.depths[shares[*to].node] == deeper) {
                    return Some(Pass { from, to });
                }
            }
            self.cursors[node] += 1;
        }
    }

    fn wanted(&self, node: usize, level: u64) -> u64 {
        (level.min(self.assignment.room[node])).saturating_sub(self.assignment.loads[node])
    }
}
