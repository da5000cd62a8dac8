//! Keeps an append whole when the kernel sends it in pieces.
//!
//! The kernel cuts one `write` into several requests, and does not say so. They follow each other
//! directly, so the append is torn only if a chunk is sealed between two of them: another mount's
//! append may then be committed in the gap. The pieces of one call are told from those of the next
//! by the thread's count of finished calls.

use std::time::Duration;

use rdfs_common::clock::Instant;
use rdfs_common::environment::unblock;
use rdfs_common::limits::MIB;
use tokio::time::{sleep, timeout_at};

use super::file::OpenFile;
use super::{Fs, HandleId};
use crate::caller::Thread;

/// A longer append may be torn.
const MAX_WHOLE_BYTES: usize = MIB;
/// How long the first pieces of a call are kept back for the rest.
const HOLD_BACK_LIMIT: Duration = Duration::from_millis(750);
const POLL: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Call {
    handle: HandleId,
    thread: Thread,
    finished_before: u64,
}

impl Call {
    fn of(handle: HandleId, thread: Thread) -> Option<Self> {
        Some(Self {
            handle,
            thread,
            finished_before: thread.finished_writes()?,
        })
    }
}

/// The file's last append, while more of it may come.
#[derive(Default)]
pub struct OpenAppend {
    call: Option<Call>,
    /// Its bytes so far, which are the last ones of the open chunk.
    bytes: usize,
    /// Set by its first bytes.
    until: Option<Instant>,
}

impl OpenAppend {
    /// Says whether the next piece goes on from the last.
    fn begin_piece(&mut self, call: Option<Call>, length: usize) -> bool {
        let continues = call.is_some() && call == self.call && self.bytes > 0;
        let fits = self.bytes + length <= MAX_WHOLE_BYTES;
        if !(continues && fits) {
            *self = Self {
                call: call.filter(|_| length <= MAX_WHOLE_BYTES),
                ..Self::default()
            };
        }
        continues && fits
    }

    pub fn add(&mut self, length: usize, now: Instant) {
        if self.call.is_some() {
            self.bytes += length;
            self.until.get_or_insert(now + HOLD_BACK_LIMIT);
        }
    }

    /// How many bytes at the end of the open chunk must not be sealed yet.
    pub fn held_bytes(&mut self, now: Instant) -> usize {
        if self.until.is_some_and(|until| now >= until) {
            self.end();
        }
        self.bytes
    }

    pub fn end(&mut self) {
        *self = Self::default();
    }

    /// The file may go with its handle, so nothing that came through that may stay behind.
    pub fn end_for(&mut self, released: HandleId) {
        if self.call.is_some_and(|call| call.handle == released) {
            self.end();
        }
    }

    fn pending(&self) -> Option<(Call, Instant)> {
        self.call.zip(self.until)
    }
}

impl OpenFile {
    /// Returns once every append that had returned to its caller before now can be sealed.
    pub async fn await_append(&self) {
        let Some(pending @ (call, until)) = self.state.lock().append.pending() else {
            return;
        };
        let is_pending = || self.state.lock().append.pending() == Some(pending);
        let goes_on = || unblock(move || Call::of(call.handle, call.thread) == Some(call));
        let _ = timeout_at(until.into(), async {
            while is_pending() && goes_on().await.unwrap_or(false) {
                sleep(POLL).await;
            }
        })
        .await;
        let mut state = self.state.lock();
        if state.append.pending() == Some(pending) {
            state.append.end();
        }
    }
}

impl Fs {
    /// Comes before each piece of an append, while `thread` waits for it. `may_go_on` is false if
    /// this is surely the call's last piece. Says whether it goes on from an earlier one.
    pub(crate) fn begin_append(
        &self,
        id: HandleId,
        thread: Option<Thread>,
        length: usize,
        may_go_on: bool,
    ) -> bool {
        let Ok(handle) = self.handle(id) else {
            return false;
        };
        let last = handle.file.state.lock().append.call;
        let is_of_interest =
            |thread: &Thread| may_go_on || last.is_some_and(|last| last.thread == *thread);
        let call = thread
            .filter(is_of_interest)
            .and_then(|thread| Call::of(id, thread));
        let mut state = handle.file.state.lock();
        // A short call of its own needs no watching, and nor do those after it.
        let call = call.filter(|call| may_go_on || last == Some(*call));
        state.append.begin_piece(call, length)
    }

    /// A thread that closes or syncs the file has finished its append.
    pub(crate) fn end_append(&self, id: HandleId, thread: Thread) {
        if let Ok(handle) = self.handle(id) {
            let append = &mut handle.file.state.lock().append;
            if append.call.is_some_and(|call| call.thread == thread) {
                append.end();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn piece(append: &mut OpenAppend, call: Option<u64>, length: usize, now: Instant) -> usize {
        let call = call.map(|finished_before| Call {
            handle: 1,
            thread: Thread(1),
            finished_before,
        });
        append.begin_piece(call, length);
        append.add(length, now);
        append.held_bytes(now)
    }

    #[test]
    fn only_the_pieces_of_the_last_call_are_held_and_not_for_ever() {
        let (mut append, now) = (OpenAppend::default(), Instant::now());
        assert_eq!(piece(&mut append, Some(1), 300, now), 300);
        assert_eq!(piece(&mut append, Some(1), 5, now), 305);
        assert_eq!(piece(&mut append, Some(2), 400, now), 400);
        assert_eq!(piece(&mut append, None, 7, now), 0);
        assert_eq!(piece(&mut append, Some(3), MIB, now), MIB);
        assert_eq!(piece(&mut append, Some(3), 9, now), 9);
        assert_eq!(append.held_bytes(now + HOLD_BACK_LIMIT), 0);
    }
}
