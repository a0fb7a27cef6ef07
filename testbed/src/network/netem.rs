//! Links shaped by the kernel.
//!
//! Every host is a port of one bridge. On the way out of a port, a frame passes the netem queue of
//! its sender, so multicast is shaped like the rest, and no sender feels the queue as its own.

use std::{
    collections::HashSet,
    fmt::Write,
    sync::{Arc, Mutex},
};

use anyhow::Result;
use packmule_env::sync::lock;

use super::{Change, INTERFACE, Loss, Rate, Shape, mac};
use crate::netns::Namespace;

/// As good as no limit. netem keeps packets in order only when it has a rate.
const FASTEST: Rate = Rate(100_000_000_000);
const DOWN: Shape = Shape {
    delay: std::time::Duration::ZERO,
    jitter: std::time::Duration::ZERO,
    loss: Loss(1.0),
    rate: None,
};

pub(super) struct Netem {
    hub: Namespace,
    /// The links that have a queue of their own.
    queues: Mutex<HashSet<(usize, usize)>>,
}

/// Tries all that [`Netem`] asks of the kernel, on hosts that are then thrown away.
pub(super) fn probe() -> Result<()> {
    let hosts = [Arc::new(Namespace::new()?), Arc::new(Namespace::new()?)];
    Netem::new(&hosts)?.change(&[Change { from: 0, to: 1, shape: Some(Shape::default()) }])
}

impl Netem {
    pub(super) fn new(hosts: &[Arc<Namespace>]) -> Result<Self> {
        let hub = Namespace::new()?;
        let mut ip = "link add air up type bridge mcast_snooping 0\n".to_owned();
        let mut tc = String::new();
        for (port, host) in hosts.iter().enumerate() {
            // Without segmentation offload netem loses single packets, not whole bursts.
            let peer = format!("name {INTERFACE} gso_max_segs 1 netns {}", host.id());
            writeln!(ip, "link add port{port} up master air type veth peer {peer}")?;
            writeln!(tc, "qdisc add dev port{port} root handle 1: htb default 1")?;
            writeln!(tc, "{}\n{}", class(port, 1), queue(port, 1, DOWN))?;
        }
        hub.configure("ip", &ip)?;
        hub.configure("tc", &tc)?;
        Ok(Self { hub, queues: Mutex::default() })
    }

    pub(super) fn change(&self, changes: &[Change]) -> Result<()> {
        let mut queues = lock(&self.queues);
        let mut tc = String::new();
        for &Change { from, to, shape } in changes {
            let id = from + 2;
            if shape.is_some() && queues.insert((from, to)) {
                let filter = format!("protocol all prio 1 u32 match ether src {}", mac(from));
                writeln!(tc, "{}\n{}", class(to, id), queue(to, id, DOWN))?;
                writeln!(tc, "filter add dev port{to} parent 1: {filter} flowid 1:{id:x}")?;
            }
            if queues.contains(&(from, to)) {
                writeln!(tc, "{}", queue(to, id, shape.unwrap_or(DOWN)))?;
            }
        }
        self.hub.configure("tc", &tc)
    }
}

fn class(port: usize, id: usize) -> String {
    let unlimited = format!("rate {}bit burst 16m cburst 16m quantum 1514", FASTEST.0);
    format!("class add dev port{port} parent 1: classid 1:{id:x} htb {unlimited}")
}

/// Names every setting, because netem keeps some of those that a change leaves out.
fn queue(port: usize, id: usize, shape: Shape) -> String {
    format!(
        "qdisc replace dev port{port} parent 1:{id:x} handle {:x}: netem \
         limit {} delay {}us {}us loss {:.4}% rate {}bit",
        id + 1,
        shape.limit(),
        shape.delay.as_micros(),
        shape.jitter.as_micros(),
        100.0 * shape.loss.0,
        shape.rate.unwrap_or(FASTEST).0,
    )
}
