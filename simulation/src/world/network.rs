//! UDP between the machines. QUIC and TLS run on top of it, as they do on the real thing.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use std::{fmt, mem};

use fastrand::Rng;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};

use super::clock::now;
use super::host::Host;
use super::{MachineId, ProcessId};

const SOCKET_BUFFER_PACKETS: usize = 2048;
const FIRST_FREE_PORT: u16 = 20_000;

impl MachineId {
    /// From the range that is set aside for examples.
    pub fn address(self) -> Ipv4Addr {
        Ipv4Addr::new(192, 0, 2, self.0 + 1)
    }

    fn at(address: IpAddr) -> Option<Self> {
        match address {
            IpAddr::V4(address) => match address.octets() {
                [192, 0, 2, last] => last.checked_sub(1).map(Self),
                _ => None,
            },
            IpAddr::V6(_) => None,
        }
    }
}

/// What goes wrong with the packets from some machines to some others.
#[derive(Clone, Debug, Default)]
pub struct Trouble {
    pub from: Vec<MachineId>,
    pub to: Vec<MachineId>,
    pub lost_share: f64,
    pub repeated_share: f64,
    pub delay: Duration,
    /// Each packet is held for up to this much longer, so later ones overtake it.
    pub jitter: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TroubleId(u64);

#[derive(Clone)]
struct Packet {
    from: SocketAddr,
    to: (MachineId, u16),
    bytes: Vec<u8>,
}

struct Inbox {
    owner: ProcessId,
    packets: VecDeque<Packet>,
    reader: Option<Waker>,
}

pub struct Network {
    rng: Rng,
    latency: Duration,
    troubles: BTreeMap<TroubleId, Trouble>,
    /// By arrival, and then in the order of sending.
    in_flight: BTreeMap<(Duration, u64), Packet>,
    /// When each sound link last sent, and when that arrives. It keeps its packets in order.
    last_sent: HashMap<(MachineId, MachineId), (Duration, Duration)>,
    inboxes: BTreeMap<(MachineId, u16), Inbox>,
    last_number: u64,
    packets: u64,
    digest: DefaultHasher,
}

impl Network {
    pub(super) fn new(rng: Rng, latency: Duration) -> Self {
        Self {
            rng,
            latency,
            troubles: BTreeMap::new(),
            in_flight: BTreeMap::new(),
            last_sent: HashMap::new(),
            inboxes: BTreeMap::new(),
            last_number: 0,
            packets: 0,
            digest: DefaultHasher::new(),
        }
    }

    pub fn add_trouble(&mut self, trouble: Trouble) -> TroubleId {
        let id = TroubleId(self.next_number());
        self.troubles.insert(id, trouble);
        id
    }

    pub fn end_trouble(&mut self, id: TroubleId) {
        self.troubles.remove(&id);
    }

    pub fn packets_sent(&self) -> u64 {
        self.packets
    }

    /// Of the time, the ends and the length of every packet so far.
    pub fn digest(&self) -> u64 {
        self.digest.finish()
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    fn send(&mut self, from: MachineId, packet: Packet) {
        let to = packet.to.0;
        self.packets += 1;
        (now(), from, packet.to, packet.bytes.len()).hash(&mut self.digest);
        let last = self.last_sent.entry((from, to)).or_default();
        if last.0 != now() {
            let latency = self.latency.mul_f64(1.0 + self.rng.f64());
            *last = (now(), last.1.max(now() + latency));
        }
        let (mut arrival, mut echo) = (last.1, None);
        for trouble in self.troubles.values() {
            if !trouble.from.contains(&from) || !trouble.to.contains(&to) {
                continue;
            }
            if self.rng.f64() < trouble.lost_share {
                return;
            }
            arrival += trouble.delay + trouble.jitter.mul_f64(self.rng.f64());
            if self.rng.f64() < trouble.repeated_share {
                echo = Some((arrival + trouble.jitter, packet.clone()));
            }
        }
        for (arrival, packet) in [(arrival, packet)].into_iter().chain(echo) {
            let number = self.next_number();
            self.in_flight.insert((arrival, number), packet);
        }
    }

    pub(super) fn next_arrival(&self) -> Option<Duration> {
        self.in_flight.keys().next().map(|(arrival, _)| *arrival)
    }

    /// Delivers the next packet if its machine `listens`, and returns who has something to read.
    pub(super) fn deliver(&mut self, listens: impl Fn(MachineId) -> bool) -> Option<ProcessId> {
        let (_, packet) = self.in_flight.pop_first()?;
        let inbox = self.inboxes.get_mut(&packet.to)?;
        (listens(packet.to.0) && inbox.packets.len() < SOCKET_BUFFER_PACKETS).then(|| {
            inbox.packets.push_back(packet);
            inbox.owner
        })
    }

    /// Of the machine's sockets that have packets for this process.
    pub(super) fn take_readers(&mut self, machine: MachineId, owner: ProcessId) -> Vec<Waker> {
        let inboxes = self.inboxes.range_mut((machine, 0)..=(machine, u16::MAX));
        let ready = inboxes.filter(|(_, inbox)| inbox.owner == owner && !inbox.packets.is_empty());
        ready.filter_map(|(_, inbox)| inbox.reader.take()).collect()
    }

    /// Returns the wakers, which must be dropped without the network's lock.
    pub(super) fn close_all_of(&mut self, owner: ProcessId) -> Vec<Waker> {
        let (closed, open): (BTreeMap<_, _>, _) =
            (mem::take(&mut self.inboxes).into_iter()).partition(|(_, it)| it.owner == owner);
        self.inboxes = open;
        closed.into_values().filter_map(|it| it.reader).collect()
    }
}

pub(super) struct Socket {
    host: &'static Host,
    port: u16,
}

impl Socket {
    pub fn bind(host: &'static Host, address: SocketAddr) -> io::Result<Arc<Self>> {
        if !address.ip().is_unspecified() && address.ip() != host.machine.address() {
            return Err(io::ErrorKind::AddrNotAvailable.into());
        }
        let mut network = host.network.lock();
        let port = match address.port() {
            0 => FIRST_FREE_PORT + (network.next_number() % u64::from(FIRST_FREE_PORT)) as u16,
            port => port,
        };
        if network.inboxes.contains_key(&(host.machine, port)) {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        let inbox = Inbox {
            owner: host.process,
            packets: VecDeque::new(),
            reader: None,
        };
        network.inboxes.insert((host.machine, port), inbox);
        Ok(Arc::new(Self { host, port }))
    }

    fn key(&self) -> (MachineId, u16) {
        (self.host.machine, self.port)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let mut network = self.host.network.lock();
        let is_ours = |inbox: &Inbox| inbox.owner == self.host.process;
        if network.inboxes.get(&self.key()).is_some_and(is_ours) {
            let _closed = network.inboxes.remove(&self.key());
            drop(network);
        }
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.key().fmt(f)
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        if let Some(to) = MachineId::at(transmit.destination.ip())
            && self.host.fuse.allows_effect()
        {
            let packet = Packet {
                from: self.local_addr()?,
                to: (to, transmit.destination.port()),
                bytes: transmit.contents.to_vec(),
            };
            self.host.network.lock().send(self.host.machine, packet);
        }
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metadata: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut network = self.host.network.lock();
        let inbox = network.inboxes.get_mut(&self.key());
        let inbox = inbox.ok_or(io::ErrorKind::NotConnected)?;
        let count = inbox.packets.len().min(buffers.len());
        if count == 0 {
            inbox.reader = Some(context.waker().clone());
            return Poll::Pending;
        }
        let places = buffers.iter_mut().zip(metadata);
        for (packet, (buffer, about)) in inbox.packets.drain(..count).zip(places) {
            let length = packet.bytes.len().min(buffer.len());
            buffer[..length].copy_from_slice(&packet.bytes[..length]);
            *about = RecvMeta::default();
            (about.addr, about.len, about.stride) = (packet.from, length, length);
        }
        Poll::Ready(Ok(count))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok((self.host.machine.address(), self.port).into())
    }

    fn may_fragment(&self) -> bool {
        false
    }
}

#[derive(Debug)]
struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
