//! `service`: the agent, started with the machine.

mod log;
mod plan;

use std::{fs, io, process::Stdio};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand};
use packmule_agent::{
    api::{ErrorKind, RawPath},
    setup,
};
use serde_json::json;

use self::plan::{Manager, Plan};
use super::run::Run;
use crate::{Session, exit, output::note};

/// Start this device's agent with the machine, or no longer
///
/// The agent takes its flags from config.toml in the home folder, and logs to agent.log there.
#[derive(Args)]
pub(crate) struct Service {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Start the agent now, and whenever the machine starts
    Install {
        /// Only show the file that this would write, and the commands that it would run
        #[arg(long)]
        dry_run: bool,
    },
    /// Stop the agent, and no longer start it; the home folder stays as it is
    Uninstall,
    /// What the system runs
    #[command(hide = true)]
    Run,
}

impl Service {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let home = session.client.home();
        // In an empty home `run` would start a new team, and nobody would see its recovery phrase.
        if !matches!(self.action, Action::Uninstall) && !setup::is_set_up(home)? {
            let next = "set it up first with `packmule init`, `join` or `recover`";
            bail!(exit::error(
                ErrorKind::NotFound,
                format!("{} holds no device; {next}", home.display())
            ));
        }
        match self.action {
            Action::Install { dry_run } => install(session, dry_run).await,
            Action::Uninstall => uninstall(session),
            Action::Run => {
                packmule_env::system::leave_console();
                let log = std::sync::Mutex::new(log::Log::open(home)?);
                let outcome = Run::unattended(session, log).await;
                outcome.inspect_err(|error| tracing::error!("{error:#}"))
            }
        }
    }
}

async fn install(Session { client, out }: &Session, dry_run: bool) -> Result<()> {
    let plans = Manager::here(client.home())?.plans(client.home())?;
    let plan = if dry_run {
        &plans[0]
    } else {
        let busy =
            "an agent is running in this home; stop it first, or run `packmule service uninstall`";
        ensure!(client.status().await.is_err(), exit::error(ErrorKind::Exists, busy));
        first_that_works(&plans)?
    };
    let file = RawPath::from(plan.file.as_path());
    let summary = json!({ "file": file, "content": plan.content, "commands": plan.start, "starts": plan.starts });
    out.show(&summary, |text| {
        if dry_run {
            text.line(format_args!("It would write {file}:"));
            plan.content.lines().for_each(|line| text.line(format_args!("    {line}")));
            text.line("It would then run:");
            plan.start.iter().for_each(|words| text.line(format_args!("    {}", words.join(" "))));
        } else {
            text.line(format_args!("The agent starts {}.", plan.starts));
            text.line(format_args!("Its log is {}.", client.home().join(log::FILE).display()));
        }
    })
}

fn first_that_works(plans: &[Plan]) -> Result<&Plan> {
    let mut failure = None;
    for plan in plans {
        let attempt = || {
            let write = || {
                plan.file.parent().map(fs::create_dir_all).transpose()?;
                fs::write(&plan.file, plan.bytes())
            };
            write().with_context(|| format!("cannot write {}", plan.file.display()))?;
            plan.start.iter().try_for_each(|words| call(words))
        };
        match attempt() {
            Ok(()) => return Ok(plan),
            Err(error) => failure = Some(error),
        }
        _ = remove(plan);
    }
    Err(failure.context("this system has no way to start a program with the machine")?)
}

fn uninstall(Session { client, out }: &Session) -> Result<()> {
    let plans = Manager::here(client.home())?.plans(client.home())?;
    let none = || exit::error(ErrorKind::NotFound, "this account has no service for this home");
    let plan = plans.iter().find(|plan| plan.file.exists()).ok_or_else(none)?;
    let failures =
        remove(plan).with_context(|| format!("cannot remove {}", plan.file.display()))?;
    failures.iter().for_each(|error| note(format_args!("packmule: {error:#}")));
    if client.home().exists() && !failures.is_empty() {
        note("If `packmule status` still answers, the agent runs until the machine stops.");
    }
    out.show(&json!({ "file": RawPath::from(plan.file.as_path()) }), |text| {
        text.line("The agent no longer starts with the machine.");
    })
}

/// Gives the commands that failed, as some do for an agent that has stopped already.
fn remove(plan: &Plan) -> io::Result<Vec<anyhow::Error>> {
    let failures = plan.stop.iter().filter_map(|words| call(words).err()).collect();
    fs::remove_file(&plan.file).map(|()| failures)
}

fn call(words: &[String]) -> Result<()> {
    let (line, mut command) = (words.join(" "), std::process::Command::new(&words[0]));
    let output = command.args(&words[1..]).stdin(Stdio::null()).output();
    let output = output.with_context(|| format!("cannot run `{line}`"))?;
    ensure!(
        output.status.success(),
        "`{line}` failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(())
}
