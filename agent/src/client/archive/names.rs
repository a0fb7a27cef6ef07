//! Names and modes that a bag can hold, and that every tool which checks one reads in the same way.

use packmule_bundle::Hash;

use crate::api::{Entry, Kind, RawPath};

/// Leaves room for a mark, within the 255 bytes of a name.
const MAX_STEM: usize = 200;

/// `entry` as it goes into a bag. A symlink is only listed, since a bag holds plain files.
pub(super) fn plain(entry: Entry) -> Option<Entry> {
    let own = match entry.kind {
        Kind::File => 0o600,
        Kind::Folder => 0o700,
        Kind::Symlink => return None,
    };
    let mode = entry.mode.map(|mode| mode & 0o777 | own);
    Some(Entry { path: format!("/{}", path(&entry.path)).into(), mode, ..entry })
}

/// The names of `path` with a `/` between them, each as a bag can hold it.
pub(super) fn path(path: &RawPath) -> String {
    Vec::from_iter(path.names().map(name)).join("/")
}

/// A manifest is lines of UTF-8, in which BagIt gives `%` a meaning and `sha256sum` gives `\` one.
/// A name that cannot stand there gets `_` for each such character, and a mark that keeps it apart.
fn name(bytes: &[u8]) -> String {
    // What Windows would have to escape is replaced too, or no tool would find the file.
    let local = packmule_env::fs::names::to_local(bytes);
    let (text, is_escaped) = (local.to_string_lossy(), local.as_encoded_bytes() != bytes);
    let is_escape = |code| text.to_uppercase().contains(code);
    let has_escape = text.contains('%') && ["%0A", "%0D", "%25"].into_iter().any(is_escape);
    let is_bad = |c: char| {
        c.is_control()
            || "\\\u{2028}\u{2029}\u{fffd}".contains(c)
            || has_escape && c == '%'
            || is_escaped && !c.is_ascii() && !c.is_alphanumeric()
    };
    if !text.contains(is_bad) && !text.ends_with(char::is_whitespace) {
        return text.into();
    }
    marked(text.replace(is_bad, "_").trim_end(), &Hash::of(bytes).short())
}

/// `name` with `mark` before its extension.
pub(super) fn marked(name: &str, mark: &str) -> String {
    let dot = name.rfind('.').filter(|dot| *dot > 0 && name.len() - dot <= 10);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    format!("{}~{mark}{extension}", &stem[..stem.floor_char_boundary(MAX_STEM)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_that_a_manifest_cannot_hold_are_changed_and_they_stay_apart() {
        for kept in ["50% done: río?.txt", " lead", "*star"] {
            assert_eq!(name(kept.as_bytes()), kept);
        }
        let changed =
            [&b"a\nb.txt"[..], b"a\\b.txt", b"a\xffb.txt", b"a%0ab.txt", b"a.txt "].map(name);
        assert!(changed[..3].iter().all(|it| it.starts_with("a_b~") && it.ends_with(".txt")));
        assert!(changed.iter().all(|it| name(it.as_bytes()) == *it), "{changed:?}");
        assert_eq!(std::collections::BTreeSet::from(changed).len(), 5);
    }
}
