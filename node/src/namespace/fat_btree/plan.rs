//! Rotation an order to reshape a tree into each part's share of the work.

use std::collections::{BTreeMap, BTreeSet};

use rdfs_common::fat_btree::{Child, Page, Span};
use rdfs_common::ids::Ino;
use rdfs_common::wire::FsError;

use super::query::{self, Born};
use super::{Graft, Reshape, Seed, Surgery};
use crate::namespace::state::ensure;
use crate::namespace::{self, Failure, Inode, Step};
use crate::table::View;

type Grafts = BTreeMap<Ino, Graft>;

/// An overfull leaf, cut in two.
pub struct Split {
    kept: Page,
    given: Page,
    /// The entries of `given`.
    moving: Vec<Born>,
    /// The holder of the leaf on the far side of `given`, if the two have one parent.
    pub neighbour: Option<Ino>,
}

/// No steps if there is nothing to do.
pub fn plan(view: &dyn View, order: &Reshape) -> Result<Vec<Step>, Failure> {
    let step = |part, surgery| Step::Reshape { part, surgery };
    let (part, name, heir) = match order {
        Reshape::Leaf { part, name, heir } => (*part, name, *heir),
        Reshape::Fold { directory } => {
            let inode = namespace::query::inode(view, *directory)?;
            ensure(!inode.attr.is_part(), FsError::Invalid)?;
            return Ok(query::parts(view, &inode)?
                .into_iter()
                .map(|part| step(part, Surgery::Fold))
                .collect());
        }
    };
    let inode = namespace::query::inode(view, part)?;
    let (Some(leaf), Some(fan_out)) = (query::page(view, part, 0, name)?, query::fan_out(&inode))
    else {
        return Ok(Vec::new());
    };
    let (path, mut grafts) = (query::path(view, part, name)?, Grafts::new());
    let (Some(parent), Some(root)) = (path.first(), path.last()) else {
        return Ok(Vec::new());
    };
    let replacement = if let Some(split) = split_of(view, &inode, name)? {
        // A shard has one part, which may have been made since the order was.
        let present = root
            .holders()
            .into_iter()
            .find(|other| other.shard() == heir.shard());
        let heir = present.unwrap_or(heir);
        grafts.entry(heir).or_default().seed = present.is_none().then_some(Seed {
            directory: inode.attr.whole(),
            placing: inode.placing,
            policy: inode.policy,
        });
        Some((leaf.span.clone(), divide(part, heir, split, &mut grafts)))
    } else if leaf.entries == 0 {
        merge(
            part,
            &leaf,
            parent,
            query::has_several_leaves(view, part)?,
            &mut grafts,
        )
    } else {
        None
    };
    let Some((span, children)) = replacement else {
        return Ok(Vec::new());
    };
    grafts.entry(part).or_default().dropped.push((0, leaf.span));
    climb(path, span, children, fan_out.into(), &mut grafts);
    Ok(grafts
        .into_iter()
        .map(|(part, graft)| step(part, Surgery::Graft(graft.into())))
        .collect())
}

/// `None` unless the part has an overfull leaf over the name.
///
/// The side with the newest entry is the one to give away: where names come in order, that is
/// where the next inodes will be made.
pub fn split_of(view: &dyn View, inode: &Inode, name: &[u8]) -> Result<Option<Split>, Failure> {
    let (part, fan_out) = (
        inode.attr.ino,
        query::fan_out(inode).map_or(usize::MAX, usize::from),
    );
    let Some(leaf) = query::page(view, part, 0, name)?.filter(|leaf| leaf.entries > fan_out as u64)
    else {
        return Ok(None);
    };
    let Span { low, high } = leaf.span.clone();
    let mut moving = query::entries(view, part, &low, high.as_deref(), 2 * fan_out)?;
    let count = moving.len();
    let newest = (0..count).max_by_key(|index| {
        moving
            .get(*index)
            .map(|(_, _, (cradle, cookie))| (*cradle == part, *cookie))
    });
    let (cut, gives_left) = match newest.unwrap_or(0) {
        // A directory that was large before it was spread is carved up from its start.
        _ if leaf.entries > count as u64 => (fan_out - fan_out / 4, true),
        0 => (1, true),
        newest if newest + 1 == count => (newest.min(fan_out), false),
        newest => (count / 2, newest < count / 2),
    };
    let (border, ..) = moving
        .get(cut)
        .filter(|_| cut > 0)
        .ok_or(FsError::Invalid)?
        .clone();
    let page = |low, high, entries| Page {
        span: Span { low, high },
        entries,
        ..Page::default()
    };
    let left = page(low, Some(border.clone()), cut as u64);
    let right = page(border, high, leaf.entries.saturating_sub(cut as u64));
    let later = moving.split_off(cut);
    let neighbour = query::page(view, part, 1, name)?.and_then(|parent| {
        let index = parent
            .child_index(name)?
            .checked_add_signed(if gives_left { -1 } else { 1 })?;
        parent.children.get(index)?.holders.first().copied()
    });
    Ok(Some(match gives_left {
        true => Split {
            kept: right,
            given: left,
            moving,
            neighbour,
        },
        false => Split {
            kept: left,
            given: right,
            moving: later,
            neighbour,
        },
    }))
}

fn divide(part: Ino, heir: Ino, split: Split, grafts: &mut Grafts) -> Vec<Child> {
    if heir != part {
        grafts.entry(part).or_default().leaving =
            split.moving.iter().map(|(name, ..)| name.clone()).collect();
        grafts.entry(heir).or_default().arriving = split.moving;
    }
    let mut children = Vec::new();
    for (holder, leaf) in [(part, split.kept), (heir, split.given)] {
        children.push(Child {
            low: leaf.span.low.clone(),
            holders: [holder].into(),
        });
        grafts.entry(holder).or_default().added.push(leaf);
    }
    children.sort_by(|one, other| one.low.cmp(&other.low));
    children
}

/// Has a sibling take over an empty leaf. A part keeps its last leaf, so the root lists them all.
fn merge(
    part: Ino,
    leaf: &Page,
    parent: &Page,
    can_spare: bool,
    grafts: &mut Grafts,
) -> Option<(Span, Vec<Child>)> {
    let index = parent.child_index(&leaf.span.low).filter(|_| can_spare)?;
    let beside = index.checked_sub(1).into_iter().chain([index + 1]);
    let holders = beside
        .filter_map(|sibling| Some((sibling, *parent.children.get(sibling)?.holders.first()?)));
    let (sibling, holder) = holders.min_by_key(|(_, holder)| *holder != part)?;
    let both = Span {
        low: parent.child_span(index.min(sibling))?.low,
        high: parent.child_span(index.max(sibling))?.high,
    };
    grafts.entry(holder).or_default().widened = Some((parent.child_span(sibling)?, both.clone()));
    let child = Child {
        low: both.low.clone(),
        holders: [holder].into(),
    };
    Some((both, vec![child]))
}

/// Puts `children` in the place of those in `span`, and goes up for as long as that changes a page.
fn climb(
    path: Vec<Page>,
    mut span: Span,
    mut children: Vec<Child>,
    fan_out: usize,
    grafts: &mut Grafts,
) {
    let mut level = 0;
    for old in path {
        let mut new = old.clone();
        let start = old.children.partition_point(|child| child.low < span.low);
        let replaced = old
            .children
            .iter()
            .filter(|child| span.covers(&child.low))
            .count();
        new.children.splice(start..start + replaced, children);
        if new == old {
            return;
        }
        for holder in old.holders() {
            grafts
                .entry(holder)
                .or_default()
                .dropped
                .push((old.level, old.span.clone()));
        }
        (level, span) = (old.level, old.span);
        children = halve(new, fan_out)
            .into_iter()
            .map(|page| publish(page, grafts))
            .collect();
    }
    if children.len() > 1 {
        publish(
            Page {
                level: level.saturating_add(1),
                children,
                ..Page::default()
            },
            grafts,
        );
    }
}

fn halve(mut page: Page, fan_out: usize) -> Vec<Page> {
    if page.children.len() <= fan_out {
        return vec![page];
    }
    let children = page.children.split_off(page.children.len() / 2);
    let low = children
        .first()
        .map(|first| first.low.clone())
        .unwrap_or_default();
    let high = page.span.high.replace(low.clone());
    let right = Page {
        level: page.level,
        span: Span { low, high },
        entries: 0,
        children,
    };
    vec![page, right]
}

fn publish(page: Page, grafts: &mut Grafts) -> Child {
    let holders: BTreeSet<Ino> = page.holders();
    for holder in &holders {
        grafts.entry(*holder).or_default().added.push(page.clone());
    }
    Child {
        low: page.span.low,
        holders,
    }
}
