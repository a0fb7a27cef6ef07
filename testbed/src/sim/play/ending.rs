//! The end of a run: faults stop, everyone meets, and each user reads all that they can list.

mod levels;
mod progress;
mod secrecy;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use packmule_agent::api::{Get, HolderCheck, Role, Select, State, Status, Unchecked};
use tokio::time::sleep;

use super::{Answer, Device, HOME, Player, Presence};
use crate::sim::{
    model::{Ending, Roll, Screen},
    plan::{Content, MAX_DEVICES, Slot},
};

/// How long devices get to agree. One that was turned away dials again after 10 s.
const MEETING: Duration = Duration::from_secs(40);
/// The `--wait` of the last reads.
const READING: Duration = Duration::from_secs(20);

/// Pauses that grow, so that a long wait takes few looks.
pub(super) struct Patience {
    left: Duration,
    pause: Duration,
}

impl Patience {
    pub(super) fn new(left: Duration) -> Self {
        Self { left, pause: Duration::from_millis(50) }
    }

    /// Pauses, unless the time is up.
    pub(super) async fn pause(&mut self) -> bool {
        let pause = self.pause.min(self.left);
        (self.left, self.pause) = (self.left - pause, self.pause * 3 / 2);
        sleep(pause).await;
        !pause.is_zero()
    }
}

/// The devices that are in the team at the end.
struct Team {
    devices: Vec<Slot>,
    /// One of them for each user who has files.
    readers: BTreeMap<Slot, Slot>,
    /// Whether all that the team still counts on are among them.
    is_complete: bool,
}

impl Player {
    pub(super) async fn end(&mut self) {
        self.stop_faults().await;
        let Some(team) = self.meet().await else { return };
        self.confirm_members(&team.devices).await;
        self.give_phrases(&team.devices).await;
        self.wait_for_watches(&team).await;
        self.wait_for_two_way(&team.devices, team.is_complete).await;
        self.agree(&team.devices).await;
        // Nothing but a proof can tell that a holder's disk has lost a fragment.
        if let Some(&on) = team.devices.first().filter(|_| self.model.has_damage()) {
            self.hear_every_holder(on, &team.devices).await;
            self.agree(&team.devices).await;
        }
        let mut ending = Ending { is_complete: team.is_complete, ..Ending::default() };
        for (&user, &on) in &team.readers {
            self.read_all(on, &mut ending).await.inspect(|()| _ = ending.users.insert(user));
        }
        self.model.set_time(self.world.elapsed());
        self.model.judge(&ending);
        self.judge_two_way(&ending);
        self.compare_listings(&team).await;
        self.check_jobs(&team.devices).await;
        self.check_progress(&team, &ending).await;
        let excluded = self.excluded(&team).await;
        for &on in &excluded {
            self.check_told(on).await;
        }
        self.devices.values().for_each(|device| device.machine.power_off());
        self.check_disks();
        self.check_keys(&excluded).await;
    }

    async fn stop_faults(&mut self) {
        self.spring_traps();
        self.mend();
        self.tell("faults stop, and everyone meets".into());
        for (slot, device) in &mut self.devices {
            device.machine.set_clock_error(0);
            if device.original != *slot {
                device.machine.power_off();
                device.presence = Presence::Lost;
            }
        }
        // A restart would show the agent what is missing from its disk, so only those that may be
        // stuck after an I/O error or with a damaged database get one, and those with a new setting.
        let has_new_share = self.settings.log_share.take().is_some();
        for slot in self.slots(|device| device.presence != Presence::Lost) {
            if self.devices[&slot].is_shaken || has_new_share {
                self.stop(slot).await;
            }
            self.start_unlocked(slot).await;
        }
        let stranded = self.users.iter().filter(|(user, it)| {
            let mut own = self.devices.values().filter(|device| device.user == **user);
            it.role.uses_files() && !own.any(|device| self.is_candidate(device))
        });
        let stranded: Vec<_> = stranded.map(|(user, _)| *user).collect();
        for user in
            stranded.into_iter().filter(|user| !self.model.is_removed(*user)).collect::<Vec<_>>()
        {
            let slot = self.devices.last_key_value().map_or(0, |(slot, _)| slot + 1);
            self.recover(slot.max(MAX_DEVICES), user, None).await;
        }
    }

    fn is_candidate(&self, device: &Device) -> bool {
        device.is_running() && !self.model.is_out(device.original)
    }

    async fn statuses(&mut self, slots: &[Slot]) -> BTreeMap<Slot, Status> {
        let mut statuses = BTreeMap::new();
        for &slot in slots {
            statuses.extend(self.status(slot).await.ok().map(|status| (slot, status)));
        }
        statuses
    }

    /// Waits until `slots` have the same log, and says whether they do.
    async fn agree(&mut self, slots: &[Slot]) -> bool {
        let mut patience = Patience::new(MEETING);
        while patience.pause().await {
            let statuses = self.statuses(slots).await;
            let is_waiting = |status: &&Status| status.joined || status.refusal.is_none();
            let heads = statuses.values().filter(is_waiting).map(|status| status.log.heads);
            if heads.collect::<BTreeSet<_>>().len() <= 1 {
                return true;
            }
        }
        false
    }

    /// Asks for proofs until the answer names none of `holders` as unheard. Equal logs do not show
    /// that devices are in contact, since they may have been equal before a restart.
    async fn hear_every_holder(&mut self, on: Slot, holders: &[Slot]) {
        let holders = Vec::from_iter(holders.iter().map(|slot| self.devices[slot].id));
        let is_unheard = |check: &HolderCheck| {
            matches!(check.why, Some(Unchecked::OutOfReach | Unchecked::NoAnswer))
                && holders.contains(&check.device)
        };
        let mut patience = Patience::new(MEETING);
        while self.verify_holders(on).await.is_none_or(|checks| checks.iter().any(is_unheard))
            && patience.pause().await
        {}
    }

    /// Finds out who is in the team, by the word of the largest group that agrees.
    async fn meet(&mut self) -> Option<Team> {
        let candidates = self.slots(|device| self.is_candidate(device));
        self.agree(&candidates).await;
        let mut statuses = self.statuses(&candidates).await;
        statuses.retain(|_, status| status.joined);
        let agreeing =
            |one: &Status| statuses.values().filter(|it| it.log.heads == one.log.heads).count();
        let (&witness, _) =
            statuses.iter().rev().max_by_key(|(_, it)| (!it.retired, agreeing(it)))?;
        let listed = self.call(witness, async |client| client.devices().await).await.ok()?;
        let slots = |retired: bool| -> BTreeSet<_> {
            let is_listed = |id| listed.iter().any(|it| it.device == id && it.retired == retired);
            self.devices.values().filter(|it| is_listed(it.id)).map(|it| it.original).collect()
        };
        let (devices, retired) = (slots(false), slots(true));
        let members = self.call(witness, async |client| client.members().await).await.ok()?;
        let mut roll = Roll { devices, retired, ..Roll::default() };
        for (slot, user) in &self.users {
            let member = members.iter().find(|it| it.guid == user.guid && !it.removed);
            roll.users.extend(member.map(|_| *slot));
            roll.admins.extend(member.filter(|it| it.role == Role::Admin).map(|_| *slot));
        }
        self.model.judge_roll(&roll, &statuses.keys().copied().collect());

        let devices: Vec<_> = statuses.into_keys().filter(|it| roll.devices.contains(it)).collect();
        if !self.agree(&devices).await {
            self.model.report("K6", "replicas-never-agree", "the logs of the devices still differ");
            return None;
        }
        let users = devices.iter().rev().map(|slot| (self.devices[slot].user, *slot));
        let readers = users.filter(|(user, _)| self.users[user].role.uses_files()).collect();
        Some(Team { is_complete: devices.len() == roll.devices.len(), devices, readers })
    }

    /// A listing at a quiet moment, which the model is shown too.
    async fn look_at_rest(&mut self, on: Slot) -> Option<Screen> {
        let mut patience = Patience::new(MEETING);
        loop {
            if let Some(screen) = self.look(on).await {
                self.model.see(on, &screen);
                return Some(screen);
            } else if !patience.pause().await {
                return None;
            }
        }
    }

    async fn read_all(&mut self, on: Slot, ending: &mut Ending) -> Option<()> {
        for row in self.look_at_rest(on).await?.rows.iter().filter(|row| row.content.is_some()) {
            let versions =
                self.call(on, async |client| client.versions(&*row.path).await?.collect().await);
            for version in versions.await.unwrap_or_default() {
                let content = Content(version.size);
                let is_read = ending.found.contains_key(&content);
                let found = ending.found.entry(content).or_default();
                found.is_live |= !row.is_deleted && row.content == Some(content);
                // Each reader needs a key of their own, which a small file shows as well.
                if found.trouble.is_some() || is_read && content.is_large() {
                    continue;
                }
                let mut select = Select::from(&*row.path);
                select.version = Some(version.version.to_string());
                let stat = self.call(on, async |client| client.stat(select.clone()).await).await;
                found.is_called_safe = stat.is_ok_and(|stat| stat.state == State::Safe);
                match self.read(on, &select).await {
                    Ok(bytes) if bytes == content.bytes() => self.outcome.versions_read += 1,
                    Ok(_) => self.model.report(
                        "K1",
                        "wrong-bytes",
                        format!("d{on} read {} wrongly", row.path),
                    ),
                    // It may have expired since it was listed.
                    Err(_)
                        if self
                            .call(on, async |client| client.entry(select).await)
                            .await
                            .is_err() => {}
                    Err(error) => found.trouble = Some(format!("d{on} cannot read it: {error}")),
                }
            }
            // What expired between the listing and the reading was there all the same.
            row.versions.iter().for_each(|content| _ = ending.found.entry(*content).or_default());
        }
        Some(())
    }

    pub(super) async fn read(&self, on: Slot, select: &Select) -> Answer<Vec<u8>> {
        let mut get = Get::from(select.clone());
        get.wait_s = Some(READING.into());
        self.call(on, async |client| {
            let (mut content, mut bytes) = (client.read(get, ..).await?, Vec::new());
            while let Some(data) = content.next().await? {
                bytes.extend_from_slice(&data);
            }
            // No two contents have one size.
            match content.entry().properties.get("size") {
                Some(size) if size != bytes.len().to_string() => {
                    Err(packmule_agent::api::Error::new(
                        packmule_agent::api::ErrorKind::Failed,
                        "it has the properties of other content",
                    ))
                }
                _ => Ok(bytes),
            }
        })
        .await
    }

    /// K6: with the same log, all devices of a user show the same files.
    async fn compare_listings(&mut self, team: &Team) {
        for &other in &team.devices {
            let first =
                team.readers.get(&self.devices[&other].user).filter(|first| **first != other);
            let Some(&first) = first else { continue };
            let (one, two) = (self.look_at_rest(first).await, self.look_at_rest(other).await);
            let Some((one, two)) = one.zip(two).filter(|(one, two)| one.heads == two.heads) else {
                continue;
            };
            let rows = |screen: Screen| -> BTreeSet<_> {
                screen.rows.into_iter().map(|row| (row.path, row.content)).collect()
            };
            if let Some((path, _)) = rows(one).symmetric_difference(&rows(two)).next() {
                let text = format!(
                    "d{first} and d{other} have one user and one log, and differ at {path}"
                );
                self.model.report("K6", "devices-of-one-user-differ", text);
            }
        }
    }

    /// The devices that had files, were named in a removal or a retirement, and are out.
    async fn excluded(&self, team: &Team) -> Vec<Slot> {
        let Some(&witness) = team.devices.first() else { return Vec::new() };
        let listed = self.call(witness, async |client| client.devices().await).await;
        let is_out = |id| listed.iter().flatten().any(|it| it.device == id && it.retired);
        let mut excluded = self.slots(|it| is_out(it.id) && self.users[&it.user].role.uses_files());
        excluded.retain(|slot| self.model.is_named(*slot));
        excluded
    }

    /// K4: a device that was told that it is out takes no writes.
    async fn check_told(&mut self, on: Slot) -> Option<()> {
        let status = self.status(on).await.ok()?;
        status.refusal.filter(|why| why.contains("this device away: it was removed"))?;
        let answer = self.call(on, async |client| client.mkdir("after-the-end", None).await).await;
        self.tell_command(on, "mkdir after-the-end", &answer);
        if answer.is_ok() {
            let text = format!("d{on} has been turned away as removed, and still takes writes");
            self.model.report("K4", "removed-device-takes-writes", text);
        }
        Some(())
    }
}
