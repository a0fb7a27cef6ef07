//! What happened in a scenario: the verdict, and the files that tell the rest.

use std::{
    fmt,
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

use anyhow::Result;
use serde::Serialize;

use super::{links::Flip, picture::Picture, scenario::Scenario, watch::Sample};
use crate::{
    fleet::Fleet,
    network::{Shaper, Traffic},
};

const FORMAT: u32 = 1;

#[derive(Serialize)]
pub(super) struct Report {
    format: u32,
    pub(super) name: String,
    pub(super) about: String,
    pub(super) passed: bool,
    pub(super) failure: Option<String>,
    shaper: Shaper,
    seed: u64,
    /// From the timeline's zero to the end of the last step.
    pub(super) seconds: f64,
    pub(super) steps: Vec<Taken>,
    pub(super) devices: Vec<Course>,
    /// `from` and `to` are places in `devices`.
    pub(super) links: Vec<Flip>,
}

/// A step that was taken.
#[derive(Serialize)]
pub(super) struct Taken {
    pub(super) line: usize,
    pub(super) title: String,
    pub(super) start_s: f64,
    pub(super) end_s: f64,
    pub(super) passed: bool,
}

/// How one device fared.
#[derive(Default, Serialize)]
pub(super) struct Course {
    pub(super) name: String,
    pub(super) traffic: Traffic,
    pub(super) samples: Vec<Sample>,
}

impl Report {
    pub(super) fn new(scenario: &Scenario, shaper: Shaper) -> Self {
        let names = scenario.devices.iter().map(|device| device.name.clone());
        Self {
            format: FORMAT,
            name: scenario.name.clone(),
            about: scenario.about.clone(),
            passed: false,
            failure: None,
            shaper,
            seed: scenario.seed,
            seconds: 0.0,
            steps: Vec::new(),
            devices: names.map(|name| Course { name, ..Course::default() }).collect(),
            links: Vec::new(),
        }
    }

    pub(super) fn finish(
        &mut self,
        fleet: &Fleet,
        steps: Vec<Taken>,
        samples: Vec<Vec<Sample>>,
        links: &[Flip],
    ) {
        self.steps = steps;
        self.seconds = self.steps.last().map_or(0.0, |step| step.end_s);
        self.links = links.to_vec();
        for (host, (course, samples)) in self.devices.iter_mut().zip(samples).enumerate() {
            // A step may have removed the interface, and that is no reason to lose the report.
            (course.samples, course.traffic) =
                (samples, fleet.network.traffic(host).unwrap_or_default());
        }
    }

    pub(super) fn setting(&self) -> String {
        let shaper = match self.shaper {
            Shaper::Netem => "netem",
            Shaper::Emulator => "the user-space emulator",
        };
        format!("{} devices, seed {}, links shaped by {shaper}", self.devices.len(), self.seed)
    }

    pub(super) fn save(&self, fleet: &Fleet, folder: &Path) -> Result<()> {
        let path = |ending| folder.join(format!("{}.{ending}", self.name));
        fs::write(path("json"), serde_json::to_vec_pretty(self)?)?;
        fs::write(path("svg"), Picture(self).to_string())?;
        let mut log = File::create(path("log"))?;
        for device in &fleet.devices {
            writeln!(log, "==> {} <==", device.name)?;
            io::copy(&mut File::open(&device.log)?, &mut log)?;
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.passed { "PASS" } else { "FAIL" };
        write!(f, "{verdict} {} in {:.1} s: {}", self.name, self.seconds, self.setting())?;
        self.failure.iter().try_for_each(|failure| write!(f, "\n  {failure}"))
    }
}
