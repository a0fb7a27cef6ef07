//! A replay's results as JSON, as a table and as a plot.

use std::time::Duration;

use packmule_router::{Millis, Strategy};
use serde::Serialize;

use super::{
    trace::Trace,
    world::{Outcome, Setup},
};
use crate::plot::Plot;

#[derive(Serialize)]
pub(super) struct Report {
    router: Strategy,
    copies: u16,
    ttl_s: f64,
    devices: usize,
    contacts: u64,
    created: usize,
    delivered: usize,
    transfers: u64,
    latency_median_s: Option<f64>,
    latency_p90_s: Option<f64>,
    cut: u64,
    evicted: u64,
    rejected: u64,
    /// In seconds, in order.
    #[serde(skip)]
    latencies: Vec<f64>,
}

impl Report {
    pub(super) fn new(trace: &Trace, setup: &Setup, mut outcome: Outcome) -> Self {
        outcome.latencies.sort_unstable();
        let latencies: Vec<_> = outcome.latencies.into_iter().map(seconds).collect();
        Self {
            router: setup.config.strategy,
            copies: setup.config.copies,
            ttl_s: seconds(setup.ttl),
            devices: trace.devices,
            contacts: outcome.contacts,
            created: trace.messages.len(),
            delivered: latencies.len(),
            transfers: outcome.transfers,
            latency_median_s: latencies.get(latencies.len() / 2).copied(),
            latency_p90_s: latencies.get(latencies.len() * 9 / 10).copied(),
            cut: outcome.cut,
            evicted: outcome.evicted,
            rejected: outcome.rejected,
            latencies,
        }
    }
}

fn seconds(time: Millis) -> f64 {
    time as f64 / 1e3
}

pub(super) fn table(reports: &[Report]) -> String {
    let row = |report: &Report| {
        let Report { router, created, delivered, transfers, .. } = report;
        let latency = report.latency_median_s.map_or("-".to_owned(), |median| {
            humantime::format_duration(Duration::from_secs(median.round() as u64)).to_string()
        });
        format!("\n{router:<9}{created:>9}{delivered:>11}{transfers:>11}  {latency}")
    };
    let rows: String = reports.iter().map(row).collect();
    format!("router     created  delivered  transfers  median latency{rows}")
}

/// The share of messages delivered within each latency, with a line for each router.
pub(super) fn plot(name: &str, reports: &[Report]) -> Plot {
    const POINTS: u32 = 200;
    let longest =
        reports.iter().filter_map(|report| report.latencies.last().copied()).fold(1.0, f64::max);
    let units = [(3_600.0, "hours"), (60.0, "minutes")];
    let (unit, word) =
        units.into_iter().find(|(unit, _)| longest >= 3.0 * unit).unwrap_or((1.0, "seconds"));
    let mut plot = Plot::new(name, &format!("latency in {word}"), "% of messages delivered");
    for report in reports {
        let point = |step| {
            let latency = longest * (f64::from(step) / f64::from(POINTS));
            let delivered = report.latencies.partition_point(|&other| other <= latency);
            (latency / unit, 100.0 * delivered as f64 / report.created as f64)
        };
        plot.line(report.router.name(), (0..=POINTS).map(point));
    }
    plot
}
