//! Messages. An input is the index of a decoder, a byte of flags, and a frame.

use std::hint::black_box;

use rdfs_common::block::BlockRange;
use rdfs_common::block::protocol::{GetReply, Offer, PutReply};
use rdfs_common::ids::DiskId;
use rdfs_common::limits::MAX_BATCH_OPERATIONS;
use rdfs_common::transport::frame::{self, PREFIX_BYTES};
use rdfs_common::wire::admin::{self, AdminRequest, TableChunk};
use rdfs_common::wire::{self, Call, MapRequest, NodeRequest, Refusal, Request, ShardRequest};
use rdfs_node::consensus::{SnapshotChunk, wire as raft};
use rdfs_node::namespace::Logged;
use rdfs_node::peer_wire::{self, PeerRequest, ToNode, ToShard};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Target, Verdict, map, memory_to_decode, within_memory};

/// The input leaves out the frame's length, which nearly every mutation would make wrong.
const ADD_PREFIX: u8 = 1;
const GOLDEN: &str = include_str!("../../../node/src/golden/level-1.txt");

struct Decoder {
    /// That of its samples in the golden file.
    name: &'static str,
    check: fn(&[u8]) -> Verdict,
}

macro_rules! message {
    ($name:expr, $type:ty) => {
        message!($name, $type, |_| {})
    };
    ($name:expr, $type:ty, $inspect:expr) => {
        Decoder {
            name: $name,
            check: |frame| check::<$type>(frame, $inspect),
        }
    };
}

macro_rules! replies {
    ($family:ident in $module:ident: $($call:ident)*) => {
        &[$(message!(
            concat!("reply/", stringify!($call)),
            Result<<$module::$call as Call<$family>>::Reply, Refusal>
        )),*]
    };
}

/// Of the calls that share a type of reply, one is enough.
const DECODERS: &[&[Decoder]] = &[
    &[
        message!("request", Request, inspect_request),
        message!("request/custody", AdminRequest),
        message!("request/peer", PeerRequest, inspect_peer_request),
        message!("refusal", Result<(), Refusal>),
        message!("reply/GetMap", Result<_, Refusal>, |reply| {
            reply.iter().for_each(map::check)
        }),
        message!("block/offer", Offer),
        message!("block/put-reply", PutReply),
        message!("block/range", BlockRange),
        message!("block/get-reply", GetReply),
        message!("backup/part", TableChunk),
        message!("raft/hello", raft::Hello),
        message!("raft/append", raft::Append, inspect_append),
        message!("raft/appended", raft::Appended),
        message!("raft/ballot", raft::Ballot),
        message!("raft/snapshot", SnapshotChunk),
        message!("command/shard", Logged),
    ],
    replies!(NodeRequest in wire: GetNodeReport GetUsage GetReplicas GetFacts),
    replies!(ShardRequest in wire:
        OpenSession Attach Heartbeat GetAttr Lookup ReadDirectory ReadExtents ReadLink ListXattrs
        TestLock PlaceBlock Batch GetShardReport CheckBlocks Audit ReadGearLog GetTiering WeighHeat
        CloseInterval ReadSmallFiles ReadPath ReadPart ReadRange ReadSmallDirectories ReadNames),
    replies!(AdminRequest in admin: CompareReplicas),
    replies!(ToNode in peer_wire: Ping CheckCopies SendCopies NoteProgress DatedDrop),
    replies!(ToShard in peer_wire: Prepare TakeCensus),
];

#[derive(Default)]
pub struct Wire;

impl Target for Wire {
    fn seeds() -> Vec<Vec<u8>> {
        let mut seeds = Vec::new();
        for (index, decoder) in (0..).zip(decoders()) {
            for body in samples(decoder.name) {
                seeds.push([&[index, ADD_PREFIX], &body[..]].concat());
                seeds.push([&[index, 0], &framed(&body)[..]].concat());
            }
        }
        seeds
    }

    fn check(&self, input: &[u8]) -> Verdict {
        let [index, flags, rest @ ..] = input else {
            return Verdict::Refused;
        };
        match decoders().nth(usize::from(*index)) {
            Some(decoder) if flags & ADD_PREFIX != 0 => (decoder.check)(&framed(rest)),
            Some(decoder) => (decoder.check)(rest),
            None => Verdict::Refused,
        }
    }
}

fn decoders() -> impl Iterator<Item = &'static Decoder> {
    DECODERS.iter().copied().flatten()
}

fn framed(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), body].concat()
}

fn samples(name: &str) -> Vec<Vec<u8>> {
    let start = format!("root {name} ");
    let line = GOLDEN.lines().find_map(|line| line.strip_prefix(&start));
    // The golden file has a reply without the `Ok` that it is sent in.
    let ok: &[u8] = if name.starts_with("reply/") {
        &[0]
    } else {
        &[]
    };
    let words = line.into_iter().flat_map(|line| line.split(' ').skip(1));
    let mut samples = Vec::from_iter(words.map(|hex| [ok, &from_hex(hex)].concat()));
    if name == "reply/GetMap" {
        samples.push(postcard::to_stdvec(&Ok::<_, Refusal>(map::with_every_setting())).unwrap());
    }
    samples
}

fn from_hex(word: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&word[at..at + 2], 16).unwrap();
    ("x".len()..word.len()).step_by(2).map(byte).collect()
}

/// Whatever is accepted is exactly one message, and can be sent on unchanged.
fn check<T: Serialize + DeserializeOwned>(frame: &[u8], inspect: fn(&T)) -> Verdict {
    let Ok(message) = within_memory(memory_to_decode(frame), || frame::decode::<T>(frame)) else {
        return Verdict::Refused;
    };
    let again = frame::encode(&message).unwrap();
    // Otherwise a message that is within the limit might be too large to relay.
    assert!(again.len() <= frame.len());
    let reread = frame::decode::<T>(&again).unwrap();
    assert_eq!(frame::encode(&reread).unwrap(), again);

    let body = &frame[PREFIX_BYTES..];
    assert!(frame::decode::<T>(&framed(&body[..body.len() - 1])).is_err());
    assert!(frame::decode::<T>(&framed(&[body, &[0]].concat())).is_err());
    inspect(&message);
    Verdict::Accepted
}

fn inspect_request(request: &Request) {
    assert!(request.version() <= wire::PROTOCOL_VERSION);
    match request {
        Request::Map(MapRequest::SetSetting(call)) => map::check_setting(&call.key, &call.value),
        Request::Shard(_, ShardRequest::Batch(batch)) => {
            assert!(batch.operations.len() <= MAX_BATCH_OPERATIONS);
            for wire::Order { operation, .. } in &batch.operations {
                black_box((operation.shard(), operation.subjects(), operation.targets()));
                // Batches and log entries are kept within a frame by their weight.
                let encoded_bytes = postcard::to_stdvec(operation).unwrap().len();
                assert!(operation.weight_bytes() >= encoded_bytes, "{operation:?}");
            }
        }
        _ => {}
    }
}

fn inspect_peer_request(request: &PeerRequest) {
    assert!(request.version() <= wire::PROTOCOL_VERSION);
    if let PeerRequest::Node(ToNode::Ping(ping)) = request {
        ping.map.iter().for_each(map::check);
    }
}

/// `openraft` panics on a log with a gap, or with a term that falls or passes its leader's.
fn inspect_append(append: &raft::Append) {
    if append.is_valid_for(DiskId(1)) {
        for (before, after) in append.ids().zip(append.ids().skip(1)) {
            assert_eq!(before.index + 1, after.index);
            assert!(before.term <= after.term && after.term <= append.vote.term);
        }
    }
}
