//! A shard of the namespace: the commands in its log, and the state machine that applies them.
//!
//! Everything here is deterministic. An operation checks all that could make it fail before it
//! changes anything, so a refused one leaves no trace.

mod attributes;
pub mod audit;
mod blocks;
mod claims;
mod classes;
pub mod clocks;
pub mod clones;
mod command;
mod compaction;
pub mod coordinator;
mod copies;
mod data;
mod edits;
pub mod fat_btree;
mod gear_log;
mod heat;
mod holdings;
pub(crate) mod keys;
pub mod labels;
mod locks;
mod names;
pub mod owners;
pub mod query;
mod reclaim;
mod records;
mod sessions;
pub mod sharing;
pub mod small_files;
pub mod snapshots;
pub mod splitting;
mod state;
mod tiers;
mod transactions;
pub mod trash;

pub use self::classes::{Class, Layout, StripeClass};
pub use self::command::{Answer, Applied, Birthplace, Command, Logged, Planned, Verdict};
pub use self::compaction::{FRAGMENT_BYTES, still_mapped};
pub use self::heat::{Heat, HeatChange, Rest};
pub use self::names::{Step, steps_of, touched_by, touched_by_steps};
pub use self::records::{
    Claim, CopyId, Cut, Extras, Header, Inode, Intent, Misfit, Scrub, StoredBlock, TransactionId,
};
pub use self::state::Failure;
use self::state::State;
use crate::table::{Machine, Table, TableError};

pub struct Namespace;

impl Machine for Namespace {
    type Command = Logged;
    type Outcome = Applied;

    fn apply(table: &mut dyn Table, logged: Logged) -> Result<Applied, TableError> {
        let mut state = State::open(table, logged.now)?;
        let applied = state.apply(logged.command)?;
        state.close()?;
        Ok(applied)
    }
}

impl State<'_> {
    fn apply(&mut self, command: Command) -> Result<Applied, TableError> {
        let done = |()| Applied::Done;
        match command {
            Command::Found { shard } => self.found(shard).map(done),
            Command::OpenSession { mount } => self.open_session(mount).map(Applied::Session),
            Command::EndSession { session } => self.end_session(session).map(done),
            Command::Batch {
                caller,
                number,
                operations,
            } => self
                .run_batch(caller, number, operations)
                .map(Applied::Answer),
            Command::Begin {
                caller,
                number,
                operation,
            } => self.begin(caller, number, operation).map(Applied::Answer),
            Command::Prepare { id, floor, steps } => {
                Failure::split(self.prepare(id, floor, steps)).map(Applied::Verdict)
            }
            Command::Decide { id, verdict } => self.decide(id, verdict).map(done),
            Command::Finish { id, commit, made } => self.finish(id, commit, made).map(done),
            Command::Forget { id } => self.forget(id).map(done),
            Command::SetPlacing { directory, placing } => {
                let set = self.set_placing(directory, placing).map(|()| None);
                Failure::split(set).map(Applied::Verdict)
            }
            Command::Reclaim { inodes } => self.reclaim(&inodes).map(done),
            Command::Dropped { garbage } => self.dropped(&garbage).map(done),
            Command::IntendCopies { copies } => {
                self.intend_copies(&copies).map(Applied::Generation)
            }
            Command::SettleCopies { attempts } => self.settle_copies(&attempts).map(done),
            Command::Trim { cuts } => cuts.iter().try_for_each(|cut| self.trim(cut)).map(done),
            Command::MarkCopies { marks } => self.mark_copies(&marks).map(done),
            Command::SettleStrays { disk, adopt, drop } => {
                self.settle_strays(disk, &adopt, &drop).map(done)
            }
            Command::Rewrite {
                ino,
                old,
                block,
                offloads,
            } => {
                let id = block.id;
                self.rewrite(ino, &old, block)?;
                self.log_offloads(id, &offloads).map(done)
            }
            Command::ForgiveOffloads { records } => records
                .into_iter()
                .try_for_each(|(block, disk)| self.settle_offload(block, disk))
                .map(done),
            Command::SetPolicy { inodes, change } => self.set_policy(&inodes, change).map(done),
            Command::Temper { interval, changes } => self.temper(interval, &changes).map(done),
            Command::Refit {
                blocks,
                done: files,
            } => self.refit(&blocks, &files).map(done),
            Command::ReserveNumbers => Ok(Applied::Numbers(self.reserve_numbers())),
            Command::Reshape(order) => self.reshape(&order).map(Applied::Answer),
            Command::RaiseLevel(level) => {
                self.extras.level = self.extras.level.max(level);
                self.count_small_files().map(done)
            }
            Command::SetOwner { session, owner } => self.set_owner(session, &owner).map(done),
            Command::FreeLocks => self.free_left_locks().map(done),
            Command::CountSmallFiles => self.count_small_files().map(done),
            Command::BeginEdit {
                caller,
                number,
                operation,
            } => self
                .begin_edit(caller, number, operation)
                .map(Applied::Answer),
            Command::ContinueEdit(id) => self.continue_edit(id).map(done),
            Command::TakeSnapshot(id) => snapshots::take(self, id).map(done),
            Command::DeleteSnapshots(ids) => snapshots::delete(self, &ids).map(done),
            Command::MergeSnapshots => snapshots::merge(self).map(done),
            Command::EditCatalog(edit) => snapshots::catalog::edit(self, edit).map(done),
            Command::Reconsider { ino, blocks } => {
                sharing::reconsider(self, ino, &blocks).map(done)
            }
            Command::Recode {
                old,
                block,
                offloads,
            } => {
                let id = block.id;
                sharing::recode(self, old, block)?;
                self.log_offloads(id, &offloads).map(done)
            }
            Command::Rested(blocks) => sharing::rested(self, &blocks).map(done),
            Command::SetTrash(is_on) => {
                self.extras.trash.is_on = is_on;
                Ok(Applied::Done)
            }
            Command::Revive(inodes) => trash::revive(self, &inodes).map(done),
            Command::Purge(ids) => trash::purge(self, &ids).map(done),
            Command::Recovered => self.recovered().map(done),
            Command::Reconciled => {
                self.header.unreconciled = false;
                Ok(Applied::Done)
            }
            Command::Compacted { ino, data_version } => self.compacted(ino, data_version).map(done),
            Command::SetScrub { from, to } => {
                if from.is_none_or(|from| from == self.header.scrub) {
                    self.header.scrub = to;
                }
                Ok(Applied::Done)
            }
        }
    }
}
