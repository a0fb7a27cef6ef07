//! `bundles`: the queue, and carrying it on a removable drive.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand, ValueEnum};
use packmule_agent::api::{BundleFilter, Priority};

use super::stick;
use crate::{Session, output::note, units};

/// Look at the bundles that wait on this device, or carry them on a removable drive
#[derive(Args)]
pub(crate) struct Bundles {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    list: List,
}

#[derive(Subcommand)]
enum Action {
    /// List them (the default)
    List(List),
    /// Show where one has been, and why it waits
    Show {
        /// Its id, or the start of that
        id: String,
    },
    /// Take one out of this device's queue; no file is harmed
    Drop {
        /// Its id, or the start of that
        id: String,
    },
    /// Write entries, receipts and bundles for other edges to a removable drive, or to one file
    Export {
        /// A folder on the drive
        #[arg(required_unless_present = "file", conflicts_with_all = ["file", "to"])]
        dir: Option<PathBuf>,
        /// Write one file instead, for radio mail and the like; - is standard output
        #[arg(long)]
        file: Option<PathBuf>,
        /// Put in the file only what this device lacks, or can pass on to those around it
        #[arg(long, value_name = "DEVICE", requires = "file")]
        to: Option<String>,
        /// The most that the file, or this team's files on the drive, may take; the rest goes later
        #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
        max_size: Option<u64>,
    },
    /// Take in what other devices have exported, and sign for it
    Import {
        /// The folder or the file that they exported to; - is standard input
        path: PathBuf,
    },
}

#[derive(Args, Default, PartialEq)]
struct List {
    /// Only those for this device or user
    #[arg(long, value_name = "NAME")]
    to: Option<String>,
    /// Only those from this device or user
    #[arg(long, value_name = "NAME")]
    from: Option<String>,
    /// Only those of this kind: store, push, request, reply or receipt
    #[arg(long)]
    kind: Option<String>,
    /// Only those of this priority
    #[arg(long, ignore_case = true)]
    priority: Option<Urgency>,
    /// Only those that this device made
    #[arg(long, conflicts_with = "carried")]
    own: bool,
    /// Only those that it carries for others
    #[arg(long)]
    carried: bool,
    /// Only add them up, for each destination
    #[arg(long)]
    totals: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Urgency {
    Bulk,
    Normal,
    Urgent,
}

impl From<Urgency> for Priority {
    fn from(urgency: Urgency) -> Self {
        match urgency {
            Urgency::Bulk => Self::Bulk,
            Urgency::Normal => Self::Normal,
            Urgency::Urgent => Self::Urgent,
        }
    }
}

impl Bundles {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        if self.action.is_some() && self.list != List::default() {
            let message = "filters go after `bundles list`, or after `bundles` alone";
            return Err(crate::exit::error(packmule_agent::api::ErrorKind::Invalid, message));
        }
        match self.action.unwrap_or(Action::List(self.list)) {
            Action::List(list) => list.run(session).await,
            Action::Show { id } => show(session, &id).await,
            Action::Drop { id } => drop_one(session, &id).await,
            Action::Export { file: Some(file), to, max_size, .. } => {
                stick::export_file(session, &file, to.as_deref(), max_size).await
            }
            Action::Export { dir, max_size, .. } => {
                stick::export(session, &dir.unwrap_or_default(), max_size).await
            }
            Action::Import { path } => stick::import(session, &path).await,
        }
    }
}

impl List {
    async fn run(self, session: &Session) -> Result<()> {
        let mut filter = BundleFilter::default();
        (filter.to, filter.from, filter.kind) = (self.to, self.from, self.kind);
        filter.custody = (self.own || self.carried).then_some(self.own);
        filter.priority = self.priority.map(Into::into);
        if !self.totals {
            list(session, &filter).await?;
            if session.out.is_json() {
                return Ok(());
            }
        }
        let totals = session.client.bundle_totals(&filter).await?;
        session.out.show(&totals, |text| {
            if totals.is_empty() {
                return note("No bundles are waiting.");
            } else if !self.totals {
                text.line("");
            }
            let rows = totals.iter().map(|total| {
                [
                    total.destination_name.clone(),
                    total.bundles.to_string(),
                    total.custody.to_string(),
                    units::size(total.size),
                    units::span(total.ttl_left_s),
                ]
            });
            text.table(["TO", "BUNDLES", "OWN", "SIZE", "FIRST EXPIRES IN"], rows);
        })
    }
}

async fn list(Session { client, out }: &Session, filter: &BundleFilter) -> Result<u64> {
    let row = |[id, kind, from, to, size, copies, ttl, file, waits]: [&str; 9]| {
        format!(
            "{id:<8}  {kind:<9} {from:<12} {to:<12} {size:>10} {copies:>6}  {ttl:<9} {file:<24} {waits}"
        )
    };
    let mut head =
        Some(["ID", "KIND", "FROM", "TO", "SIZE", "COPIES", "TIME LEFT", "FILE", "WAITING FOR"]);
    let listing = out.list(client.bundles_where(filter).await?, |text, bundle| {
        if let Some(head) = head.take() {
            text.line(row(head));
        }
        text.line(row([
            &bundle.id.short(),
            &bundle.kind,
            &bundle.source_name,
            &bundle.destination_name,
            &units::size(bundle.size),
            &bundle.copies.to_string(),
            &units::span(bundle.ttl_left_s),
            &bundle.file.as_ref().map_or("-".into(), ToString::to_string),
            &bundle.waiting_for,
        ]));
    });
    listing.await
}

async fn show(Session { client, out }: &Session, id: &str) -> Result<()> {
    let detail = client.bundle(id).await?;
    out.show(&detail, |text| {
        let bundle = &detail.bundle;
        let priority = format!("{:?}", bundle.priority).to_lowercase();
        let heard = match detail.destination_heard_s {
            None => "never heard of".into(),
            Some(0) => "in reach".into(),
            Some(age) => format!("heard of {}", units::ago(age, true)),
        };
        let path: Vec<_> = detail.path.iter().map(|device| &device.name[..]).collect();
        let (age, left) = (units::span(detail.age_s), units::span(bundle.ttl_left_s));
        text.field("Bundle", bundle.id);
        text.field(
            "Kind",
            format_args!("{}, {priority}, {}", bundle.kind, units::size(bundle.size)),
        );
        bundle.file.iter().for_each(|file| text.field("File", file));
        text.field("From", &bundle.source_name);
        text.field("To", format_args!("{} ({heard})", bundle.destination_name));
        text.field(
            "Path",
            format_args!("{} ({})", path.join(" > "), units::count(detail.hops, "hop")),
        );
        detail.carriers.iter().for_each(|carrier| text.field("Taken by", &carrier.name));
        text.field("Age", format_args!("{age}, with {left} left"));
        match detail.copies_in_doubt {
            0 => text.field("Copies", bundle.copies),
            doubt => {
                text.field("Copies", format_args!("{}, and {doubt} unconfirmed", bundle.copies))
            }
        }
        text.field("Waits for", &bundle.waiting_for);
        detail.fragments.iter().for_each(|fragment| text.field("Fragment", fragment));
    })
}

async fn drop_one(Session { client, out }: &Session, id: &str) -> Result<()> {
    let bundle = client.drop_bundle(id).await?;
    out.show(&bundle, |text| {
        text.line(format_args!("Dropped {} for {}.", bundle.id.short(), bundle.destination_name));
        if bundle.kind == "store" && bundle.custody {
            text.line("It is part of a stored file, so it is queued again, if possible for another device.");
        } else if !bundle.custody {
            text.line(format_args!("{} still has it, and other copies go on.", bundle.source_name));
        }
    })
}
