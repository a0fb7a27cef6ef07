//! One live connection to a device of the team.

use std::{
    net::SocketAddr,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use packmule_env::time::{Instant, sleep};
use packmule_router::Peer;
use quinn::Connection;
use tokio::sync::{mpsc, watch};

use super::{
    Note, Opening, PathEstimate, Stream, address::canonical, endpoint::CONTACT_WINDOW,
    handshake::Accepted, relay_slots::RelaySlots, wire::cut,
};
use crate::{api::Result, state::links::Way};

/// Two connections made within this time of each other, or this many round trips, count as both
/// ends having dialled at once.
const CROSSING: (Duration, u32) = (Duration::from_secs(5), 5);

pub(crate) struct Contact {
    pub(crate) peer: Peer,
    pub(crate) connection: Connection,
    pub(crate) run: [u8; 8],
    /// The highest version of the protocol that both ends speak. Send nothing that is newer.
    pub(crate) protocol: u16,
    /// What the dialler measured before the contact began.
    pub(crate) path: PathEstimate,
    pub(crate) relay_slots: RelaySlots,
    /// Whether entries cross although the link is for urgent data only.
    pub(crate) needs_entries: watch::Sender<bool>,
    session: [u8; 32],
    since: Instant,
    notes: mpsc::Sender<Note>,
    ready: AtomicBool,
}

impl Contact {
    pub(crate) fn new(
        connection: Connection,
        accepted: &Accepted,
        path: PathEstimate,
        notes: mpsc::Sender<Note>,
    ) -> Self {
        let &Accepted { peer, run, protocol, session, .. } = accepted;
        Self {
            peer,
            connection,
            run,
            protocol,
            path,
            relay_slots: RelaySlots::default(),
            needs_entries: Default::default(),
            session,
            since: Instant::now(),
            notes,
            ready: false.into(),
        }
    }

    /// Where the peer is.
    pub(crate) fn address(&self) -> SocketAddr {
        canonical(self.connection.remote_address())
    }

    pub(crate) fn way(&self) -> Way {
        Way::Peer(self.address())
    }

    /// Lets the peer send only so many `bytes` beyond those that have been read.
    pub(crate) fn limit_unread(&self, bytes: u64) {
        self.connection.set_receive_window((bytes.min(CONTACT_WINDOW.into()) as u32).into());
    }

    /// Starts a request.
    pub(crate) async fn open(&self, opening: &Opening) -> Result<Stream> {
        let mut stream = self.new_stream().await?;
        stream.out.send(opening).await?;
        Ok(stream)
    }

    /// A stream for a request, on which an [`Opening`] must be sent first.
    pub(crate) async fn new_stream(&self) -> Result<Stream> {
        Ok(self.connection.open_bi().await.map_err(cut)?.into())
    }

    pub(crate) async fn tell(&self, note: Note) -> Result<()> {
        self.notes.send(note).await.map_err(cut)
    }

    /// Sends a note that may be lost. It is dropped if the peer is far behind with reading.
    pub(crate) fn mention(&self, note: Note) {
        _ = self.notes.try_send(note);
    }

    /// Whether anything comes from the peer within `patience`, once it is prompted.
    pub(crate) async fn answers(&self, patience: Duration) -> bool {
        let heard = || self.connection.stats().udp_rx.datagrams;
        let before = heard();
        self.mention(Note::Ping);
        sleep(patience.max(4 * self.connection.rtt())).await;
        heard() != before
    }

    /// Whether the directory has had its turn, so that bundles may follow.
    pub(crate) fn is_ready(&self) -> bool {
        self.ready.load(Relaxed)
    }

    pub(crate) fn set_ready(&self) {
        self.ready.store(true, Relaxed);
    }

    /// Whether it is up, and began less than `span` ago.
    pub(crate) fn is_younger_than(&self, span: Duration) -> bool {
        self.since.elapsed() < span && self.connection.close_reason().is_none()
    }

    pub(crate) fn close(&self, why: &str) {
        self.connection.close(0u32.into(), why.as_bytes());
    }

    /// Whether this contact should take the place of an `earlier` one with the same device. Both
    /// ends come to the same answer.
    pub(crate) fn replaces(&self, earlier: &Self) -> bool {
        let span = CROSSING.0.max(CROSSING.1 * self.connection.rtt());
        let crossed = self.run == earlier.run && earlier.is_younger_than(span);
        !crossed || self.session < earlier.session
    }
}
