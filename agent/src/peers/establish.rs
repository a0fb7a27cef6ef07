//! Turning connections, whichever end made them, into contacts.

use std::sync::Arc;

use packmule_bundle::PublicKey;
use packmule_env::time::timeout;
use quinn::Connection;
use tokio::sync::mpsc;

use super::Peers;
use crate::{
    api::{ErrorKind, Result},
    transport::{
        Contact, Note, PathEstimate, Stream, endpoint::CONTACT_WINDOW, handshake,
        handshake_limiter::HandshakeLimiter, tls, wire::cut,
    },
};

const QUEUED_NOTES: usize = 16;

/// A contact that has just been made, for whoever serves it.
pub(crate) struct NewContact {
    pub(crate) contact: Arc<Contact>,
    /// The stream of notes in both directions.
    pub(crate) notes: Stream,
    /// The notes that wait to be sent on it.
    pub(crate) queued: mpsc::Receiver<Note>,
}

/// Takes the contacts that others make.
pub(crate) async fn accept(peers: Arc<Peers>) {
    let limiter = HandshakeLimiter::default();
    while let Some(incoming) = peers.contacts.endpoint.quic.accept().await {
        let host = incoming.remote_address().ip();
        if limiter.is_busy_for(host) && !incoming.remote_address_validated() {
            _ = incoming.retry();
            continue;
        }
        let Some(place) = limiter.enter(host) else { continue };
        let peers = peers.clone();
        peers.local.tasks.clone().spawn(async move {
            let Ok((connecting, path, _answering)) = peers.contacts.endpoint.accept(incoming)
            else {
                return;
            };
            let Ok(Ok(connection)) = timeout(path.handshake_timeout(), connecting).await else {
                return;
            };
            if let Some(key) = tls::peer_key(&connection)
                && let Err(error) = establish(&peers, connection, key, path).await
            {
                tracing::debug!("{error}");
                if error.kind == ErrorKind::Denied && !peers.local.replica.roster().joined() {
                    peers.contacts.note_refusal(error.message);
                }
            }
            drop(place);
        });
    }
}

/// Makes a contact of a connection, if each end accepts the other and they are two devices.
pub(crate) async fn establish(
    peers: &Arc<Peers>,
    connection: Connection,
    key: PublicKey,
    path: PathEstimate,
) -> Result<()> {
    if key.device_id() == peers.local.device {
        let meeting = handshake::meet_own_key(&peers.local, &peers.contacts, &connection);
        // The first release hangs up at once.
        _ = timeout(path.handshake_timeout(), meeting).await;
        return Ok(());
    }
    let shaken = timeout(
        path.handshake_timeout(),
        handshake::shake(&peers.local, &peers.contacts, &connection, key),
    )
    .await;
    let accepted = shaken.map_err(cut)??;
    connection.set_receive_window(CONTACT_WINDOW.into());
    // Reserved first, so that a contact is never listed with nobody to serve it.
    let handover = peers.new_contacts.reserve().await.map_err(cut)?;
    let (notes, queued) = mpsc::channel(QUEUED_NOTES);
    let contact = Arc::new(Contact::new(connection, &accepted, path, notes));
    if peers.contacts.add(&contact) {
        handover.send(NewContact { contact, notes: accepted.notes, queued });
    }
    Ok(())
}
