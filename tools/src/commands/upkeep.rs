//! `verify` and `battery`.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use packmule_agent::api::{ErrorKind, Runtime};

use crate::{Session, exit, progress::Bar, units};

/// Read back everything that this device keeps, and check it against its hashes
///
/// What is damaged or missing stops counting at once, and is made again from other fragments.
#[derive(Args)]
pub(crate) struct Verify {
    /// Wait until that is done
    #[arg(long)]
    repair: bool,
    /// How long --repair waits
    #[arg(long, value_name = "T", default_value = "60s", value_parser = units::parse_duration)]
    wait: Duration,
}

impl Verify {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let spinner = Bar::spinner("checking");
        let found = client.verify(if self.repair { self.wait } else { Duration::ZERO }).await?;
        drop(spinner);
        let faults = found.damaged + found.missing;
        out.show(&found, |text| {
            let checked = units::count(found.checked, "fragment");
            text.field("Checked", format_args!("{checked}, {}", units::size(found.bytes)));
            text.field("Damaged", found.damaged);
            text.field("Missing", found.missing);
            if faults > 0 {
                text.field("Mended", found.mended);
            }
        })?;
        let (kind, next) = match self.repair {
            _ if faults == 0 => return Ok(()),
            true if found.mended == faults => return Ok(()),
            true => (ErrorKind::NotYet, "the rest will be mended when enough holders are in reach"),
            false => (
                ErrorKind::Failed,
                "the agent is mending that; `packmule status` shows what is at risk",
            ),
        };
        let faults = units::count(faults, "fragment");
        Err(exit::error(kind, format!("found {faults} damaged or missing; {next}")))
    }
}

/// Show how long this device can run, or say so where the system cannot tell
///
/// A device with under ten minutes left hands its fragments over to others.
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
