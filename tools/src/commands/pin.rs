//! `pin` and `unpin`: keeping files readable with no peer.

use std::{ffi::OsString, time::Duration};

use anyhow::Result;
use clap::Args;
use packmule_agent::api::{self, ErrorKind};

use crate::{Session, exit, units};

/// Keep a file or a folder, and its later versions, readable here with no other device
#[derive(Args)]
pub(crate) struct Pin {
    /// Without it, list what is pinned
    path: Option<OsString>,
    /// How long to wait for devices that have it and are out of reach
    #[arg(long, value_name = "T", value_parser = units::parse_duration, default_value = "5s")]
    wait: Duration,
}

impl Pin {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let Some(path) = self.path else {
            let pins = client.pins().await?;
            return out.show(&pins, |text| match &pins[..] {
                [] => text.line("Nothing is pinned."),
                pins => text.table(["PATH", "FILES", "SIZE", "STATE"], pins.iter().map(row)),
            });
        };
        let pin = client.pin(path, self.wait).await?;
        out.show(&pin, |text| {
            let (files, size) = (units::count(pin.files, "file"), units::size(pin.bytes));
            text.line(format_args!("Pinned {} ({files}, {size})", pin.path));
        })?;
        match pin.trouble {
            Some(error) => Err(error.into()),
            None if pin.whole => Ok(()),
            None => Err(exit::error(
                ErrorKind::NotYet,
                format!(
                    "{} of {} is out of reach; it has been sent for, and `packmule pin` shows when it is here",
                    units::size(pin.bytes_missing),
                    pin.path
                ),
            )),
        }
    }
}

fn row(pin: &api::Pin) -> [String; 4] {
    let state = match &pin.trouble {
        Some(error) => error.to_string(),
        None if pin.gone => "gone".into(),
        None if pin.whole => "here".into(),
        None if pin.bytes_missing == 0 => "on its way".into(),
        None => format!("{} to come", units::size(pin.bytes_missing)),
    };
    [pin.path.to_string(), pin.files.to_string(), units::size(pin.bytes), state]
}

/// Stop keeping a file or a folder on this device
#[derive(Args)]
pub(crate) struct Unpin {
    /// As `pin` lists it
    path: OsString,
}

impl Unpin {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let unpinned = client.unpin(self.path).await?;
        out.show(&unpinned, |text| text.line(format_args!("Unpinned {}", unpinned.path)))
    }
}
