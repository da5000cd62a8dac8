//! `rdfs wait`

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use rdfs_common::router::Router;
use rdfs_common::status::{Health, NodeState, Status};
use rdfs_common::units::{format_duration, parse_seconds};

use super::status::is_outage;
use crate::failure::hinted;
use crate::progress::{Progress, obstacle, settle_unless};
use crate::{Globals, admin, output};

/// For sleepers to be called, when blocks cannot be read and nothing is pending.
const LOST_BLOCK_PATIENCE: Duration = Duration::from_secs(5);
/// For a shard to elect a leader, when no timeout is given.
const LEADER_PATIENCE: Duration = Duration::from_secs(20);
const RECONNECT_PAUSE: Duration = Duration::from_millis(200);

const EXAMPLES: &str = "\
It waits for repairs, moves and deletions. It fails if the cluster stays unavailable, and warns if it
is degraded. When you restart nodes one after another, use --healthy between them.

Examples:
  rm -r /mnt/old && rdfs wait && df /mnt
  rdfs wait --timeout 60
  systemctl restart rdfs-node && rdfs wait --healthy";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Wait {
    /// Fail after this long, such as 30 or 10m
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    timeout: Option<Duration>,
    /// Also wait until the health is ok, and every node is asleep, or up and caught up
    #[arg(long)]
    healthy: bool,
}

impl Wait {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let start = Instant::now();
        let deadline = self.timeout.and_then(|limit| start.checked_add(limit));
        let router = self.connect(globals, deadline).await?;
        let mut outage = Outage::default();
        let is_hopeless = |status: &Status, is_idle| {
            let patience = self.patience(status, is_idle);
            outage.has_outlasted(patience, Instant::now())
        };
        let awaited = |status: &Status| self.awaited(status);
        let (status, done) = settle_unless(&router, deadline, awaited, is_hopeless).await;
        if globals.json {
            output::json(&status)?;
        }
        if done {
            if !status.is_idle() {
                let pending = obstacle(&status);
                output::warn(format!("{pending}, because programs keep changing files"));
            }
            if status.health == Health::Degraded {
                output::warn(describe(&status));
            } else {
                status
                    .backlogs
                    .iter()
                    .filter_map(|job| job.warning())
                    .for_each(output::warn);
            }
            return Ok(());
        }
        let cause = self.awaited(&status).unwrap_or_else(|| obstacle(&status));
        let message = match self.timeout.filter(|limit| start.elapsed() >= *limit) {
            Some(limit) => format!("timed out after {}: {cause}", format_duration(limit)),
            None => cause,
        };
        Err(hinted(message, "run `rdfs status` to see what to do"))
    }

    /// With `--healthy`, the only nodes that it knows of may be the ones that are starting.
    async fn connect(&self, globals: &Globals, deadline: Option<Instant>) -> Result<Router> {
        let ((config, identity), mut progress) = (admin::load(&globals.config)?, Progress::start());
        loop {
            let connected = Router::connect(&identity, &config.nodes).await;
            let has_time = deadline.is_none_or(|deadline| Instant::now() < deadline);
            match connected {
                Err(error) if self.healthy && has_time && is_outage(&error) => {
                    progress.show(error.to_string());
                    tokio::time::sleep(RECONNECT_PAUSE).await;
                }
                connected => return Ok(connected?),
            }
        }
    }

    /// What it waits for besides the pending work.
    fn awaited(&self, status: &Status) -> Option<String> {
        match status.health {
            Health::Unavailable => Some(describe(status)),
            _ if !self.healthy => None,
            Health::Degraded => Some(describe(status)),
            Health::Ok => unready_node(status),
        }
    }

    /// How long the cluster may stay as it is before waiting is given up. `None` for any time.
    fn patience(&self, status: &Status, is_idle: bool) -> Option<Duration> {
        if self.healthy || status.health != Health::Unavailable {
            None
        } else if is_idle {
            Some(LOST_BLOCK_PATIENCE)
        } else {
            (!status.complete && self.timeout.is_none()).then_some(LEADER_PATIENCE)
        }
    }
}

fn describe(status: &Status) -> String {
    let (health, warnings) = (status.health.name(), status.warnings.join("; "));
    format!("the cluster is {health}: {warnings}")
}

/// Stopping another node now would leave too few that are up to date and in touch.
fn unready_node(status: &Status) -> Option<String> {
    let unready = status.nodes.iter().find_map(|node| match node.state {
        NodeState::Asleep => None,
        NodeState::Up => (node.behind).then(|| format!("{} is catching up", node.name)),
        state => Some(format!("{} is {}", node.name, state.name())),
    });
    let is_split = status.has_unnoticed_change();
    unready.or_else(|| is_split.then(|| "some nodes cannot reach each other".into()))
}

/// Since when the cluster has been in a state that has this much patience.
#[derive(Default)]
struct Outage(Option<(Duration, Instant)>);

impl Outage {
    fn has_outlasted(&mut self, patience: Option<Duration>, now: Instant) -> bool {
        if self.0.map(|(patience, _)| patience) != patience {
            self.0 = patience.map(|patience| (patience, now));
        }
        (self.0).is_some_and(|(patience, since)| now - since >= patience)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_unbroken_outage_uses_up_the_patience() {
        let (mut outage, start) = (Outage::default(), Instant::now());
        let mut at = |seconds, patience: Option<u64>| {
            let now = start + Duration::from_secs(seconds);
            outage.has_outlasted(patience.map(Duration::from_secs), now)
        };
        assert!(!at(0, Some(5)) && !at(4, None) && !at(6, Some(5)));
        // A shard loses its leader, and then has one again.
        assert!(!at(12, Some(20)) && !at(13, Some(5)));
        assert!(at(18, Some(5)));
    }
}
