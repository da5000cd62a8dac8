//! A frame is a little-endian `u32` length, and that many bytes of postcard.

use serde::Serialize;
use serde::de::DeserializeOwned;
use thiserror::Error;

use crate::limits::MAX_FRAME_BYTES;

pub const PREFIX_BYTES: usize = size_of::<u32>();
/// Holds most messages without growing.
const USUAL_FRAME_BYTES: usize = 256;

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum FrameError {
    #[error("a message of {0} bytes is over the limit of {MAX_FRAME_BYTES}")]
    Oversized(usize),
    #[error("a message is malformed")]
    Malformed,
}

pub fn encode<T: Serialize + ?Sized>(message: &T) -> Result<Vec<u8>, FrameError> {
    let mut frame = Vec::with_capacity(USUAL_FRAME_BYTES);
    frame.extend([0; PREFIX_BYTES]);
    postcard::to_io(message, &mut frame).map_err(|_| FrameError::Malformed)?;
    let length = checked(frame.len() - PREFIX_BYTES)?;
    frame[..PREFIX_BYTES].copy_from_slice(&(length as u32).to_le_bytes());
    Ok(frame)
}

/// Decodes exactly one whole frame.
pub fn decode<T: DeserializeOwned>(frame: &[u8]) -> Result<T, FrameError> {
    let (prefix, body) = frame.split_first_chunk().ok_or(FrameError::Malformed)?;
    if body_length(*prefix)? != body.len() {
        return Err(FrameError::Malformed);
    }
    decode_body(body)
}

pub(super) fn body_length(prefix: [u8; PREFIX_BYTES]) -> Result<usize, FrameError> {
    checked(u32::from_le_bytes(prefix) as usize)
}

pub(super) fn decode_body<T: DeserializeOwned>(body: &[u8]) -> Result<T, FrameError> {
    match postcard::take_from_bytes(body) {
        Ok((message, [])) => Ok(message),
        _ => Err(FrameError::Malformed),
    }
}

fn checked(length: usize) -> Result<usize, FrameError> {
    if length > MAX_FRAME_BYTES {
        return Err(FrameError::Oversized(length));
    }
    Ok(length)
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::block::BlockRange;
    use crate::block::protocol::{GetReply, Offer, PutReply};
    use crate::ids::{Ino, MountId, SessionId, ShardId};
    use crate::map::ClusterMap;
    use crate::wire::*;

    fn valid_frames() -> Vec<Vec<u8>> {
        let batch = Batch {
            caller: Caller {
                mount: MountId(u64::MAX),
                session: SessionId(3),
            },
            number: 9,
            operations: vec![
                Operation::SetXattr {
                    ino: Ino::ROOT,
                    name: Bytes::from("user.colour"),
                    value: Some(Bytes::from("blue")),
                    must_exist: None,
                }
                .into(),
            ],
        };
        let setting = SetSetting {
            key: "copies".into(),
            value: "2".into(),
        };
        let refusal = Refusal::Rejected("no".into());
        [
            encode(&Request::Shard(ShardId(1), batch.into())),
            encode(&Request::Map(setting.into())),
            encode(&Ok::<_, Refusal>(NodeReport::default())),
            encode(&Err::<(), _>(refusal)),
            encode(&GetReply::Ok(vec![1, u32::MAX])),
        ]
        .map(Result::unwrap)
        .into()
    }

    /// Decoding does not panic, and whatever it accepts can be sent on unchanged.
    fn check<T: Serialize + DeserializeOwned>(frame: &[u8]) {
        if let Ok(message) = decode::<T>(frame) {
            let again = encode(&message).unwrap();
            assert_eq!(encode(&decode::<T>(&again).unwrap()).unwrap(), again);
        }
    }

    fn check_as_every_type(frame: &[u8]) {
        check::<Request>(frame);
        check::<Result<ClusterMap, Refusal>>(frame);
        check::<Result<NodeReport, Refusal>>(frame);
        check::<Result<Found, Refusal>>(frame);
        check::<Result<Listing, Refusal>>(frame);
        check::<Result<ExtentMap, Refusal>>(frame);
        check::<Result<Pulse, Refusal>>(frame);
        check::<Result<<Batch as Call<ShardRequest>>::Reply, Refusal>>(frame);
        check::<Offer>(frame);
        check::<PutReply>(frame);
        check::<BlockRange>(frame);
        check::<GetReply>(frame);
    }

    fn framed(body: &[u8]) -> Vec<u8> {
        [&(body.len() as u32).to_le_bytes(), body].concat()
    }

    /// Mostly small, since those are the tags and lengths that lead deep into a message.
    fn byte() -> impl Strategy<Value = u8> {
        prop_oneof![4 => 0..3u8, 2 => 0..20u8, 1 => any::<u8>(), 1 => Just(u8::MAX)]
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 4000,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn arbitrary_bytes_never_panic_the_decoder(bytes in vec(byte(), 0..96)) {
            check_as_every_type(&bytes);
            check_as_every_type(&framed(&bytes));
        }

        #[test]
        fn mutated_frames_never_panic_the_decoder(
            frame in select(valid_frames()),
            edits in vec((any::<Index>(), 0..3usize, vec(byte(), 0..10)), 0..4),
        ) {
            let mut body = frame[PREFIX_BYTES..].to_vec();
            for (at, removed, inserted) in edits {
                let at = at.index(body.len() + 1);
                body.splice(at..body.len().min(at + removed), inserted);
            }
            check_as_every_type(&framed(&body));
        }
    }

    #[test]
    fn a_count_that_the_bytes_cannot_hold_is_malformed() {
        let frame = framed(&[0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f]);
        assert_eq!(decode::<Vec<Operation>>(&frame), Err(FrameError::Malformed));
    }
}
