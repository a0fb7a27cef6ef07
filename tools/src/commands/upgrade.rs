//! `upgrade`: the team's format level.

use anyhow::Result;
use clap::Args;
use packmule_agent::api::{FormatLevel, Named};

use crate::{Session, output::Text};

/// Show the team's format level, and the devices that hold it back
///
/// The level rises by itself once every device that is not retired runs a release that can work at
/// the next one, and news of that has spread. It never goes down.
#[derive(Args)]
pub(crate) struct Upgrade {
    /// Raise it now (admins only). Devices that are left behind may not show every change, and no
    /// space is freed until those that write files are upgraded or retired
    #[arg(long)]
    force: bool,
}

impl Upgrade {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let format = match self.force {
            true => client.raise_format_level().await?,
            false => client.format_level().await?,
        };
        out.show(&format, |text| describe(text, &format))
    }
}

fn describe(text: &mut Text, FormatLevel { level, newest, waits_for, behind, .. }: &FormatLevel) {
    text.line(match level == newest {
        true => format!("The team is at format level {level}, the newest that this device knows."),
        false => format!("The team is at format level {level}. This device can work at {newest}."),
    });
    if !waits_for.is_empty() {
        text.line(format_args!("The level waits for: {}.", names(waits_for)));
        text.line("Upgrade Packmule there, or retire a device that is gone for good.");
        text.line("It rises by itself when news of that arrives.");
    }
    if !behind.is_empty() {
        text.line(format_args!("Last seen on an older release: {}.", names(behind)));
        text.line("Upgrade Packmule there. Until then such a device may not show every change.");
        text.line("If it can write files, the team frees no space.");
    }
}

/// The lines of `status`, if a device needs upgrading.
pub(super) fn summarize(text: &mut Text, format: &FormatLevel) {
    let mut mention = |state: String, devices: &[Named]| {
        if !devices.is_empty() {
            text.field(
                "Format",
                format_args!("{state} {}: see `packmule upgrade`", names(devices)),
            );
        }
    };
    mention(format!("level {} waits for an upgrade of", format.newest), &format.waits_for);
    mention(format!("level {} is too new for", format.level), &format.behind);
}

fn names(devices: &[Named]) -> String {
    devices.iter().map(|device| &device.name[..]).collect::<Vec<_>>().join(", ")
}
