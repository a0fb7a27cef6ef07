//! Whole teams of agents in virtual time, played from a seed.
//!
//! [`draw`] turns a seed into a [`plan`]. [`play`] runs that on the [`engine`], and shows the
//! [`model`] what users did and were told. A plan that breaks a rule goes to [`shrink`].

mod child;
mod disk;
mod draw;
mod engine;
mod model;
mod plan;
mod play;
mod report;
mod shrink;
pub(crate) mod year;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    num::NonZeroUsize,
    ops::Range,
    path::{Path, PathBuf},
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use self::{
    child::Request,
    model::Violation,
    plan::Plan,
    play::Outcome,
    report::{Failure, Report},
};

/// The arguments of `sim`.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Play the seeds from A up to, but not including, B
    #[arg(long, value_name = "A..B", value_parser = parse_seeds, default_value = "0..20")]
    seeds: Range<u64>,
    /// Play one seed; with --replay, play that plan with this seed's keys and timing
    #[arg(long, value_name = "N", conflicts_with = "seeds")]
    seed: Option<u64>,
    /// Start no more seeds after this much real time, such as 1h
    #[arg(long = "for", value_name = "TIME", value_parser = humantime::parse_duration)]
    time_limit: Option<Duration>,
    /// The chance of each further fault before a command [default: drawn for each seed, from 10 to 90]
    #[arg(long, value_name = "PERCENT", value_parser = clap::value_parser!(u32).range(..=98))]
    fault_chance: Option<u32>,
    /// Start no more seeds once one has broken a rule
    #[arg(long)]
    fail_fast: bool,
    /// Play a plan that --save wrote
    #[arg(long, value_name = "FILE", conflicts_with = "seeds")]
    replay: Option<PathBuf>,
    /// Tolerate the kinds of violation that have a plan in this folder
    #[arg(long, value_name = "DIR")]
    known: Option<PathBuf>,
    /// Shrink a failure of at most this many kinds
    #[arg(long, value_name = "N", default_value_t = 1)]
    shrink: usize,
    /// Shrink only failures of this kind
    #[arg(long)]
    kind: Option<String>,
    /// Write each shrunk plan to this folder, as KIND.json
    #[arg(long, value_name = "DIR")]
    save: Option<PathBuf>,
    /// Play each seed twice, and object if the traces differ
    #[arg(long)]
    twice: bool,
    /// How many runs to play at once
    #[arg(short, long, value_name = "N", default_value = "1")]
    jobs: NonZeroUsize,
    /// In place of random plans, have a truck drive its round, and compare the estimates of `track` with the arrivals
    #[arg(long, conflicts_with_all = ["seeds", "replay"])]
    estimates: bool,
    /// Print every step of every run on standard error
    #[arg(short, long)]
    verbose: bool,
    /// Print the agents' logs between the steps, at a level such as info or debug
    #[arg(long, value_name = "LEVEL")]
    log: Option<String>,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
    /// Play the run that standard input asks for
    #[arg(long, hide = true)]
    child: bool,
}

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let ends = text.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?));
    ends.filter(|seeds| !seeds.is_empty()).ok_or_else(|| "write a range such as 0..100".into())
}

pub(crate) fn run(args: &Args) -> Result<()> {
    if args.child {
        return child::serve();
    } else if args.estimates {
        return engine::estimates::check(args.seed.unwrap_or(1));
    }
    let known = args.known.as_deref().map(kinds_in).transpose()?.unwrap_or_default();
    let saved = args.replay.as_deref().map(Plan::load).transpose()?;
    let seeds = match args.seed.or(saved.as_ref().map(|plan| plan.seed)) {
        Some(seed) => seed..=seed,
        None => args.seeds.start..=args.seeds.end - 1,
    };
    let plan = |seed| {
        saved
            .clone()
            .map_or_else(|| draw::plan(seed, args.fault_chance), |plan| Plan { seed, ..plan })
    };
    let (began, has_failed) = (Instant::now(), AtomicBool::new(false));
    let seeds = seeds.take_while(|_| {
        args.time_limit.is_none_or(|limit| began.elapsed() < limit)
            && !(args.fail_fast && has_failed.load(Relaxed))
    });
    let outcomes = in_parallel(args.jobs, seeds, |seed| {
        let outcome = play(args, plan(seed))?;
        // A long batch should not keep its findings to the end.
        for violation in outcome.violations.iter().filter(|it| !known.contains(&it.kind)) {
            eprintln!("seed {seed}: {}", violation.kind);
            has_failed.store(true, Relaxed);
        }
        Ok((seed, outcome))
    });
    let mut report = Report::default();
    outcomes?.iter().for_each(|(seed, outcome)| report.add(*seed, outcome, &known));

    // A saved plan has been shrunk before.
    let most = if saved.is_some() && args.save.is_none() { 0 } else { args.shrink };
    let chosen = report.earliest_of_each_kind().into_iter();
    let chosen =
        chosen.filter(|it| args.kind.as_ref().is_none_or(|kind| *kind == it.violation.kind));
    let chosen: Vec<_> = chosen.take(most).collect();
    for failure in
        in_parallel(args.jobs, chosen, |failure| shrunk(args, plan(failure.seed), failure))?
    {
        report.replace(failure);
    }
    if args.json {
        println!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        report.print();
    }
    ensure!(
        report.violations.is_empty(),
        "a rule was broken; `sim --seed N -v` plays a seed again"
    );
    Ok(())
}

fn play(args: &Args, plan: Plan) -> Result<Outcome> {
    let request = Request { plan, until: None, log: args.log.clone() };
    let mut outcome = child::run(&request)?;
    if args.twice && child::run(&request)?.trace != outcome.trace {
        let text = "the same plan gave another trace the second time";
        outcome.violations.push(Violation::new("K6", "run-is-not-repeatable", text));
    }
    if args.verbose || args.replay.is_some() && args.log.is_none() {
        eprintln!("seed {}\n  {}", request.plan.seed, outcome.story.join("\n  "));
    }
    Ok(outcome)
}

fn shrunk(args: &Args, plan: Plan, failure: Failure) -> Result<Failure> {
    let kind = &failure.violation.kind;
    let Some((plan, outcome)) = shrink::shrink(plan, kind, |plan| {
        child::run(&Request { plan: plan.clone(), until: Some(kind.clone()), log: None })
    })?
    else {
        return Ok(failure);
    };
    if let Some(folder) = &args.save {
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
        plan.save(&folder.join(kind).with_extension("json"))?;
    }
    let violation = outcome.violations.into_iter().find(|violation| violation.kind == *kind);
    Ok(Failure {
        violation: violation.unwrap_or(failure.violation),
        steps: outcome.story,
        ..failure
    })
}

fn kinds_in(folder: &Path) -> Result<BTreeSet<String>> {
    let files =
        fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let kind = |name: &str| name.strip_suffix(".json").map(str::to_owned);
    Ok(files.flatten().filter_map(|file| kind(file.file_name().to_str()?)).collect())
}

/// Gives the results in the order of `items`.
fn in_parallel<T: Send, R: Send>(
    jobs: NonZeroUsize,
    items: impl IntoIterator<Item = T, IntoIter: Send>,
    work: impl Fn(T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let (items, results) = (Mutex::new(items.into_iter().enumerate()), Mutex::new(BTreeMap::new()));
    let next = || items.lock().ok()?.next();
    thread::scope(|scope| {
        for _ in 0..jobs.get() {
            scope.spawn(|| {
                while let Some((position, item)) = next() {
                    let result = work(item);
                    results.lock().unwrap_or_else(PoisonError::into_inner).insert(position, result);
                }
            });
        }
    });
    results.into_inner().unwrap_or_else(PoisonError::into_inner).into_values().collect()
}
