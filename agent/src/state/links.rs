//! The links that the user has described, and what peers have said of theirs.
//!
//! Several links can cover the same traffic, such as one for an interface and one for a peer. Each
//! then counts it, and the strictest limit holds.

mod edit;
mod meter;
mod saved;
mod spending;
mod terms;

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use packmule_bundle::{DeviceId, Priority};
use packmule_env::{net, time::Instant};
use packmule_router::Millis;
use tokio::sync::{Notify, watch};

pub(crate) use self::{
    edit::{exercise, hosts_to_set},
    terms::Terms,
};
use self::{
    meter::Meter,
    saved::{Heard, Saved},
};
use super::{
    clock::{Clock, millis},
    home::Home,
    tasks::lock,
};
use crate::api::LinkState;

/// The addresses whose terms are remembered, and likewise those that have been called.
const MAX_HEARD: usize = 256;
/// For how long, and for how many addresses, the interface that leads to one is remembered.
const ROUTES: (Millis, usize) = (1000, 1024);

/// Whom traffic is with.
#[derive(Clone, Copy)]
pub(crate) enum Way {
    /// The address is in its plain form, and not IPv4 within IPv6.
    Peer(SocketAddr),
    Bucket,
}

/// Why nothing crosses a link.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Closed {
    /// For about this much longer.
    Spent(Duration),
    Paused,
}

pub(crate) struct Links {
    home: Arc<Home>,
    clock: Clock,
    table: Mutex<Table>,
    /// Whether the table has anything. Without that, a datagram takes no lock.
    is_in_use: AtomicBool,
    changed: watch::Sender<()>,
    /// Held while the file is written.
    writing: Mutex<()>,
    has_unsaved: Notify,
    must_save: Notify,
}

#[derive(Default)]
struct Table {
    saved: Saved,
    /// Where an S3 bucket's server is.
    bucket: Option<SocketAddr>,
    routes: HashMap<IpAddr, (Millis, Option<String>)>,
}

impl Table {
    /// The links that carry the traffic of `way`, and what its other end has said.
    fn on(
        &mut self,
        way: Way,
        now: Millis,
    ) -> (impl Iterator<Item = &mut Meter>, Option<&mut Heard>) {
        let Self { saved: Saved { links, heard, .. }, bucket, routes } = self;
        let (address, heard) = match way {
            Way::Peer(address) => {
                (Some(address), heard.iter_mut().find(|it| it.address == address))
            }
            Way::Bucket => (*bucket, None),
        };
        let asks_route = links.values().any(|link| link.settings.interface.is_some());
        let interface = address.filter(|_| asks_route).and_then(move |address| {
            if routes.len() >= ROUTES.1 {
                routes.clear();
            }
            let route = routes.entry(address.ip()).or_default();
            if now >= route.0 {
                *route = (now + ROUTES.0, net::interface_towards(address));
            }
            route.1.as_deref()
        });
        let covers = move |link: &&mut Meter| {
            (link.settings.bucket && matches!(way, Way::Bucket))
                || address.is_some_and(|address| link.covers(address, interface))
        };
        (links.values_mut().filter(covers), heard)
    }
}

impl Links {
    pub(crate) fn is_in_use(&self) -> bool {
        self.is_in_use.load(Relaxed)
    }

    /// Is marked as changed when limits are set, heard of or reached. It is not when some of a
    /// budget comes back, or a route changes.
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    fn with<T>(&self, look: impl FnOnce(&mut Table, Millis) -> T) -> Option<T> {
        self.is_in_use().then(|| look(&mut lock(&self.table), self.clock.now()))
    }

    /// The limits that this device has for `way`.
    pub(crate) fn own_terms(&self, way: Way) -> Terms {
        let own = |table: &mut Table, now| {
            table.on(way, now).0.map(|link| link.terms(now)).reduce(Terms::and)
        };
        self.with(own).flatten().unwrap_or(Terms::FREE)
    }

    /// The stricter of those and the other end's.
    pub(crate) fn terms(&self, way: Way) -> Terms {
        let both = |table: &mut Table, now| {
            let (links, heard) = table.on(way, now);
            links.map(|link| link.terms(now)).chain(heard.map(|it| it.terms)).reduce(Terms::and)
        };
        self.with(both).flatten().unwrap_or(Terms::FREE)
    }

    /// Why this device lets nothing cross `way`, if it does not.
    pub(crate) fn closed(&self, way: Way) -> Option<Closed> {
        let closed = |link: &Meter, now| match link.state_after(now, 0) {
            LinkState::Paused => Some(Closed::Paused),
            LinkState::Spent => {
                let span = link.spending.spent_for(link.settings.budget?, now);
                Some(Closed::Spent(Duration::from_millis(span)))
            }
            _ => None,
        };
        self.with(|table, now| table.on(way, now).0.filter_map(|link| closed(link, now)).max())?
    }

    /// Whether both ends let traffic cross, as far as this device knows.
    pub(crate) fn is_open(&self, way: Way) -> bool {
        let is_open = |table: &mut Table, now| {
            let (mut links, heard) = table.on(way, now);
            links.all(|link| link.is_open(now)) && heard.is_none_or(|it| now >= it.closed_until)
        };
        self.with(is_open).unwrap_or(true)
    }

    /// Whether the interface `name`, which has the address `own`, is metered or paused as a whole.
    pub(crate) fn forbids_beacons(&self, name: &str, own: IpAddr) -> bool {
        let forbids = |link: &Meter, now| {
            let is_it = link.settings.interface.as_deref() == Some(name)
                || link.settings.subnet.is_some_and(|subnet| subnet.contains(own));
            is_it && (link.is_paused || link.terms(now).is_metered())
        };
        self.with(|table, now| table.saved.links.values().any(|it| forbids(it, now))) == Some(true)
    }

    /// Whether all of so many `bytes` may cross at this `priority`.
    pub(crate) fn has_room(&self, way: Way, priority: Priority, bytes: u64) -> bool {
        let has_room = |link: &Meter, now| match link.state_after(now, bytes) {
            LinkState::Open => priority >= link.settings.carry.least(),
            LinkState::Reserve => priority == Priority::Urgent,
            _ => false,
        };
        self.with(|table, now| table.on(way, now).0.all(|link| has_room(link, now))).unwrap_or(true)
    }

    /// Gives `bytes` their turn under the rate limits, and says when that is. If it is further off
    /// than `queue` bytes take, they get none.
    pub(crate) fn turn(&self, way: Way, bytes: u64, queue: u64) -> Option<Instant> {
        let now = Instant::now();
        let turn = |table: &mut Table, clock| {
            let (links, heard) = table.on(way, clock);
            let own = links.filter_map(|it| Some((it.settings.rate?.bits(), &mut it.busy_until)));
            let heard = heard.and_then(|it| Some((it.terms.rate?, &mut it.busy_until)));
            let limits: Vec<_> = own.chain(heard).collect();
            let time =
                |bytes: u64, bits: u64| Duration::from_secs_f64(8.0 * bytes as f64 / bits as f64);
            let at = limits.iter().filter_map(|(_, until)| **until).fold(now, Instant::max);
            let slowest = limits.iter().map(|(bits, _)| *bits).min();
            if slowest.is_some_and(|bits| at - now > time(queue, bits)) {
                return None;
            }
            limits.into_iter().for_each(|(bits, until)| *until = Some(at + time(bytes, bits)));
            Some(at)
        };
        self.with(turn).unwrap_or(Some(now))
    }

    /// Runs `send` for a datagram of this many `bytes`, unless a link forbids it. They count if it
    /// succeeds.
    pub(crate) fn send<E>(
        &self,
        way: Way,
        bytes: u64,
        send: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        // The lock is kept, so that two senders cannot both take the last of a budget.
        let (mut table, now) = (lock(&self.table), self.clock.now());
        if table.on(way, now).0.all(|link| link.may_send(now, bytes)) {
            send()?;
            self.add(&mut table, way, now, (bytes, 0));
        }
        Ok(())
    }

    /// Counts a datagram that has come, and says whether it may be used.
    pub(crate) fn receive(&self, way: Way, bytes: u64) -> bool {
        let receive = |table: &mut Table, now| {
            self.add(table, way, now, (0, bytes));
            table.on(way, now).0.all(|link| link.passes(now))
        };
        self.with(receive).unwrap_or(true)
    }

    /// Counts traffic that is not in datagrams.
    pub(crate) fn count(&self, way: Way, sent: u64, received: u64) {
        self.with(|table, now| self.add(table, way, now, (sent, received)));
    }

    fn add(&self, table: &mut Table, way: Way, now: Millis, (sent, received): (u64, u64)) {
        for link in table.on(way, now).0 {
            if link.unsaved == 0 {
                self.has_unsaved.notify_one();
            }
            if link.count(now, sent, received) {
                self.changed.send_replace(());
            }
            if link.settings.budget.is_some_and(|it| link.unsaved > spending::unsaved(it) / 2) {
                self.must_save.notify_one();
            }
        }
    }

    /// Takes in what the peer at `address` says of its end of the link.
    pub(crate) fn hear(&self, address: SocketAddr, terms: Terms) {
        let (terms, mut table) = (terms.bounded(), lock(&self.table));
        let heard = &mut table.saved.heard;
        let before = heard.extract_if(.., |it| it.address == address).next();
        if terms != Terms::FREE {
            heard.drain(..(heard.len() + 1).saturating_sub(MAX_HEARD));
            let busy_until = before.as_ref().and_then(|it| it.busy_until);
            heard.push(Heard { address, terms, closed_until: 0, busy_until });
        }
        if before.map_or(Terms::FREE, |it| it.terms) != terms {
            self.announce(&table);
            self.has_unsaved.notify_one();
        }
    }

    /// Notes that the peer at `address` has spent its budget, and takes nothing for a `span`.
    pub(crate) fn hear_spent(&self, address: SocketAddr, span: Duration) {
        self.with(|table, now| {
            if let Some(heard) = table.on(Way::Peer(address), now).1 {
                heard.closed_until = now.saturating_add(millis(span));
                self.has_unsaved.notify_one();
            }
        });
    }

    /// Where devices were last met over a metered link. One that has hung up may be waiting to be
    /// dialled there.
    pub(crate) fn called(&self) -> Vec<(DeviceId, SocketAddr)> {
        lock(&self.table).saved.called.clone()
    }

    /// Notes a contact with `device` at `address`.
    pub(crate) fn note_call(&self, device: DeviceId, address: SocketAddr, is_metered: bool) {
        let called = &mut lock(&self.table).saved.called;
        if called.contains(&(device, address)) != is_metered {
            called.retain(|&(other, _)| other != device);
            called.drain(..(called.len() + 1).saturating_sub(MAX_HEARD));
            called.extend(is_metered.then_some((device, address)));
            self.has_unsaved.notify_one();
        }
    }

    /// Notes where the bucket's server is, so that links by address cover its traffic too.
    pub(crate) fn locate_bucket(&self, address: SocketAddr) {
        lock(&self.table).bucket = Some(address);
    }

    fn announce(&self, table: &Table) {
        let Saved { links, heard, .. } = &table.saved;
        self.is_in_use.store(!links.is_empty() || !heard.is_empty(), Relaxed);
        self.changed.send_replace(());
    }
}
