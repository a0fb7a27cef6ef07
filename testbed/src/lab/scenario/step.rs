//! The timeline: steps that are taken one after the other.

use std::time::Duration;

use humantime::format_duration;
use toml::Spanned;

use super::{
    Cast, Checked, Link, Mistake, line_of, require,
    syntax::{self, Names},
};
use crate::lab::{condition::Condition, links::Way};

#[derive(Debug, PartialEq)]
pub(in crate::lab) struct Step {
    pub(in crate::lab) line: usize,
    pub(in crate::lab) title: String,
    /// It starts no sooner than this.
    pub(in crate::lab) at: Duration,
    pub(in crate::lab) within: Duration,
    pub(in crate::lab) action: Action,
}

#[derive(Debug, PartialEq)]
pub(in crate::lab) enum Action {
    Run(Run),
    Sync(Vec<usize>),
    Flip { down: Vec<Way>, up: Vec<Way> },
    Link(Link),
    Kill(Vec<usize>),
    Stop(Vec<usize>),
    Start(Vec<usize>),
    Restart(Vec<usize>),
    Wipe(Vec<usize>),
    Battery(Vec<usize>, Duration),
    Sleep(Duration),
}

/// A shell command, and what is expected of it.
#[derive(Debug, PartialEq)]
pub(in crate::lab) struct Run {
    pub(in crate::lab) on: Vec<usize>,
    pub(in crate::lab) command: String,
    pub(in crate::lab) exit: u8,
    pub(in crate::lab) expect: Vec<Condition>,
    pub(in crate::lab) repeat: Repeat,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::lab) enum Repeat {
    /// Again and again for this long, and it must go well each time.
    Throughout(Duration),
    UntilItGoesWell,
}

pub(super) fn resolve(
    written: Vec<Spanned<syntax::Step>>,
    cast: &Cast,
    within: Duration,
    text: &str,
) -> Checked<Vec<Step>> {
    require(!written.is_empty(), 0..0, "a scenario needs a [[step]]")?;
    let (mut steps, mut at) = (Vec::new(), Duration::ZERO);
    for step in written {
        let (start, mut step) = (step.span().start, step.into_inner());
        if let Some(later) = &step.at {
            let problem =
                format!("steps go in order, and an earlier one is at {}", format_duration(at));
            require(later.get_ref().0 >= at, later.span(), problem)?;
            at = later.get_ref().0;
        }
        let (title, action) = action(&mut step, start, cast)?;
        // The action has taken the keys that belong to it.
        let left = [
            ("on", step.on.map(|key| key.span()), "`run`, `until` or `battery`"),
            ("to", step.to.map(|key| key.span()), "`move`"),
            ("one_way", step.one_way.map(|key| key.span()), "`up` or `down`"),
            ("expect", step.expect.map(|key| key.span()), "`run` or `until`"),
            ("exit", step.exit.map(|key| key.span()), "`run` or `until`"),
            ("throughout", step.throughout.map(|key| key.span()), "`run`"),
        ];
        if let Some((key, Some(span), owner)) = left.into_iter().find(|key| key.1.is_some()) {
            return Err(Mistake(span.start, format!("`{key}` goes only with {owner}")));
        }
        let within = step.within.map_or(within, |time| time.0);
        steps.push(Step { line: line_of(text, start), title, at, within, action });
    }
    Ok(steps)
}

fn listed(names: &Names, joint: &str) -> String {
    names.get_ref().all().join(joint)
}

fn action(step: &mut syntax::Step, start: usize, cast: &Cast) -> Checked<(String, Action)> {
    let mut found = Vec::new();
    let missing = |what: &str| Mistake(start, what.into());
    for (command, until) in [(step.run.take(), false), (step.until.take(), true)] {
        let Some(command) = command else { continue };
        require(found.is_empty(), start..start, "a step has either `run` or `until`")?;
        let on = step.on.take().ok_or_else(|| missing("a command needs `on`: where to run it"))?;
        found.push(run(step, &on, command, until, cast)?);
    }
    for (names, up) in [(&step.up, true), (&step.down, false)] {
        let Some(names) = names else { continue };
        let one_way = step.one_way.take().is_some_and(Spanned::into_inner);
        let (ways, ends) =
            (cast.between(names, one_way)?, listed(names, if one_way { " to " } else { " and " }));
        found.push(match up {
            true => (format!("link up: {ends}"), Action::Flip { down: Vec::new(), up: ways }),
            false => (format!("link down: {ends}"), Action::Flip { down: ways, up: Vec::new() }),
        });
    }
    if let Some(link) = &step.link {
        let names = link.get_ref().between.iter().chain(&link.get_ref().chain);
        let ends: String = names.map(|names| listed(names, " and ")).collect();
        found.push((format!("change link: {ends}"), Action::Link(cast.link(link)?)));
    }
    if let Some(names) = &step.r#move {
        let to =
            step.to.take().ok_or_else(|| missing("`move` needs `to`; [] is out of all reach"))?;
        let (movers, hosts) = (cast.some(names)?, cast.any(&to)?);
        let others = cast.everyone().filter(|other| !movers.contains(other));
        let (near, far): (Vec<_>, Vec<_>) = others.partition(|other| hosts.contains(other));
        let ways = |other| movers.iter().flat_map(move |&own| [(own, other), (other, own)]);
        let [up, down] = [near, far].map(|others| others.into_iter().flat_map(ways).collect());
        let place =
            if hosts.is_empty() { "away".into() } else { format!("to {}", listed(&to, ", ")) };
        found.push((format!("move {} {place}", listed(names, ", ")), Action::Flip { down, up }));
    }
    if let Some(time) = step.battery {
        let on = step.on.take().ok_or_else(|| missing("`battery` needs `on`: whose it is"))?;
        let title = format!("{}: battery lasts {}", listed(&on, ", "), format_duration(time.0));
        found.push((title, Action::Battery(cast.some(&on)?, time.0)));
    }
    if let Some(time) = step.sleep {
        found.push((format!("sleep {}", format_duration(time.0)), Action::Sleep(time.0)));
    }
    for (verb, names, action) in [
        ("sync", &step.sync, Action::Sync as fn(_) -> _),
        ("kill", &step.kill, Action::Kill),
        ("stop", &step.stop, Action::Stop),
        ("start", &step.start, Action::Start),
        ("restart", &step.restart, Action::Restart),
        ("wipe", &step.wipe, Action::Wipe),
    ] {
        if let Some(names) = names {
            found.push((format!("{verb} {}", listed(names, ", ")), action(cast.some(names)?)));
        }
    }
    require(found.len() < 2, start..start, "a step does one thing; put [[step]] before the next")?;
    found.pop().ok_or_else(|| {
        missing(
            "a step needs one of run, until, sync, up, down, link, move, kill, stop, start, \
             restart, wipe, battery and sleep",
        )
    })
}

fn run(
    step: &mut syntax::Step,
    on: &Names,
    command: String,
    until: bool,
    cast: &Cast,
) -> Checked<(String, Action)> {
    let expect = step.expect.take().map_or(Ok(Vec::new()), |written| {
        let conditions = written.get_ref().conditions();
        conditions.map_err(|error| Mistake(written.span().start, error.to_string()))
    })?;
    let exit = step.exit.take().map_or(0, Spanned::into_inner);
    let throughout = step.throughout.take_if(|_| !until).map(|time| time.into_inner().0);
    let repeat = if until {
        Repeat::UntilItGoesWell
    } else {
        Repeat::Throughout(throughout.unwrap_or_default())
    };

    let words: Vec<_> = command.split_whitespace().filter(|word| *word != "--json").collect();
    let mut title =
        format!("{}: {}", listed(on, ", "), words.join(" ").trim_start_matches("packmule "));
    let failing = (exit != 0).then(|| format!("exit {exit}"));
    let expected: Vec<_> =
        failing.into_iter().chain(expect.iter().map(ToString::to_string)).collect();
    if !expected.is_empty() {
        title += &format!(" {} {}", if until { "until" } else { "gives" }, expected.join(", "));
    }
    if let Some(time) = throughout {
        title += &format!(" throughout {}", format_duration(time));
    }
    Ok((title, Action::Run(Run { on: cast.some(on)?, command, exit, expect, repeat })))
}
