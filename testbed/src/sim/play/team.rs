//! Making devices, and commands on who is in the team.

use std::{path::Path, time::Duration};

use packmule_agent::{
    api::{Error, ErrorKind, Invite, Role, Status},
    setup::{self, Created, Names},
};
use tokio::time::sleep;

use super::{Answer, Device, HOME, Player, Presence, SYNC_PAUSES, User};
use crate::sim::{
    engine::Machine,
    model::{CommandId, Subject},
    plan::{Slot, TeamCommand},
};

const NAMES: [&str; 12] =
    ["ana", "ben", "cai", "dee", "eli", "fay", "gus", "hal", "ida", "jo", "kim", "lou"];

#[derive(Clone)]
pub(super) struct Token {
    pub(super) id: String,
    pub(super) text: String,
    role: Role,
    pub(super) revocation: Option<CommandId>,
    /// It was made on a device that had been taken out.
    is_suspect: bool,
}

impl Player {
    pub(super) async fn found_team(&mut self) {
        let machine = self.world.add_machine("d0");
        let names = Names::new(Some(NAMES[0].into()), Some("d0".into()));
        let created = set_up(&machine, move |home| setup::init(home, &names)).await;
        self.tell_command(0, &format!("init --name {}", NAMES[0]), &created);
        if let Ok(created) = created {
            self.add_user(0, &created, Role::Admin, None);
            self.model.add_user(0, NAMES[0], false);
            self.add_device(0, machine, &created, 0).await;
        } else {
            self.model.report("K6", "team-cannot-be-founded", "`init` failed on an empty disk");
        }
    }

    pub(super) async fn team_command(&mut self, on: Slot, command: &TeamCommand) -> Option<()> {
        match *command {
            TeamCommand::Join { token, name_of } => self.join(on, token, name_of).await,
            TeamCommand::Recover { user, guardian } => self.recover(on, user, guardian).await,
            TeamCommand::Rejoin { token } => self.rejoin(on, token).await,
            TeamCommand::Revoke { token } => self.revoke(on, token).await,
            TeamCommand::SetRole { user, admin } => self.set_role(on, user, admin).await,
            TeamCommand::Invite { token, role, uses } => {
                self.start_unlocked(on).await?;
                let mut invite = Invite::default();
                (invite.role, invite.uses) = (role, uses);
                let answer = self.call(on, async |client| client.invite(&invite).await).await;
                self.tell_command(
                    on,
                    &format!("invite --role {role} --uses {uses} > token{token}"),
                    &answer,
                );
                let is_suspect = self.model.is_named(self.devices[&on].original);
                let made = answer.ok()?;
                let (id, text) = (made.id?, made.token);
                self.tokens.insert(token, Token { id, text, role, revocation: None, is_suspect });
                Some(())
            }
            TeamCommand::SetGuardian { guardian } => {
                self.start_unlocked(on).await?;
                let guardian = self.devices.get(&guardian)?.user;
                let phrase = &self.users[&self.devices[&on].user].phrase;
                let users = [self.users[&guardian].guid.to_string()];
                let answer =
                    self.call(on, async |client| client.set_guardians(phrase, 1, &users).await);
                let (answer, name) = (answer.await, self.model.user_name(guardian));
                self.tell_command(on, &format!("guardians set --threshold 1 {name}"), &answer);
                Some(())
            }
            TeamCommand::Upgrade { force } => {
                self.start_unlocked(on).await?;
                let answer = self
                    .call(on, async |client| match force {
                        true => client.raise_format_level().await,
                        false => client.format_level().await,
                    })
                    .await;
                self.tell_command(on, if force { "upgrade --force" } else { "upgrade" }, &answer);
                Some(())
            }
            TeamCommand::Remove { user } => {
                let user = self.devices.get(&user)?.user;
                self.exclude(on, Subject::User(user)).await
            }
            TeamCommand::Retire { device, phrase } => {
                let device = self.devices.get(&device)?.original;
                self.exclude(on, Subject::Device { device, with_phrase: phrase }).await
            }
        }
    }

    async fn join(&mut self, on: Slot, token: usize, name_of: Option<Slot>) -> Option<()> {
        let Token { text, role, revocation, is_suspect, .. } = self.tokens.get(&token)?.clone();
        let namesake = name_of.and_then(|slot| self.devices.get(&slot)).map(|device| device.user);
        let name =
            namesake.map_or(NAMES[on % NAMES.len()], |user| self.model.user_name(user)).to_owned();
        let (is_retry, machine) = match self.devices.contains_key(&on) {
            true => (true, self.give_up_joining(on).await?),
            false => (false, self.world.add_machine(&format!("d{on}"))),
        };
        let returns = namesake.filter(|user| self.users[user].token == Some(token));
        let is_return = match returns {
            Some(user) => self.is_known_as_removed(user).await,
            None => false,
        };
        let is_revoked = self.is_known_as_revoked(revocation).await && !is_retry;
        let names = Names::new(Some(name.clone()), Some(format!("d{on}")));
        let created = set_up(&machine, move |home| setup::join(home, &text, &names)).await;
        self.tell_command(on, &format!("join token{token} --name {name}"), &created);
        if is_retry && created.as_ref().is_err_and(|error| error.kind == ErrorKind::Exists) {
            let text = format!("d{on} was turned away, and cannot join with another token");
            self.model.report("K6", "refused-join-cannot-be-retried", text);
        }
        let created = created.ok()?;
        self.add_user(on, &created, role, Some(token));
        self.model.add_user(on, &name, is_suspect);
        let has_joined = self.add_device(on, machine, &created, on).await?.joined;
        if has_joined && is_revoked {
            let text = format!("{name} has joined with an invitation that all knew as revoked");
            self.model.report("A4", "revoked-invitation-admits", text);
        } else if has_joined && is_return {
            let text = format!("{name} was removed, and is back by the token that they had used");
            self.model.report("A4", "removed-user-rejoins-with-old-token", text);
        }
        Some(())
    }

    /// Stops a device that was told to ask for a new invitation, and gives its machine.
    async fn give_up_joining(&mut self, on: Slot) -> Option<Machine> {
        self.start(on).await?;
        let status = self.status(on).await.ok()?;
        status.refusal.filter(|why| !status.joined && why.contains("ask for a new one"))?;
        self.stop(on).await;
        Some(self.devices[&on].machine.clone())
    }

    /// Whether every device that could admit someone now knows of `revocation`.
    async fn is_known_as_revoked(&mut self, revocation: Option<CommandId>) -> bool {
        let Some(revocation) = revocation else { return false };
        self.restart_crashed().await;
        for slot in self.slots(Device::is_running) {
            let is_in_team = !self.status(slot).await.is_ok_and(|status| !status.joined);
            if is_in_team && !self.model.knows_revocation(self.devices[&slot].original, revocation)
            {
                return false;
            }
        }
        true
    }

    /// Whether every device that could admit someone now knows that `user` is out.
    async fn is_known_as_removed(&mut self, user: Slot) -> bool {
        self.restart_crashed().await;
        for slot in self.slots(|device| device.is_running() && device.user == user) {
            if !self.status(slot).await.is_ok_and(|status| status.retired) {
                return false;
            }
        }
        for slot in self.slots(|device| device.is_running() && device.user != user) {
            let (all, current) = (self.members(slot, true).await, self.members(slot, false).await);
            if !all
                .zip(current)
                .is_some_and(|(all, now)| all.contains(&user) && !now.contains(&user))
            {
                return false;
            }
        }
        self.model.is_named(user)
    }

    pub(super) async fn recover(
        &mut self,
        on: Slot,
        user: Slot,
        guardian: Option<Slot>,
    ) -> Option<()> {
        let user = self.devices.get(&user).filter(|_| !self.devices.contains_key(&on))?.user;
        let (machine, name) = (self.world.add_machine(&format!("d{on}")), format!("d{on}"));
        let share = match guardian {
            Some(guardian) => self.ask_guardian(&machine, user, guardian).await,
            None => None,
        };
        let (phrase, owner) = (self.users[&user].phrase.clone(), self.model.user_name(user));
        let input = if share.is_some() { "--shares < share" } else { "< phrase" };
        let arguments = format!("recover {input}-of-{owner}");
        let created = set_up(&machine, move |home| match share {
            Some(share) => setup::recover_with_shares(home, &share, Some(&name)),
            None => setup::recover(home, &phrase, Some(&name)),
        });
        let created = created.await;
        self.tell_command(on, &arguments, &created);
        self.add_device(on, machine, &created.ok()?, user).await.map(drop)
    }

    async fn ask_guardian(
        &mut self,
        machine: &Machine,
        user: Slot,
        guardian: Slot,
    ) -> Option<String> {
        self.start_unlocked(guardian).await?;
        let code = set_up(machine, setup::rescue_code).await.ok()?;
        let guid = self.users[&user].guid.to_string();
        let answer =
            self.call(guardian, async |client| client.release_share(&guid, &code).await).await;
        let arguments = format!("guardians release {} --code CODE", self.model.user_name(user));
        self.tell_command(guardian, &arguments, &answer);
        Some(answer.ok()?.share)
    }

    fn add_user(&mut self, slot: Slot, created: &Created, role: Role, token: Option<usize>) {
        // A second attempt to join keeps the phrase of the first.
        let earlier = self.users.remove(&slot).map(|user| user.phrase);
        let phrase = created.recovery_phrase.as_deref().cloned().or(earlier).unwrap_or_default();
        self.users.insert(slot, User { guid: created.guid, phrase, role, token });
    }

    /// Starts a new device, and waits a little for the team's answer.
    async fn add_device(
        &mut self,
        on: Slot,
        machine: Machine,
        created: &Created,
        user: Slot,
    ) -> Option<Status> {
        self.model.add_device(on, user);
        self.place(on, Device::new(machine, created.device, user, on));
        self.restart_crashed().await;
        let mut status = self.status(on).await.ok()?;
        for pause in &SYNC_PAUSES[..5] {
            if !status.joined && status.refusal.is_none() {
                sleep(Duration::from_millis(*pause)).await;
                status = self.status(on).await.ok()?;
            }
        }
        Some(status)
    }

    pub(super) fn place(&mut self, on: Slot, device: Device) {
        self.devices.insert(on, device);
        self.rewire();
    }
}

impl Device {
    pub(super) fn new(
        machine: Machine,
        id: packmule_agent::api::DeviceId,
        user: Slot,
        original: Slot,
    ) -> Self {
        Self {
            machine,
            agent: None,
            id,
            user,
            original,
            presence: Presence::Present,
            trap: None,
            is_station: false,
            upstream: None,
            clock_error_s: 0,
            is_full: false,
            is_shaken: false,
            copy: None,
            watch: None,
            screen: None,
        }
    }
}

/// Runs a command that needs no agent.
async fn set_up<T: Send + 'static>(
    machine: &Machine,
    command: impl FnOnce(&Path) -> Answer<T> + Send + 'static,
) -> Answer<T> {
    let answer = machine.run_blocking(move || command(HOME.as_ref())).await;
    answer.unwrap_or_else(|| Err(Error::new(ErrorKind::NoAgent, "killed")))
}
