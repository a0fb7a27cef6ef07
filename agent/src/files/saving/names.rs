//! What a name says about a file that a program makes while it saves another.

const BACKUP_ENDINGS: [&str; 12] = [
    "~",
    ".bak",
    ".backup",
    ".old",
    ".orig",
    ".save",
    ".autosave",
    ".swp",
    ".swo",
    ".swn",
    ".kate-swp",
    ".un~",
];
/// Office's backups, whose names do not end in the name of the original.
const OFFICE_BACKUP_ENDINGS: [&str; 3] = [".wbk", ".xlk", ".asd"];
const TEMPORARY_ENDINGS: [&str; 7] =
    [".tmp", ".temp", ".new", ".part", ".partial", ".crswap", "___jb_tmp___"];
const TEMPORARY_BEGINNINGS: [&str; 4] = [".tmp", ".goutputstream-", "~wr", ".~tmp"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Ordinary,
    /// It is being written, and will be renamed or deleted.
    Temporary,
    /// It holds earlier or unsaved content of another file, and may stay.
    Backup,
}

pub(super) fn role(name: &[u8]) -> Role {
    let name = String::from_utf8_lossy(name);
    let lower = name.to_lowercase();
    let ends = |endings: &[&str]| endings.iter().any(|ending| lower.ends_with(ending));
    if ends(&BACKUP_ENDINGS)
        || ends(&OFFICE_BACKUP_ENDINGS)
        || lower.ends_with("___jb_old___")
        || name.starts_with('#') && name.ends_with('#')
    {
        Role::Backup
    } else if ends(&TEMPORARY_ENDINGS)
        || TEMPORARY_BEGINNINGS.iter().any(|beginning| lower.starts_with(beginning))
        || lower.contains(".sb-")
        || lower.contains(".tmp.")
        || is_random(&name)
    {
        Role::Temporary
    } else {
        Role::Ordinary
    }
}

/// The names that `mkstemp` makes for sed, Python, rsync and Qt, and those that Excel makes.
fn is_random(name: &str) -> bool {
    let is_tail = |tail: &str, len| {
        tail.len() == len && tail.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    let has_capital = |tail: &str| tail.bytes().any(|byte| byte.is_ascii_uppercase());
    let is_hex = name.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'A'..=b'F'));
    name.len() == 8 && is_hex && has_capital(name)
        || name.strip_prefix("sed").is_some_and(|tail| is_tail(tail, 6) && has_capital(tail))
        || name.strip_prefix("tmp").is_some_and(|tail| is_tail(tail, 6) || is_tail(tail, 8))
        || name.rsplit_once('.').is_some_and(|(stem, tail)| {
            is_tail(tail, 6) && (stem.starts_with('.') || stem.contains('.') && has_capital(tail))
        })
}

/// The names of the files that a backup called `name` may be of, the likeliest first.
pub(super) fn originals(name: &[u8]) -> Vec<&[u8]> {
    let endings = BACKUP_ENDINGS.iter().rev();
    let mut stems = endings.filter_map(|ending| name.strip_suffix(ending.as_bytes()));
    let stem = stems.next().or_else(|| name.strip_prefix(b"#")?.strip_suffix(b"#"));
    // A swap file is hidden, whether or not its original is.
    stem.into_iter().chain(stem.and_then(|stem| stem.strip_prefix(b"."))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_names_that_programs_use_are_told_from_those_that_people_use() {
        for (expected, names) in [
            (Role::Backup, "plan.txt~ .plan.txt.swp #plan.txt# plan.BAK plan.txt.orig plan.wbk"),
            (Role::Temporary, "~WRD0001.tmp 4F2A91C0 sedA1b2c3 tmpx_81kq0z .plan.txt.x81kq0"),
            (Role::Temporary, "plan.txt.Ab12cd .goutputstream-K3J2 plan.txt.sb-1a2b-C3 a.new"),
            (Role::Ordinary, "sediments sediment1 20240101 plot.sqlite site.v2.sqlite .config"),
            (Role::Ordinary, "README Makefile template.doc temperature.csv #1 ~$plan.docx"),
        ] {
            for name in names.split(' ') {
                assert_eq!(role(name.as_bytes()), expected, "{name}");
            }
        }
    }

    #[test]
    fn a_backup_leads_to_its_original() {
        for name in ["plan.txt~", ".plan.txt.swp", "#plan.txt#", "plan.txt.bak", ".plan.txt.un~"] {
            assert!(originals(name.as_bytes()).contains(&&b"plan.txt"[..]), "{name}");
        }
    }
}
