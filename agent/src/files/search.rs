//! Finding files by name, time, size, author and state.

use std::collections::HashMap;

use glob::{MatchOptions, Pattern};
use packmule_bundle::{PackId, UserId};
use packmule_directory::{Item, Origin, Version, View};
use unicode_normalization::UnicodeNormalization;

use super::{Files, Found, Walk, find, stat};
use crate::{
    api::{Condition, Error, Find, Match, Missing, Result, Select, State},
    packs::fetch,
    state::pack_state::PackState,
};

const MAX_PATTERN: usize = 1024;
/// The packs whose state is kept, in case further files use them.
const MAX_REMEMBERED: usize = 28_000;

/// A search under way.
pub(crate) struct Search {
    find: Find,
    /// With whether it is for the whole path.
    pattern: Option<(Pattern, bool)>,
    author: Option<UserId>,
    /// A file that was named in place of a folder, until it has been looked at.
    top: Option<Item>,
    walk: Walk,
    states: HashMap<(PackId, Option<Origin>), State>,
    away: HashMap<PackId, bool>,
}

impl Search {
    pub(crate) fn new(view: &View, request: Find) -> Result<Self> {
        let deleted = request.history || request.state == Some(Condition::Deleted);
        let top = find(view, &Select { deleted, ..(&request.path).into() })?.item;
        Ok(Self {
            pattern: request.pattern.as_deref().map(compile).transpose()?,
            author: request
                .author
                .as_ref()
                .map(|name| view.roster().find_user(name))
                .transpose()?,
            walk: Walk::new(top.clone(), true),
            top: Some(top).filter(|top| !top.is_folder()),
            find: request,
            states: HashMap::new(),
            away: HashMap::new(),
        })
    }

    /// The matches among the next few names, or `None` at the end.
    pub(crate) fn next(&mut self, files: &Files, view: &View) -> Result<Option<Vec<Match>>> {
        let mut items = self.walk.items(view)?;
        items.extend(self.top.take());
        if items.is_empty() {
            return Ok(None);
        }
        items.retain(|item| self.fits_name(item));
        let mut matches = Vec::new();
        for item in items {
            let mut versions = Vec::from_iter([view.version(&item)?]);
            // Each side of a conflict is a row of its own, and the first row gives the history.
            if self.find.history && !item.is_folder() {
                versions.retain(|version| version.as_ref().is_some_and(|it| it.current));
                for version in view.versions(&item)?.take_while(|_| !item.is_aside()) {
                    versions.extend(Some(version?).filter(|it| !it.current).map(Some));
                }
            }
            for version in versions {
                if self.fits(files, view, &item, version.as_ref())? {
                    matches.push(describe(view, Found::of_version(view, item.clone(), version)));
                }
            }
        }
        Ok(Some(matches))
    }

    /// What has been left out because this device lacks its key.
    pub(crate) fn unopened(&self) -> &Missing {
        &self.walk.unopened
    }

    fn fits_name(&self, item: &Item) -> bool {
        self.pattern.as_ref().is_none_or(|pattern| fits(pattern, item))
    }

    fn fits(
        &mut self,
        files: &Files,
        view: &View,
        item: &Item,
        version: Option<&Version>,
    ) -> Result<bool> {
        let Find { since_ms, before_ms, min_size, max_size, state, .. } = self.find;
        let Some(version) = version.filter(|_| !item.is_folder()) else {
            let is_plain = since_ms.or(before_ms).is_none()
                && min_size.or(max_size).is_none()
                && self.author.is_none();
            return Ok(
                is_plain && state.is_none_or(|it| it == Condition::Deleted && item.is_deleted())
            );
        };
        let fits_figures = since_ms.is_none_or(|since| version.time >= since)
            && before_ms.is_none_or(|before| version.time < before)
            && (min_size.unwrap_or(0)..=max_size.unwrap_or(u64::MAX)).contains(&version.size)
            && self.author.is_none_or(|author| author == version.user);
        Ok(fits_figures
            && match state {
                None => true,
                Some(Condition::Conflict) => item.is_conflict(),
                Some(Condition::Deleted) => item.is_deleted(),
                Some(Condition::OutOfReach) => self.is_away(files, view, version)?,
                Some(Condition::Safe) => self.state(files, view, version)? == State::Safe,
                Some(Condition::AtRisk) => self.state(files, view, version)? == State::AtRisk,
                Some(Condition::LocalOnly) => self.state(files, view, version)? == State::LocalOnly,
            })
    }

    fn is_away(&mut self, files: &Files, view: &View, version: &Version) -> Result<bool> {
        if self.away.len() >= MAX_REMEMBERED {
            self.away.clear();
        }
        for &(pack, _) in &version.packs {
            let is_away = match self.away.get(&pack) {
                Some(&is_away) => is_away,
                None => fetch::waits_for(&files.fetcher, PackState::read(view, pack)?).is_some(),
            };
            self.away.insert(pack, is_away);
            if is_away {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn state(&mut self, files: &Files, view: &View, version: &Version) -> Result<State> {
        if self.states.len() >= MAX_REMEMBERED {
            self.states.clear();
        }
        let mut states = Vec::new();
        for key in version.packs.iter().map(|(pack, _)| (*pack, version.origin)) {
            let state = match self.states.get(&key) {
                Some(&state) => state,
                None => {
                    let (team, witnesses) = (files.peers.team(), view.witnesses()?);
                    PackState::read(view, key.0)?.health_for(&team, &witnesses, key.1).state
                }
            };
            states.push(*self.states.entry(key).or_insert(state));
        }
        let untold = files.peers.replicated.unshared(view)?.includes(version);
        let most = if view.roster().why_out().is_some() { State::AtRisk } else { State::Safe };
        Ok(stat::of_file(states, untold).min(most))
    }
}

fn describe(view: &View, found: Found) -> Match {
    let (version, roster) = (found.version.as_ref(), view.roster());
    Match {
        entry: found.entry(),
        user_name: version.map(|version| roster.user_name(version.user)),
        device_name: version.map(|version| roster.device_name(version.device)),
        login: version.and_then(|it| found.description.as_ref().ok()?.login(it.device)),
        time_ms: version.map(|version| version.time),
        current: !found.item.is_deleted()
            && (found.item.is_folder() || version.is_some_and(|version| version.current)),
    }
}

/// The pattern, and whether it is for a whole path.
pub(crate) fn compile(text: &str) -> Result<(Pattern, bool)> {
    if text.len() > MAX_PATTERN {
        return Err(Error::invalid(format!("a pattern has at most {MAX_PATTERN} bytes")));
    }
    let is_for_path = text.contains('/');
    let start = if is_for_path && !text.starts_with('/') { "**/" } else { "" };
    let pattern = Pattern::new(&format!("{start}{}", fold(text))).map_err(|error| {
        let why = error.msg;
        Error::invalid(format!("{text:?} is not a pattern ({why}); write a plain [ as [[]"))
    })?;
    Ok((pattern, is_for_path))
}

/// Whether `item` matches what [`compile`] gave.
pub(crate) fn fits((pattern, is_for_path): &(Pattern, bool), item: &Item) -> bool {
    let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
    let text = if *is_for_path { item.path() } else { item.name() };
    pattern.matches_with(&fold(&String::from_utf8_lossy(text)), options)
}

/// The same text for every letter case and Unicode form. Going through capitals makes one of `ß`
/// and `ss`, and of the two small sigmas.
fn fold(text: &str) -> String {
    match text.is_ascii() {
        true => text.to_ascii_lowercase(),
        false => {
            text.nfd().flat_map(char::to_uppercase).flat_map(char::to_lowercase).nfc().collect()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_and_unicode_form_make_no_difference() {
        let fits = |pattern, name| compile(pattern).unwrap().0.matches(&fold(name));
        assert!(fits("RÍO*", "ri\u{301}o.jpg") && fits("r?o.JPG", "Ri\u{301}o.jpg"));
        assert!(fits("STRASSE", "Straße") && fits("οδος*", "ΟΔΟΣ1") && fits("[é]", "E\u{301}"));
        assert!(fits("maps/*.pdf", "/home/ana/Maps/a.pdf") && !fits("rio", "río"));
        assert!(compile("[a").is_err());
    }
}
