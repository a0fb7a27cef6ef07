//! What was measured, against its target.

use std::{
    io::{self, Write},
    time::Instant,
};

use anyhow::Result;
use serde::Serialize;

pub(super) const MIB: f64 = (1 << 20) as f64;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Target {
    AtMost(f64),
    AtLeast(f64),
}

#[derive(Serialize)]
struct Figure {
    name: String,
    value: f64,
    unit: &'static str,
    target: Option<Target>,
    met: Option<bool>,
}

/// Prints each figure as it comes, or all of them as JSON at the end.
pub(super) struct Figures {
    all: Vec<Figure>,
    json: bool,
    judged: bool,
}

impl Figures {
    pub(super) fn new(json: bool, judged: bool) -> Self {
        Self { all: Vec::new(), json, judged }
    }

    pub(super) fn note(&mut self, name: impl Into<String>, value: f64, unit: &'static str) {
        self.add(name.into(), value, unit, None);
    }

    pub(super) fn judge(
        &mut self,
        name: impl Into<String>,
        value: f64,
        unit: &'static str,
        target: Target,
    ) {
        self.add(name.into(), value, unit, self.judged.then_some(target));
    }

    fn add(&mut self, name: String, value: f64, unit: &'static str, target: Option<Target>) {
        let (met, verdict) = match target {
            Some(Target::AtMost(most)) => (Some(value <= most), format!("at most {most}")),
            Some(Target::AtLeast(least)) => (Some(value >= least), format!("at least {least}")),
            None => (None, String::new()),
        };
        let word = met.map_or("", |met| if met { "met:" } else { "MISSED:" });
        let line = format!("{name:<58}{value:>10.2} {unit:<7} {word} {verdict}");
        _ = match self.json {
            true => writeln!(io::stderr(), "{}", line.trim_end()),
            false => writeln!(io::stdout(), "{}", line.trim_end()),
        };
        self.all.push(Figure { name, value, unit, target, met });
    }

    pub(super) fn finish(self) -> Result<()> {
        if self.json {
            writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&self.all)?)?;
        }
        Ok(())
    }
}

pub(super) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    let middle = values.get(values.len().saturating_sub(1) / 2..=values.len() / 2);
    middle.map_or(f64::NAN, |middle| middle.iter().sum::<f64>() / middle.len() as f64)
}

/// The median of the ratios of runs that were made one after the other.
pub(super) fn ratio(above: &[f64], below: &[f64]) -> f64 {
    median(above.iter().zip(below).map(|(above, below)| above / below))
}

/// How many seconds `work` takes.
pub(super) fn seconds<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let started = Instant::now();
    work().map(|_| started.elapsed().as_secs_f64())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_pairs_the_runs_before_it_takes_the_median() {
        assert_eq!(median([3.0, 1.0, 2.0, 10.0]), 2.5);
        assert_eq!(ratio(&[2.0, 30.0, 8.0], &[1.0, 10.0, 8.0]), 2.0);
    }
}
