//! What a node does with requests that no proper mount would make.

use std::fs;

use bytes::Bytes;
use rdfs_common::address::Address;
use rdfs_common::config::{ClientConfig, NodeConfig};
use rdfs_common::identity::Identity;
use rdfs_common::ids::{Ino, MountId, ShardId};
use rdfs_common::inode::{Entry, Kind, LockMode, LockRange};
use rdfs_common::limits::{MAX_BATCH_OPERATIONS, MAX_FRAME_BYTES, MAX_LINKS};
use rdfs_common::map::{Partition, PartitionRule};
use rdfs_common::router::Router;
use rdfs_common::transport::{Lane, frame};
use rdfs_common::wire::*;
use rdfs_node::peer_wire::{PeerRequest, ToNode};
use tokio::runtime::Runtime;

use crate::harness::{Cluster, MIB, PATIENCE, assert_holds, blob, write_synced};

/// Talks to the root's shard.
pub struct Client {
    pub identity: Identity,
    pub router: Router,
    pub runtime: Runtime,
}

impl Client {
    pub fn new(cluster: &Cluster, file: &str) -> Self {
        let config = ClientConfig::load(cluster.file(file)).unwrap();
        Self::with(Identity::load(&config.credentials).unwrap(), &config.nodes)
    }

    /// With the credentials of a node.
    pub fn as_node(cluster: &Cluster, node: &str) -> Self {
        let own = NodeConfig::load(cluster.file(&format!("{node}/node.toml"))).unwrap();
        let config = ClientConfig::load(cluster.file("admin.toml")).unwrap();
        Self::with(Identity::load(&own.credentials).unwrap(), &config.nodes)
    }

    fn with(identity: Identity, nodes: &[Address]) -> Self {
        let runtime = Runtime::new().unwrap();
        let router = runtime.block_on(Router::connect(&identity, nodes));
        let router = router.unwrap();
        Self {
            identity,
            router,
            runtime,
        }
    }

    pub fn ask<C: Call<ShardRequest>>(&self, call: C) -> Result<C::Reply, Refusal> {
        let asking = self.router.ask_shard(ShardId::ROOT, call);
        let answer = self
            .runtime
            .block_on(async { tokio::time::timeout(PATIENCE, asking).await });
        answer.expect("no answer")
    }

    /// One try. `None` unless the node answers.
    pub fn ask_node<C: Call<ToNode>>(&self, address: &Address, call: C) -> Option<C::Reply> {
        self.runtime.block_on(async {
            let stream = self.router.transport().open(address, Lane::Control).await;
            let (mut stream, request) = (stream.ok()?, PeerRequest::Node(call.into()));
            stream.send.frame(&Request::Peer).await.ok()?;
            stream.send.frame(&request).await.ok()?;
            stream.send.finish();
            let reply: Result<C::Reply, Refusal> = stream.receive.frame().await.ok()?;
            reply.ok()
        })
    }

    pub fn caller(&self) -> Caller {
        self.caller_as(MountId(7))
    }

    pub fn caller_as(&self, mount: MountId) -> Caller {
        let session = self.ask(OpenSession { mount }).unwrap().id;
        Caller { mount, session }
    }

    /// Sends the bytes as a whole stream, and returns all of the reply.
    fn send(&self, bytes: Vec<u8>) -> Option<Vec<u8>> {
        let address = self.router.map().present_nodes().next()?.address.clone();
        let exchange = async {
            let stream = self.router.transport().open(&address, Lane::Control).await;
            let (mut stream, mut reply) = (stream.unwrap(), Vec::new());
            // The node may hang up before it has heard everything.
            let _ = stream.send.bytes(bytes.into()).await;
            stream.send.finish();
            while let Ok(Some(chunk)) = stream.receive.chunk(MIB).await {
                reply.extend(chunk);
            }
            reply
        };
        (self
            .runtime
            .block_on(async { tokio::time::timeout(PATIENCE, exchange).await }))
        .ok()
    }

    #[track_caller]
    fn is_forbidden(&self, request: Request) {
        let reply = self.send(frame::encode(&request).unwrap()).unwrap();
        let reply = frame::decode::<Result<(), Refusal>>(&reply);
        assert_eq!(reply, Ok(Err(Refusal::Forbidden)), "{request:?}");
    }
}

fn to_root(call: impl Into<ShardRequest>) -> Request {
    Request::Shard(ShardId::ROOT, call.into())
}

fn create(directory: Ino, name: &[u8], kind: Kind) -> Operation {
    Operation::Create {
        directory,
        name: Some(Bytes::copy_from_slice(name)),
        inode: NewInode {
            kind,
            mode: 0o755,
            uid: 0,
            gid: 0,
            rdev: 0,
            link_target: Bytes::new(),
        },
    }
}

fn still_serves(cluster: &Cluster) {
    assert!(!cluster.process("n1").is_gone());
    write_synced(cluster.mount().join("afterwards"), &blob(MIB, 0));
    assert_holds(cluster.mount().join("afterwards"), &blob(MIB, 0));
}

#[test]
fn a_mount_credential_makes_no_admin_or_node_request() {
    let cluster = Cluster::up("--nodes 1");
    for file in ["client.toml", "client-ro.toml"] {
        let client = Client::new(&cluster, file);
        let (key, value) = ("copies".into(), "1".into());
        let (path, rule) = ("/a".into(), PartitionRule::Scatter);
        let (directory, placing) = (Ino::ROOT, Placing::Here);
        client.is_forbidden(Request::Map(SetSetting { key, value }.into()));
        client.is_forbidden(Request::Map(SetPartition(Partition { path, rule }).into()));
        client.is_forbidden(to_root(SetPlacing { directory, placing }));
        client.is_forbidden(Request::Peer);
        client.is_forbidden(Request::Raft);
    }
    let admin = Client::new(&cluster, "admin.toml");
    admin.is_forbidden(Request::Peer);
    admin.is_forbidden(Request::Raft);
}

#[test]
fn the_node_refuses_writes_from_a_read_only_credential() {
    let cluster = Cluster::up("--nodes 1");
    let client = Client::new(&cluster, "client-ro.toml");
    client.is_forbidden(Request::PutBlocks);
    client.is_forbidden(to_root(Batch {
        caller: client.caller(),
        number: 1,
        operations: vec![create(Ino::ROOT, b"file", Kind::File).into()],
    }));
    assert_eq!(fs::read_dir(cluster.mount()).unwrap().count(), 0);
}

#[test]
fn garbage_and_oversized_frames_close_only_their_stream() {
    let cluster = Cluster::up("--nodes 1");
    let client = Client::new(&cluster, "client.toml");
    let framed = |length: usize, body: &[u8]| [&(length as u32).to_le_bytes(), body].concat();
    let mut streams = vec![
        vec![1],
        framed(0, b""),
        framed(100, b"cut short"),
        framed(u32::MAX as usize, &blob(MIB, 0)),
        framed(MAX_FRAME_BYTES + 1, &vec![0; MAX_FRAME_BYTES + 1]),
        framed(MAX_FRAME_BYTES, &vec![0xff; MAX_FRAME_BYTES]),
    ];
    for seed in 0..100 {
        let body = blob(seed, seed as u64);
        streams.push(framed(body.len(), &body));
        for request in [Request::PutBlocks, Request::GetBlocks] {
            streams.push([frame::encode(&request).unwrap(), framed(body.len(), &body)].concat());
        }
    }
    for stream in streams {
        client.send(stream).expect("a stream stays open");
    }
    client.caller();
    still_serves(&cluster);
}

#[test]
fn nonsensical_operations_are_refused_and_change_nothing() {
    let cluster = Cluster::up("--nodes 1");
    let mount = cluster.mount();
    fs::create_dir_all(mount.join("outer/inner")).unwrap();
    fs::write(mount.join("file"), "kept").unwrap();
    mount.unmount();
    let client = Client::new(&cluster, "client.toml");
    let [outer, inner, file] = ["outer", "outer/inner", "file"].map(|path| {
        let found = client
            .runtime
            .block_on(client.router.resolve(path.as_bytes()));
        found.unwrap().entry()
    });
    let (root, absent, elsewhere) = (Ino::ROOT, Ino(999), Ino(u64::MAX));
    let entry = |ino, kind| Entry { ino, kind };
    let link = |target| Operation::Link {
        directory: root,
        name: "link".into(),
        target,
    };
    let remove = |name: &'static str, target| Operation::Remove {
        directory: root,
        name: name.into(),
        target,
    };
    let move_outer = |to_directory| {
        Operation::Rename(Rename {
            from_directory: root,
            from_name: "outer".into(),
            moved: outer,
            to_directory,
            to_name: "moved".into(),
            displaced: None,
            exchange: false,
            wholes: None,
        })
    };
    let resize = |ino, size| Operation::SetAttr {
        ino,
        change: AttrChange {
            size: Some(size),
            ..AttrChange::default()
        },
    };
    let names: [&[u8]; 6] = [b"", b".", b"..", b"a/b", b"a\0b", &[b'x'; 256]];
    let mut operations = Vec::from(names.map(|name| create(root, name, Kind::File)));
    operations.extend([file.ino, absent].map(|parent| create(parent, b"new", Kind::File)));
    operations.extend([outer.ino, inner.ino, file.ino, absent, elsewhere].map(move_outer));
    operations.extend([outer.ino, absent, elsewhere].map(|ino| link(entry(ino, Kind::File))));
    operations.extend([
        link(outer),
        link(entry(file.ino, Kind::Symlink)),
        remove("outer", outer),
        remove("outer", entry(outer.ino, Kind::File)),
        remove("file", inner),
        remove("file", entry(elsewhere, Kind::File)),
        resize(file.ino, u64::MAX),
        resize(root, 0),
        Operation::Allocate {
            ino: file.ino,
            offset: u64::MAX,
            length: u64::MAX,
            punch: true,
            keep_size: false,
        },
        Operation::SetLock {
            ino: file.ino,
            range: LockRange {
                owner: 0,
                pid: 0,
                start: 9,
                end: 1,
            },
            mode: Some(LockMode::Shared),
        },
    ]);
    for (number, operation) in (1..).zip(operations) {
        let (caller, operations) = (client.caller(), vec![operation.clone().into()]);
        let reply = client.ask(Batch {
            caller,
            number,
            operations,
        });
        let is_done = reply.is_ok_and(|outcomes| outcomes[0].is_ok());
        assert!(!is_done, "{operation:?}");
    }
    let mount = cluster.mount();
    assert_eq!(fs::read_dir(&mount).unwrap().count(), 2);
    assert!(mount.join("outer/inner").is_dir());
    assert_holds(mount.join("file"), b"kept");
    cluster.wait();
    still_serves(&cluster);
}

#[test]
fn requests_with_absurd_numbers_leave_the_node_serving() {
    let cluster = Cluster::up("--nodes 1");
    let client = Client::new(&cluster, "client.toml");
    let caller = client.caller();
    for number in [0, 1, 2, i64::MAX as u64, u64::MAX] {
        let (ino, open) = (Ino(number), vec![Ino(number); 1000]);
        let attachment = client.ask(Attach {
            caller,
            attempt: number,
            open,
        });
        let attachment = attachment.unwrap_or(Attachment {
            term: number,
            number,
        });
        let returns = vec![Return {
            ino,
            stamp: number,
            pinned: false,
        }];
        let operations = vec![create(ino, b"file", Kind::File).into()];
        for request in [
            to_root(GiveBack {
                caller,
                attachment,
                returns,
            }),
            to_root(ReadDirectory {
                caller: None,
                directory: Ino::ROOT,
                after_cookie: number,
            }),
            to_root(ReadExtents {
                caller: None,
                ino: Ino::ROOT,
                offset: number,
            }),
            to_root(ReadLink { caller: None, ino }),
            to_root(Batch {
                caller,
                number,
                operations,
            }),
            to_root(Batch {
                caller,
                number,
                operations: Vec::new(),
            }),
            Request::Shard(ShardId(number as u16), GetAttr { caller: None, ino }.into()),
        ] {
            let reply = client.send(frame::encode(&request).unwrap());
            assert!(reply.is_some_and(|reply| !reply.is_empty()), "{request:?}");
        }
    }
    client
        .ask(CloseSession {
            caller,
            accesses: Vec::new(),
        })
        .unwrap();
    still_serves(&cluster);
}

/// The links are made in batches, since a mount would take minutes over them.
#[test]
fn one_link_too_many_gets_emlink() {
    let cluster = Cluster::up("--nodes 1");
    let mount = cluster.mount();
    fs::write(mount.join("file"), "").unwrap();
    let client = Client::new(&cluster, "client.toml");
    let file = client.runtime.block_on(client.router.resolve(b"file"));
    let (caller, target) = (client.caller(), file.unwrap().entry());
    let link = |number: u32| Operation::Link {
        directory: Ino::ROOT,
        name: number.to_string().into(),
        target,
    };
    let links = Vec::from_iter((2..MAX_LINKS).map(link));
    for (number, operations) in (1..).zip(links.chunks(MAX_BATCH_OPERATIONS)) {
        let operations = operations.iter().cloned().map(Into::into).collect();
        client
            .ask(Batch {
                caller,
                number,
                operations,
            })
            .unwrap();
    }
    fs::hard_link(mount.join("file"), mount.join("last")).unwrap();
    let refused = fs::hard_link(mount.join("file"), mount.join("too many"));
    assert_eq!(refused.unwrap_err().raw_os_error(), Some(libc::EMLINK));
}
