//! Serving a contact: listening to its notes, and passing each request to the service that answers it.

#[cfg(test)]
mod tests;

use std::{convert::Infallible, sync::Arc, time::Duration};

use packmule_bundle::Priority;
use packmule_env::time::timeout;
use tokio::sync::{Semaphore, mpsc};

use super::server;
use crate::{
    api::Result,
    packs::{
        audit,
        courier::{self, Courier},
        fetch::{self, Fetcher},
    },
    peers::{
        Gossip, NewContact, Peers, metered, route,
        sync::{self, PeerProgress},
    },
    state::Local,
    transport::{
        Contact, Lane, Note, Opening, Sign, Stream, outage,
        wire::{Inbound, Outbound, cut},
    },
};

/// How long log sync has a new contact to itself. Afterwards it only has the higher priority.
const HEAD_START: Duration = Duration::from_secs(5);
/// From this round trip on there is no head start, as waiting for word of it could use up a contact.
const FAR: Duration = Duration::from_millis(100);
/// Pulls that one peer may have under way, since each holds a batch of entries in memory.
const MAX_PULLS: usize = 2;
/// Calls of the API that one peer may have under way. Further ones wait.
const MAX_CALLS: usize = 8;

/// The services that answer peers.
pub(super) struct Dispatcher {
    local: Arc<Local>,
    peers: Arc<Peers>,
    courier: Arc<Courier>,
    fetcher: Arc<Fetcher>,
    /// The local API, part of which an operator may open to peers.
    routes: axum::Router,
    proving: Semaphore,
}

impl Dispatcher {
    pub(super) fn new(
        courier: &Arc<Courier>,
        fetcher: &Arc<Fetcher>,
        routes: axum::Router,
    ) -> Self {
        Self {
            local: courier.local.clone(),
            peers: courier.peers.clone(),
            courier: courier.clone(),
            fetcher: fetcher.clone(),
            routes,
            proving: Semaphore::new(audit::MAX_PROVING),
        }
    }
}

/// Serves each new contact in a task of its own, until the agent stops.
pub(super) async fn run(dispatcher: Arc<Dispatcher>, mut contacts: mpsc::Receiver<NewContact>) {
    while let Some(new) = contacts.recv().await {
        dispatcher.local.tasks.spawn(serve(dispatcher.clone(), new));
    }
}

async fn serve(dispatcher: Arc<Dispatcher>, NewContact { contact, notes, queued }: NewContact) {
    let name = || dispatcher.local.replica.roster().device_name(contact.peer.device);
    tracing::info!("in contact with {} at {}", name(), contact.address());
    let (told, gossip) = (PeerProgress::default(), Gossip::default());
    let head_start = if contact.connection.min_rtt() < FAR { HEAD_START } else { Duration::ZERO };
    notes.out.set_lane(Lane::News);
    let after_directory = async {
        _ = timeout(head_start, told.pulled.subscribe().wait_for(|&pulled| pulled)).await;
        gossip.begin(&dispatcher.peers, &contact).await?;
        let bundles = async {
            _ = timeout(head_start, told.caught_up.subscribe().wait_for(|&has| has)).await;
            contact.set_ready();
            dispatcher.courier.wake();
            Ok(())
        };
        Ok(tokio::try_join!(bundles, gossip.spread(&dispatcher.peers, &contact))?.1)
    };
    dispatcher.courier.contact_up(contact.clone()).await;
    let Err(error): Result<Infallible> = tokio::select! {
        end = speak(notes.out, queued) => end,
        end = listen(&dispatcher, &contact, notes.back, &told, &gossip) => end,
        end = answer(&dispatcher, &contact) => end,
        end = sync::announce(&dispatcher.peers, &contact) => end,
        end = sync::follow(&dispatcher.peers, &contact, &told) => end,
        end = after_directory => end,
        end = metered::keep_terms(&dispatcher.peers, &contact) => end,
        end = outage::watch(&contact) => end,
    };
    let why = contact.connection.close_reason().map_or(error.message, |reason| reason.to_string());
    tracing::info!("the contact with {} is over: {why}", name());
    contact.close(&why);
    metered::note_end(&dispatcher.peers, &contact, &why);
    dispatcher.peers.contacts.remove(&contact);
    dispatcher.courier.contact_down(contact).await;
}

async fn speak(mut out: Outbound, mut queued: mpsc::Receiver<Note>) -> Result<Infallible> {
    loop {
        out.send(&queued.recv().await.ok_or_else(|| cut("it has ended"))?).await?;
    }
}

async fn listen(
    dispatcher: &Dispatcher,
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
            Note::Terms(terms) => dispatcher.local.links.hear(contact.address(), terms),
            Note::NeedsEntries => _ = contact.needs_entries.send_replace(true),
            Note::Cloned => {
                dispatcher.peers.contacts.clones.note(dispatcher.local.device, Sign::Certain)
            }
            Note::Known(serials) => gossip.known(serials),
            Note::News(news) => gossip.hear(&dispatcher.peers, news).await?,
            Note::Hello(hello) => dispatcher.courier.greeted(contact.peer.device, hello).await?,
        }
    }
}

/// Answers each request in a task of its own. QUIC bounds how many a peer has open.
async fn answer(dispatcher: &Arc<Dispatcher>, contact: &Arc<Contact>) -> Result<Infallible> {
    let limits = Arc::new(Limits {
        pulls: Semaphore::new(MAX_PULLS),
        calls: Semaphore::new(MAX_CALLS),
        reads: Semaphore::new(fetch::MAX_SERVED),
        bundles: courier::StallTimer::default(),
    });
    loop {
        let stream = Stream::from(contact.connection.accept_bi().await.map_err(cut)?);
        let (dispatcher, contact, limits) = (dispatcher.clone(), contact.clone(), limits.clone());
        dispatcher.local.tasks.clone().spawn(async move {
            if let Err(error) = answer_one(&dispatcher, &contact, &limits, stream).await {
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
    dispatcher: &Arc<Dispatcher>,
    contact: &Contact,
    limits: &Limits,
    mut stream: Stream,
) -> Result<()> {
    let (peer, least) = (contact.peer, dispatcher.local.links.terms(contact.way()).least);
    match stream.back.receive().await? {
        opening @ (Opening::Pull | Opening::Entries) => {
            metered::until_entries_cross(&dispatcher.peers, contact).await?;
            let _turn = limits.pulls.acquire().await;
            sync::serve(&dispatcher.local, stream, matches!(opening, Opening::Entries)).await
        }
        Opening::Bundle { from, to, .. } if to == dispatcher.local.device => {
            courier::receive(&dispatcher.courier, (from, least), &limits.bundles, stream).await
        }
        Opening::Bundle { from, to, hops_left } => {
            let hops_left = route::one_less(hops_left)?;
            let opening = Opening::Bundle { from, to, hops_left };
            courier::relay(&dispatcher.peers, (peer.device, least), to, &opening, stream).await
        }
        Opening::Call if least == Priority::Urgent => Ok(()),
        Opening::Call => {
            let _turn = limits.calls.acquire().await;
            server::answer_peer(&dispatcher.local, dispatcher.routes.clone(), peer, stream).await
        }
        Opening::Prove(challenge) => {
            audit::serve(&dispatcher.peers, peer.device, challenge, &dispatcher.proving, stream)
                .await
        }
        Opening::Fetch(wanted) => {
            fetch::serve(&dispatcher.fetcher, peer.device, wanted, &limits.reads, stream).await
        }
    }
}
