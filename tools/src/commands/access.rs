//! `setfacl` and `getfacl`.

use std::ffi::OsString;

use anyhow::Result;
use clap::Args;
use packmule_agent::api::{Access, Grant, History, UserId};

use crate::{Session, output::note, units};

/// Set who may read and write a file or a folder
#[derive(Args)]
pub(crate) struct Setfacl {
    /// A file or a folder
    path: OsString,
    /// OWNER, WORLD[:r|:rw], USER[:r|:rw],... or INHERIT for its folder's
    acl: String,
}

impl Setfacl {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        show(session, &session.client.setfacl(self.path, &self.acl).await?)
    }
}

/// Show who may read and write a file or a folder
#[derive(Args)]
pub(crate) struct Getfacl {
    /// A file or a folder
    path: OsString,
}

impl Getfacl {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        show(session, &session.client.getfacl(self.path).await?)
    }
}

fn show(session: &Session, access: &Access) -> Result<()> {
    access.unknown.iter().for_each(warn_of_unknown);
    session.out.show(access, |text| {
        text.field("Path", &access.path);
        text.field("Owner", access.owner_name.as_deref().unwrap_or("the team"));
        text.field("Access", describe(access));
        for path in &access.opened_within {
            text.field("Inside", format_args!("{path} is open to more people than this folder"));
        }
        if !access.rights.is_empty() {
            text.line("");
            let rows = access.rights.iter().map(|grant| {
                let may = if grant.write { "read and write" } else { "read" };
                [grant.who.clone(), may.into(), origin(grant, access)]
            });
            text.table(["WHO", "MAY", "FROM"], rows);
        }
    })
}

fn origin(grant: &Grant, access: &Access) -> String {
    let kind = if grant.shared { "a share" } else { "the ACL" };
    match &grant.from {
        Some(from) if *from == access.path => format!("{kind} set here"),
        Some(from) => format!("{kind} of {from}"),
        None => format!("{kind} of a folder above"),
    }
}

/// Tells the user that new readers can open more than a listing shows.
pub(super) fn warn_of_history(history: History) {
    let parts = [(history.versions, "earlier version"), (history.deleted, "deleted item")];
    let parts = parts.iter().filter(|(count, _)| *count > 0);
    let parts: Vec<_> = parts.map(|(count, what)| units::count(*count, what)).collect();
    if !parts.is_empty() {
        note(format_args!(
            "note: its new readers can also open {}; next time, give them a copy to keep the history private",
            parts.join(" and ")
        ));
    }
}

pub(super) fn warn_of_unknown(user: &UserId) {
    note(format_args!(
        "warning: this device has not heard of {user}, so check the GUID. They get access once a device that can read the file learns that they have joined"
    ));
}

pub(super) fn describe(access: &Access) -> String {
    format!("{}{}", access.acl, if access.inherited { " (inherited)" } else { "" })
}
