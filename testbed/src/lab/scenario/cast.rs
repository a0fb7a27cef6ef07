//! The names of devices and of groups of them.

use std::{collections::BTreeMap, ops::Range};

use packmule_agent::api::Role;

use super::{
    Checked, Device, Mistake, require,
    syntax::{self, Names},
};
use crate::{lab::links::Way, network::MAX_HOSTS};

const EVERYONE: &str = "all";

pub(super) struct Cast(BTreeMap<String, Range<usize>>);

impl Cast {
    pub(super) fn new(written: Vec<syntax::Device>) -> Checked<(Self, Vec<Device>)> {
        require(!written.is_empty(), 0..0, "a scenario needs a [[device]]")?;
        let (mut names, mut devices) = (BTreeMap::from([(EVERYONE.into(), 0..0)]), Vec::new());
        for syntax::Device { name, count, role, battery, flags } in written {
            let (span, name, first) = (name.span(), name.into_inner(), devices.len());
            let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_');
            let plain =
                plain && name.len() <= 24 && name.starts_with(|c: char| c.is_ascii_alphabetic());
            let rule = "a name is a letter, then up to 23 letters, digits, - and _";
            require(plain, span.clone(), rule)?;
            let (at, many) = count.as_ref().map_or((span.clone(), 1), |n| (n.span(), *n.get_ref()));
            require(many > 0, at.clone(), "`count` must be 1 or more")?;
            require(
                many <= MAX_HOSTS - first,
                at,
                format!("there is room for {MAX_HOSTS} devices"),
            )?;
            if let Some(role) = role.as_ref().filter(|_| first == 0) {
                let rule =
                    "the first device founds the team, so it is an admin; list another first";
                require(*role.get_ref() == Role::Admin, role.span(), rule)?;
            }
            let mut declare = |name: &str, range| {
                let fresh = names.insert(name.to_owned(), range).is_none();
                require(fresh, span.clone(), format!("the name {name} is already in use"))
            };
            if count.is_some() {
                declare(&name, first..first + many)?;
            }
            let role = role.map_or(Role::Member, |role| role.into_inner());
            for nth in 0..many {
                let name =
                    if count.is_some() { format!("{name}-{}", nth + 1) } else { name.clone() };
                declare(&name, first + nth..first + nth + 1)?;
                let battery = battery.map(|time| time.0);
                devices.push(Device { name, role, battery, flags: flags.clone() });
            }
        }
        names.insert(EVERYONE.into(), 0..devices.len());
        Ok((Self(names), devices))
    }

    pub(super) fn everyone(&self) -> Range<usize> {
        self.0[EVERYONE].clone()
    }

    fn group(&self, name: &str, span: Range<usize>) -> Checked<Range<usize>> {
        self.0.get(name).cloned().ok_or_else(|| {
            let known: Vec<_> = self.0.keys().map(String::as_str).take(20).collect();
            let more = if known.len() < self.0.len() { " and more" } else { "" };
            Mistake(
                span.start,
                format!("no device is called {name:?}; there are {}{more}", known.join(", ")),
            )
        })
    }

    pub(super) fn one(&self, name: &str, span: Range<usize>) -> Checked<usize> {
        let group = self.group(name, span.clone())?;
        require(group.len() == 1, span, format!("{name} is a group; name one of its devices"))?;
        Ok(group.start)
    }

    fn groups(&self, names: &Names) -> Checked<Vec<Range<usize>>> {
        names.get_ref().all().iter().map(|name| self.group(name, names.span())).collect()
    }

    /// In the order written, each once. There may be none.
    pub(super) fn any(&self, names: &Names) -> Checked<Vec<usize>> {
        let mut devices = Vec::new();
        for device in self.groups(names)?.into_iter().flatten() {
            if !devices.contains(&device) {
                devices.push(device);
            }
        }
        Ok(devices)
    }

    pub(super) fn some(&self, names: &Names) -> Checked<Vec<usize>> {
        require(!names.get_ref().all().is_empty(), names.span(), "this names no device")?;
        self.any(names)
    }

    /// The links inside one group, or those between several.
    pub(super) fn between(&self, names: &Names, one_way: bool) -> Checked<Vec<Way>> {
        let mut groups = self.groups(names)?;
        require(
            !one_way || groups.len() == 2,
            names.span(),
            "`one_way` needs two names: from, to",
        )?;
        if let [only] = &groups[..] {
            groups = only.clone().map(|device| device..device + 1).collect();
        }
        let mut ways = Vec::new();
        for (nth, group) in groups.iter().enumerate() {
            for to in groups[nth + 1..].iter().cloned().flatten() {
                ways.extend(group.clone().map(|from| (from, to)));
            }
        }
        complete(ways, one_way, names)
    }

    /// The links from each device to the next.
    pub(super) fn chain(&self, names: &Names, one_way: bool) -> Checked<Vec<Way>> {
        let devices: Vec<_> = self.groups(names)?.into_iter().flatten().collect();
        complete(devices.windows(2).map(|pair| (pair[0], pair[1])).collect(), one_way, names)
    }
}

fn complete(mut ways: Vec<Way>, one_way: bool, names: &Names) -> Checked<Vec<Way>> {
    if !one_way {
        ways.extend(ways.clone().into_iter().map(|(from, to)| (to, from)));
    }
    ways.retain(|(from, to)| from != to);
    ways.sort_unstable();
    ways.dedup();
    require(!ways.is_empty(), names.span(), "a link needs two devices")?;
    Ok(ways)
}
