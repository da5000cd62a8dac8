//! Storing blocks: the node's side.

use std::sync::Arc;
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use futures_util::stream;
use rdfs_common::block::protocol::{
    MAX_BLOCKS_IN_FLIGHT, Offer, PIECE_BYTES, PutReply, STALL_TIMEOUT, broken_chain,
};
use rdfs_common::block::warmth::stays_cached;
use rdfs_common::block::{PutError, PutStream};
use rdfs_common::environment::unblock;
use rdfs_common::identity::{Peer, Role};
use rdfs_common::limits::{MAX_BLOCK_BYTES, MAX_LABEL_BYTES};
use rdfs_common::transport::{Receiver, Sender, Stream};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tracing::{debug, warn};

use super::memory::Room;
use super::meter::{MIN_SAMPLE_BYTES, Meter, Origin, Transfer};
use super::{BlockService, Break};
use crate::storage::blocks::{Header, StoreError};

/// A whole block fits in the queue to the next node, so receiving never waits for forwarding.
const MAX_PIECES: usize = MAX_BLOCK_BYTES.div_ceil(PIECE_BYTES);
/// Each block in flight keeps a place for its `Done`, and one more is needed to say `Ready`.
const MAX_QUEUED_REPLIES: usize = MAX_BLOCKS_IN_FLIGHT + 1;

type Results = Vec<Result<(), PutError>>;

impl BlockService {
    /// Serves a `PutBlocks` stream to its end. Only nodes and read-write mounts may store.
    pub async fn serve_put(&self, peer: &Peer, has_labels: bool, stream: Stream) {
        let Stream {
            mut send,
            mut receive,
        } = stream;
        let (replies, queued) = mpsc::channel(MAX_QUEUED_REPLIES);
        let served = tokio::try_join!(
            self.take_offers(peer, has_labels, &mut receive, replies),
            send_replies(&mut send, queued),
        );
        if let Err(cause) = served {
            debug!(peer = peer.name, %cause, "closed a stream of blocks");
            send.abandon();
        }
    }

    async fn take_offers(
        &self,
        peer: &Peer,
        has_labels: bool,
        receiver: &mut Receiver,
        replies: mpsc::Sender<PutReply>,
    ) -> Result<(), Break> {
        for number in 0.. {
            let Some(offer) = receiver.next_frame::<Offer>().await? else {
                break;
            };
            let label: Bytes = match has_labels {
                true => timeout(STALL_TIMEOUT, receiver.frame()).await??,
                false => Bytes::new(),
            };
            if !offer.is_well_formed() || label.len() > MAX_LABEL_BYTES {
                return Err(Break::Malformed);
            }
            let Ok(place) = replies.clone().reserve_owned().await else {
                break;
            };
            let done = move |results| {
                place.send(PutReply::Done {
                    offer: number,
                    results,
                });
            };
            // Taken before any room, which a sender that reads no replies must not keep.
            let Ok(ready) = replies.reserve().await else {
                break;
            };
            let room = match self.admit(peer.role, &offer).await {
                Ok(room) => Arc::new(room),
                Err(error) => {
                    done(broken_chain(offer.chain.len(), error));
                    continue;
                }
            };
            ready.send(PutReply::Ready);

            let (onward, arriving) = mpsc::channel(MAX_PIECES);
            let forwarding = (offer.chain.len() > 1).then(|| {
                tokio::spawn(self.clone().forward(
                    offer.clone(),
                    label.clone(),
                    arriving,
                    room.clone(),
                ))
            });
            let (pieces, transfer) =
                receive_pieces(&self.meter, receiver, offer.length as usize, onward).await?;
            if peer.role == Role::Node && offer.length as usize >= MIN_SAMPLE_BYTES {
                self.meter.note_link(&peer.name, transfer, Origin::Traffic);
            }
            let (is_first, nodes_after) = (peer.role == Role::Mount, offer.chain.len() - 1);
            let is_warm = stays_cached(offer.id, offer.length, is_first, nodes_after);
            let service = self.clone();
            tokio::spawn(async move {
                let mut results = vec![service.store(offer, label, pieces, room, is_warm).await];
                if let Some(forwarding) = forwarding {
                    results.extend(forwarding.await.unwrap_or_default());
                }
                done(results);
            });
        }
        Ok(())
    }

    async fn admit(&self, role: Role, offer: &Offer) -> Result<Room, PutError> {
        match (role, offer.generation) {
            (Role::Node, _) | (Role::Mount, 0) => {}
            _ => return Err(PutError::Forbidden),
        }
        if offer.chain.first() != Some(&self.me) {
            return Err(PutError::WrongDisk);
        }
        if offer.generation == 0 {
            self.load.note_written(offer.length as usize);
        }
        let room = self.memory.for_put(offer.length, offer.chain.len());
        let room = timeout(STALL_TIMEOUT, room).await;
        room.ok().flatten().ok_or(PutError::Unreachable)
    }

    /// The results of the rest of the chain.
    async fn forward(
        self,
        mut offer: Offer,
        label: Bytes,
        mut arriving: mpsc::Receiver<Bytes>,
        _room: Arc<Room>,
    ) -> Results {
        offer.chain.remove(0);
        let Some(address) = offer.chain.first().and_then(|&next| (self.addresses)(next)) else {
            return broken_chain(offer.chain.len(), PutError::Unreachable);
        };
        let mut next = PutStream::open_for(&self.transport, &address, !label.is_empty()).await;
        next.label_next(label);
        let pieces = stream::poll_fn(|context| arriving.poll_recv(context));
        let mut outcomes = next.send_pieces(&offer, pieces).await;
        outcomes.extend(next.finish().await);
        let results = outcomes.into_iter().flat_map(|outcome| outcome.results);
        results.map(|(_, result)| result).collect()
    }

    async fn store(
        &self,
        offer: Offer,
        label: Bytes,
        pieces: Vec<Bytes>,
        room: Arc<Room>,
        is_warm: bool,
    ) -> Result<(), PutError> {
        let header = Header {
            id: offer.id,
            generation: offer.generation,
            length: offer.length,
            checksums: offer.checksums,
            label,
        };
        let (store, meter) = (self.store.clone(), self.meter.clone());
        // The room goes with the thread, which a hung disk may keep long after the writer left.
        let storing = unblock(move || {
            let (start, bytes) = (Instant::now(), u64::from(header.length));
            let stored = store.store_pieces(header, &pieces);
            if stored.is_ok() && bytes >= MIN_SAMPLE_BYTES as u64 {
                meter.note_disk(
                    Transfer {
                        bytes,
                        time: start.elapsed(),
                    },
                    Origin::Traffic,
                );
            }
            if stored.is_ok() && !is_warm {
                store.uncache(offer.id);
            }
            drop((pieces, room));
            stored
        });
        let Ok(Ok(stored)) = timeout(STALL_TIMEOUT, storing).await else {
            warn!(block = %offer.id, "the disk did not store a block in time");
            self.store.note_failure();
            return Err(PutError::DiskFailed);
        };
        stored.map_err(|error| {
            let answer = match error {
                StoreError::NoSpace => return PutError::NoSpace,
                StoreError::Corrupt => PutError::Corrupt,
                StoreError::Conflict => PutError::Forbidden,
                StoreError::Occupied | StoreError::Disk(_) => PutError::DiskFailed,
            };
            warn!(block = %offer.id, %error, "cannot store a block");
            answer
        })
    }
}

async fn receive_pieces(
    meter: &Meter,
    receiver: &mut Receiver,
    length: usize,
    onward: mpsc::Sender<Bytes>,
) -> Result<(Vec<Bytes>, Transfer), Break> {
    let mut transfer = Transfer::default();
    let mut pieces = Vec::with_capacity(length.div_ceil(PIECE_BYTES));
    let mut buffer = BytesMut::with_capacity(length);
    for start in (0..length).step_by(PIECE_BYTES) {
        let piece_bytes = PIECE_BYTES.min(length - start);
        timeout(
            STALL_TIMEOUT,
            meter.receive(receiver, &mut buffer, piece_bytes, &mut transfer),
        )
        .await??;
        let piece = buffer.split().freeze();
        // Nobody listens if the chain ends here, or if its next link has broken.
        let _ = onward.try_send(piece.clone());
        pieces.push(piece);
    }
    Ok((pieces, transfer))
}

async fn send_replies(
    sender: &mut Sender,
    mut queued: mpsc::Receiver<PutReply>,
) -> Result<(), Break> {
    while let Some(reply) = queued.recv().await {
        timeout(STALL_TIMEOUT, sender.frame(&reply)).await??;
    }
    Ok(())
}
