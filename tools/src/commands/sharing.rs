//! `share`, `send`, `sent` and `inbox`.

use std::{ffi::OsString, path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use packmule_agent::api::{
    self, Attributes, Delivery, Dispatch, DispatchKind, ErrorKind, Parcel, RawPath,
};

use super::{access, bundles::Urgency, put};
use crate::{
    Session, exit,
    output::{Text, note},
    progress::Bar,
    units,
};

/// Give users access to a file or a folder, and have it and its later versions carried to them
#[derive(Args)]
pub(crate) struct Share {
    /// A file or a folder
    path: OsString,
    /// Names or GUIDs; a whole GUID need not be known on this edge
    #[arg(long, value_name = "USER", required = true, num_args = 1..)]
    to: Vec<String>,
    /// Let them write too
    #[arg(long)]
    write: bool,
    /// How long a carrier keeps it, after which it is sent again [default: 3d]
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    ttl: Option<Duration>,
}

impl Share {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let mut share = api::Share::new(self.path, self.to);
        (share.write, share.ttl_s) = (self.write, self.ttl.map(Into::into));
        let shared = client.share(&share).await?;
        shared.access.unknown.iter().for_each(access::warn_of_unknown);
        access::warn_of_history(shared.history);
        for path in &shared.exposed {
            note(format_args!(
                "warning: {path} stays shut to them, but this folder's keys open what it held before it got its own ACL"
            ));
        }
        out.show(&shared, |text| {
            text.line(format_args!(
                "Shared {}. `packmule track` with that path shows how far it has come.",
                shared.access.path
            ));
            text.field("Access", access::describe(&shared.access));
        })
    }
}

/// Deliver a file or a tree to users' inboxes, outside the team's tree
#[derive(Args)]
pub(crate) struct Send {
    /// A file or a folder, or - for standard input
    local: PathBuf,
    /// Names or GUIDs; a whole GUID need not be known on this edge
    #[arg(long, value_name = "USER", required = true, num_args = 1..)]
    to: Vec<String>,
    /// The name that it arrives under [default: its own]
    #[arg(long)]
    name: Option<OsString>,
    /// How long it travels before it expires [default: 3d]
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    ttl: Option<Duration>,
    /// How soon it goes when other bundles wait too
    #[arg(long, value_name = "P", default_value = "normal", ignore_case = true)]
    priority: Urgency,
    /// Wait this long for it to be delivered
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    wait: Option<Duration>,
}

impl Send {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let mut parcel = Parcel::new(self.name()?, self.to);
        (parcel.ttl_s, parcel.priority) = (self.ttl.map(Into::into), self.priority.into());
        let bar = Bar::new("storing");
        let mut posted = if self.local.as_os_str() == "-" {
            put::pour_input(
                client.start_parcel(&parcel, Attributes::default()).await?,
                bar.watcher(),
            )
            .await?
        } else {
            client.send_watching(&self.local, &parcel, bar.watcher()).await?
        };
        drop(bar);
        posted
            .dispatch
            .to
            .iter()
            .filter(|to| !to.known)
            .for_each(|to| access::warn_of_unknown(&to.guid));
        if let Some(wait) = self.wait {
            let _spinner = Bar::spinner("queued; waiting until it is delivered");
            posted.dispatch =
                client.wait_for_delivery(&posted.dispatch.id.to_string(), wait).await?;
        }
        let (sent, id) = (&posted.dispatch, posted.dispatch.id.short());
        out.show(&posted, |text| {
            let (files, size) =
                (units::count(posted.files, "file"), units::size(sent.size.unwrap_or(0)));
            text.line(format_args!("Parcel {id}: {} ({files}, {size})", sent.name));
            sent.to.iter().for_each(|to| text.field(&to.name, state(to)));
            if sent.state == Delivery::Queued {
                text.line(format_args!("`packmule track {id}` shows how far it has come."));
            }
        })?;
        put::list("skipped", &posted.skipped);
        put::check(&posted.failed, "sent")?;
        match sent.state {
            Delivery::Queued if self.wait.is_some() => Err(exit::error(
                ErrorKind::NotYet,
                format!(
                    "{} is not delivered yet, and stays queued; see `packmule sent`",
                    sent.name
                ),
            )),
            Delivery::Expired => Err(exit::error(
                ErrorKind::Failed,
                format!(
                    "{} has expired on the way; `packmule sent retry {id}` sends it again",
                    sent.name
                ),
            )),
            _ => Ok(()),
        }
    }

    fn name(&self) -> Result<OsString> {
        let shown = RawPath::from(self.local.as_path());
        let own = if self.local.as_os_str() == "-" {
            None
        } else {
            let found = self.local.symlink_metadata().map_err(api::Error::from);
            found.with_context(|| format!("cannot read {shown}"))?;
            let name = self.local.file_name().map(OsString::from);
            name.or_else(|| Some(self.local.canonicalize().ok()?.file_name()?.into()))
        };
        let unnamed = || {
            exit::error(ErrorKind::Invalid, format!("{shown} has no name; give it one with --name"))
        };
        self.name.clone().or(own).ok_or_else(unnamed)
    }
}

/// List what you have shared and sent, and whether it has arrived
#[derive(Args)]
pub(crate) struct Sent {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// List them, newest first
    List,
    /// Send a parcel again to those whom it has not reached
    Retry {
        /// Its id, or the unique start of that
        id: String,
        /// How long it travels before it expires [default: 3d]
        #[arg(long, value_name = "T", value_parser = units::parse_duration)]
        ttl: Option<Duration>,
    },
    /// Give a parcel up, and free its space
    Drop {
        /// Its id, or the unique start of that
        id: String,
    },
}

impl Sent {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        match self.action.unwrap_or(Action::List) {
            Action::List => {
                let all = client.sent().await?;
                out.show(&all, |text| table(text, &all))
            }
            Action::Retry { id, ttl } => {
                let parcel = client.retry_parcel(&id, ttl).await?;
                out.show(&parcel, |text| {
                    text.line(format_args!("{} is queued again.", parcel.name))
                })
            }
            Action::Drop { id } => {
                let parcel = client.drop_parcel(&id).await?;
                out.show(&parcel, |text| text.line(format_args!("Dropped {}.", parcel.name)))
            }
        }
    }
}

fn state(to: &api::Recipient) -> String {
    match (to.state, &to.problem) {
        _ if !to.known => "not sent: no known user has this GUID".into(),
        (_, Some(problem)) => format!("cannot arrive: {problem}"),
        (Delivery::Queued, _) if !to.carriers.is_empty() => {
            format!("carried by {}", to.carriers.join(", "))
        }
        (state, _) => state.to_string(),
    }
}

fn table(text: &mut Text, all: &[Dispatch]) {
    if all.is_empty() {
        return text.line("Nothing has been shared or sent.");
    }
    let rows = all.iter().flat_map(|sent| {
        sent.to.iter().map(|to| {
            [
                sent.id.short(),
                if sent.kind == DispatchKind::Share { "share" } else { "parcel" }.into(),
                units::time(sent.time_ms),
                to.name.clone(),
                state(to),
                sent.size.map(units::size).unwrap_or_default(),
                sent.name.to_string(),
            ]
        })
    });
    text.table(["ID", "KIND", "SINCE", "TO", "STATE", "SIZE", "NAME"], rows);
}

pub(super) const NOT_BACKED_UP: &str = "not backed up, so its files are lost with this device; `packmule run --backup-inbox` changes that";

/// List the parcels that have come for you, and those on their way
#[derive(Args)]
pub(crate) struct Inbox {}

impl Inbox {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let inbox = client.inbox().await?;
        let not_backed_up = !out.is_json() && client.status().await?.inbox_not_backed_up;
        for parcel in &inbox.parcels {
            parcel
                .problem
                .iter()
                .for_each(|problem| note(format_args!("{}: {problem}", parcel.name)));
        }
        out.show(&inbox, |text| {
            text.field("Inbox", &inbox.folder);
            not_backed_up.then(|| text.field("", NOT_BACKED_UP));
            let rows = inbox.parcels.iter().map(|parcel| {
                let place = parcel
                    .local
                    .as_ref()
                    .map(|local| local.below(&inbox.folder).unwrap_or(local.clone()));
                [
                    units::time(parcel.time_ms),
                    parcel.from_name.clone(),
                    parcel.state.to_string(),
                    units::size(parcel.size),
                    place.as_ref().unwrap_or(&parcel.name).to_string(),
                ]
            });
            if !inbox.parcels.is_empty() {
                text.table(["TIME", "FROM", "STATE", "SIZE", "NAME"], rows);
            }
        })
    }
}
