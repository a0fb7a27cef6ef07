//! Hosts, the links between them, and the datagrams that are on their way.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll, Waker, ready},
};

use rand_chacha::ChaCha8Rng;
use tokio::{
    sync::{Notify, futures::OwnedNotified},
    time::{Instant, Sleep, sleep_until},
};

use super::{
    link::{Link, MIN_DELAY},
    process::Process,
};
use crate::network::Shape;

/// The first host gets the address after this one.
const SUBNET: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 0);
const FIRST_EPHEMERAL_PORT: u16 = 32768;

#[derive(Default)]
pub(super) struct Network {
    hosts: BTreeMap<IpAddr, Host>,
    /// Told whenever a name may have begun to resolve.
    changed: Arc<Notify>,
    sent: u64,
}

struct Host {
    name: String,
    is_online: bool,
    /// The readers that wait, while datagrams are held back from them.
    holding: Option<Vec<Waker>>,
    /// By the address that they lead to.
    links: BTreeMap<IpAddr, Link>,
    ports: BTreeMap<u16, Port>,
}

/// It outlives its socket, so that datagrams on their way reach an agent that has restarted.
struct Port {
    owner: Weak<Process>,
    /// By time of arrival, and then in the order of sending.
    incoming: BTreeMap<(Instant, u64), Datagram>,
    /// Wakes the reader at the next arrival.
    timer: Pin<Box<Sleep>>,
    /// The reader, while nothing is on its way.
    idle_reader: Option<Waker>,
}

pub(super) struct Datagram {
    pub(super) from: SocketAddr,
    pub(super) payload: Vec<u8>,
}

impl Port {
    fn is_bound(&self) -> bool {
        self.owner.upgrade().is_some_and(|process| process.is_alive())
    }

    fn drop_arrived(&mut self, now: Instant) {
        while self.take_arrived(now).is_some() {}
    }

    fn take_arrived(&mut self, now: Instant) -> Option<Datagram> {
        self.incoming.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }

    fn expect(&mut self, key: (Instant, u64), datagram: Datagram) {
        self.incoming.insert(key, datagram);
        if let Some(reader) = self.idle_reader.take() {
            // Handing the waker to the timer saves waking the reader only for it to wait again.
            self.timer.as_mut().reset(key.0);
            _ = self.timer.as_mut().poll(&mut Context::from_waker(&reader));
        } else if key.0 < self.timer.deadline() {
            self.timer.as_mut().reset(key.0);
        }
    }
}

impl Network {
    pub(super) fn add_host(&mut self, name: &str) -> IpAddr {
        let ip = Ipv4Addr::from_bits(SUBNET.to_bits() + 1 + self.hosts.len() as u32).into();
        let (links, ports) = Default::default();
        self.hosts
            .insert(ip, Host { name: name.into(), is_online: true, holding: None, links, ports });
        ip
    }

    fn host(&mut self, ip: IpAddr) -> &mut Host {
        self.hosts.get_mut(&ip).expect("every machine is a host")
    }

    pub(super) fn link(&mut self, from: IpAddr, to: IpAddr) -> Option<&mut Link> {
        self.host(from).links.get_mut(&to)
    }

    /// A host that is not online receives nothing.
    pub(super) fn set_online(&mut self, ip: IpAddr, is_online: bool) {
        let host = self.host(ip);
        host.is_online = is_online;
        if is_online {
            self.changed.notify_waiters();
        } else {
            host.ports.values_mut().for_each(|port| port.incoming.clear());
        }
    }

    pub(super) fn hold(&mut self, ip: IpAddr, hold: bool) {
        let readers = std::mem::replace(&mut self.host(ip).holding, hold.then(Vec::new));
        readers.into_iter().flatten().for_each(Waker::wake);
    }

    pub(super) fn set_link(
        &mut self,
        from: IpAddr,
        to: IpAddr,
        shape: Option<Shape>,
        random: impl FnOnce() -> ChaCha8Rng,
    ) {
        self.host(from).links.entry(to).or_insert_with(|| Link::new(random())).set_shape(shape);
        if shape.is_some() {
            return self.changed.notify_waiters();
        }
        for port in self.host(to).ports.values_mut() {
            port.incoming.retain(|_, datagram| datagram.from.ip() != from);
        }
    }

    /// The address that `name` has for the host `asker`, or what to wait for before asking again.
    pub(super) fn resolve(&mut self, asker: IpAddr, name: &str) -> Result<IpAddr, OwnedNotified> {
        let links = &self.hosts[&asker].links;
        let answers = |ip, host: &Host| {
            let in_reach = ip == asker || links.get(&ip).is_some_and(Link::is_up);
            in_reach && host.is_online && host.ports.values().any(Port::is_bound)
        };
        let named = self.hosts.iter().find(|(_, host)| host.name == name);
        let found = named.filter(|&(&ip, host)| answers(ip, host)).map(|(&ip, _)| ip);
        found.or(name.parse().ok()).ok_or_else(|| self.changed.clone().notified_owned())
    }

    /// Gives `process` the port `wanted`, or any free one for 0.
    pub(super) fn bind(&mut self, process: &Arc<Process>, wanted: u16) -> io::Result<u16> {
        let (now, ports) = (Instant::now(), &mut self.host(process.machine.ip()).ports);
        let mut choices =
            if wanted == 0 { FIRST_EPHEMERAL_PORT..=u16::MAX } else { wanted..=wanted };
        let free = choices.find(|number| !ports.get(number).is_some_and(Port::is_bound));
        let number = free.ok_or(io::ErrorKind::AddrInUse)?;
        let port = ports.entry(number).or_insert_with(|| Port {
            owner: Weak::new(),
            incoming: BTreeMap::new(),
            timer: Box::pin(sleep_until(now)),
            idle_reader: None,
        });
        port.owner = Arc::downgrade(process);
        port.drop_arrived(now);
        self.changed.notify_waiters();
        Ok(number)
    }

    /// Frees a port, unless another process has taken it since `process` was killed.
    pub(super) fn unbind(&mut self, process: &Arc<Process>, address: SocketAddr) {
        let port = self.port(address);
        if port.owner.as_ptr() == Arc::as_ptr(process) {
            port.owner = Weak::new();
        }
    }

    fn port(&mut self, address: SocketAddr) -> &mut Port {
        self.host(address.ip()).ports.get_mut(&address.port()).expect("the port has been bound")
    }

    pub(super) fn send(&mut self, from: SocketAddr, to: SocketAddr, payload: &[u8]) {
        self.sent += 1;
        let now = Instant::now();
        let arrival = if to.ip() == from.ip() {
            Some(now + MIN_DELAY)
        } else {
            self.link(from.ip(), to.ip()).and_then(|link| link.carry(now, payload.len()))
        };
        let host = self.hosts.get_mut(&to.ip()).filter(|host| host.is_online);
        let port = host.and_then(|host| host.ports.get_mut(&to.port()));
        let Some((arrival, port)) = arrival.zip(port) else { return };
        if !port.is_bound() {
            port.drop_arrived(now);
        }
        port.expect((arrival, self.sent), Datagram { from, payload: payload.to_vec() });
    }

    /// A datagram that has arrived at `address`, if there is one.
    pub(super) fn try_receive(&mut self, address: SocketAddr) -> Option<Datagram> {
        self.port(address).take_arrived(Instant::now())
    }

    /// Is ready when a datagram has arrived at `address`.
    pub(super) fn poll_arrival(&mut self, address: SocketAddr, context: &mut Context) -> Poll<()> {
        if let Some(readers) = &mut self.host(address.ip()).holding {
            readers.push(context.waker().clone());
            return Poll::Pending;
        }
        let port = self.port(address);
        let next = port.incoming.first_key_value().map(|(&(arrival, _), _)| arrival);
        port.idle_reader = next.is_none().then(|| context.waker().clone());
        let Some(next) = next else { return Poll::Pending };
        if next > Instant::now() {
            port.timer.as_mut().reset(next);
            ready!(port.timer.as_mut().poll(context));
        }
        Poll::Ready(())
    }
}
