//! One seed: a new team, and spells of work and faults.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use packmule_bundle::PackId;
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

use super::{
    Args, Fault, Tally,
    audit::Holdings,
    disk::{Image, Room},
    model::{Duty, Model},
    site::Site,
};
use crate::interrupt;

/// Faults in a spell.
const STEPS: u32 = 34;
/// The folder that all write to.
pub(super) const FOLDER: &str = "/field";

pub(super) struct Round<'a> {
    pub(super) args: &'a Args,
    pub(super) tally: &'a mut Tally,
    pub(super) site: Site,
    pub(super) model: Model,
    pub(super) spell: Spell,
    pub(super) step: u32,
    pub(super) rng: ChaCha8Rng,
    pub(super) seen_packs: BTreeSet<PackId>,
    /// For each device, copies of its disk with the step before which each was taken.
    pub(super) backups: Vec<Vec<(u32, Image)>>,
    seed: u64,
}

#[derive(Default)]
pub(super) struct Spell {
    /// The one device that may lose data.
    pub(super) victim: usize,
    /// It has, so the margin that safe promises is used up.
    pub(super) has_lost: bool,
    /// Its disk has damage that it may not have found yet, and that later writes can build on.
    pub(super) is_damaged: bool,
    /// The devices that it was before it was destroyed.
    pub(super) destroyed: Vec<String>,
    /// The devices whose disks have given an error since they last started.
    pub(super) shaken: BTreeSet<usize>,
}

impl<'a> Round<'a> {
    pub(super) fn new(args: &'a Args, seed: u64, tally: &'a mut Tally) -> Result<Self> {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        // A short absence brings repair into play. A cache would hide a lost fragment.
        let absent_after = if rng.random() { "4s" } else { "1h" };
        let cache = if rng.random_ratio(1, 4) { "1GiB" } else { "0" };
        let flags = ["--absent-after", absent_after, "--cache", cache].map(String::from).to_vec();
        let devices = rng.random_range(3..=5);
        Ok(Self {
            args,
            tally,
            site: Site::new(args, seed, vec![flags; devices])?,
            model: Model::new(seed),
            spell: Spell::default(),
            step: 0,
            rng,
            seen_packs: BTreeSet::new(),
            backups: vec![Vec::new(); devices],
            seed,
        })
    }

    /// A round that fails keeps its homes and logs, since a race may not show again.
    pub(super) fn run(mut self) -> Result<()> {
        let outcome = self.play();
        if outcome.is_err() && interrupt::check().is_ok() {
            eprintln!("seed {} is kept in {}", self.seed, self.site.fleet.keep().display());
        }
        outcome
    }

    fn play(&mut self) -> Result<()> {
        self.site.fleet.form_team(|_| packmule_agent::api::Role::Member)?;
        self.mend()?;
        self.site.ask(0, async |client| client.mkdir(FOLDER, Some("WORLD:rw")).await)?;
        self.settle()?;
        for spell in 0..self.args.spells {
            self.next_step();
            self.spell = Spell { victim: self.any_device(), ..Spell::default() };
            self.say(format_args!("spell {spell}, in which d{} may lose data", self.spell.victim));
            self.site.all().for_each(|device| self.back_up(device));
            // Until then, what is safe is checked against the loss of any device.
            let losses_from = self.rng.random_range(0..STEPS * 2 / 3);
            for step in 0..STEPS {
                self.next_step();
                self.take_step(step >= losses_from)
                    .with_context(|| format!("step {}", self.step))?;
            }
            self.next_step();
            self.settle().with_context(|| format!("after step {}", self.step - 1))?;
        }
        self.site.check_calm()
    }

    /// Each step has chances of its own, so that the timing of one does not change the next's.
    fn next_step(&mut self) {
        self.step += 1;
        self.rng = ChaCha8Rng::seed_from_u64(self.seed);
        self.rng.set_stream(self.step.into());
    }

    fn take_step(&mut self, with_losses: bool) -> Result<()> {
        let mut faults = Fault::value_variants().to_vec();
        faults.retain(|&fault| self.args.allows(fault) && (with_losses || !fault.loses_data()));
        let fault = faults.choose_weighted(&mut self.rng, |fault| fault.weight()).ok().copied();
        let (device, worker) = (self.any_device(), self.any_device());
        let pause = Duration::from_millis(self.rng.random_range(0..200));
        let (heals, empties) = (self.rng.random_ratio(1, 4), self.rng.random_ratio(1, 3));
        let returning: Vec<_> = self.site.all().filter(|_| self.rng.random_ratio(2, 3)).collect();

        if heals {
            self.say("all links are up");
            self.site.wire(|_, _| Some(Default::default()))?;
        }
        if empties {
            self.site.disks.iter().for_each(|disk| disk.state().room = Room::Plenty);
        }
        if let Some(fault) = fault
            && self.inject(fault, device)?
        {
            self.tally.faults += 1;
            *self.tally.by_kind.entry(fault).or_default() += 1;
        }
        returning.into_iter().try_for_each(|device| self.bring_up(device))?;
        self.work(worker)?;
        interrupt::sleep(pause)?;
        self.gather_claims(worker)?;
        self.excuse_relapse();
        self.site.fleet.devices.iter().try_for_each(|device| device.check_alive())?;
        self.audit(self.spell.has_lost.then_some(self.spell.victim)).context("a false safe")
    }

    /// Fails unless all that was ever called safe would outlast the loss of `lost`, or else of any
    /// one device.
    pub(super) fn audit(&self, lost: Option<usize>) -> Result<()> {
        let holdings = Holdings::take(self.site.disks.iter());
        for (size, write) in self.model.kept().filter(|(_, write)| write.change.duty == Duty::Safe)
        {
            for device in lost.map_or(self.site.all(), |lost| lost..lost + 1) {
                for &pack in &write.packs {
                    let path = &self.model.files[write.file].path;
                    let copies =
                        holdings.packs().filter(|&it| self.model.may_replace(pack, size, it));
                    ensure!(
                        [pack].into_iter().chain(copies).any(|it| holdings.outlasts(it, device)),
                        "{path} would not outlast d{device}; {}",
                        holdings.describe(pack)
                    );
                }
            }
        }
        Ok(())
    }

    /// Starts the agent of `device`, unless it runs.
    pub(super) fn bring_up(&mut self, device: usize) -> Result<()> {
        self.excuse_relapse();
        if self.site.device(device).is_started() {
            return Ok(());
        }
        self.say(format_args!("d{device} starts"));
        self.spell.shaken.remove(&device);
        let started = self.site.start(device);
        // With not one page to be had, an agent cannot recover from a crash, and has to say so.
        if started.as_ref().is_err_and(|error| format!("{error:#}").contains("free some space"))
            && self.site.disks[device].state().room == Room::Nothing
        {
            self.site.device(device).kill();
            self.site.disks[device].state().room = Room::Plenty;
            return self.bring_up(device);
        }
        started
    }

    /// An agent that finds new damage right after mending the last ends, and blames the disk.
    fn excuse_relapse(&self) {
        let victim = self.site.device(self.spell.victim);
        if self.spell.is_damaged
            && victim.check_alive().is_err_and(|why| why.to_string().contains("check the disk"))
        {
            victim.kill();
        }
    }

    pub(super) fn back_up(&mut self, device: usize) {
        let image = self.site.disks[device].state().image.clone();
        self.backups[device].push((self.step, image));
    }

    pub(super) fn any_device(&mut self) -> usize {
        self.rng.random_range(self.site.all())
    }

    pub(super) fn say(&self, what: impl std::fmt::Display) {
        let line = format!("step {}: {what}", self.step);
        self.site.annotate(&line);
        if self.args.verbose {
            eprintln!("{line}");
        }
    }
}
