//! Commands that take members and invitations away, or change their rights.

use std::collections::BTreeSet;

use packmule_agent::api::Role;

use super::{Player, is_refused};
use crate::sim::{model::Subject, plan::Slot};

impl Player {
    pub(super) async fn exclude(&mut self, on: Slot, subject: Subject) -> Option<()> {
        self.start_unlocked(on).await?;
        let members = self.members(on, true).await?;
        let (arguments, answer) = match subject {
            Subject::User(user) => {
                let guid = self.users[&user].guid.to_string();
                let answer = self.call(on, async |client| client.remove_member(&guid).await).await;
                (format!("members remove {}", self.model.user_name(user)), answer.map(drop))
            }
            Subject::Device { device, with_phrase } => {
                let id = self.devices[&device].id.to_string();
                let phrase = with_phrase.then_some(&*self.users[&self.devices[&on].user].phrase);
                let answer = self.call(on, async |client| client.retire_device(&id, phrase).await);
                let flag = if with_phrase { "< phrase" } else { "--no-phrase" };
                (format!("devices retire d{device} {flag}"), answer.await.map(drop))
            }
        };
        self.tell_command(on, &arguments, &answer);
        if !is_refused(&answer) {
            self.model.record_exclusion(
                self.devices[&on].original,
                subject,
                members,
                answer.is_ok(),
            );
        }
        Some(())
    }

    /// The users that `members` lists on `on`.
    pub(super) async fn members(&self, on: Slot, with_removed: bool) -> Option<BTreeSet<Slot>> {
        let mut members = self.call(on, async |client| client.members().await).await.ok()?;
        members.retain(|member| with_removed || !member.removed);
        let listed =
            self.users.iter().filter(|(_, user)| members.iter().any(|it| it.guid == user.guid));
        Some(listed.map(|(slot, _)| *slot).collect())
    }

    pub(super) async fn set_role(&mut self, on: Slot, user: Slot, admin: bool) -> Option<()> {
        let user = self.devices.get(&user)?.user;
        let guid = self.users.get(&user).filter(|it| it.role.uses_files())?.guid.to_string();
        self.start_unlocked(on).await?;
        let role = if admin { Role::Admin } else { Role::Member };
        let members = self.members(on, true).await?;
        let answer = self.call(on, async |client| client.set_role(&guid, role).await).await;
        let arguments = format!("members role {} {role}", self.model.user_name(user));
        self.tell_command(on, &arguments, &answer);
        if !is_refused(&answer) {
            let by = self.devices[&on].original;
            self.model.record_rights_change(by, Some((user, admin)), members, answer.is_ok());
        }
        Some(())
    }

    pub(super) async fn revoke(&mut self, on: Slot, token: usize) -> Option<()> {
        let id = self.tokens.get(&token)?.id.clone();
        self.start_unlocked(on).await?;
        let members = self.members(on, true).await?;
        let answer = self.call(on, async |client| client.revoke_invitation(&id).await).await;
        self.tell_command(on, &format!("invite revoke ID-OF-token{token}"), &answer);
        if !is_refused(&answer) {
            let by = self.devices[&on].original;
            let revocation = self.model.record_rights_change(by, None, members, answer.is_ok());
            self.tokens.get_mut(&token)?.revocation = Some(revocation);
        }
        Some(())
    }

    pub(super) async fn rejoin(&mut self, on: Slot, token: usize) -> Option<()> {
        let text = self.tokens.get(&token)?.text.clone();
        self.start_unlocked(on).await?;
        let answer = self.call(on, async |client| client.join_again(&text).await).await;
        self.tell_command(on, &format!("join token{token}"), &answer);
        if !is_refused(&answer) {
            self.model.record_return(self.devices[&on].user);
        }
        Some(())
    }

    /// Gives the phrase on each device whose `status` says that files may not open without it.
    pub(super) async fn give_phrases(&mut self, devices: &[Slot]) {
        for &on in devices {
            let warnings = self.status(on).await.map(|it| it.membership.warnings);
            let warning = warnings.iter().flatten().find(|it| it.contains("may not open here"));
            let asked =
                warning.and_then(|it| it.split("devices retire ").nth(1)?.split('`').next());
            let Some(id) = asked else { continue };
            let phrase = Some(&*self.users[&self.devices[&on].user].phrase);
            let answer = self.call(on, async |client| client.retire_device(id, phrase).await).await;
            self.tell_command(on, &format!("devices retire {id} < phrase"), &answer);
            let after = self.status(on).await.map(|it| it.membership.warnings);
            if after.iter().flatten().any(|it| Some(it) == warning) {
                self.model.report("K6", "phrase-opens-no-key", format!("d{on} still asks for it"));
            }
        }
    }

    /// Has an admin vouch for all who are unconfirmed, as `status` asks them to.
    pub(super) async fn confirm_members(&mut self, devices: &[Slot]) {
        for &on in devices {
            let members = self.call(on, async |client| client.members().await).await;
            let members = members.unwrap_or_default();
            if !members.iter().any(|it| it.me && it.role == Role::Admin && !it.unconfirmed) {
                continue;
            }
            for member in members.iter().filter(|it| it.unconfirmed && !it.removed) {
                let guid = member.guid.to_string();
                let answer = self.call(on, async |client| client.confirm_member(&guid).await).await;
                self.tell_command(on, &format!("members confirm {}", member.name), &answer);
            }
            return;
        }
    }
}
