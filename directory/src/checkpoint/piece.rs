//! A checkpoint as it is stored and sent: a header, the outline, and the entries that it keeps.
//!
//! Pieces travel among entries, and differ from them in their first byte.

use packmule_bundle::{Format, Hash, Signed};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{CheckpointId, Proposal};
use crate::{
    EntryId, Error, MAX_ENTRY, View,
    db::Be,
    error::Result,
    log::{Author, Body, Entry, LogFile, Place},
    tables::PIECES,
};

/// No envelope has this version.
const TAG: u8 = 0xc2;
/// The tag, the checkpoint, the piece's number and the hash of its payload.
pub(crate) const PREFIX: usize = 1 + 32 + 4 + 32;
/// A piece is closed at this size, so that a short contact carries whole ones.
pub(crate) const FULL: usize = 64 << 10;
/// The most entries in a header's proof, and the most bytes in each.
pub(super) const MAX_PROOF: usize = 4096;
pub(super) const MAX_STEP: u32 = 10 << 10;

pub(crate) type PieceHash = [u8; 16];

pub(crate) fn hash(payload: &[u8]) -> PieceHash {
    Hash::of(payload).prefix()
}

pub(crate) struct Piece<'a> {
    pub(crate) of: CheckpointId,
    pub(crate) number: u32,
    pub(crate) payload: &'a [u8],
}

impl<'a> Piece<'a> {
    pub(crate) fn is_one(bytes: &[u8]) -> bool {
        bytes.first() == Some(&TAG)
    }

    pub(crate) fn decode(bytes: &'a [u8]) -> Result<Self> {
        let parts = || {
            let (of, rest) = bytes.strip_prefix(&[TAG])?.split_first_chunk()?;
            let (number, rest) = rest.split_first_chunk()?;
            let (check, payload) = rest.split_first_chunk()?;
            let (of, number) = (CheckpointId(*of), u32::from_le_bytes(*number));
            let is_sound = bytes.len() <= MAX_ENTRY && Hash::of(payload).as_bytes() == check;
            is_sound.then_some(Self { of, number, payload })
        };
        parts().ok_or_else(malformed)
    }

    pub(crate) fn encode(&self) -> Result<Vec<u8>> {
        if PREFIX + self.payload.len() > MAX_ENTRY {
            let limit = MAX_ENTRY;
            return Err(packmule_bundle::Error::TooLarge { what: Header::NAME, limit }.into());
        }
        let (number, check) = (self.number.to_le_bytes(), Hash::of(self.payload));
        Ok([&[TAG][..], self.of.as_bytes(), &number, check.as_bytes(), self.payload].concat())
    }

    /// The header, if this is the first piece.
    pub(crate) fn header(&self) -> Result<Header> {
        let header = Header::decode(self.payload)?;
        (self.number == 0 && header.proposal.id() == self.of)
            .then_some(header)
            .ok_or_else(malformed)
    }

    /// Whether it is the piece that `proposal` lists under its number.
    pub(crate) fn is_listed_in(&self, proposal: &Proposal) -> bool {
        let mut listed = proposal.outline.iter().chain(&proposal.entries);
        let at = (self.number as usize).checked_sub(1);
        at.and_then(|at| listed.nth(at)) == Some(&hash(self.payload))
    }
}

pub(super) fn malformed() -> Error {
    packmule_bundle::Error::Malformed(Header::NAME).into()
}

/// The first piece.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Header {
    pub(crate) proposal: Proposal,
    /// The signed entries that commit it and agree to it.
    #[serde(deserialize_with = "packmule_bundle::at_most::<MAX_PROOF, _, _>")]
    pub(crate) proof: Vec<ByteBuf>,
}

impl Format for Header {
    const NAME: &'static str = "checkpoint";
    const LIMIT: usize = MAX_ENTRY;
}

/// An entry in a checkpoint. Its piece has a row of these, each behind four bytes of length.
#[derive(Serialize, Deserialize)]
pub(crate) enum KeptEntry {
    /// One about the team or the format level, or by a stranger, keeps its signature.
    Whole(ByteBuf),
    /// Each operation that was dropped is empty, so that the others keep their stamps.
    Stripped { id: EntryId, time: i64, salt: [u8; 8], ops: ByteBuf },
}

impl Format for KeptEntry {
    const NAME: &'static str = "entry of a checkpoint";
    const LIMIT: usize = MAX_ENTRY;
}

impl KeptEntry {
    /// Its id and body. A signature is checked only if `is_new`.
    pub(crate) fn open(self, author: Author, is_new: bool) -> Result<(EntryId, Body)> {
        match self {
            Self::Whole(bytes) => {
                let entry = if is_new {
                    Entry::decode(&bytes)?
                } else {
                    Entry(Signed::decode_own(&bytes)?)
                };
                let is_theirs = !is_new || entry.author() == author;
                is_theirs.then(|| entry.into_parts()).ok_or_else(malformed)
            }
            Self::Stripped { id, time, salt, ops } => {
                let (user, ops) = (author.user, ops.into_vec());
                Ok((id, Body { user, parents: Vec::new(), time, salt, ops }))
            }
        }
    }
}

/// The entries in a piece's `payload`, each with its offset in that.
pub(crate) fn kept_entries(payload: &[u8]) -> impl Iterator<Item = Result<(usize, &[u8])>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let rest = payload.get(at..).filter(|rest| !rest.is_empty())?;
        let entry = rest.split_first_chunk();
        let entry = entry.and_then(|(len, rest)| rest.get(..u32::from_le_bytes(*len) as usize));
        let start = at + 4;
        at = entry.map_or(payload.len(), |entry| start + entry.len());
        Some(entry.map(|entry| (start, entry)).ok_or_else(malformed))
    })
}

/// The sound pieces of one checkpoint at the start of a log file.
pub(crate) struct StoredPieces {
    pub(crate) header: Header,
    pub(crate) id: CheckpointId,
    pub(crate) places: Vec<Place>,
}

impl StoredPieces {
    pub(crate) fn find(log: &LogFile) -> Result<Option<Self>> {
        let Some((bytes, place)) = log.record_at(0)? else { return Ok(None) };
        let Ok(header) = Piece::decode(&bytes).and_then(|it| it.header()) else { return Ok(None) };
        let mut found = Self { id: header.proposal.id(), header, places: vec![place] };
        while let Some((bytes, place)) = log.record_at(found.end())?
            && Piece::decode(&bytes).is_ok_and(|piece| found.is_next(&piece))
        {
            found.places.push(place);
        }
        Ok(Some(found))
    }

    pub(crate) fn is_next(&self, piece: &Piece) -> bool {
        (piece.of, piece.number as usize) == (self.id, self.places.len())
            && piece.is_listed_in(&self.header.proposal)
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.places.len() == self.header.proposal.pieces() as usize
    }

    pub(crate) fn end(&self) -> u64 {
        self.places.last().map_or(0, |place| place.end())
    }
}

impl View<'_> {
    /// A piece of this replica's checkpoint.
    pub(crate) fn piece(&self, number: u32) -> Result<Vec<u8>> {
        let record = match self.rows.get(&PIECES, &Be(number.into()))? {
            Some(place) => self.log.record_at(place.offset)?,
            None => None,
        };
        let is_it = |piece: Piece| (Some(piece.of), piece.number) == (self.checkpoint(), number);
        let bytes = record.map(|it| it.0).filter(|bytes| Piece::decode(bytes).is_ok_and(is_it));
        bytes.ok_or_else(|| Error::Damaged(format!("piece {number} of the checkpoint has changed")))
    }
}
