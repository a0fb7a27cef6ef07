//! Keeping a contact to the terms of its link, and hanging up when a metered link is idle.

use std::{convert::Infallible, time::Duration};

use packmule_bundle::Priority;
use packmule_env::time::{Instant, timeout};

use super::Peers;
use crate::{
    api::{Error, Result},
    state::links::{Closed, Terms},
    transport::{Contact, Note, messages::TERMS_SINCE, wire::cut},
};

/// Why a contact ends. The other end reads these too.
const IDLE: &str = "the metered link is idle";
const PAUSED: &str = "the link is paused";
const SPENT: &str = "the link's budget is spent for ";
const NARROWED: &str = "the link's limits have changed";
/// How often a contact is looked at while any link is described.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Tells the peer this device's terms, and ends the contact when they call for that.
pub(crate) async fn keep_terms(peers: &Peers, contact: &Contact) -> Result<Infallible> {
    let (links, knows_terms) = (&peers.local.links, contact.protocol >= TERMS_SINCE);
    let (mut changes, mut told) = (links.changes(), None::<Terms>);
    let (mut frames, mut last_used) = (0, Instant::now());
    peers.hung_up.note_contact(contact.peer.device);
    loop {
        match links.closed(contact.way()) {
            Some(Closed::Paused) => return Err(Error::failed(PAUSED)),
            Some(Closed::Spent(span)) => {
                return Err(Error::failed(format!("{SPENT}{} s", span.as_secs() + 1)));
            }
            None => {}
        }
        let own = links.own_terms(contact.way());
        // Starting afresh ends every transfer that may no longer cross, and gives QUIC timeouts
        // that suit the rate.
        if told.is_some_and(|told| own.least > told.least || own.rate != told.rate) {
            return Err(Error::failed(NARROWED));
        }
        if told.replace(own) != Some(own) {
            match own.in_flight {
                _ if knows_terms => contact.tell(Note::Terms(own)).await?,
                Some(bytes) => contact.limit_unread(bytes),
                None => {}
            }
        }
        if !peers.local.replica.roster().joined() {
            ask_for_entries(peers, contact);
        }
        let stats = contact.connection.stats();
        if std::mem::replace(&mut frames, stats.frame_tx.stream + stats.frame_rx.stream) != frames {
            last_used = Instant::now();
        }
        let is_metered = links.terms(contact.way()).is_metered();
        links.note_call(contact.peer.device, contact.address(), is_metered);
        // The first release would dial again at once, which costs more than staying.
        let hangs_up = knows_terms && is_metered;
        if hangs_up && last_used.elapsed() >= contact.path.idle_timeout() {
            return Err(Error::failed(IDLE));
        }
        match links.is_in_use() {
            true => _ = timeout(POLL_INTERVAL, changes.changed()).await,
            false => _ = changes.changed().await,
        }
    }
}

/// Notes `why` a contact has ended, whichever end ended it. Call it before the contact is removed.
pub(crate) fn note_end(peers: &Peers, contact: &Contact, why: &str) {
    let spent_for =
        why.split_once(SPENT).and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
    // At the end whose budget it is, the link opens again as soon as that is raised.
    if let Some(seconds) = spent_for.filter(|_| !why.starts_with(SPENT)) {
        peers.local.links.hear_spent(contact.address(), Duration::from_secs(seconds));
    }
    if peers.local.links.terms(contact.way()).is_metered() {
        peers.hung_up.note_end(peers, contact, why.contains(IDLE));
    }
}

/// Whether the directory's entries may cross. A backlog of them could use up a budget that is
/// meant for urgent data, so they then cross only if such data needs them.
pub(crate) fn carries_entries(peers: &Peers, contact: &Contact) -> bool {
    *contact.needs_entries.borrow()
        || peers.local.links.terms(contact.way()).least < Priority::Urgent
}

/// Waits until they may.
pub(crate) async fn until_entries_cross(peers: &Peers, contact: &Contact) -> Result<()> {
    let mut needed = contact.needs_entries.subscribe();
    while !carries_entries(peers, contact) {
        contact.connection.close_reason().map_or(Ok(()), |reason| Err(cut(reason)))?;
        _ = timeout(POLL_INTERVAL, needed.changed()).await;
    }
    Ok(())
}

/// Lets them cross for the rest of this contact.
pub(crate) fn ask_for_entries(peers: &Peers, contact: &Contact) {
    if !carries_entries(peers, contact) {
        contact.needs_entries.send_replace(true);
        if contact.protocol >= TERMS_SINCE {
            contact.mention(Note::NeedsEntries);
        }
    }
}
