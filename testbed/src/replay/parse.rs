//! The two trace formats: the ONE simulator's event lists, and SocioPatterns' `t i j`.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use packmule_router::Millis;

use super::trace::{Change, Message, Node, Pair, Trace, pair};

/// A SocioPatterns line covers the 20 s before its time.
const SIGHTING: Millis = 20_000;
/// Far beyond any Unix time, and small enough to be exact in milliseconds.
const MAX_SECONDS: f64 = 1e12;
const MAX_DEVICES: usize = 100_000;
/// What a router in the ONE simulator did with a message. Here the router decides that itself.
const OUTCOMES: [&str; 5] = ["S", "DE", "A", "DR", "R"];

#[derive(Clone, Copy)]
enum Format {
    Events,
    Sightings,
}

#[derive(Default)]
struct Parser<'a> {
    format: Option<Format>,
    nodes: HashMap<&'a str, Node>,
    /// The line on which each message was created.
    ids: HashMap<&'a str, usize>,
    sightings: BTreeMap<Pair, Vec<Millis>>,
    trace: Trace,
}

pub(super) fn parse(text: &str) -> Result<Trace> {
    let mut parser = Parser::default();
    let mut first = true;
    for (number, line) in (1..).zip(text.lines()) {
        let fields = fields(line);
        if fields.is_empty() || (std::mem::take(&mut first) && is_heading(&fields)) {
            continue;
        }
        parser.line(number, &fields).with_context(|| {
            let shown: String = line.trim().chars().take(60).collect();
            format!("line {number} ({shown:?})")
        })?;
    }
    Ok(parser.finish())
}

/// Commas and semicolons separate fields only in a line that white space does not, so a decimal
/// comma is an error and not an extra field.
fn fields(line: &str) -> Vec<&str> {
    let line = line.split('#').next().unwrap_or_default().trim();
    let separator = [';', ','].into_iter().find(|&separator| line.matches(separator).count() >= 2);
    let mut fields: Vec<_> = match separator {
        Some(separator) => line.split(separator).collect(),
        None => line.split_whitespace().collect(),
    };
    for field in &mut fields {
        *field = field.trim().trim_matches('"');
    }
    while fields.last() == Some(&"") {
        fields.pop();
    }
    fields
}

fn is_heading(fields: &[&str]) -> bool {
    ["t", "time", "timestamp"].iter().any(|name| fields[0].eq_ignore_ascii_case(name))
}

impl<'a> Parser<'a> {
    fn line(&mut self, number: usize, fields: &[&'a str]) -> Result<()> {
        ensure!(!fields.contains(&""), "a field is empty");
        let at = time(fields[0])?;
        // SocioPatterns numbers its people, so a word in second place is an event's kind.
        let numbered = fields.get(1).is_some_and(|field| is_number(field));
        match *self.format.get_or_insert(if numbered { Format::Sightings } else { Format::Events })
        {
            Format::Events => self.event(number, at, &fields[1..]),
            Format::Sightings => self.sighting(at, &fields[1..]),
        }
    }

    fn event(&mut self, number: usize, at: Millis, fields: &[&'a str]) -> Result<()> {
        let kind = fields.first().map(|kind| kind.to_ascii_uppercase()).unwrap_or_default();
        match (kind.as_str(), fields) {
            // A sixth field names a radio interface, and a seventh the size of a reply.
            ("CONN", &[_, a, b, state] | &[_, a, b, state, _]) => {
                let up = state.eq_ignore_ascii_case("up");
                ensure!(
                    up || state.eq_ignore_ascii_case("down"),
                    "{state:?} is neither up nor down"
                );
                let (a, b) = (self.node(a)?, self.node(b)?);
                if a != b {
                    self.trace.changes.push(Change { at, pair: pair(a, b), up });
                }
            }
            ("CONN", _) => bail!("expected TIME CONN A B up|down"),
            ("C", &[_, id, from, to, size] | &[_, id, from, to, size, _]) => {
                let (from, to) = (self.node(from)?, self.node(to)?);
                ensure!(from != to, "the message is addressed to its own source");
                let size = size
                    .parse::<ByteSize>()
                    .ok()
                    .with_context(|| format!("{size:?} is not a size"))?;
                if let Some(earlier) = self.ids.insert(id, number) {
                    bail!("message {id} was already created on line {earlier}");
                }
                self.trace.messages.push(Message { at, from, to, size: size.as_u64() });
            }
            ("C", _) => bail!("expected TIME C ID FROM TO SIZE"),
            (kind, [_, _, _, ..]) if OUTCOMES.contains(&kind) => {}
            _ => bail!("expected TIME CONN A B up|down or TIME C ID FROM TO SIZE"),
        }
        Ok(())
    }

    /// Further fields, such as each person's class or ward, are not needed.
    fn sighting(&mut self, at: Millis, fields: &[&'a str]) -> Result<()> {
        let (a, b) = match *fields {
            [a, b, ..] if is_number(a) && is_number(b) => (self.node(a)?, self.node(b)?),
            _ => bail!("expected TIME I J, all numbers, like the lines before it"),
        };
        if a != b {
            self.sightings.entry(pair(a, b)).or_default().push(at);
        }
        Ok(())
    }

    fn node(&mut self, name: &'a str) -> Result<Node> {
        let name = if is_number(name) { name.trim_start_matches('0') } else { name };
        let next = self.nodes.len();
        let node = *self.nodes.entry(name).or_insert(next);
        ensure!(node < MAX_DEVICES, "there are more than {MAX_DEVICES} devices");
        Ok(node)
    }

    fn finish(self) -> Trace {
        let mut names = vec![String::new(); self.nodes.len()];
        for (name, node) in self.nodes {
            // Zeros were trimmed from the front of numbers.
            names[node] = if name.is_empty() { "0" } else { name }.into();
        }
        let mut trace = Trace { devices: names.len(), names, ..self.trace };
        // Every time moves 20 s on, so that the first sighting cannot begin before zero.
        for (pair, mut times) in self.sightings {
            times.sort_unstable();
            for run in times.chunk_by(|earlier, later| later - earlier <= SIGHTING) {
                trace.changes.push(Change { at: run[0], pair, up: true });
                trace.changes.push(Change { at: run[run.len() - 1] + SIGHTING, pair, up: false });
            }
        }
        trace.changes.sort_by_key(|change| change.at);
        trace.messages.sort_by_key(|message| message.at);
        trace
    }
}

fn is_number(field: &str) -> bool {
    field.bytes().all(|byte| byte.is_ascii_digit())
}

fn time(field: &str) -> Result<Millis> {
    let seconds = field.parse().ok().filter(|seconds| (0.0..=MAX_SECONDS).contains(seconds));
    let seconds: f64 = seconds.with_context(|| {
        let shown: String = field.chars().take(20).collect();
        format!("{shown:?} is not a time in seconds, such as 20 or 20.5; comments start with #")
    })?;
    Ok((seconds * 1e3).round() as Millis)
}
