//! `bundles`: the queue.

use anyhow::Result;
use clap::{Args, Subcommand};

use crate::{Session, output::note, units};

/// Look at the bundles that wait on this device
#[derive(Args)]
pub(crate) struct Bundles {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// List them (the default)
    List,
}

impl Bundles {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        match self.action.unwrap_or(Action::List) {
            Action::List => list(session).await,
        }
    }
}

async fn list(Session { client, out }: &Session) -> Result<()> {
    let row = |[id, kind, from, to, size, copies, ttl, waits]: [&str; 8]| {
        format!("{id:<8}  {kind:<9} {from:<12} {to:<12} {size:>10} {copies:>6}  {ttl:<8} {waits}")
    };
    let mut head = Some(["ID", "KIND", "FROM", "TO", "SIZE", "COPIES", "TTL", "WAITING FOR"]);
    let listing = out.list(client.bundles().await?, |text, bundle| {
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
            &bundle.waiting_for,
        ]));
    });
    if listing.await? == 0 && !out.is_json() {
        note("No bundles are waiting.");
    }
    Ok(())
}
