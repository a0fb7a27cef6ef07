//! Keeping a whole pack that was read or fetched.

use std::sync::Arc;

use packmule_bundle::{FragmentId, PackId};
use packmule_vault::{Pack, Shelf};

use super::{Store, is_sound};
use crate::api::Result;

/// Why a whole pack is kept. This decides its shelf, and the room that it may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    /// This device supplies the holders of a new layout.
    Custody,
    /// It was shared with or sent to this user, or waits here for another.
    Pushed,
    Pinned,
    /// It waits for a base station's uplink.
    Upload,
    /// It waits for the next level of a station.
    Staged,
}

impl Store {
    /// Puts `pack` on its shelf, and says whether there was room. If a sound copy is held or in
    /// custody, the two share one file.
    pub(crate) fn keep_whole(self: &Arc<Self>, pack: &Pack, reason: Reason) -> Result<bool> {
        let (whole, size) = (FragmentId::whole(pack.id()), pack.bytes().len() as u64);
        let (shelf, room) = match reason {
            Reason::Custody => (&self.custody, self.reserve_own(size)),
            Reason::Pushed => (&self.pushed, self.reserve_own(size)),
            Reason::Pinned => (&self.pinned, self.reserve(size)),
            Reason::Staged => (&self.staged, self.reserve(size)),
            Reason::Upload => (&self.asked, self.reserve(size)),
        };
        let Some(_room) = room else { return Ok(false) };
        let link = |from| is_sound(from, whole) && shelf.link(&whole, from, &whole).is_ok();
        if !shelf.contains(&whole) && ![&self.held, &self.custody].into_iter().any(link) {
            shelf.put(&whole, pack.hash(), pack.bytes())?;
        }
        // The other two are kept only for a while, and may be read again afterwards.
        if matches!(reason, Reason::Pushed | Reason::Pinned | Reason::Staged) {
            self.uncache(pack.id());
        }
        Ok(true)
    }

    /// Takes `pack` into custody if a sound copy of all of it is here, and says whether it is in
    /// custody now. The two share one file.
    pub(crate) fn take_back_into_custody(&self, pack: PackId) -> bool {
        let whole = FragmentId::whole(pack);
        let link = |from: &Shelf<_>| {
            from.contains(&whole)
                && is_sound(from, whole)
                && self.custody.link(&whole, from, &whole).is_ok()
        };
        let is_kept = self.custody.contains(&whole) || self.shelves().into_iter().any(link);
        if is_kept {
            self.uncache(pack);
        }
        is_kept
    }
}
