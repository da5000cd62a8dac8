//! Coding and decoding data, as its goal asks.

use rdfs_common::ids::BlockId;
use rdfs_common::wire::Refusal;

use super::mover::{Mover, Old};
use super::rewrite::rewrite;
use crate::job::{Obstacle, Outcome};
use crate::namespace::{query, sharing};
use crate::policy::tiering::{Goal, may_copy};

/// What no code would make smaller keeps its copies.
pub async fn code(mover: &Mover, old: Old, goal: &Goal) -> Result<Outcome, Refusal> {
    match goal.code_for(old.length()) {
        Some(code) => rewrite(mover, old, Some(code)).await,
        None => Ok(Ok(())),
    }
}

/// For data whose stripes cannot stay as they are.
pub async fn recode(
    mover: &Mover,
    old: Old,
    goal: &Goal,
    is_urgent: bool,
) -> Result<Outcome, Refusal> {
    let code = goal.code_for(old.length());
    let coded = match code {
        _ if old.length() == 0 => Ok(()),
        Some(_) => rewrite(mover, old.clone(), code).await?,
        None => Err(Obstacle::NoDestination),
    };
    match coded {
        Err(_) if may_copy(&mover.leader().local().peers().view(), code, is_urgent) => {
            rewrite(mover, old, None).await
        }
        outcome => Ok(outcome),
    }
}

/// Gives a whole block the form that its holders want. `id` is the one that extents know it by.
pub async fn adjust_block(mover: &Mover, id: BlockId) -> Result<Outcome, Refusal> {
    let leader = mover.leader();
    let Some(stored) = leader.read(|view| query::block_of(view, id))? else {
        return Ok(Ok(()));
    };
    let cluster = leader.local().peers().view();
    let wish = leader.read(|view| sharing::wish_for(view, id, &stored))?;
    let goal = Goal::of(&cluster, wish);
    let old = Old::Block {
        id: stored.block.id,
        length: stored.block.length,
        want: goal.want,
    };
    match stored.layout().map(|layout| goal.rejects(&cluster, layout)) {
        Some(Some(is_urgent)) => recode(mover, old, &goal, is_urgent).await,
        None if goal.wants_code == Some(true) => code(mover, old, &goal).await,
        _ => Ok(Ok(())),
    }
}
