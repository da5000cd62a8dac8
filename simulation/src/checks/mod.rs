//! What must hold of the cluster as a whole. The workloads check their own calls.

pub mod blocks;
pub mod ledger;
mod replicas;
mod status;
pub mod truth;
pub mod warnings;

use std::sync::Arc;
use std::time::Duration;

use rdfs_simulation::{MachineId, RemovedFile, now};

use self::blocks::SafetyRule;
use self::replicas::Agreement;
use self::status::Watch;
use self::truth::Truth;
use crate::cluster::Cluster;
use crate::history::Outcome;

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Checks {
    pub truth: Arc<Truth>,
    pub rule: SafetyRule,
    /// Between a disaster and the recovery, the tables that are left need not fit the blocks.
    pub is_in_disaster: bool,
    agreement: Agreement,
    watch: Arc<Watch>,
    due: Duration,
}

impl Checks {
    pub fn start_watching_status(&self, cluster: &Cluster) {
        let (watch, truth) = (self.watch.clone(), self.truth.clone());
        (cluster.office).spawn(watch.run(truth, cluster.commands.admin_file()));
    }

    pub fn last_status(&self) -> String {
        self.watch.last_seen.lock().clone()
    }

    pub fn after_deletion(&mut self, machine: MachineId, file: &RemovedFile) -> Outcome {
        match self.is_in_disaster {
            true => Ok(()),
            false => self.rule.check_deletion(&self.truth, machine, file),
        }
    }

    pub fn now_and_then(&mut self, cluster: &Cluster) -> Outcome {
        let running = cluster
            .running_nodes()
            .map(|node| (node.name.clone(), now()));
        self.watch.last_ran.lock().extend(running);
        if now() < self.due {
            return Ok(());
        }
        self.due = now() + INTERVAL;
        let Some(survey) = self.truth.survey() else {
            return Ok(());
        };
        self.rule.follow(&survey);
        self.agreement.check(&self.truth, &survey.map)?;
        match self.is_in_disaster {
            true => Ok(()),
            false => blocks::check_listed(&self.truth, &survey),
        }
    }
}
