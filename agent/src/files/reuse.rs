//! Which chunks of a file's last version the next one may use again.

use std::{collections::HashMap, sync::Arc};

use packmule_bundle::{FragmentId, PackId};
use packmule_directory::Need;
use packmule_env::task;
use packmule_vault::{Reusable, Step, placement::Policy};

use super::{Files, Found, reading};
use crate::{api::Result, state::pack_state::PackState};

/// Judges each pack once. Every method blocks.
pub(super) struct Reuse {
    files: Arc<Files>,
    /// The policy of the new versions. If it is the default, a pack under any other will do.
    policy: Policy,
    judged: HashMap<PackId, Standing>,
}

/// How sure it is that a pack will stay readable.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    Unfit,
    /// By a log that may be an old copy, whose holders may have long since let the pack go.
    Presumed,
    Sure,
}

impl Reuse {
    pub(super) fn new(files: &Arc<Files>, policy: Policy) -> Self {
        Self { files: files.clone(), policy, judged: HashMap::new() }
    }

    /// Whether all the content of `old` can stay where it is.
    pub(super) fn all_of(&mut self, old: &Found, needed: Standing) -> Result<bool> {
        old.packs().try_fold(true, |all, pack| Ok(all && self.judge(pack)? >= needed))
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
                Step::Data(piece)
                    if self.judge(pack)? == Standing::Sure && !reusable.offer(pack, &piece) =>
                {
                    break;
                }
                Step::Data(_) => {}
            }
        }
        Ok(reusable)
    }

    /// A write is acknowledged as durable, so it must not depend on a single other device, which
    /// may be lost already.
    fn judge(&mut self, pack: PackId) -> Result<Standing> {
        if let Some(known) = self.judged.get(&pack) {
            return Ok(*known);
        }
        let files = &self.files;
        let standing = files.local.replica.read_blocking(|view| {
            let pack_state = PackState::read(view, pack)?;
            let (health, whole) = (pack_state.health(&files.peers.team()), FragmentId::whole(pack));
            let here = files.local.store.custody.contains(&whole)
                || health.readable && health.holders == [files.local.device];
            let suits =
                self.policy == Policy::default() || self.policy == pack_state.storage.policy;
            let is_used = matches!(view.need(pack)?, Need::Used(_));
            let is_kept = [&files.local.store.held, &files.local.store.pinned]
                .iter()
                .any(|shelf| shelf.contains(&whole));
            Ok(if !suits || !is_used || !here && health.tolerates == 0 {
                Standing::Unfit
            } else if here || is_kept || files.local.replica.is_current(view)? {
                Standing::Sure
            } else {
                Standing::Presumed
            })
        })?;
        self.judged.insert(pack, standing);
        Ok(standing)
    }
}
