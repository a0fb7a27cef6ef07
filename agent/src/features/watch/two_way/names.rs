//! The names that a two-way folder has on the disk and not in the tree.

use packmule_bundle::Hash;

use crate::api::RawPath;

const CONFLICT: &[u8] = b".conflict-";
const STAGING: (&str, &str) = (".packmule-", ".sync");
const MAX_NAME: usize = 255;

pub(super) fn may_be_conflict(name: &[u8]) -> bool {
    name.windows(CONFLICT.len()).any(|part| part == CONFLICT)
}

/// `map.png` as `map.conflict-ana-2031-05-17-1a2b3c4d.png`. The date is in UTC, so that every
/// device gives the same name.
pub(super) fn conflict(name: &[u8], author: &str, time_ms: i64, id: &str) -> Vec<u8> {
    let plain = |c: char| if c.is_alphanumeric() { c } else { '_' };
    let author: String = author.chars().map(plain).take(24).collect();
    let date = jiff::Timestamp::from_millisecond(time_ms).unwrap_or_default().strftime("%F");
    let label = format!("{author}-{date}-{id}");
    let dot = name.iter().rposition(|byte| *byte == b'.');
    let dot = dot.filter(|dot| *dot > 0 && name.len() - dot <= 16);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let mut room = stem.len().min(MAX_NAME - CONFLICT.len() - label.len() - extension.len());
    // Cut between characters, if the name is UTF-8.
    while room > 0 && stem.get(room).is_some_and(|byte| byte & 0xc0 == 0x80) {
        room -= 1;
    }
    [&stem[..room], CONFLICT, label.as_bytes(), extension].concat()
}

/// `name` without what [`conflict`] adds.
pub(super) fn without_conflict(name: &[u8]) -> Vec<u8> {
    let start = name.windows(CONFLICT.len()).position(|part| part == CONFLICT);
    let Some(start) = start else { return name.into() };
    let extension = name[start + 1..].iter().skip_while(|byte| **byte != b'.');
    name[..start].iter().chain(extension).copied().collect()
}

/// A new name beside `path`, for something of `author` that has to make way there.
pub(super) fn aside(path: &RawPath, author: &str) -> RawPath {
    let now = packmule_directory::wall_clock();
    path.parent().join(conflict(path.name(), author, now, &random_id()))
}

/// A new hidden path beside `path`, for a file that is not whole yet or is on its way out.
pub(super) fn staging(path: &RawPath) -> RawPath {
    path.parent().join(format!("{}{}{}{}", STAGING.0, random_id(), random_id(), STAGING.1))
}

pub(in crate::features::watch) fn is_staging(name: &[u8]) -> bool {
    let rest = name.strip_prefix(STAGING.0.as_bytes());
    let id = rest.and_then(|rest| rest.strip_suffix(STAGING.1.as_bytes()));
    id.is_some_and(|id| id.len() == 16 && id.iter().all(u8::is_ascii_alphanumeric))
}

fn random_id() -> String {
    Hash::from_bytes(packmule_env::random::bytes()).short()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_conflict_has_its_author_and_date_and_fits_any_disk() {
        let name = |name: &str, author| conflict(name.as_bytes(), author, 86_400_000, "1a2b3c4d");
        assert_eq!(name("map.png", "a:b"), b"map.conflict-a_b-1970-01-02-1a2b3c4d.png");
        let long = name(&format!("{}.txt", "é".repeat(125)), &"𠀀".repeat(64));
        assert!(long.len() <= MAX_NAME && String::from_utf8(long).unwrap().ends_with(".txt"));
    }

    #[test]
    fn only_its_own_hidden_files_count_as_staging() {
        assert!(is_staging(staging(&"a/b".into()).name()));
        assert!(!is_staging(b".packmule-notes.sync"));
    }
}
