//! Background work behind one interface, so that `status` and `wait` can ask each job what is left.

use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, try_join_all};
use parking_lot::Mutex;
pub use rdfs_common::wire::JobBacklog as Backlog;
use rdfs_common::wire::{JobError, JobReport, Refusal};
use thiserror::Error;

/// Why some work cannot be done now. The job goes on, and tries it again later.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum Obstacle {
    #[error("too few nodes are up and have room")]
    NoDestination,
    #[error("no sound copy of a block can be read")]
    Unreadable,
    #[error("a node did not store a block")]
    NotStored,
    #[error("a node did not delete its copies")]
    NotDeleted,
    #[error("the copies that would remain could not be checked")]
    NotChecked,
    #[error("a node came or went during the work")]
    ClusterChanged,
    #[error("a file was written during the work")]
    FileChanged,
    #[error("another shard does not answer")]
    ShardSilent,
    #[error("a directory is in use by another operation")]
    DirectoryBusy,
    #[error("{0}")]
    Other(String),
}

/// Whether a piece of work was done.
pub type Outcome = Result<(), Obstacle>;

pub trait Job: Send + Sync + 'static {
    /// As `status` shows it.
    const NAME: &'static str;

    /// What the job remembers from one step to the next.
    type Notes: Default + Send;

    fn backlog(&self) -> impl Future<Output = Result<Backlog, Refusal>> + Send;

    /// Does some work, or waits a while for some. A refusal means that the leader's term is over,
    /// and stops all its jobs.
    fn step(
        &self,
        notes: &mut Self::Notes,
    ) -> impl Future<Output = Result<Outcome, Refusal>> + Send;

    /// For a job whose work is done outside its steps: where that work records its failures.
    fn failures(&self) -> Option<&LastError> {
        None
    }
}

#[derive(Default)]
pub struct LastError(Mutex<Option<(Obstacle, Instant)>>);

impl LastError {
    pub fn note(&self, outcome: Outcome) {
        if let Err(obstacle) = outcome {
            *self.0.lock() = Some((obstacle, Instant::now()));
        }
    }

    fn report(&self) -> Option<JobError> {
        self.0.lock().as_ref().map(|(obstacle, when)| JobError {
            text: obstacle.to_string(),
            age_seconds: when.elapsed().as_secs(),
        })
    }
}

/// A job with what was last seen of it.
struct Tracked<J> {
    job: Arc<J>,
    backlog: Mutex<Backlog>,
    step_failures: LastError,
}

impl<J: Job> Tracked<J> {
    fn failures(&self) -> &LastError {
        self.job.failures().unwrap_or(&self.step_failures)
    }
}

/// Lets jobs of different types share a list.
trait AnyJob: Send + Sync {
    fn run(&self) -> BoxFuture<'_, Result<(), Refusal>>;
    fn survey(&self) -> BoxFuture<'_, Result<JobReport, Refusal>>;
    fn report(&self) -> JobReport;
}

impl<J: Job> AnyJob for Tracked<J> {
    fn run(&self) -> BoxFuture<'_, Result<(), Refusal>> {
        let steps = async {
            let mut notes = J::Notes::default();
            loop {
                self.failures().note(self.job.step(&mut notes).await?);
            }
        };
        steps.boxed()
    }

    fn survey(&self) -> BoxFuture<'_, Result<JobReport, Refusal>> {
        let survey = async {
            let backlog = self.job.backlog().await?;
            *self.backlog.lock() = backlog;
            Ok(JobReport {
                backlog,
                ..self.report()
            })
        };
        survey.boxed()
    }

    fn report(&self) -> JobReport {
        JobReport {
            name: J::NAME.into(),
            backlog: *self.backlog.lock(),
            last_error: self.failures().report(),
        }
    }
}

#[derive(Default)]
pub struct Jobs(Vec<Box<dyn AnyJob>>);

impl Jobs {
    /// Add jobs in the order in which they make work for each other. Then no work can slip from a
    /// backlog that has yet to be read into one that has been read.
    pub fn with<J: Job>(mut self, job: impl Into<Arc<J>>) -> Self {
        self.0.push(Box::new(Tracked {
            job: job.into(),
            backlog: Mutex::default(),
            step_failures: LastError::default(),
        }));
        self
    }

    /// Runs them all, until one is refused.
    pub async fn run(&self) -> Result<(), Refusal> {
        try_join_all(self.0.iter().map(|job| job.run())).await?;
        Ok(())
    }

    /// Asks each job for its backlog.
    pub async fn survey(&self) -> Result<Vec<JobReport>, Refusal> {
        let mut reports = Vec::with_capacity(self.0.len());
        for job in &self.0 {
            reports.push(job.survey().await?);
        }
        Ok(reports)
    }

    /// With the backlogs of the last survey, and so at no cost.
    pub fn last_reports(&self) -> Vec<JobReport> {
        self.0.iter().map(|job| job.report()).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering};

    use super::*;

    /// Fails its first step, does one item in its second, and is then deposed.
    struct Chore(AtomicU64);

    impl Job for Chore {
        const NAME: &'static str = "chore";
        type Notes = u32;

        async fn backlog(&self) -> Result<Backlog, Refusal> {
            Ok(Backlog::pending(self.0.load(Ordering::Relaxed)))
        }

        async fn step(&self, steps: &mut u32) -> Result<Outcome, Refusal> {
            *steps += 1;
            match steps {
                1 => return Ok(Err(Obstacle::NoDestination)),
                2 => self.0.fetch_sub(1, Ordering::Relaxed),
                _ => return Err(Refusal::NotLeader(None)),
            };
            Ok(Ok(()))
        }
    }

    #[tokio::test]
    async fn a_job_goes_on_after_an_obstacle_and_reports_it_with_its_backlog() {
        let jobs = Jobs::default().with(Chore(AtomicU64::new(5)));
        assert_eq!(jobs.run().await, Err(Refusal::NotLeader(None)));
        let reports = jobs.survey().await.unwrap();
        assert_eq!(reports[0].backlog, Backlog::pending(4));
        let error = reports[0].last_error.as_ref().unwrap();
        assert_eq!(error.text, Obstacle::NoDestination.to_string());
        assert_eq!(jobs.last_reports()[0].backlog, Backlog::pending(4));
    }
}
