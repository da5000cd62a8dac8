//! Writes gather in memory, and go out a block at a time: uploaded in parallel, committed in order.

use std::sync::Arc;
use std::time::SystemTime;

use rdfs_common::block::Sealed;
use rdfs_common::clock::Instant;
use rdfs_common::limits::{MAX_BLOCK_BYTES, MAX_QUEUED_WRITE_BYTES};
use rdfs_common::router::Backoff;
use rdfs_common::rules::files::check_range;
use rdfs_common::wire::{FsError, Operation, Write};
use tokio::sync::OwnedSemaphorePermit;

use super::file::{FileState, OpenFile};
use super::handles::Handle;
use super::{Access, Fs, HandleId};
use crate::cache::dirty::Chunk;
use crate::error::{Error, Result};

/// The most that one call writes as a unit. The kernel sends no more.
pub const MAX_WRITE_BYTES: usize = MAX_BLOCK_BYTES;
/// What an open chunk costs beyond its bytes.
const CHUNK_OVERHEAD_BYTES: usize = 4096;

impl Fs {
    /// Takes a write if that needs no waiting, and says whether it did. `offset` is where the
    /// caller thinks that an append goes.
    pub fn try_write(
        self: &Arc<Self>,
        id: HandleId,
        offset: u64,
        append: bool,
        data: &[u8],
    ) -> Result<bool> {
        let handle = self.writable(id, offset, data)?;
        let bypasses_pages =
            handle.access == Access::Append && handle.file.state.lock().cached_handles > 0;
        if bypasses_pages || data.len() > MAX_WRITE_BYTES {
            return Ok(false);
        }
        let room = self.try_room(&handle.file, append, data.len());
        room.map_or(Ok(false), |room| {
            self.buffer(&handle, (!append).then_some(offset), data, room)
        })
    }

    pub async fn write(
        self: &Arc<Self>,
        id: HandleId,
        offset: u64,
        append: bool,
        data: &[u8],
    ) -> Result<()> {
        let handle = self.writable(id, offset, data)?;
        let file = &handle.file;
        for (piece, offset) in data
            .chunks(MAX_WRITE_BYTES)
            .zip((offset..).step_by(MAX_WRITE_BYTES))
        {
            loop {
                let room = match self.try_room(file, append, piece.len()) {
                    Some(room) => room,
                    None => self.make_room(piece.len()).await?,
                };
                if self.buffer(&handle, (!append).then_some(offset), piece, room)? {
                    break;
                }
                self.writable(id, offset, piece)?;
                self.await_writes(file).await;
            }
        }
        Ok(())
    }

    /// A write that bypassed the kernel's pages leaves those of other handles stale.
    pub async fn show_write(&self, id: HandleId, offset: u64) -> Result<()> {
        let handle = self.handle(id)?;
        if handle.access == Access::Append && handle.file.state.lock().cached_handles > 0 {
            self.forget_pages(handle.file.ino, offset).await;
        }
        Ok(())
    }

    pub(super) fn writable(&self, id: HandleId, offset: u64, data: &[u8]) -> Result<Arc<Handle>> {
        check_range(offset, data.len() as u64)?;
        let handle = self.any_handle(id)?;
        (handle.file.ensure_not_fenced())
            .and_then(|()| handle.report_to_writer())
            .inspect_err(|_| self.note_reported(handle.file.ino))?;
        Ok(handle)
    }

    /// The rest of an append may overdraw the budget, since its start cannot be sent without it.
    fn try_room(
        &self,
        file: &OpenFile,
        append: bool,
        bytes: usize,
    ) -> Option<OwnedSemaphorePermit> {
        let take = |bytes: usize| {
            let budget = self.write_budget.clone();
            budget.try_acquire_many_owned(bytes as u32).ok()
        };
        take(bytes + CHUNK_OVERHEAD_BYTES).or_else(|| {
            let is_rest = append && file.state.lock().append.held_bytes(Instant::now()) > 0;
            is_rest.then(|| take(0))?
        })
    }

    async fn make_room(self: &Arc<Self>, bytes: usize) -> Result<OwnedSemaphorePermit> {
        let bytes = bytes + CHUNK_OVERHEAD_BYTES;
        if self.write_budget.available_permits() < bytes {
            let files = self.open_files();
            // With nothing on its way, waiting would free nothing.
            if files
                .iter()
                .all(|file| file.state.lock().sealed == *file.retired.borrow())
            {
                files
                    .iter()
                    .for_each(|file| self.seal(file, &mut file.state.lock()));
            }
        }
        self.write_budget
            .clone()
            .acquire_many_owned(bytes as u32)
            .await
            .map_err(|_| Error::Refused)
    }

    /// False if a failure must be reported first, or if the buffer must be sent first because
    /// appends and writes at an offset cannot share it.
    fn buffer(
        self: &Arc<Self>,
        handle: &Handle,
        mut offset: Option<u64>,
        mut data: &[u8],
        mut room: OwnedSemaphorePermit,
    ) -> Result<bool> {
        let file = &handle.file;
        let mut state = file.state.lock();
        // A write that waited for room while an earlier one failed would leave a gap in the file.
        if state.lost
            || handle.has_unreported_failure(&state)
            || !state.dirty.accepts(offset.is_none())
        {
            return Ok(false);
        }
        // An append must not straddle two commits, or another mount's could land inside it.
        if offset.is_none() && state.dirty.room() < data.len() {
            self.seal(file, &mut state);
        }
        let now = SystemTime::now().into();
        if offset.is_some() {
            state.append.end();
        }
        while !data.is_empty() {
            let (piece, rest) = data.split_at(state.dirty.room().min(data.len()));
            let grown = state.dirty.write(offset, piece, now);
            let overhead = if state.open_chunk.is_none() {
                CHUNK_OVERHEAD_BYTES
            } else {
                0
            };
            if let Some(used) = room.split((grown + overhead).min(room.num_permits())) {
                match &mut state.open_chunk {
                    Some((_, held)) => held.merge(used),
                    None => state.open_chunk = Some((Instant::now(), used)),
                }
            }
            if offset.is_none() {
                state.append.add(piece.len(), Instant::now());
            }
            // A full chunk that ends in an open append waits for the next piece, to stay a full block.
            if state.dirty.room() == 0 && state.append.held_bytes(Instant::now()) == 0 {
                self.seal(file, &mut state);
            }
            (offset, data) = (offset.map(|offset| offset + piece.len() as u64), rest);
        }
        Ok(true)
    }

    /// Starts storing the open chunk, except for the start of an append whose rest may yet come.
    pub(super) fn seal(self: &Arc<Self>, file: &Arc<OpenFile>, state: &mut FileState) {
        let held_bytes = state.append.held_bytes(Instant::now());
        let Some(chunk) = state.dirty.seal_before(held_bytes) else {
            return;
        };
        let mut room = state.open_chunk.take().map(|(_, room)| room);
        if let Some(room) = room.as_mut().filter(|_| state.dirty.open_bytes() > 0) {
            let kept = room.split(held_bytes.min(room.num_permits()));
            state.open_chunk = kept.map(|kept| (Instant::now(), kept));
        }
        state.sealed += 1;
        if !state.lost
            && state.sealed == *file.retired.borrow() + 1
            && state.sealed > state.failed_through
            && self.store_at_once(file, &chunk)
        {
            state.dirty.retire();
            file.retired.send_replace(state.sealed);
            return;
        }
        let (fs, file, number) = (self.clone(), file.clone(), state.sealed);
        tokio::spawn(async move {
            let result = fs.store(&file, number, &chunk).await;
            await_retired(&file, number - 1).await;
            let last_of_failed = {
                let mut state = file.state.lock();
                state.dirty.retire();
                let first = result.err().filter(|_| number > state.failed_through);
                if let Some(error) = first {
                    tracing::warn!(inode = %file.ino, "a write was lost: {error}");
                    if !state.lost {
                        fs.remote.cache.lock().losses.lose_writes(file.ino, error);
                    }
                    state.append.end();
                    fs.seal(&file, &mut state);
                    state.failed_through = state.sealed;
                    state.failures =
                        Some((state.failures.map_or(0, |(count, _)| count) + 1, error));
                }
                result.is_err() && number == state.failed_through
            };
            file.retired.send_replace(number);
            drop((chunk, room));
            if last_of_failed {
                // The kernel's pages hold bytes that the file does not. If this fails, upkeep tries again.
                let _ = fs.revalidate(&file, true).await;
            }
        });
    }

    /// Queues a small write to a claimed file without waiting, and says whether it could.
    fn store_at_once(&self, file: &OpenFile, chunk: &Chunk) -> bool {
        let link = self.remote.link(file.ino.shard());
        let Some(session) = link
            .present_session()
            .filter(|_| chunk.data.len() <= MAX_QUEUED_WRITE_BYTES)
        else {
            return false;
        };
        let block = Sealed::new(link.new_block(session).id, chunk.data.clone()).into_inline();
        let write = Write {
            ino: file.ino,
            block,
            position: chunk.position.clone(),
            mtime: chunk.mtime,
        };
        link.queue_small_write(session, write, chunk.data.clone())
    }

    async fn store(&self, file: &OpenFile, number: u64, chunk: &Chunk) -> Result<()> {
        let link = self.remote.link(file.ino.shard());
        // The session comes first: a file that is not lost by now is not lost while it lives.
        let session = link.session().await;
        file.ensure_not_fenced()?;
        let mut backoff = Backoff::default();
        loop {
            let name = link.new_block(session);
            let block = self
                .remote
                .upload(file.ino, name.id, chunk.data.clone())
                .await?;
            await_retired(file, number - 1).await;
            if number <= file.state.lock().failed_through {
                return Err(Error::Refused);
            }
            let write = Write {
                ino: file.ino,
                block,
                position: chunk.position.clone(),
                mtime: chunk.mtime,
            };
            let operation = Operation::Write(write);
            if link.try_write_behind(session.id, &operation).is_some() {
                link.keep_until_shipped(name, file.ino);
                return Ok(());
            }
            match link.submit(session.id, operation).await {
                // One of its nodes has left the cluster meanwhile.
                Err(Error::Fs(FsError::Changed)) => backoff.pause().await,
                result => return result.map(drop),
            }
        }
    }

    /// Returns when every write so far is committed, is queued under an exclusive lease, or has failed.
    pub(super) async fn await_writes(self: &Arc<Self>, file: &Arc<OpenFile>) {
        file.await_append().await;
        let sealed = {
            let mut state = file.state.lock();
            self.seal(file, &mut state);
            state.sealed
        };
        await_retired(file, sealed).await;
    }

    /// Until appends are committed, their offsets and the file's size are unknown.
    pub(super) async fn await_appended_writes(self: &Arc<Self>, file: &Arc<OpenFile>) {
        if file.state.lock().dirty.has_appends() {
            self.await_writes(file).await;
        }
    }

    /// Makes a hole of the range if `punch`, and grows the file to hold it unless `keep_size`.
    pub async fn allocate(
        self: &Arc<Self>,
        id: HandleId,
        offset: u64,
        length: u64,
        punch: bool,
        keep_size: bool,
    ) -> Result<()> {
        check_range(offset, length)?;
        let ino = self.handle(id)?.file.ino;
        // Nothing is set aside, but a program that asks for more than there is should hear so now.
        let wanted = length.saturating_sub(self.stat(ino).await?.stored_bytes);
        if !punch && wanted > MAX_BLOCK_BYTES as u64 && wanted > self.usage().await?.free_bytes {
            return Err(FsError::NoSpace.into());
        }
        self.submit_after_writes(
            ino,
            Operation::Allocate {
                ino,
                offset,
                length,
                punch,
                keep_size,
            },
        )
        .await
    }
}

async fn await_retired(file: &OpenFile, count: u64) {
    // The sender is the file's, so this cannot fail.
    let _ = file
        .retired
        .subscribe()
        .wait_for(|retired| *retired >= count)
        .await;
}
