//! Any checkpoint that an admin can sign, taken in by a newcomer and then read.

use packmule_bundle::{Format, SigningKey};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::story::{World, read_as_newcomer};
use crate::{
    EntryId, View,
    checkpoint::{
        Proposal, Rank, Step,
        piece::{self, Header, Piece},
        select::Selector,
        write::Covered,
    },
    error::Result,
    log::{Body, Op},
};

/// A checkpoint without its hashes, which would refuse every changed byte.
#[derive(Serialize, Deserialize)]
pub(super) struct Unsigned {
    heads: Vec<EntryId>,
    rank: Rank,
    kept: ByteBuf,
    outline: ByteBuf,
    entries: ByteBuf,
}

impl Format for Unsigned {
    const NAME: &'static str = "pieces of a checkpoint";
    const LIMIT: usize = 32 << 10;
}

impl Unsigned {
    /// Of a log that is short enough for one piece of each kind.
    pub(super) fn of(view: &View) -> Result<Option<Self>> {
        let Some(covered) = Covered::by(view, &view.heads())? else { return Ok(None) };
        let (kept, mut payloads) = (Selector::new(*view, 0).select(&covered)?.kept, Vec::new());
        let proposal = covered.write(view, &kept, |payload| {
            payloads.push(ByteBuf::from(payload));
            Ok(())
        })?;
        Ok(proposal.zip(<[_; 2]>::try_from(payloads).ok()).map(|(it, [outline, entries])| Self {
            heads: it.heads,
            rank: it.rank,
            kept: kept.into(),
            outline,
            entries,
        }))
    }

    pub(super) fn header(&self) -> Header {
        let proposal = Proposal {
            heads: self.heads.clone(),
            rank: self.rank,
            kept: self.kept.to_vec(),
            outline: vec![piece::hash(&self.outline)],
            entries: vec![piece::hash(&self.entries)],
        };
        let admin = World::get().identity();
        let mut body = Body {
            user: admin.user(),
            parents: Vec::new(),
            time: 0,
            salt: [0; 8],
            ops: Vec::new(),
        };
        body.push(&Op::Checkpoint(Step::Agree(proposal.id())));
        body.push(&Op::Checkpoint(Step::Commit(proposal.id())));
        let commit = SigningKey::from_seed(&admin.seed).sign(body);
        Header { proposal, proof: vec![commit.encode().into()] }
    }

    pub(super) fn pieces(&self) -> Vec<Vec<u8>> {
        let header = self.header();
        let (of, payloads) =
            (header.proposal.id(), [&header.encode()[..], &self.outline, &self.entries]);
        (0..)
            .zip(payloads)
            .flat_map(|(number, payload)| Piece { of, number, payload }.encode())
            .collect()
    }

    /// Says whether the newcomer found a file.
    pub(super) fn tell(&self) -> bool {
        read_as_newcomer(&self.pieces())
    }
}
