//! Whether the parts of a spread directory agree on one well-formed tree.

use std::collections::{BTreeMap, BTreeSet};

use super::Page;
use crate::ids::Ino;

/// A page, and the parts that were found to hold it.
type Copies<'a> = (&'a Page, BTreeSet<Ino>);

/// Takes every page of every part. The children of each page must tile its span in order, and
/// each page must be held, in equal copies, by just the parts with a leaf below it.
pub fn is_sound(parts: &BTreeMap<Ino, Vec<Page>>) -> bool {
    let mut pages: BTreeMap<(u8, &[u8]), Copies<'_>> = BTreeMap::new();
    for (part, held) in parts {
        for page in held {
            let (first, holders) = pages
                .entry((page.level, &page.span.low))
                .or_insert((page, BTreeSet::new()));
            if *first != page {
                return false;
            }
            holders.insert(*part);
        }
    }
    let has_root = pages
        .values()
        .next_back()
        .is_some_and(|(top, holders)| top.is_root() && holders.iter().eq(parts.keys()));
    let is_child = |page: &Page, index: usize| {
        let (child, span) = (page.children.get(index)?, page.child_span(index)?);
        let (found, holders) = pages.get(&(page.level.checked_sub(1)?, &child.low[..]))?;
        Some(span.covers(&span.low) && found.span == span && *holders == child.holders)
    };
    let is_whole = |(page, holders): &Copies<'_>| match page.level {
        0 => holders.len() == 1,
        _ => {
            *holders == page.holders()
                && page
                    .children
                    .first()
                    .is_some_and(|first| first.low == page.span.low)
                && (0..page.children.len()).all(|index| is_child(page, index) == Some(true))
        }
    };
    let children: usize = pages.values().map(|(page, _)| page.children.len()).sum();
    has_root && pages.len() == children + 1 && pages.values().all(is_whole)
}
