//! The folder of a BagIt bag (RFC 8493), and its lists. All of it blocks.

use std::{
    collections::HashSet,
    io::{self, BufWriter, Read, Write},
    path::{Path, PathBuf},
};

use packmule_bundle::Hash;
use packmule_directory::wall_clock;
use packmule_env::fs::{self, File, FileType};
use ring::digest::{Context, SHA256};

use super::names;
use crate::api::{
    Archived, Entry, Error, ErrorKind, Kind, Match, RawPath, Result, Unreadable, printable,
};

const INFO: &str = "bag-info.txt";
const MANIFEST: &str = "manifest-sha256.txt";
const TABLE: &str = "contents.csv";
const DECLARATION: &str = "bagit.txt";
const TAG_MANIFEST: &str = "tagmanifest-sha256.txt";
const HISTORY: &str = "data/packmule-history";
const WHOLE: &str = "Packmule-Complete: yes\n";
const COLUMNS: [&str; 11] = [
    "path",
    "file",
    "state",
    "size",
    "sha256",
    "author",
    "device",
    "stored",
    "modified",
    "version",
    "link target",
];
const LISTED: usize = 100;
/// Files that are synced together.
const SYNC_AT_ONCE: usize = 4096;

pub(super) struct Bag {
    dir: PathBuf,
    /// The path in the tree that `data` stands for.
    base: RawPath,
    top: RawPath,
    /// Whether an earlier run finished it with nothing left out. Its files are then never replaced.
    pub(super) was_whole: bool,
}

impl Bag {
    /// Begins a bag of `top` in `dir`, or finds the one that was begun there.
    pub(super) fn open(dir: PathBuf, top: &Entry) -> Result<Self> {
        let base = if top.kind == Kind::Folder { top.path.clone() } else { top.path.parent() };
        let mut bag = Self { dir, base, top: top.path.clone(), was_whole: false };
        let info = fs::read_to_string(bag.dir.join(INFO)).unwrap_or_default();
        let is_empty = fs::read_dir(&bag.dir).is_ok_and(|mut entries| entries.next().is_none());
        if info.starts_with(&bag.source()) {
            bag.was_whole = info.contains(WHOLE);
        } else if is_empty || !fs::exists(&bag.dir) {
            let begun = fs::create_dir_durably(&bag.dir)
                .and_then(|()| fs::write(bag.dir.join(INFO), bag.source()));
            begun.map_err(|error| bag.cannot_write(error))?;
        } else {
            let (dir, top) = (bag.dir.display(), &top.path);
            let message =
                format!("{dir} holds something other than an archive of {top}; name a new folder");
            return Err(Error::new(ErrorKind::Exists, message));
        }
        fs::create_dir_all(bag.dir.join("data")).map_err(|error| bag.cannot_write(error))?;
        Ok(bag)
    }

    fn source(&self) -> String {
        format!("External-Identifier: {}\n", printable(&self.top.to_string()))
    }

    /// Where the file or the folder that is archived goes.
    pub(super) fn top(&self) -> PathBuf {
        self.local(&format!("data/{}", self.relative(&self.top)))
    }

    pub(super) fn local(&self, place: &str) -> PathBuf {
        self.dir.join(place)
    }

    /// Where `row` goes, from the top of the bag.
    pub(super) fn place(&self, row: &Match) -> String {
        let path = self.relative(&row.entry.path);
        let Some(version) = row.entry.version.filter(|_| !row.current) else {
            return format!("data/{path}");
        };
        let (folder, name) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
        let mark =
            format!("{}~{version}", timestamp(row.time_ms.unwrap_or(0)).strftime("%Y-%m-%d"));
        format!("{HISTORY}/{folder}{}", names::marked(name, &mark))
    }

    fn relative(&self, path: &RawPath) -> String {
        names::path(&path.below(&self.base).unwrap_or_default())
    }

    pub(super) fn explain(&self, error: Error) -> Error {
        if error.kind != ErrorKind::Exists {
            return error;
        }
        let dir = self.dir.display();
        let message = format!(
            "{dir} is a finished archive, and some of its files have changed since; name a new folder"
        );
        Error::new(ErrorKind::Exists, message)
    }

    fn cannot_write(&self, error: io::Error) -> Error {
        Error::from(error)
            .during(format_args!("cannot write the archive in {}", self.dir.display()))
    }
}

/// The manifest and the table, as they are written.
pub(super) struct Lists {
    bag: Bag,
    manifest: BufWriter<File>,
    table: BufWriter<File>,
    /// The hashes of the places that are in the manifest.
    listed: HashSet<[u8; 16]>,
    unsynced: Vec<PathBuf>,
    archived: Archived,
}

impl Lists {
    pub(super) fn begin(bag: Bag, archived: Archived) -> Result<Self> {
        let create = |name| File::create(bag.dir.join(name)).map(BufWriter::new);
        let open = || {
            // Until the lists are whole again, no tool may take it for a bag.
            _ = fs::remove_file(bag.dir.join(DECLARATION));
            let mut table = create(TABLE)?;
            // Without this mark, Excel does not read it as UTF-8.
            table.write_all("\u{feff}".as_bytes())?;
            write_row(&mut table, COLUMNS.map(Into::into))?;
            Ok((create(MANIFEST)?, table))
        };
        let (manifest, table) = open().map_err(|error| bag.cannot_write(error))?;
        Ok(Self { bag, manifest, table, listed: HashSet::new(), unsynced: Vec::new(), archived })
    }

    pub(super) fn add(&mut self, row: &Match) -> Result<()> {
        self.try_add(row).map_err(|error| self.bag.cannot_write(error))
    }

    fn try_add(&mut self, row: &Match) -> io::Result<()> {
        let (entry, mut place, mut sum) = (&row.entry, self.bag.place(row), String::new());
        let user_name = row.user_name.clone().unwrap_or_default();
        let mut state = match (entry.kind, row.current) {
            (Kind::Folder, _) => return Ok(()),
            (Kind::Symlink, true) => "link",
            (Kind::Symlink, false) => "earlier link",
            (_, true) => "current",
            (_, false) if entry.deleted => "deleted",
            (_, false) => "earlier version",
        };
        if entry.kind == Kind::File {
            match read(&self.bag.local(&place))
                .ok()
                .filter(|found| Some(found.digest) == entry.digest)
            {
                Some(found) => sum = self.list(&place, found)?,
                None => {
                    state = "NOT ARCHIVED";
                    let (path, user_name) = (entry.path.clone(), user_name.clone());
                    self.archived.unreadable_count += 1;
                    self.archived.unreadable.push(Unreadable {
                        path,
                        user_name,
                        current: row.current,
                    });
                    self.archived.unreadable.truncate(LISTED);
                }
            }
        }
        if sum.is_empty() {
            place.clear();
        }
        let time =
            |ms: Option<i64>| ms.map(|ms| format!("{:.0}", timestamp(ms))).unwrap_or_default();
        let cells = [
            entry.path.to_string(),
            place,
            state.into(),
            entry.size.to_string(),
            sum,
            user_name,
            row.device_name.clone().unwrap_or_default(),
            time(row.time_ms),
            time(entry.mtime.map(|mtime| mtime.s.saturating_mul(1000))),
            entry.version.map(|version| version.to_string()).unwrap_or_default(),
            entry.target.as_ref().map(ToString::to_string).unwrap_or_default(),
        ];
        write_row(&mut self.table, cells)
    }

    /// Puts a file in the manifest, and gives its checksum.
    fn list(&mut self, place: &str, found: Sums) -> io::Result<String> {
        if self.listed.insert(Hash::of(place.as_bytes()).prefix()) {
            writeln!(self.manifest, "{}  {place}", found.sha256)?;
            self.archived.files += 1;
            self.archived.bytes += found.len;
            self.sync_later(self.bag.local(place))?;
        }
        Ok(found.sha256)
    }

    fn sync_later(&mut self, path: PathBuf) -> io::Result<()> {
        self.unsynced.push(path);
        if self.unsynced.len() < SYNC_AT_ONCE {
            return Ok(());
        }
        fs::sync_many(&std::mem::take(&mut self.unsynced))
    }

    /// Lists what an earlier run wrote and the tree no longer has, since a manifest must name every file.
    fn add_leftovers(&mut self) -> io::Result<()> {
        let mut folders = vec!["data".to_owned()];
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(self.bag.local(&folder))? {
                let entry = entry?;
                let name = entry.file_name().to_string_lossy().into_owned();
                let place = format!("{folder}/{name}");
                if entry.file_type()? == FileType::Dir {
                    folders.push(place);
                } else if self.listed.contains(&Hash::of(place.as_bytes()).prefix()) {
                } else if name.starts_with(".packmule-") && name.contains(".part") {
                    fs::remove_file(entry.path())?;
                } else {
                    let found = read(&entry.path())?;
                    let mut cells = COLUMNS.map(|_| String::new());
                    (cells[2], cells[3]) = ("from an earlier run".into(), found.len.to_string());
                    (cells[4], cells[1]) = (self.list(&place, found)?, place);
                    write_row(&mut self.table, cells)?;
                }
            }
            self.sync_later(self.bag.local(&folder))?;
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<Archived> {
        self.try_finish().map_err(|error| self.bag.cannot_write(error))?;
        Ok(self.archived)
    }

    fn try_finish(&mut self) -> io::Result<()> {
        self.add_leftovers()?;
        self.manifest.flush()?;
        self.table.flush()?;
        let (dir, Archived { files, bytes, unreadable_count, missing, .. }) =
            (&self.bag.dir, &self.archived);
        self.unsynced.extend([MANIFEST, TABLE].map(|name| dir.join(name)));
        fs::sync_many(&self.unsynced)?;
        let is_whole = self.bag.was_whole || unreadable_count + missing.unopened == 0;
        let info = format!(
            "{}Bagging-Date: {}\nPayload-Oxum: {bytes}.{files}\nBag-Software-Agent: Packmule {}\n\
             External-Description: {TABLE} lists each file with its author and times, and any that is missing.\n{}",
            self.bag.source(),
            timestamp(wall_clock()).strftime("%Y-%m-%d"),
            env!("CARGO_PKG_VERSION"),
            if is_whole { WHOLE } else { "Packmule-Complete: no\n" },
        );
        fs::replace(dir, INFO, 0o666, info.as_bytes())?;
        let declaration = b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n";
        let mut tags = format!("{}  {DECLARATION}\n", sums(&declaration[..])?.sha256);
        for name in [INFO, MANIFEST, TABLE] {
            tags += &format!("{}  {name}\n", read(&dir.join(name))?.sha256);
        }
        fs::replace(dir, TAG_MANIFEST, 0o666, tags.as_bytes())?;
        fs::replace(dir, DECLARATION, 0o666, declaration)
    }
}

fn timestamp(ms: i64) -> jiff::Timestamp {
    jiff::Timestamp::from_millisecond(ms).unwrap_or_default()
}

fn write_row(table: &mut impl Write, cells: [String; COLUMNS.len()]) -> io::Result<()> {
    write!(table, "{}\r\n", cells.map(|cell| quoted(&cell)).join(","))
}

/// A spreadsheet runs a cell that starts like a formula, unless a `'` comes first.
fn quoted(cell: &str) -> String {
    let guard = if cell.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    format!("\"{guard}{}\"", printable(cell).replace('"', "\"\""))
}

struct Sums {
    len: u64,
    sha256: String,
    /// As the tree has it for a file with this content.
    digest: Hash,
}

fn read(path: &Path) -> io::Result<Sums> {
    sums(File::open(path)?)
}

fn sums(source: impl Read) -> io::Result<Sums> {
    struct Hashing<R>(R, Context, u64);

    impl<R: Read> Read for Hashing<R> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            let len = self.0.read(buffer)?;
            self.1.update(&buffer[..len]);
            self.2 += len as u64;
            Ok(len)
        }
    }

    let mut source = Hashing(source, Context::new(&SHA256), 0);
    let digest = packmule_vault::digest(&mut source).map_err(io::Error::other)?;
    let sha256 = source.1.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
    Ok(Sums { len: source.2, sha256, digest })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_is_a_formula_or_breaks_out_of_its_quotes() {
        let cells = ["=1+1", " @sum", "-2", "a\",b", "plain"].map(quoted);
        assert_eq!(cells, [r#""'=1+1""#, r#""' @sum""#, r#""'-2""#, r#""a"",b""#, r#""plain""#]);
        assert!(!quoted("\t=1\r\n").contains(['\t', '\r', '\n']));
    }
}
