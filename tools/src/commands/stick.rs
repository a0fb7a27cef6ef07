//! `bundles export` and `bundles import`.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use packmule_agent::api::{ErrorKind, Exported};
use tempfile::TempDir;

use crate::{
    Session, exit,
    output::note,
    progress::Bar,
    units::{count, size},
};

fn entries(count: u64) -> String {
    format!("{count} directory entr{}", if count == 1 { "y" } else { "ies" })
}

pub(super) async fn export(
    Session { client, out }: &Session,
    dir: &Path,
    max_size: Option<u64>,
) -> Result<()> {
    let (bar, was_there) = (Bar::new("Exporting"), dir.is_dir());
    let done = client.export(dir, max_size, bar.watcher()).await?;
    drop(bar);
    let next = "Import and export at the other end, then here, and the next trip goes on.";
    out.show(&done, |text| {
        describe(&done, next).iter().for_each(|line| text.line(line));
        if !was_there {
            // An unmounted drive often leaves no folder, and the export is then on this disk.
            text.line(format_args!(
                "{} did not exist, and has been made. Check that it is on the drive.",
                dir.display()
            ));
        }
        text.line("The drive can be unmounted.");
    })
}

pub(super) async fn export_file(
    session: &Session,
    file: &Path,
    to: Option<&str>,
    max_size: Option<u64>,
) -> Result<()> {
    let (Session { client, out }, spool) = (session, Spool::if_stream(session, file)?);
    if file == Path::new("-") && io::IsTerminal::is_terminal(&io::stdout()) {
        let message = "an export is not text; pipe it to a program, or give --file a name";
        return Err(exit::error(ErrorKind::Invalid, message));
    }
    let bar = Bar::new("Exporting");
    let written = spool.as_ref().map_or(file, |spool| &spool.file);
    let done = client.export_file(written, to, max_size, bar.watcher()).await?;
    drop(bar);
    let lines = describe(&done, "Import the other end's answer here, and the next file goes on.");
    if spool.is_none() {
        return out.show(&done, |text| lines.iter().for_each(|line| text.line(line)));
    }
    let mut stream: Box<dyn io::Write> =
        if file == Path::new("-") { Box::new(out.take()) } else { Box::new(File::create(file)?) };
    io::copy(&mut File::open(written)?, &mut stream).context("cannot write the export")?;
    stream.flush()?;
    lines.iter().for_each(note);
    Ok(())
}

fn describe(done: &Exported, if_unfinished: &str) -> Vec<String> {
    let (bundles, bytes) = (count(done.bundles, "bundle"), size(done.bytes));
    let mut lines = vec![format!("Exported {} and {bundles} ({bytes}).", entries(done.entries))];
    if done.left > 0 {
        let (bundles, bytes) = (count(done.left, "bundle"), size(done.left_bytes));
        lines.push(format!("There was no room for {bundles} more ({bytes})."));
    }
    if done.entries_left {
        lines.push("There was no room for all the directory entries.".into());
    }
    if done.left > 0 || done.entries_left {
        lines.push(if_unfinished.into());
    }
    lines
}

/// A file that the agent can seek in, in place of a standard stream or a pipe.
struct Spool {
    file: PathBuf,
    _folder: TempDir,
}

impl Spool {
    fn if_stream(session: &Session, path: &Path) -> Result<Option<Self>> {
        let is_special = fs::metadata(path).is_ok_and(|it| !it.is_file() && !it.is_dir());
        // These name one of this process's files, which the agent could not open by that name.
        let is_own = ["/dev/stdin", "/dev/stdout", "/dev/fd"].iter().any(|it| path.starts_with(it));
        if path != Path::new("-") && !is_special && !is_own {
            return Ok(None);
        }
        let mut builder = tempfile::Builder::new();
        let folder = builder.prefix("export-").tempdir_in(session.client.home());
        let folder = folder.or_else(|_| builder.tempdir())?;
        Ok(Some(Self { file: folder.path().join("stream"), _folder: folder }))
    }
}

pub(super) async fn import(session: &Session, path: &Path) -> Result<()> {
    let (Session { client, out }, spool) = (session, Spool::if_stream(session, path)?);
    if let Some(Spool { file, .. }) = &spool {
        let mut stream: Box<dyn io::Read> = if path == Path::new("-") {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(path)?)
        };
        io::copy(&mut stream, &mut File::create(file)?).context("cannot read the export")?;
    }
    let file = spool.as_ref().map(|spool| spool.file.as_path()).or(path.is_file().then_some(path));
    let bar = Bar::new("Importing");
    let done = match file {
        Some(file) => client.import_file(file, bar.watcher()).await?,
        None => client.import(path, bar.watcher()).await?,
    };
    drop(bar);
    let [incomplete, no_room, answer] = match file {
        Some(_) => [
            "begun, to go on in a later file",
            "not taken in, for lack of room here",
            "Export a file now and send it back, so that the other end gets the receipts.",
        ],
        None => [
            "not whole on the drive, to come on a later trip",
            "left on the drive, for lack of room here",
            "Export to the drive now, so that it takes the receipts back.",
        ],
    };
    out.show(&done, |text| {
        let names: Vec<_> = done.from.iter().map(|device| &device.name[..]).collect();
        if names.is_empty() {
            text.line("There is nothing from another device to read here.");
        } else {
            text.line(format_args!(
                "Imported {} and {} ({}) from {}.",
                entries(done.entries),
                count(done.delivered + done.carried, "bundle"),
                size(done.bytes),
                names.join(", ")
            ));
        }
        for (number, what) in [
            (done.carried, "for other devices"),
            (done.known, "here already, or no longer needed"),
            (done.incomplete, incomplete),
            (done.no_room, no_room),
        ] {
            if number > 0 {
                text.line(format_args!("{}: {what}.", count(number, "bundle")));
            }
        }
        done.notes.iter().for_each(|note| text.line(note));
        if done.delivered + done.carried > 0 || (file.is_some() && done.incomplete > 0) {
            text.line(answer);
        }
    })?;
    let damaged = match file {
        Some(_) => "part of the file".into(),
        None => format!("{} in {}", count(done.damaged, "file"), path.display()),
    };
    ensure!(
        done.damaged == 0,
        "{damaged} failed a check, and the rest was taken in; export again where it came from"
    );
    Ok(())
}
