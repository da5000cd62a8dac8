//! The block path from end to end, over QUIC on loopback.

use std::fs;
use std::net::Ipv4Addr;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::join_all;
use rdfs_common::address::Address;
use rdfs_common::block::protocol::{Offer, PutReply};
use rdfs_common::block::{self, BlockRange, GetError, PutError, PutStream, Sealed};
use rdfs_common::identity::{Authority, Identity, Role};
use rdfs_common::ids::{BlockId, SessionId, ShardId};
use rdfs_common::limits::{CHUNK_BYTES, MAX_BLOCK_BYTES};
use rdfs_common::transport::{Lane, Stream};
use rdfs_common::wire::Request;
use tempfile::TempDir;

use super::*;

const LENGTH: u32 = 40 * CHUNK_BYTES as u32 + 123;

struct Cluster {
    authority: Authority,
    nodes: Vec<BlockService>,
    links: Vec<(DiskId, Address)>,
    mount: Transport,
    data: TempDir,
}

impl Cluster {
    fn start() -> Self {
        let (authority, data) = (Authority::generate(), tempfile::tempdir().unwrap());
        let identity = |role| Identity::new(&authority.issue(role, "test"));
        let listen = || Transport::server(&identity(Role::Node), (Ipv4Addr::LOCALHOST, 0).into());
        let transports = [(); 3].map(|()| listen().unwrap());
        let addresses = transports.iter().map(|t| t.local_address().unwrap().into());
        let links: Vec<(DiskId, Address)> = (0..).map(DiskId).zip(addresses).collect();
        let map = links.clone();
        let map: Addresses = Arc::new(move |disk| Some(map.get(disk.0 as usize)?.1.clone()));

        let mut nodes = Vec::new();
        for (transport, &(disk, _)) in transports.into_iter().zip(&links) {
            let store = BlockStore::open(&data.path().join(format!("{disk}/blocks"))).unwrap();
            let node = BlockService::new(Arc::new(store), disk, transport.clone(), map.clone());
            nodes.push(node.clone());
            let handler = move |peer: Arc<_>, request, stream| {
                let node = node.clone();
                async move {
                    match request {
                        Request::PutBlocks => node.serve_put(&peer, false, stream).await,
                        _ => node.serve_get(&peer, stream, || ()).await,
                    }
                }
            };
            tokio::spawn(async move { transport.serve(handler).await });
        }
        let mount = Transport::client(&identity(Role::Mount)).unwrap();
        Self {
            authority,
            nodes,
            links,
            mount,
            data,
        }
    }

    fn client(&self, role: Role) -> Transport {
        Transport::client(&Identity::new(&self.authority.issue(role, "test"))).unwrap()
    }

    async fn put(&self, block: &Sealed) -> Vec<Result<(), PutError>> {
        put(&self.mount, block, 0, &self.links).await
    }

    async fn get(&self, node: usize, id: BlockId, from: u32, to: u32) -> Result<Bytes, GetError> {
        block::get(&self.mount, &self.links[node].1, id, LENGTH, from..to).await
    }

    async fn offer(&self, offer: &Offer) -> Stream {
        let mut stream = self.mount.open(&self.links[0].1, Lane::Bulk).await.unwrap();
        stream.send.frame(&Request::PutBlocks).await.unwrap();
        stream.send.frame(offer).await.unwrap();
        stream
    }

    fn blocks(&self) -> Vec<u64> {
        self.nodes.iter().map(|n| n.store.counts().0).collect()
    }
}

async fn put(
    transport: &Transport,
    block: &Sealed,
    generation: u64,
    chain: &[(DiskId, Address)],
) -> Vec<Result<(), PutError>> {
    let results = block::put(transport, block, generation, chain).await;
    assert!(results.iter().map(|r| r.0).eq(chain.iter().map(|l| l.0)));
    results.into_iter().map(|(_, result)| result).collect()
}

fn id(sequence: u64) -> BlockId {
    BlockId {
        shard: ShardId(0),
        incarnation: 0,
        session: SessionId(1),
        sequence,
    }
}

fn sealed(sequence: u64, length: u32) -> Sealed {
    let mut data = vec![0; length as usize];
    fastrand::Rng::with_seed(sequence).fill(&mut data);
    Sealed::new(id(sequence), data.into())
}

#[tokio::test]
async fn a_block_put_on_a_chain_is_read_back_from_each_node_at_any_range() {
    let cluster = Cluster::start();
    let block = sealed(1, LENGTH);
    assert_eq!(cluster.put(&block).await, [Ok(()); 3]);
    assert_eq!(cluster.put(&block).await, [Ok(()); 3]);
    assert_eq!(cluster.blocks(), [1; 3]);

    let mut random = fastrand::Rng::with_seed(1);
    let mut ranges = vec![(0, LENGTH), (0, 0), (LENGTH, LENGTH), (LENGTH - 1, LENGTH)];
    for _ in 0..30 {
        let from = random.u32(..LENGTH);
        ranges.push((from, random.u32(from..=LENGTH)));
    }
    for (turn, (from, to)) in ranges.into_iter().enumerate() {
        let read = cluster.get(turn % 3, block.id, from, to).await.unwrap();
        assert!(read == block.data[from as usize..to as usize]);
    }
    assert_eq!(cluster.get(0, id(2), 0, 1).await, Err(GetError::Missing));
    let beyond = cluster.get(0, block.id, 0, LENGTH + 1).await;
    assert_eq!(beyond, Err(GetError::Corrupt));
}

#[tokio::test]
async fn a_read_that_is_given_up_leaves_no_answer_for_the_next() {
    let (cluster, block) = (Cluster::start(), sealed(1, LENGTH));
    assert_eq!(cluster.put(&block).await, [Ok(()); 3]);
    for polls in 1..40 {
        let mut given_up = Box::pin(cluster.get(0, block.id, 0, LENGTH));
        for _ in 0..polls {
            if given_up.as_mut().now_or_never().is_some() {
                break;
            }
            tokio::task::yield_now().await;
        }
        drop(given_up);
        let from = polls * CHUNK_BYTES as u32;
        let read = cluster.get(0, block.id, from, from + 100).await.unwrap();
        assert!(read == block.data[from as usize..][..100]);
    }
}

#[tokio::test]
async fn one_stream_carries_many_blocks_and_a_refusal_costs_only_its_own() {
    const BLOCKS: u64 = 300;
    const REFUSED: u64 = 7;
    let cluster = Cluster::start();
    let (mover, (disk, address)) = (cluster.client(Role::Node), &cluster.links[0]);
    let mut stream = PutStream::open(&mover, address).await;
    let mut outcomes = Vec::new();
    for n in 0..BLOCKS {
        let chain = [if n == REFUSED { DiskId(99) } else { *disk }];
        outcomes.extend(stream.send(&sealed(n, 1000), 5, &chain).await);
    }
    outcomes.extend(stream.finish().await);
    outcomes.sort_by_key(|outcome| outcome.id);

    let range = |n| BlockRange {
        id: id(n),
        block_length: 1000,
        range: 0..1000,
    };
    let wanted: Vec<_> = (0..BLOCKS).map(range).collect();
    let reads = block::get_many(&mover, address, &wanted).await;
    for n in 0..BLOCKS {
        let expected = match n {
            REFUSED => (Err(PutError::WrongDisk), Err(GetError::Missing)),
            _ => (Ok(()), Ok(sealed(n, 1000).data)),
        };
        let at = n as usize;
        assert_eq!((outcomes[at].results[0].1, reads[at].clone()), expected);
    }
    assert_eq!(cluster.nodes[0].store.verify(id(0)).unwrap(), 5);
}

#[tokio::test]
async fn a_broken_link_is_blamed_and_the_copies_before_it_count() {
    let cluster = Cluster::start();
    cluster.nodes[1].transport.close().await;
    let results = cluster.put(&sealed(1, LENGTH)).await;
    let expected = [Ok(()), Err(PutError::Unreachable), Err(PutError::NotTried)];
    assert_eq!(results, expected);
    assert_eq!(
        cluster.get(1, id(1), 0, 1).await,
        Err(GetError::Unreachable)
    );
}

#[tokio::test]
async fn a_node_whose_disk_fails_says_so_and_still_passes_the_block_on() {
    let cluster = Cluster::start();
    fs::remove_dir_all(cluster.data.path().join("1")).unwrap();
    let results = cluster.put(&sealed(1, LENGTH)).await;
    assert_eq!(results, [Ok(()), Err(PutError::DiskFailed), Ok(())]);
}

#[tokio::test]
async fn bytes_that_do_not_match_their_checksums_are_stored_nowhere() {
    let cluster = Cluster::start();
    let mut block = sealed(1, LENGTH);
    block.checksums[20] ^= 1;
    assert_eq!(cluster.put(&block).await, [Err(PutError::Corrupt); 3]);
    assert_eq!(cluster.blocks(), [0; 3]);
}

#[tokio::test]
async fn a_flipped_or_truncated_file_never_yields_wrong_bytes() {
    let cluster = Cluster::start();
    let block = sealed(1, LENGTH);
    assert_eq!(cluster.put(&block).await, [Ok(()); 3]);
    let damages: [fn(&mut Vec<u8>); 3] = [
        |file| *file.last_mut().unwrap() ^= 1,
        |file| file.truncate(file.len() - 1),
        |file| file[40] ^= 1,
    ];
    for (node, damage) in damages.into_iter().enumerate() {
        let path = cluster.nodes[node].store.path_of(block.id);
        let mut file = fs::read(&path).unwrap();
        damage(&mut file);
        fs::write(&path, file).unwrap();
        for from in [0, LENGTH - 1] {
            let read = cluster.get(node, block.id, from, LENGTH).await;
            assert_eq!(read, Err(GetError::Corrupt));
        }
    }
    assert_eq!(
        cluster.get(0, block.id, 0, 9).await,
        Ok(block.data.slice(..9))
    );
}

#[tokio::test]
async fn only_writers_may_store_and_a_mount_cannot_change_a_block() {
    let cluster = Cluster::start();
    let (block, chain) = (sealed(1, LENGTH), &cluster.links[..1]);
    for (role, generation) in [(Role::ReadOnlyMount, 0), (Role::Admin, 0), (Role::Mount, 1)] {
        let results = put(&cluster.client(role), &block, generation, chain).await;
        assert_eq!(results, [Err(PutError::Forbidden)]);
    }
    assert_eq!(cluster.blocks(), [0; 3]);

    assert_eq!(cluster.put(&block).await, [Ok(()); 3]);
    let other = Sealed::new(block.id, sealed(2, LENGTH).data);
    assert_eq!(cluster.put(&other).await, [Err(PutError::Forbidden); 3]);
    let reader = cluster.client(Role::ReadOnlyMount);
    let read = block::get(&reader, &chain[0].1, block.id, LENGTH, 0..LENGTH).await;
    assert!(read == Ok(block.data));
}

#[tokio::test]
async fn a_malformed_offer_or_half_a_block_closes_only_its_stream() {
    let cluster = Cluster::start();
    let block = sealed(1, LENGTH);
    let sound = Offer::new(&block, 0, &[DiskId(0), DiskId(1)]);
    let spoilers: [fn(&mut Offer); 4] = [
        |offer| offer.length = u32::MAX,
        |offer| offer.checksums.clear(),
        |offer| offer.chain.clear(),
        |offer| offer.chain = vec![DiskId(0); 1000],
    ];
    for spoil in spoilers {
        let mut offer = sound.clone();
        spoil(&mut offer);
        let mut stream = cluster.offer(&offer).await;
        assert!(stream.receive.frame::<PutReply>().await.is_err());
    }
    let mut stream = cluster.offer(&sound).await;
    assert_eq!(stream.receive.frame().await, Ok(PutReply::Ready));
    stream.send.bytes(block.data.slice(1..)).await.unwrap();
    stream.send.finish();
    assert!(stream.receive.frame::<PutReply>().await.is_err());
    assert_eq!(cluster.blocks(), [0; 3]);
    assert_eq!(cluster.put(&block).await, [Ok(()); 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn full_nodes_that_forward_to_each_other_do_not_deadlock() {
    // Small blocks are charged enough memory that this many fill every node.
    const BLOCKS: u64 = 450;
    let cluster = Cluster::start();
    let puts = (0..BLOCKS).map(|n| {
        let mut chain = cluster.links.clone();
        chain.rotate_left(n as usize % 3);
        let block = sealed(n, if n < 3 { MAX_BLOCK_BYTES as u32 } else { 100 });
        let mount = &cluster.mount;
        async move { put(mount, &block, 0, &chain).await }
    });
    for results in join_all(puts).await {
        assert_eq!(results, [Ok(()); 3]);
    }
    assert_eq!(cluster.blocks(), [BLOCKS; 3]);
}
