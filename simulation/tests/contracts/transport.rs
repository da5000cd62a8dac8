use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use rdfs_common::address::Address;
use rdfs_common::identity::{Authority, Identity, Peer, Role};
use rdfs_common::limits::MIB;
use rdfs_common::transport::{Lane, Stream, Transport, TransportError};
use rdfs_common::wire::{Refusal, Request};

use crate::{Site, on_both};

struct Pair {
    node: Identity,
    server: Transport,
    socket: SocketAddr,
    address: Address,
    client: Transport,
}

/// Answers `Peer` with the caller's role, and after any other request echoes frames.
fn serve(node: &Identity, socket: SocketAddr) -> Result<Transport, TransportError> {
    let handler = async |peer: Arc<Peer>, request, mut stream: Stream| {
        if let Request::Peer = request {
            let _ = stream.send.frame(&Ok::<_, Refusal>(peer.role)).await;
        }
        while let Ok(Some(frame)) = stream.receive.next_frame::<Bytes>().await {
            let _ = stream.send.frame(&frame).await;
        }
    };
    let server = Transport::server(node, socket)?;
    let serving = server.clone();
    tokio::spawn(async move { serving.serve(handler).await });
    Ok(server)
}

fn pair(site: &Site) -> Pair {
    let authority = Authority::generate();
    let [node, mount] =
        [Role::Node, Role::Mount].map(|it| Identity::new(&authority.issue(it, "x")));
    let server = serve(&node, (site.address, 0).into()).unwrap();
    let socket = server.local_address().unwrap();
    Pair {
        node,
        server,
        socket,
        address: socket.into(),
        client: Transport::client(&mount).unwrap(),
    }
}

async fn role(client: &Transport, address: &Address) -> Result<Role, TransportError> {
    Ok(client.call(address, &Request::Peer).await?.unwrap())
}

#[test]
fn many_calls_at_once_are_all_answered_and_large_frames_pass_whole() {
    on_both(async |site| {
        let Pair {
            address, client, ..
        } = pair(&site);
        let roles = join_all((0..2000).map(|_| role(&client, &address))).await;
        assert!(roles.iter().all(|role| *role == Ok(Role::Mount)));

        let mut stream = client.open(&address, Lane::Bulk).await.unwrap();
        let frame = Bytes::from_iter((0..MIB).map(|number| (number % 251) as u8));
        stream.send.frame(&Request::Raft).await.unwrap();
        stream.send.frame(&frame).await.unwrap();
        assert!(stream.receive.frame::<Bytes>().await.unwrap() == frame);
    });
}

#[test]
fn a_busy_port_a_foreign_address_and_a_stranger_are_refused() {
    on_both(async |site| {
        let (ours, theirs) = (pair(&site), pair(&site));
        let busy = serve(&ours.node, ours.socket).err();
        assert_eq!(busy, Some(TransportError::PortInUse(ours.socket)));
        let elsewhere = "198.51.100.1:7480".parse().unwrap();
        let foreign = serve(&ours.node, elsewhere).err();
        assert_eq!(foreign, Some(TransportError::NotLocal(elsewhere)));
        let refusal = role(&ours.client, &theirs.address).await;
        assert_eq!(refusal, Err(TransportError::ForeignServer(theirs.address)));
    });
}

#[test]
fn a_node_that_has_closed_ends_its_streams_and_answers_no_dial() {
    on_both(async |site| {
        let Pair {
            server,
            address,
            client,
            ..
        } = pair(&site);
        let mut stream = client.open(&address, Lane::Control).await.unwrap();
        stream.send.frame(&Request::Peer).await.unwrap();
        stream
            .receive
            .frame::<Result<Role, Refusal>>()
            .await
            .unwrap()
            .unwrap();
        server.close().await;
        assert!(stream.receive.frame::<Bytes>().await.is_err());
        assert!(role(&client, &address).await.is_err());
    });
}
