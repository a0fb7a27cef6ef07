//! One stored pack: its log, the disks that hold it, and the devices acting on `decide`.
//!
//! A transfer within reach takes no time. A bundle to anywhere else arrives with the first news
//! from its sender, which is when a mule could have brought it.

use std::collections::BTreeSet;

use packmule_bundle::{DeviceId, PackId};
use packmule_vault::{
    placement::{Layout, Pack, Policy, Receipt, Team, health},
    repair::{Action, Local, Source, Supply, decide},
};

use super::{
    field::{id, number},
    world::{STEP, STEPS_A_DAY, World},
};

pub(super) const SIZE: u64 = 8 << 20;
/// Steps until a bundle expires.
const TTL: usize = 3 * STEPS_A_DAY;

enum Says {
    Layout(Layout),
    Holds(Receipt),
    Dropped(Receipt),
    Nothing,
}

struct Entry {
    author: usize,
    step: usize,
    /// The entry that its author took for the target.
    target: usize,
    says: Says,
}

/// A fragment on its way.
struct Job {
    by: usize,
    fragment: Receipt,
    started: usize,
    /// The fragments asked for in order to make it, and when each holder answered.
    asked: Vec<(Receipt, Option<usize>)>,
    needs: usize,
    /// It is cut from the pack that another job of the same action gathers, so that is paid once.
    shares: bool,
    sent: Option<usize>,
}

/// The log as one device has it.
#[derive(Default)]
struct Known {
    layouts: Vec<Layout>,
    receipts: Vec<Receipt>,
    target: usize,
    seen_target: Vec<DeviceId>,
    entries: usize,
}

pub(super) struct File {
    id: PackId,
    policy: Policy,
    pub(super) writer: usize,
    pub(super) first: Layout,
    /// Traffic other than the first fill, in packs' worth.
    pub(super) moved: f64,
    custody: bool,
    disks: BTreeSet<Receipt>,
    log: Vec<Entry>,
    jobs: Vec<Job>,
    /// For each device that is waiting: the entries it knew, and since when.
    waiting: Vec<Option<(usize, usize)>>,
    expired: Vec<(usize, DeviceId, usize)>,
}

impl File {
    pub(super) fn write(
        world: &World,
        id: PackId,
        policy: Policy,
        writer: usize,
        first: Layout,
    ) -> Self {
        let started = world.now;
        let sent = Some(started);
        let job = |fragment| Job {
            by: writer,
            fragment,
            started,
            asked: vec![],
            needs: 0,
            shares: false,
            sent,
        };
        let says = Says::Layout(first.clone());
        Self {
            id,
            policy,
            writer,
            moved: 0.0,
            custody: true,
            disks: BTreeSet::new(),
            log: vec![Entry { author: writer, step: started, target: 0, says }],
            jobs: first.receipts().map(job).collect(),
            waiting: vec![None; world.devices()],
            expired: Vec::new(),
            first,
        }
    }

    /// Whether it has been given another code since it was written.
    pub(super) fn was_recoded(&self) -> bool {
        let other = |layout: &Layout| (layout.k, layout.n()) != (self.first.k, self.first.n());
        self.log.iter().any(|entry| matches!(&entry.says, Says::Layout(layout) if other(layout)))
    }

    /// Packs' worth on the disks of devices that are on.
    pub(super) fn stored(&self, world: &World) -> f64 {
        let on = self.disks.iter().filter(|fragment| world.on[number(fragment.device)]);
        on.map(|fragment| 1.0 / f64::from(fragment.k)).sum()
    }

    /// Whether the fragments on these devices are enough. Custody and caches are left out.
    pub(super) fn is_readable(&self, from: impl Fn(usize) -> bool) -> bool {
        let there = self.disks.iter().filter(|fragment| from(number(fragment.device)));
        let distinct: BTreeSet<(u8, u8)> = there.map(|f| (f.k, f.index)).collect();
        distinct.iter().any(|&(k, _)| distinct.range((k, 0)..=(k, u8::MAX)).count() >= k.into())
    }

    /// Moves bundles on. This is all that happens when repair is off.
    pub(super) fn carry(&mut self, world: &World) {
        for mut job in std::mem::take(&mut self.jobs) {
            if job.sent.is_none() {
                self.gather(world, &mut job);
            }
            let to = number(job.fragment.device);
            if job.sent.is_some_and(|sent| world.on[to] && world.heard[to][job.by] >= sent) {
                if self.disks.insert(job.fragment) {
                    self.append(world, to, Says::Holds(job.fragment));
                }
            } else {
                self.jobs.push(job);
            }
        }
    }

    fn gather(&mut self, world: &World, job: &mut Job) {
        let mut have = BTreeSet::new();
        let mut traffic = 0.0;
        for (fragment, answered) in &mut job.asked {
            let holder = number(fragment.device);
            let was_asked = world.on[holder] && world.heard[holder][job.by] >= job.started;
            if answered.is_none() && was_asked && self.disks.contains(fragment) {
                *answered = Some(world.now);
            }
            let arrived = answered.is_some_and(|step| world.heard[job.by][holder] >= step);
            if arrived && have.len() < job.needs && have.insert(fragment.index) && holder != job.by
            {
                traffic += 1.0 / f64::from(fragment.k);
            }
        }
        if world.on[job.by] && have.len() == job.needs {
            job.sent = Some(world.now);
            let travels = number(job.fragment.device) != job.by;
            let gathered = if job.shares { 0.0 } else { traffic };
            self.moved += gathered + f64::from(travels) / f64::from(job.fragment.k);
        }
    }

    /// Lets one device do what `decide` says, until it says to stop.
    pub(super) fn repair(&mut self, world: &World, team: &Team) {
        let me = number(team.me());
        let lapsed = |job: &mut Job| job.by == me && world.now > job.started + TTL;
        for job in self.jobs.extract_if(.., lapsed).filter(|job| job.sent.is_some()) {
            self.expired.push((me, job.fragment.device, world.now));
        }
        self.expired.retain(|&(.., step)| world.now <= step + TTL);
        for _ in 0..4 {
            let known = self.known(world, me);
            match self.ask(world, team, &known) {
                Action::Nothing | Action::Wait => return,
                Action::Confirm => self.append(world, me, Says::Nothing),
                Action::Publish(layout, _) => self.append(world, me, Says::Layout(layout)),
                Action::Supply(supplies) => {
                    self.start(world, me, &known, &supplies);
                    self.carry(world);
                }
                Action::Drop(fragments) => {
                    for fragment in fragments {
                        self.disks.remove(&fragment);
                        self.append(world, me, Says::Dropped(fragment));
                    }
                }
            }
        }
    }

    fn ask(&mut self, world: &World, team: &Team, known: &Known) -> Action {
        let me = number(team.me());
        let Known { layouts, receipts, .. } = known;
        let (policy, writer) = (self.policy, id(self.writer));
        let pack = Pack { id: self.id, size: SIZE, policy, writer, layouts, receipts };
        if me == self.writer && self.custody {
            self.custody = !health(team, &pack).ends_custody;
        }
        // A sender learns of a delivery only from the receipt.
        let unheard = self.log.iter().filter(|entry| entry.step > world.heard[me][entry.author]);
        let delivered = unheard.filter_map(|entry| match entry.says {
            Says::Holds(fragment) if world.now <= entry.step + TTL => Some(fragment),
            _ => None,
        });
        let queued = self.jobs.iter().filter(|job| job.by == me).map(|job| job.fragment);
        let supplier = known.entries > 0 && self.log[known.target].author == me;
        let sending: Vec<Receipt> = queued.chain(delivered.filter(|_| supplier)).collect();
        let refused: Vec<_> = self.expired.iter().filter(|e| e.0 == me).map(|e| e.1).collect();
        let unchanged = self.waiting[me].filter(|&(entries, _)| entries == known.entries);
        let waiting = unchanged.unwrap_or((known.entries, world.now));

        let mut local = Local::default();
        local.has_pack = me == self.writer && self.custody;
        local.publisher = Some(id(self.log[known.target].author));
        local.seen_target = &known.seen_target;
        local.sending = &sending;
        local.refused = &refused;
        local.waited = STEP * (world.now - waiting.1) as u32;
        let action = decide(team, &pack, &local);
        self.waiting[me] = (action != Action::Nothing).then_some(waiting);
        action
    }

    fn start(&mut self, world: &World, me: usize, known: &Known, supplies: &[Supply]) {
        for (at, &Supply { fragment, source }) in supplies.iter().enumerate() {
            let (mut asked, needs) = match source {
                Source::Pack => (vec![], 0),
                Source::Holder(device) => (vec![(Receipt { device, ..fragment }, None)], 1),
                Source::Rebuild { k } => {
                    let all = known.receipts.iter().filter(|receipt| receipt.k == k);
                    (all.map(|&receipt| (receipt, None)).collect(), k.into())
                }
            };
            asked.sort_by_key(|(receipt, _)| receipt.device != id(me));
            let shares = matches!(source, Source::Rebuild { .. })
                && supplies[..at].iter().any(|earlier| earlier.source == source);
            let started = world.now;
            self.jobs.push(Job { by: me, fragment, started, asked, needs, shares, sent: None });
        }
    }

    fn known(&self, world: &World, me: usize) -> Known {
        let mut known = Known::default();
        for (at, entry) in self.log.iter().enumerate() {
            if entry.step > world.heard[me][entry.author] {
                continue;
            }
            known.entries += 1;
            match &entry.says {
                Says::Layout(layout) => {
                    known.layouts.push(layout.clone());
                    known.target = at;
                    known.seen_target = vec![id(entry.author)];
                }
                Says::Holds(fragment) => known.receipts.push(*fragment),
                Says::Dropped(fragment) => known.receipts.retain(|held| held != fragment),
                Says::Nothing => {}
            }
            if entry.target == known.target {
                known.seen_target.push(id(entry.author));
            }
        }
        known
    }

    fn append(&mut self, world: &World, author: usize, says: Says) {
        let target = self.known(world, author).target;
        self.log.push(Entry { author, step: world.now, target, says });
    }
}
