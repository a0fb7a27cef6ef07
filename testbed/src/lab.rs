//! `lab`: plays a scenario on real agents, over links with real delay and loss.

mod condition;
mod files;
mod links;
mod picture;
mod play;
mod report;
mod scenario;
mod watch;

use std::{fs, path::PathBuf};

use anyhow::{Context, Result, ensure};

use self::scenario::Scenario;
use crate::{fleet, interrupt};

/// Options of `lab`.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Scenario files, which are played one after the other
    #[arg(required = true, value_name = "SCENARIO.toml")]
    scenarios: Vec<PathBuf>,
    /// Where each scenario's NAME.json, NAME.svg and NAME.log go
    #[arg(long, value_name = "DIR", default_value = "lab-results")]
    out: PathBuf,
    /// Only look for mistakes in the scenarios, which needs no rights
    #[arg(long)]
    check: bool,
    /// Use this in place of each scenario's seed
    #[arg(long)]
    seed: Option<u64>,
    /// Print the reports as a JSON array
    #[arg(long, conflicts_with = "check")]
    json: bool,
    #[command(flatten)]
    fleet: fleet::Options,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let mut scenarios: Vec<Scenario> = Vec::new();
    for path in &args.scenarios {
        let mut scenario = Scenario::read(path)?;
        scenario.seed = args.seed.unwrap_or(scenario.seed);
        let Scenario { name, devices, steps, .. } = &scenario;
        if args.check {
            println!("{}: {} devices, {} steps", path.display(), devices.len(), steps.len());
            continue;
        }
        ensure!(
            scenarios.iter().all(|other| other.name != *name),
            "two scenarios are called {name}, so their results would clash; rename one"
        );
        scenarios.push(scenario);
    }
    if args.check {
        return Ok(());
    }
    interrupt::catch()?;
    let mut reports = Vec::new();
    for scenario in &scenarios {
        let names: Vec<_> = scenario.devices.iter().map(|device| device.name.clone()).collect();
        let fleet = fleet::Fleet::new(&args.fleet, &names, scenario.seed)?;
        let unwritable = || format!("cannot write to {}; choose another --out", args.out.display());
        fs::create_dir_all(&args.out).with_context(unwritable)?;
        let report = play::play(scenario, &fleet, args.fleet.patience);
        report.save(&fleet, &args.out).with_context(unwritable)?;
        if !args.json {
            println!("{report}\n  see {}.{{svg,json,log}}", args.out.join(&report.name).display());
        }
        reports.push(report);
        interrupt::check()?;
    }
    let failed = reports.iter().filter(|report| !report.passed).count();
    match args.json {
        true => println!("{}", serde_json::to_string(&reports)?),
        false => println!("{} passed, {failed} failed", reports.len() - failed),
    }
    ensure!(failed == 0, "{failed} of {} scenarios failed", reports.len());
    Ok(())
}
