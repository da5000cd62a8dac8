//! What a shard tells the map's leader of its blocks: counts, never lists.

use rdfs_common::ids::DiskId;
use rdfs_common::map::Standing;
use rdfs_common::wire::{RecallClaims, Refusal};

use crate::namespace::query;
use crate::policy::repair::Class;
use crate::policy::safety::Rule;
use crate::policy::stripes::StripeClass;
use crate::policy::{ClusterView, Liveness, NodeView};
use crate::service::peer_wire::{Census, TakeCensus};
use crate::service::tenure::Tenure;

/// How many blocks can be read only with the sleepers' help.
fn stranded(cluster: &ClusterView, classes: &[Class], stripes: &[StripeClass]) -> u64 {
    let is_asleep = |node: &NodeView| node.liveness == Liveness::Asleep;
    let plain = classes.iter().filter(|class| {
        let mut nodes = class
            .holders
            .iter()
            .filter_map(|disk| cluster.holder(*disk))
            .peekable();
        nodes.peek().is_some() && nodes.all(is_asleep)
    });
    let coded = stripes.iter().filter(|class| {
        class.layout.suffices(cluster, |_| true)
            && !class.layout.suffices(cluster, |node| !is_asleep(node))
    });
    plain
        .map(|class| class.blocks)
        .chain(coded.map(|class| class.blocks))
        .sum()
}

impl Tenure {
    pub async fn take_census(&self, TakeCensus { whole }: TakeCensus) -> Result<Census, Refusal> {
        self.confirm().await?;
        let map = self.node.router.map();
        if map
            .nodes
            .iter()
            .any(|node| node.standing == Standing::Draining)
        {
            // Whatever is committed after this was checked against a map that shows the drain.
            drop(self.planning.write().await);
            // Writes under a claim are checked by their mounts, whose maps were new when they got it.
            if whole && !self.recall_claims(RecallClaims).await? {
                return Err(Refusal::NotReady);
            }
        }
        let cluster = self.node.peers.settled_view().await;
        // In one view, or a block that is being coded could be in neither list.
        let (classes, stripes) = self.read(|view| {
            query::classes(view).and_then(|classes| Ok((classes, query::stripe_classes(view)?)))
        })?;
        let members = [self.group.members(), self.group.committed_members()];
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
            is_interval_due: self.interval_passed()? >= 1.0,
            has_surplus: false,
            littered: Vec::new(),
            remnants: Vec::new(),
            can_rest: false,
        };
        if whole {
            census.can_rest = self.node.members_can_rest(&cluster, self.id(), &self.group)
                && self.read(|view| query::attempts(view, 1))?.is_empty();
            census.has_surplus = self.moves_pending(&cluster)?.1 > 0;
            census.littered.extend(
                self.next_garbage(&cluster)?
                    .into_iter()
                    .map(|(disk, _)| disk),
            );
            census.remnants =
                self.read(|view| query::remnants(view, |disk| cluster.holder(*disk).is_some()))?;
            return Ok(census);
        }

        // A block that is short of copies for want of awake nodes gets them by reflection, which
        // also knows which copy was the stand-in.
        let is_reflecting = !self.due_records(&cluster, 1)?.is_empty();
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

    /// How many blocks need a copy that can be made, and how many have one to drop.
    pub fn moves_pending(&self, cluster: &ClusterView) -> Result<(u64, u64), Refusal> {
        let (rule, mut short, mut surplus) = (
            Rule::of(cluster),
            0,
            self.damaged_cuts(cluster)?.len() as u64,
        );
        for Class {
            want,
            holders,
            blocks,
        } in self.read(query::classes)?
        {
            let rule = rule.wanting(want);
            short += if rule.can_improve(&holders) {
                blocks
            } else {
                0
            };
            surplus += if rule.has_surplus(&holders) {
                blocks
            } else {
                0
            };
        }
        Ok((short, surplus))
    }
}
