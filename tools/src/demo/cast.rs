//! The demo's devices: each is a `packmule run` of its own, on loopback.

use std::{
    fs::{self, File},
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use packmule_agent::{
    Client,
    api::{Invite, Role},
    setup::{self, Names},
};

pub(super) const POLL: Duration = Duration::from_millis(40);
/// No step comes near this, unless something is wrong.
pub(super) const PATIENCE: Duration = Duration::from_secs(300);

/// A device. Its agent is killed when this is dropped.
pub(super) struct Actor {
    pub(super) name: &'static str,
    pub(super) client: Client,
    log: PathBuf,
    agent: Option<Child>,
    address: Option<SocketAddr>,
}

impl Actor {
    fn new(scratch: &Path, name: &'static str) -> Self {
        let (client, log) = (Client::new(scratch.join(name)), scratch.join(format!("{name}.log")));
        Self { name, client, log, agent: None, address: None }
    }

    pub(super) async fn found(scratch: &Path, name: &'static str) -> Result<Self> {
        let mut actor = Self::new(scratch, name);
        setup::init(actor.client.home(), &Names::new(Some(name.into()), None))?;
        actor.start(&[]).await?;
        Ok(actor)
    }

    /// A new device, which runs in reach of this one.
    pub(super) async fn invite(
        &self,
        scratch: &Path,
        name: &'static str,
        role: Role,
    ) -> Result<Self> {
        let (mut actor, mut invite) = (Self::new(scratch, name), Invite::default());
        invite.role = role;
        let token = self.client.invite(&invite).await?.token;
        setup::join(actor.client.home(), &token, &Names::new(Some(name.into()), None))?;
        actor.start(std::slice::from_ref(self)).await?;
        Ok(actor)
    }

    /// Starts the agent on a new port, in reach of `peers` only.
    pub(super) async fn start(&mut self, peers: &[Self]) -> Result<()> {
        // Under an emulator, this program cannot start itself.
        let launcher = std::env::var_os("PACKMULE_LAUNCHER").map(PathBuf::from);
        let mut command = Command::new(launcher.map_or_else(std::env::current_exe, Ok)?);
        command.arg("--home").arg(self.client.home());
        command.args(["run", "--no-discovery", "--listen", "127.0.0.1:0"]);
        for address in peers.iter().filter_map(|peer| peer.address) {
            command.args(["--peer", &address.to_string()]);
        }
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&self.log)?);
        let agent = self.agent.insert(command.spawn().context("cannot start an agent")?);
        until("an agent to start", async || {
            if agent.try_wait()?.is_some() {
                let log = fs::read_to_string(&self.log)?;
                bail!("{} did not start: {}", self.name, log.lines().last().unwrap_or_default());
            }
            self.address = self.client.status().await.ok().map(|status| status.listen);
            Ok(self.address.is_some())
        })
        .await
    }

    pub(super) async fn stop(&mut self) -> Result<()> {
        self.end(packmule_env::system::ask_to_stop).await
    }

    pub(super) async fn destroy(&mut self) -> Result<()> {
        self.end(Child::kill).await?;
        Ok(fs::remove_dir_all(self.client.home())?)
    }

    async fn end(&mut self, signal: fn(&mut Child) -> std::io::Result<()>) -> Result<()> {
        if let Some(agent) = &mut self.agent {
            signal(agent)?;
            until("an agent to stop", async || Ok(agent.try_wait()?.is_some())).await?;
        }
        (self.agent, self.address) = (None, None);
        Ok(())
    }

    /// Leaves where it is, and turns up in `camp`.
    pub(super) async fn visit(&mut self, camp: &[Self]) -> Result<()> {
        self.stop().await?;
        self.start(camp).await?;
        self.catch_up(camp).await
    }

    /// Waits until this device and all in `camp` have the same directory.
    pub(super) async fn catch_up(&self, camp: &[Self]) -> Result<()> {
        until("the directory to be exchanged", async || {
            let own = self.client.status().await?;
            let mut same = own.peers.iter().filter(|peer| peer.connected).count() == camp.len();
            for other in camp {
                same &= other.client.status().await?.log.heads == own.log.heads;
            }
            Ok(same)
        })
        .await
    }
}

impl Drop for Actor {
    fn drop(&mut self) {
        if let Some(agent) = &mut self.agent {
            _ = agent.kill();
            _ = agent.wait();
        }
    }
}

pub(super) async fn until(what: &str, mut done: impl AsyncFnMut() -> Result<bool>) -> Result<()> {
    let started = Instant::now();
    while !done().await? {
        ensure!(started.elapsed() < PATIENCE, "the demo gave up waiting for {what}");
        tokio::time::sleep(POLL).await;
    }
    Ok(())
}
