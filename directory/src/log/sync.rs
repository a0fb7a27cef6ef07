//! Working out which entries another replica lacks.

use std::{cmp::Reverse, collections::BinaryHeap};

use packmule_bundle::{DeviceId, Format};
use serde::{Deserialize, Serialize};

use super::{Clock, Dot, EntryId};
use crate::{
    View,
    db::Be,
    error::Result,
    tables::{CHAINS, ENTRIES},
};

/// The latest entries have seen nearly all others, so leaving out further ones costs little.
const MAX_TIPS: usize = 4096;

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
        self.tips.iter().map(|&(_, _, id)| id).collect()
    }
}

/// How far the sending of another replica's missing entries has come.
#[derive(Clone, PartialEq)]
pub struct Missing(Clock);

impl Missing {
    /// What either replica lacks.
    pub fn or(mut self, other: &Self) -> Self {
        self.0.meet(&other.0);
        self
    }

    /// What both lack.
    pub fn and(mut self, other: &Self) -> Self {
        self.0.join(&other.0);
        self
    }
}

impl View<'_> {
    /// What this replica has.
    pub fn summary(&self) -> Summary {
        let tips =
            self.state.frontier.chains.iter().map(|tip| (tip.author.device, tip.lamport, tip.id));
        let mut tips: Vec<_> = tips.collect();
        tips.sort_unstable_by_key(|(_, lamport, _)| Reverse(*lamport));
        tips.truncate(MAX_TIPS);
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
            if self.rows.get(&ENTRIES, id)?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Starts on the entries that the replica with `summary` lacks.
    pub fn missing(&self, summary: &Summary) -> Result<Missing> {
        let mut has = Clock::default();
        for &(device, lamport, id) in &summary.tips {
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
        Ok(Missing(has))
    }

    /// Starts on the entries that `device` had not seen when it last wrote one.
    pub fn unseen_by(&self, device: DeviceId) -> Result<Missing> {
        let tips = self.state.frontier.chains.iter().filter(|tip| tip.author.device == device);
        let latest = tips.max_by_key(|tip| tip.lamport).map(|tip| self.meta(tip.id));
        Ok(Missing(latest.transpose()?.map(|meta| meta.clock).unwrap_or_default()))
    }

    /// The next missing entries, each after those it builds on, up to about `bytes`.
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
        let after = |chain: u32, lamport: u64| -> Result<_> {
            let key = Be(chain.into());
            let next =
                self.rows.scan_from(&CHAINS, &key, &(key, Be(lamport + 1)))?.next().transpose()?;
            let next = next.map(|((_, Be(lamport)), id)| (lamport, chain, id));
            let wanted = |lamport| but.is_none_or(|but| but.0.covers(Dot { chain, lamport }));
            Ok(next.filter(|&(lamport, ..)| wanted(lamport)).map(Reverse))
        };
        let mut next = BinaryHeap::new();
        for (dot, _) in self.state.frontier.tips().filter(|(dot, _)| !missing.0.covers(*dot)) {
            next.extend(after(dot.chain, missing.0.get(dot.chain))?);
        }
        let (mut batch, mut size) = (Vec::new(), 0);
        while size < bytes
            && let Some(Reverse((lamport, chain, id))) = next.pop()
        {
            let entry = self.log.checked_bytes(self.meta(id)?.place)?;
            size += entry.len();
            batch.push(entry);
            missing.0.add(Dot { chain, lamport });
            next.extend(after(chain, lamport)?);
        }
        Ok(batch)
    }
}
