//! What a watch leaves out: `.packmuleignore` files, with the rules of gitignore.

use std::{
    io,
    path::Path,
    sync::{Arc, LazyLock},
};

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use packmule_env::fs;

use crate::{
    api::{Error, RawPath, Result},
    read_text,
};

pub(super) const FILE: &str = ".packmuleignore";

/// Files that editors, browsers and Packmule make while they work. A rule with `!` brings any of them back.
const TEMPORARY: [&str; 16] = [
    "*~",
    ".*.sw[a-px]",
    ".#*",
    r"\#*#",
    "~$*",
    ".~lock.*#",
    ".goutputstream-*",
    "*.kate-swp",
    "*___jb_tmp___",
    "*___jb_old___",
    "*.crdownload",
    "*.crswap",
    ".packmule-*.part*",
    ".packmule-*.sync",
    // Parcels that are being written to an inbox.
    ".part,*,*/",
    ".whole,*,*/",
];

/// Rules with wildcards cost about 500 bytes of memory for each of theirs, and others about 50.
const MAX_WILD_BYTES: usize = 32 << 10;
const MAX_PLAIN_BYTES: usize = 512 << 10;

/// Refuses rules that would take too much memory. Leaving some out might store a secret.
fn check_size(text: &str) -> io::Result<()> {
    let (mut wild, mut plain) = (0, 0);
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        let is_wild = line.strip_prefix("*.").unwrap_or(line).contains(['*', '?', '[', '{']);
        // A short rule costs as much as a longer one.
        *if is_wild { &mut wild } else { &mut plain } += line.len().max(16 * line.len().min(1));
    }
    if wild <= MAX_WILD_BYTES && plain <= MAX_PLAIN_BYTES {
        return Ok(());
    }
    let why = "it has too many rules; the limits are 32 KiB with wildcards, and 512 KiB without";
    Err(io::Error::new(io::ErrorKind::InvalidData, why))
}

/// The rules in force in one folder: its own, then those of the folders above.
#[derive(Clone, Default)]
pub(super) struct Rules(Option<Arc<(Gitignore, Rules)>>);

impl Rules {
    /// The rules for `folder`, which is in the one that has these, and what is wrong with a line.
    /// If its file cannot be read, nothing there may be stored, since that might be a secret.
    pub(super) fn enter(&self, folder: &Path) -> Result<(Self, Option<Error>)> {
        let file = folder.join(FILE);
        let shown = RawPath::from(file.as_path());
        let text = match fs::metadata(&file) {
            Ok(found) if found.is_file() => read_text(&file),
            Err(error)
                if error.kind() != io::ErrorKind::NotFound
                    && fs::symlink_metadata(&file).is_ok() =>
            {
                Err(error)
            }
            _ => return Ok((self.clone(), None)),
        };
        let text = text.and_then(|text| check_size(&text).map(|()| text));
        let text =
            text.map_err(|error| Error::from(error).during(format_args!("cannot read {shown}")))?;
        let (mut builder, mut flaw) = (GitignoreBuilder::new(folder), None);
        for (line, number) in text.lines().zip(1..) {
            if let Err(error) = builder.add_line(None, line) {
                flaw.get_or_insert(Error::invalid(format!(
                    "line {number} of {shown} is not in force: {error}"
                )));
            }
        }
        let rules = builder.build().map_err(|error| Error::invalid(format!("{shown}: {error}")))?;
        Ok((Self(Some(Arc::new((rules, self.clone())))), flaw))
    }

    pub(super) fn ignores(&self, local: &Path, is_folder: bool) -> bool {
        static DEFAULTS: LazyLock<Gitignore> = LazyLock::new(|| {
            let mut builder = GitignoreBuilder::new("");
            TEMPORARY.iter().for_each(|line| _ = builder.add_line(None, line));
            builder.build().unwrap_or_else(|_| Gitignore::empty())
        });
        let mut rules = self;
        while let Some((own, above)) = rules.0.as_deref() {
            match own.matched(local, is_folder) {
                ignore::Match::None => rules = above,
                decided => return decided.is_ignore(),
            }
        }
        !is_folder
            && local.file_name().is_some_and(|name| DEFAULTS.matched(name, false).is_ignore())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_list_of_names_is_obeyed_and_one_of_patterns_is_refused() {
        let top = tempfile::tempdir().unwrap();
        let enter = |rule: fn(u32) -> String| {
            fs::write(top.path().join(FILE), String::from_iter((0..20_000).map(rule))).unwrap();
            Rules::default().enter(top.path()).map(|(rules, _)| rules)
        };
        let rules = enter(|nth| format!("plot-{nth}.raw\n")).unwrap();
        assert!(rules.ignores(&top.path().join("plot-19999.raw"), false));
        let refusal = enter(|nth| format!("**/plot-{nth}*.raw\n")).err().unwrap();
        assert!(refusal.message.contains("too many rules"), "{refusal}");
    }

    #[test]
    fn the_nearest_rule_decides_and_the_defaults_come_last() {
        let top = tempfile::tempdir().unwrap();
        let (top, inner) = (top.path(), top.path().join("inner"));
        fs::create_dir(&inner).unwrap();
        let text =
            "\u{feff}*.raw\r\n/build/\r\n!keep~\r\n".encode_utf16().flat_map(u16::to_le_bytes);
        fs::write(top.join(FILE), text.collect::<Vec<_>>()).unwrap();
        fs::write(inner.join(FILE), "[z-a]\n!best.raw\n").unwrap();
        let (outer, _) = Rules::default().enter(top).unwrap();
        let (nested, flaw) = outer.enter(&inner).unwrap();
        assert!(flaw.unwrap().message.contains("line 1"));
        for name in ["a.raw", "best.raw", "notes~", ".notes.swp", "#notes#", "~$report.docx"] {
            assert!(outer.ignores(&top.join(name), false), "{name}");
        }
        for name in ["best.raw", "keep~", "build", "notes", "movie.swf"] {
            assert!(!nested.ignores(&inner.join(name), false), "{name}");
        }
        assert!(outer.ignores(&top.join("build"), true) && !outer.ignores(&top.join("old~"), true));
        assert!(
            nested.ignores(&inner.join("a.raw"), false)
                && !nested.ignores(&inner.join("build"), true)
        );
    }
}
