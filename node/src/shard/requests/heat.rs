//! Counts the reads of a shard's files, and ends each heat interval. The work grows with the files
//! that were read, written or fall due, and an interval with none of those logs nothing.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rdfs_common::ids::{Ino, SessionId};
use rdfs_common::tier::Tier;
use rdfs_common::wire::{Caller, CloseInterval, Closed, RecallClaims, Refusal, WeighHeat, Weighed};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::claims::recall_claims;
use crate::namespace::{Command, HeatChange, Rest, query};
use crate::policy::ClusterView;
use crate::policy::gears::is_filling;
use crate::policy::heat::{is_hot, popularity};
use crate::policy::safety::Rule;
use crate::policy::stripes::can_code;
use crate::shard::leader::ShardLeader;
use crate::table::{TableError, View};

/// Pairs of a file and a mount that has read it. Files first read after that go uncounted.
const MAX_READINGS: usize = 1 << 18;
const FILES_PER_COMMAND: usize = 512;
/// Two from each mount, as the first may have been on its way already.
const REPORTS_TO_COLLECT: u64 = 2;
const COLLECT_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Ledger {
    readings: HashMap<(Ino, SessionId), u64>,
    /// How many reports each mount has made.
    reports: HashMap<SessionId, u64>,
    is_weighed: bool,
    /// Later than the log says, after an interval that logged nothing.
    closed: Option<SystemTime>,
}

impl Ledger {
    /// For each file, its accesses and how many mounts made them.
    fn by_file(&self) -> HashMap<Ino, (u64, usize)> {
        let mut files: HashMap<Ino, (u64, usize)> = HashMap::new();
        for ((ino, _), count) in &self.readings {
            let (accesses, mounts) = files.entry(*ino).or_default();
            (*accesses, *mounts) = (accesses.saturating_add(*count), *mounts + 1);
        }
        files
    }
}

struct Read {
    ino: Ino,
    popularity: f64,
    /// `None` for a file that cannot be hot.
    most_extra: Option<u8>,
}

/// Either way round, so that a clock which has gone back does not stop the intervals.
fn age(moment: SystemTime) -> Duration {
    moment.elapsed().unwrap_or_else(|ahead| ahead.duration())
}

/// The files of an index after this one, up to a limit.
type ListFiles = fn(&dyn View, Ino, usize) -> Result<Vec<Ino>, TableError>;

pub struct HeatCounter {
    leader: Arc<ShardLeader>,
    ledger: Mutex<Ledger>,
    /// Notified when a mount reports its reads, or goes.
    reported: Notify,
}

impl HeatCounter {
    pub fn new(leader: Arc<ShardLeader>) -> Self {
        Self {
            leader,
            ledger: Mutex::default(),
            reported: Notify::new(),
        }
    }

    /// The session has ended, so no more reports are awaited from it.
    pub fn forget(&self, session: SessionId) {
        self.ledger.lock().reports.remove(&session);
        self.reported.notify_waiters();
    }

    pub fn note_accesses(&self, caller: Caller, accesses: &[(Ino, u32)]) {
        let mut ledger = self.ledger.lock();
        *ledger.reports.entry(caller.session).or_default() += 1;
        for &(ino, count) in accesses {
            if ledger.readings.len() < MAX_READINGS
                || ledger.readings.contains_key(&(ino, caller.session))
            {
                let total = ledger.readings.entry((ino, caller.session)).or_default();
                *total = total.saturating_add(count.into());
            }
        }
        self.reported.notify_waiters();
    }

    /// How much of the interval has passed, where 1 is all.
    pub fn interval_passed(&self) -> Result<f64, Refusal> {
        let logged = self.leader.read(query::header)?.interval.1;
        let closed = self.ledger.lock().closed.unwrap_or(logged.into());
        Ok(age(closed).div_duration_f64(self.leader.local().map().settings.tier_interval()))
    }

    /// A mount that stays silent is left out.
    async fn collect_reports(&self) -> Result<(), Refusal> {
        let (before, deadline) = (
            self.ledger.lock().reports.clone(),
            Instant::now() + COLLECT_PATIENCE,
        );
        let count = |reports: &HashMap<SessionId, u64>, caller: &Caller| {
            reports.get(&caller.session).copied().unwrap_or(0)
        };
        loop {
            let (reported, callers) =
                (self.reported.notified(), self.leader.read(query::sessions)?);
            let has_reported = |caller: &Caller| {
                count(&self.ledger.lock().reports, caller)
                    >= count(&before, caller) + REPORTS_TO_COLLECT
            };
            if callers.iter().all(has_reported) || timeout_at(deadline, reported).await.is_err() {
                return Ok(());
            }
        }
    }

    async fn rate(&self, files: HashMap<Ino, (u64, usize)>) -> Result<Vec<Read>, Refusal> {
        let (map, cluster) = (
            self.leader.local().map(),
            self.leader.local().peers().settled_view().await,
        );
        let (rule, hot_reads) = (Rule::of(&cluster), map.settings.hot_reads());
        // Space goes to new data before it goes to speed.
        let has_space = !cluster.nodes.iter().any(is_filling);
        let most_copies = if has_space {
            map.settings.max_hot_copies().min(cluster.members().count())
        } else {
            0
        };
        let mut rated = Vec::new();
        for (ino, (accesses, mounts)) in files {
            let inode = self.leader.read(|view| query::inode_as_is(view, ino))?;
            if let Some(inode) = inode.filter(|inode| inode.heat.rest != Rest::Untiered) {
                let want = inode.heat.want(inode.policy);
                let can_be_hot = accesses >= hot_reads
                    && (has_space || inode.heat.rest != Rest::Cold)
                    && matches!(inode.policy.pin, None | Some(Tier::Hot));
                rated.push(Read {
                    ino,
                    popularity: popularity(accesses, mounts, rule.wanting(want).copies()),
                    most_extra: can_be_hot.then(|| {
                        most_copies.saturating_sub(rule.wanting(want.without_extra()).copies())
                            as u8
                    }),
                });
            }
            tokio::task::consume_budget().await;
        }
        Ok(rated)
    }

    pub async fn weigh_heat(&self, WeighHeat { collect }: WeighHeat) -> Result<Weighed, Refusal> {
        self.leader.confirm().await?;
        if collect {
            recall_claims(&self.leader, RecallClaims).await?;
            self.collect_reports().await?;
        }
        let files = self.ledger.lock().by_file();
        let popularity = self
            .rate(files)
            .await?
            .iter()
            .map(|read| read.popularity)
            .sum();
        self.ledger.lock().is_weighed = true;
        Ok(Weighed {
            popularity,
            files: self.leader.read(query::header)?.tiered_files,
        })
    }

    pub async fn close_interval(
        &self,
        CloseInterval {
            mean_popularity,
            early,
        }: CloseInterval,
    ) -> Result<Closed, Refusal> {
        // A new leader of an idle shard is due at once, which is no reason to cut this interval short.
        let is_young = !early && self.interval_passed()? < 0.5;
        let files = {
            let mut ledger = self.ledger.lock();
            if !std::mem::take(&mut ledger.is_weighed) || is_young {
                return Ok(Closed::default());
            }
            let files = ledger.by_file();
            (ledger.readings, ledger.closed) = (HashMap::new(), Some(SystemTime::now()));
            files
        };
        let (map, cluster) = (
            self.leader.local().map(),
            self.leader.local().peers().settled_view().await,
        );
        let (last, ended) = self.leader.read(query::header)?.interval;
        let passed = SystemTime::from(ended)
            .elapsed()
            .unwrap_or_default()
            .div_duration_f64(map.settings.tier_interval());
        let interval = last.saturating_add(if early {
            passed as u64 + 1
        } else {
            (passed.round() as u64).max(1)
        });
        if early {
            self.leader
                .commit(Command::Temper {
                    interval,
                    changes: Vec::new(),
                })
                .await?;
        }

        let rated = self
            .rate(files)
            .await?
            .into_iter()
            .filter(|read| is_hot(read.popularity, mean_popularity));
        let hot: Vec<(Ino, u8)> = rated
            .filter_map(|read| Some((read.ino, read.most_extra?)))
            .collect();
        self.log_changes(
            interval,
            hot.iter()
                .map(|&(ino, most_extra)| (ino, HeatChange::Heat { most_extra }))
                .collect(),
        )
        .await?;
        let hot: HashSet<Ino> = hot.into_iter().map(|(ino, _)| ino).collect();
        self.log_changes_of(interval, query::hot_files, |ino| {
            (!hot.contains(&ino)).then_some(HeatChange::Cool)
        })
        .await?;
        self.log_changes_of(interval, query::written_files, |_| Some(HeatChange::Settle))
            .await?;
        Ok(Closed {
            hot_files: hot.len() as u64,
            newly_cold_files: self
                .mark_cold(&cluster, interval, map.settings.cold_after())
                .await?,
        })
    }

    async fn log_changes(
        &self,
        interval: u64,
        changes: Vec<(Ino, HeatChange)>,
    ) -> Result<(), Refusal> {
        for some in changes.chunks(FILES_PER_COMMAND) {
            self.leader
                .commit(Command::Temper {
                    interval,
                    changes: some.to_vec(),
                })
                .await?;
        }
        Ok(())
    }

    async fn log_changes_of(
        &self,
        interval: u64,
        list: ListFiles,
        change: impl Fn(Ino) -> Option<HeatChange>,
    ) -> Result<(), Refusal> {
        let mut after = Some(Ino(0));
        while let Some(from) = after {
            let page = self
                .leader
                .read(|view| list(view, from, FILES_PER_COMMAND))?;
            after = page.get(FILES_PER_COMMAND - 1).copied();
            self.log_changes(
                interval,
                page.into_iter()
                    .filter_map(|ino| Some((ino, change(ino)?)))
                    .collect(),
            )
            .await?;
        }
        Ok(())
    }

    /// Files stay due for as long as nothing could be coded. Returns how many turned cold.
    async fn mark_cold(
        &self,
        cluster: &ClusterView,
        interval: u64,
        cold_after: u64,
    ) -> Result<u64, Refusal> {
        let can_code = can_code(cluster, self.leader.shard().0);
        // After a recovery nothing is deleted, so coding would only take more space.
        let (mut after, mut marked) = (
            (can_code && !self.leader.read(query::header)?.unreconciled).then_some((0, Ino(0))),
            0,
        );
        while let Some(from) = after {
            let mut page = self
                .leader
                .read(|view| query::resting_files(view, from, FILES_PER_COMMAND))?;
            page.retain(|(since, _)| since.saturating_add(cold_after) <= interval);
            after = page.get(FILES_PER_COMMAND - 1).copied();
            marked += page.len() as u64;
            self.log_changes(
                interval,
                page.into_iter()
                    .map(|(since, ino)| (ino, HeatChange::Chill { since }))
                    .collect(),
            )
            .await?;
        }
        Ok(marked)
    }
}
