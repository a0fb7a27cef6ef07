//! The commands, with a module for each family of them.

mod access;
mod bundles;
mod get;
mod guardians;
mod history;
mod inventory;
mod job;
mod link;
mod lock;
mod login;
mod manual;
mod pin;
mod plan;
mod put;
mod run;
mod service;
mod setup;
mod sharing;
mod station;
mod status;
mod stick;
mod team;
mod track;
mod tree;
mod upgrade;
mod upkeep;
mod watch;
mod web;

use anyhow::Result;
use clap::Subcommand;

use crate::{Session, demo};

#[derive(Subcommand)]
pub(crate) enum Command {
    Demo(demo::Demo),
    Init(setup::Init),
    Invite(team::Invite),
    Join(setup::Join),
    Recover(setup::Recover),
    Run(Box<run::Run>),
    Service(service::Service),
    Status(status::Status),
    Put(put::Put),
    Get(get::Get),
    Ls(tree::Ls),
    Find(inventory::Find),
    Du(inventory::Du),
    Archive(inventory::Archive),
    Stat(tree::Stat),
    Mkdir(tree::Mkdir),
    Mv(tree::Mv),
    Rm(tree::Rm),
    Versions(history::Versions),
    Log(history::Log),
    Diff(history::Diff),
    Undelete(history::Undelete),
    Watch(watch::Watch),
    Retention(watch::Retention),
    Setfacl(access::Setfacl),
    Getfacl(access::Getfacl),
    Share(sharing::Share),
    Send(sharing::Send),
    Sent(sharing::Sent),
    Track(track::Track),
    Inbox(sharing::Inbox),
    Job(job::Job),
    Bundles(bundles::Bundles),
    Link(link::Link),
    Members(team::Members),
    Devices(team::Devices),
    Guardians(guardians::Guardians),
    Passphrase(lock::Passphrase),
    Lock(lock::Lock),
    Unlock(lock::Unlock),
    Upgrade(upgrade::Upgrade),
    Plan(plan::Plan),
    Web(web::Web),
    Login(login::Login),
    Mount(web::Mount),
    Completions(manual::Completions),
    Man(manual::Man),
    Verify(upkeep::Verify),
    Pin(pin::Pin),
    Unpin(pin::Unpin),
    FolderId(station::FolderId),
    Battery(upkeep::Battery),
}

impl Command {
    /// Whether `--device` makes sense for it. What is allowed is for that device to say.
    pub(crate) fn can_go_through(&self) -> bool {
        use Command::*;
        matches!(
            self,
            Status(_)
                | Bundles(_)
                | Devices(_)
                | Plan(_)
                | Put(_)
                | Get(_)
                | Ls(_)
                | Stat(_)
                | Mkdir(_)
                | Mv(_)
                | Rm(_)
                | Versions(_)
                | Undelete(_)
                | Setfacl(_)
                | Getfacl(_)
        )
    }

    /// Whether it works through the agent, and has no words of its own for a device that is out.
    fn needs_warning(&self) -> bool {
        use Command::*;
        !matches!(
            self,
            Demo(_)
                | Init(_)
                | Join(_)
                | Recover(_)
                | Run(_)
                | Service(_)
                | Status(_)
                | Completions(_)
                | Man(_)
        )
    }

    pub(crate) async fn run(self, session: &Session) -> Result<()> {
        if self.needs_warning() {
            team::warn_if_out(session).await;
        }
        match self {
            Self::Demo(command) => command.run(session).await,
            Self::Init(command) => command.run(session),
            Self::Invite(command) => command.run(session).await,
            Self::Join(command) => command.run(session).await,
            Self::Recover(command) => command.run(session),
            Self::Run(command) => command.run(session).await,
            Self::Service(command) => command.run(session).await,
            Self::Status(command) => command.run(session).await,
            Self::Put(command) => command.run(session).await,
            Self::Get(command) => command.run(session).await,
            Self::Ls(command) => command.run(session).await,
            Self::Find(command) => command.run(session).await,
            Self::Du(command) => command.run(session).await,
            Self::Archive(command) => command.run(session).await,
            Self::Stat(command) => command.run(session).await,
            Self::Mkdir(command) => command.run(session).await,
            Self::Mv(command) => command.run(session).await,
            Self::Rm(command) => command.run(session).await,
            Self::Versions(command) => command.run(session).await,
            Self::Log(command) => command.run(session).await,
            Self::Diff(command) => command.run(session).await,
            Self::Undelete(command) => command.run(session).await,
            Self::Watch(command) => command.run(session).await,
            Self::Retention(command) => command.run(session).await,
            Self::Setfacl(command) => command.run(session).await,
            Self::Getfacl(command) => command.run(session).await,
            Self::Share(command) => command.run(session).await,
            Self::Send(command) => command.run(session).await,
            Self::Sent(command) => command.run(session).await,
            Self::Track(command) => command.run(session).await,
            Self::Inbox(command) => command.run(session).await,
            Self::Job(command) => command.run(session).await,
            Self::Bundles(command) => command.run(session).await,
            Self::Link(command) => command.run(session).await,
            Self::Members(command) => command.run(session).await,
            Self::Devices(command) => command.run(session).await,
            Self::Guardians(command) => command.run(session).await,
            Self::Passphrase(command) => command.run(session).await,
            Self::Lock(command) => command.run(session).await,
            Self::Unlock(command) => command.run(session).await,
            Self::Upgrade(command) => command.run(session).await,
            Self::Plan(command) => command.run(session).await,
            Self::Web(command) => command.run(session).await,
            Self::Login(command) => command.run(session).await,
            Self::Mount(command) => command.run(session).await,
            Self::Completions(command) => command.run(session),
            Self::Man(command) => command.run(session),
            Self::Verify(command) => command.run(session).await,
            Self::Pin(command) => command.run(session).await,
            Self::Unpin(command) => command.run(session).await,
            Self::FolderId(command) => command.run(session).await,
            Self::Battery(command) => command.run(session).await,
        }
    }
}
