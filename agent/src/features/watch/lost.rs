//! Finding the files whose stored content the team has lost, so that a watch stores them again.

use std::collections::{HashMap, HashSet};

use packmule_bundle::PackId;
use packmule_directory::{Item, View};

use crate::{api::Result, state::Local};

const MAX_PACKS: usize = 16_384;

/// Judges each pack once.
#[derive(Default)]
pub(super) struct LostPacks(HashMap<PackId, bool>);

impl LostPacks {
    /// Whether this device wrote the version of `item`, and too few of its fragments are left
    /// anywhere.
    pub(super) fn covers(&mut self, local: &Local, view: &View, item: &Item) -> Result<bool> {
        let Some(version) = view.version(item)?.filter(|it| it.device == view.device()) else {
            return Ok(false);
        };
        if self.0.len() > MAX_PACKS {
            self.0.clear();
        }
        for &(pack, _) in &version.packs {
            let lost = match self.0.get(&pack) {
                Some(lost) => *lost,
                // The store is checked first: it drops a pack only after the receipts are in, so
                // this order cannot miss both.
                None => {
                    !local.store.has_pack(pack)
                        && !local.replica.read_blocking(|view| is_signed_for(view, pack))?
                }
            };
            self.0.insert(pack, lost);
            if lost {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn is_signed_for(view: &View, pack: PackId) -> Result<bool> {
    let held: HashSet<_> =
        view.whereabouts(pack)?.held.into_iter().map(|(fragment, _)| fragment).collect();
    Ok(held.iter().any(|one| held.iter().filter(|other| other.k == one.k).count() >= one.k.into()))
}
