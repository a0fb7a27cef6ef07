//! How many devices, whichever they are, a pack can lose.
//!
//! With one holder for each fragment the worst case is to lose the fullest devices first. Once a
//! fragment has two holders, or two codes are in use, it is a covering problem and is searched.

use packmule_bundle::DeviceId;

use super::{Code, Receipt};

/// Real packs need a few hundred steps. Past this many the search settles for a lower bound.
const SEARCH_STEPS: usize = 50_000;

/// The fragments of one code: a bit for each index, by device.
struct Coded {
    k: u32,
    masks: Vec<u64>,
}

/// Who holds which fragments, keeping only the codes that can be read.
pub(crate) struct Spread {
    devices: usize,
    codes: Vec<Coded>,
}

impl Spread {
    pub(crate) fn of(receipts: impl IntoIterator<Item = Receipt>) -> Self {
        let possible = |r: &Receipt| r.k > 0 && usize::from(r.index) < Code::MAX_N;
        let mut receipts: Vec<Receipt> = receipts.into_iter().filter(possible).collect();
        receipts.sort_unstable();
        let by_device = || receipts.chunk_by(|a, b| a.device == b.device);
        let devices = by_device().count();
        let mut codes: Vec<Coded> = Vec::new();
        for (device, held) in by_device().enumerate() {
            for receipt in held {
                let k = u32::from(receipt.k);
                let at = codes.iter().position(|code| code.k == k).unwrap_or_else(|| {
                    codes.push(Coded { k, masks: vec![0; devices] });
                    codes.len() - 1
                });
                codes[at].masks[device] |= 1 << receipt.index;
            }
        }
        codes.retain(|code| code.all().count_ones() >= code.k);
        Self { devices, codes }
    }

    /// The same, as it would be without one device.
    pub(crate) fn without(receipts: impl IntoIterator<Item = Receipt>, lost: DeviceId) -> Self {
        Self::of(receipts.into_iter().filter(|receipt| receipt.device != lost))
    }

    /// The k of each code that can be read.
    pub(crate) fn readable(&self) -> impl Iterator<Item = u8> + '_ {
        self.codes.iter().map(|code| code.k as u8)
    }

    /// `None` if the pack cannot be read even now.
    pub(crate) fn tolerates(&self) -> Option<usize> {
        let at_least = self.codes.iter().map(Coded::tolerates_without_duplicates).max()?;
        if matches!(&self.codes[..], [only] if !only.has_duplicates()) {
            return Some(at_least);
        }
        let mut search =
            Search { spread: self, best: 0, ceiling: self.devices - at_least - 1, steps: 0 };
        search.extend(0, 0, &vec![0; self.codes.len()]);
        let finished = search.steps <= SEARCH_STEPS;
        Some(if finished { self.devices - search.best - 1 } else { at_least })
    }
}

impl Coded {
    fn all(&self) -> u64 {
        self.masks.iter().fold(0, |all, mask| all | mask)
    }

    fn has_duplicates(&self) -> bool {
        self.masks.iter().map(|mask| mask.count_ones()).sum::<u32>() > self.all().count_ones()
    }

    /// Credits each fragment to one holder only, which can understate but never overstate.
    fn tolerates_without_duplicates(&self) -> usize {
        let mut masks = self.masks.clone();
        masks.sort_unstable_by_key(|mask| mask.count_ones());
        let mut seen = 0;
        let mut counts = Vec::with_capacity(masks.len());
        for mask in masks {
            counts.push((mask & !seen).count_ones());
            seen |= mask;
        }
        counts.sort_unstable();
        let mut left = seen.count_ones();
        let still_readable = |count: &&u32| {
            left -= **count;
            left >= self.k
        };
        counts.iter().rev().take_while(still_readable).count()
    }

    /// At most how many devices from `from` on can join `have` with the code still unreadable.
    fn room(&self, from: usize, have: u64) -> usize {
        // Each device is filed under the first fragment it would add; slot 64 is "none".
        let mut adders = [0; 65];
        for mask in &self.masks[from..] {
            adders[(mask & !have).trailing_zeros() as usize] += 1;
        }
        adders[..64].sort_unstable();
        let spare = (self.k - 1 - have.count_ones()) as usize;
        adders[64 - spare..].iter().sum()
    }
}

/// Looks for the largest set of survivors that cannot read the pack.
struct Search<'a> {
    spread: &'a Spread,
    best: usize,
    ceiling: usize,
    steps: usize,
}

impl Search<'_> {
    fn extend(&mut self, from: usize, survivors: usize, have: &[u64]) {
        self.best = self.best.max(survivors);
        let codes = || self.spread.codes.iter().zip(have);
        for device in from..self.spread.devices {
            self.steps += 1;
            let room = codes().map(|(code, &have)| code.room(device, have)).min().unwrap_or(0);
            if self.steps > SEARCH_STEPS || (survivors + room).min(self.ceiling) <= self.best {
                return;
            }
            let with: Vec<u64> = codes().map(|(code, have)| have | code.masks[device]).collect();
            if codes().zip(&with).all(|((code, _), with)| with.count_ones() < code.k) {
                self.extend(device + 1, survivors + 1, &with);
                if with == have {
                    // It adds nothing, so no set is larger for leaving it out.
                    return;
                }
            }
        }
    }
}
