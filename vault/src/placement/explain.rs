//! A plan in plain words.

use std::{collections::BTreeMap, fmt};

use super::{Device, Plan, Shortfall, Team, holders::LOW_BATTERY};

impl Plan {
    /// What was chosen and why, a sentence or two to a line. `team` is the one it was planned for.
    pub fn explain(&self, team: &Team) -> Vec<String> {
        let (k, n) = (usize::from(self.layout.k), self.layout.n());
        let mut lines = vec![match (k, n) {
            (1, 1) => "Code 1/1: a single copy.".to_owned(),
            (1, _) => format!("Code 1/{n}: {n} full copies, any one of which is enough."),
            _ => format!(
                "Code {k}/{n}: {n} fragments, any {k} of which give the data back, in {:.2} times \
                 its size.",
                n as f64 / k as f64
            ),
        }];
        lines.push(match self.policy.code() {
            Some(_) => "The code was fixed, so only the holders were chosen.".to_owned(),
            None => format!(
                "Of the codes that fit this team, it best weighs safety against space at \
                 importance {}.",
                self.policy.importance()
            ),
        });
        if self.tolerates > 0 {
            lines.push(format!("It survives the loss of any {}.", count(self.tolerates, "device")));
        }
        lines.push(format!(
            "Going by batteries, absences and risks, it can still be read after {} with a chance \
             of {}.",
            hours(self.policy.horizon().as_secs()),
            percent(self.availability)
        ));
        lines.extend(self.explain_edges(team));
        let away = self.layout.holders.iter().filter(|&&holder| !team.is_in_reach(holder)).count();
        if away > 0 {
            let away = count(away, "fragment");
            lines.push(format!("It is not safe until a contact or a mule has delivered {away}."));
        }
        if self.passed_over > 0 {
            let away = count(self.passed_over, "device");
            lines.push(format!("It leaves out {away} now out of reach, to be safe sooner."));
        }
        lines.extend(self.explain_costs(team));
        lines.extend(self.shortfalls.iter().map(|shortfall| format!("Falls short: {shortfall}.")));
        lines
    }

    fn explain_costs(&self, team: &Team) -> impl Iterator<Item = String> {
        let left_out = |is: fn(&Device) -> bool| {
            let unused = team.devices().iter().filter(|it| !self.layout.holders.contains(&it.id));
            unused.filter(|it| team.is_live(it.id) && is(it)).count()
        };
        let holders = self.layout.holders.iter().filter_map(|&holder| team.device(holder));
        let crossing = holders.filter(|holder| holder.costly).count();
        let (costly, flat) =
            (left_out(|it| it.costly), left_out(|it| it.battery.is_below(LOW_BATTERY)));
        let lines = [
            (crossing > 0).then(|| {
                format!(
                    "It sends {} over a costly link, because the devices on cheap links are not \
                     enough.",
                    count(crossing, "fragment")
                )
            }),
            (costly > 0).then(|| {
                format!(
                    "It leaves out {} that only a costly link leads to.",
                    count(costly, "device")
                )
            }),
            (flat > 0).then(|| format!("It spares {} with little battery.", count(flat, "device"))),
        ];
        lines.into_iter().flatten()
    }

    fn explain_edges(&self, team: &Team) -> Option<String> {
        let k = usize::from(self.layout.k);
        let mut edges: BTreeMap<Option<usize>, usize> = BTreeMap::new();
        for &holder in &self.layout.holders {
            *edges.entry(team.edge(holder)).or_default() += 1;
        }
        let fullest = edges.values().copied().max().filter(|_| edges.len() > 1)?;
        let shares: Vec<String> = edges.values().map(ToString::to_string).collect();
        Some(format!(
            "The fragments lie in {} edges ({}), of which {} can read it unaided. It {} the loss \
             of {} edge.",
            edges.len(),
            shares.join(" + "),
            edges.values().filter(|&&fragments| fragments >= k).count(),
            if self.layout.n() - fullest >= k { "survives" } else { "would not survive" },
            if self.layout.n() - fullest >= k { "any one" } else { "the fullest" },
        ))
    }
}

impl fmt::Display for Shortfall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NoRoom => {
                f.write_str("the team has no room for it, so it stays here; free some space")
            }
            Self::NoMargin => f.write_str(
                "losing one device could lose it; that takes more devices with room, or a code \
                 with more to spare",
            ),
            Self::Reliability { wanted } => write!(
                f,
                "reliability {wanted} is out of reach; add devices, or charge the ones there are"
            ),
            Self::Lifetime { lasting } => write!(
                f,
                "batteries that last the lifetime cover only {}, too few to read it",
                count(lasting, "fragment")
            ),
            Self::Camp => f.write_str(
                "losing a whole camp could lose it; that takes more devices with room in the other \
                 camps, or a code with more to spare",
            ),
            Self::FewDevices { devices } => write!(
                f,
                "the fragments share {} and will spread out as more join",
                count(devices, "device")
            ),
        }
    }
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn hours(seconds: u64) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let whole = units.into_iter().find(|(unit, _)| seconds.is_multiple_of(*unit));
    let (unit, noun) = whole.unwrap_or((1, "second"));
    count((seconds / unit) as usize, noun)
}

/// Rounded down, so that it never reads as certain.
fn percent(chance: f64) -> String {
    format!("{}%", (chance * 1e6).floor().min(999_999.0) / 1e4)
}
