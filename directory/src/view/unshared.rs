//! This device's own changes that no other is known to have yet.

use packmule_bundle::{DeviceId, PackId};

use super::{Version, View};
use crate::{
    EntryId, Error, Origin,
    db::Be,
    error::Result,
    log::{Clock, Op, Order},
    tables::{CHAINS, ENTRIES, TREE_ENTRIES},
    tree::TreeOp,
};

/// Entries that are listed. A device that has been alone for long may have any number.
const LISTED: usize = 64;

/// The changes to the tree that would be lost with this device.
#[derive(Clone, Debug)]
pub struct Unshared {
    device: DeviceId,
    /// The earliest of their entries, in order.
    entries: Vec<Order>,
    more: bool,
    /// The Lamport time of the device's last entry. Whatever it writes next is unshared too.
    latest: Be,
}

impl Unshared {
    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether `version` may be among them.
    pub fn includes(&self, version: &Version) -> bool {
        let at = version.stamp.lamport;
        version.device == self.device
            && (at > self.latest || self.entries.first().is_some_and(|first| first.0 <= at))
    }
}

impl View<'_> {
    /// This device's latest entries among `entries` and all that those had seen.
    pub fn own_among(&self, entries: &[EntryId]) -> Result<Vec<EntryId>> {
        let seen = self.seen_by(entries.iter().copied())?;
        let own = self.state.frontier.tips().filter(|(_, tip)| tip.author.device == self.device());
        let latest = own.map(|(dot, _)| {
            self.rows.get(&CHAINS, &(Be(dot.chain.into()), Be(seen.get(dot.chain))))
        });
        latest.filter_map(Result::transpose).collect()
    }

    /// What neither `shared` nor an entry of another device had seen.
    pub fn unshared(&self, shared: &[EntryId]) -> Result<Unshared> {
        let (device, frontier) = (self.device(), &self.state.frontier);
        let others = frontier.chains.iter().filter(|tip| tip.author.device != device);
        let mut seen = self.seen_by(others.map(|tip| tip.id).chain(shared.iter().copied()))?;
        if let Some(checked) = self.checked_before_checkpoint()? {
            seen.meet(&checked);
        }
        let mut unshared = Unshared { device, entries: Vec::new(), more: false, latest: Be(0) };
        for (dot, _) in frontier.tips().filter(|(_, tip)| tip.author.device == device) {
            let chain = Be(dot.chain.into());
            unshared.latest = unshared.latest.max(Be(dot.lamport));
            let mut listed = 0;
            for row in
                self.rows.scan_from(&CHAINS, &chain, &(chain, Be(seen.get(dot.chain) + 1)))?
            {
                let order = row.map(|((_, lamport), id)| Order(lamport, id))?;
                if self.rows.get(&TREE_ENTRIES, &order)?.is_none() {
                    continue;
                }
                if listed == LISTED {
                    unshared.more = true;
                    break;
                }
                unshared.entries.push(order);
                listed += 1;
            }
        }
        unshared.entries.sort_unstable();
        Ok(unshared)
    }

    /// Visits the packs of each version that is `unshared`, and says whether those were all.
    pub fn each_unshared_write<E: From<Error>>(
        &self,
        unshared: &Unshared,
        mut visit: impl FnMut(&[PackId]) -> Result<(), E>,
    ) -> Result<bool, E> {
        self.each_unshared_write_with_origin(unshared, |packs, _| visit(packs))
    }

    /// As [`each_unshared_write`](Self::each_unshared_write), with the origin of each version.
    pub fn each_unshared_write_with_origin<E: From<Error>>(
        &self,
        unshared: &Unshared,
        mut visit: impl FnMut(&[PackId], Origin) -> Result<(), E>,
    ) -> Result<bool, E> {
        for order in &unshared.entries {
            let (entry, context) = self.entry(order.1)?;
            for (_, op) in entry.ops() {
                if let Op::Tree(TreeOp::Write { version, .. }) = op {
                    visit(
                        &Vec::from_iter(version.packs.iter().map(|(pack, _)| *pack)),
                        Origin(context.dot),
                    )?;
                }
            }
        }
        Ok(!unshared.more)
    }

    pub(crate) fn seen_by(&self, entries: impl Iterator<Item = EntryId>) -> Result<Clock> {
        let mut seen = Clock::default();
        for id in entries {
            self.rows.get(&ENTRIES, &id)?.inspect(|meta| seen.join(&meta.clock));
        }
        Ok(seen)
    }
}
