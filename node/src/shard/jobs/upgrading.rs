//! Brings the shard to the cluster's level, and fills in what that level keeps.

use std::cmp::Ordering;
use std::sync::Arc;
use std::time::Duration;

use rdfs_common::ids::DiskId;
use rdfs_common::level::Level;
use rdfs_common::wire::Refusal;
use tokio::time::sleep;

use crate::job::{Backlog, Job, Obstacle, Outcome};
use crate::namespace::{Command, query};
use crate::peer_wire::FollowLevel;
use crate::shard::leader::ShardLeader;

const IDLE_INTERVAL: Duration = Duration::from_secs(1);
const BUSY_INTERVAL: Duration = Duration::from_millis(20);

pub struct Upgrader {
    leader: Arc<ShardLeader>,
}

impl Upgrader {
    pub fn new(leader: Arc<ShardLeader>) -> Self {
        Self { leader }
    }

    fn is_counting(&self) -> Result<bool, Refusal> {
        let extras = self.leader.read(query::extras)?;
        Ok(extras.level >= Level::TWO && extras.small_files.bytes().is_none())
    }
}

/// A replica must know of the level before it stores a command of it, or its data directory would
/// still admit an old build. One that is down gets the map when it starts, before any Raft message.
/// One that was only cut off gets it with the next ping, which can be a second after the command.
pub async fn raise_level_if_known(leader: &ShardLeader) -> Result<(), Refusal> {
    let (local, members) = (leader.local(), leader.group().members());
    let map = local.map();
    let mut others =
        (members.voters.iter().chain(&members.learners)).filter(|disk| **disk != local.disk());
    let has_map = |disk: &DiskId| {
        let report = local.peers().report(disk.node());
        report.is_none_or(|report| report.map_version >= map.version)
    };
    if leader.level() < map.settings.level() && others.all(has_map) {
        leader
            .commit(Command::RaiseLevel(map.settings.level()))
            .await?;
    }
    Ok(())
}

impl Job for Upgrader {
    const NAME: &'static str = "upgrade";
    type Notes = ();

    /// Counting small files can take long, and nothing depends on it.
    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let differs = self.leader.level() != self.leader.local().map().settings.level();
        Ok(Backlog {
            waiting: self.is_counting()?.into(),
            ..Backlog::pending(differs.into())
        })
    }

    async fn step(&self, (): &mut ()) -> Result<Outcome, Refusal> {
        let (leader, local) = (&self.leader, self.leader.local());
        let mut maps = local.router().watch_map();
        let cluster_level = maps.borrow_and_update().settings.level();
        let mut outcome = Ok(());
        match leader.level().cmp(&cluster_level) {
            Ordering::Less => raise_level_if_known(leader).await?,
            Ordering::Greater => {
                let raised = local.calls().ask_map(FollowLevel(leader.level())).await;
                outcome = raised
                    .map(drop)
                    .map_err(|it| Obstacle::Other(it.to_string()));
                sleep(IDLE_INTERVAL).await;
            }
            Ordering::Equal if self.is_counting()? => {
                drop(leader.commit(Command::CountSmallFiles).await?)
            }
            // The sender lives as long as this node.
            Ordering::Equal => drop(maps.changed().await),
        }
        sleep(BUSY_INTERVAL).await;
        Ok(outcome)
    }
}
