//! The log and the table, without a network.

use std::sync::Arc;

use openraft::storage::RaftLogStorageExt;
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{RaftLogReader, StorageError};
use rdfs_common::ids::DiskId;
use rdfs_common::limits::{MAX_FRAME_BYTES, MIB};

use super::*;
use crate::consensus::MAX_COMMAND_BYTES;
use crate::consensus::log::Log;
use crate::consensus::machine::{self, StateMachine};
use crate::consensus::overlay::Overlay;
use crate::consensus::records::{Entry, LogId, Membership, Payload, Position, Vote};
use crate::consensus::snapshot::{Assembly, Chunk, Chunks};
use crate::consensus::state::{Staged, State};
use crate::consensus::stop::Stop;
use crate::consensus::types::Types;
use crate::consensus::wire::Append;
use crate::storage::database::Database;
use crate::storage::database::store::{Caching, Family};
use crate::table::MemoryTable;

fn new_state() -> (TempDir, Arc<State>) {
    let (path, directory) = new_directory(1);
    let database = Database::open(&directory).unwrap();
    (path, State::open(&database, GROUP).unwrap())
}

fn stored_rows(state: &State) -> usize {
    let tables = b"s".to_vec()..b"t".to_vec();
    let mut rows = (state.database.store()).rows(Family::State, tables, Caching::Skip);
    let mut count = 0;
    while rows.item().is_some() {
        count += 1;
        rows.next();
    }
    rows.status().unwrap();
    count
}

async fn install(state: &Arc<State>, rows: &[(&str, &str)]) {
    let mut staged = Staged::new(state);
    staged.put(rows).await.unwrap();
    staged.make_current(Position::default()).await.unwrap();
}

struct Builder;

impl StoreBuilder<Types, Log, StateMachine, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, Log, StateMachine), StorageError<Types>> {
        let (path, state) = new_state();
        let log = Log::open(&state.database, GROUP).unwrap();
        let machine = StateMachine::new(state, machine::apply::<Store>, Stop::default()).unwrap();
        Ok((path, log, machine))
    }
}

#[tokio::test]
async fn the_store_passes_openrafts_suite() {
    Suite::test_all(Builder).await.unwrap();
}

#[test]
fn the_overlay_behaves_as_a_table_in_memory() {
    let (_path, state) = new_state();
    let neighbours =
        [2, 4].map(|shard| State::open(&state.database, GroupId::Shard(ShardId(shard))).unwrap());
    for neighbour in &neighbours {
        let mut overlay = Overlay::new(neighbour.view());
        overlay.put(Vec::new(), b"not ours".into());
        state
            .database
            .write_blocking(overlay.into_batch().unwrap())
            .unwrap();
    }
    let mut model = MemoryTable::default();
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut key = || -> Vec<u8> {
            (0..random.usize(..4))
                .map(|_| [0, 1, 255][random.usize(..3)])
                .collect()
        };
        let keys: Vec<_> = (0..60).map(|_| (key(), key())).collect();
        let (before, model_before) = (state.view(), model.clone());
        let mut overlay = Overlay::new(state.view());
        for (key, other) in &keys {
            let limit = random.usize(..12);
            match random.u8(..4) {
                0 => {
                    overlay.put(key.clone(), other.clone());
                    model.put(key.clone(), other.clone());
                }
                1 => {
                    overlay.delete(key.clone());
                    model.delete(key.clone());
                }
                2 => assert_eq!(overlay.get(key), model.get(key), "seed {seed}"),
                _ => {
                    let rows = overlay.scan(key, other, limit);
                    assert_eq!(rows, model.scan(key, other, limit), "seed {seed}");
                }
            }
        }
        state
            .database
            .write_blocking(overlay.into_batch().unwrap())
            .unwrap();
        for (start, end) in &keys {
            assert_eq!(state.view().scan(start, end, 9), model.scan(start, end, 9));
            assert_eq!(before.scan(start, end, 9), model_before.scan(start, end, 9));
        }
    }
}

#[tokio::test]
async fn a_view_shows_the_old_table_or_the_new_and_never_a_mixture() {
    let (_path, state) = new_state();
    install(&state, &[("old", "1")]).await;
    let mut staged = Staged::new(&state);
    staged.put(&[("new", "2")]).await.unwrap();
    let during = state.view();
    staged.make_current(Position::default()).await.unwrap();

    let all = |view: &dyn View| view.scan(b"", b"z", 9).unwrap();
    assert_eq!(all(&during), [(b"old".into(), b"1".into())]);
    assert_eq!(all(&state.view()), [(b"new".into(), b"2".into())]);
    assert_eq!(stored_rows(&state), 1);
}

#[tokio::test]
async fn a_snapshot_cut_short_by_a_crash_leaves_nothing() {
    let (_path, state) = new_state();
    install(&state, &[("old", "1")]).await;
    let mut staged = Staged::new(&state);
    staged.put(&[("new", "2")]).await.unwrap();
    let restarted = State::open(&state.database, GROUP).unwrap();
    assert_eq!(stored_rows(&restarted), 1);
    assert!(restarted.view().get(b"old").unwrap().is_some());
}

#[tokio::test]
async fn a_snapshot_that_lacks_a_row_is_refused() {
    let (_source_path, source) = new_state();
    install(&source, &[("a", "1"), ("b", "2")]).await;
    let (_path, state) = new_state();
    let mut chunks = Chunks::of(source);
    let mut assembly = Assembly::new(&state);
    let Ok(Chunk::Rows(mut rows)) = chunks.next().await else {
        panic!("no rows");
    };
    rows.pop();
    assembly.add(Chunk::Rows(rows)).await.unwrap();
    assembly
        .add(chunks.next().await.unwrap())
        .await
        .unwrap_err();
    drop(assembly);
    assert_eq!(stored_rows(&state), 0);
}

fn entry(term: u64, index: u64, payload: Payload) -> Entry {
    let id = LogId { term, index };
    Entry { id, payload }
}

#[tokio::test]
async fn an_append_always_fits_a_frame() {
    let (_path, state) = new_state();
    let mut log = Log::open(&state.database, GROUP).unwrap();
    let sizes = [MIB / 2 - 100, MAX_COMMAND_BYTES, MAX_COMMAND_BYTES, MIB];
    let entries = (0..4).map(|index| {
        let command = Payload::Command(vec![0; sizes[index]].into());
        entry(1, index as u64, command).into()
    });
    log.blocking_append(entries).await.unwrap();
    for start in 0..4 {
        let entries = log.limited_get_log_entries(start, 4).await.unwrap();
        let entries: Vec<Entry> = entries.into_iter().map(Into::into).collect();
        assert_eq!(entries[0].id.index, start);
        assert!(postcard::to_stdvec(&entries).unwrap().len() < MAX_FRAME_BYTES - 1024);
    }
}

#[test]
fn an_append_that_no_leader_could_have_sent_is_refused() {
    let me = DiskId(1);
    let is_valid = |change: fn(&mut Append)| {
        let mut append = Append {
            vote: Vote {
                term: 5,
                candidate: DiskId(2),
                won: true,
            },
            previous: Some(LogId { term: 4, index: 9 }),
            committed: None,
            entries: vec![entry(4, 10, Payload::Blank), entry(5, 11, Payload::Blank)],
        };
        change(&mut append);
        append.is_valid_for(me)
    };
    assert!(is_valid(|_| {}));
    assert!(!is_valid(|append| append.vote.won = false));
    assert!(!is_valid(|append| append.vote.candidate = DiskId(1)));
    assert!(!is_valid(|append| append.previous = None));
    assert!(!is_valid(|append| append.entries[0].id.index = u64::MAX));
    assert!(!is_valid(|append| append.entries[1].id.term = 3));
    assert!(!is_valid(|append| append.entries[1].id.term = 6));
    assert!(!is_valid(|append| {
        append.entries[1].payload = Payload::Membership(Membership::default());
    }));
}
