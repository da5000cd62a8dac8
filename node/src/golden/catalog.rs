//! The list of what this build sends and stores. The names in it are those of the golden files.

use std::collections::BTreeMap;

use bytes::Bytes;
use rdfs_common::block::protocol::{GetReply, Offer, PutReply};
use rdfs_common::block::{self, BlockRange, Sealed};
use rdfs_common::ids::{BlockId, DiskId, GroupId, Ino, SessionId, ShardId};
use rdfs_common::inode::Timestamp;
use rdfs_common::limits::CHUNK_BYTES;
use rdfs_common::map::ClusterMap;
use rdfs_common::tier::{Code, Want};
use rdfs_common::transport::frame;
use rdfs_common::wire::admin::{self, AdminRequest, Digest, SavedShard, TableChunk, archive};
use rdfs_common::wire::{self, Call, MapRequest, NodeRequest, Refusal, Request, ShardRequest};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::formats::{Formats, Root};
use super::trace::Tracer;
use crate::consensus::{SnapshotChunk, records as raft_records, wire as raft};
use crate::namespace::keys::{self, Key};
use crate::namespace::{Logged, TransactionId};
use crate::peer_wire::{self, PeerRequest, ToMap, ToNode, ToShard};
use crate::policy::stripes::Layout;
use crate::storage::{blocks, keys as database_keys};

const SHARD: ShardId = ShardId(0x0102);
const SESSION: SessionId = SessionId(0x0304);
const INO: Ino = Ino(0x0506);
const DISK: DiskId = DiskId(0x0708);
const BLOCK: BlockId = BlockId {
    shard: SHARD,
    incarnation: 9,
    session: SESSION,
    sequence: 0x0a0b,
};
const CODE: Code = Code { data: 3, parity: 2 };

/// Decodes one whole value, and encodes it again.
pub type RoundTrip = fn(&[u8]) -> Option<Vec<u8>>;

#[derive(Default)]
struct Catalog {
    tracer: Tracer,
    formats: Formats,
    round_trips: BTreeMap<String, RoundTrip>,
}

/// This build's formats, and the round trip of each root.
pub fn today() -> (Formats, BTreeMap<String, RoundTrip>) {
    let mut catalog = Catalog::default();
    catalog.add_requests();
    catalog.add_streams();
    catalog.add_records();
    catalog.add_rows();
    catalog.add_database_keys();
    catalog.add_blocks();
    catalog.add_backup();
    catalog.formats.schema = catalog.tracer.schema;
    (catalog.formats, catalog.round_trips)
}

macro_rules! replies {
    ($catalog:ident, $family:ident in $module:ident: $($call:ident)*) => {$(
        $catalog.root::<<$module::$call as Call<$family>>::Reply>(concat!("reply/", stringify!($call)));
    )*};
}

impl Catalog {
    fn root<T: Serialize + DeserializeOwned>(&mut self, name: &str) {
        let (shape, values) = self.tracer.trace::<T>();
        let encode = |value| postcard::to_stdvec(value).unwrap();
        let samples = values.iter().map(encode).collect();
        let earlier = (self.formats.roots).insert(name.into(), Root { shape, samples });
        assert!(earlier.is_none(), "{name} is listed twice");
        let round_trip: RoundTrip = |bytes| match postcard::take_from_bytes::<T>(bytes) {
            Ok((value, [])) => postcard::to_stdvec(&value).ok(),
            _ => None,
        };
        self.round_trips.insert(name.into(), round_trip);
    }

    fn bytes(&mut self, name: &str, bytes: impl Into<Vec<u8>>) {
        let earlier = self.formats.bytes.insert(name.into(), bytes.into());
        assert!(earlier.is_none(), "{name} is listed twice");
    }

    fn row<T: Serialize + DeserializeOwned>(&mut self, name: &str, key: Key<T>) {
        self.root::<T>(&format!("row/{name}"));
        self.bytes(&format!("row/{name}"), key.into_bytes());
    }

    fn add_requests(&mut self) {
        self.bytes("frame", frame::encode("frame").unwrap());
        self.root::<Request>("request");
        self.root::<AdminRequest>("request/custody");
        self.root::<PeerRequest>("request/peer");
        self.root::<Result<(), Refusal>>("refusal");
        replies!(self, NodeRequest in wire:
            GetMap GetNodeReport GetUsage GetLeader CheckDatabase Sweep GetReplicas Recover);
        replies!(self, MapRequest in wire:
            SetSetting SetPartition AddNode DrainNode RemoveNode SetGear AssignGear RecoverMap);
        replies!(self, ShardRequest in wire:
            OpenSession CloseSession Attach Heartbeat GiveBack GetAttr Lookup ReadDirectory
            ReadExtents ReadLink GetXattr ListXattrs TestLock PlaceBlock Batch SetPlacing
            GetShardReport DoubtCopy CheckBlocks StartScrub Audit ReadGearLog Reconcile SetPolicy
            GetTiering WeighHeat CloseInterval ReserveNumbers RecallClaims ReadSmallFiles ReadPath
            ReadPart ReadRange FoldTree ReadPages ListSpread ReadSmallDirectories ReadNames);
        replies!(self, AdminRequest in admin: Enrol Revoke SaveShard StageShard MendShard);
        replies!(self, ToNode in peer_wire: Ping DropCopies CheckCopies SendCopies GoToSleep);
        replies!(self, ToMap in peer_wire: ReplaceDisk);
        replies!(self, ToShard in peer_wire:
            Prepare Finish GetParent TakeCensus Quotas FindStrays KnowsTransaction Reductions);
        self.bytes("name-hash", wire::NameHashes::hash(b"name").to_be_bytes());
    }

    /// What follows a request on its stream.
    fn add_streams(&mut self) {
        self.root::<Offer>("block/offer");
        self.root::<PutReply>("block/put-reply");
        self.root::<BlockRange>("block/range");
        self.root::<GetReply>("block/get-reply");
        self.root::<raft::Hello>("raft/hello");
        self.root::<raft::Append>("raft/append");
        self.root::<raft::Appended>("raft/appended");
        self.root::<raft::Ballot>("raft/ballot");
        self.root::<SnapshotChunk>("raft/snapshot");
    }

    fn add_records(&mut self) {
        self.root::<Logged>("command/shard");
        self.root::<ClusterMap>("command/map");
        self.root::<raft_records::Entry>("record/entry");
        self.root::<raft_records::Vote>("record/vote");
        self.root::<raft_records::LogId>("record/purged");
        self.root::<raft_records::Applied>("record/applied");
        self.root::<SavedShard>("record/staged");
        self.bytes("record", raft_records::encode(&"record").unwrap());
        self.root::<ClusterMap>("local/map");
        self.root::<wire::Recover>("local/recovery");
        self.root::<Timestamp>("local/database-checked");
    }

    fn add_rows(&mut self) {
        let want = Want {
            copies: Some(2),
            extra: 1,
        };
        let layout = Layout {
            code: CODE,
            copies: Some(4),
            sound: vec![DISK, DiskId(1)],
            damaged: vec![DiskId(2)],
        };
        let transaction = TransactionId {
            coordinator: SHARD,
            number: 12,
        };
        self.row("header", keys::header());
        self.row("inode", keys::inode(INO));
        self.row("orphan", keys::orphans().number(INO.0));
        self.row("entry", keys::entry(INO, b"name"));
        self.row("listing", keys::listing(INO));
        self.row("extent", keys::extents(INO));
        self.row("block", keys::blocks().block(BLOCK));
        self.row("class", keys::class(want, &[DISK]));
        self.row("held-by", keys::held_by(Want::default(), &[DISK]));
        self.row("stripe-class", keys::stripe_class(&layout));
        self.row("laid-out", keys::laid_out(&layout));
        self.row("written", keys::written());
        self.row("resting", keys::resting());
        self.row("hot", keys::hot());
        self.row("misfit", keys::misfits());
        self.row("untidy", keys::untidy());
        self.row("damaged", keys::damaged());
        self.row("attempt", keys::attempt(BLOCK, DISK));
        self.row("garbage", keys::garbage_on(BLOCK, DISK));
        self.row("xattr-name", keys::xattr_names(INO));
        self.row("xattr", keys::xattr(INO, b"name"));
        self.row("locks", keys::locks(INO));
        self.row("locked-by", keys::locked_by(SESSION));
        self.row("session", keys::sessions());
        self.row("claim", keys::claims());
        self.row("answer", keys::answer(SESSION));
        self.row("intent", keys::intents());
        self.row("part", keys::participation(transaction));
        self.row("floor", keys::floor(SHARD));
        self.row("gear-record", keys::gear_record(DISK, BLOCK));
        self.row("page", keys::page(INO, 1, Some(b"name")));
        self.row("last-page", keys::page(INO, 1, None));
        self.row("unshapely", keys::unshapely());
        self.row("spread", keys::spread());
    }

    fn add_database_keys(&mut self) {
        use database_keys::*;
        let group = GroupId::Shard(SHARD);
        self.bytes("key/disk", database_keys::DISK);
        self.bytes("key/applied", applied(group));
        self.bytes("key/floor", floor(group));
        self.bytes("key/replica", replica(group));
        self.bytes("key/map-replica", replica(GroupId::Map));
        self.bytes("key/local", local("name"));
        self.bytes("key/purged", purged(group));
        self.bytes("key/staged", staged(group));
        self.bytes("key/staged-row", staged_row(group, b"key"));
        self.bytes("key/row", row(group, 13, b"key"));
        self.bytes("key/vote", vote(group));
        self.bytes("key/entry", entry(group, 14));
    }

    fn add_blocks(&mut self) {
        let sealed = Sealed::new(BLOCK, vec![7; CHUNK_BYTES + 1].into());
        self.bytes("block/digest", sealed.digest().to_be_bytes());
        let header = blocks::Header {
            label: Bytes::new(),
            id: BLOCK,
            generation: 15,
            length: sealed.data.len() as u32,
            checksums: sealed.checksums,
        };
        // Its last bytes are a checksum of the rest, which is mostly zeros.
        let page = header.encode();
        let ends = [&page[..64], &page[page.len() - 8..]];
        self.bytes("block/file-header", ends.concat());
        self.bytes("block/fragment-id", BLOCK.fragment(1).to_bytes());
        let fragments = block::coding::encode(CODE, b"the bytes of a block").unwrap();
        let starts = fragments.iter().flat_map(|it| it.iter().take(32).copied());
        self.bytes("block/fragments", Vec::from_iter(starts));
    }

    fn add_backup(&mut self) {
        self.root::<archive::Head>("backup/head");
        self.root::<TableChunk>("backup/part");
        let mut digest = Digest::default();
        digest.add(b"key", b"value");
        let rows = TableChunk::Rows(vec![(Bytes::from("key"), Bytes::from("value"))]);
        let end = TableChunk::End(SavedShard {
            digest,
            ..SavedShard::default()
        });
        let mut file = Vec::new();
        let mut writer = archive::Writer::start(&mut file, &archive::Head::default()).unwrap();
        for part in [rows, end] {
            writer.add(&part).unwrap();
        }
        self.bytes("backup/file", file);
    }
}
