//! Finding the team's devices on every link, with mDNS.
//!
//! A radio can come into range with no sign from the kernel, and mDNS's own queries slow down to
//! one an hour, so some agent has to keep announcing. On each link, the agent with the lowest name
//! among those in contact does. The others announce rarely, and for a short time whenever contacts
//! change. A beacon can start a contact, but missing beacons never end one.

mod beacon;

use std::{collections::HashMap, net::SocketAddr, sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::{maybe_done, select_ok},
};
use mdns_sd::{IfKind, IfPredicate, ServiceDaemon, ServiceEvent};
use packmule_bundle::PublicKey;
use packmule_env::{
    net, task,
    time::{Instant, MissedTickBehavior, interval, sleep, timeout},
};
use quinn::Connection;
use tokio_util::task::AbortOnDropHandle;

use self::beacon::{Beacon, Run, SERVICE};
use super::{
    Peers, dial,
    establish::establish,
    search::{Schedule, Source, search},
};
use crate::{api::ErrorKind, transport::PathEstimate};

/// mDNS lets a record be sent once a second.
const BEAT: Duration = Duration::from_millis(1050);
/// Beats between beacons, on a link where another agent does the announcing.
const SELDOM: u16 = 20;
/// Beats for which it announces on every link after contacts have changed.
const EAGER: u16 = 3;
/// Beats after which the daemon's records are cleared. Otherwise, when an agent leaves, all the
/// others would ask for it again and again as its records ran out.
const CLEAR: u16 = 40;
/// Agents that are kept track of, and so also dialled at once.
const MAX_HEARD: usize = 256;
const FORGET: Duration = Duration::from_secs(60);
/// Between the tries at one agent's several addresses.
const STAGGER: Duration = Duration::from_millis(100);
/// How long a contact has to answer when a beacon suggests that it is dead.
const PROOF: Duration = Duration::from_millis(400);
/// How long an address is probed after a beacon.
const SEARCH: Duration = Duration::from_secs(4);
/// The least time that an agent is not dialled after either end has refused the other.
const SHUN: Duration = Duration::from_secs(10);
const RESTART: Duration = Duration::from_secs(30);

struct Heard {
    beacon: Beacon,
    /// The addresses in the previous beacon. IPv4 and IPv6 arrive separately, so one beacon may
    /// lack some.
    earlier: Vec<SocketAddr>,
    /// When its first beacon came, and its latest.
    since: Instant,
    at: Instant,
    dialling: Option<AbortOnDropHandle<()>>,
}

/// Ends its thread when it is dropped.
struct Daemon(ServiceDaemon);

impl Drop for Daemon {
    fn drop(&mut self) {
        _ = self.0.shutdown();
    }
}

/// Speaks and listens until the agent stops.
pub(crate) async fn run(peers: Arc<Peers>) {
    while net::has_multicast() {
        if let Err(error) = discover(&peers).await {
            tracing::warn!("discovery is not working ({error}); name other devices with --peer");
        }
        sleep(RESTART).await;
    }
}

async fn discover(peers: &Arc<Peers>) -> mdns_sd::Result<()> {
    let (contacts, listen) = (&peers.contacts, peers.contacts.endpoint.address());
    #[allow(clippy::disallowed_methods, reason = "`run` has checked that this machine is real")]
    let daemon = Daemon(ServiceDaemon::new()?);
    daemon.0.set_ip_check_interval(1)?;
    let links = peers.local.links.clone();
    daemon.0.disable_interface(IfKind::Predicate(IfPredicate::new(
        move |interface| match interface.ip() {
            ip if links.forbids_beacons(&interface.name, ip) => true,
            ip if !listen.ip().is_unspecified() => ip != listen.ip(),
            ip => ip.is_ipv6() && (listen.is_ipv4() || ip.is_loopback()),
        },
    )))?;
    // Beacons come unasked, so no queries are sent.
    let mut events = daemon.0.browse_cache(SERVICE)?;

    let (mut heard, mut changes) = (HashMap::<Run, Heard>::new(), contacts.changes());
    let (mut beats, mut serial, mut eager) = (interval(BEAT), 0u16, EAGER);
    beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            event = events.recv_async() => {
                let event = event.map_err(|_| mdns_sd::Error::Msg("it has stopped".into()))?;
                if let ServiceEvent::ServiceResolved(service) = event
                    && let Some(beacon) = Beacon::read(&service, peers.local.replica.roster().team())
                {
                    hear(peers, &mut heard, beacon);
                }
            }
            _ = changes.changed() => eager = EAGER,
            _ = beats.tick() => {
                (serial, eager) = (serial.wrapping_add(1), eager.saturating_sub(1));
                heard.retain(|_, heard| heard.at.elapsed() < FORGET);
                if serial % CLEAR == 0 {
                    daemon.0.stop_browse(SERVICE)?;
                    events = daemon.0.browse_cache(SERVICE)?;
                }
                let team = peers.local.replica.roster().team();
                let mut info = beacon::compose(contacts.run, team, listen.port(), serial)?;
                if eager == 0 && serial % SELDOM != 0 {
                    info.set_interfaces(vec![unspoken_for(peers, &heard)]);
                }
                match daemon.0.register(info) {
                    Err(mdns_sd::Error::Again) => {}
                    registered => registered?,
                }
            }
        }
    }
}

/// The interfaces on which no agent in contact with this one does the announcing.
fn unspoken_for(peers: &Peers, heard: &HashMap<Run, Heard>) -> IfKind {
    let contacts = &peers.contacts;
    let speakers = heard.values().map(|heard| &heard.beacon);
    let spoken_for: Vec<u32> = speakers
        .filter(|beacon| beacon.run < contacts.run && contacts.with_run(beacon.run).is_some())
        .flat_map(|beacon| beacon.interfaces.iter().copied())
        .collect();
    // Loopback is left out: another agent on this machine announces itself when it starts.
    IfKind::Predicate(IfPredicate::new(move |interface| {
        !interface.is_loopback() && interface.index.is_none_or(|index| !spoken_for.contains(&index))
    }))
}

fn hear(peers: &Arc<Peers>, heard: &mut HashMap<Run, Heard>, beacon: Beacon) {
    let run = beacon.run;
    if run == peers.contacts.run || beacon.addresses.is_empty() {
        return;
    }
    let before = heard.remove(&run);
    if heard.len() >= MAX_HEARD {
        let oldest = heard.iter().min_by_key(|(_, heard)| heard.at).map(|(&run, _)| run);
        oldest.inspect(|run| _ = heard.remove(run));
    }
    let is_new = |old: &Heard, at| !old.beacon.addresses.contains(at) && !old.earlier.contains(at);
    let moved =
        before.as_ref().is_some_and(|old| beacon.addresses.iter().any(|at| is_new(old, at)));
    let is_back = before.as_ref().is_some_and(|old| old.at.elapsed() > 2 * BEAT);
    let since = before.as_ref().map_or_else(Instant::now, |old| old.since);
    let (earlier, mut dialling) =
        before.map(|old| (old.beacon.addresses, old.dialling)).unwrap_or_default();
    dialling.take_if(|task| task.is_finished());
    if moved || (dialling.is_none() && (is_back || peers.contacts.with_run(run).is_none())) {
        let meeting = meet(peers.clone(), run, beacon.addresses.clone(), moved, since.elapsed());
        dialling = Some(AbortOnDropHandle::new(task::spawn(meeting)));
    }
    heard.insert(run, Heard { beacon, earlier, since, at: Instant::now(), dialling });
}

/// Makes a contact with the agent `run`, unless there is one that still works. The pause after a
/// refusal grows with the time that the agent has been `known_for`.
async fn meet(
    peers: Arc<Peers>,
    run: Run,
    addresses: Vec<SocketAddr>,
    moved: bool,
    known_for: Duration,
) {
    let doubted = peers.contacts.with_run(run);
    let tries = (0..).zip(addresses).map(|(turn, address)| {
        let peers = &peers;
        sleep(STAGGER * turn).then(move |()| connect(peers, address)).boxed()
    });
    let mut connecting = std::pin::pin!(maybe_done(select_ok(tries)));
    if let Some(contact) = &doubted {
        // A new address makes it likely that the contact is dead, so no time is lost on it.
        let meanwhile = async {
            if moved {
                connecting.as_mut().await;
            }
            std::future::pending().await
        };
        if tokio::select! { alive = contact.answers(PROOF) => alive, never = meanwhile => never } {
            return;
        }
    }
    connecting.as_mut().await;
    let Some(Ok(((connection, key, path), _))) = connecting.take_output() else { return };
    let current = peers.contacts.with_run(run);
    if let Some((current, doubted)) = current.as_ref().zip(doubted.as_ref())
        && Arc::ptr_eq(current, doubted)
    {
        doubted.close("it stopped answering at that address");
    } else if current.is_some() {
        return;
    }
    if let Err(error) = establish(&peers, connection, key, path).await
        && error.kind == ErrorKind::Denied
    {
        peers.contacts.note_refusal(error.message.clone());
        dial::wait_after_refusal(&peers, &error.message, SHUN.max(known_for)).await;
    } else if key.device_id() == peers.local.device {
        sleep(SHUN).await;
    }
}

async fn connect(
    peers: &Peers,
    address: SocketAddr,
) -> Result<(Connection, PublicKey, PathEstimate), ()> {
    let (endpoint, addresses) = (&peers.contacts.endpoint, [address]);
    if !peers.hung_up.may_dial(peers, None, address) {
        return Err(());
    }
    let mut schedule = Schedule::new(peers, Source::Beacon, None, None).await;
    let found = timeout(SEARCH, search(endpoint, &addresses, &mut schedule)).await.map_err(drop)?;
    let path = found.estimate();
    let (connection, key) = found.connect(peers).await.map_err(drop)?;
    Ok((connection, key, path))
}
