//! A scenario, checked and with its names resolved. `docs/lab.md` describes the file.

mod cast;
mod step;
mod syntax;
#[cfg(test)]
mod tests;

use std::{
    ops::Range,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use packmule_agent::api::Role;
use toml::Spanned;

use self::cast::Cast;
pub(super) use self::step::{Action, Repeat, Run, Step};
use super::links::{Flip, State, Way};
use crate::{network::Shape, replay};

/// How long a step may take, unless the scenario says otherwise.
const WITHIN: Duration = Duration::from_secs(120);
/// A link that flapped faster would outrun the lab's ticks.
const SHORTEST_FLAP: Duration = Duration::from_millis(100);

#[derive(Debug, PartialEq)]
pub(super) struct Scenario {
    pub(super) name: String,
    pub(super) about: String,
    /// Where the file lies.
    pub(super) folder: PathBuf,
    pub(super) seed: u64,
    pub(super) discovery: bool,
    pub(super) devices: Vec<Device>,
    pub(super) links: Vec<Link>,
    pub(super) files: Vec<Files>,
    pub(super) trace: Vec<Flip>,
    pub(super) steps: Vec<Step>,
}

#[derive(Debug, PartialEq)]
pub(super) struct Device {
    pub(super) name: String,
    pub(super) role: Role,
    pub(super) battery: Option<Duration>,
    pub(super) flags: Vec<String>,
}

#[derive(Debug, PartialEq)]
pub(super) struct Link {
    pub(super) ways: Vec<Way>,
    pub(super) shape: Shape,
    pub(super) state: State,
}

/// A file of `size`, or a folder of `count` such files.
#[derive(Debug, PartialEq)]
pub(super) struct Files {
    pub(super) name: String,
    pub(super) size: u64,
    pub(super) count: Option<u32>,
}

/// What is wrong, and at which byte of the text.
struct Mistake(usize, String);

type Checked<T> = Result<T, Mistake>;

fn require(holds: bool, span: Range<usize>, problem: impl Into<String>) -> Checked<()> {
    if holds { Ok(()) } else { Err(Mistake(span.start, problem.into())) }
}

fn line_of(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}

impl Scenario {
    pub(super) fn read(path: &Path) -> Result<Self> {
        let shown = path.display();
        let text =
            packmule_agent::read_text(path).with_context(|| format!("cannot read {shown}"))?;
        Self::parse(&text, path).map_err(|Mistake(offset, problem)| {
            let line = line_of(&text, offset);
            let quoted = text.lines().nth(line - 1).unwrap_or_default().trim();
            anyhow!("{shown}:{line}: {problem}\n  {line} | {quoted:.200}")
        })
    }

    fn parse(text: &str, path: &Path) -> Checked<Self> {
        let written: syntax::Scenario = toml::from_str(text).map_err(|error| {
            let problem = error.message().replace("unknown field", "unknown key");
            Mistake(error.span().map_or(0, |span| span.start), problem)
        })?;
        let (cast, devices) = Cast::new(written.device)?;
        let folder = path.parent().unwrap_or(path).join(".");
        let within = written.within.map_or(WITHIN, |within| within.0);
        Ok(Self {
            name: path.file_stem().unwrap_or_default().to_string_lossy().into_owned(),
            about: written.about,
            seed: written.seed,
            discovery: written.discovery,
            devices,
            links: written.link.iter().map(|link| cast.link(link)).collect::<Checked<_>>()?,
            files: files(written.file)?,
            trace: written.trace.map_or(Ok(Vec::new()), |written| cast.trace(&written, &folder))?,
            steps: step::resolve(written.step, &cast, within, text)?,
            folder: std::path::absolute(&folder).unwrap_or(folder),
        })
    }
}

fn files(written: Vec<syntax::File>) -> Checked<Vec<Files>> {
    let mut files: Vec<Files> = Vec::new();
    for syntax::File { name, size, count } in written {
        let (span, name) = (name.span(), name.into_inner());
        let plain = !["", ".", ".."].contains(&name.as_str()) && !name.contains(['/', '\0']);
        require(plain, span.clone(), format!("{name:?} is not a plain file name"))?;
        let fresh = files.iter().all(|other| other.name != name);
        require(fresh, span, format!("there is already a file called {name}"))?;
        files.push(Files { name, size: size.0.as_u64(), count });
    }
    Ok(files)
}

impl Cast {
    fn link(&self, written: &Spanned<syntax::Link>) -> Checked<Link> {
        let (span, link) = (written.span(), written.get_ref());
        let ways = match (&link.between, &link.chain) {
            (Some(between), None) => self.between(between, link.one_way)?,
            (None, Some(chain)) => self.chain(chain, link.one_way)?,
            _ => {
                return Err(Mistake(span.start, "a link needs either `between` or `chain`".into()));
            }
        };
        let (delay, jitter) = (link.delay.0, link.jitter.0);
        require(jitter <= delay, span.clone(), "`jitter` cannot be more than `delay`")?;
        require(delay.as_secs() < 120, span.clone(), "`delay` must be under 2 minutes")?;
        let state = match (&link.flap, link.up) {
            (None, Some(false)) => State::Down,
            (None, _) => State::Up,
            (Some(syntax::Flap { up, down, regular }), also) => {
                require(also.is_none(), span.clone(), "a link has either `up` or `flap`")?;
                require(up.0.min(down.0) >= SHORTEST_FLAP, span, "`flap` needs 100ms or more")?;
                State::Flapping { up: up.0, down: down.0, regular: *regular }
            }
        };
        let shape = Shape { delay, jitter, loss: link.loss.0, rate: link.rate.map(|rate| rate.0) };
        Ok(Link { ways, shape, state })
    }

    fn trace(&self, written: &Spanned<syntax::Trace>, folder: &Path) -> Checked<Vec<Flip>> {
        let syntax::Trace { file, speed, skip, cast } = written.get_ref();
        let speed = speed.unwrap_or(1.0);
        require(speed > 0.0 && speed.is_finite(), written.span(), "`speed` must be above 0")?;
        let contacts = replay::contacts(&folder.join(file.get_ref())).map_err(|error| {
            Mistake(file.span().start, format!("{}: {error:#}", file.get_ref()))
        })?;
        for (who, device) in cast {
            let met = contacts.iter().any(|contact| contact.between.contains(who));
            require(met, device.span(), format!("{who} meets nobody in the trace"))?;
            self.one(device.get_ref(), device.span())?;
        }
        let device = |who: &String| match cast.get(who) {
            Some(device) => self.one(device.get_ref(), device.span()).map(Some),
            None if cast.is_empty() => {
                self.one(who, file.span()).map(Some).map_err(|Mistake(at, _)| {
                    Mistake(
                        at,
                        format!(
                            "{who} is in the trace, but is no device; say who is who in `cast`"
                        ),
                    )
                })
            }
            None => Ok(None),
        };
        let mut flips = Vec::new();
        for replay::Contact { at, between: [a, b], up } in &contacts {
            if let Some((a, b)) = device(a)?.zip(device(b)?).filter(|(a, b)| a != b) {
                let at_s = at.saturating_sub(skip.0).as_secs_f64() / speed;
                flips.extend([(a, b), (b, a)].map(|(from, to)| Flip { at_s, from, to, up: *up }));
            }
        }
        require(!flips.is_empty(), file.span(), "no two of the devices meet in the trace")?;
        Ok(flips)
    }
}
