//! `find`, `du` and `archive`.

use std::{ffi::OsString, path::PathBuf, time::Duration};

use anyhow::Result;
use clap::{Args, ValueEnum};
use packmule_agent::api::{self, Condition, ErrorKind, Sizes};

use super::{put, tree};
use crate::{Session, exit, output::note, progress::Bar, units};

/// Find files and folders by name, in any letter case
#[derive(Args)]
pub(crate) struct Find {
    /// A name with * ? or [a-z] in it, in quotes; with a / it is matched against the end of the path
    pattern: String,
    /// The folder to search
    #[arg(default_value = "/")]
    path: OsString,
    /// Only files stored since then, such as "2031-05-17" or "2h ago"
    #[arg(long, value_name = "TIME", value_parser = units::parse_time)]
    since: Option<i64>,
    /// Only files stored before then
    #[arg(long, value_name = "TIME", value_parser = units::parse_time)]
    before: Option<i64>,
    /// Only files of at least this size
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    min_size: Option<u64>,
    /// Only files of at most this size
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    max_size: Option<u64>,
    /// Only files that this user stored last
    #[arg(long, value_name = "USER", visible_alias = "by")]
    author: Option<String>,
    /// Only files in this state
    #[arg(long, ignore_case = true)]
    state: Option<FileState>,
}

#[derive(Clone, Copy, ValueEnum)]
enum FileState {
    Safe,
    #[value(alias = "at_risk")]
    AtRisk,
    #[value(alias = "local_only")]
    LocalOnly,
    #[value(alias = "out_of_reach")]
    OutOfReach,
    Conflict,
    Deleted,
}

impl Find {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let mut find = api::Find::default();
        (find.path, find.pattern) = (self.path.into(), Some(self.pattern.clone()));
        (find.since_ms, find.before_ms, find.author) = (self.since, self.before, self.author);
        (find.min_size, find.max_size) = (self.min_size, self.max_size);
        find.state = self.state.map(|state| match state {
            FileState::Safe => Condition::Safe,
            FileState::AtRisk => Condition::AtRisk,
            FileState::LocalOnly => Condition::LocalOnly,
            FileState::OutOfReach => Condition::OutOfReach,
            FileState::Conflict => Condition::Conflict,
            FileState::Deleted => Condition::Deleted,
        });
        let found = client.find(&find).await?;
        let count = out.list(found, |text, found| tree::describe_entry(text, &found.entry, true));
        match count.await? {
            0 if !self.pattern.contains(['*', '?', '[']) => {
                note(format_args!(
                    "Nothing has that whole name. For a part of one, try '*{}*'.",
                    self.pattern
                ));
            }
            0 => note("Nothing fits."),
            _ => {}
        }
        Ok(())
    }
}

/// Show what takes the team's space, and what a purge would free
#[derive(Args)]
pub(crate) struct Du {
    /// A folder or a file. For /, an admin also gets the totals of each user
    #[arg(default_value = "/")]
    path: OsString,
}

impl Du {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let found = client.disk_use(self.path).await?;
        let row = |sizes: Sizes, name: String| {
            let [current, history, stored, for_history] =
                [sizes.current, sizes.history, sizes.stored, sizes.stored_history].map(units::size);
            [sizes.files.to_string(), current, history, stored, for_history, name]
        };
        let head = |last| ["FILES", "CURRENT", "HISTORY", "TEAM STORES", "OF IT FOR HISTORY", last];
        out.show(&found, |text| {
            let entries = found.entries.iter().map(|entry| {
                row(entry.sizes, format!("{}{}", entry.path, if entry.folder { "/" } else { "" }))
            });
            let more = if found.more > 0 { format!(", with {} more", found.more) } else { String::new() };
            text.table(head("PATH"), entries.chain([row(found.sizes, format!("{} in all{more}", found.path))]));
            text.line("");
            text.line(format_args!(
                "`rm -r --purge` of a path frees about what the team stores for it. Ending the history with `retention` would free about {}.",
                units::size(found.sizes.stored_history)
            ));
            if !found.users.is_empty() {
                text.line("");
                let users = found.users.iter().map(|user| row(user.sizes, user.name.clone()));
                text.table(head("STORED BY, PRIVATE FILES INCLUDED"), users);
            }
        })?;
        tree::check_opened(found.unopened)
    }
}

/// Write files out as a BagIt archive, which can be read and checked with no Packmule
///
/// Run the same command again to add what was out of reach.
#[derive(Args)]
pub(crate) struct Archive {
    /// A file or a folder in the tree
    path: OsString,
    /// A new local folder, or one in which this archive was begun
    dir: PathBuf,
    /// Also earlier versions and deleted files
    #[arg(long)]
    history: bool,
    /// How long to wait for devices that have it and are out of reach [default: 5s]
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    wait: Option<Duration>,
}

impl Archive {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let mut archive = api::Archive::from(self.path);
        (archive.history, archive.wait_s) = (self.history, self.wait.map(Into::into));
        let bar = Bar::new("archiving");
        let writing = client.archive(&archive, &self.dir, bar.watcher());
        let archived = exit::unless_stopped(async { Ok(writing.await?) }).await?;
        drop(bar);
        let dir = self.dir.display();
        out.show(&archived, |text| {
            let (files, size) = (units::count(archived.files, "file"), units::size(archived.bytes));
            text.line(format_args!("Archived {} in {dir} ({files}, {size}).", archived.path));
            text.line(
                "To check it at any time, run `sha256sum -c manifest-sha256.txt` in that folder.",
            );
        })?;
        for private in &archived.private {
            let (items, owner) = (units::count(private.items, "private item"), &private.user_name);
            note(format_args!(
                "left out: {items} of {owner}, which you may not read; {owner} can archive or share that"
            ));
        }
        for file in &archived.unreadable {
            let which = if file.current { "" } else { "an earlier version of " };
            note(format_args!("not archived: {which}{}, stored by {}", file.path, file.user_name));
        }
        put::check(&archived.failed, "archived")?;
        let lacks = format!(
            "the archive lacks {}; {dir}/contents.csv marks each",
            units::count(archived.unreadable_count + archived.missing.unopened, "file")
        );
        match (archived.missing.files, archived.unreadable_count) {
            (0, 0) => Ok(()),
            (0, _) => Err(exit::error(
                ErrorKind::NotYet,
                format!("{lacks}. They changed meanwhile, so run this again"),
            )),
            _ => Err(exit::error(
                ErrorKind::NotYet,
                format!(
                    "{lacks}. {}. That has been sent for, so run this again later",
                    archived.missing
                ),
            )),
        }
    }
}
