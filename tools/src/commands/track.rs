//! `track`: where a file, a share or a parcel has got to.

use std::ffi::OsString;

use anyhow::Result;
use clap::Args;
use packmule_agent::api::{Leg, Stage, Tracking};

use crate::{Session, output::Text, units};

/// Show how much of a file, a share or a parcel has arrived, who carries the rest, and what it waits for
#[derive(Args)]
pub(crate) struct Track {
    /// A path, or an id or a name from `sent`
    #[arg(value_name = "PATH|ID")]
    what: OsString,
}

impl Track {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let tracking = client.track(self.what).await?;
        out.show(&tracking, |text| describe(text, &tracking))
    }
}

fn describe(text: &mut Text, tracking: &Tracking) {
    let (name, size) = (&tracking.name, units::size(tracking.bytes));
    text.line(format_args!("{name} ({size}): {}", words(tracking.state)));
    if let Some(safety) = tracking.safety.filter(|_| !tracking.recipients.is_empty()) {
        text.field("Safety", words(safety.into()));
    }
    tracking.recipients.iter().for_each(|leg| describe_leg(text, "To", leg));
    tracking.holders.iter().for_each(|leg| describe_leg(text, "To keep on", leg));
}

fn describe_leg(text: &mut Text, label: &str, leg: &Leg) {
    text.line("");
    text.field(label, format_args!("{}: {}", leg.name, words(leg.state)));
    if leg.state == Stage::Delivered {
        return;
    }
    let [arrived, all] = [leg.bytes_arrived, leg.bytes].map(units::size);
    text.field("Arrived", format_args!("{arrived} of {all}, as far as this device has heard"));
    for carrier in &leg.carriers {
        let (size, since) = (units::size(carrier.bytes), units::span(carrier.since_s));
        text.field("Carrier", format_args!("{} took {size} {since} ago", carrier.name));
    }
    let label = if leg.state == Stage::Undeliverable { "Why" } else { "Waits for" };
    leg.waiting_for.iter().for_each(|what| text.field(label, what));
    match leg.eta_s {
        Some(0) => text.field("Estimate", "it has probably arrived, going by earlier trips"),
        Some(eta) => {
            let eta = units::span(eta);
            text.field("Estimate", format_args!("there in about {eta}, going by earlier trips"));
        }
        None => {}
    }
}

fn words(stage: Stage) -> &'static str {
    match stage {
        Stage::Undeliverable => "cannot arrive",
        Stage::Expired => "expired before it arrived",
        Stage::Carried => "on its way with a carrier",
        Stage::Delivered => "delivered",
        Stage::LocalOnly => "not safe yet, only on the device that stored it",
        Stage::AtRisk => "not fully safe yet",
        Stage::Safe => "safe",
        _ => "not there yet",
    }
}
