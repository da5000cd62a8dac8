//! Evens out what the greedy rule leaves. A node passes a block to another whose copy was to go,
//! and that one passes on another, until a node with room to spare is reached. Where racks and
//! gears bar no exchange, the end is the true optimum.

use std::collections::VecDeque;

use rdfs_common::settings::DeletionPolicy;

use super::Plan;

/// Blocks to look at, in all. Whatever is reached by then is safe, and no worse than the start.
const MAX_STEPS: usize = 20_000_000;

/// The block `case` stays on `to` in place of `from`.
#[derive(Clone, Copy)]
struct Exchange {
    case: usize,
    from: usize,
    to: usize,
}

/// The exchanges that lead to `node`, last first.
fn chain_to(reached: &[Option<Exchange>], node: usize) -> impl Iterator<Item = Exchange> {
    std::iter::successors(reached[node], |exchange| reached[exchange.from])
}

impl Plan<'_> {
    pub fn refine(&mut self) {
        if self.policy == DeletionPolicy::Hdfs {
            return;
        }
        let mut held = vec![Vec::new(); self.counts.len()];
        for (index, case) in self.cases.iter().enumerate() {
            case.kept
                .iter()
                .chain(&case.dropped)
                .for_each(|node| held[*node].push(index));
        }
        let (mut open, mut steps) = (Vec::from_iter(0..self.counts.len()), 0);
        while steps < MAX_STEPS
            && let Some(worst) = open
                .iter()
                .copied()
                .max_by(|a, b| self.burden(*a).total_cmp(&self.burden(*b)))
        {
            match self.relief_for(worst, &held, &mut steps) {
                Some(chain) => chain.into_iter().for_each(|exchange| self.make(exchange)),
                None => open.retain(|node| *node != worst),
            }
        }
    }

    fn relief_for(
        &self,
        worst: usize,
        held: &[Vec<usize>],
        steps: &mut usize,
    ) -> Option<Vec<Exchange>> {
        let has_room =
            |node: usize| (self.counts[node] + 1) as f64 / self.capacity(node) < self.burden(worst);
        *steps += held.len();
        (0..held.len()).find(|node| has_room(*node))?;
        let (mut reached, mut queue) = (vec![None; held.len()], VecDeque::from([worst]));
        while let Some(from) = queue.pop_front() {
            for &index in &held[from] {
                *steps += 1;
                let case = &self.cases[index];
                // Two exchanges in one block might each be safe, and not both.
                if !case.kept.contains(&from)
                    || chain_to(&reached, from).any(|earlier| earlier.case == index)
                {
                    continue;
                }
                for &to in &case.dropped {
                    if to != worst
                        && reached[to].is_none()
                        && case.allows(self.cluster, from, Some(to))
                    {
                        reached[to] = Some(Exchange {
                            case: index,
                            from,
                            to,
                        });
                        if has_room(to) {
                            return Some(chain_to(&reached, to).collect());
                        }
                        queue.push_back(to);
                    }
                }
            }
        }
        None
    }

    fn make(&mut self, Exchange { case, from, to }: Exchange) {
        let case = &mut self.cases[case];
        case.kept
            .iter_mut()
            .filter(|node| **node == from)
            .for_each(|node| *node = to);
        case.dropped
            .iter_mut()
            .filter(|node| **node == to)
            .for_each(|node| *node = from);
        self.counts[to] += 1;
        self.counts[from] -= 1;
    }
}
