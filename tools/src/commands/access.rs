//! `setfacl` and `getfacl`.

use std::ffi::OsString;

use anyhow::Result;
use clap::Args;
use packmule_agent::api::{Access, UserId};

use crate::{Session, output::note};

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
    })
}

pub(super) fn warn_of_unknown(user: &UserId) {
    note(format_args!(
        "warning: this device has not heard of {user}; their access waits for their key"
    ));
}

pub(super) fn describe(access: &Access) -> String {
    format!("{}{}", access.acl, if access.inherited { " (inherited)" } else { "" })
}
