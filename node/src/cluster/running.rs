//! Runs this node's replica of the map, and the leader's jobs whenever it leads.

use std::convert::Infallible;
use std::sync::Arc;

use rdfs_common::ids::GroupId;

use super::heat_clock::HeatClock;
use super::leader::MapLeader;
use super::planning::Planner;
use super::shifting::Shifter;
use crate::consensus::{Consensus, Group};
use crate::error::NodeError;
use crate::job::Jobs;
use crate::local::leading::{WhileLeading, follow};
use crate::local::voters::Voters;
use crate::map_machine::MapMachine;

/// What the map's leader keeps in memory during one term.
pub struct MapService {
    planner: Arc<Planner>,
    jobs: Jobs,
}

impl MapService {
    fn new(leader: &Arc<MapLeader>, group: Group<MapMachine>) -> Self {
        let heat_clock = Arc::new(HeatClock::new(leader.shared_local()));
        let planner = Arc::new(Planner::new(leader.clone(), heat_clock.clone()));
        let jobs = Jobs::default()
            .with(Shifter::new(leader.clone(), planner.clone()))
            .with(Voters::new(leader.shared_local(), group))
            .with::<Planner>(planner.clone())
            .with::<HeatClock>(heat_clock);
        Self { planner, jobs }
    }

    pub fn planner(&self) -> &Planner {
        &self.planner
    }

    pub fn jobs(&self) -> &Jobs {
        &self.jobs
    }
}

/// Runs until the replica fails.
pub async fn run_map(
    leader: &Arc<MapLeader>,
    consensus: &Consensus,
    published: &WhileLeading<MapService>,
) -> Result<Infallible, NodeError> {
    let local = leader.local();
    let group = consensus.open::<MapMachine>(GroupId::Map).await?;
    local.replicas().add_map(group.clone());
    let lead = |_| async {
        let service = Arc::new(MapService::new(leader, group.clone()));
        let _published = published.publish(service.clone());
        tokio::select! {
            () = leader.publish_map(&group) => {}
            _ = service.jobs.run() => {}
        }
    };
    Err(follow(local, &group, lead).await)
}
