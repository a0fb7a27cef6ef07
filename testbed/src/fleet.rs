//! A team of real agents, each on a host of a [`Network`], driven through the command line.

mod device;

use std::{
    env, fs,
    net::{Ipv4Addr, SocketAddr},
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use packmule_agent::api::Role;
use serde_json::Value;
use tempfile::TempDir;

pub(crate) use self::device::{Device, Launch};
use crate::{
    interrupt,
    network::{self, Network, Shape, Shaper},
};

/// Where agents listen once the team has formed.
const PORT: u16 = 7701;
/// Where they listen until then. No address that they remember from that time is of use later.
const FORMING_PORT: u16 = 7700;

/// The options of every command that runs a fleet.
#[derive(Clone, clap::Args)]
pub(crate) struct Options {
    /// The program to test [default: the packmule beside this program, or on the PATH]
    #[arg(long, value_name = "FILE", env = "PACKMULE_BIN")]
    packmule: Option<PathBuf>,
    /// What shapes the links [default: netem if the kernel has it]
    #[arg(long)]
    shaper: Option<Shaper>,
    /// Multiply every time limit by this, for a slow machine
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub(crate) patience: u32,
    /// Keep the scratch folder, with every home and log
    #[arg(long)]
    keep: bool,
}

impl Options {
    fn program(&self) -> Result<PathBuf> {
        if let Some(file) = &self.packmule {
            return file.canonicalize().with_context(|| format!("cannot find {}", file.display()));
        }
        let (beside, path) = (env::current_exe()?, env::var_os("PATH").unwrap_or_default());
        let folders =
            beside.parent().map(Path::to_owned).into_iter().chain(env::split_paths(&path));
        let found = folders.map(|folder| folder.join("packmule")).find(|file| file.is_file());
        let found =
            found.context("there is no packmule program; build it, or name it with --packmule")?;
        Ok(found.canonicalize()?)
    }
}

/// Dropping it kills the agents, then removes the network and the scratch folder.
pub(crate) struct Fleet {
    /// Device `i` is host `i` of the network.
    pub(crate) devices: Vec<Device>,
    pub(crate) network: Network,
    one_host: bool,
    /// How long to wait for what should be quick.
    limit: Duration,
    scratch: TempDir,
}

impl Fleet {
    /// Devices with empty homes and all links down. Call [`interrupt::catch`] first.
    pub(crate) fn new(options: &Options, names: &[String], seed: u64) -> Result<Self> {
        Self::on(Network::new(names.len(), options.shaper, seed)?, false, options, names)
    }

    /// Devices that share the loopback of one host, where nothing slows them down or parts them.
    pub(crate) fn on_loopback(options: &Options, names: &[String]) -> Result<Self> {
        Self::on(Network::new(1, options.shaper, 0)?, true, options, names)
    }

    fn on(network: Network, one_host: bool, options: &Options, names: &[String]) -> Result<Self> {
        let program = options.program()?;
        let scratch = tempfile::Builder::new()
            .prefix("packmule-lab-")
            .disable_cleanup(options.keep)
            .tempdir();
        let scratch =
            scratch.context("cannot make a scratch folder; set TMPDIR to one with room")?;
        if options.keep {
            eprintln!("Homes and logs are kept in {}", scratch.path().display());
        }
        let bin = scratch.path().join("bin");
        fs::create_dir(&bin)?;
        symlink(program, bin.join("packmule"))?;
        let limit = Duration::from_secs(120) * options.patience;
        let devices = names.iter().enumerate().map(|(host, name)| {
            let folder = scratch.path().join("devices").join(name);
            Device::new(
                name,
                network.host(if one_host { 0 } else { host }).clone(),
                folder,
                &bin,
                limit,
            )
        });
        Ok(Self { devices: devices.collect::<Result<_>>()?, network, one_host, limit, scratch })
    }

    /// Leaves the scratch folder in place when the fleet is dropped.
    pub(crate) fn keep(&mut self) -> &Path {
        self.scratch.disable_cleanup(true);
        self.scratch.path()
    }

    /// A folder for the caller's own files, which goes with the fleet.
    pub(crate) fn scratch(&self) -> &Path {
        self.scratch.path()
    }

    /// Makes a team of the devices, each a user of its own name. Device 0 founds it, and `role`
    /// gives the others' roles. Afterwards all know each other, no agent runs and no link is up.
    pub(crate) fn form_team(&self, role: impl Fn(usize) -> Role) -> Result<()> {
        let (founder, all) = (&self.devices[0], 0..self.devices.len());
        let launch = |host| Launch {
            listen: self.address(host, FORMING_PORT),
            peers: Vec::from_iter((host > 0).then_some(self.address(0, FORMING_PORT))),
            ..self.launch(host)
        };
        let hosts = if self.one_host { 0..1 } else { all.clone() };
        self.network.connect(0, hosts.clone(), Some(Shape::default()))?;
        founder.enrol(&["init"])?;
        founder.start(&launch(0))?;
        for (host, device) in self.devices.iter().enumerate().skip(1) {
            let invitation = founder.ask(&["invite", "--role", &role(host).to_string()])?;
            device
                .enrol(&["join", invitation["token"].as_str().context("invite gave no token")?])?;
            device.start(&launch(host))?;
        }
        for device in &self.devices {
            interrupt::retry(self.limit, || {
                let (status, name) = (device.status()?, &device.name);
                let known = status["peers"].as_array().map_or(0, Vec::len);
                ensure!(known + 1 == all.len(), "{name} knows of only {known} other devices");
                Ok(())
            })?;
        }
        interrupt::retry(self.limit, || self.in_sync(all.clone()))?;
        self.devices.iter().rev().try_for_each(Device::stop)?;
        self.network.connect(0, hosts, None)
    }

    fn address(&self, host: usize, port: u16) -> SocketAddr {
        let loopback = Ipv4Addr::new(127, 0, 0, host as u8 + 1);
        (if self.one_host { loopback } else { network::address(host) }, port).into()
    }

    /// The usual way to start `host`'s agent: without discovery, dialling every other device.
    pub(crate) fn launch(&self, host: usize) -> Launch {
        let at = |host| self.address(host, PORT);
        let peers = (0..self.devices.len()).filter(|other| *other != host).map(at).collect();
        Launch { listen: at(host), peers, discovery: false, flags: Vec::new(), env: Vec::new() }
    }

    /// Fails unless `hosts` all have the same directory now.
    pub(crate) fn in_sync(&self, hosts: impl IntoIterator<Item = usize>) -> Result<()> {
        let mut first: Option<(&str, Value)> = None;
        for device in hosts.into_iter().map(|host| &self.devices[host]) {
            let log = device.status()?["log"].take();
            ensure!(!log["heads"].is_null(), "the status of {} has no log.heads", device.name);
            let (name, expected) = first.get_or_insert_with(|| (&device.name, log.clone()));
            ensure!(
                log["heads"] == expected["heads"],
                "the directory differs: {name} has {} entries and {} has {}",
                expected["entries"],
                device.name,
                log["entries"]
            );
        }
        Ok(())
    }
}
