//! Working out which entries another replica lacks.

use std::{cmp::Reverse, collections::BinaryHeap};

use packmule_bundle::{DeviceId, Format};
use serde::{Deserialize, Serialize};

use super::{Clock, Dot, EntryId};
use crate::{
    CheckpointId, Error, View,
    db::Be,
    error::Result,
    tables::{CHAINS, ENTRIES},
};

/// The latest entries have seen nearly all others, so leaving out further ones costs little.
const MAX_TIPS: usize = 4096;

/// Stands in a summary for a checkpoint, in a form that the first release passes over. In place of a
/// Lamport time it has 0 for the one that the log starts with, or 1 and the pieces that have come.
const NO_DEVICE: DeviceId = DeviceId::from_bytes([0; 16]);
/// No piece of a checkpoint is missing.
const NO_PIECE: u32 = u32::MAX;

/// What a replica has, in a few bytes for each device.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    tips: Vec<(DeviceId, u64, EntryId)>,
    cautious: bool,
}

impl Format for Summary {
    const NAME: &'static str = "log summary";
    const LIMIT: usize = 64 * MAX_TIPS;
}

impl Summary {
    /// Asks the other side not to presume that a later entry by a device includes its earlier ones.
    /// That presumption fails only where a home folder was forked, and shows as
    /// [`Error::Gap`](crate::Error::Gap) or as an answer that brings nothing new.
    pub fn cautious(self) -> Self {
        Self { cautious: true, ..self }
    }

    /// The latest entry of each chain. A replica that has these has all that this one has.
    pub fn tips(&self) -> Vec<EntryId> {
        self.entries().map(|&(_, _, id)| id).collect()
    }

    /// The checkpoint that the replica's log starts with.
    pub fn checkpoint(&self) -> Option<CheckpointId> {
        self.checkpoints().find(|(_, pieces)| pieces.is_none()).map(|(id, _)| id)
    }

    fn entries(&self) -> impl Iterator<Item = &(DeviceId, u64, EntryId)> {
        self.tips.iter().filter(|tip| tip.0 != NO_DEVICE)
    }

    fn checkpoints(&self) -> impl Iterator<Item = (CheckpointId, Option<u64>)> {
        let named = self.tips.iter().filter(|tip| tip.0 == NO_DEVICE);
        named.map(|(_, count, id)| (CheckpointId::from_bytes(*id.as_bytes()), count.checked_sub(1)))
    }
}

/// How far the sending of another replica's missing entries has come.
#[derive(Clone, PartialEq)]
pub struct Missing {
    has: Clock,
    /// The checkpoint that the log started with. Chains may have other numbers after the next.
    base: Option<CheckpointId>,
    /// The first piece of that which is missing.
    piece: u32,
}

impl Missing {
    /// What either replica lacks.
    pub fn or(mut self, other: &Self) -> Self {
        self.has.meet(&other.has);
        Self { piece: self.piece.min(other.piece), ..self }
    }

    /// What both lack.
    pub fn and(mut self, other: &Self) -> Self {
        self.has.join(&other.has);
        Self { piece: self.piece.max(other.piece), ..self }
    }

    /// The checkpoint that the log started with when this was made. It is of no use with another.
    pub fn checkpoint(&self) -> Option<CheckpointId> {
        self.base
    }
}

impl View<'_> {
    /// What this replica has.
    pub fn summary(&self) -> Summary {
        let tips =
            self.state.frontier.chains.iter().map(|tip| (tip.author.device, tip.lamport, tip.id));
        let mut tips: Vec<_> = tips.collect();
        tips.sort_unstable_by_key(|(_, lamport, _)| Reverse(*lamport));
        tips.truncate(MAX_TIPS - 2);
        let begun = self.state.next_piece.map(|(id, pieces)| (id, u64::from(pieces) + 1));
        let checkpoints = self.checkpoint().map(|id| (id, 0)).into_iter().chain(begun);
        tips.extend(checkpoints.map(|(id, n)| (NO_DEVICE, n, EntryId::from_bytes(*id.as_bytes()))));
        Summary { tips, cautious: false }
    }

    /// The entries that no other has seen. A replica that has these has everything.
    pub fn heads(&self) -> Vec<EntryId> {
        self.state.frontier.heads.clone()
    }

    /// How many entries the log has, and how many bytes.
    pub fn log_size(&self) -> (u64, u64) {
        (self.state.frontier.entries, self.state.frontier.indexed)
    }

    /// Whether this replica has every one of `entries`.
    pub fn has_all(&self, entries: &[EntryId]) -> Result<bool> {
        for id in entries {
            if !self.has(*id)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Starts on the entries that the replica with `summary` lacks.
    pub fn missing(&self, summary: &Summary) -> Result<Missing> {
        let mut has = Clock::default();
        for &(device, lamport, id) in summary.entries() {
            match self.rows.get(&ENTRIES, &id)? {
                Some(meta) => has.join(&meta.clock),
                None if summary.cautious => {}
                None => {
                    let tips = self.state.frontier.tips();
                    let earlier = tips
                        .filter(|(_, tip)| tip.author.device == device && tip.lamport < lamport);
                    earlier.for_each(|(dot, _)| has.add(dot));
                }
            }
        }
        let mut missing = self.missing_beyond(has);
        if let Some((_, pieces)) = summary.checkpoints().find(|it| Some(it.0) == self.checkpoint())
        {
            missing.piece = pieces.and_then(|count| count.try_into().ok()).unwrap_or(NO_PIECE);
        }
        Ok(missing)
    }

    /// Who lacks any entry of the checkpoint is sent all of that.
    fn missing_beyond(&self, mut has: Clock) -> Missing {
        let cut = self.base().map(|base| base.cut.clone()).unwrap_or_default();
        let piece = if has.covers_all(&cut) { NO_PIECE } else { 0 };
        has.join(&cut);
        Missing { has, base: self.checkpoint(), piece }
    }

    /// Starts on the entries that `device` had not seen when it last wrote one.
    pub fn unseen_by(&self, device: DeviceId) -> Result<Missing> {
        let tips = self.state.frontier.chains.iter().filter(|tip| tip.author.device == device);
        let latest = tips.max_by_key(|tip| tip.lamport).map(|tip| self.meta(tip.id));
        Ok(self.missing_beyond(latest.transpose()?.map(|meta| meta.clock).unwrap_or_default()))
    }

    /// The next missing entries, each after those it builds on, up to about `bytes`. The pieces
    /// of a checkpoint come first, for a replica that needs it.
    pub fn next_missing(&self, missing: &mut Missing, bytes: usize) -> Result<Vec<Vec<u8>>> {
        self.next_missing_but(missing, None, bytes)
    }

    /// As [`Self::next_missing`], leaving out the entries that are in `but` too.
    pub fn next_missing_but(
        &self,
        missing: &mut Missing,
        but: Option<&Missing>,
        bytes: usize,
    ) -> Result<Vec<Vec<u8>>> {
        if missing.base != self.checkpoint() {
            return Err(Error::NotYet("the log has just got a new checkpoint; try again".into()));
        }
        let (mut batch, mut size) = (Vec::new(), 0);
        let pieces =
            self.base().map_or(0, |base| base.pieces).min(but.map_or(NO_PIECE, |it| it.piece));
        while size < bytes && missing.piece < pieces {
            let piece = self.piece(missing.piece)?;
            size += piece.len();
            batch.push(piece);
            missing.piece += 1;
        }
        let after = |chain: u32, lamport: u64| -> Result<_> {
            let key = Be(chain.into());
            let next =
                self.rows.scan_from(&CHAINS, &key, &(key, Be(lamport + 1)))?.next().transpose()?;
            let next = next.map(|((_, Be(lamport)), id)| (lamport, chain, id));
            let wanted = |lamport| but.is_none_or(|but| but.has.covers(Dot { chain, lamport }));
            Ok(next.filter(|&(lamport, ..)| wanted(lamport)).map(Reverse))
        };
        let mut next = BinaryHeap::new();
        for (dot, _) in self.state.frontier.tips().filter(|(dot, _)| !missing.has.covers(*dot)) {
            next.extend(after(dot.chain, missing.has.get(dot.chain))?);
        }
        while size < bytes
            && let Some(Reverse((lamport, chain, id))) = next.pop()
        {
            let entry = self.log.checked_bytes(self.meta(id)?.place)?;
            size += entry.len();
            batch.push(entry);
            missing.has.add(Dot { chain, lamport });
            next.extend(after(chain, lamport)?);
        }
        Ok(batch)
    }
}
