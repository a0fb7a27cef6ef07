//! The streams of a contact. Each message is framed as four bytes of length, then an envelope.

use bytes::{BufMut, Bytes};
use packmule_bundle::Format;
use quinn::{RecvStream, SendStream};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;

use crate::api::{Error, Result};

/// Which streams go first when the link is full: the later lanes, and in one lane the older stream.
/// A read names one of the first three on the wire.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Lane {
    /// Bulk payloads, and copies for a cache.
    Spare,
    Payload,
    /// Reads that somebody is waiting for.
    Read,
    /// Entries, when there are many.
    Backlog,
    /// Offers, and parcels that need no entries.
    Offer,
    Urgent,
    /// Notes, and entries when there are few.
    News,
    /// Urgent offers, and short urgent payloads.
    Express,
    /// Requests and answers: all of them short.
    Talk,
}

/// Both directions of one stream.
pub(crate) struct Stream {
    pub(crate) out: Outbound,
    pub(crate) back: Inbound,
}

pub(crate) struct Outbound(pub(crate) SendStream);
pub(crate) struct Inbound(pub(crate) RecvStream);

impl From<(SendStream, RecvStream)> for Stream {
    fn from((out, back): (SendStream, RecvStream)) -> Self {
        let out = Outbound(out);
        out.set_lane(Lane::Talk);
        Self { out, back: Inbound(back) }
    }
}

impl Stream {
    /// For a protocol with a framing of its own.
    pub(crate) fn into_io(self) -> tokio::io::Join<RecvStream, SendStream> {
        tokio::io::join(self.back.0, self.out.0)
    }
}

impl Outbound {
    /// Bytes that already wait take it up after their next packet.
    pub(crate) fn set_lane(&self, lane: Lane) {
        // Streams of one priority would take turns, and a cut would leave no payload whole.
        const PLACES: i32 = 1 << 24;
        let place = (self.0.id().index() % PLACES as u64) as i32;
        _ = self.0.set_priority(lane as i32 * PLACES - place);
    }

    pub(crate) async fn send(&mut self, message: &impl Format) -> Result<()> {
        let body = message.encode();
        let len = Bytes::copy_from_slice(&(body.len() as u32).to_le_bytes());
        self.0.write_all_chunks(&mut [len, body.into()]).await.map_err(cut)
    }

    /// Says that nothing more will come. Dropping it does the same.
    pub(crate) fn finish(&mut self) {
        _ = self.0.finish();
    }

    /// Ends it at once, and drops what has yet to be sent.
    pub(crate) fn abort(&mut self) {
        _ = self.0.reset(0u32.into());
    }

    pub(crate) async fn write(&mut self, bytes: impl Into<Bytes>) -> Result<()> {
        self.0.write_chunk(bytes.into()).await.map_err(cut)
    }
}

impl Inbound {
    /// The next message. One beyond its limit is refused before it is read.
    pub(crate) async fn receive<T: Format>(&mut self) -> Result<T> {
        let mut len = [0; 4];
        self.0.read_exact(&mut len).await.map_err(cut)?;
        let len = u32::from_le_bytes(len) as usize;
        if len > T::LIMIT {
            return Err(packmule_bundle::Error::TooLarge { what: T::NAME, limit: T::LIMIT }.into());
        }
        // Grown as bytes come, so that a peer cannot claim memory that it does not fill.
        let mut body = Vec::with_capacity(len.min(64 << 10));
        while body.len() < len {
            self.append_to(&mut body, len).await?;
        }
        Ok(T::decode(&body)?)
    }

    /// Waits for bytes, and adds them to `buffer` without making it longer than `len`. Nothing is
    /// lost if the wait is given up.
    pub(crate) async fn append_to(&mut self, buffer: &mut Vec<u8>, len: usize) -> Result<()> {
        let wanted = len - buffer.len();
        let mut room = buffer.limit(wanted);
        match self.0.read_buf(&mut room).await.map_err(cut)? {
            0 => Err(cut("the peer stopped short")),
            _ => Ok(()),
        }
    }

    /// Passes on what comes until it ends, or until about `limit` bytes have. Says whether there
    /// may be more.
    pub(crate) async fn copy_to(&mut self, out: &mut Outbound, limit: u64) -> Result<bool> {
        let (mut chunks, mut total) = ([const { Bytes::new() }; 32], 0);
        while total < limit {
            let Some(count) = self.0.read_chunks(&mut chunks).await.map_err(cut)? else {
                return Ok(false);
            };
            // Joined, so that what waits to be sent does not pin whole receive buffers.
            let joined = chunks[..count].concat();
            total += joined.len() as u64;
            out.write(joined).await?;
        }
        Ok(true)
    }
}

pub(crate) fn cut(error: impl std::fmt::Display) -> Error {
    Error::failed(format!("the contact was cut ({error})"))
}
