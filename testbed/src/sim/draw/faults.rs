//! What goes wrong.

use rand::{RngExt, seq::IndexedRandom};

use super::{Draw, Generator, Group};
use crate::sim::plan::{DeviceCommand, Fault, Link, NetworkChange, Step};

/// Faults that take synced data are rare, since two of them excuse the loss of any file.
pub(super) const GROUPS: &[Group] = &[
    Group { percent: 55, generators: &[(20, Draw::kill)] },
    Group { percent: 45, generators: &[(14, Draw::power_cut), (1, Draw::blackout)] },
    Group { percent: 20, generators: &[(3, Draw::full_disk)] },
    Group { percent: 25, generators: &[(8, Draw::disk_error)] },
    Group { percent: 45, generators: &[(14, Draw::clock_jump)] },
    Group { percent: 20, generators: &[(3, Draw::ruined_database)] },
    Group { percent: 12, generators: &[(2, Draw::damaged_file)] },
    Group { percent: 8, generators: &[(4, Draw::deleted_fragments)] },
    Group { percent: 15, generators: &[(4, Draw::old_copy)] },
    Group { percent: 6, generators: &[(1, Draw::cloned_home)] },
    Group { percent: 12, generators: &[(1, Draw::lost_device)] },
    Group { percent: 25, generators: &[(2, Draw::absence)] },
    Group { percent: 40, generators: &[(10, Draw::mule)] },
    Group { percent: 40, generators: &[(8, Draw::bad_link), (4, Draw::short_contact)] },
];

pub(super) const CRASHES: &[(u32, Generator)] =
    &[(3, Draw::kill), (3, Draw::power_cut), (2, Draw::clock_jump)];

const RATES: [u64; 7] = [2400, 19_200, 256_000, 512_000, 2_000_000, 20_000_000, 100_000_000];

impl Draw {
    fn fault(&mut self, fault: Fault) {
        let on = self.any_device();
        self.steps.push(Step::Fault(on, fault));
        self.next_on = Some(on).filter(|_| self.chance(50));
    }

    /// Small numbers are likelier, as a put is acknowledged after about a dozen changes.
    fn changes(&mut self) -> u32 {
        let most = self.pick(&[12, 25, 80]);
        self.rng.random_range(0..most)
    }

    fn kill(&mut self) {
        let after_changes = self.changes();
        self.fault(Fault::Kill { after_changes });
    }

    fn power_cut(&mut self) {
        let after_changes = self.changes();
        self.fault(Fault::PowerCut { after_changes });
    }

    fn blackout(&mut self) {
        self.fault(Fault::Blackout);
    }

    fn full_disk(&mut self) {
        self.fault(Fault::FullDisk);
    }

    fn disk_error(&mut self) {
        let after_changes = self.changes();
        self.fault(Fault::DiskError { after_changes });
    }

    /// By hours or a year, back to 1970, or to the right time.
    fn clock_jump(&mut self) {
        const YEAR: i64 = 366 * 86_400;
        let seconds = self.pick(&[-7200, -7200, 7200, YEAR, -YEAR, -100 * YEAR, 0]);
        self.fault(Fault::ClockJump { seconds });
    }

    fn ruined_database(&mut self) {
        let pick = self.rng.random();
        self.fault(Fault::RuinedDatabase { pick });
    }

    fn damaged_file(&mut self) {
        let (pick, flips) = (self.rng.random(), self.chance(50));
        self.fault(if flips { Fault::DamagedFile { pick } } else { Fault::TruncatedFile { pick } });
    }

    fn deleted_fragments(&mut self) {
        self.fault(Fault::DeletedFragments);
    }

    pub(super) fn pulled_stick(&mut self) {
        let ms = self.rng.random_range(0..20);
        self.fault(Fault::PulledStick { ms });
    }

    fn old_copy(&mut self) {
        match self.copied.choose(&mut self.rng).copied() {
            Some(on) if self.chance(70) => self.steps.push(Step::Fault(on, Fault::OldCopy)),
            on => {
                let on = on.unwrap_or_else(|| self.writer());
                self.copied.push(on);
                self.steps.push(Step::Device(on, DeviceCommand::CopyHome));
            }
        }
    }

    fn cloned_home(&mut self) {
        let on = self.writer();
        if let Some(to) = self.add(self.devices[on]) {
            self.steps.push(Step::Fault(on, Fault::ClonedHome { to }));
        }
    }

    fn lost_device(&mut self) {
        let on = self.any_device();
        self.steps.push(Step::Fault(on, Fault::LostDevice));
        if self.chance(80) {
            self.retire(on);
        }
        self.devices[on].is_gone = true;
    }

    fn absence(&mut self) {
        let days = self.pick(&[1, 4, 9, 21, 45]);
        self.fault(Fault::Absence { days });
    }

    fn mule(&mut self) {
        let device = self.any_device();
        self.steps.extend([Step::Network(NetworkChange::Mule { device }), Step::Sync]);
        self.is_split = true;
    }

    fn link(&mut self) -> Link {
        Link {
            bits_per_s: self.pick(&RATES),
            delay_ms: self.pick(&[1, 20, 300, 750]),
            loss_percent: self.pick(&[0, 0, 2, 20]),
        }
    }

    fn bad_link(&mut self) {
        let change = match self.rng.random_range(0..8) {
            0 => NetworkChange::Chain,
            1 => NetworkChange::Mute { device: self.any_device() },
            2..=3 => NetworkChange::Heal,
            _ => NetworkChange::Degrade { link: self.link() },
        };
        self.is_split &= change != NetworkChange::Heal;
        self.steps.push(Step::Network(change));
    }

    fn short_contact(&mut self) {
        let (link, ms) = (self.link(), self.pick(&[100, 500, 3000]));
        self.steps.push(Step::Network(NetworkChange::Contact { link, ms }));
    }
}
