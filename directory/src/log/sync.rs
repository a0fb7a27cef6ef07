//! Working out which entries another replica lacks.

use std::{cmp::Reverse, collections::BinaryHeap};

use packmule_bundle::{DeviceId, Format};
use serde::{Deserialize, Serialize};

use super::{Clock, Dot, EntryId, MAX_CHAINS};
use crate::{
    View,
    db::Be,
    error::Result,
    tables::{CHAINS, ENTRIES},
};

/// What a replica has, in a few bytes for each device.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    tips: Vec<(DeviceId, u64, EntryId)>,
    cautious: bool,
}

impl Format for Summary {
    const NAME: &'static str = "log summary";
    const LIMIT: usize = 64 * MAX_CHAINS;
}

impl Summary {
    /// Asks the other side not to presume that a later entry by a device includes its earlier ones.
    /// That presumption fails only where a home folder was forked, and shows as
    /// [`Error::Gap`](crate::Error::Gap) or as an answer that brings nothing new.
    pub fn cautious(self) -> Self {
        Self { cautious: true, ..self }
    }
}

/// How far the sending of another replica's missing entries has come.
pub struct Missing(Clock);

impl View<'_> {
    /// What this replica has.
    pub fn summary(&self) -> Summary {
        let tips =
            self.state.frontier.chains.iter().map(|tip| (tip.author.device, tip.lamport, tip.id));
        Summary { tips: tips.collect(), cautious: false }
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

    /// The next missing entries, each after those it builds on, up to about `bytes`.
    pub fn next_missing(&self, missing: &mut Missing, bytes: usize) -> Result<Vec<Vec<u8>>> {
        let after = |chain: u32, lamport: u64| -> Result<_> {
            let key = Be(chain.into());
            let next =
                self.rows.scan_from(&CHAINS, &key, &(key, Be(lamport + 1)))?.next().transpose()?;
            Ok(next.map(|((_, Be(lamport)), id)| Reverse((lamport, chain, id))))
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
