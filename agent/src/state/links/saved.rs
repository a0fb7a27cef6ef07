//! The file that keeps the links and their counts.
//!
//! It is not in the agent's database, which is thrown away when it is damaged. A budget that was
//! forgotten in silence would cost money.

use std::{collections::BTreeMap, io, net::SocketAddr, path::Path};

use packmule_bundle::DeviceId;
use packmule_directory::wall_clock;
use packmule_env::{fs, time};
use packmule_router::Millis;
use serde::{Deserialize, Serialize};

use super::{Terms, meter::Meter, spending};
use crate::{
    api::{Error, Result},
    state::clock::{Clock, Reading},
};

const FILE: &str = "links.json";
const VERSION: u8 = 1;
/// A date before 2024 shows a clock that was never set.
const PLAUSIBLE_MS: i64 = 1_704_067_200_000;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Saved {
    version: u8,
    pub(super) links: BTreeMap<String, Meter>,
    /// What peers have said of their ends, the oldest first.
    pub(super) heard: Vec<Heard>,
    /// Where devices were last met over a metered link, the oldest first.
    pub(super) called: Vec<(DeviceId, SocketAddr)>,
    /// Whether it was written after all traffic had stopped.
    is_final: bool,
    clock: Reading,
    boot: String,
    wall_ms: i64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Heard {
    pub(super) address: SocketAddr,
    pub(super) terms: Terms,
    /// Until when its budget is spent.
    pub(super) closed_until: Millis,
    #[serde(skip)]
    pub(super) busy_until: Option<time::Instant>,
}

impl Saved {
    /// What `home` has, if anything, and the clock that its times are of.
    pub(super) fn load(home: &Path) -> Result<(Option<Self>, Clock)> {
        let path = home.join(FILE);
        let unusable = |why: String| {
            Error::failed(format!(
                "cannot read {}: {why}; delete it, and describe your links again with `packmule link set`",
                path.display()
            ))
        };
        let mut saved = match fs::read(&path) {
            Ok(bytes) => Self::decode(&bytes).map_err(unusable)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok((None, Clock::resume(&Reading::default())));
            }
            Err(error) => return Err(unusable(error.to_string())),
        };
        let clock = Clock::resume(&saved.clock);
        // Only the date tells how long the power was off.
        let is_same_boot = !saved.boot.is_empty() && saved.boot == time::boot_id();
        let was_off = !is_same_boot && saved.wall_ms > PLAUSIBLE_MS;
        let off = wall_clock().saturating_sub(saved.wall_ms).try_into().ok().filter(|_| was_off);
        saved.resume(clock.now(), off.unwrap_or(0));
        Ok((Some(saved), clock))
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, String> {
        match serde_json::from_slice::<Self>(bytes).map_err(|error| error.to_string())? {
            saved if saved.version > VERSION => Err("a later release of Packmule wrote it".into()),
            saved => Ok(saved),
        }
    }

    pub(super) fn resume(&mut self, now: Millis, off: Millis) {
        for link in self.links.values_mut() {
            if let Some(budget) = link.settings.budget.filter(|_| !self.is_final) {
                link.spending.add(budget, now, spending::unsaved(budget));
            }
            link.spending.age(off);
        }
        for heard in &mut self.heard {
            heard.terms = heard.terms.bounded();
            heard.closed_until = heard.closed_until.saturating_sub(off);
        }
    }

    /// This blocks.
    pub(super) fn write(self, home: &Path, clock: &Clock, is_final: bool) -> Result<()> {
        let (clock, boot, wall_ms) = (clock.reading(), time::boot_id(), wall_clock());
        let saved = Self { version: VERSION, is_final, clock, boot, wall_ms, ..self };
        let json = serde_json::to_vec(&saved).map_err(io::Error::from)?;
        Ok(fs::replace(home, FILE, 0o600, &json)?)
    }
}
