//! How long this device can run: as the operator states, or else as the operating system reports.

use std::{
    path::{Path, PathBuf},
    sync::Mutex,
    time::Duration,
};

use packmule_env::{
    fs,
    system::{self, Supply},
    time::Instant,
};
use packmule_vault::placement::Battery;

use super::tasks::lock;

/// The discharge rate is averaged over about this long, so that a burst of work does not start a
/// hand-over.
const SMOOTHING: Duration = Duration::from_secs(300);
/// How long a reading is reused, since asking a battery's controller can itself take power.
const INTERVAL: Duration = Duration::from_secs(30);

pub(crate) struct Power {
    supplies: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// What the operator said, and when.
    stated: Option<(Battery, Instant)>,
    gauge: Gauge,
    last: Option<(Battery, Instant)>,
}

impl Power {
    pub(crate) fn new(stated: Option<Duration>) -> Self {
        let power = Self { supplies: "/sys/class/power_supply".into(), state: Mutex::default() };
        power.state(stated.map(Battery::Left));
        power
    }

    /// Overrides the operating system, or with `None` goes back to it. A time counts down.
    pub(crate) fn state(&self, battery: Option<Battery>) {
        lock(&self.state).stated = battery.map(|battery| (battery, Instant::now()));
    }

    /// The battery now, and whether that is the operator's word. This may block.
    pub(crate) fn read(&self) -> (Battery, bool) {
        self.read_at(Instant::now())
    }

    fn read_at(&self, now: Instant) -> (Battery, bool) {
        let mut state = lock(&self.state);
        match state.stated {
            // Once the stated time has run out with the device still running, the battery is
            // unknown.
            Some((Battery::Left(left), at)) => {
                return (left.checked_sub(now - at).map_or(Battery::Unknown, Battery::Left), true);
            }
            Some((battery, _)) => return (battery, true),
            None => {}
        }
        let battery = match state.last.filter(|(_, at)| now - *at < INTERVAL) {
            Some((battery, _)) => battery,
            None => {
                let supply =
                    system::power_supply().unwrap_or_else(|| read_supplies(&self.supplies));
                let battery = state.gauge.update(supply, now);
                state.last.insert((battery, now)).0
            }
        };
        (battery, false)
    }
}

/// Linux has a folder of figures for each supply.
fn read_supplies(folder: &Path) -> Supply {
    let Ok(supplies) = fs::read_dir(folder) else { return Supply::Unreadable };
    let (mut plugged, mut statuses, mut charges) = (None, Vec::new(), Vec::new());
    for supply in supplies.flatten().map(|entry| entry.path()) {
        let text =
            |name| fs::read_to_string(supply.join(name)).unwrap_or_default().trim().to_owned();
        let number = |name| text(name).parse::<f64>().ok().filter(|n| n.is_finite()).map(f64::abs);
        // A mouse or a headset has a battery too.
        if text("scope") == "Device" || text("present") == "0" {
            continue;
        }
        if !["Battery", "UPS"].contains(&&*text("type")) {
            plugged = plugged.max(number("online").map(|online| online > 0.0));
            continue;
        }
        statuses.push(text("status"));
        charges.extend(Charge::read(number));
    }
    // Percents cannot be added to energy. Leaving a battery out only understates the time.
    let best = charges.iter().map(|charge| charge.unit).min();
    charges.retain(|charge| Some(charge.unit) == best);
    let left: f64 = charges.iter().map(|charge| charge.left).sum();
    let rate: f64 = charges.iter().filter_map(|charge| charge.per_hour).sum();
    let has = |status| statuses.iter().any(|it| it == status);
    // Not every charger shows as a supply.
    let on_battery = has("Discharging") || plugged == Some(false) && left > 0.0 && !has("Charging");
    match (on_battery, best) {
        (false, _) => Supply::Mains,
        (true, None) => Supply::Unreadable,
        (true, Some(_)) => Supply::Draining(left, (rate > 0.0).then_some(rate)),
    }
}

/// What one battery has left.
struct Charge {
    unit: Unit,
    left: f64,
    per_hour: Option<f64>,
}

/// The most useful first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Unit {
    Energy,
    Percent,
    Hours,
}

impl Charge {
    /// Drivers give any mix of energy, charge, percents and time.
    fn read(number: impl Fn(&'static str) -> Option<f64>) -> Option<Self> {
        let positive = |name| number(name).filter(|it| *it > 0.0);
        let volts = positive("voltage_now").or(positive("voltage_min_design")).map(|it| it / 1e6);
        let hours = positive("time_to_empty_avg").or(positive("time_to_empty_now"));
        let (hours, amps) = (hours.map(|seconds| seconds / 3600.0), positive("current_now"));
        let (unit, left, per_hour) = if let Some(energy) = number("energy_now") {
            (Unit::Energy, energy, positive("power_now").or(amps.zip(volts).map(|(a, v)| a * v)))
        } else if let Some(charge) = number("charge_now") {
            let volts = volts.unwrap_or(1.0);
            (Unit::Energy, charge * volts, amps.map(|amps| amps * volts))
        } else if let Some(percent) = number("capacity") {
            (Unit::Percent, percent, None)
        } else {
            (Unit::Hours, hours?, None)
        };
        Some(Self { unit, left, per_hour: per_hour.or(hours.map(|hours| left / hours)) })
    }
}

/// Turns readings into a time left.
#[derive(Default)]
struct Gauge {
    /// The last reading that gave a rate, or that a rate will be measured from.
    mark: Option<(f64, Instant)>,
    per_hour: Option<f64>,
}

impl Gauge {
    fn update(&mut self, supply: Supply, now: Instant) -> Battery {
        let Supply::Draining(left, reported) = supply else {
            *self = Self::default();
            return if matches!(supply, Supply::Mains) { Battery::Mains } else { Battery::Unknown };
        };
        let (before, then) = *self.mark.get_or_insert((left, now));
        let elapsed = (now - then).as_secs_f64();
        // A gauge in whole percents may have been about to tick, so a short span proves nothing.
        let measured =
            (left < before && now - then >= SMOOTHING).then(|| (before - left) * 3600.0 / elapsed);
        if let Some(rate) = reported.or(measured) {
            let weight = 1.0 - (-elapsed / SMOOTHING.as_secs_f64()).exp();
            self.per_hour = Some(self.per_hour.map_or(rate, |old| old + weight * (rate - old)));
        }
        if reported.or(measured).is_some() || left > before {
            self.mark = Some((left, now));
        }
        let time =
            self.per_hour.and_then(|rate| Duration::try_from_secs_f64(3600.0 * left / rate).ok());
        time.map_or(Battery::Unknown, Battery::Left)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    struct Machine(tempfile::TempDir, Power, Instant);

    impl Machine {
        fn new() -> Self {
            let folder = tempfile::tempdir().unwrap();
            let power = Power { supplies: folder.path().into(), state: Mutex::default() };
            Self(folder, power, Instant::now())
        }

        fn set(&self, supply: &str, figures: &str) {
            fs::create_dir_all(self.0.path().join(supply)).unwrap();
            for (name, value) in figures.split(' ').filter_map(|figure| figure.split_once('=')) {
                fs::write(self.0.path().join(supply).join(name), format!("{value}\n")).unwrap();
            }
        }

        fn at(&self, minutes: u32) -> Battery {
            self.1.read_at(self.2 + minutes * MINUTE).0
        }

        fn minutes_at(&self, minutes: u32) -> u64 {
            let Battery::Left(left) = self.at(minutes) else { panic!("{:?}", self.at(minutes)) };
            (left.as_secs_f64() / 60.0).round() as u64
        }
    }

    #[test]
    fn no_battery_is_mains_and_a_mouse_does_not_count() {
        let machine = Machine::new();
        assert_eq!(machine.at(0), Battery::Mains);
        machine.set("mouse", "type=Battery scope=Device status=Discharging capacity=3");
        machine.set("usb", "type=USB online=0");
        assert_eq!(machine.at(1), Battery::Mains);
    }

    #[test]
    fn two_batteries_add_up_until_the_charger_is_plugged_in() {
        let machine = Machine::new();
        machine
            .set("BAT0", "type=Battery status=Discharging energy_now=20000000 power_now=10000000");
        machine.set(
            "BAT1",
            "type=Battery status=Unknown charge_now=1000000 voltage_now=10000000 current_now=0",
        );
        assert_eq!(machine.minutes_at(0), 180);
        machine.set("BAT0", "status=Charging");
        machine.set("AC", "type=Mains online=1");
        assert_eq!(machine.at(1), Battery::Mains);
    }

    #[test]
    fn any_mix_of_figures_gives_a_time() {
        for figures in [
            "energy_now=24000000 current_now=1000000 voltage_now=12000000",
            "time_to_empty_now=7200",
            "capacity=40 time_to_empty_avg=7200 time_to_empty_now=60",
        ] {
            let machine = Machine::new();
            machine.set("BAT0", &format!("type=Battery status=Discharging {figures}"));
            machine.set("BAT1", "type=Battery status=Unknown voltage_now=3000000");
            assert_eq!(machine.minutes_at(0), 120, "{figures}");
        }
    }

    #[test]
    fn a_battery_that_charges_is_mains_though_no_supply_is_online() {
        let machine = Machine::new();
        machine.set("BAT0", "type=Battery status=Charging energy_now=3000000 power_now=40000000");
        machine.set("AC", "type=Mains online=0");
        assert_eq!(machine.at(0), Battery::Mains);
    }

    #[test]
    fn a_burst_of_work_is_smoothed_and_a_lasting_load_is_believed() {
        let machine = Machine::new();
        machine
            .set("BAT0", "type=Battery status=Discharging energy_now=5000000 power_now=-5000000");
        assert_eq!(machine.minutes_at(0), 60);
        machine.set("BAT0", "power_now=50000000");
        assert!(machine.minutes_at(1) > 20);
        assert_eq!((2..30).map(|minute| machine.minutes_at(minute)).last(), Some(6));
    }

    #[test]
    fn a_gauge_in_percents_gives_a_time_once_it_has_fallen() {
        let machine = Machine::new();
        machine.set("pack", "type=Battery status=Discharging capacity=52");
        assert_eq!(machine.at(0), Battery::Unknown);
        machine.set("pack", "capacity=50");
        assert_eq!(machine.at(1), Battery::Unknown);
        assert_eq!(machine.minutes_at(10), 250);
    }

    #[test]
    fn a_stated_time_counts_down() {
        let machine = Machine::new();
        lock(&machine.1.state).stated = Some((Battery::Left(30 * MINUTE), machine.2));
        assert_eq!(machine.minutes_at(10), 20);
        assert_eq!(machine.at(31), Battery::Unknown);
        machine.1.state(None);
        assert_eq!(machine.at(32), Battery::Mains);
    }
}
