//! `login`: letting someone who has only a browser into one folder.

use std::ffi::OsString;

use anyhow::Result;
use clap::{Args, Subcommand};

use super::team::{Expiry, parse_expiry};
use crate::{
    Session,
    login::{self, Described, NewLogin},
    output::note,
    units,
    web::Entrance,
};

/// Give someone one folder through this device's web page, WebDAV and S3
#[derive(Args)]
pub(crate) struct Login {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// List the logins (the default)
    List,
    /// Make a login, and show its link and password
    Add(Add),
    /// End a login at once. What it wrote stays
    Remove {
        /// As `login list` shows it
        name: String,
    },
}

#[derive(Args)]
struct Add {
    /// Who it is for. What they write is recorded under this name
    name: String,
    /// The folder that they get
    path: OsString,
    /// They may also add, change and delete
    #[arg(long)]
    write: bool,
    /// How long it works, or "never"
    #[arg(long, value_name = "T", default_value = "30d", value_parser = parse_expiry)]
    expires: Expiry,
}

impl Login {
    pub(super) async fn run(self, session @ Session { client, out }: &Session) -> Result<()> {
        match self.action.unwrap_or(Action::List) {
            Action::List => list(session).await,
            Action::Add(add) => add.run(session).await,
            Action::Remove { name } => {
                let login = login::remove(client.home(), name).await?;
                let removed = serde_json::json!({ "user": login.name, "path": login.path });
                out.show(&removed, |text| {
                    text.line(format_args!("Removed {}. What they wrote stays.", login.name));
                })
            }
        }
    }
}

impl Add {
    async fn run(self, session @ Session { client, out }: &Session) -> Result<()> {
        let (entrance, Self { name, path, write, expires }) = (entrance(session).await?, self);
        let new = NewLogin { name, path: path.into(), write, expires_s: expires.0.map(Into::into) };
        let login = login::add(client, new).await?;
        let described = login.describe(&entrance);
        super::web::offer_qr(out, &entrance, &described.link)?;
        if !entrance.open_to_others {
            note("Only this computer can reach the page. For others, run with --web 0.0.0.0:7338.");
        }
        out.show(&described, |text| {
            text.field("Folder", format_args!("{}, to {}", login.path, right(&described)));
            text.field("Expires", until(&described));
            text.field("Page", &entrance.url);
            text.field("WebDAV", &entrance.webdav_url);
            text.field("User", &login.name);
            text.field("Password", &login.password);
            text.field("S3", &described.s3.endpoint);
            text.field("Access key", &described.s3.access_key);
            text.field("Secret key", &described.s3.secret_key);
            text.line("");
            text.line(format_args!("This link signs {} in: {}", login.name, described.link));
        })
    }
}

async fn list(session @ Session { client, out }: &Session) -> Result<()> {
    let (entrance, logins) = (entrance(session).await?, login::list(client.home()).await?);
    let logins = Vec::from_iter(logins.iter().map(|login| login.describe(&entrance)));
    out.show(&logins, |text| {
        if logins.is_empty() {
            return text.line("There are no logins. `packmule login add NAME PATH` makes one.");
        }
        let row = |it: &Described| {
            [it.login.name.clone(), it.login.path.to_string(), right(it).into(), until(it)]
        };
        text.table(["NAME", "FOLDER", "MAY", "EXPIRES"], logins.iter().map(row));
    })
}

async fn entrance(Session { client, .. }: &Session) -> Result<Entrance> {
    client.membership().await?;
    Entrance::find(client.home())
}

fn right(described: &Described) -> &'static str {
    if described.login.write { "read and write" } else { "read" }
}

fn until(described: &Described) -> String {
    let time = described.login.expires_ms.map_or("never".into(), units::time);
    if described.expired { format!("{time} (expired)") } else { time }
}
