//! Forgetting history that has been kept long enough, and winning back its space.
//!
//! No wall clock is asked. A device notes on its own [clock](crate::state::clock) when it first saw a
//! version replaced or deleted, and counts from there, so whatever goes wrong makes it late.

mod compact;
mod expire;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use packmule_directory::{Keep, View, When};

use self::compact::Compactor;
use crate::{
    api::{Error, RawPath, Result, Retention, Seconds},
    daemon::Services,
    state::tasks::blocking,
};

/// Bounds on the time between passes, which is an eighth of the shortest retention.
const INTERVAL: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(3600));
/// A pass is followed by a pause of this many times its length.
const REST: u32 = 20;
/// How long the log is left to grow before it is looked at again.
const GLANCE: Duration = Duration::from_secs(1);

/// Reads a duration, `forever` or `inherit`.
pub(crate) fn parse(text: &str) -> Result<Option<Keep>> {
    let span = |span: Duration| Some(Keep::For(Seconds::from(span).into()));
    Ok(match &text.trim().to_lowercase()[..] {
        "inherit" => None,
        "forever" => Some(Keep::Forever),
        "0" => span(Duration::ZERO),
        // A bare 30 may mean days, and taking it as seconds would cost the history.
        other => span(humantime::parse_duration(other).map_err(|_| {
            Error::invalid(format!(
                "{text:?} is not a retention; write a duration like 90d, or forever, or inherit"
            ))
        })?),
    })
}

pub(crate) fn describe(view: &View, path: &RawPath) -> Result<Retention> {
    let item = view.resolve(path.as_bytes(), When::WithDeleted)?;
    let (keep, inherited) = view.keep(&item)?;
    let keep_s = if let Keep::For(span) = keep { Some(span.as_secs()) } else { None };
    Ok(Retention { path: item.path().into(), keep_s, inherited })
}

/// Expires and compacts until the agent stops.
pub(crate) async fn run(services: Arc<Services>) {
    tokio::join!(expire_for_ever(&services), Compactor::default().run(&services));
}

async fn expire_for_ever(services: &Arc<Services>) {
    let mut changes = services.replica.subscribe();
    let (mut changed, mut due) = (true, None::<Instant>);
    let (mut last, mut rested) = (None::<Instant>, Instant::now());
    loop {
        changed |= changes.take().is_some_and(|changes| changes.tree);
        let interval = match services.replica.read(|view| Ok(view.shortest_keep()?)).await {
            Ok(Keep::For(keep)) => (keep / 8).clamp(INTERVAL.0, INTERVAL.1),
            _ => INTERVAL.1,
        };
        let earliest = last.map_or(rested, |last| rested.max(last + interval));
        let next = if changed { Some(earliest) } else { due.map(|due| due.max(earliest)) };
        if next.is_none_or(|next| next > Instant::now()) {
            // This timer stands still while the machine sleeps, and the clock of the marks does not.
            let until = next.unwrap_or(earliest + INTERVAL.1).max(Instant::now() + INTERVAL.0);
            tokio::select! {
                () = tokio::time::sleep_until(until.into()) => {}
                news = changes.next() => {
                    changed |= news.tree;
                    tokio::time::sleep(GLANCE).await;
                }
            }
            continue;
        }
        let (shared, began) = (services.clone(), Instant::now());
        let wait = blocking(move || expire::pass(&shared)).await.unwrap_or_else(|error| {
            tracing::warn!("cannot expire old versions: {error}");
            Some(Duration::from_secs(60))
        });
        (changed, last, rested) = (false, Some(began), Instant::now() + began.elapsed() * REST);
        due = wait.map(|wait| Instant::now() + wait.min(INTERVAL.1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_retention_needs_its_unit() {
        assert_eq!(parse(" 30d "), Ok(Some(Keep::default())));
        assert_eq!((parse("Forever"), parse("inherit")), (Ok(Some(Keep::Forever)), Ok(None)));
        assert!(parse("30").is_err() && parse("").is_err() && parse("-1d").is_err());
    }
}
