//! Real connections on loopback.

use std::net::{Ipv4Addr, Ipv6Addr, UdpSocket};

use bytes::Bytes;

use super::frame::FrameError;
use super::*;
use crate::identity::Authority;
use crate::limits::MAX_FRAME_BYTES;
use crate::wire::GetFacts;

const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

fn identity(authority: &Authority, role: Role) -> Identity {
    Identity::new(&authority.issue(role, "someone"))
}

/// Answers `Peer` with the caller's role, and after any other request echoes frames.
fn start(server: &Transport) -> Address {
    let handler = |peer: Arc<Peer>, request, mut stream: Stream| async move {
        if let Request::Peer = request {
            let _ = stream.send.frame(&Ok::<_, Refusal>(peer.role)).await;
        } else {
            while let Ok(Some(frame)) = stream.receive.next_frame::<Bytes>().await {
                let _ = stream.send.frame(&frame).await;
            }
        }
    };
    let serving = server.clone();
    tokio::spawn(async move { serving.serve(handler).await });
    server.local_address().unwrap().into()
}

fn node_and_client(role: Role) -> (Transport, Address, Transport) {
    let authority = Authority::generate();
    let server = Transport::server(&identity(&authority, Role::Node), ANY_PORT).unwrap();
    let address = start(&server);
    let client = Transport::client(&identity(&authority, role)).unwrap();
    (server, address, client)
}

async fn role_seen(client: &Transport, address: &Address) -> Result<Role, TransportError> {
    Ok(client.call(address, &Request::Peer).await?.unwrap())
}

async fn echo(client: &Transport, address: &Address) -> Stream {
    let mut stream = client.open(address, Lane::Control).await.unwrap();
    stream.send.frame(&Request::Raft).await.unwrap();
    stream
}

#[tokio::test]
async fn a_node_learns_the_role_from_the_certificate() {
    for role in Role::ALL {
        let (_server, address, client) = node_and_client(role);
        assert_eq!(role_seen(&client, &address).await, Ok(role));
    }
}

#[tokio::test]
async fn concurrent_calls_share_one_connection_for_each_lane() {
    let (server, address, client) = node_and_client(Role::Mount);
    let calls = join_all((0..2000).map(|_| role_seen(&client, &address))).await;
    assert!(calls.iter().all(Result::is_ok));
    let connections = || server.listener.as_ref().unwrap().open_connections();
    assert_eq!(connections(), 1);
    client.open(&address, Lane::Bulk).await.unwrap();
    assert_eq!(connections(), 2);
}

#[tokio::test]
async fn only_a_bulk_connection_that_nobody_uses_is_given_up() {
    let (server, address, client) = node_and_client(Role::Mount);
    role_seen(&client, &address).await.unwrap();
    let mut stream = client.open(&address, Lane::Bulk).await.unwrap();
    stream.send.frame(&Request::Raft).await.unwrap();
    let look = |times| (0..times).for_each(|_| client.pool.drop_idle());

    look(3);
    client.shelf(&address).await.unwrap().put(stream);
    look(1);
    client.shelf(&address).await.unwrap();
    look(1);
    let shelf = client.shelf(&address).await.unwrap();
    shelf.put(shelf.take().expect("the connection was kept"));
    drop(shelf);

    look(2);
    let connections = || server.listener.as_ref().unwrap().open_connections();
    let closed = async {
        while connections() > 1 {
            tokio::time::sleep(CLOSE_GRACE).await;
        }
    };
    let patience = Duration::from_secs(60);
    tokio::time::timeout(patience, closed).await.unwrap();
    assert!(client.shelf(&address).await.unwrap().take().is_none());
    assert_eq!(connections(), 2);
}

#[tokio::test]
async fn host_names_and_ipv6_reach_a_node() {
    let authority = Authority::generate();
    let node = identity(&authority, Role::Node);
    let server = Transport::server(&node, ANY_PORT).unwrap();
    let by_name = format!("localhost:{}", start(&server).port)
        .parse()
        .unwrap();
    assert_eq!(role_seen(&server, &by_name).await, Ok(Role::Node));

    if UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok() {
        let other = Transport::server(&node, (Ipv6Addr::LOCALHOST, 0).into()).unwrap();
        assert_eq!(role_seen(&server, &start(&other)).await, Ok(Role::Node));
    }
}

#[tokio::test]
async fn another_clusters_certificate_is_refused_in_either_direction() {
    let ours = identity(&Authority::generate(), Role::Node);
    let address = start(&Transport::server(&ours, ANY_PORT).unwrap());
    let mut theirs = identity(&Authority::generate(), Role::Admin);
    let seen = role_seen(&Transport::client(&theirs).unwrap(), &address).await;
    assert_eq!(seen, Err(TransportError::ForeignServer(address.clone())));
    assert!(seen.unwrap_err().is_permanent());

    theirs.roots = ours.roots.clone();
    let seen = role_seen(&Transport::client(&theirs).unwrap(), &address).await;
    assert_eq!(seen, Err(TransportError::ForeignClient(address)));
    assert!(seen.unwrap_err().is_permanent());
}

#[tokio::test]
async fn only_a_nodes_certificate_can_serve() {
    let authority = Authority::generate();
    let client = Transport::client(&identity(&authority, Role::Mount)).unwrap();
    for role in [Role::Admin, Role::Mount, Role::ReadOnlyMount] {
        let impostor = identity(&authority, role);
        let refused = Transport::server(&impostor, ANY_PORT).err();
        assert_eq!(refused, Some(TransportError::CannotServe(role)));
        let address = start(&Transport::new(&impostor, SUPPORTED, Some(ANY_PORT)).unwrap());
        let seen = role_seen(&client, &address).await;
        assert_eq!(seen, Err(TransportError::NotNode(address)));
    }
}

#[tokio::test]
async fn other_versions_refuse_each_other_by_name() {
    let authority = Authority::generate();
    let node = Identity::new(&authority.issue(Role::Node, "n7"));
    for (served, offered) in [
        (2..=2, 1..=1),
        (1..=1, 2..=2),
        (3..=4, 1..=2),
        (1..=2, 3..=4),
    ] {
        let (theirs, ours) = (*served.end(), *offered.end());
        let address = start(&Transport::new(&node, served, Some(ANY_PORT)).unwrap());
        let client = Transport::client_offering(&node, offered).unwrap();
        let error = role_seen(&client, &address).await.unwrap_err();
        assert!(error.is_permanent());
        let said = format!(
            "node n7 at {address} speaks version {theirs} of the rdfs protocol, and this program \
             version {ours}"
        );
        assert!(error.to_string().starts_with(&said), "{error}");
    }
}

#[tokio::test]
async fn both_ends_use_the_highest_version_that_they_share() {
    let node = identity(&Authority::generate(), Role::Node);
    for (served, offered, shared) in [
        (1..=2, 1..=2, 2),
        (1..=2, 1..=1, 1),
        (1..=1, 1..=2, 1),
        (1..=2, 2..=5, 2),
        (2..=5, 1..=3, 3),
    ] {
        let server = Transport::new(&node, served, Some(ANY_PORT)).unwrap();
        let address: Address = server.local_address().unwrap().into();
        tokio::spawn(async move {
            let tell_version = |_, _, mut stream: Stream| async move {
                let version = Ok::<_, Refusal>(stream.version());
                stream.send.frame(&version).await.unwrap();
            };
            server.serve(tell_version).await
        });
        let client = Transport::client_offering(&node, offered).unwrap();
        assert_eq!(client.version_at(&address).await, Ok(shared));
        assert_eq!(client.call(&address, &Request::Peer).await, Ok(Ok(shared)));
    }
}

#[tokio::test]
async fn a_request_is_not_sent_to_a_node_that_is_too_old_for_it() {
    let node = identity(&Authority::generate(), Role::Node);
    let address = start(&Transport::new(&node, 1..=1, Some(ANY_PORT)).unwrap());
    let client = Transport::client(&node).unwrap();
    let request = Request::Node(GetFacts::default().into());
    let too_new = TransportError::RequestTooNew {
        address: address.clone(),
        theirs: 1,
        needed: 2,
    };
    assert_eq!(client.call::<()>(&address, &request).await, Err(too_new));
    assert_eq!(role_seen(&client, &address).await, Ok(Role::Node));
}

#[tokio::test]
async fn a_node_lists_its_callers_until_they_leave() {
    let (server, address, new) = node_and_client(Role::Mount);
    let old = Transport::client_offering(&server.identity, 1..=1).unwrap();
    let listed = || {
        let peers = server.connected_peers().into_iter();
        let mut peers: Vec<_> = peers.map(|it| (it.version, it.peer.role)).collect();
        peers.sort_by_key(|(version, _)| *version);
        peers
    };
    for client in [&old, &new] {
        role_seen(client, &address).await.unwrap();
    }
    assert_eq!(listed(), [(1, Role::Node), (NEWEST_VERSION, Role::Mount)]);
    assert_eq!(server.connected_peers()[0].address.ip(), ANY_PORT.ip());

    old.close().await;
    let left = async {
        while listed() != [(NEWEST_VERSION, Role::Mount)] {
            tokio::time::sleep(CLOSE_GRACE).await;
        }
    };
    let patience = Duration::from_secs(60);
    tokio::time::timeout(patience, left).await.unwrap();
}

#[tokio::test]
async fn a_required_version_cuts_off_older_callers_and_no_others() {
    let (server, address, new) = node_and_client(Role::Mount);
    let old = Transport::client_offering(&new.identity, 1..=1).unwrap();
    let (mut cut, mut kept) = (echo(&old, &address).await, echo(&new, &address).await);
    assert_eq!(role_seen(&old, &address).await, Ok(Role::Mount));

    server.require_version(2);
    server.require_version(1);
    let refusal = TransportError::Version {
        address: address.clone(),
        node: "someone".into(),
        theirs: NEWEST_VERSION,
        ours: 1,
    };
    assert_eq!(cut.receive.frame::<Bytes>().await, Err(refusal.clone()));
    assert_eq!(role_seen(&old, &address).await, Err(refusal));
    kept.send.frame(&Bytes::from("hello")).await.unwrap();
    assert_eq!(kept.receive.frame().await, Ok(Bytes::from("hello")));
}

#[tokio::test]
async fn a_required_version_stops_calls_to_older_nodes() {
    let node = identity(&Authority::generate(), Role::Node);
    let address = start(&Transport::new(&node, 1..=1, Some(ANY_PORT)).unwrap());
    let client = Transport::client(&node).unwrap();
    let mut stream = echo(&client, &address).await;

    client.require_version(2);
    assert!(stream.receive.next_frame::<Bytes>().await.is_err());
    let refusal = TransportError::Version {
        address: address.clone(),
        node: "someone".into(),
        theirs: 1,
        ours: NEWEST_VERSION,
    };
    assert_eq!(role_seen(&client, &address).await, Err(refusal));
}

#[tokio::test]
async fn a_revoked_caller_loses_its_connection_and_gets_no_other() {
    let (server, address, client) = node_and_client(Role::Mount);
    let mut stream = echo(&client, &address).await;
    assert_eq!(role_seen(&client, &address).await, Ok(Role::Mount));
    server.revoke([client.trust.own()]);
    let cut = stream.receive.next_frame::<Bytes>().await;
    assert_eq!(cut, Err(TransportError::Revoked));
    let afresh = Transport::client(&client.identity).unwrap();
    assert_eq!(
        role_seen(&afresh, &address).await,
        Err(TransportError::Revoked)
    );
    assert_eq!(role_seen(&server, &address).await, Ok(Role::Node));
}

#[tokio::test]
async fn a_revoked_node_is_not_trusted_as_a_server() {
    let (server, address, client) = node_and_client(Role::Mount);
    let revoked = Err(TransportError::RevokedServer(address.clone()));
    let mut stream = echo(&client, &address).await;
    client.revoke([server.trust.own()]);
    assert!(stream.receive.next_frame::<Bytes>().await.is_err());
    assert_eq!(role_seen(&client, &address).await, revoked);

    // Once it knows, it tells those who do not.
    server.revoke([server.trust.own()]);
    let unaware = Transport::client(&client.identity).unwrap();
    assert_eq!(role_seen(&unaware, &address).await, revoked);
}

#[tokio::test]
async fn a_connection_ends_when_its_credential_expires() {
    let authority = Authority::generate();
    let address = start(&Transport::server(&identity(&authority, Role::Node), ANY_PORT).unwrap());
    let brief = authority.issue_for(Role::Mount, "brief", Duration::from_secs(4));
    let client = Transport::client(&Identity::new(&brief)).unwrap();
    let expired = TransportError::Expired(address.clone());
    let cut = echo(&client, &address)
        .await
        .receive
        .next_frame::<Bytes>()
        .await;
    assert_eq!(cut, Err(expired.clone()));
    assert_eq!(role_seen(&client, &address).await, Err(expired));
}

#[tokio::test]
async fn a_busy_port_and_a_silent_one_are_told_plainly() {
    let node = identity(&Authority::generate(), Role::Node);
    let silent = UdpSocket::bind(ANY_PORT).unwrap();
    let port = silent.local_addr().unwrap();
    let busy = Transport::server(&node, port).err();
    assert_eq!(busy, Some(TransportError::PortInUse(port)));
    let seen = role_seen(&Transport::client(&node).unwrap(), &port.into()).await;
    assert_eq!(seen, Err(TransportError::NoAnswer(port.into())));
    assert!(!seen.unwrap_err().is_permanent());
}

#[tokio::test]
async fn a_peer_is_told_of_a_restart_and_dials_again() {
    let node = identity(&Authority::generate(), Role::Node);
    let client = Transport::client(&node).unwrap();
    let first_life = tokio::runtime::Runtime::new().unwrap();
    let (address, port) = {
        let _context = first_life.enter();
        let server = Transport::server(&node, ANY_PORT).unwrap();
        (start(&server), server.local_address().unwrap())
    };
    assert_eq!(role_seen(&client, &address).await, Ok(Role::Node));
    // Without its runtime the node says no goodbye, as if it were killed.
    let killed = tokio::task::spawn_blocking(|| drop(first_life));
    killed.await.unwrap();

    start(&Transport::server(&node, port).unwrap());
    // The first call finds the old connection reset, unless a stray packet has done so already.
    if let Err(error) = role_seen(&client, &address).await {
        assert_eq!(error, TransportError::Restarted(address.clone()));
    }
    assert_eq!(role_seen(&client, &address).await, Ok(Role::Node));
}

#[tokio::test]
async fn a_node_that_said_it_was_stopping_is_not_waited_for_and_is_found_again() {
    let node = identity(&Authority::generate(), Role::Node);
    let client = Transport::client(&node).unwrap();
    let server = Transport::server(&node, ANY_PORT).unwrap();
    let (address, port) = (start(&server), server.local_address().unwrap());
    assert_eq!(role_seen(&client, &address).await, Ok(Role::Node));
    tokio::join!(client.departure(&address), server.close());
    drop(server);
    // It takes the port, and answers nothing.
    let silent = loop {
        match UdpSocket::bind(port) {
            Ok(socket) => break socket,
            Err(_) => tokio::time::sleep(Duration::from_millis(10)).await,
        }
    };

    // Both dials begin together, so a busy machine delays both.
    let stranger = Transport::client(&node).unwrap();
    tokio::select! {
        biased;
        _ = stranger.open(&address, Lane::Bulk) => panic!("it waited as long as a stranger"),
        opened = client.open(&address, Lane::Bulk) => {
            assert_eq!(opened.err(), Some(TransportError::NoAnswer(address.clone())));
        }
    }
    drop(silent);
    start(&Transport::server(&node, port).unwrap());
    while role_seen(&client, &address).await.is_err() {}
}

#[tokio::test]
async fn a_dial_that_has_sent_its_last_packet_reaches_a_node_that_is_said_to_have_started() {
    let node = identity(&Authority::generate(), Role::Node);
    let client = Transport::client(&node).unwrap();
    let silent = UdpSocket::bind(ANY_PORT).unwrap();
    let (port, address) = (
        silent.local_addr().unwrap(),
        silent.local_addr().unwrap().into(),
    );
    let starting = async {
        // One thread runs both, so this comes before the dial's end even on a busy machine.
        tokio::time::sleep(Duration::from_millis(1100)).await;
        drop(silent);
        start(&Transport::server(&node, port).unwrap());
        client.note_start(&address);
    };
    let (seen, ()) = tokio::join!(role_seen(&client, &address), starting);
    assert_eq!(seen, Ok(Role::Node));
}

#[tokio::test]
async fn a_bad_frame_closes_its_stream_and_no_other() {
    let (_server, address, client) = node_and_client(Role::Mount);
    let mut bystander = echo(&client, &address).await;
    let oversized = (MAX_FRAME_BYTES as u32 + 1).to_le_bytes();
    let (garbage, trailing, empty) = ([2, 0, 0, 0, 99, 99], [2, 0, 0, 0, 5, 0], [0; 4]);
    for bad in [&oversized[..], &[0xff; 64], &garbage, &trailing, &empty] {
        let mut stream = client.open(&address, Lane::Control).await.unwrap();
        stream.send.bytes(bad.to_vec().into()).await.unwrap();
        let reply = stream.receive.next_frame::<Bytes>().await;
        assert_eq!(reply, Err(TransportError::Ended(address.clone())));
    }
    bystander.send.frame(&Bytes::from("hello")).await.unwrap();
    assert_eq!(bystander.receive.frame().await, Ok(Bytes::from("hello")));
}

#[tokio::test]
async fn frames_up_to_the_limit_pass_and_larger_ones_are_not_sent() {
    let (_server, address, client) = node_and_client(Role::Node);
    let mut stream = echo(&client, &address).await;
    for length in [0, 1, 5000, 100_000, MAX_FRAME_BYTES - 4] {
        let message = Bytes::from(vec![length as u8; length]);
        stream.send.frame(&message).await.unwrap();
        assert!(stream.receive.frame().await == Ok(message));
    }
    let sent = stream
        .send
        .frame(&Bytes::from(vec![0; MAX_FRAME_BYTES]))
        .await;
    let cause = FrameError::Oversized(MAX_FRAME_BYTES + 4);
    assert_eq!(sent, Err(TransportError::Frame { address, cause }));
    stream.send.finish();
    assert_eq!(stream.receive.next_frame::<Bytes>().await, Ok(None));
}

#[tokio::test]
async fn a_cancelled_read_loses_no_part_of_a_frame() {
    use futures_util::FutureExt;

    let (_server, address, client) = node_and_client(Role::Node);
    let mut stream = echo(&client, &address).await;
    let message = Bytes::from(vec![7; MAX_FRAME_BYTES - 4]);
    stream.send.frame(&message).await.unwrap();
    loop {
        match stream.receive.frame().now_or_never() {
            Some(echoed) => break assert!(echoed == Ok(message)),
            None => tokio::task::yield_now().await,
        }
    }
}

#[tokio::test]
async fn closing_ends_serving_and_dialling() {
    let (server, address, client) = node_and_client(Role::Mount);
    assert!(role_seen(&client, &address).await.is_ok());
    client.close().await;
    assert_eq!(
        role_seen(&client, &address).await,
        Err(TransportError::Closed)
    );
    server.close().await;
    server.serve(|_, _, _| async {}).await;
}

#[tokio::test]
async fn a_node_takes_thousands_of_connections() {
    // Handshakes for both lanes of every mount would take a minute.
    const CONNECTIONS: usize = 2100;
    let authority = Authority::generate();
    let (node, mount) = (
        identity(&authority, Role::Node),
        identity(&authority, Role::Mount),
    );
    let server = Transport::server(&node, ANY_PORT).unwrap();
    start(&server);
    // One thread could not keep so many alive at both ends.
    let mut quiet = quinn::TransportConfig::default();
    quiet.max_idle_timeout(None).mtu_discovery_config(None);
    let (quiet, listener) = (Arc::new(quiet), server.listener.as_ref().unwrap());
    let mut config = endpoint::server_config(&node, &SUPPORTED).unwrap();
    config.transport_config(quiet.clone());
    listener.set_server_config(Some(config));
    let mut config = endpoint::client_config(&mount, &SUPPORTED).unwrap();
    config.transport_config(quiet);

    let (caller, address) = (
        endpoint::outgoing(ANY_PORT).unwrap(),
        server.local_address().unwrap(),
    );
    let mut connections = Vec::new();
    while listener.open_connections() < CONNECTIONS {
        let dial = caller.connect_with(config.clone(), address, crate::identity::NODE_DNS_NAME);
        connections.push(dial.unwrap().await.expect("a connection was refused"));
    }
}
