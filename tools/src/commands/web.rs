//! `web` and `mount`: the ways in for people and programs that know nothing of Packmule.

use std::{ffi::OsString, io::IsTerminal, path::PathBuf};

use anyhow::Result;
use clap::Args;

use crate::{Session, output::Output, web::Entrance};

/// Show the addresses of the web page, WebDAV and metrics, and their password
#[derive(Args)]
pub(crate) struct Web {}

impl Web {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let entrance = Entrance::find(client.home());
        // Under `run --setup` the page is there before the agent is.
        if entrance.is_err() || packmule_agent::setup::is_set_up(client.home())? {
            client.status().await?;
        }
        let entrance = entrance?;
        offer_qr(out, &entrance, &entrance.link)?;
        out.show(&entrance, |text| {
            text.field("Page", &entrance.url);
            text.field("WebDAV", &entrance.webdav_url);
            text.field("Metrics", &entrance.metrics_url);
            text.field("User", entrance.user);
            text.field("Password", &entrance.password);
            if let Some(fingerprint) = &entrance.fingerprint {
                text.field("SHA-256", fingerprint);
            }
            text.line("");
            text.line(format_args!("This link signs you in: {}", entrance.link));
        })
    }
}

/// Draws `link` on a terminal, if a phone could reach it.
pub(super) fn offer_qr(out: &Output, entrance: &Entrance, link: &str) -> Result<()> {
    if entrance.open_to_others && !out.is_json() && std::io::stderr().is_terminal() {
        super::team::show_qr(link)?;
    }
    Ok(())
}

/// Show the tree as a folder, for reading and writing, until Ctrl-C or an unmount
///
/// A file is stored when it is closed or synced. Reading one whose holders are out of reach fails
/// after 10 s, or after 30 s if a link has just died.
#[derive(Args)]
pub(crate) struct Mount {
    /// An empty folder, which is made if it is missing
    dir: PathBuf,
    /// The part of the tree to show; "." is your private folder
    #[arg(default_value = "/")]
    path: OsString,
}

impl Mount {
    #[cfg(target_os = "linux")]
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let (stop, Self { dir, path }) = (crate::exit::stop_signal()?, self);
        let mount = crate::mount::Mount::new(client, path.into(), &dir).await?;
        let dir = packmule_agent::api::RawPath::from(dir.as_path());
        out.show(&serde_json::json!({ "dir": dir }), |text| {
            text.line(format_args!("The tree is at {dir} until Ctrl-C."));
        })?;
        mount.serve(stop).await
    }

    #[cfg(not(target_os = "linux"))]
    pub(super) async fn run(self, _: &Session) -> Result<()> {
        anyhow::bail!(
            "only Linux can mount the tree; here, connect to the WebDAV address of `packmule web`"
        )
    }
}
