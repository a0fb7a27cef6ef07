//! `plan`, and the flags that make a storage policy.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use packmule_agent::api::Storage;

use super::bundles::Urgency;
use crate::{Session, units};

#[derive(Args)]
#[command(next_help_heading = "Storage policy")]
pub(super) struct PolicyFlags {
    /// Store it in N parts, of which any K give it back [default: chosen for the team]
    #[arg(long, value_name = "K/N")]
    code: Option<String>,
    /// How much safety matters against space, from 0 to 1
    #[arg(long, value_name = "W")]
    importance: Option<f64>,
    /// How long it must stay readable if nobody charges a battery
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    lifetime: Option<Duration>,
    /// The least chance that it can be read then, from 0 to 1
    #[arg(long, value_name = "R")]
    reliability: Option<f64>,
    /// How long a carrier keeps a part of it, after which that is sent again
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    ttl: Option<Duration>,
    /// How soon it travels when other data waits too [default: normal]
    #[arg(long, value_name = "P", ignore_case = true)]
    priority: Option<Urgency>,
}

impl PolicyFlags {
    pub(super) fn storage(self) -> Result<Storage> {
        let mut storage = Storage::default();
        storage.code = self.code;
        storage.importance = self.importance;
        storage.lifetime_s = self.lifetime.map(Into::into);
        storage.reliability = self.reliability;
        storage.ttl_s = self.ttl.map(Into::into);
        storage.priority = self.priority.map(Into::into);
        storage.check()?;
        Ok(storage)
    }
}

/// Show which code and devices a file of some size would get, and why
#[derive(Args)]
pub(crate) struct Plan {
    /// Such as 500MB
    #[arg(value_parser = units::parse_size)]
    size: u64,
    #[command(flatten)]
    policy: PolicyFlags,
}

impl Plan {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let storage = self.policy.storage()?;
        let plan = client.plan(self.size, storage).await?;
        let lifetime = units::span(plan.lifetime_s);
        out.show(&plan, |text| {
            text.field("Code", format_args!("{}/{}", plan.k, plan.n));
            text.field("Holders", plan.names.join(", "));
            text.field(
                "Survives",
                format_args!("the loss of {}", units::count(plan.tolerates, "device")),
            );
            // Rounded down, so that it never shows a certainty that is not there.
            let percent = (plan.availability * 10_000.0).floor() / 100.0;
            text.field(
                "Readable",
                format_args!(
                    "{percent}% chance that it still is in {lifetime}, if no battery is charged"
                ),
            );
            plan.shortfalls.iter().for_each(|shortfall| text.field("Short of", shortfall));
            text.line("");
            plan.why.iter().for_each(|reason| text.line(reason));
        })
    }
}
