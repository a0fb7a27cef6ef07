//! The life of a contact: taking it, listening on it, and answering its requests.

#[cfg(test)]
mod tests;

use std::{convert::Infallible, sync::Arc, time::Duration};

use packmule_bundle::PublicKey;
use packmule_directory::EntryId;
use packmule_router::Peer;
use quinn::Connection;
use tokio::{
    sync::{Semaphore, mpsc, watch},
    time::timeout,
};

use super::{Services, server};
use crate::{
    api::{ErrorKind, Result},
    packs::{courier, fetch},
    peers::{Gossip, route, sync},
    transport::{
        Contact, Note, Opening, Stream, handshake, outage, tls,
        wire::{Inbound, Outbound, cut},
    },
};

/// Enough for a pass of the largest size on a slow radio link.
const HANDSHAKE: Duration = Duration::from_secs(30);
/// How long the directory has the link to itself. After that it still goes first.
const HEAD_START: Duration = Duration::from_secs(5);
const QUEUED_NOTES: usize = 16;
/// Pulls that one peer may have under way, since each holds a batch of entries in memory.
const MAX_PULLS: usize = 2;
/// Calls of the API that one peer may have under way. Further ones wait.
const MAX_CALLS: usize = 8;

/// Takes the contacts that others make.
pub(crate) async fn accept(services: Arc<Services>) {
    let limiter = crate::transport::handshake_limiter::HandshakeLimiter::default();
    while let Some(incoming) = services.contacts.endpoint.quic.accept().await {
        let host = incoming.remote_address().ip();
        if limiter.is_busy_for(host) && !incoming.remote_address_validated() {
            _ = incoming.retry();
            continue;
        }
        let Some(place) = limiter.enter(host) else { continue };
        let services = services.clone();
        services.tasks.clone().spawn(async move {
            let Ok(connecting) = services.contacts.endpoint.accept(incoming) else { return };
            let Ok(Ok(connection)) = timeout(HANDSHAKE, connecting).await else { return };
            let key = tls::peer_key(&connection).filter(|key| key.device_id() != services.device);
            if let Some(key) = key
                && let Err(error) = establish(&services, connection, key).await
            {
                tracing::debug!("{error}");
                if error.kind == ErrorKind::Denied && !services.replica.roster().joined() {
                    services.contacts.note_refusal(error.message);
                }
            }
            drop(place);
        });
    }
}

/// Makes a contact of a connection, if each end accepts the other.
pub(crate) async fn establish(
    services: &Arc<Services>,
    connection: Connection,
    key: PublicKey,
) -> Result<()> {
    let shaken = timeout(HANDSHAKE, handshake::shake(services, &connection, key)).await;
    let accepted = shaken.map_err(cut)??;
    connection.set_receive_window(crate::transport::endpoint::CONTACT_WINDOW.into());
    let (notes, queued) = mpsc::channel(QUEUED_NOTES);
    let contact = Arc::new(Contact::new(connection, &accepted, notes));
    if services.contacts.add(&contact) {
        services.tasks.spawn(live(services.clone(), contact, accepted.notes, queued));
    }
    Ok(())
}

/// What the peer has told of its log.
#[derive(Default)]
pub(crate) struct PeerProgress {
    pub(crate) heads: watch::Sender<Option<Vec<EntryId>>>,
    /// It has all that this device had.
    pub(crate) caught_up: watch::Sender<bool>,
    /// This device has all that it had.
    pub(crate) pulled: watch::Sender<bool>,
}

async fn live(
    services: Arc<Services>,
    contact: Arc<Contact>,
    notes: Stream,
    queued: mpsc::Receiver<Note>,
) {
    let name = || services.replica.roster().device_name(contact.peer.device);
    tracing::info!("in contact with {} at {}", name(), contact.address());
    let (told, gossip) = (PeerProgress::default(), Gossip::default());
    let after_directory = async {
        _ = timeout(HEAD_START, told.pulled.subscribe().wait_for(|&pulled| pulled)).await;
        gossip.begin(&services, &contact).await?;
        let bundles = async {
            _ = timeout(HEAD_START, told.caught_up.subscribe().wait_for(|&has| has)).await;
            contact.set_ready();
            services.courier.wake();
            Ok(())
        };
        Ok(tokio::try_join!(bundles, gossip.spread(&services, &contact))?.1)
    };
    services.courier.contact_up(contact.clone()).await;
    let Err(error): Result<Infallible> = tokio::select! {
        end = speak(notes.out, queued) => end,
        end = listen(&services, &contact, notes.back, &told, &gossip) => end,
        end = answer(&services, &contact) => end,
        end = sync::announce(&services, &contact) => end,
        end = sync::follow(&services, &contact, &told) => end,
        end = after_directory => end,
        end = outage::watch(&contact) => end,
    };
    let why = contact.connection.close_reason().map_or(error.message, |reason| reason.to_string());
    tracing::info!("the contact with {} is over: {why}", name());
    contact.close(&why);
    services.contacts.remove(&contact);
    services.courier.contact_down(contact).await;
}

async fn speak(mut out: Outbound, mut queued: mpsc::Receiver<Note>) -> Result<Infallible> {
    loop {
        out.send(&queued.recv().await.ok_or_else(|| cut("it has ended"))?).await?;
    }
}

async fn listen(
    services: &Services,
    contact: &Contact,
    mut notes: Inbound,
    told: &PeerProgress,
    gossip: &Gossip,
) -> Result<Infallible> {
    loop {
        match notes.receive().await? {
            Note::Heads(heads) => _ = told.heads.send_replace(Some(heads)),
            Note::CaughtUp => _ = told.caught_up.send_replace(true),
            Note::Ping => {}
            Note::Known(serials) => gossip.known(serials),
            Note::News(news) => gossip.hear(services, news).await?,
            Note::Hello(hello) => services.courier.greeted(contact.peer.device, hello).await?,
        }
    }
}

/// Answers each request in a task of its own. QUIC bounds how many a peer has open.
async fn answer(services: &Arc<Services>, contact: &Arc<Contact>) -> Result<Infallible> {
    let limits = Arc::new(Limits {
        pulls: Semaphore::new(MAX_PULLS),
        calls: Semaphore::new(MAX_CALLS),
        reads: Semaphore::new(fetch::MAX_SERVED),
        bundles: courier::StallTimer::default(),
    });
    loop {
        let stream = Stream::from(contact.connection.accept_bi().await.map_err(cut)?);
        let (services, contact, limits) = (services.clone(), contact.clone(), limits.clone());
        services.tasks.clone().spawn(async move {
            if let Err(error) = answer_one(&services, contact.peer, &limits, stream).await {
                tracing::debug!("a request of {} failed: {error}", contact.peer.device.short());
            }
        });
    }
}

struct Limits {
    pulls: Semaphore,
    reads: Semaphore,
    calls: Semaphore,
    bundles: courier::StallTimer,
}

async fn answer_one(
    services: &Arc<Services>,
    peer: Peer,
    limits: &Limits,
    mut stream: Stream,
) -> Result<()> {
    match stream.back.receive().await? {
        Opening::Pull => {
            let _turn = limits.pulls.acquire().await;
            sync::serve(services, stream).await
        }
        Opening::Bundle { from, to, .. } if to == services.device => {
            courier::receive(services, from, &limits.bundles, stream).await
        }
        Opening::Bundle { from, to, hops_left } => {
            let hops_left = route::one_less(hops_left)?;
            let opening = Opening::Bundle { from, to, hops_left };
            route::relay(services, peer.device, to, &opening, stream).await
        }
        Opening::Call => {
            let _turn = limits.calls.acquire().await;
            server::answer_peer(services, peer, stream).await
        }
        Opening::Fetch(wanted) => {
            fetch::serve(services, peer.device, wanted, &limits.reads, stream).await
        }
    }
}
