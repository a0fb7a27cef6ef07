//! What a batch of runs did and found.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hash, Hasher},
};

use serde::Serialize;

use super::{model::Violation, play::Outcome};

#[derive(Default, Serialize)]
pub(super) struct Report {
    runs: u64,
    /// Those that took effect.
    faults: u64,
    faults_by_kind: BTreeMap<String, u64>,
    operations: u64,
    checkpoints: u64,
    /// The runs in which a member reached their share of the log.
    held_back: u64,
    versions_read: u64,
    simulated_s: f64,
    /// The part of that in which agents ran, which leaves out the weeks of an absence.
    awake_s: f64,
    /// What the runs took together, without shrinking and without second runs.
    cpu_s: f64,
    faults_per_s: f64,
    /// Seconds awake for each second of a core.
    speed: f64,
    pub(super) violations: Vec<Failure>,
    /// How many runs had each of the kinds that are tolerated.
    known: BTreeMap<String, u64>,
    trace: String,
}

#[derive(Clone, Serialize)]
pub(super) struct Failure {
    pub(super) seed: u64,
    #[serde(flatten)]
    pub(super) violation: Violation,
    /// What leads to it, if it was shrunk.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) steps: Vec<String>,
}

impl Report {
    pub(super) fn add(&mut self, seed: u64, outcome: &Outcome, known: &BTreeSet<String>) {
        self.runs += 1;
        for (kind, count) in &outcome.faults {
            self.faults += count;
            *self.faults_by_kind.entry(kind.clone()).or_default() += count;
        }
        self.operations += outcome.operations;
        self.checkpoints += outcome.checkpoints.len() as u64;
        self.held_back += u64::from(outcome.was_held_back);
        self.versions_read += outcome.versions_read;
        self.simulated_s += outcome.simulated_s;
        self.awake_s += outcome.simulated_s - outcome.asleep_s;
        self.cpu_s += outcome.cpu_s;
        (self.faults_per_s, self.speed) =
            (self.faults as f64 / self.cpu_s, self.awake_s / self.cpu_s);
        let mut trace = DefaultHasher::new();
        (&self.trace, outcome.trace).hash(&mut trace);
        self.trace = format!("{:016x}", trace.finish());
        for violation in outcome.violations.iter().cloned() {
            if known.contains(&violation.kind) {
                *self.known.entry(violation.kind).or_default() += 1;
            } else {
                self.violations.push(Failure { seed, violation, steps: Vec::new() });
            }
        }
    }

    pub(super) fn earliest_of_each_kind(&self) -> Vec<Failure> {
        let mut seen = BTreeSet::new();
        self.violations.iter().filter(|it| seen.insert(&it.violation.kind)).cloned().collect()
    }

    /// Puts a shrunk failure in the place of the one that it came from.
    pub(super) fn replace(&mut self, shrunk: Failure) {
        let is_same = |it: &&mut Failure| {
            it.seed == shrunk.seed && it.violation.kind == shrunk.violation.kind
        };
        if let Some(failure) = self.violations.iter_mut().find(is_same) {
            *failure = shrunk;
        }
    }

    pub(super) fn print(&self) {
        for Failure { seed, violation: Violation { rule, kind, text }, steps } in
            self.earliest_of_each_kind()
        {
            let others = self.violations.iter().filter(|it| it.violation.kind == kind).skip(1);
            let others: Vec<_> = others.map(|failure| failure.seed.to_string()).collect();
            println!("seed {seed} breaks {rule} ({kind}): {text}");
            steps.iter().for_each(|step| println!("    {step}"));
            if !others.is_empty() {
                println!("  {} more: {}", others.len(), others[..others.len().min(12)].join(" "));
            }
            println!();
        }
        self.known.iter().for_each(|(kind, runs)| println!("{runs:>8} runs with the known {kind}"));
        self.faults_by_kind.iter().for_each(|(kind, count)| println!("{count:>8} {kind}"));
        let Self { runs, operations, faults, cpu_s, faults_per_s, speed, trace, .. } = self;
        println!("{runs} runs, {operations} operations and {faults} faults in {cpu_s:.1} s of CPU");
        println!("{} checkpoints were adopted", self.checkpoints);
        println!("{} runs held back a member's changes", self.held_back);
        println!("{} versions were read back at the end", self.versions_read);
        println!("{:.0} s simulated, and {:.0} s of that awake", self.simulated_s, self.awake_s);
        println!("{faults_per_s:.1} faults a second; awake, {speed:.0} times as fast as the clock");
        println!("{} violations; trace {trace}", self.violations.len());
    }
}
