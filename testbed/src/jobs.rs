//! `jobs`: the scheduler, as the agent runs it, against random, greedy and exhaustive assignment.

mod field;
mod rivals;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use packmule_vault::jobs::{
    Patience, Presence, Problem, Sighting, Unschedulable, is_standby_needed, schedule,
};
use rand::{SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

use self::{field::Field, rivals::Rule};
use crate::storage::table::Table;

/// Deadlines, as multiples of the shortest that the scheduler can meet.
const DEADLINES: [f64; 7] = [1.0, 1.1, 1.25, 1.5, 2.0, 4.0, f64::INFINITY];
/// The one that the targets are judged at.
const TIGHT: f64 = 1.1;
const TASKS: usize = 50;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The comparisons to run; all of them if none is named
    parts: Vec<Part>,
    /// Runs of each
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    /// Energy against random and greedy assignment, for teams of several sizes
    Energy,
    /// Energy against the deadline
    Curve,
    /// Jobs that complete when devices fail
    Survival,
    /// Cost against an exhaustive search
    Optimum,
    /// The time to plan 10,000 tasks on 30 devices
    Speed,
}

/// Takes the number of seeds, and adds the targets that it misses to the list.
type Measure = fn(u64, &mut Vec<String>) -> Result<Table>;

/// Exits with 1 if a target is missed.
pub(crate) fn run(args: &Args) -> Result<()> {
    let parts: [(Part, Measure); 5] = [
        (Part::Energy, energy),
        (Part::Curve, curve),
        (Part::Survival, survival),
        (Part::Optimum, optimum),
        (Part::Speed, speed),
    ];
    let (mut tables, mut missed) = (Vec::new(), Vec::new());
    for (part, measure) in parts {
        if args.parts.is_empty() || args.parts.contains(&part) {
            tables.push(measure(args.seeds, &mut missed)?);
        }
    }
    Table::print(&tables, args.json)?;
    ensure!(missed.is_empty(), "missed: {}", missed.join("; "));
    Ok(())
}

fn deadline(seconds: f64) -> Option<Duration> {
    Duration::try_from_secs_f64(seconds).ok()
}

/// The time that the scheduler names when it refuses a deadline, rounded up.
fn suggested(problem: &Problem, survive: usize) -> Result<f64> {
    match schedule(problem, survive, Some(Duration::ZERO)) {
        Err(Unschedulable::TooLate { fastest }) => Ok(fastest.as_secs_f64() * 1.001),
        _ => bail!("a deadline of zero was not refused as too late"),
    }
}

/// The shortest deadline that the scheduler accepts, to within a hundredth.
fn fastest(problem: &Problem, survive: usize) -> Result<f64> {
    let mut high = suggested(problem, survive)?;
    let mut low = high / 2.0;
    while high > low * 1.01 {
        let middle = (low + high) / 2.0;
        *if schedule(problem, survive, deadline(middle)).is_ok() { &mut high } else { &mut low } =
            middle;
    }
    Ok(high)
}

/// Sums over seeds, for one deadline.
#[derive(Default, Clone, Copy)]
struct Comparison {
    runs: f64,
    /// The scheduler's, greedy's and random's.
    energy: [f64; 3],
    late: [f64; 3],
    /// The scheduler's, as a multiple of the fastest.
    finish: f64,
}

impl Comparison {
    fn add(
        &mut self,
        field: &Field,
        survive: usize,
        fastest: f64,
        factor: f64,
        seed: u64,
    ) -> Result<()> {
        let (problem, limit) = (&field.problem, fastest * factor);
        let ours = schedule(problem, survive, deadline(limit))
            .ok()
            .context("a later deadline was refused")?;
        let [greedy, random] =
            [Rule::Greedy, Rule::Random].map(|it| it.assign(problem, survive, limit, seed));
        (self.runs, self.finish) = (self.runs + 1.0, self.finish + ours.finish / fastest);
        for (at, schedule) in [ours, greedy, random].iter().enumerate() {
            self.energy[at] += field.energy(schedule);
            self.late[at] += f64::from(u8::from(schedule.finish > limit * (1.0 + 1e-6)));
        }
        Ok(())
    }

    fn absorb(&mut self, other: &Self) {
        (self.runs, self.finish) = (self.runs + other.runs, self.finish + other.finish);
        for at in 0..3 {
            self.energy[at] += other.energy[at];
            self.late[at] += other.late[at];
        }
    }

    /// How much less energy the scheduler takes than greedy and than random, in percent.
    fn savings(&self) -> [f64; 2] {
        [1, 2].map(|rival| 100.0 * (1.0 - self.energy[0] / self.energy[rival]))
    }

    const COLUMNS: [&str; 9] = [
        "finish",
        "energy",
        "greedy",
        "random",
        "% below greedy",
        "% below random",
        "late",
        "greedy late",
        "random late",
    ];

    fn row(&self) -> impl Iterator<Item = f64> {
        let means = |sums: [f64; 3]| sums.map(|sum| sum / self.runs);
        [self.finish / self.runs]
            .into_iter()
            .chain(means(self.energy))
            .chain(self.savings())
            .chain(means(self.late))
    }
}

fn energy(seeds: u64, missed: &mut Vec<String>) -> Result<Table> {
    let title = format!(
        "Energy in MB-hops for {TASKS} tasks, with one standby and a deadline of {TIGHT} times the fastest"
    );
    let (mut table, mut all) = (Table::new(title, &Comparison::COLUMNS), Comparison::default());
    for devices in [15, 26, 35, 45] {
        let mut comparison = Comparison::default();
        for seed in 0..seeds {
            let field = Field::new(devices, TASKS, seed);
            comparison.add(&field, 1, fastest(&field.problem, 1)?, TIGHT, seed)?;
        }
        table.row(format!("{devices} devices"), comparison.row());
        all.absorb(&comparison);
    }
    table.row("all", all.row());
    let [greedy, random] = all.savings();
    missed.extend(
        (greedy < 10.0).then(|| format!("{greedy:.1}% less energy than greedy, and not 10%")),
    );
    missed.extend(
        (random < 20.0).then(|| format!("{random:.1}% less energy than random, and not 20%")),
    );
    missed.extend((all.late[0] > 0.0).then(|| "a schedule ends after its deadline".into()));
    Ok(table)
}

fn curve(seeds: u64, _: &mut Vec<String>) -> Result<Table> {
    let mut points = [Comparison::default(); DEADLINES.len()];
    for seed in 0..seeds {
        let field = Field::new(26, TASKS, seed);
        let fastest = fastest(&field.problem, 1)?;
        for (point, factor) in points.iter_mut().zip(DEADLINES) {
            point.add(&field, 1, fastest, factor, seed)?;
        }
    }
    let columns = [&Comparison::COLUMNS[..], &["% of saving"]].concat();
    let mut table = Table::new(
        format!("Energy against the deadline, for {TASKS} tasks on 26 devices"),
        &columns,
    );
    let [most, .., least] = points.map(|point| point.energy[0]);
    for (point, factor) in points.iter().zip(DEADLINES) {
        let name =
            if factor.is_finite() { format!("{factor} times the fastest") } else { "none".into() };
        table.row(name, point.row().chain([100.0 * (most - point.energy[0]) / (most - least)]));
    }
    Ok(table)
}

/// Fails the job's busiest devices, and then others at random, and asks each live one what it would run.
fn survival(seeds: u64, missed: &mut Vec<String>) -> Result<Table> {
    const TRIALS: u64 = 50;
    let columns = ["0 fail", "1 fails", "2 fail", "3 fail", "4 fail", "runs per task"];
    let mut table =
        Table::new("Share of jobs that complete when some of their devices fail", &columns);
    let patience = Patience::new(Duration::from_secs(600), None);
    for survive in 0..4 {
        let (mut completed, mut runs, mut tasks_run) = ([0u64; 5], 0, 0);
        for seed in 0..seeds {
            let (field, mut rng) = (Field::new(26, TASKS, seed), ChaCha8Rng::seed_from_u64(seed));
            let plan = schedule(&field.problem, survive, None).ok().context("no schedule")?;
            let lists = || (0..TASKS).map(|task| plan.workers_of(task));
            let mut devices: Vec<_> = lists().flatten().copied().collect();
            devices.sort_unstable();
            devices.dedup();
            devices.sort_by_key(|device| {
                std::cmp::Reverse(lists().filter(|it| it[0] == *device).count())
            });
            for _ in 0..TRIALS {
                for (count, completed) in completed.iter_mut().enumerate() {
                    let failed = &devices[..count.min(devices.len())];
                    let sight = |worker: &u8| {
                        let minute = Duration::from_secs(60);
                        let is_dead = failed.contains(worker);
                        Sighting::new(
                            if is_dead { Presence::Missing(minute) } else { Presence::InReach },
                            minute,
                        )
                    };
                    let runners = lists().map(|list| {
                        let seen: Vec<_> = list.iter().map(sight).collect();
                        let runs = |turn: &usize| {
                            !failed.contains(&list[*turn])
                                && is_standby_needed(&seen[..*turn], patience)
                        };
                        (0..list.len()).filter(runs).count()
                    });
                    let runners: Vec<_> = runners.filter(|count| *count > 0).collect();
                    *completed += u64::from(runners.len() == TASKS);
                    (runs, tasks_run) =
                        (runs + runners.iter().sum::<usize>(), tasks_run + runners.len());
                }
                devices.shuffle(&mut rng);
            }
        }
        if completed[..=survive].iter().any(|count| *count < seeds * TRIALS) || runs != tasks_run {
            missed.push(format!("with --survive {survive}, a task ran twice or not at all"));
        }
        let shares = completed.map(|count| count as f64 / (seeds * TRIALS) as f64);
        table.row(
            format!("--survive {survive}"),
            shares.into_iter().chain([runs as f64 / tasks_run as f64]),
        );
    }
    Ok(table)
}

fn optimum(seeds: u64, missed: &mut Vec<String>) -> Result<Table> {
    let columns = ["mean % above", "worst % above", "refused"];
    let mut table = Table::new(
        "Cost against an exhaustive search, at 1.02 to 2 times the least possible time",
        &columns,
    );
    for (tasks, devices, survive) in [(9, 4, 0), (7, 6, 0), (5, 4, 1)] {
        let (mut gaps, mut refused) = (Vec::new(), 0.0);
        for seed in 0..seeds {
            let problem = Field::with_workers(26, devices, tasks, seed).problem;
            let all = rivals::exhaustive(&problem, survive);
            let least = all.iter().map(|(finish, _)| *finish).fold(f64::MAX, f64::min);
            for limit in [1.02, 1.1, 1.5, 2.0].map(|factor| least * factor) {
                let best =
                    all.iter().filter(|it| it.0 <= limit).map(|it| it.1).fold(f64::MAX, f64::min);
                match schedule(&problem, survive, deadline(limit)) {
                    Ok(ours) => gaps.push(100.0 * (ours.cost / best - 1.0)),
                    Err(_) => refused += 1.0,
                }
            }
        }
        let worst = gaps.iter().copied().fold(0.0, f64::max);
        if worst > 5.0 || refused > 0.0 {
            missed.push(format!(
                "{worst:.1}% above the optimum, and {refused} possible deadlines refused"
            ));
        }
        let name = format!("{tasks} tasks, {devices} devices, --survive {survive}");
        table.row(name, [gaps.iter().sum::<f64>() / gaps.len() as f64, worst, refused]);
    }
    Ok(table)
}

fn speed(_: u64, missed: &mut Vec<String>) -> Result<Table> {
    let columns = ["seconds", "% below greedy"];
    let mut table = Table::new("Planning 10,000 tasks on 30 devices, with their costs", &columns);
    let field = Field::new(30, 10_000, 0);
    for survive in [0, 2] {
        for (name, limit) in
            [("no", f64::INFINITY), ("a tight", suggested(&field.problem, survive)?)]
        {
            let began = Instant::now();
            let ours = schedule(&field.build_problem(), survive, deadline(limit));
            let (seconds, ours) =
                (began.elapsed().as_secs_f64(), ours.ok().context("no schedule")?);
            let greedy = Rule::Greedy.assign(&field.problem, survive, limit, 0);
            missed.extend((seconds > 1.0).then(|| format!("planning took {seconds:.2} s")));
            let saving = 100.0 * (1.0 - field.energy(&ours) / field.energy(&greedy));
            table.row(format!("--survive {survive}, {name} deadline"), [seconds, saving]);
        }
    }
    Ok(table)
}
