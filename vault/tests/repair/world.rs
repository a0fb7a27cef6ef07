//! Devices that each keep their own copy of one pack's log, and obey `decide`.

use std::{collections::BTreeSet, time::Duration};

use packmule_bundle::{DeviceId, PackId};
use packmule_vault::{placement::*, repair::*};

pub(crate) fn id(number: usize) -> DeviceId {
    DeviceId::from_bytes([number as u8; 16])
}

fn number(device: DeviceId) -> usize {
    device.as_bytes()[0].into()
}

enum Says {
    Layout(Layout),
    Holds(Receipt),
    Dropped(Receipt),
    Nothing,
}

struct Entry {
    author: usize,
    seen: BTreeSet<usize>,
    says: Says,
}

#[derive(Default, Clone)]
pub(crate) struct Node {
    /// Nodes with the same number are in reach of each other. `None` is switched off.
    pub(crate) place: Option<u8>,
    /// Nodes with the same number are each other's companions.
    pub(crate) home: u8,
    pub(crate) camp: Option<String>,
    pub(crate) retired: bool,
    pub(crate) battery: Battery,
    pub(crate) short_of_space: bool,
    /// The others still take it to have room.
    pub(crate) hides_shortage: bool,
    pub(crate) refuses: bool,
    /// In reach, but never acts.
    pub(crate) idle: bool,
    pub(crate) disk: BTreeSet<Receipt>,
    custody: bool,
    log: BTreeSet<usize>,
    heard: [Duration; 16],
    refused: Vec<DeviceId>,
    waiting: Option<(usize, Duration)>,
}

pub(crate) struct World {
    pub(crate) nodes: Vec<Node>,
    pub(crate) absent_after: Duration,
    pub(crate) moved: usize,
    pub(crate) published: usize,
    pack: PackId,
    policy: Policy,
    entries: Vec<Entry>,
    now: Duration,
}

#[derive(Default)]
struct Folded {
    layouts: Vec<Layout>,
    receipts: Vec<Receipt>,
    publisher: Option<DeviceId>,
    seen_target: Vec<DeviceId>,
}

impl World {
    /// Device 0 has just written the pack.
    pub(crate) fn new(homes: &[u8], policy: Policy, seed: u8) -> Self {
        let node = |&home| Node { place: Some(0), home, ..Node::default() };
        let mut nodes: Vec<Node> = homes.iter().map(node).collect();
        nodes[0].custody = true;
        Self {
            nodes,
            absent_after: DEFAULT_ABSENT_AFTER,
            moved: 0,
            published: 0,
            pack: PackId::from_bytes([seed; 32]),
            policy,
            entries: Vec::new(),
            now: Duration::ZERO,
        }
    }

    pub(crate) fn join(&mut self) {
        self.nodes.push(Node { place: Some(0), ..Node::default() });
    }

    pub(crate) fn destroy(&mut self, at: usize) {
        self.nodes[at] = Node { home: self.nodes[at].home, ..Node::default() };
    }

    pub(crate) fn damage(&mut self, at: usize) {
        let fragment = self.nodes[at].disk.pop_first().unwrap();
        self.append(at, Says::Dropped(fragment));
    }

    pub(crate) fn holders(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&at| !self.nodes[at].disk.is_empty()).collect()
    }

    /// Whether the disks, whatever the logs say, hold enough to read.
    pub(crate) fn exists(&self) -> bool {
        let ks = self.nodes.iter().flat_map(|node| &node.disk).map(|fragment| fragment.k);
        ks.into_iter().any(|k| self.on_disks(k, |_| true) >= k.into())
    }

    pub(crate) fn health(&self, at: usize) -> Health {
        health(&self.team(at), &self.pack(&self.fold(at)))
    }

    pub(crate) fn target(&self, at: usize) -> Layout {
        self.fold(at).layouts.pop().unwrap()
    }

    pub(crate) fn is_publisher(&self, at: usize) -> bool {
        self.fold(at).publisher == Some(id(at))
    }

    pub(crate) fn run(&mut self, steps: usize, step: Duration) {
        for _ in 0..steps {
            self.now += step;
            self.exchange();
            // All act on what they knew before any of them did, as real devices may.
            let on = (0..self.nodes.len()).filter(|&at| self.nodes[at].place.is_some());
            on.collect::<Vec<_>>().into_iter().for_each(|at| self.act(at));
        }
        self.exchange();
    }

    fn together(&self, a: usize, b: usize) -> bool {
        self.nodes[a].place.is_some() && self.nodes[a].place == self.nodes[b].place
    }

    fn on_disks(&self, k: u8, counts: impl Fn(usize) -> bool) -> usize {
        let all = self.nodes.iter().flat_map(|node| &node.disk);
        let wanted = all.filter(|fragment| fragment.k == k && counts(number(fragment.device)));
        wanted.map(|fragment| fragment.index).collect::<BTreeSet<_>>().len()
    }

    fn exchange(&mut self) {
        for a in 0..self.nodes.len() {
            for b in 0..self.nodes.len() {
                if self.together(a, b) {
                    let (log, mut heard) = (self.nodes[b].log.clone(), self.nodes[b].heard);
                    heard[b] = self.now;
                    let node = &mut self.nodes[a];
                    node.log.extend(log);
                    node.heard = std::array::from_fn(|at| heard[at].max(node.heard[at]));
                }
            }
        }
    }

    fn team(&self, me: usize) -> Team {
        let all = || (0..self.nodes.len()).filter(|&at| !self.nodes[at].retired);
        let device = |at: usize| {
            let node = &self.nodes[at];
            let mut device = Device::away(id(at), self.now - self.nodes[me].heard[at]);
            device.in_reach = self.together(me, at);
            device.battery = node.battery;
            device.camp.clone_from(&node.camp);
            device.free = (node.short_of_space && !node.hides_shortage).then_some(0);
            device.companions =
                all().filter(|&o| self.nodes[o].home == node.home).map(id).collect();
            device
        };
        Team::new(id(me), all().map(device)).with_absent_after(self.absent_after)
    }

    fn fold(&self, me: usize) -> Folded {
        let mut log: Vec<usize> = self.nodes[me].log.iter().copied().collect();
        log.sort_by_key(|&entry| (self.entries[entry].seen.len(), self.entries[entry].author));
        let (mut folded, mut target) = (Folded::default(), 0);
        for at in log {
            let entry = &self.entries[at];
            match &entry.says {
                Says::Layout(layout) => {
                    folded.layouts.push(layout.clone());
                    (folded.publisher, target) = (Some(id(entry.author)), at);
                    folded.seen_target.clear();
                }
                Says::Holds(fragment) => folded.receipts.push(*fragment),
                Says::Dropped(fragment) => folded.receipts.retain(|held| held != fragment),
                Says::Nothing => {}
            }
            if at == target || entry.seen.contains(&target) {
                folded.seen_target.push(id(entry.author));
            }
        }
        folded
    }

    fn pack<'a>(&self, folded: &'a Folded) -> Pack<'a> {
        let Folded { layouts, receipts, .. } = folded;
        Pack { id: self.pack, size: 8 << 20, policy: self.policy, writer: id(0), layouts, receipts }
    }

    fn append(&mut self, author: usize, says: Says) {
        let seen = self.nodes[author].log.clone();
        self.nodes[author].log.insert(self.entries.len());
        self.entries.push(Entry { author, seen, says });
    }

    fn act(&mut self, me: usize) {
        if self.nodes[me].idle {
            return;
        }
        let (team, folded) = (self.team(me), self.fold(me));
        let pack = self.pack(&folded);
        let node = &mut self.nodes[me];
        node.custody &= !health(&team, &pack).ends_custody;
        let unchanged = node.waiting.filter(|&(entries, _)| entries == node.log.len());
        let waiting = unchanged.unwrap_or((node.log.len(), self.now));
        let mut local = Local::default();
        (local.has_pack, local.short_of_space) = (node.custody, node.short_of_space);
        (local.publisher, local.seen_target) = (folded.publisher, &folded.seen_target);
        (local.refused, local.waited) = (&node.refused, self.now - waiting.1);
        let action = decide(&team, &pack, &local);
        node.waiting = (action != Action::Nothing).then_some(waiting);
        match action {
            Action::Nothing | Action::Wait => {}
            Action::Confirm => self.append(me, Says::Nothing),
            Action::Publish(layout, _) => {
                self.published += 1;
                self.append(me, Says::Layout(layout));
            }
            Action::Supply(supplies) => supplies.into_iter().for_each(|s| self.supply(me, s)),
            Action::Drop(fragments) => {
                for fragment in fragments {
                    self.nodes[me].disk.remove(&fragment);
                    self.append(me, Says::Dropped(fragment));
                }
            }
        }
    }

    fn supply(&mut self, me: usize, Supply { fragment, source }: Supply) {
        let to = number(fragment.device);
        let obtained = match source {
            Source::Pack => self.nodes[me].custody,
            Source::Holder(device) => {
                let disk = &self.nodes[number(device)].disk;
                self.together(me, number(device)) && disk.contains(&Receipt { device, ..fragment })
            }
            Source::Rebuild { k } => self.on_disks(k, |at| self.together(me, at)) >= k.into(),
        };
        if !obtained || !self.together(me, to) {
            return;
        }
        if self.nodes[to].refuses {
            return self.nodes[me].refused.push(fragment.device);
        }
        self.moved += 1;
        if self.nodes[to].disk.insert(fragment) {
            self.append(to, Says::Holds(fragment));
        }
    }
}
