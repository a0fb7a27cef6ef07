//! `verify` and `battery`.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use packmule_agent::api::{ErrorKind, HolderCheck, Runtime, Unchecked, Verified};
use serde::Serialize;

use crate::{Session, exit, output::Text, progress::Bar, units};

/// Read back everything that this device keeps, and check it against its hashes
///
/// What is damaged or missing stops counting at once, and is made again from what other devices have.
#[derive(Args)]
pub(crate) struct Verify {
    /// Wait until that is done
    #[arg(long)]
    repair: bool,
    /// How long --repair waits
    #[arg(long, value_name = "T", default_value = "60s", value_parser = units::parse_duration)]
    wait: Duration,
    /// Also have the other devices in reach prove that they keep their part of your team's files
    #[arg(long)]
    holders: bool,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    own: Verified,
    #[serde(skip_serializing_if = "Option::is_none")]
    holders: Option<Vec<HolderCheck>>,
}

impl Verify {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let spinner = Bar::spinner("checking");
        let found = client.verify(if self.repair { self.wait } else { Duration::ZERO }).await?;
        let holders = if self.holders { Some(client.verify_holders().await?) } else { None };
        drop(spinner);
        let (faults, report) = (found.damaged + found.missing, Report { own: found, holders });
        let holders = report.holders.as_deref().unwrap_or_default();
        out.show(&report, |text| {
            let checked = units::count(found.checked, "fragment");
            text.field("Checked", format_args!("{checked}, {}", units::size(found.bytes)));
            text.field("Damaged", found.damaged);
            text.field("Missing", found.missing);
            if faults > 0 {
                text.field("Mended", found.mended);
            }
            holders.iter().for_each(|holder| describe(text, holder));
        })?;
        check_none_failed(holders)?;
        let (kind, next) = match self.repair {
            _ if faults == 0 => return check_all_answered(holders),
            true if found.mended == faults => return check_all_answered(holders),
            true => (
                ErrorKind::NotYet,
                "the rest will be mended when enough of the devices that keep it are in reach",
            ),
            false => (
                ErrorKind::Failed,
                "the agent is mending that; `packmule status` shows what is at risk",
            ),
        };
        let faults = units::count(faults, "fragment");
        Err(exit::error(kind, format!("found {faults} damaged or missing; {next}")))
    }
}

fn describe(text: &mut Text, holder: &HolderCheck) {
    let mut line = format!("{}: {} proved, {} lost", holder.name, holder.proved, holder.failed);
    if let Some(why) = holder.why {
        let why = match why {
            Unchecked::OutOfReach => "it is out of reach",
            Unchecked::OlderRelease => "it, or a device on the way, runs an older Packmule",
            Unchecked::InBucket => "they are in its bucket",
            _ => "it did not answer",
        };
        line += &format!(", {} not checked ({why})", holder.unchecked);
    }
    text.field("Holder", line);
}

fn names_of(holders: &[HolderCheck], holds: impl Fn(&HolderCheck) -> bool) -> Option<String> {
    let names: Vec<_> = holders.iter().filter(|it| holds(it)).map(|it| &it.name[..]).collect();
    (!names.is_empty()).then(|| names.join(", "))
}

fn check_none_failed(holders: &[HolderCheck]) -> Result<()> {
    let Some(names) = names_of(holders, |holder| holder.failed > 0) else { return Ok(()) };
    let next = "it is being made again, and `packmule status` shows what is at risk until then";
    Err(exit::error(
        ErrorKind::Failed,
        format!("stored data is lost or damaged on {names}; {next}"),
    ))
}

fn check_all_answered(holders: &[HolderCheck]) -> Result<()> {
    let is_left =
        |it: &HolderCheck| matches!(it.why, Some(Unchecked::NoAnswer | Unchecked::OlderRelease));
    let Some(names) = names_of(holders, is_left) else { return Ok(()) };
    let message =
        format!("could not check {names}; try again later, or run `packmule verify` there");
    Err(exit::error(ErrorKind::NotYet, message))
}

/// Show how long this device can run, or say so where the system cannot tell
///
/// A device with under ten minutes left hands its part of the files over to others.
#[derive(Args)]
pub(crate) struct Battery {
    /// A time such as 2h, which then counts down; `mains`; or `auto` to ask the system again
    #[arg(value_name = "T", value_parser = parse_runtime)]
    left: Option<Runtime>,
}

fn parse_runtime(text: &str) -> Result<Runtime, String> {
    match &*text.trim().to_lowercase() {
        "mains" => Ok(Runtime::MAINS),
        "auto" => Ok(Runtime::default()),
        time => units::parse_duration(time)
            .map(Runtime::left)
            .map_err(|how| how + ", or mains, or auto"),
    }
}

impl Battery {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let power = match self.left {
            Some(runtime) => client.set_battery(runtime).await?,
            None => client.battery().await?,
        };
        out.show(&power, |text| {
            let left = power.battery_s.map(|left| format!("{} left", units::span(left)));
            let otherwise = if power.mains { "on mains" } else { "time left unknown" };
            let source = if power.stated { "as you said" } else { "as the system says" };
            text.line(format_args!("{}, {source}", left.as_deref().unwrap_or(otherwise)));
        })
    }
}
