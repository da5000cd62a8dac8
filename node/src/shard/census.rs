//! What a shard tells the map's leader of its blocks: counts, never lists.

use rdfs_common::ids::DiskId;
use rdfs_common::map::Standing;
use rdfs_common::wire::{RecallClaims, Refusal};

use super::blocks::garbage::next_garbage;
use super::blocks::mover::Mover;
use super::blocks::trim::count_surplus;
use super::jobs::reflection::due_records;
use super::requests::claims::recall_claims;
use super::requests::heat::HeatCounter;
use crate::local::voters::members_can_rest;
use crate::namespace::{Class, query};
use crate::peer_wire::{Census, TakeCensus};
use crate::policy::NodeView;
use crate::policy::redundancy::stranded;
use crate::policy::safety::Rule;

pub async fn take_census(
    mover: &Mover,
    heat: &HeatCounter,
    TakeCensus { whole }: TakeCensus,
) -> Result<Census, Refusal> {
    let leader = mover.leader();
    leader.confirm().await?;
    let map = leader.local().map();
    if map
        .nodes
        .iter()
        .any(|node| node.standing == Standing::Draining)
    {
        // Whatever is committed after this was checked against a map that shows the drain.
        mover.await_placements().await;
        // Writes under a claim are checked by their mounts, whose maps were new when they got it.
        if whole && !recall_claims(leader, RecallClaims).await? {
            return Err(Refusal::NotReady);
        }
    }
    let cluster = leader.local().peers().settled_view().await;
    let (classes, stripes) = leader.read(query::all_classes)?;
    let members = [leader.group().members(), leader.group().committed_members()];
    let mut census = Census {
        map_version: map.version,
        stranded: stranded(&cluster, &classes, &stripes),
        classes,
        stripes,
        members: members
            .into_iter()
            .flat_map(|members| [members.voters, members.learners])
            .flatten()
            .collect(),
        is_interval_due: heat.interval_passed()? >= 1.0,
        has_surplus: false,
        littered: Vec::new(),
        remnants: Vec::new(),
        can_rest: false,
    };
    if whole {
        census.can_rest = members_can_rest(leader.local(), &cluster, leader.group())
            && leader.read(|view| query::attempts(view, 1))?.is_empty();
        census.has_surplus = count_surplus(leader, &cluster)? > 0;
        census.littered.extend(
            next_garbage(leader, &cluster)?
                .into_iter()
                .map(|(disk, _)| disk),
        );
        census.remnants =
            leader.read(|view| query::remnants(view, |disk| cluster.holder(*disk).is_some()))?;
        return Ok(census);
    }

    // A block that is short of copies for want of awake nodes gets them by reflection, which
    // also knows which copy was the stand-in.
    let is_reflecting = !due_records(leader, &cluster, 1)?.is_empty();
    let (rule, low_gear_nodes) = (Rule::of(&cluster), map.awake_in(map.low_gear()));
    let awaits_reflection = |holders: &[DiskId]| {
        is_reflecting
            && holders.len() >= low_gear_nodes
            && holders
                .iter()
                .all(|disk| cluster.holder(*disk).is_some_and(NodeView::keeps))
    };
    census.stripes.clear();
    census.classes.retain(|Class { want, holders, .. }| {
        let rule = rule.wanting(*want);
        !awaits_reflection(holders) && rule.can_improve(holders)
            || !is_reflecting && rule.has_surplus(holders)
    });
    Ok(census)
}
