//! One export as a single file, for radio mail and other networks that move files.
//!
//! The file is a heading, and then each file of the export with its name and length. The covers of
//! the latest exports stay in the home folder, as they would on a drive that went to and fro, so
//! that the next export can leave out what its readers have. Payloads are never copied there.

use std::{
    collections::HashMap,
    io::{self, Read, Seek, SeekFrom, Write},
    ops::Range,
    path::Path,
};

use packmule_bundle::DeviceId;
use packmule_env::fs::{self, File, FileExt};

use super::{
    BLOCK, Session,
    drive::{ALIAS, Drive, Folder, alias},
    export::{self, PlannedBundle},
    format::{COVER, MAX_BUNDLES, MAX_PARTS},
    import::{self, Source},
};
use crate::{
    api::{Error, ErrorKind, Exported, Imported, Result},
    packs::courier::stick::payload,
};

const MAGIC: &[u8] = b"Packmule contact";
const VERSION: u8 = 1;
/// The magic, the version, and the aliases of the team and the writer.
pub(super) const HEADING: usize = MAGIC.len() + 1 + 2 * ALIAS;
/// What comes before each file: its name, padded with spaces, and its length. One with no name
/// ends the whole.
pub(super) const LINE: usize = NAME + 4;
const NAME: usize = ALIAS + 2;
/// The longest file of an export.
const MAX_LEN: u64 = 10 << 20;
/// The folder in the home that stands in for a drive.
const COVERS: &str = "exports";

/// Writes an export to `path`, for the device `to` or else for the whole team.
pub(crate) fn export(
    session: &Session,
    path: &Path,
    to: Option<DeviceId>,
    max_size: Option<u64>,
) -> Result<Exported> {
    let write = || {
        check_replaceable(path)?;
        let (folder, name) = path
            .parent()
            .zip(path.file_name())
            .ok_or(io::Error::from(io::ErrorKind::IsADirectory))?;
        // A name that starts with a dot keeps a mailer that watches the folder from taking it early.
        let draft = folder.join(format!(".{}.part", name.display()));
        let out =
            File::options().write(true).create(true).truncate(true).no_follow(true).open(&draft)?;
        let written = write(session, &out, to, max_size).and_then(|outcome| {
            out.sync_all()?;
            fs::rename(&draft, path)?;
            _ = fs::sync(folder);
            Ok(outcome)
        });
        written.inspect_err(|_| _ = fs::remove_file(&draft))
    };
    write().map_err(|error| error.during(format_args!("cannot export to {}", path.display())))
}

fn check_replaceable(path: &Path) -> Result<()> {
    let mut start = Vec::new();
    match fs::symlink_metadata(path) {
        Err(_) => return Ok(()),
        Ok(found) if found.is_file() => {
            _ = File::open(path)?.read_up_to(MAGIC.len() as u64, &mut start)?
        }
        Ok(_) => start.push(0),
    }
    let other =
        || Error::new(ErrorKind::Exists, "it exists, and is not an export; choose another name");
    (start.is_empty() || start == MAGIC).then_some(()).ok_or_else(other)
}

fn covers(session: &Session, room: u64) -> Result<Drive> {
    let top = session.sticks.local.home.path().join(COVERS);
    Ok(Drive::create(&top, import::team(session)?)?.for_one_file(room))
}

fn write(
    session: &Session,
    mut out: &File,
    to: Option<DeviceId>,
    max_size: Option<u64>,
) -> Result<Exported> {
    let (me, space) = (session.sticks.local.device, out.space()?.free);
    let room = max_size.unwrap_or(u64::MAX).min(space).saturating_sub((HEADING + LINE) as u64);
    let drive = covers(session, room)?;
    session.let_services_finish(0);
    let own = drive.folder_of(me);
    let mut write = || {
        let prepared = export::prepare(session, &drive, to, None)?;
        let aliases = alias(drive.team, &[]) + &alias(drive.team, &[me.as_bytes()]);
        out.write_all(&[MAGIC, &[VERSION], aliases.as_bytes()].concat())?;
        let mut files = Vec::from_iter(own.files()?);
        // The cover and then the short parts go first, as they tell most if the file is cut.
        files.sort_by_key(|(name, len)| (name != COVER, *len));
        for (name, len) in files {
            let bytes = own.read(&name, len as usize)?.unwrap_or_default();
            out.write_all(&[&line(&name, bytes.len() as u64)[..], &bytes].concat())?;
        }
        let outcome = prepared.add_payloads(session, |item| append(session, out, item))?;
        out.write_all(&line("", 0))?;
        Ok(outcome)
    };
    let outcome = write();
    _ = own.retain(|name| name == COVER);
    outcome
}

fn line(name: &str, len: u64) -> Vec<u8> {
    [format!("{name:NAME$}").as_bytes(), &(len as u32).to_le_bytes()].concat()
}

/// Adds the payload of `item`, unless that is not sound. Says whether it was.
fn append(session: &Session, mut out: &File, item: &PlannedBundle) -> Result<bool> {
    let Some(source) = payload(&session.sticks.local, &item.bundle) else { return Ok(false) };
    let before = out.stream_position()?;
    out.write_all(&line(&item.file, item.len))?;
    let is_sound = item.read(session, &source, |_, block| Ok(out.write_all(block)?))?;
    if !is_sound {
        out.set_len(before)?;
        out.seek(SeekFrom::Start(before))?;
    }
    Ok(is_sound)
}

/// Where the files of an export lie in the one file.
pub(super) struct Index {
    team: String,
    writer: String,
    pub(super) files: HashMap<String, Range<u64>>,
    /// Whether it was read to its last line.
    is_whole: bool,
}

impl Index {
    fn read(file: &mut (impl Read + Seek)) -> Result<Self> {
        let (size, mut heading) = (file.seek(SeekFrom::End(0))?, [0; HEADING]);
        file.rewind()?;
        let known = file.read_exact(&mut heading).ok().and_then(|()| heading.strip_prefix(MAGIC));
        let (team, writer) = match known {
            Some(&[found, ..]) if found > VERSION => {
                return Err(packmule_bundle::Error::Newer {
                    what: "export",
                    found,
                    known: VERSION,
                }
                .into());
            }
            Some([VERSION, aliases @ ..]) if is_alias(aliases) => aliases.split_at(ALIAS),
            _ => {
                return Err(Error::invalid(
                    "it is not what `packmule bundles export --file` writes; if it came by mail, check that it was sent as a binary attachment",
                ));
            }
        };
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let (mut files, mut at, mut is_whole) = (HashMap::new(), HEADING as u64, false);
        let mut line = [0; LINE];
        for _ in 0..=MAX_BUNDLES + MAX_PARTS + 1 {
            let Ok(()) = file.read_exact(&mut line) else { break };
            let [name @ .., a, b, c, d] = line;
            let (name, len) = (name.trim_ascii_end(), u64::from(u32::from_le_bytes([a, b, c, d])));
            let is_plain = match name {
                [alias @ .., b'.', b'p' | b'f'] => alias.len() == ALIAS && is_alias(alias),
                _ => name == COVER.as_bytes(),
            };
            is_whole = name.is_empty();
            if !is_plain || len > MAX_LEN {
                break;
            }
            let start = at + LINE as u64;
            at = size.min(start + len);
            files.insert(text(name), start..at);
            file.seek(SeekFrom::Start(at))?;
        }
        Ok(Self { team: text(team), writer: text(writer), files, is_whole })
    }
}

fn is_alias(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// Takes in the export in the file `path`.
pub(crate) fn import(session: &Session, path: &Path) -> Result<Imported> {
    let read = || {
        if !fs::metadata(path)?.is_file() {
            return Err(Error::invalid("it is not a file"));
        }
        let mut file = File::open(path)?;
        let (index, drive) = (Index::read(&mut file)?, covers(session, 0)?);
        if index.team != alias(drive.team, &[]) {
            return Err(Error::new(ErrorKind::Denied, "it is from another team"));
        }
        let folder = drive.folder_named(&index.writer);
        if folder.is(&drive.folder_of(session.sticks.local.device)) {
            return Ok(Imported::default());
        }
        let source = Source::File { folder: &folder, file: &file, index: &index };
        let outcome = unpack(session, &file, &index, &folder)
            .and_then(|()| import::read(session, &drive, source));
        let mut outcome = outcome.inspect_err(|_| folder.remove_all())?;
        if !index.is_whole {
            outcome.damaged += 1;
            outcome.notes.push("The file ends too early. Have it sent again.".into());
        }
        Ok(outcome)
    };
    read().map_err(|error| error.during(format_args!("cannot import {}", path.display())))
}

/// Puts the cover and the parts in `folder`, in place of the writer's previous ones.
fn unpack(session: &Session, file: &File, index: &Index, folder: &Folder) -> Result<()> {
    let parts = || index.files.iter().filter(|(name, _)| !name.ends_with(".f"));
    folder.make()?;
    folder.retain(|_| false)?;
    let bytes = parts().map(|(_, range)| range.end - range.start).sum::<u64>();
    if bytes > session.sticks.local.store.room().max(BLOCK as u64) {
        return Err(Error::new(
            ErrorKind::Full,
            "this device has no room for its directory entries",
        ));
    }
    for (name, range) in parts() {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        file.read_exact_at(&mut bytes, range.start)?;
        folder.write(name, &bytes)?;
        session.moved(0)?;
    }
    Ok(())
}

/// A file with one part, for fuzzing.
pub(crate) fn sample() -> Vec<u8> {
    let part = line("0123456789abcdef.p", 3);
    [MAGIC, &[VERSION], &[b'a'; 2 * ALIAS], &part, b"abc", &line("", 0)].concat()
}

/// Reads the index of such a file, for fuzzing.
pub(crate) fn exercise(bytes: &[u8]) -> bool {
    let Ok(index) = Index::read(&mut io::Cursor::new(bytes)) else { return false };
    assert!(index.files.values().all(|it| it.start <= it.end && it.end <= bytes.len() as u64));
    index.is_whole
}
