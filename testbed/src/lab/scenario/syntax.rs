//! A scenario file as it is written.

use std::{collections::BTreeMap, fmt::Display, str::FromStr, time::Duration};

use bytesize::ByteSize;
use packmule_agent::api::Role;
use serde::{Deserialize, Deserializer, de::Error};
use toml::Spanned;

use crate::{
    lab::condition::Condition,
    network::{Loss, Rate},
};

/// Keeps sums and multiples of times far from overflow.
const LONGEST: Duration = Duration::from_secs(100 * 366 * 86_400);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Scenario {
    #[serde(default)]
    pub(super) about: String,
    #[serde(default)]
    pub(super) seed: u64,
    #[serde(default)]
    pub(super) discovery: bool,
    pub(super) within: Option<Time>,
    #[serde(default)]
    pub(super) device: Vec<Device>,
    #[serde(default)]
    pub(super) link: Vec<Spanned<Link>>,
    #[serde(default)]
    pub(super) file: Vec<File>,
    pub(super) trace: Option<Spanned<Trace>>,
    #[serde(default)]
    pub(super) step: Vec<Spanned<Step>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Device {
    pub(super) name: Spanned<String>,
    pub(super) count: Option<Spanned<usize>>,
    pub(super) role: Option<Spanned<Role>>,
    pub(super) battery: Option<Time>,
    #[serde(default)]
    pub(super) flags: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Link {
    pub(super) between: Option<Names>,
    pub(super) chain: Option<Names>,
    #[serde(default)]
    pub(super) one_way: bool,
    #[serde(default)]
    pub(super) delay: Time,
    #[serde(default)]
    pub(super) jitter: Time,
    #[serde(default)]
    pub(super) loss: Text<Loss>,
    pub(super) rate: Option<Text<Rate>>,
    pub(super) up: Option<bool>,
    pub(super) flap: Option<Flap>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Flap {
    pub(super) up: Time,
    pub(super) down: Time,
    #[serde(default)]
    pub(super) regular: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub(super) name: Spanned<String>,
    pub(super) size: Text<ByteSize>,
    pub(super) count: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Trace {
    pub(super) file: Spanned<String>,
    pub(super) speed: Option<f64>,
    #[serde(default)]
    pub(super) skip: Time,
    #[serde(default)]
    pub(super) cast: BTreeMap<String, Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Step {
    pub(super) at: Option<Spanned<Time>>,
    pub(super) within: Option<Time>,

    pub(super) run: Option<String>,
    pub(super) until: Option<String>,
    pub(super) sync: Option<Names>,
    pub(super) up: Option<Names>,
    pub(super) down: Option<Names>,
    pub(super) link: Option<Spanned<Link>>,
    pub(super) r#move: Option<Names>,
    pub(super) kill: Option<Names>,
    pub(super) stop: Option<Names>,
    pub(super) start: Option<Names>,
    pub(super) restart: Option<Names>,
    pub(super) wipe: Option<Names>,
    pub(super) battery: Option<Time>,
    pub(super) sleep: Option<Time>,

    pub(super) on: Option<Names>,
    pub(super) to: Option<Names>,
    pub(super) one_way: Option<Spanned<bool>>,
    pub(super) expect: Option<Spanned<Several>>,
    pub(super) exit: Option<Spanned<u8>>,
    pub(super) throughout: Option<Spanned<Time>>,
}

pub(super) type Names = Spanned<Several>;

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string in quotes, or a list of them")]
pub(super) enum Several {
    One(String),
    List(Vec<String>),
}

impl Several {
    pub(super) fn all(&self) -> &[String] {
        match self {
            Self::One(one) => std::slice::from_ref(one),
            Self::List(list) => list,
        }
    }

    pub(super) fn conditions(&self) -> anyhow::Result<Vec<Condition>> {
        self.all().iter().map(|text| text.parse()).collect()
    }
}

/// A value with a unit. A bare number gets the type's own complaint, which shows the unit.
#[derive(Clone, Copy, Default)]
pub(super) struct Text<T>(pub(super) T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text,
            other => other.to_string(),
        };
        text.parse().map(Self).map_err(D::Error::custom)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Time(pub(super) Duration);

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Text::<String>(text) = Text::deserialize(deserializer)?;
        let time = humantime::parse_duration(&text).ok().filter(|time| *time <= LONGEST);
        let problem = || format!("{text:?} is not a time such as \"600ms\", \"90s\" or \"2h 30m\"");
        time.map(Self).ok_or_else(|| D::Error::custom(problem()))
    }
}
