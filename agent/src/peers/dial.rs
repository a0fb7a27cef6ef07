//! Dialling every address where a device of the team may be, for ever.

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use packmule_bundle::{DeviceId, PublicKey};
use packmule_env::{
    net, task,
    time::{sleep, timeout},
};
use quinn::Connection;
use tokio_util::task::AbortOnDropHandle;

use super::{Peers, establish::establish};
use crate::{
    api::{ErrorKind, Result},
    config::host_and_port,
    transport::{tls, wire::cut},
};

/// An attempt with no answer in this time is started again, since QUIC's own retries back off.
const TIMEOUT: Duration = Duration::from_secs(3);
/// The time allowed for the rest of TLS, once the other end has answered.
const HANDSHAKE: Duration = Duration::from_secs(30);
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

#[derive(Clone, PartialEq, Eq, Hash)]
enum Target {
    /// Named by the operator or by an invitation, and so tried with no pause.
    Named(String, u16),
    /// Where a device once said that it was.
    Gossiped(SocketAddr, DeviceId),
}

/// Keeps one task dialling each target.
pub(crate) async fn run(peers: Arc<Peers>) {
    let mut dialling: HashMap<Target, AbortOnDropHandle<()>> = HashMap::new();
    let mut news = peers.changes();
    loop {
        let targets = targets(&peers);
        dialling.retain(|target, _| targets.contains(target));
        for target in targets {
            dialling.entry(target.clone()).or_insert_with(|| {
                AbortOnDropHandle::new(task::spawn(keep_dialling(peers.clone(), target)))
            });
        }
        if news.changed().await.is_err() {
            return;
        }
        sleep(SHORTEST_PAUSE).await;
    }
}

fn targets(peers: &Peers) -> HashSet<Target> {
    let config = &peers.local.config;
    let mut named: Vec<_> =
        config.peers.iter().filter_map(|peer| host_and_port(peer).ok()).collect();
    let roster = peers.local.replica.roster();
    if !roster.joined() || roster.why_out().is_some() {
        let inviter = peers.local.first_addresses.iter();
        named.extend(inviter.map(|address| (address.ip().to_string(), address.port())));
    }
    let mut targets: HashSet<_> =
        named.into_iter().map(|(host, port)| Target::Named(host, port)).collect();
    if !config.no_discovery || config.dial_gossiped {
        let gossiped = peers.addresses().into_iter();
        targets.extend(gossiped.map(|(device, address)| Target::Gossiped(address, device)));
    }
    targets
}

async fn keep_dialling(peers: Arc<Peers>, target: Target) {
    let mut contacts = peers.contacts.changes();
    let mut device = match target {
        Target::Named(..) => None,
        Target::Gossiped(_, device) => Some(device),
    };
    let mut pause = SHORTEST_PAUSE;
    for attempt in 0.. {
        if let Some(device) = device.filter(|&device| peers.contacts.get(device).is_some()) {
            _ = contacts.wait_for(|table| !table.contains_key(&device)).await;
            pause = SHORTEST_PAUSE;
        }
        let named = matches!(target, Target::Named(..));
        let outcome = match resolve(&peers, &target, attempt).await {
            Some(address) => dial(&peers, address).await,
            None => Err(cut("its name has no address")),
        };
        let longest = match outcome {
            Ok(found) if found == peers.local.device => LONGEST_PAUSE,
            Ok(found) if named || device == Some(found) => {
                device = Some(found);
                SHORTEST_PAUSE
            }
            Err(error) if error.kind == ErrorKind::Denied => {
                peers.contacts.note_refusal(error.message);
                LONGEST_PAUSE / 3
            }
            Err(_) if named => 3 * SHORTEST_PAUSE,
            _ => LONGEST_PAUSE,
        };
        pause = (pause * 2).min(longest);
        sleep(pause).await;
    }
}

/// One of the target's addresses, a different one at each attempt.
async fn resolve(peers: &Peers, target: &Target, attempt: usize) -> Option<SocketAddr> {
    let (host, port) = match target {
        Target::Gossiped(address, _) => return Some(*address),
        Target::Named(host, port) => (host.as_str(), *port),
    };
    let dual_stack = peers.contacts.endpoint.address().is_ipv6();
    let found = net::lookup(host, port).await.ok()?.into_iter();
    let usable: Vec<_> = found.filter(|address| dual_stack || address.is_ipv4()).collect();
    usable.get(attempt % usable.len().max(1)).copied()
}

/// Makes a contact with whichever device is at `address`, unless there is one, and says which
/// device that is.
pub(crate) async fn dial(peers: &Arc<Peers>, address: SocketAddr) -> Result<DeviceId> {
    if let Some(device) = peers.contacts.device_at(address) {
        return Ok(device);
    }
    let (connection, key) = connect(peers, address).await?;
    let device = key.device_id();
    if peers.contacts.get(device).is_none() {
        establish(peers, connection, key).await?;
    }
    Ok(device)
}

/// A connection to `address`, and the key that was proved there.
pub(crate) async fn connect(peers: &Peers, address: SocketAddr) -> Result<(Connection, PublicKey)> {
    let mut connecting = peers.contacts.endpoint.connect(address)?;
    timeout(TIMEOUT, connecting.handshake_data()).await.map_err(cut)?.map_err(cut)?;
    let connection = timeout(HANDSHAKE, connecting).await.map_err(cut)?.map_err(cut)?;
    let key = tls::peer_key(&connection).ok_or_else(|| cut("it showed no key"))?;
    Ok((connection, key))
}
