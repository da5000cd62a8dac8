//! One conversation: frames and raw bytes, in both directions.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use quinn::{RecvStream, SendStream, VarInt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::TransportError;
use super::allowance::{Allowance, Charge};
use super::frame::{self, PREFIX_BYTES};
use crate::address::Address;

/// How long a frame that has begun may go without another byte.
const FRAME_STALL_TIMEOUT: Duration = Duration::from_secs(10);
const ABANDONED: VarInt = VarInt::from_u32(1);

/// What the streams of one connection share.
pub(super) struct Remote {
    pub address: Address,
    pub version: u32,
    pub allowance: Allowance,
}

pub struct Stream {
    pub send: Sender,
    pub receive: Receiver,
}

impl Stream {
    pub(super) fn new((send, receive): (SendStream, RecvStream), remote: &Arc<Remote>) -> Self {
        Self {
            send: Sender {
                stream: send,
                remote: remote.clone(),
            },
            receive: Receiver {
                stream: receive,
                remote: remote.clone(),
                prefix: [0; PREFIX_BYTES],
                prefix_filled: 0,
                partial: None,
                failure: None,
            },
        }
    }

    /// The wire version of its connection. Send nothing on it that this version does not know.
    pub fn version(&self) -> u32 {
        self.send.remote.version
    }
}

/// Dropping it finishes the stream. A write that is cancelled may have sent a part of its bytes,
/// so nothing more may be written after one.
pub struct Sender {
    stream: SendStream,
    remote: Arc<Remote>,
}

impl Sender {
    pub async fn frame<T: Serialize>(&mut self, message: &T) -> Result<(), TransportError> {
        let frame = self.encode(message)?;
        self.bytes(frame).await
    }

    /// The bytes of a frame, to send with others in [`Self::all`].
    pub fn encode<T: Serialize>(&self, message: &T) -> Result<Bytes, TransportError> {
        frame::encode(message)
            .map(Bytes::from)
            .map_err(|cause| TransportError::from_frame(&self.remote.address, cause))
    }

    /// Sends raw bytes without copying them.
    pub async fn bytes(&mut self, bytes: Bytes) -> Result<(), TransportError> {
        self.all(&mut [bytes]).await
    }

    /// Sends several runs of bytes at once, so that they can share a packet.
    pub async fn all(&mut self, runs: &mut [Bytes]) -> Result<(), TransportError> {
        let written = self.stream.write_all_chunks(runs).await;
        written.map_err(|error| TransportError::from_write(&self.remote.address, error))
    }

    /// Ends the stream cleanly. What was written is still delivered.
    pub fn finish(&mut self) {
        // It fails only if the stream has ended already.
        let _ = self.stream.finish();
    }

    /// Ends the stream with an error for the reader, and discards what is not yet delivered.
    pub fn abandon(&mut self) {
        // It fails only if the stream has ended already.
        let _ = self.stream.reset(ABANDONED);
    }

    /// Resolves once the peer no longer listens: it gave up, or the connection is gone.
    pub fn unheard(&self) -> impl Future<Output = ()> + Send + use<> {
        let stopped = self.stream.stopped();
        async move {
            let _ = stopped.await;
        }
    }
}

/// Reading frames is cancel-safe. After any error the stream is closed, and stays so.
pub struct Receiver {
    stream: RecvStream,
    remote: Arc<Remote>,
    prefix: [u8; PREFIX_BYTES],
    prefix_filled: usize,
    partial: Option<PartialBody>,
    failure: Option<TransportError>,
}

struct PartialBody {
    bytes: Vec<u8>,
    charge: Charge,
}

impl Receiver {
    pub fn remote_address(&self) -> &Address {
        &self.remote.address
    }

    /// The next frame, which must come.
    pub async fn frame<T: DeserializeOwned>(&mut self) -> Result<T, TransportError> {
        self.next_frame().await?.ok_or_else(|| self.ended())
    }

    /// The next frame, or `None` if the peer has finished the stream.
    pub async fn next_frame<T: DeserializeOwned>(&mut self) -> Result<Option<T>, TransportError> {
        let frame = self.read_frame().await;
        frame.map_err(|error| self.fail(error))
    }

    /// Exactly `length` raw bytes. The caller bounds `length`, which is allocated at once.
    pub async fn bytes(&mut self, length: usize) -> Result<Bytes, TransportError> {
        let mut buffer = BytesMut::with_capacity(length);
        self.append(&mut buffer, length).await?;
        Ok(buffer.freeze())
    }

    /// Adds exactly `length` raw bytes to `buffer`.
    pub async fn append(
        &mut self,
        buffer: &mut BytesMut,
        length: usize,
    ) -> Result<(), TransportError> {
        let mut missing = length;
        while missing > 0 {
            let chunk = self.chunk(missing).await?.ok_or_else(|| self.ended())?;
            buffer.extend_from_slice(&chunk);
            missing -= chunk.len();
        }
        Ok(())
    }

    /// Up to `max_bytes` raw bytes as they arrived, without a copy, or `None` at the end.
    pub async fn chunk(&mut self, max_bytes: usize) -> Result<Option<Bytes>, TransportError> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        match self.stream.read_chunk(max_bytes, true).await {
            Ok(chunk) => Ok(chunk.map(|chunk| chunk.bytes)),
            Err(error) => Err(self.fail(TransportError::from_read(&self.remote.address, error))),
        }
    }

    async fn read_frame<T: DeserializeOwned>(&mut self) -> Result<Option<T>, TransportError> {
        while self.prefix_filled < PREFIX_BYTES {
            let chunk = match self.chunk(PREFIX_BYTES - self.prefix_filled).await? {
                Some(chunk) => chunk,
                None if self.prefix_filled == 0 => return Ok(None),
                None => return Err(self.ended()),
            };
            self.prefix[self.prefix_filled..][..chunk.len()].copy_from_slice(&chunk);
            self.prefix_filled += chunk.len();
        }
        let message = match frame::body_length(self.prefix) {
            Ok(length) => frame::decode_body(&self.read_body(length).await?),
            Err(cause) => Err(cause),
        };
        self.prefix_filled = 0;
        message
            .map(Some)
            .map_err(|cause| TransportError::from_frame(&self.remote.address, cause))
    }

    async fn read_body(&mut self, length: usize) -> Result<Bytes, TransportError> {
        loop {
            let missing = length - self.partial.as_ref().map_or(0, |body| body.bytes.len());
            if missing == 0 {
                let body = self.partial.take().map(|body| body.bytes);
                return Ok(body.unwrap_or_default().into());
            }
            let chunk = timeout(FRAME_STALL_TIMEOUT, self.chunk(missing))
                .await
                .map_err(|_| TransportError::Stalled(self.remote.address.clone()))??
                .ok_or_else(|| self.ended())?;
            if chunk.len() == length {
                return Ok(chunk);
            }
            let body = self.partial.get_or_insert_with(|| PartialBody {
                bytes: Vec::new(),
                charge: self.remote.allowance.charge(),
            });
            // Memory follows the bytes that have come, not the length that was claimed.
            let needed = body.bytes.len() + chunk.len();
            if needed > body.bytes.capacity() {
                let capacity = length.min(2 * needed);
                if !body.charge.raise_to(capacity) {
                    return Err(TransportError::Overloaded(self.remote.address.clone()));
                }
                body.bytes.reserve_exact(capacity - body.bytes.len());
            }
            body.bytes.extend_from_slice(&chunk);
        }
    }

    fn ended(&self) -> TransportError {
        TransportError::Ended(self.remote.address.clone())
    }

    fn fail(&mut self, error: TransportError) -> TransportError {
        // It fails only if the stream has ended already.
        let _ = self.stream.stop(ABANDONED);
        self.partial = None;
        self.prefix_filled = 0;
        self.failure.get_or_insert(error).clone()
    }
}
