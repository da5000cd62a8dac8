//! Compares the tables of a group's replicas at one entry of its log.
//!
//! The leader asks each replica for a digest at the next blank entry, and then logs one.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rdfs_common::environment::unblock;
use rdfs_common::ids::DiskId;
use rdfs_common::transport::{Lane, Stream};
use rdfs_common::wire::admin::Digest;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::GroupError;
use super::error::LinkError;
use super::records::LogId;
use super::replica::Replica;
use super::state::State;
use super::timing::ANSWER_TIMEOUT;
use super::wire::Purpose;
use crate::policy::history::{Agreement, agreement};
use crate::storage::database::DatabaseError;
use crate::storage::keys;

/// How long a replica may take to reach the blank entry.
const ENTRY_TIMEOUT: Duration = Duration::from_secs(30);
/// A follower has that long, and this many times what the leader took to read its own table.
const SLOWER_DISK: u32 = 4;
/// How long a leader whose own table is wrong has to report that, before its replica stops.
const REPORTING_TIME: Duration = Duration::from_millis(200);

type Taken = (LogId, Digest);
type Reading = oneshot::Receiver<Taken>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Comparison {
    pub compared: Vec<DiskId>,
    /// A replica that this proves wrong has been told so, and is fetched afresh.
    pub agreement: Agreement,
}

/// The digest that is wanted of a replica. A new request replaces the last.
#[derive(Default)]
pub struct DigestRequests(Mutex<Option<DigestRequest>>);

pub struct DigestRequest {
    after_index: u64,
    begun: oneshot::Sender<Reading>,
}

impl DigestRequests {
    fn add(&self, after_index: u64) -> impl Future<Output = Option<Taken>> + use<> {
        let (begun, reading) = oneshot::channel();
        *self.0.lock() = Some(DigestRequest { after_index, begun });
        async move { timeout(ENTRY_TIMEOUT, reading).await.ok()?.ok()?.await.ok() }
    }

    pub fn due_at_blank(&self, index: u64) -> Option<DigestRequest> {
        self.0.lock().take_if(|request| request.after_index < index)
    }
}

impl DigestRequest {
    /// Starts computing the digest from a view, and returns as soon as the table may change again.
    pub async fn begin(self, state: Arc<State>) {
        let (taken, reading) = oneshot::channel();
        let (viewing, is_viewed) = oneshot::channel::<()>();
        unblock(move || {
            let view = state.view();
            drop(viewing);
            let read = || -> Result<Option<Taken>, DatabaseError> {
                let (applied, mut rows) = view.everything()?;
                let mut digest = Digest::default();
                while let Some((key, value)) = rows.item().filter(|_| !taken.is_closed()) {
                    digest.add(keys::key_of_row(key), value);
                    rows.next();
                }
                rows.status()?;
                Ok(applied.position.last.map(|last| (last, digest)))
            };
            // Damage is for the scrub of the database to deal with.
            if let Ok(Some(digest)) = read() {
                let _ = taken.send(digest);
            }
        });
        // Whoever asked may have given up.
        let _ = self.begun.send(reading);
        let _ = is_viewed.await;
    }
}

impl Replica {
    /// As the leader. Replicas that are down, far behind or of an older build are left out.
    pub async fn compare(self: &Arc<Self>) -> Result<Comparison, GroupError> {
        let _one_at_a_time = self.comparing.lock().await;
        self.confirm().await?;
        let members = self.members();
        let after_index = self.with_metrics(|metrics| metrics.last_log_index.unwrap_or(0));
        let others = (members.voters.iter().chain(&members.learners))
            .filter(|disk| **disk != self.me && self.is_caught_up(**disk));
        let asked = join_all(others.map(|disk| self.ask_for_digest(*disk, after_index))).await;

        let (ours, start) = (self.state.digest_requests.add(after_index), Instant::now());
        let written = self.while_leading(self.raft.write_blank()).await?;
        written.map_err(|_| GroupError::NotLeader(None))?;
        let (entry, digest) = ours.await.ok_or(GroupError::Stopped)?;
        let deadline = Instant::now() + ENTRY_TIMEOUT + start.elapsed() * SLOWER_DISK;
        let (mut digests, mut streams) = (vec![(self.me, digest)], Vec::new());
        for (disk, mut stream) in asked.into_iter().flatten() {
            if let Ok(Ok((at, digest))) =
                timeout_at(deadline, stream.receive.frame::<Taken>()).await
                && at == entry
            {
                digests.push((disk, digest));
                streams.push((disk, stream));
            }
        }

        let agreement = agreement(&members.electorates, &digests);
        if let Agreement::AllBut(wrong) = &agreement {
            for (_, stream) in streams.iter_mut().filter(|(disk, _)| wrong.contains(disk)) {
                // If this is lost, the next comparison finds the same.
                let _ = timeout(ANSWER_TIMEOUT, stream.send.frame(&())).await;
            }
            if wrong.contains(&self.me) {
                let this = self.clone();
                tokio::spawn(async move {
                    sleep(REPORTING_TIME).await;
                    this.stop_as_diverged(minority_at(entry)).await
                });
            }
        }
        Ok(Comparison {
            compared: digests.iter().map(|(disk, _)| *disk).collect(),
            agreement,
        })
    }

    async fn ask_for_digest(&self, disk: DiskId, after_index: u64) -> Option<(DiskId, Stream)> {
        let purpose = Purpose::Digest {
            leader: self.me,
            after_index,
        };
        let opening = (self.dialer).open(disk, self.state.group, Lane::Control, purpose);
        let mut stream = opening.await.ok()?;
        let is_ready = timeout(ANSWER_TIMEOUT, stream.receive.frame::<()>()).await;
        is_ready.ok()?.ok().map(|()| (disk, stream))
    }

    /// A follower's side of [`Self::compare`].
    pub async fn give_digest(&self, after_index: u64, mut stream: Stream) -> Result<(), LinkError> {
        let taking = self.state.digest_requests.add(after_index);
        stream.send.frame(&()).await?;
        let taken = tokio::select! {
            taken = taking => taken.ok_or(LinkError::NotNow)?,
            () = stream.send.unheard() => return Ok(()),
        };
        stream.send.frame(&taken).await?;
        if stream.receive.next_frame::<()>().await?.is_some() {
            self.stop_as_diverged(minority_at(taken.0)).await;
        }
        Ok(())
    }
}

fn minority_at(entry: LogId) -> String {
    format!("at entry {}, a majority has another table", entry.index)
}
