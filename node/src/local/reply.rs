//! Sends the reply to a request.

use std::time::Duration;

use rdfs_common::transport::Stream;
use rdfs_common::wire::{Call, Refusal};
use serde::Serialize;
use tokio::time::timeout;

/// How long a peer may take to send the rest of a request, or to take its reply.
pub const PEER_PATIENCE: Duration = Duration::from_secs(30);

/// For an operator's requests that come in several frames, such as those of a backup.
pub const FRAME_PATIENCE: Duration = Duration::from_secs(60);

/// The refusal of a node that no longer leads the group. The caller looks for the next leader.
pub const DEPOSED: Refusal = Refusal::NotLeader(None);

pub async fn send<T: Serialize>(mut stream: Stream, reply: Result<T, Refusal>) {
    // A caller that has gone will ask again.
    if let Ok(Ok(())) = timeout(PEER_PATIENCE, stream.send.frame(&reply)).await {
        stream.send.finish();
    }
}

/// Ties the handler's reply to the type that the caller expects.
pub async fn answer<Family, C: Call<Family>, F>(
    stream: Stream,
    call: C,
    handler: impl FnOnce(C) -> F,
) where
    F: Future<Output = Result<C::Reply, Refusal>>,
{
    send(stream, handler(call).await).await;
}
