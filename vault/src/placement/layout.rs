//! What the log says about one pack.

use packmule_bundle::{DeviceId, PackId};
use serde::{Deserialize, Serialize};

use super::{Code, Policy, tolerance::Spread};

/// Who should hold each fragment of a pack.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Layout {
    /// Fragments needed to read.
    pub k: u8,
    /// The holder of each fragment, by index. A device may appear more than once.
    pub holders: Vec<DeviceId>,
}

impl Layout {
    /// Fragments stored.
    pub fn n(&self) -> usize {
        self.holders.len()
    }

    /// Whether k and n make a [`Code`]. Decisions ignore a layout that does not.
    pub fn is_valid(&self) -> bool {
        Code::new(self.k.into(), self.n()).is_ok()
    }

    /// How many devices can be lost once every holder has its fragments.
    pub fn tolerates(&self) -> usize {
        Spread::of(self.receipts()).tolerates().unwrap_or(0)
    }

    /// The receipts that would complete this layout.
    pub fn receipts(&self) -> impl Iterator<Item = Receipt> + '_ {
        let indexed = self.holders.iter().zip(0..=u8::MAX);
        indexed.map(|(&device, index)| Receipt { device, k: self.k, index })
    }
}

/// A device has signed for a fragment, and has not dropped it since.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Receipt {
    /// Who holds it.
    pub device: DeviceId,
    /// The k that it was coded with.
    pub k: u8,
    /// Which fragment it is.
    pub index: u8,
}

/// One pack as the log has it.
#[derive(Debug, Clone, Copy)]
pub struct Pack<'a> {
    /// Its id.
    pub id: PackId,
    /// Its size in bytes, before coding.
    pub size: u64,
    /// What its writer asked for.
    pub policy: Policy,
    /// The device that wrote it.
    pub writer: DeviceId,
    /// Its layouts, oldest first, in an order that every device agrees on. The last is the target.
    pub layouts: &'a [Layout],
    /// Who holds what. Receipts of devices outside the team are ignored.
    pub receipts: &'a [Receipt],
}

impl<'a> Pack<'a> {
    /// The layout that the team is working towards.
    pub fn target(&self) -> Option<&'a Layout> {
        self.layouts.iter().rfind(|layout| layout.is_valid())
    }

    /// The receipts of some devices, leaving out fragments that no layout names.
    pub(crate) fn held_by(&self, counts: impl Fn(DeviceId) -> bool) -> Vec<Receipt> {
        let named = |receipt: &Receipt| {
            let names = |l: &Layout| l.k == receipt.k && usize::from(receipt.index) < l.n();
            self.layouts.iter().any(|layout| layout.is_valid() && names(layout))
        };
        self.receipts.iter().copied().filter(|r| counts(r.device) && named(r)).collect()
    }
}
