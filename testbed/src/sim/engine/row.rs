//! A team whose devices each know only their neighbours in a row.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use packmule_agent::{
    Client, Config,
    api::{Invite, Role},
    setup::{self, Names},
};
use tokio::time::sleep;

use super::{AgentProcess, Machine, World};
use crate::network::{Rate, Shape};

pub(super) const HOME: &str = "/home";

pub(super) fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(super) fn link(bits: u64, round_trip_ms: u64) -> Shape {
    let delay = Duration::from_millis(round_trip_ms / 2);
    Shape { delay, rate: Some(Rate(bits)), ..Shape::default() }
}

/// A machine with an agent, which dials its neighbours by their addresses.
pub(super) struct Device {
    pub(super) machine: Machine,
    pub(super) _agent: AgentProcess,
}

/// A team in a row, whose links are down again. The first device's user is the founder.
pub(super) async fn form<const N: usize>(world: &World, names: [&str; N]) -> Result<[Device; N]> {
    let machines = names.map(|name| world.add_machine(name));
    let mut devices: Vec<Device> = Vec::new();
    for (index, machine) in machines.iter().enumerate() {
        let neighbours = [index.checked_sub(1), Some(index + 1)].into_iter().flatten();
        let neighbours = neighbours.filter_map(|index| machines.get(index));
        devices.push(Device::start(machine, devices.last(), neighbours).await?);
        if let [.., before, new] = &devices[..] {
            connect(world, before, new, link(100_000_000, 2));
            let began = world.elapsed();
            while !machine.run(Client::new(HOME).status()).await.context("it is off")??.joined {
                ensure!(world.elapsed() - began < secs(60), "{} cannot join", machine.name());
                sleep(Duration::from_millis(20)).await;
            }
        }
    }
    sleep(secs(10)).await;
    devices.windows(2).for_each(|pair| cut(world, &pair[0], &pair[1]));
    sleep(secs(100)).await;
    devices.try_into().ok().context("a device is missing")
}

pub(super) fn connect(world: &World, a: &Device, b: &Device, shape: Shape) {
    world.connect(&a.machine, &b.machine, shape);
}

pub(super) fn cut(world: &World, a: &Device, b: &Device) {
    world.set_link(&a.machine, &b.machine, None);
    world.set_link(&b.machine, &a.machine, None);
}

impl Device {
    pub(super) async fn start(
        machine: &Machine,
        inviter: Option<&Self>,
        peers: impl IntoIterator<Item = &Machine>,
    ) -> Result<Self> {
        let invited = match inviter {
            Some(inviter) => {
                let mut invite = Invite::default();
                invite.role = Role::Admin;
                inviter.machine.run(Client::new(HOME).invite(&invite)).await
            }
            None => None,
        };
        let names = Names::new(Some(machine.name().into()), None);
        let set_up = machine.run_blocking(move || match invited {
            None => setup::init(HOME.as_ref(), &names),
            Some(invitation) => setup::join(HOME.as_ref(), &invitation?.token, &names),
        });
        set_up.await.context("it is off")??;
        let mut config = Config::default();
        config.no_discovery = true;
        config.peers = peers.into_iter().map(|peer| peer.ip().to_string()).collect();
        Ok(Self { machine: machine.clone(), _agent: machine.start_agent(HOME, config).await? })
    }
}
