//! K6 for cache levels: a station passes everything up to a bucket, or says why it cannot.

use super::{Player, Team};
use crate::sim::plan::Slot;

impl Player {
    pub(super) async fn stuck_level(&mut self, team: &Team) -> Option<String> {
        let holders = self.holders(team);
        for &on in &holders {
            let Some(has_bucket) = self.leads_to_bucket(on, team, &holders) else { continue };
            let status = self.status(on).await.ok()?;
            let Some(own) = status.levels.iter().find(|level| level.device == status.device) else {
                return Some(format!("d{on} does not show itself as a level"));
            };
            let is_selective = matches!(self.devices[&on].upstream, Some((_, Some(_))));
            // What lost devices had may be gone, and is then waited for in vain.
            let waits = own.counts.is_none_or(|counts| counts.packs_waiting > 0)
                && self.model.devices_with_losses() == 0;
            let why = match &own.trouble {
                None if !has_bucket => "does not say that no bucket is behind it".into(),
                Some(trouble) if has_bucket && !is_selective => format!("says {trouble:?}"),
                _ if has_bucket && waits => format!("still has {:?}", own.counts),
                _ => continue,
            };
            return Some(format!("d{on} {why}"));
        }
        None
    }

    /// Whether the upstreams that users gave lead from `level` to a bucket. `None` if it has no
    /// upstream, or they lead to a device that has left, whose last word the team may not have heard.
    fn leads_to_bucket(&self, level: Slot, team: &Team, holders: &[Slot]) -> Option<bool> {
        let (mut at, mut passed) = (self.devices[&level].upstream.as_ref()?.0, vec![level]);
        loop {
            let device = self.devices.get(&at).filter(|_| team.devices.contains(&at))?;
            match &device.upstream {
                _ if passed.contains(&at) || !holders.contains(&at) => return Some(false),
                Some((next, _)) => passed.push(std::mem::replace(&mut at, *next)),
                None => return Some(device.is_station),
            }
        }
    }
}
