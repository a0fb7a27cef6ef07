//! K6: once faults stop, watches catch up, files turn safe, parcels arrive, stations pass
//! on what waits, and space comes back.

use std::time::Duration;

use packmule_agent::api::{Runtime, State, WatchState};

use super::{MEETING, Patience, Player, Team};
use crate::sim::{
    model::{Ending, is_within},
    plan::Slot,
};

/// Holders take turns at a repair, two minutes each.
const PROGRESS: Duration = Duration::from_secs(15 * 60);
/// A pack that is smaller than this, or at least half in use, is not compacted.
const SMALL_PACK: u64 = 128 << 10;

impl Player {
    pub(super) async fn wait_for_watches(&mut self, team: &Team) {
        for &on in &team.devices {
            let Some(watch) = &self.devices[&on].watch else { continue };
            let (folder, files) = (watch.folder.clone(), watch.files.clone());
            // A change is noticed only once the file has rested.
            tokio::time::sleep(Duration::from_secs(2)).await;
            let mut patience = Patience::new(MEETING);
            while patience.pause().await {
                let watches = self.call(on, async |client| client.watches().await).await;
                let watch = watches.into_iter().flatten().find(|it| it.dir == (&*folder).into());
                match watch.filter(|watch| watch.skipped.count == 0).map(|watch| watch.state) {
                    Some(WatchState::Working) => continue,
                    Some(WatchState::Idle) if self.model.is_sound(on) => {
                        files.values().for_each(|content| self.model.record_backed_up(*content));
                    }
                    _ => {}
                }
                break;
            }
        }
    }

    pub(super) async fn check_progress(&mut self, team: &Team, ending: &Ending) {
        if !team.is_complete || self.settings.quota.is_some() {
            return;
        }
        for &on in &team.devices {
            _ = self.call(on, async |client| client.set_battery(Runtime::MAINS).await).await;
            if self.model.has_lost_data(on) {
                let answer =
                    self.call(on, async |client| client.verify(Duration::ZERO).await).await;
                self.tell_command(on, "verify", &answer);
            }
        }
        let mut patience = Patience::new(PROGRESS);
        loop {
            let pending = [
                ("file-never-turns-safe", self.unsafe_file(team).await),
                ("parcel-never-arrives", self.missing_parcel(team).await),
                ("level-never-drains", self.stuck_level(team).await),
                ("space-never-comes-back", self.excess_space(team, ending).await),
            ];
            let pending: Vec<_> =
                pending.into_iter().filter_map(|(kind, it)| Some((kind, it?))).collect();
            if pending.is_empty() || !patience.pause().await {
                return pending
                    .into_iter()
                    .for_each(|(kind, text)| self.model.report("K6", kind, text));
            }
        }
    }

    pub(super) fn holders(&self, team: &Team) -> Vec<Slot> {
        let stores = |slot: &&Slot| self.users[&self.devices[*slot].user].role.stores();
        team.devices.iter().filter(stores).copied().collect()
    }

    async fn unsafe_file(&mut self, team: &Team) -> Option<String> {
        // The widest code that a plan asks for needs three.
        self.holders(team).get(2)?;
        for &on in team.readers.values() {
            if self.status(on).await.is_ok_and(|status| status.files.safe == status.files.total()) {
                continue;
            }
            let Some(screen) = self.look(on).await else { continue };
            for (row, content) in screen.files("/") {
                let stat = self.call(on, async |client| client.stat(&*row.path).await).await;
                let is_owed = !self.model.is_at_stake(content) && !is_within(&row.path, "/shelved");
                if is_owed && stat.is_ok_and(|stat| stat.state != State::Safe) {
                    return Some(format!("d{on} still does not call {} safe", row.path));
                }
            }
        }
        None
    }

    async fn missing_parcel(&self, team: &Team) -> Option<String> {
        'parcels: for parcel in &self.parcels {
            let theirs = self.slots(|device| device.user == parcel.to);
            let is_sound = |slot: &Slot| team.devices.contains(slot) && self.model.is_sound(*slot);
            let is_owed = self.world.elapsed() < parcel.owed_until
                && theirs.iter().chain([&parcel.from]).all(is_sound)
                && self.model.devices_with_losses() <= 1;
            if !is_owed {
                continue;
            }
            for on in theirs {
                let disk = self.devices[&on].machine.disk();
                let inbox = self.call(on, async |client| client.inbox().await).await.ok()?;
                let files = disk.files(inbox.folder.as_ref());
                if files.iter().any(|it| disk.read(it).is_ok_and(|it| it == parcel.content.bytes()))
                {
                    continue 'parcels;
                }
            }
            let (size, to) = (parcel.content.0, self.model.user_name(parcel.to));
            return Some(format!(
                "the {size} bytes that d{} sent are in no inbox of {to}",
                parcel.from
            ));
        }
        None
    }

    /// No holder needs more than a whole copy of every pack that is still in use.
    async fn excess_space(&mut self, team: &Team, ending: &Ending) -> Option<String> {
        let owners = self.users.iter().filter(|(_, user)| user.role.uses_files());
        if owners.into_iter().any(|(user, _)| !ending.users.contains(user))
            || self.model.devices_with_losses() > 0
        {
            return None;
        }
        let kept = ending.found.keys().chain(self.parcels.iter().map(|parcel| &parcel.content));
        let most: u64 = kept.map(|content| (2 * content.0).max(SMALL_PACK) + 4096).sum();
        for on in self.holders(team) {
            let held = self.status(on).await.ok()?.space.held;
            if held > 2 * most + SMALL_PACK {
                return Some(format!("d{on} holds {held} bytes, for versions of at most {most}"));
            }
        }
        None
    }
}
