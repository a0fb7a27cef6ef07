//! How a device learns that it is out of the team.
//!
//! Devices that know of it refuse to share the log with it, so it has only their word. It takes
//! that from a device of the team, and keeps it until its own log can decide.

use std::{io, path::Path, sync::Arc};

use packmule_bundle::{DeviceId, Format, UserId};
use packmule_env::fs;
use serde::{Deserialize, Serialize};

use super::{Event, Identity, Roster};
use crate::{EntryId, Error, View, error::Result, log::Author};

const FILE: &str = "dismissal";

/// Another device's word that this one is out.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Dismissal {
    pub(crate) by: DeviceId,
    /// The entry that took it out. The first release does not say.
    pub(crate) entry: Option<EntryId>,
}

impl Format for Dismissal {
    const NAME: &'static str = "dismissal";
    const LIMIT: usize = 64;
}

impl Dismissal {
    /// One that cannot be read is given again at the next try at a contact.
    pub(super) fn load(home: &Path) -> Option<Self> {
        Self::decode(&fs::read(home.join(FILE)).ok()?).ok()
    }

    pub(super) fn save(dismissal: Option<Self>, home: &Path) -> io::Result<()> {
        match dismissal {
            Some(dismissal) => fs::replace(home, FILE, 0o600, &dismissal.encode()),
            None if fs::exists(home.join(FILE)) => fs::remove_file(home.join(FILE)),
            None => Ok(()),
        }
    }
}

impl View<'_> {
    /// Fails if this device is out of the team.
    pub fn check_in_team(&self) -> Result<()> {
        self.roster().why_out().map_or(Ok(()), |why| Err(Error::Denied(why.into())))
    }
}

impl Roster {
    /// If this device is out of the team: why, and what its user can do.
    pub fn why_out(&self) -> Option<&str> {
        self.why_out.as_deref()
    }

    /// The device on whose word this one takes itself to be out.
    pub fn dismissed_by(&self) -> Option<DeviceId> {
        self.dismissed_by
    }

    /// The entry that took this device, or its user, out of the team.
    pub fn removal_of(&self, device: DeviceId, user: UserId) -> Option<EntryId> {
        self.cuts.iter().find(|cut| cut.hits(Author { device, user })).map(|cut| cut.entry)
    }

    pub(super) fn note_if_out(&mut self, events: &[Arc<Event>], me: &Identity) {
        const REJOIN: &str = "get a new invitation and run `packmule join TOKEN` here";
        const RECOVER: &str = "run `packmule recover` with another home folder";
        let is_retired = |device| self.device(device).is_some_and(|device| device.retired);
        let believed = me.dismissal.filter(|Dismissal { by, entry }| {
            !is_retired(*by) && events.iter().all(|event| Some(event.entry()) != *entry)
        });
        let (why, next) = if self.member(me.user()).is_some_and(|member| member.removed) {
            ("you were removed".into(), format!("To come back, {REJOIN}"))
        } else if is_retired(me.device()) {
            ("it was retired".into(), format!("To come back, {RECOVER}"))
        } else if let Some(Dismissal { by, .. }) = believed {
            let next = format!("If you were removed, {REJOIN}. If it was retired, {RECOVER}");
            (format!("{} says so", self.device_name(by)), next)
        } else {
            return;
        };
        self.dismissed_by = believed.map(|dismissal| dismissal.by);
        self.why_out = Some(format!(
            "this device is out of the team ({why}), so it stores and sends nothing, and what it shows may be old. {next}"
        ));
    }
}
