//! Hosts on one Ethernet, like radios on one channel: each ordered pair has a link of its own.
//!
//! A host has one interface and one address whomever it can reach, and nothing is relayed.
//! Multicast goes over every link that is up.

mod emulator;
mod netem;
mod shape;
mod tap;
#[cfg(test)]
mod tests;

use std::{fmt::Write, fs, net::Ipv4Addr, sync::Arc};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

pub(crate) use self::shape::{Loss, Rate, Shape};
use self::{emulator::Emulator, netem::Netem};
use crate::netns::Namespace;

/// They share a /24.
pub(crate) const MAX_HOSTS: usize = 250;
const INTERFACE: &str = "eth0";

/// What gives links their delay, loss and rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Shaper {
    /// The kernel's `tc netem`
    Netem,
    /// The same model in user space, between tap devices
    Emulator,
}

/// A new state for the link from one host to another: its shape, or `None` for down.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Change {
    pub(crate) from: usize,
    pub(crate) to: usize,
    pub(crate) shape: Option<Shape>,
}

/// What a host's interface has passed, in bytes with headers.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Traffic {
    pub(crate) sent: u64,
    pub(crate) received: u64,
}

enum Medium {
    Netem(Netem),
    Emulator(Emulator),
}

/// Hosts numbered from 0, each in a namespace. All of it goes when this is dropped.
pub(crate) struct Network {
    medium: Medium,
    hosts: Vec<Arc<Namespace>>,
}

impl Network {
    /// All links start down. With no `shaper`, it is netem if the kernel has that.
    pub(crate) fn new(hosts: usize, shaper: Option<Shaper>, seed: u64) -> Result<Self> {
        ensure!(hosts <= MAX_HOSTS, "a network has at most {MAX_HOSTS} hosts");
        let hosts = (0..hosts).map(|_| Namespace::new().map(Arc::new));
        let hosts = hosts.collect::<Result<Vec<_>>>()?;
        let medium = match shaper {
            Some(Shaper::Netem) => {
                netem::probe().context("netem does not work here; try `--shaper emulator`")?;
                Medium::Netem(Netem::new(&hosts)?)
            }
            None if netem::probe().is_ok() => Medium::Netem(Netem::new(&hosts)?),
            _ => Medium::Emulator(Emulator::new(&hosts, seed)?),
        };
        for (host, namespace) in hosts.iter().enumerate() {
            let (own, ip) = (mac(host), address(host));
            let mut lines = format!(
                "link set {INTERFACE} address {own} txqueuelen 10000\n\
                 address add {ip}/24 broadcast + dev {INTERFACE}\n\
                 link set {INTERFACE} up\n"
            );
            // With ARP, a link that fails one way would soon fail both ways.
            for other in (0..hosts.len()).filter(|other| *other != host) {
                let (ip, mac) = (address(other), mac(other));
                writeln!(lines, "neighbour add {ip} lladdr {mac} dev {INTERFACE} nud permanent")?;
            }
            // IPv6 would add chatter to the counts. A kernel may be without it.
            let ipv6 = format!("/proc/sys/net/ipv6/conf/{INTERFACE}/disable_ipv6");
            _ = namespace.enter(move || fs::write(ipv6, "1"));
            namespace.configure("ip", &lines)?;
        }
        Ok(Self { medium, hosts })
    }

    pub(crate) fn shaper(&self) -> Shaper {
        match self.medium {
            Medium::Netem(_) => Shaper::Netem,
            Medium::Emulator(_) => Shaper::Emulator,
        }
    }

    pub(crate) fn host(&self, host: usize) -> &Arc<Namespace> {
        &self.hosts[host]
    }

    /// Packets that are already on a link still arrive.
    pub(crate) fn change(&self, changes: &[Change]) -> Result<()> {
        match &self.medium {
            Medium::Netem(netem) => netem.change(changes),
            Medium::Emulator(emulator) => {
                emulator.change(changes);
                Ok(())
            }
        }
    }

    /// Sets the links between `host` and each of `others`, both ways.
    pub(crate) fn connect(
        &self,
        host: usize,
        others: impl IntoIterator<Item = usize>,
        shape: Option<Shape>,
    ) -> Result<()> {
        let others = others.into_iter().filter(|other| *other != host);
        let pairs = others.flat_map(|other| [(host, other), (other, host)]);
        self.change(&pairs.map(|(from, to)| Change { from, to, shape }).collect::<Vec<_>>())
    }

    pub(crate) fn traffic(&self, host: usize) -> Result<Traffic> {
        let table = self.hosts[host].enter(|| fs::read_to_string("/proc/thread-self/net/dev"))?;
        let row =
            table.lines().find_map(|row| row.trim().strip_prefix(INTERFACE)?.strip_prefix(':'));
        let column = |nth| row?.split_whitespace().nth(nth)?.parse().ok();
        let (received, sent) = column(0).zip(column(8)).context("the interface has no counters")?;
        Ok(Traffic { sent, received })
    }
}

pub(crate) fn address(host: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 77, 0, host as u8 + 1)
}

/// Locally administered, and ending in the host's number.
fn mac(host: usize) -> String {
    format!("02:00:00:00:00:{host:02x}")
}
