//! `ls`, `stat`, `mkdir`, `mv` and `rm`.

use std::ffi::OsString;

use anyhow::Result;
use clap::Args;
use packmule_agent::{
    Client,
    api::{self, Entry, ErrorKind, Kind, RawPath, Remove, Select, State, Taken},
};

use super::{access, status};
use crate::{
    Session,
    output::{Text, note},
    units,
};

/// List a folder
#[derive(Args)]
pub(crate) struct Ls {
    /// A relative path starts in your private folder [default: that folder]
    path: Option<OsString>,
    /// All that is under it
    #[arg(short = 'R', long, short_alias = 'r')]
    recursive: bool,
    /// Also what was deleted
    #[arg(long)]
    deleted: bool,
    /// As it was at this time
    #[arg(long, value_name = "TIME", value_parser = units::parse_time, conflicts_with = "deleted")]
    at: Option<i64>,
}

impl Ls {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let mut select = Select::from(self.path.unwrap_or_default());
        (select.deleted, select.at_ms) = (self.deleted, self.at);
        let listing = match self.recursive {
            true => client.ls_recursive(select).await?,
            false => client.ls(select).await?,
        };
        out.list(listing, |text, entry| describe_entry(text, entry, self.recursive)).await.map(drop)
    }
}

pub(super) fn describe_entry(text: &mut Text, entry: &Entry, whole_path: bool) {
    let name = if whole_path { entry.path.clone() } else { entry.path.name().into() };
    let (size, after) = match (&entry.target, entry.kind) {
        (Some(target), _) => ("-".into(), format!(" -> {target}")),
        (_, Kind::Folder) => ("-".into(), "/".into()),
        _ => (units::size(entry.size), String::new()),
    };
    let time = entry.mtime.map(|mtime| units::time(mtime.s.saturating_mul(1000)));
    let marks = [(entry.conflict, "  (conflict)"), (entry.deleted, "  (deleted)")];
    let marks: String = marks.iter().filter(|(is, _)| *is).map(|(_, mark)| *mark).collect();
    text.line(format_args!("{size:>10}  {:<19}  {name}{after}{marks}", time.unwrap_or_default()));
}

/// Show a file or a folder, how safe it is and who holds it
#[derive(Args)]
pub(crate) struct Stat {
    /// For a folder, the figures are those of its weakest part
    path: OsString,
    /// An id from `versions`, or the start of one
    #[arg(long, value_name = "V")]
    version: Option<String>,
}

impl Stat {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let mut select = Select::from(self.path);
        select.version = self.version;
        let stat = client.stat(select).await?;
        out.show(&stat, |text| describe_stat(text, &stat))?;
        check_opened(stat.unopened)
    }
}

/// Fails if figures leave out names whose keys have not arrived.
pub(super) fn check_opened(unopened: u64) -> Result<()> {
    let names = units::count(unopened, "name");
    let message =
        format!("this leaves out {names} that cannot be opened yet; see `packmule status`");
    if unopened == 0 { Ok(()) } else { Err(api::Error::new(ErrorKind::NotYet, message).into()) }
}

fn describe_stat(text: &mut Text, stat: &api::Stat) {
    let entry = &stat.entry;
    text.field("Path", &entry.path);
    entry.target.iter().for_each(|target| text.field("Target", target));
    text.field("Size", format_args!("{} ({} bytes)", units::size(entry.size), entry.size));
    if entry.kind == Kind::Folder {
        text.field("Files", status::counts(stat.files));
    } else if let Some(version) = entry.version {
        text.field(
            "Version",
            format_args!("{version}{}", if entry.conflict { " (conflict)" } else { "" }),
        );
    }
    entry
        .mtime
        .iter()
        .for_each(|mtime| text.field("Modified", units::time(mtime.s.saturating_mul(1000))));
    entry.mode.iter().for_each(|mode| text.field("Mode", format_args!("{mode:04o}")));
    text.field("Access", access::describe(&stat.access));
    text.field("State", safety(stat));
    match stat.survives_camp_loss {
        Some(true) => text.field("Camps", "it would survive the loss of any one camp"),
        Some(false) => text.field("Camps", "it would not survive the loss of a whole camp"),
        None => {}
    }
    if stat.out_of_reach > 0 {
        text.field("Away", status::out_of_reach(stat.out_of_reach));
    }
    if stat.fragments.is_empty() {
        return;
    }
    text.field(
        "Code",
        format_args!("{}/{} in {}", stat.k, stat.n, units::count(stat.packs, "pack")),
    );
    text.line("");
    let rows = stat.fragments.iter().map(|holding| {
        let reach = if holding.in_reach { "yes" } else { "no" };
        [holding.name.clone(), holding.held.to_string(), holding.awaited.to_string(), reach.into()]
    });
    text.table(["DEVICE", "PARTS IT HAS", "STILL TO RECEIVE", "IN REACH"], rows);
}

/// The state in words.
pub(super) fn safety(stat: &api::Stat) -> String {
    let awaited = stat.fragments.iter().filter(|holding| holding.awaited > 0);
    let awaited: Vec<_> = awaited.map(|holding| &holding.name[..]).collect();
    let (all, done) = (stat.fragments.len(), stat.fragments.len() - awaited.len());
    let waits = match awaited.is_empty() {
        true => "it needs contact with more devices that have room".into(),
        false => {
            format!("{done} of {all} devices have their part; waiting for {}", awaited.join(", "))
        }
    };
    let lost = units::count(stat.tolerates, "device");
    match stat.state {
        State::Safe => format!("safe: survives the loss of any {lost}"),
        State::AtRisk if stat.tolerates > 0 => {
            format!("not fully safe yet, but would survive the loss of {lost}: {waits}")
        }
        State::AtRisk => format!("at risk, since the loss of one device could lose it: {waits}"),
        State::LocalOnly => format!("local only, on the device that stored it: {waits}"),
    }
}

/// Make a folder, and those above it
#[derive(Args)]
pub(crate) struct Mkdir {
    /// It may exist already
    path: OsString,
    /// Who may read and write it, as in `setfacl` [default: as the folder above]
    #[arg(long)]
    acl: Option<String>,
    #[arg(short, long, hide = true)]
    parents: bool,
}

impl Mkdir {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        out.show(&client.mkdir(self.path, self.acl.as_deref()).await?, |_| {})
    }
}

/// Move or rename a file or a folder
#[derive(Args)]
pub(crate) struct Mv {
    /// What to move
    from: OsString,
    /// Its new path, or a folder to move it into
    to: OsString,
    /// Replace a file that has that path, keeping its versions
    #[arg(short, long)]
    force: bool,
}

impl Mv {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let from = client.entry(self.from).await?.path;
        let to = inside_if_folder(client, self.to.into(), from.name()).await?;
        let taken = if self.force { Taken::Replace } else { Taken::Refuse };
        let moved = client.mv_reporting(from, to, taken).await?;
        access::warn_of_history(moved.history);
        out.show(&moved, |_| {})
    }
}

/// The path of `name` in `path` if that is a folder or ends in a slash, and otherwise `path`.
pub(super) async fn inside_if_folder(
    client: &Client,
    path: RawPath,
    name: &[u8],
) -> Result<RawPath> {
    let is_folder = match client.entry(&path).await {
        Ok(entry) => entry.kind == Kind::Folder,
        Err(error) if error.kind == ErrorKind::NotFound => false,
        Err(error) => return Err(error.into()),
    };
    Ok(if is_folder || path.as_bytes().ends_with(b"/") { path.join(name) } else { path })
}

/// Delete a file or a folder; `undelete` brings it back
#[derive(Args)]
pub(crate) struct Rm {
    /// What to delete
    path: OsString,
    /// Also a folder with all that is in it
    #[arg(short, long, short_alias = 'R')]
    recursive: bool,
    /// Its history too, for good, which frees its space
    #[arg(long)]
    purge: bool,
}

impl Rm {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let mut remove = Remove::from(self.path);
        (remove.recursive, remove.purge) = (self.recursive, self.purge);
        let mut select = Select::from(&remove.path);
        select.deleted = self.purge;
        let removed = client.rm(remove).await?;
        if let Ok(other) = client.entry(select).await {
            let state = if other.deleted { "deleted earlier" } else { "from the conflict" };
            note(format_args!(
                "note: another {} ({state}) is left, and has that name now",
                other.path
            ));
            if removed.path != other.path {
                note(format_args!("note: what you deleted is now {}", removed.path));
            }
        }
        out.show(&removed, |_| {})
    }
}
