//! The ways of placing a pack that are compared.

use packmule_vault::placement::{Battery, Device, Layout, Policy, Request, Team, plan};
use rand::{SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

use super::published::{self, Figures};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rule {
    /// The chooser.
    Default,
    /// The published rule, on the same gossip.
    Published,
    /// The chooser's code, on holders drawn at random.
    Random,
}

impl Rule {
    /// `None` if the published rule finds no pair.
    pub(super) fn place(self, team: &Team, request: &Request<'_>) -> Option<Layout> {
        let mut devices: Vec<&Device> =
            team.devices().iter().filter(|device| team.is_live(device.id)).collect();
        // Shuffled for the published rule too, so that its ties do not all fall on one edge.
        devices.shuffle(&mut ChaCha8Rng::seed_from_u64(request.seed));
        match self {
            Self::Default => Some(plan(team, request).layout),
            Self::Random => {
                let layout = plan(team, request).layout;
                let holders = devices.iter().cycle().take(layout.n()).map(|device| device.id);
                Some(Layout { k: layout.k, holders: holders.collect() })
            }
            Self::Published => {
                let figures: Vec<Figures> = devices.iter().map(|device| figures(device)).collect();
                let lifetime = request.policy.lifetime().unwrap_or(Policy::DEFAULT_LIFETIME);
                let (size, w) = (request.size as f64, request.policy.importance());
                let choice = published::choose(&figures, size, w, lifetime.as_secs_f64())?;
                let holders = choice.holders.iter().map(|&at| devices[at].id).collect();
                Some(Layout { k: choice.k as u8, holders })
            }
        }
    }
}

fn figures(device: &Device) -> Figures {
    let battery = match device.battery {
        Battery::Left(left) => left.as_secs_f64(),
        Battery::Mains | Battery::Unknown => f64::INFINITY,
    };
    Figures { space: device.free.map_or(f64::INFINITY, |free| free as f64), battery }
}
