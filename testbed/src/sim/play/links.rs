//! Which devices reach each other, and how well.

use std::{collections::BTreeSet, time::Duration};

use tokio::time::sleep;

use super::Player;
use crate::{
    network::{Loss, Rate, Shape},
    sim::plan::{Link, NetworkChange, Slot},
};

const GOOD: Link = Link { bits_per_s: 100_000_000, delay_ms: 1, loss_percent: 0 };

/// The default is one camp with good links.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Links {
    /// The devices of the second camp.
    far: BTreeSet<Slot>,
    within_camps: Option<Link>,
    between_camps: Option<Link>,
    is_chain: bool,
    muted: Option<Slot>,
}

impl Links {
    pub(super) fn is_far(&self, slot: Slot) -> bool {
        self.far.contains(&slot)
    }

    /// Each direction between two of `slots`, and its link if that is up.
    fn among(&self, slots: &[Slot]) -> Vec<(Slot, Slot, Option<Link>)> {
        let mut links = Vec::new();
        for (position, &from) in slots.iter().enumerate() {
            for (other, &to) in slots.iter().enumerate().filter(|(_, to)| **to != from) {
                let link = match self.is_far(from) == self.is_far(to) {
                    true => Some(self.within_camps.unwrap_or(GOOD)),
                    false => self.between_camps,
                };
                let is_cut =
                    self.muted == Some(from) || self.is_chain && position.abs_diff(other) > 1;
                links.push((from, to, link.filter(|_| !is_cut)));
            }
        }
        links
    }
}

impl Player {
    pub(super) async fn change_network(&mut self, change: &NetworkChange) {
        let (old, slots) = (self.links.clone(), self.slots(|_| true));
        self.may_have_merged = true;
        let (kind, line) = match change {
            NetworkChange::Heal => return self.heal(),
            NetworkChange::Split { far } => {
                self.links.far = far.iter().copied().collect();
                let far: Vec<_> = far.iter().map(|slot| format!("d{slot}")).collect();
                ("partition", format!("a second camp is formed by {}", far.join(" ")))
            }
            NetworkChange::Mule { device } => {
                self.links.far = &self.links.far ^ &BTreeSet::from([*device]);
                ("mule", format!("d{device} goes over to the other camp"))
            }
            NetworkChange::Contact { link, ms } => {
                self.links.between_camps = Some(*link);
                (
                    "short-contact",
                    format!("the camps have {ms} ms of contact at {}", describe(link)),
                )
            }
            NetworkChange::Degrade { link } => {
                self.links.within_camps = Some(*link);
                ("bad-link", format!("links are {}", describe(link)))
            }
            NetworkChange::Chain => {
                self.links.is_chain = true;
                ("partition", "each device reaches only the one before and the one after it".into())
            }
            NetworkChange::Mute { device } => {
                self.links.muted = Some(*device);
                ("one-way-link", format!("nobody hears d{device}"))
            }
        };
        if self.links.among(&slots) != old.among(&slots) {
            self.rewire();
            self.tell_fault(kind, line);
        } else if let NetworkChange::Contact { .. } = change {
            self.links = old;
        } else if self.links != old {
            // It matters to devices that are made later.
            self.tell(line);
        }
        if let (NetworkChange::Contact { ms, .. }, Some(_)) = (change, self.links.between_camps) {
            self.restart_crashed().await;
            sleep(Duration::from_millis(*ms)).await;
            self.links.between_camps = None;
            self.rewire();
        }
    }

    fn heal(&mut self) {
        let full = self.slots(|device| device.is_full);
        if self.links != Links::default() || !full.is_empty() {
            self.mend();
            self.tell("all are in one camp, with good links and room on their disks".into());
        }
    }

    pub(super) fn mend(&mut self) {
        self.links = Links::default();
        self.rewire();
        self.slots(|device| device.is_full).into_iter().for_each(|slot| self.make_room(slot));
    }

    pub(super) fn rewire(&self) {
        for (from, to, link) in self.links.among(&self.slots(|_| true)) {
            let (from, to) = (&self.devices[&from].machine, &self.devices[&to].machine);
            self.world.set_link(from, to, link.map(shape));
        }
    }
}

fn shape(link: Link) -> Shape {
    let delay = Duration::from_millis(link.delay_ms);
    let loss = Loss(f64::from(link.loss_percent) / 100.0);
    Shape { delay, jitter: delay / 10, loss, rate: Some(Rate(link.bits_per_s)) }
}

fn describe(link: &Link) -> String {
    let kbit = link.bits_per_s as f64 / 1000.0;
    format!("{kbit} kbit/s, with {} ms of delay and {}% loss", link.delay_ms, link.loss_percent)
}
