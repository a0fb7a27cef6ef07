//! `passphrase`, `lock` and `unlock`: the keys at rest.

use std::{path::Path, process::Stdio, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use packmule_agent::{
    Client, Config,
    api::{self, ErrorKind},
    read_text, setup,
};
use tokio::io::AsyncReadExt;
use zeroize::Zeroizing;

use crate::{Session, output::Output, prompt};

const CURRENT: &str = "Type this device's passphrase, or your recovery phrase:";
/// How long a passphrase command may take. It may be waiting for a hardware key.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_PRINTED: u64 = 64 << 10;

/// Protect this device's keys with a passphrase, or stop doing so
#[derive(Args)]
pub(crate) struct Passphrase {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Set or change it, from a line of standard input. A locked device needs the current one on a
    /// line before that
    Set,
    /// Keep the keys unprotected again. A locked device needs the passphrase on standard input
    Remove,
}

impl Passphrase {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let (is_running, is_locked) = match client.status().await {
            Ok(status) => (true, status.locked),
            Err(error) if error.kind == ErrorKind::NoAgent => {
                (false, setup::has_passphrase(client.home())?)
            }
            Err(error) => return Err(error.into()),
        };
        let current = is_locked.then(|| prompt::passphrase(CURRENT)).transpose()?;
        let new = matches!(self.action, Action::Set).then(prompt::new_passphrase).transpose()?;
        let [current, new] = [&current, &new].map(|text| text.as_ref().map(|text| text.as_str()));
        if !is_running {
            return show(out, setup::set_passphrase(client.home(), current, new)?);
        }
        if let Some(current) = current {
            client.unlock(current).await?;
        }
        show(
            out,
            match new {
                Some(new) => client.set_passphrase(new).await?,
                None => client.remove_passphrase().await?,
            },
        )
    }
}

/// Make the agent forget the keys; it goes on holding and carrying for the team
#[derive(Args)]
pub(crate) struct Lock {}

impl Lock {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        show(out, client.lock().await?)
    }
}

/// Let the agent open files again, with the passphrase on standard input
///
/// If the passphrase is forgotten, give the 24 words of your recovery phrase on one line, and then
/// choose a new one with `packmule passphrase set`.
#[derive(Args)]
pub(crate) struct Unlock {}

impl Unlock {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let typed = client.status().await?.locked.then(|| prompt::passphrase(CURRENT));
        show(out, client.unlock(&typed.transpose()?.unwrap_or_default()).await?)
    }
}

fn show(out: &Output, lock: api::Lock) -> Result<()> {
    out.show(&lock, |text| {
        text.line(match (lock.has_passphrase, lock.locked) {
            (false, _) => "This device has no passphrase. Whoever has its disk can read your files.",
            (true, true) => "Locked. Its agent holds and carries for the team, and opens nothing until `packmule unlock`.",
            (true, false) => "Unlocked. After `packmule lock` or a restart, this device needs its passphrase.",
        })
    })
}

/// Unlocks an agent that has just started, if `config` says where the passphrase is. A failure is
/// only logged, since a locked agent is still of use to its team.
pub(super) async fn unlock_unattended(client: Client, config: Config) {
    let unlock = async {
        let text = match (&config.passphrase_file, &config.passphrase_command) {
            (Some(file), _) => read_file(&client.home().join(file)).await?,
            (_, Some(command)) => run_command(command).await?,
            (None, None) => return Ok(()),
        };
        if client.unlock(text.lines().next().unwrap_or_default()).await?.has_passphrase {
            tracing::info!("unlocked");
        }
        anyhow::Ok(())
    };
    unlock.await.unwrap_or_else(|error| tracing::warn!("cannot unlock: {error:#}"));
}

async fn read_file(file: &Path) -> Result<Zeroizing<String>> {
    let path = file.to_owned();
    let text = tokio::task::spawn_blocking(move || read_text(&path)).await?;
    text.map(Zeroizing::new).with_context(|| format!("cannot read {}", file.display()))
}

async fn run_command(command: &str) -> Result<Zeroizing<String>> {
    let mut shell = tokio::process::Command::from(packmule_env::system::shell(command));
    shell.stdin(Stdio::null()).stdout(Stdio::piped()).kill_on_drop(true);
    let (mut child, mut text) = (shell.spawn()?, Zeroizing::new(String::new()));
    let finish = async {
        let output = child.stdout.take().context("it has no output")?;
        output.take(MAX_PRINTED).read_to_string(&mut text).await?;
        anyhow::Ok(child.wait().await?)
    };
    let status = tokio::time::timeout(COMMAND_TIMEOUT, finish)
        .await
        .context("the passphrase command did not end")??;
    ensure!(status.success(), "the passphrase command failed ({status})");
    Ok(text)
}
