//! A cache of spread directories' index pages. They are only hints, so they need no lease.

use std::collections::{BTreeMap, HashMap};

use super::Page;
use crate::ids::Ino;
use crate::inode::Name;

const MAX_WEIGHT_BYTES: usize = 16 << 20;
const BYTES_PER_CHILD: usize = 192;

#[derive(Default)]
pub struct Atlas {
    /// For each directory, by level and then by lowest name.
    trees: HashMap<Ino, BTreeMap<u8, BTreeMap<Name, Page>>>,
    weight_bytes: usize,
}

fn weight_bytes(page: &Page) -> usize {
    page.children
        .iter()
        .map(|child| BYTES_PER_CHILD + child.low.len() + 2 * size_of::<Ino>() * child.holders.len())
        .sum()
}

fn covering<'a>(level: &'a BTreeMap<Name, Page>, name: &Name) -> Option<&'a Page> {
    let (_, page) = level.range::<Name, _>(..=name).next_back()?;
    page.span.covers(name).then_some(page)
}

impl Atlas {
    /// The best guess at the inode that holds this entry: the directory, unless it is spread.
    pub fn holder(&self, directory: Ino, name: &Name) -> Ino {
        let mut levels = self
            .trees
            .get(&directory)
            .into_iter()
            .flat_map(BTreeMap::values);
        levels
            .find_map(|level| covering(level, name)?.guide(name))
            .unwrap_or(directory)
    }

    /// Replaces the cached pages that lead to `name`, which have proved stale, with these.
    pub fn learn(&mut self, directory: Ino, name: &Name, pages: Vec<Page>) {
        if self.weight_bytes > MAX_WEIGHT_BYTES {
            *self = Self::default();
        }
        let tree = self.trees.entry(directory).or_default();
        let mut stale = Vec::new();
        for level in tree.values_mut() {
            while let Some(low) = covering(level, name).map(|page| page.span.low.clone()) {
                stale.extend(level.remove(&low));
            }
        }
        for page in pages {
            let level = tree.entry(page.level).or_default();
            let later = level
                .range::<Name, _>(&page.span.low..)
                .map(|(low, _)| low.clone());
            let within: Vec<Name> = later.take_while(|low| page.span.covers(low)).collect();
            stale.extend(within.iter().filter_map(|low| level.remove(low)));
            self.weight_bytes += weight_bytes(&page);
            level.insert(page.span.low.clone(), page);
        }
        self.weight_bytes -= stale.iter().map(weight_bytes).sum::<usize>();
        if tree.values().all(BTreeMap::is_empty) {
            self.trees.remove(&directory);
        }
    }
}
