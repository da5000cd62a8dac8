//! Measures the links, and the disk, that no block has lately passed through.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::{Bytes, BytesMut};
use rdfs_common::beat::nap;
use rdfs_common::block::Sealed;
use rdfs_common::block::protocol::PIECE_BYTES;
use rdfs_common::ids::{BlockId, SessionId, ShardId};
use rdfs_common::map::NodeInfo;
use rdfs_common::transport::{Lane, Stream, TransportError};
use rdfs_common::wire::Request;
use tokio::time::timeout;

use super::blocks::meter::{MIN_SAMPLE_BYTES, Origin, Transfer};
use super::context::Local;
use crate::namespace::query;
use crate::peer_wire::PeerRequest;

/// At most one link is probed in each.
const INTERVAL: Duration = Duration::from_secs(1);
const STALE_AFTER: Duration = Duration::from_secs(60);
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);

/// Each link is measured once. After that, nothing is probed while nothing is being written.
pub async fn probe_gently(local: Arc<Local>) {
    loop {
        nap(INTERVAL).await;
        let (is_busy, meter) = (is_writing(&local), local.meter());
        if is_busy && meter.disk().is_none_or(|reading| reading.age > STALE_AFTER) {
            probe_disk(&local).await;
        }
        let (map, cluster) = (local.map(), local.peers().view());
        let age = |node: &NodeInfo| {
            meter
                .link(&node.name)
                .map_or(Duration::MAX, |reading| reading.age)
        };
        let peers = map
            .awake_nodes()
            .filter(|node| node.disk != local.disk() && cluster.is_up(node.disk));
        let due =
            peers.filter(|node| age(node) == Duration::MAX || is_busy && age(node) > STALE_AFTER);
        // Ties go by chance, or every node would start with the same one.
        if let Some(node) = due.max_by_key(|node| (age(node), fastrand::u32(..)))
            && let Ok(Ok(transfer)) = timeout(PROBE_TIMEOUT, probe_link(&local, node)).await
        {
            meter.note_link(&node.name, transfer, Origin::Probe);
        }
    }
}

/// Whether a shard has just committed here, so that the disk is spinning in any case.
fn is_writing(local: &Local) -> bool {
    local.replicas().shards().iter().any(|group| {
        let changed = query::header(&group.view()).map(|header| SystemTime::from(header.changed));
        changed.is_ok_and(|changed| changed.elapsed().is_ok_and(|age| age < INTERVAL))
    })
}

async fn probe_disk(local: &Local) {
    let id = BlockId {
        shard: ShardId::MAX,
        incarnation: 0,
        session: SessionId::SHARD,
        sequence: 0,
    };
    // Zeros would be free on a disk that compresses.
    let mut data = vec![0; 4 * MIN_SAMPLE_BYTES];
    fastrand::fill(&mut data);
    let rehearsal = local.on_disk(local.disk(), move |store| {
        let (block, start) = (Sealed::new(id, data.into()), Instant::now());
        store.rehearse(&block).map(|()| Transfer {
            bytes: block.data.len() as u64,
            time: start.elapsed(),
        })
    });
    if let Ok(Ok(transfer)) = rehearsal.await {
        local.meter().note_disk(transfer, Origin::Probe);
    }
}

async fn probe_link(local: &Local, sender: &NodeInfo) -> Result<Transfer, TransportError> {
    let mut stream = local
        .router()
        .transport()
        .open(&sender.address, Lane::Bulk)
        .await?;
    stream.send.frame(&Request::Peer).await?;
    stream.send.frame(&PeerRequest::Probe).await?;
    stream.send.finish();
    let (mut buffer, mut transfer) = (
        BytesMut::with_capacity(MIN_SAMPLE_BYTES),
        Transfer::default(),
    );
    while buffer.len() < MIN_SAMPLE_BYTES {
        local
            .meter()
            .receive(&mut stream.receive, &mut buffer, PIECE_BYTES, &mut transfer)
            .await?;
    }
    Ok(transfer)
}

pub async fn answer_probe(mut stream: Stream) {
    if let Ok(Ok(())) = timeout(
        PROBE_TIMEOUT,
        stream.send.bytes(Bytes::from(vec![0; MIN_SAMPLE_BYTES])),
    )
    .await
    {
        stream.send.finish();
    }
}
