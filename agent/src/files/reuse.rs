//! Which chunks of a file's last version the next one may use again.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::Arc,
};

use packmule_bundle::{FragmentId, PackId};
use packmule_directory::{Need, View};
use packmule_env::task;
use packmule_vault::{ChunkRef, Reusable, Step, placement::Policy};

use super::{Files, Found, reading};
use crate::{
    api::Result,
    packs::custody::{
        MAX_LOOSE,
        old_packs::{self, Backing},
    },
    state::pack_state::PackState,
};

/// Judges each pack once. It must live until the new versions are written. Every method blocks.
pub(super) struct Reuse {
    files: Arc<Files>,
    /// The policy of the new versions. If it is the default, a pack under any other will do.
    policy: Policy,
    suits: HashMap<PackId, bool>,
    backings: HashMap<PackId, Backing>,
}

impl Reuse {
    pub(super) fn new(files: &Arc<Files>, policy: Policy) -> Self {
        Self { files: files.clone(), policy, suits: HashMap::new(), backings: HashMap::new() }
    }

    /// Whether all the content of `old` can stay where it is.
    pub(super) fn suits_all_of(&mut self, old: &Found) -> Result<bool> {
        old.packs().try_fold(true, |all, pack| Ok(all && self.suits(pack)?))
    }

    /// Whether a new version may name all the packs of `old` with no copy of their chunks.
    pub(super) fn backs_all_of(&mut self, old: &Found) -> Result<bool> {
        old.packs()
            .try_fold(true, |all, pack| Ok(all && !self.is_loose(pack)? && self.is_backed(pack)?))
    }

    /// The chunks of `old` that can be reused. Those whose manifest page is out of reach are left
    /// out.
    pub(super) fn chunks_of(&mut self, old: &Found) -> Result<Reusable> {
        let mut reusable = Reusable::default();
        let Ok(mut steps) = reading::steps(old, 0) else { return Ok(reusable) };
        while let Some(step) = steps.next() {
            let Ok(pack) = reading::pack_of(old, &step) else { break };
            match step {
                Step::Page(page) => {
                    _ = task::block_on(reading::enter(
                        &self.files.fetcher,
                        pack,
                        &mut steps,
                        &page,
                    ));
                }
                Step::Data(_) if !self.suits(pack)? || self.is_loose(pack)? => {}
                Step::Data(piece) if !reusable.offer(pack, &piece) => break,
                Step::Data(_) => {}
            }
        }
        Ok(reusable)
    }

    /// Makes sure that `chunk` of `pack`, whose content is `plain`, cannot be lost with that pack.
    /// If that fails, the chunk must be stored again.
    pub(super) fn secure(&mut self, pack: PackId, chunk: &ChunkRef, plain: &[u8]) -> bool {
        let secured = self.is_backed(pack).and_then(|is_backed| {
            Ok(is_backed || self.files.local.store.keep_reused(pack, chunk, plain)?)
        });
        secured.inspect_err(|error| tracing::debug!("cannot reuse a chunk: {error}")) == Ok(true)
    }

    /// Nothing builds on a loose pack, since it may be released before the new version is written.
    fn is_loose(&self, pack: PackId) -> Result<bool> {
        let has_no_layout = |view: &View| Ok(view.whereabouts(pack)?.layouts.is_empty());
        Ok(pack.size() <= MAX_LOOSE && self.files.local.replica.read_blocking(has_no_layout)?)
    }

    fn is_backed(&mut self, pack: PackId) -> Result<bool> {
        Ok(!match self.backings.entry(pack) {
            Entry::Occupied(known) => known.get().is_lacking(),
            Entry::Vacant(new) => {
                new.insert(old_packs::back(&self.files.custody, pack)?).is_lacking()
            }
        })
    }

    /// A write is acknowledged as durable, so it must not depend on a single other device, which
    /// may be lost already.
    fn suits(&mut self, pack: PackId) -> Result<bool> {
        if let Some(known) = self.suits.get(&pack) {
            return Ok(*known);
        }
        let local = &self.files.local;
        let suits = local.replica.read_blocking(|view| {
            let pack_state = PackState::read(view, pack)?;
            let health = pack_state.health(&self.files.peers.team());
            let is_here = local.store.custody.contains(&FragmentId::whole(pack))
                || health.readable && health.holders == [local.device];
            Ok((self.policy == Policy::default() || self.policy == pack_state.storage.policy)
                && matches!(view.need(pack)?, Need::Used(_))
                && (is_here || health.tolerates > 0))
        })?;
        self.suits.insert(pack, suits);
        Ok(suits)
    }
}
