//! Which chunks of a file's last version the next one may use again.

use std::{collections::HashMap, sync::Arc};

use packmule_bundle::{FragmentId, PackId};
use packmule_directory::Need;
use packmule_vault::{Reusable, Step, placement::Policy};
use tokio::runtime::Handle;

use super::{Found, reading};
use crate::{agent::Services, api::Result, ledger::Ledger};

/// Judges each pack once. Every method blocks.
pub(super) struct Reuse {
    services: Arc<Services>,
    /// The policy of the new versions. If it is the default, a pack under any other will do.
    policy: Policy,
    judged: HashMap<PackId, bool>,
}

impl Reuse {
    pub(super) fn new(services: &Arc<Services>, policy: Policy) -> Self {
        Self { services: services.clone(), policy, judged: HashMap::new() }
    }

    /// Whether all the content of `old` can stay where it is.
    pub(super) fn all_of(&mut self, old: &Found) -> Result<bool> {
        old.packs().try_fold(true, |all, pack| Ok(all && self.allows(pack)?))
    }

    /// The chunks of `old` that can. Those whose part of the manifest is out of reach are left out.
    pub(super) fn chunks_of(&mut self, old: &Found) -> Result<Reusable> {
        let mut reusable = Reusable::default();
        let Ok(mut steps) = reading::steps(old, 0) else { return Ok(reusable) };
        while let Some(step) = steps.next() {
            let Ok(pack) = reading::pack_of(old, &step) else { break };
            match step {
                Step::Page(page) => {
                    _ = Handle::current().block_on(reading::enter(
                        &self.services,
                        pack,
                        &mut steps,
                        &page,
                    ));
                }
                Step::Data(piece) if self.allows(pack)? && !reusable.offer(pack, &piece) => break,
                Step::Data(_) => {}
            }
        }
        Ok(reusable)
    }

    /// A write is acknowledged as durable, so it must not come to hang on one other device, which
    /// may be lost already.
    fn allows(&mut self, pack: PackId) -> Result<bool> {
        if let Some(known) = self.judged.get(&pack) {
            return Ok(*known);
        }
        let services = &self.services;
        let allowed = services.replica.read_blocking(|view| {
            let ledger = Ledger::read(view, pack)?;
            let (health, whole) = (ledger.health(&services.census.team()), FragmentId::whole(pack));
            let here = services.store.custody.contains(&whole)
                || health.readable && health.holders == [services.device];
            let suits = self.policy == Policy::default() || self.policy == ledger.terms.policy;
            // An old copy of a home may count on holders that have long since let the pack go.
            let kept = [&services.store.held, &services.store.pinned];
            let is_certain =
                services.replica.is_current() || kept.iter().any(|shelf| shelf.contains(&whole));
            let spread = health.tolerates > 0 && is_certain;
            Ok(suits && (here || spread) && matches!(view.need(pack)?, Need::Used(_)))
        })?;
        self.judged.insert(pack, allowed);
        Ok(allowed)
    }
}
