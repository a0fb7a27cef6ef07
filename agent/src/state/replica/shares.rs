//! Limiting how much of the log one member takes, and how fast.
//!
//! A member's entries are refused only where that member's own device offers them. Once any other
//! device has them they spread freely, since everyone's later entries build on them.

use std::{collections::BTreeMap, sync::Mutex, time::Duration};

use packmule_bundle::UserId;
use packmule_directory::{Record, Topic, View};
use packmule_env::time::Instant;

use super::Replica;
use crate::{
    api::{Error, ErrorKind, HeldBack, Named, Result},
    state::tasks::lock,
};

/// About eight million small files.
const DEFAULT_SHARE: u64 = 4 << 30;
/// A quarter of the share can be added at once, and again in this time.
const PERIOD: Duration = Duration::from_secs(86_400);
/// Beyond the share, entries cost this many times as much. A purge then still gets through in time.
const SURCHARGE: f64 = 250.0;

pub(super) struct Shares {
    limit: u64,
    /// When each member's recent entries will have been paid off.
    paid_off: Mutex<BTreeMap<UserId, Instant>>,
}

impl Shares {
    pub(super) fn new(limit: Option<u64>) -> Self {
        Self { limit: limit.unwrap_or(DEFAULT_SHARE).max(1), paid_off: Mutex::default() }
    }

    fn allows(&self, user: UserId, now: Instant) -> bool {
        lock(&self.paid_off).get(&user).is_none_or(|it| *it < now + PERIOD)
    }

    /// `share` is what the user has with those `bytes`.
    fn charge(&self, user: UserId, bytes: u64, share: u64, now: Instant) {
        let weight = if share > self.limit { SURCHARGE } else { 1.0 };
        let cost = PERIOD.mul_f64((4.0 * weight * bytes as f64 / self.limit as f64).min(30.0));
        let mut all = lock(&self.paid_off);
        let paid_off = all.entry(user).or_insert(now);
        *paid_off = now.max(*paid_off) + cost;
    }
}

fn held_in(note: &[u8]) -> impl Iterator<Item = UserId> {
    note.as_chunks().0.iter().map(|id| UserId::from_bytes(*id))
}

/// The members whose entries wait, as far as the log says.
pub(crate) fn held_back(view: &View) -> Result<Vec<HeldBack>> {
    let (roster, mut held) = (view.roster(), BTreeMap::<_, Vec<_>>::new());
    for device in roster.devices().filter(|device| !device.retired) {
        for user in held_in(&view.note(device.id, Topic::HeldBack)?) {
            if roster.member(user).is_some_and(|member| !member.removed) {
                held.entry(user).or_default().push(Named::new(device.id, roster));
            }
        }
    }
    let describe = |(guid, by)| HeldBack { guid, name: roster.user_name(guid), by };
    Ok(held.into_iter().map(describe).collect())
}

impl Replica {
    /// Fails if no more entries are to be taken from the devices of `user`. The team is told when that
    /// begins and ends.
    pub(crate) fn check_share_blocking(&self, user: UserId) -> Result<()> {
        let is_allowed = self.0.shares.allows(user, Instant::now());
        let noted = |view: &View| -> Result<Vec<_>> {
            Ok(held_in(&view.note(view.device(), Topic::HeldBack)?).collect())
        };
        if self.read_blocking(noted)?.contains(&user) == is_allowed {
            self.edit_blocking(|editor| {
                let mut held = noted(&editor.view())?;
                held.retain(|other| *other != user);
                held.extend((!is_allowed).then_some(user));
                let latest = held.iter().rev().take(Topic::HeldBack.limit() / size_of::<UserId>());
                let note = latest.rev().flat_map(|user| *user.as_bytes()).collect();
                Ok(editor.record(Record::Note(Topic::HeldBack, note))?)
            })?;
        }
        if is_allowed {
            return Ok(());
        }
        let name = self.roster().user_name(user);
        Err(Error::new(
            ErrorKind::Full,
            format!("{name}'s changes wait, as they are over --log-share"),
        ))
    }

    /// As [`Self::ingest_blocking`], for entries that a device of `user` has brought.
    pub(crate) fn ingest_from_blocking(
        &self,
        user: UserId,
        entries: &[Vec<u8>],
        more: bool,
    ) -> Result<Option<usize>> {
        if !entries.is_empty() {
            self.check_share_blocking(user)?;
        }
        // Whoever brings the entries of strangers answers for them.
        let shares = || [Some(user), None].map(|of| self.0.directory.share_of_log(of));
        let (before, new) = (shares().iter().sum(), self.ingest_blocking(entries, more));
        let [own, strangers] = shares();
        self.0.shares.charge(user, (own + strangers).saturating_sub(before), own, Instant::now());
        new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_waits_for_its_rate_and_trickles_beyond_its_share_and_others_go_on() {
        let (shares, now) = (Shares::new(Some(4000)), Instant::now());
        let [flooder, other] = [1, 2].map(|id| UserId::from_bytes([id; 20]));
        shares.charge(flooder, 999, 999, now);
        assert!(shares.allows(flooder, now));
        shares.charge(flooder, 501, 1500, now);
        assert!(!shares.allows(flooder, now + PERIOD / 3));
        assert!(shares.allows(other, now));
        assert!(shares.allows(flooder, now + PERIOD * 2 / 3));
        shares.charge(other, 20, 4001, now);
        assert!(!shares.allows(other, now + PERIOD * 3) && shares.allows(other, now + PERIOD * 5));
    }
}
