//! From a seed to a plan.
//!
//! Each seed switches on its own few operations and faults, on its own few names. A bug that takes
//! four particular steps is far likelier in such a run than in one that mixes everything.

mod chains;
mod commands;
mod faults;
mod two_way;

use std::collections::BTreeSet;

use packmule_agent::api::Role;
use rand::{
    RngExt, SeedableRng,
    seq::{IndexedRandom, SliceRandom},
};
use rand_chacha::ChaCha8Rng;

use super::plan::{Content, MAX_DEVICES, NetworkChange, Plan, Settings, Slot, Step, TeamCommand};

/// A relative path starts in the user's private folder.
const FOLDERS: [&[&str]; 4] =
    [&["/old"], &["/team", "/team/own"], &["/maps"], &["survey", "survey/day"]];
const FILES: [&str; 3] = ["a.txt", "b.txt", "c.jpg"];

/// Adds the steps of one operation or fault.
type Generator = fn(&mut Draw);

/// Generators that are switched on together, each with its weight.
struct Group {
    /// The share of the most varied seeds that have it.
    percent: u32,
    generators: &'static [(u32, Generator)],
}

/// What a device is expected to be when the plan is played.
#[derive(Clone, Copy)]
struct Planned {
    /// The user's first device.
    user: Slot,
    role: Role,
    token: Option<usize>,
    is_gone: bool,
}

struct Draw {
    rng: ChaCha8Rng,
    steps: Vec<Step>,
    devices: Vec<Planned>,
    tokens: Vec<Role>,
    folders: Vec<&'static str>,
    files: &'static [&'static str],
    sizes: BTreeSet<u64>,
    large_percent: u32,
    /// How often a command is about what one of the last was, as when a team works on one thing.
    focus_percent: u32,
    /// The devices that have a watch, and those that have a copy of their home.
    watching: Vec<Slot>,
    copied: Vec<Slot>,
    is_split: bool,
    /// The device of the last command or fault, if the next command is to be there too.
    next_on: Option<Slot>,
}

/// `fault_percent` is the chance of each further fault before a command, if the seed is not to draw it.
pub(super) fn plan(seed: u64, fault_percent: Option<u32>) -> Plan {
    let may_be_chains = fault_percent.is_none();
    let mut draw = Draw::new(seed);
    let settings = Settings {
        cache: draw.chance(40).then_some(0),
        quota: draw.chance(8).then_some(2 << 20),
        absent_after_s: draw.chance(20).then_some(30),
        // By default a log as short as a run's gets no checkpoint.
        checkpoint_after: [None, Some(500), Some(3000)][seed as usize % 3],
        // A member is then held back after a dozen changes.
        log_share: seed.is_multiple_of(7).then_some(32 << 10),
    };
    let (operations, faults) = (draw.choose(commands::GROUPS), draw.choose(faults::GROUPS));
    let (fault_percent, sync_percent) =
        (fault_percent.unwrap_or(draw.pick(&[10, 70, 80, 85, 90])), draw.pick(&[20, 50, 80]));
    let (split_percent, most_at_once) = (draw.pick(&[0, 20, 40, 70]), draw.pick(&[1, 2, 4]));
    let (race_percent, chain_percent) = (draw.pick(&[0, 15, 50]), draw.pick(&[0, 0, 0, 5]));
    draw.found_team();
    if draw.devices.len() <= 4 && draw.chance(30) && may_be_chains {
        draw.every_chain();
        return Plan { seed, settings, steps: draw.steps };
    }
    draw.furnish();
    for _ in 0..draw.rng.random_range(20..70) {
        if draw.chance(split_percent) {
            draw.split_or_heal();
        }
        // Faults come in runs, so that a device may be hit again while it recovers.
        while draw.chance(fault_percent) && draw.one_of(&faults) {}
        if draw.chance(chain_percent) {
            let kind = draw.pick(&chains::KINDS);
            draw.chain(kind, &faults);
        } else if draw.chance(race_percent) {
            draw.race(&operations);
        } else {
            (0..draw.rng.random_range(1..=most_at_once)).for_each(|_| _ = draw.one_of(&operations));
        }
        if !draw.is_split && draw.chance(sync_percent) {
            draw.steps.push(Step::Sync);
        }
        // Repair, scrubbing, sweeps and most timeouts take minutes to come round.
        if draw.chance(3) {
            // What an idle minute costs grows with the square of the team.
            let longest = [65, 65, 65, 65, 11, 11, 3, 3].get(draw.devices.len()).unwrap_or(&1);
            let minutes: u64 = draw.pick(&[1, 3, 11, 11, 65]).min(*longest);
            draw.steps.push(Step::Wait { ms: minutes * 60_000 });
        }
    }
    Plan { seed, settings, steps: draw.steps }
}

fn is_member(role: Role) -> bool {
    matches!(role, Role::Admin | Role::Member)
}

impl Draw {
    fn new(seed: u64) -> Self {
        let (mut rng, mut groups) = (ChaCha8Rng::seed_from_u64(seed), FOLDERS);
        groups.shuffle(&mut rng);
        Self {
            folders: groups[..rng.random_range(1..=2)].concat(),
            files: &FILES[..rng.random_range(1..=3)],
            large_percent: [0, 0, 0, 5, 30][rng.random_range(0..5)],
            focus_percent: [0, 40, 70][rng.random_range(0..3)],
            rng,
            steps: Vec::new(),
            devices: vec![Planned { user: 0, role: Role::Admin, token: None, is_gone: false }],
            tokens: Vec::new(),
            sizes: BTreeSet::from([super::model::RESULT_SIZE]),
            watching: Vec::new(),
            copied: Vec::new(),
            is_split: false,
            next_on: None,
        }
    }

    fn chance(&mut self, percent: u32) -> bool {
        self.rng.random_ratio(percent, 100)
    }

    fn pick<T: Copy>(&mut self, among: &[T]) -> T {
        among[self.rng.random_range(0..among.len())]
    }

    fn choose(&mut self, groups: &[Group]) -> Vec<(u32, Generator)> {
        let share = self.pick(&[50, 70, 100]);
        let is_on =
            |group: &&Group| group.percent == 100 || self.chance(group.percent * share / 100);
        let chosen = groups.iter().filter(is_on);
        chosen.flat_map(|group| group.generators).copied().collect()
    }

    /// Says whether there was any to choose from.
    fn one_of(&mut self, generators: &[(u32, Generator)]) -> bool {
        let chosen = generators.choose_weighted(&mut self.rng, |(weight, _)| *weight);
        chosen.map(|(_, generate)| generate(self)).is_ok()
    }

    /// Most teams are small, since few devices collide more often and cost less.
    fn found_team(&mut self) {
        let size = self.pick(&[3, 3, 3, 3, 4, 4, 5]);
        let size = if self.chance(6) { self.rng.random_range(6..=MAX_DEVICES) } else { size };
        while self.devices.len() < size {
            if self.chance(30) {
                let user = self.writer();
                self.recover(user, None);
            } else {
                let token = self.invite(0);
                self.join(token, None);
            }
        }
        self.steps.push(Step::Sync);
    }

    fn invite(&mut self, on: Slot) -> usize {
        use Role::{Admin, Carrier, Guest, Keeper, Member};
        let role = match self.tokens.is_empty() {
            true => self.pick(&[Admin, Member, Member]),
            false => self.pick(&[Admin, Member, Member, Member, Keeper, Keeper, Carrier, Guest]),
        };
        self.invite_as(on, role)
    }

    fn invite_as(&mut self, on: Slot, role: Role) -> usize {
        let (token, uses) = (self.tokens.len(), self.pick(&[1, 1, 5]));
        self.tokens.push(role);
        self.steps.push(Step::Team(on, TeamCommand::Invite { token, role, uses }));
        token
    }

    fn join(&mut self, token: usize, name_of: Option<Slot>) -> Option<Slot> {
        let (user, role) = (self.devices.len(), self.tokens[token]);
        let slot = self.add(Planned { user, role, token: Some(token), is_gone: false })?;
        self.steps.push(Step::Team(slot, TeamCommand::Join { token, name_of }));
        Some(slot)
    }

    fn recover(&mut self, of: Slot, guardian: Option<Slot>) -> Option<Slot> {
        let slot = self.add(Planned { is_gone: false, ..self.devices[of] })?;
        let user = self.devices[of].user;
        self.steps.push(Step::Team(slot, TeamCommand::Recover { user, guardian }));
        Some(slot)
    }

    fn add(&mut self, device: Planned) -> Option<Slot> {
        (self.devices.len() < MAX_DEVICES).then(|| {
            self.devices.push(device);
            self.devices.len() - 1
        })
    }

    fn split_or_heal(&mut self) {
        if self.is_split {
            self.steps.extend([Step::Network(NetworkChange::Heal), Step::Sync]);
        } else {
            // Devices that are yet to be made get a camp too.
            let leaves = self.writer();
            let stays = self.device_where(|slot, it| slot != leaves && it.role.uses_files());
            let is_far = |slot: &Slot| *slot == leaves || Some(*slot) != stays && self.chance(40);
            let far = (0..MAX_DEVICES).filter(is_far).collect();
            self.steps.extend([Step::Sync, Step::Network(NetworkChange::Split { far })]);
        }
        self.is_split = !self.is_split;
    }

    /// The last writer and another, who cannot reach each other, go on working on the same thing.
    fn race(&mut self, operations: &[(u32, Generator)]) {
        let last = self.steps.iter().rev().find_map(|step| match step {
            Step::Tree(on, _) => Some(*on),
            _ => None,
        });
        let one = last.unwrap_or(0);
        let other = self.device_where(|slot, it| slot != one && it.role.uses_files()).unwrap_or(0);
        self.meet();
        self.steps.push(Step::Network(NetworkChange::Split { far: vec![other] }));
        let usual_focus = std::mem::replace(&mut self.focus_percent, 100);
        let mut turns = [one, one, other, other];
        turns.shuffle(&mut self.rng);
        for on in turns.into_iter().skip(self.rng.random_range(0..2)) {
            self.next_on = Some(on);
            self.one_of(operations);
        }
        self.focus_percent = usual_focus;
        self.meet();
    }

    /// A device that fits. One that was taken out goes on being used now and then.
    fn device_where(&mut self, fits: impl Fn(Slot, &Planned) -> bool) -> Option<Slot> {
        let (also_gone, devices) = (self.chance(10), &self.devices);
        let slots = (0..devices.len()).filter(|&slot| also_gone || !devices[slot].is_gone);
        let slots: Vec<_> = slots.filter(|&slot| fits(slot, &devices[slot])).collect();
        slots.choose(&mut self.rng).copied()
    }

    fn any_device(&mut self) -> Slot {
        self.device_where(|_, _| true).unwrap_or(0)
    }

    fn writer(&mut self) -> Slot {
        let same = self.next_on.take().filter(|slot| self.devices[*slot].role.uses_files());
        // A guest is refused most commands, so those have generators of their own too.
        let fits = if self.chance(25) { Role::uses_files } else { is_member };
        same.or_else(|| self.device_where(|_, device| fits(device.role))).unwrap_or(0)
    }

    fn admin(&mut self) -> Slot {
        self.device_where(|_, device| device.role == Role::Admin).unwrap_or(0)
    }

    /// A user who has files, other than that of `slot`.
    fn colleague(&mut self, slot: Slot) -> Slot {
        let user = self.devices[slot].user;
        let other = self.device_where(|_, other| other.role.uses_files() && other.user != user);
        self.devices[other.unwrap_or(0)].user
    }

    fn content(&mut self) -> Content {
        let is_large = self.chance(self.large_percent);
        let mut size = self.rng.random_range(if is_large { 100_000..900_000 } else { 16..900 });
        while !self.sizes.insert(size) {
            size += 1;
        }
        Content(size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_gives_one_plan_which_survives_being_saved() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for seed in 0..50 {
            plan(seed, None).save(file.path()).unwrap();
            assert_eq!(Plan::load(file.path()).unwrap(), plan(seed, None));
            assert_ne!(plan(seed, None).steps, plan(seed + 1, None).steps);
        }
    }
}
