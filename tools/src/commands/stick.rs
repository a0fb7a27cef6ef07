//! `bundles export` and `bundles import`.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::{
    Session,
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
    let bar = Bar::new("Exporting");
    let done = client.export(dir, max_size, bar.watcher()).await?;
    drop(bar);
    out.show(&done, |text| {
        let (bundles, bytes) = (count(done.bundles, "bundle"), size(done.bytes));
        text.line(format_args!("Exported {} and {bundles} ({bytes}).", entries(done.entries)));
        if done.left > 0 {
            let (bundles, bytes) = (count(done.left, "bundle"), size(done.left_bytes));
            text.line(format_args!("There was no room for {bundles} more ({bytes})."));
        }
        if done.entries_left {
            text.line("There was no room for all the directory entries.");
        }
        if done.left > 0 || done.entries_left {
            text.line("Import and export at the other end, then here, and the next trip goes on.");
        }
        text.line("The drive can be unmounted.");
    })
}

pub(super) async fn import(Session { client, out }: &Session, dir: &Path) -> Result<()> {
    let bar = Bar::new("Importing");
    let done = client.import(dir, bar.watcher()).await?;
    drop(bar);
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
            (done.incomplete, "not whole on the drive, to come on a later trip"),
            (done.no_room, "left on the drive, for lack of room here"),
        ] {
            if number > 0 {
                text.line(format_args!("{}: {what}.", count(number, "bundle")));
            }
        }
        done.notes.iter().for_each(|note| text.line(note));
        if done.delivered + done.carried > 0 {
            text.line("Export to the drive now, so that it takes the receipts back.");
        }
    })?;
    ensure!(
        done.damaged == 0,
        "{} in {} failed a check, and the rest was taken in; export again where it came from",
        count(done.damaged, "file"),
        dir.display()
    );
    Ok(())
}
