//! All that a shard's leader keeps in memory during one term, and which of it answers each request.

use std::sync::Arc;

use rdfs_common::identity::Peer;
use rdfs_common::ids::{ShardId, SnapshotId};
use rdfs_common::transport::Stream;
use rdfs_common::wire::ShardRequest;

use super::blocks::checks::{audit, audit_sharing, check_blocks, doubt_copy};
use super::blocks::garbage::GarbageCollector;
use super::blocks::mover::Mover;
use super::blocks::repair::Repairer;
use super::blocks::strays::find_strays;
use super::blocks::trim::Trimmer;
use super::census::take_census;
use super::jobs::compaction::Compactor;
use super::jobs::expiry::Expirer;
use super::jobs::fencing::Fencer;
use super::jobs::reclaim::Reclaimer;
use super::jobs::recoding::Recoder;
use super::jobs::reflection::{Reflector, read_gear_log};
use super::jobs::reshaping::Reshaper;
use super::jobs::resuming::Resumer;
use super::jobs::scrub::{Scrubber, start_scrub};
use super::jobs::stripe_repair::StripeRepairer;
use super::jobs::tiering::Tierer;
use super::jobs::upgrading::Upgrader;
use super::leader::ShardLeader;
use super::report::report;
use super::requests::batches::Batches;
use super::requests::heat::HeatCounter;
use super::requests::owners::caller_of;
use super::requests::reads::Source;
use super::requests::sessions::Sessions;
use super::requests::transactions::Transactions;
use super::requests::{claims, listings, policies, reads, recovery, spread, trash};
use super::snapshots;
use super::snapshots::coordinator::Coordinator;
use super::snapshots::merging::Merger;
use super::snapshots::participant::Participant;
use super::snapshots::schedule::Scheduler;
use crate::job::Jobs;
use crate::local::reply::{answer, send};
use crate::local::voters::Voters;
use crate::peer_wire::ToShard;

pub struct ShardService {
    leader: Arc<ShardLeader>,
    heat: Arc<HeatCounter>,
    sessions: Arc<Sessions>,
    transactions: Arc<Transactions>,
    mover: Arc<Mover>,
    batches: Arc<Batches>,
    repairer: Arc<Repairer>,
    reflector: Arc<Reflector>,
    snapshots: Arc<Coordinator>,
    participant: Participant,
    jobs: Jobs,
}

/// Answers each call of a family with a future, which is dropped if the term ends first.
macro_rules! answer_each {
    ($leader:ident, $stream:ident, $request:ident: $family:ident, |$call:ident| {
        $($variant:ident => $handler:expr,)*
    }) => {
        match $request {
            $($family::$variant(call) => {
                answer::<$family, _, _>($stream, call, |$call| $leader.during($handler)).await
            })*
        }
    };
}

impl ShardService {
    pub fn new(leader: Arc<ShardLeader>) -> Self {
        let share = || leader.clone();
        let heat = Arc::new(HeatCounter::new(share()));
        let sessions = Arc::new(Sessions::new(share(), heat.clone()));
        let transactions = Arc::new(Transactions::new(share()));
        let mover = Arc::new(Mover::new(share()));
        let batches = Arc::new(Batches::new(share(), transactions.clone(), mover.clone()));
        let repairer = Arc::new(Repairer::new(mover.clone()));
        let reflector = Arc::new(Reflector::new(share(), mover.clone()));
        let tierer = Arc::new(Tierer::new(share(), mover.clone()));
        let snapshots = Arc::new(Coordinator::new(share()));
        let mut jobs = Jobs::default().with(Upgrader::new(share()));
        if leader.shard() == ShardId::ROOT {
            jobs = jobs
                .with(Scheduler::new(share(), snapshots.clone()))
                .with::<Coordinator>(snapshots.clone());
        }
        let jobs = jobs
            .with(Reshaper::new(share(), transactions.clone()))
            .with(Resumer::new(share(), transactions.clone()))
            .with(Voters::new(leader.shared_local(), leader.group().clone()))
            .with(Fencer::new(share(), sessions.clone()))
            .with(Expirer::new(share()))
            .with(Reclaimer::new(share(), batches.clone()))
            .with(Merger::new(share(), batches.clone()))
            .with(Compactor::new(share(), mover.clone()))
            .with::<Tierer>(tierer.clone())
            .with(Recoder::new(mover.clone()))
            .with(Scrubber::new(share()))
            .with(StripeRepairer::new(share(), mover.clone(), tierer))
            .with::<Repairer>(repairer.clone())
            .with::<Reflector>(reflector.clone())
            .with(Trimmer::new(mover.clone()))
            .with(GarbageCollector::new(mover.clone()));
        Self {
            participant: Participant::new(share()),
            snapshots,
            leader,
            heat,
            sessions,
            transactions,
            mover,
            batches,
            repairer,
            reflector,
            jobs,
        }
    }

    pub fn leader(&self) -> &Arc<ShardLeader> {
        &self.leader
    }

    pub fn transactions(&self) -> &Transactions {
        &self.transactions
    }

    pub fn mover(&self) -> &Mover {
        &self.mover
    }

    pub fn sessions(&self) -> &Sessions {
        &self.sessions
    }

    pub fn jobs(&self) -> &Jobs {
        &self.jobs
    }

    /// Answers a mount or an operator. Files are read from the snapshot, if one is named.
    pub async fn serve(
        &self,
        peer: &Peer,
        snapshot: Option<SnapshotId>,
        request: ShardRequest,
        stream: Stream,
    ) {
        let Self {
            leader, sessions, ..
        } = self;
        if let Some(Err(refusal)) = caller_of(&request).map(|it| sessions.check_owner(peer, it)) {
            return send::<()>(stream, Err(refusal)).await;
        }
        let source = Source { leader, snapshot };
        answer_each!(leader, stream, request: ShardRequest, |call| {
            OpenSession => sessions.open_session(peer, call),
            CloseSession => sessions.close_session(call),
            Attach => sessions.attach(call),
            Heartbeat => sessions.heartbeat(call),
            GiveBack => async { sessions.give_back(call) },
            GetAttr => reads::get_attr(source, call),
            Lookup => reads::lookup(source, call),
            ReadExtents => reads::read_extents(source, call),
            ReadSmallFiles => reads::read_small_files(source, call),
            ReadLink => reads::read_link(source, call),
            GetXattr => reads::get_xattr(source, call),
            ListXattrs => reads::list_xattrs(source, call),
            TestLock => reads::test_lock(leader, call),
            ReadDirectory => listings::read_directory(source, call),
            ReadSmallDirectories => listings::read_small_directories(source, call),
            ReadNames => listings::read_names(leader, call),
            Batch => self.batches.batch(call),
            SetPlacing => self.batches.set_placing(call),
            ReserveNumbers => claims::reserve_numbers(leader, call),
            RecallClaims => claims::recall_claims(leader, call),
            PlaceBlock => self.mover.placer().place_block(call),
            DoubtCopy => doubt_copy(leader, call),
            CheckBlocks => check_blocks(leader, call),
            Audit => audit(leader, call),
            StartScrub => start_scrub(leader, call),
            GetShardReport => report(leader, &self.jobs, &self.reflector, call),
            ReadGearLog => read_gear_log(leader, call),
            Reconcile => recovery::reconcile(&self.transactions, call),
            SetPolicy => policies::set_policy(leader, call),
            GetTiering => policies::get_tiering(leader, call),
            WeighHeat => self.heat.weigh_heat(call),
            CloseInterval => self.heat.close_interval(call),
            ReadPath => spread::read_path(source, call),
            ReadPart => spread::read_part(source, call),
            ReadRange => spread::read_range(source, call),
            ReadPages => spread::read_pages(leader, call),
            ListSpread => spread::list_spread(leader, call),
            FoldTree => spread::fold_tree(&self.transactions, call),
            ListSnapshots => snapshots::reads::list(leader, call),
            CreateSnapshot => Box::pin(self.snapshots.create(call, None)),
            DeleteSnapshot => Box::pin(self.snapshots.delete(call)),
            RenameSnapshot => self.snapshots.rename(call),
            FindInSnapshots => snapshots::reads::find(leader, call),
            GetSnapshotSpace => snapshots::reads::space(leader, call),
            ReadChanges => snapshots::reads::changes(leader, call),
            FindNames => snapshots::reads::names(leader, call),
            AuditSharing => audit_sharing(leader, call),
            ListTrash => trash::list(leader, call),
            ReviveFiles => trash::revive(leader, call),
            PurgeTrash => trash::purge(leader, call),
        })
    }

    /// Answers another node.
    pub async fn serve_peer(&self, request: ToShard, stream: Stream) {
        let Self {
            leader,
            transactions,
            ..
        } = self;
        answer_each!(leader, stream, request: ToShard, |call| {
            Prepare => transactions.prepare(call),
            Finish => transactions.finish(call),
            GetParent => transactions.parent(call),
            KnowsTransaction => transactions.knows_transaction(call),
            TakeCensus => take_census(&self.mover, &self.heat, call),
            Quotas => self.repairer.fill_quotas(call),
            Reductions => self.repairer.reduce(call),
            FindStrays => find_strays(&self.mover, call),
            KeepSnapshots => self.participant.keep(call),
            Quiesce => self.participant.quiesce(call),
            HoldChanges => self.participant.hold(call),
            TakeSnapshot => self.participant.take(call),
            SealHold => self.participant.seal(call),
            Resume => async { self.participant.resume(call) },
            GetOldestTrash => trash::oldest(leader, call),
        })
    }
}
