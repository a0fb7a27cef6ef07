//! `init`, `join` and `recover`: making a device.

use anyhow::Result;
use clap::Args;
use packmule_agent::{
    api::ErrorKind,
    setup::{self, Created, Names},
};

use crate::{Session, output::Text, prompt};

#[derive(Args)]
struct NameFlags {
    /// What the team calls you [default: your account's name]
    #[arg(long)]
    name: Option<String>,
    /// What the team calls this device [default: NAME, or the computer's name]
    #[arg(long, value_name = "NAME")]
    device_name: Option<String>,
}

impl From<NameFlags> for Names {
    fn from(flags: NameFlags) -> Self {
        Self::new(flags.name, flags.device_name)
    }
}

/// Start a team: make a new user and their first device
#[derive(Args)]
pub(crate) struct Init {
    #[command(flatten)]
    names: NameFlags,
}

impl Init {
    pub(super) fn run(self, session: &Session) -> Result<()> {
        let created = setup::init(session.client.home(), &self.names.into())?;
        show(session, &created, "Next: `packmule run`, and `packmule invite` for each who joins.")
    }
}

/// Join a team as a new user, with a token from `invite`
///
/// In the home folder of a user who was turned away or removed, this applies again as that user,
/// who keeps their name, phrase and files.
#[derive(Args)]
pub(crate) struct Join {
    /// The token, or - to read it from standard input
    #[arg(required = true)]
    token: Vec<String>,
    #[command(flatten)]
    names: NameFlags,
}

impl Join {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        // A token that was wrapped and then pasted comes as several arguments.
        let token = match self.token.concat() {
            dash if dash == "-" => prompt::read("Paste the token, then an empty line:", |_| false)?,
            token => token.into(),
        };
        let is_set_up = setup::is_set_up(session.client.home())?;
        match session.client.join_again(&token).await {
            Err(error) if error.kind == ErrorKind::NoAgent || !is_set_up => {}
            applied => {
                let device = applied?;
                let created = serde_json::json!({ "guid": device.guid, "name": device.user_name, "device": device.device, "device_name": device.name });
                return session.out.show(&created, |text| {
                    text.line(
                        "This device uses the new invitation at its next contact with the team.",
                    );
                });
            }
        }
        let created = setup::join(session.client.home(), &token, &self.names.into())?;
        show(
            session,
            &created,
            "Next: `packmule run`. You are in at the first contact with the team.",
        )
    }
}

/// Make a new device for an existing user, from the recovery phrase on standard input
#[derive(Args)]
pub(crate) struct Recover {
    /// What the team calls this device [default: the computer's name]
    #[arg(long, visible_alias = "device-name")]
    name: Option<String>,
    /// The phrase is lost too: show the code for which your guardians release their shares
    #[arg(long, conflicts_with_all = ["shares", "name"])]
    guardians: bool,
    /// Read the shares that your guardians released, instead of a phrase
    #[arg(long)]
    shares: bool,
}

impl Recover {
    pub(super) fn run(self, session: &Session) -> Result<()> {
        let (home, name) = (session.client.home(), self.name.as_deref());
        setup::check_unused(home)?;
        if self.guardians {
            let code = setup::rescue_code(home)?;
            return session.out.show(&serde_json::json!({ "code": code }), |text| {
                text.line("Ask your guardians to run this, with your name in it:");
                text.line("");
                text.line(format_args!("    packmule guardians release NAME --code {code}"));
                text.line("");
                text.line(
                    "Then give their shares to `packmule recover --shares`, in this home folder.",
                );
            });
        }
        let created = if self.shares {
            let shares = prompt::read("Paste the shares, then an empty line:", |_| false)?;
            setup::recover_with_shares(home, &shares, name)?
        } else {
            setup::recover(home, &prompt::phrase()?, name)?
        };
        let next = "Next: `packmule run`, in reach of any device of the team. \
            If a device was lost, `packmule devices retire` it. `packmule watch list` then shows the \
            folders that it backed up. Its inbox does not come back, unless it ran with --backup-inbox.";
        show(session, &created, next)
    }
}

pub(super) fn show(session: &Session, created: &Created, next: &str) -> Result<()> {
    session.out.show(created, |text| {
        let name = created.name.as_deref().unwrap_or("recovered");
        text.field("User", format_args!("{name} ({})", created.guid));
        text.field("Device", format_args!("{} ({})", created.device_name, created.device));
        text.field("Home", session.client.home().display());
        if let Some(phrase) = &created.recovery_phrase {
            describe_phrase(text, phrase);
        }
        text.line("");
        text.line(next);
    })
}

fn describe_phrase(text: &mut Text, phrase: &str) {
    text.line("");
    text.line(
        "Write this recovery phrase down, and keep it away from the device. It is shown once.",
    );
    text.line(
        "It brings your files back if the device is lost, and whoever has it can act as you.",
    );
    text.line("");
    let words =
        phrase.split_whitespace().zip(1..).map(|(word, nth)| format!("{nth:>4}. {word:<9}"));
    words.collect::<Vec<_>>().chunks(4).for_each(|row| text.line(row.concat()));
}
