//! `invite`, `members` and `devices`.

use std::{io::IsTerminal, time::Duration};

use anyhow::Result;
use clap::{Args, Subcommand};
use packmule_agent::api::{self, Device, Role};
use qrcode::{EcLevel, QrCode, render::unicode::Dense1x2};

use crate::{Session, output::note, prompt, units};

/// Says so if this device is out of the team. Any trouble with the agent is the command's to report.
pub(super) async fn warn_if_out(session: &Session) {
    let asked = tokio::time::timeout(Duration::from_secs(2), session.client.membership());
    if let Ok(Ok(api::Membership { out: Some(_), .. })) = asked.await {
        note(
            "warning: this device is out of the team, and stores and sends nothing; see `packmule status`",
        );
    }
}

/// Make a token with which someone joins the team, or list or revoke those
#[derive(Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Invite {
    #[command(subcommand)]
    action: Option<InviteAction>,
    /// admin, member, guest (sees only what is shared with them), keeper (stores for others, reads nothing) or carrier (only carries)
    #[arg(long, default_value = "member")]
    role: Role,
    /// How many users can join with it
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    uses: u32,
    /// How long it works, or "never"
    #[arg(long, value_name = "T", default_value = "30d", value_parser = parse_expiry)]
    expires: Expiry,
}

#[derive(Subcommand)]
enum InviteAction {
    /// List the invitations that can still be used
    List,
    /// End an invitation. Those who have joined with it stay
    Revoke {
        /// Its id in `invite list`, or the start of that
        id: String,
    },
}

#[derive(Clone)]
pub(super) struct Expiry(pub(super) Option<Duration>);

pub(super) fn parse_expiry(text: &str) -> Result<Expiry, String> {
    let never = text.eq_ignore_ascii_case("never");
    (!never).then(|| units::parse_duration(text)).transpose().map(Expiry)
}

impl Invite {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        match &self.action {
            Some(InviteAction::List) => list_invitations(session).await,
            Some(InviteAction::Revoke { id }) => {
                let revoked = session.client.revoke_invitation(id).await?;
                session.out.show(&revoked, |text| {
                    text.line(format_args!(
                        "Revoked {}. Devices refuse it as soon as they hear of this.",
                        revoked.id
                    ));
                })
            }
            None => self.make(session).await,
        }
    }

    async fn make(self, session: &Session) -> Result<()> {
        let mut invite = api::Invite::default();
        (invite.role, invite.uses) = (self.role, self.uses);
        invite.expires_s = self.expires.0.map(Into::into);
        let invitation = session.client.invite(&invite).await?;
        // Only the token goes to standard output, so that a script can take it as it is.
        if !session.out.is_json() {
            if std::io::stderr().is_terminal() {
                // Capitals take fewer dots, and a token reads the same in either case.
                show_qr(&invitation.token.to_uppercase())?;
            }
            let until = invitation.expires_ms.map(|ms| format!(" until {}", units::time(ms)));
            note(format_args!(
                "With `packmule join TOKEN`, {} can join as {}{}:",
                units::count(invitation.uses, "user"),
                invitation.role,
                until.unwrap_or_default()
            ));
        }
        session.out.show(&invitation, |text| text.line(&invitation.token))
    }
}

async fn list_invitations(Session { client, out }: &Session) -> Result<()> {
    let open = client.invitations().await?;
    if client.format_level().await?.level < 2 {
        note(
            "Invitations that nobody has used are listed only from format level 2 on; see `packmule upgrade`.",
        );
    }
    out.show(&open, |text| {
        if open.is_empty() {
            return text.line("No invitation is open.");
        }
        let rows = open.iter().map(|it| {
            let until = it.expires_ms.map_or_else(|| "never".into(), units::time);
            [
                it.id.clone(),
                it.role.to_string(),
                it.uses_left.to_string(),
                until,
                it.by_name.clone(),
            ]
        });
        text.table(["ID", "ROLE", "USES LEFT", "EXPIRES", "MADE BY"], rows);
    })
}

pub(super) fn show_qr(text: &str) -> Result<()> {
    let code = QrCode::with_error_correction_level(text, EcLevel::L);
    let code = code.map_err(|error| anyhow::anyhow!("cannot draw the QR code: {error}"))?;
    for line in code.render::<Dense1x2>().build().lines() {
        eprintln!("\x1b[30;107m{line}\x1b[0m");
    }
    Ok(())
}

/// List the team's users, change a role, or remove one
#[derive(Args)]
pub(crate) struct Members {
    #[command(subcommand)]
    action: Option<MemberAction>,
}

#[derive(Subcommand)]
enum MemberAction {
    /// List the users (the default)
    List,
    /// Promote or demote a user. Only the founder can lower the founder's role
    Role {
        /// A name, a GUID or the start of one
        user: String,
        /// admin, member, keeper or carrier
        role: Role,
    },
    /// Vouch for a user who is listed as unconfirmed
    Confirm {
        /// A name, a GUID or the start of one
        user: String,
    },
    /// Take a user and all their devices out of the team, and revoke their invitation
    Remove {
        /// A name, a GUID or the start of one
        user: String,
    },
}

impl Members {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let (member, done) = match self.action {
            None | Some(MemberAction::List) => return Self::list(session).await,
            Some(MemberAction::Remove { user }) => {
                let member = session.client.remove_member(&user).await?;
                let done = format!(
                    "Removed {}. They cannot read what is written from now on, except on devices that have not yet heard of the removal.",
                    member.name
                );
                (member, done)
            }
            Some(MemberAction::Role { user, role }) => {
                let member = session.client.set_role(&user, role).await?;
                let files = if role.uses_files() {
                    ""
                } else {
                    " They can open no files, not even their own."
                };
                let done = format!("{} now has the role {role}.{files}", member.name);
                (member, done)
            }
            Some(MemberAction::Confirm { user }) => {
                let member = session.client.confirm_member(&user).await?;
                let done = format!("{} is confirmed as {}.", member.name, member.role);
                (member, done)
            }
        };
        session.out.show(&member, |text| text.line(done))
    }

    async fn list(Session { client, out }: &Session) -> Result<()> {
        let members = client.members().await?;
        out.show(&members, |text| {
            let rows = members.iter().map(|member| {
                let guardians =
                    member.threshold.map(|t| format!("{t} of {}", member.guardians.len()));
                [
                    format!("{}{}", member.name, if member.me { " (you)" } else { "" }),
                    match member {
                        api::Member { removed: true, .. } => "removed".into(),
                        api::Member { unconfirmed: true, .. } => {
                            format!("{}, unconfirmed", member.role)
                        }
                        _ => member.role.to_string(),
                    },
                    member.devices.len().to_string(),
                    guardians.unwrap_or_else(|| "-".into()),
                    member.guid.to_string(),
                ]
            });
            text.table(["NAME", "ROLE", "DEVICES", "GUARDIANS", "GUID"], rows);
        })
    }
}

/// List the team's devices, or retire one
#[derive(Args)]
pub(crate) struct Devices {
    #[command(subcommand)]
    action: Option<DeviceAction>,
}

#[derive(Subcommand)]
enum DeviceAction {
    /// List the devices (the default)
    List,
    /// Take a lost or stolen device out of the team
    ///
    /// For a device of your own this reads your recovery phrase from standard input, and moves you
    /// to a key that the device never had. An admin can retire any device without a phrase.
    Retire {
        /// A name, an id or the start of one
        #[arg(value_name = "DEVICE")]
        which: String,
        /// Do not read a phrase
        #[arg(long)]
        no_phrase: bool,
    },
}

impl Devices {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        if let Some(DeviceAction::Retire { which, no_phrase }) = self.action {
            return retire(session, &which, no_phrase).await;
        }
        let devices = session.client.devices().await?;
        let head =
            ["NAME", "USER", "ROLE", "CONTACT", "HOLDS", "FREE", "BATTERY", "AS OF", "CAMP", "ID"];
        session.out.show(&devices, |text| text.table(head, devices.iter().map(row)))
    }
}

async fn retire(Session { client, out }: &Session, which: &str, no_phrase: bool) -> Result<()> {
    let device = client.device(which).await?;
    let mine = !device.me && device.guid == client.status().await?.guid;
    let phrase = (mine && !no_phrase).then(prompt::phrase).transpose()?;
    let phrase = phrase.as_ref().map(|typed| typed.trim()).filter(|typed| !typed.is_empty());
    let device = client.retire_device(&device.device.to_string(), phrase).await?;
    if device.holds_current_key {
        note(format_args!(
            "warning: {0} still has the key of {1}; to replace it, {1} runs `packmule devices retire {0}` with the recovery phrase",
            device.name, device.user_name
        ));
    }
    out.show(&device, |text| {
        text.line(format_args!(
            "Retired {}. Its part of the team's files will be stored again on other devices.",
            device.name
        ));
    })
}

fn row(device: &Device) -> [String; 10] {
    let known = |figure: Option<String>| figure.unwrap_or_else(|| "-".into());
    let contact = match device {
        Device { retired: true, .. } => "retired",
        Device { me: true, .. } => "this device",
        Device { connected: true, .. } => "connected",
        Device { in_reach: true, .. } => "in reach",
        _ => "away",
    };
    [
        device.name.clone(),
        device.user_name.clone(),
        device.role.to_string(),
        contact.into(),
        known(device.held.map(units::size)),
        known(device.free.map(units::size)),
        known(device.battery_s.map(units::span).or(device.mains.then(|| "mains".into()))),
        known(device.age_s.map(|age| units::ago(age, device.age_at_least))),
        known(device.camp.clone()),
        device.device.short(),
    ]
}
