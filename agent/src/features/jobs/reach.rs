//! Which packs this device can read now.

use std::collections::BTreeMap;

use packmule_bundle::PackId;
use packmule_directory::View;

use crate::{api::Result, files::Files, packs::fetch, state::pack_state::PackState};

/// Looks each pack up once, since many small files share one. Its methods block.
pub(super) struct Reach<'a> {
    files: &'a Files,
    view: &'a View<'a>,
    known: BTreeMap<PackId, bool>,
}

impl<'a> Reach<'a> {
    pub(super) fn new(files: &'a Files, view: &'a View<'a>) -> Self {
        Self { files, view, known: BTreeMap::new() }
    }

    pub(super) fn has(&mut self, pack: PackId) -> Result<bool> {
        if let Some(known) = self.known.get(&pack) {
            return Ok(*known);
        }
        let waits_for = fetch::waits_for(&self.files.fetcher, PackState::read(self.view, pack)?);
        Ok(*self.known.entry(pack).or_insert(waits_for.is_none()))
    }

    pub(super) fn has_all(&mut self, packs: impl IntoIterator<Item = PackId>) -> Result<bool> {
        packs.into_iter().try_fold(true, |all, pack| Ok(all && self.has(pack)?))
    }
}
