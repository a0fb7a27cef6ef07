//! One page of a folder or of a search. Memory is bounded by the page, whatever the folder's size.

use std::collections::{BTreeMap, HashMap};

use packmule_agent::api::{Entry, ErrorKind, Kind, RawPath};
use serde::Deserialize;
use serde_json::{Value, json};
use unicode_normalization::{UnicodeNormalization, char::is_combining_mark};

use crate::volume::{Need, Result, Volume};

const MAX_ENTRIES: usize = 1000;

#[derive(Deserialize)]
pub(in crate::web) struct Query {
    path: RawPath,
    limit: usize,
    /// Words that a name must all hold.
    #[serde(default)]
    filter: String,
    /// Whether to look in the folders under it too.
    #[serde(default)]
    deep: bool,
    #[serde(default)]
    deleted: bool,
    #[serde(default)]
    sort: Sort,
    #[serde(default)]
    descending: bool,
    /// The last entry of the page before.
    after: Option<Entry>,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Sort {
    #[default]
    Name,
    Size,
    Time,
}

impl Query {
    /// Folders come before files, in either direction.
    fn key(&self, entry: &Entry) -> (bool, i128, Vec<u8>, RawPath) {
        let mut name = in_natural_order(&fold(entry.path.name()));
        let mut number = match self.sort {
            Sort::Name => 0,
            Sort::Size => entry.size.into(),
            Sort::Time => entry.mtime.map_or(0, |mtime| mtime.s.into()),
        };
        if self.descending {
            number = -number;
            name = name.iter().map(|byte| !byte).chain([u8::MAX]).collect();
        }
        (entry.kind != Kind::Folder, number, name, entry.path.clone())
    }
}

pub(super) async fn folder(volume: &Volume, query: Query) -> Result<Value> {
    let (client, scope) = (volume.client(), volume.scope());
    let mut select = volume.select(&query.path).await?;
    (select.deleted, select.skip_unopened) = (query.deleted && !scope.is_login(), false);
    let (access, filter) = (client.getfacl(&select.path).await?, fold(query.filter.as_bytes()));
    let after = query.after.as_ref().map(|entry| query.key(entry));
    let mut listing = volume.walk(select, query.deep).await?;
    let (mut entries, mut total, mut before) = (BTreeMap::new(), 0u64, 0u64);
    let unopened = loop {
        let entry = match listing.next().await {
            Ok(Some(entry)) => entry,
            Ok(None) => break false,
            Err(error) if error.kind == ErrorKind::NotYet => break true,
            Err(error) => return Err(error),
        };
        let name = fold(entry.path.name());
        if !filter.split_whitespace().all(|word| name.contains(word)) {
            continue;
        }
        let key = query.key(&entry);
        total += 1;
        if after.as_ref().is_some_and(|after| key <= *after) {
            before += 1;
        } else if entries.insert(key, entry).is_none()
            && entries.len() > query.limit.min(MAX_ENTRIES)
        {
            entries.pop_last();
        }
    };
    let writable = access.writable && scope.resolve(&query.path, Need::Write).is_ok();
    // The marks are an aid, and a listing is still of use without them.
    let marks = match scope.is_login() {
        true => Vec::new(),
        false => client.exceptions(&access.path).await.unwrap_or_default(),
    };
    let marks: HashMap<_, _> = marks.iter().map(|mark| (&mark.path, mark)).collect();
    let marks = Vec::from_iter(entries.values().filter_map(|entry| marks.get(&entry.path)));
    Ok(json!({
        "access": (!scope.is_login()).then_some(&access),
        "writable": writable,
        "entries": Vec::from_iter(entries.values()),
        "marks": marks,
        "before": before,
        "total": total,
        "unopened": unopened,
    }))
}

/// A name without its letter case and accents, which people leave out when they search.
fn fold(name: &[u8]) -> String {
    let name = String::from_utf8_lossy(name);
    if name.is_ascii() {
        return name.to_ascii_lowercase();
    }
    let bare = name.nfkd().filter(|c| !is_combining_mark(*c));
    bare.flat_map(char::to_uppercase).flat_map(char::to_lowercase).collect()
}

/// Bytes that sort as people count: each number goes by its length first, so 2 comes before 10.
fn in_natural_order(name: &str) -> Vec<u8> {
    let mut key = Vec::with_capacity(name.len() + 4);
    for run in name.as_bytes().chunk_by(|one, other| one.is_ascii_digit() == other.is_ascii_digit())
    {
        let digits = &run[run.iter().take_while(|byte| **byte == b'0').count()..];
        if run.iter().all(u8::is_ascii_digit) {
            key.extend([b'0', digits.len().try_into().unwrap_or(u8::MAX)]);
        }
        key.extend(digits);
    }
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_sort_and_match_as_people_expect() {
        let sorted = ["1", "a", "Água", "b", "plot 2", "Plot 010", "plot 11.jpg", "plot 100", "z"];
        assert!(sorted.map(|name| in_natural_order(&fold(name.as_bytes()))).is_sorted());
        for (name, folded) in [("Río", "rio"), ("Ri\u{301}o", "rio"), ("Straße", "strasse")] {
            assert_eq!(fold(name.as_bytes()), folded);
        }
    }
}
