//! Taking in the other devices' exports.

use std::{
    collections::{HashMap, HashSet},
    path::Path,
    sync::Arc,
    time::Duration,
};

use packmule_bundle::{Bundle, BundleId, Cargo, Destination, Hash, TeamId};
use packmule_directory::wall_clock;
use packmule_env::{
    fs::{File, FileExt},
    time::{Instant, timeout},
};
use packmule_router::{Arrival, Verdict};
use packmule_vault::Arriving;
use serde_bytes::ByteBuf;

use super::{
    BEHIND, BLOCK, PATIENCE, Session,
    drive::{Drive, Folder},
    file::Index,
    format::{Contents, Export, Listed, Part},
};
use crate::{
    api::{Error, ErrorKind, Imported, Named, Result, StickNews},
    packs::courier::{
        is_spent,
        stick::{self as queue, Carried, Fate},
    },
    peers::Gossip,
};

/// What is imported.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    /// Every export on the drive.
    Drive,
    /// The export in `folder`, whose payloads are in `file`.
    File { folder: &'a Folder, file: &'a File, index: &'a Index },
}

/// Takes in all that is new under `top`. When this returns, an export carries the receipts.
pub(crate) fn import(session: &Session, top: &Path) -> Result<Imported> {
    let read = || read(session, &Drive::open(top, team(session)?)?, Source::Drive);
    read().map_err(|error| error.during(format_args!("cannot import from {}", top.display())))
}

pub(super) fn team(session: &Session) -> Result<TeamId> {
    session.sticks.local.replica.roster().team().ok_or_else(|| {
        Error::failed("a recovered device must first meet one of its team over a network")
    })
}

pub(super) fn read(session: &Session, drive: &Drive, source: Source) -> Result<Imported> {
    let (sticks, mut outcome) = (&session.sticks, Imported::default());
    let (folders, answer) = match source {
        Source::Drive => {
            (drive.folders()?, "export here, take the drive back, and export there again")
        }
        Source::File { folder, .. } => {
            (vec![folder.clone()], "export here, import that there, and export there again")
        }
    };
    let exports = Export::all(session, drive, folders, &mut outcome)?;
    if exports.is_empty() {
        let none = "it holds no finished export; export again on the other device";
        return Err(match outcome.notes.pop() {
            Some(why) if outcome.damaged == 0 => Error::new(ErrorKind::Denied, why),
            why => Error::failed(why.unwrap_or(none.into())),
        });
    }
    let opened = || exports.iter().filter_map(|export| Some((export, export.contents()?)));
    let mut gaps = Vec::new();
    for (export, contents) in opened() {
        gaps.push(match directory(session, export, contents, &mut outcome) {
            // The other exports, and this one's bundles, may still be good.
            Err(error) if !matches!(error.kind, ErrorKind::Full | ErrorKind::Damaged) => {
                outcome.damaged += 1;
                outcome.notes.push(format!("some entries were passed over: {error}"));
                true
            }
            gap => gap?,
        });
    }

    let (roster, mut behind) = (sticks.local.replica.roster(), false);
    for ((export, contents), gap) in opened().zip(gaps) {
        let (name, tips) = (roster.device_name(export.writer), contents.summary.tips());
        if export.writer == sticks.local.device {
            continue;
        }
        outcome.from.push(Named::new(export.writer, &roster));
        let is_up_to_date = sticks.local.replica.read_blocking(|view| {
            sticks.peers.replicated.note_announced(view, &tips)?;
            Ok(view.has_all(&tips)?)
        })?;
        if !is_up_to_date {
            behind |= gap || !contents.cut_short;
            // The drive is full of entries that are now imported. Free it for the reply.
            if contents.cut_short && !gap {
                export.remove_entries();
            }
            outcome.notes.push(format!("{name} has further entries; {answer}"));
        }
    }
    for export in exports.iter().filter(|export| export.contents().is_none()) {
        let name = roster.device_name(export.writer);
        outcome.notes.push(match source {
            Source::Drive => {
                format!("{name} had not heard of this device, or has removed it; {answer}")
            }
            Source::File { .. } => format!(
                "{name} wrote this for another device, or had not heard of this one; {answer}"
            ),
        });
    }
    sticks.local.records.write(true, |tx| Ok(tx.put(&BEHIND, &(), &behind)?))?;

    let others = || exports.iter().filter(|export| export.writer != sticks.local.device);
    let mut total = 0;
    if let Source::File { index, .. } = source {
        total += index.files.values().map(|range| range.end - range.start).sum::<u64>();
        // Only the cover and the list of bundles are of use to the next export.
        exports.iter().for_each(Export::remove_entries);
    }
    for export in others() {
        total += export.folder.files()?.map(|(_, len)| len).sum::<u64>();
    }
    session.report(StickNews::Total(total))?;
    for export in others().rev() {
        let bundles = export.bundles(&mut outcome.damaged)?;
        // Bundles that share a file count it once, as they did when they were exported.
        let mut read = HashMap::<_, u64>::new();
        for (listed, bundle) in &bundles {
            let name = listed.file(drive.team, bundle);
            let bytes = take(session, (export, source, &name), listed, bundle, &mut outcome)?;
            let most = read.entry(name).or_default();
            *most = bytes.max(*most);
        }
        outcome.bytes += read.values().sum::<u64>();
        session.let_services_finish(outcome.bytes);
        wait_for_receipts(session, &bundles)?;
        remove_arrived(session, drive, export, &bundles)?;
        export.folder.sync();
    }
    Ok(outcome)
}

/// Takes in an export's entries and gossip. Says whether some entries built on missing ones.
fn directory(
    session: &Session,
    export: &Export,
    contents: &Contents,
    outcome: &mut Imported,
) -> Result<bool> {
    let (sticks, before) = (&session.sticks, outcome.entries);
    let tips = contents.summary.tips();
    let mut gap = Ok(false);
    if !sticks.local.replica.read_blocking(|view| Ok(view.has_all(&tips)?))? {
        gap = entries(session, export, contents, outcome);
        // Brings the tree up to date, even if the drive has gone.
        sticks.local.replica.ingest_blocking(&[], false)?;
    }
    if export.writer == sticks.local.device {
        return gap;
    }
    // Either clock may be wrong. Cap the gossip's age, so that a device that has just sent new
    // entries is not taken to be absent.
    let by_clock = wall_clock().saturating_sub(contents.written_ms).try_into().unwrap_or(0);
    let longest = if outcome.entries > before {
        sticks.local.config.absent_after() / 2
    } else {
        Duration::MAX
    };
    for &hash in &contents.gossip {
        if let Some(Part::Gossip(news)) = export.part(hash, &mut outcome.damaged)? {
            session.wait(Gossip::read(
                &sticks.peers,
                news,
                Duration::from_millis(by_clock).min(longest),
            ))?;
        }
    }
    gap
}

fn entries(
    session: &Session,
    export: &Export,
    contents: &Contents,
    outcome: &mut Imported,
) -> Result<bool> {
    let (replica, mut gap) = (&session.sticks.local.replica, false);
    let count = || replica.read_blocking(|view| Ok(view.log_size().0));
    for run in contents.runs.iter().rev() {
        for &hash in run {
            session.moved(0)?;
            let Some(Part::Entries(entries)) = export.part(hash, &mut outcome.damaged)? else {
                continue;
            };
            let entries: Vec<_> = entries.into_iter().map(ByteBuf::into_vec).collect();
            let before = count()?;
            let new = match replica.roster().device(export.writer) {
                Some(writer) => replica.ingest_from_blocking(writer.user, &entries, true)?,
                None => replica.ingest_blocking(&entries, true)?,
            };
            let Some(new) = new else {
                outcome.entries += count()?.saturating_sub(before);
                gap = true;
                break;
            };
            outcome.entries += new as u64;
        }
    }
    Ok(gap)
}

/// Takes in one bundle, whose payload is in the file `name`. Says how much of that it read.
fn take(
    session: &Session,
    (export, source, name): (&Export, Source, &str),
    listed: &Listed,
    bundle: &Bundle,
    outcome: &mut Imported,
) -> Result<u64> {
    let (start, len) = (listed.start as usize, bundle.size() as usize);
    let (mut read, mut unreadable) = (0, false);
    let fill = |arriving: &mut Arriving<Hash>| {
        let opened;
        let (file, range) = match source {
            Source::File { file, index, .. } => {
                (file, index.files.get(name).cloned().unwrap_or(0..0))
            }
            Source::Drive => {
                let Some(file) = export.folder.open(name)? else { return Ok(()) };
                opened = file;
                (&opened, 0..opened.metadata()?.len())
            }
        };
        let end = len.min(start.saturating_add((range.end - range.start) as usize));
        let mut block = Vec::new();
        while (start..end).contains(&arriving.offset()) {
            block.resize(BLOCK.min(end - arriving.offset()), 0);
            // One bad sector is no reason to give up the other bundles.
            unreadable = file
                .read_exact_at(&mut block, range.start + (arriving.offset() - start) as u64)
                .is_err();
            if unreadable {
                break;
            }
            arriving.append(&block)?;
            read += block.len() as u64;
            session.moved(block.len())?;
        }
        Ok(())
    };
    let path = [&listed.path[..], &[export.writer]].concat();
    let carried = Carried { bundle: Arc::new(bundle.clone()), label: listed.label, path };
    let fate = queue::take_in(&session.sticks.courier, carried, fill)?;
    *match fate {
        Fate::Arrived(Arrival::Delivered) => &mut outcome.delivered,
        Fate::Arrived(Arrival::Carried) => &mut outcome.carried,
        Fate::Declined(Verdict::Later) => &mut outcome.no_room,
        Fate::Declined(_) => &mut outcome.known,
        Fate::Incomplete if !unreadable => &mut outcome.incomplete,
        Fate::Incomplete | Fate::Damaged => &mut outcome.damaged,
    } += 1;
    session.moved(0).map(|()| read)
}

/// Waits for the receipts of the devices in reach that `bundles` are for, while those keep coming.
fn wait_for_receipts(session: &Session, bundles: &[(Listed, Bundle)]) -> Result<()> {
    let sticks = &session.sticks;
    let stores = bundles.iter().filter(|(_, bundle)| matches!(bundle.cargo(), Cargo::Store(_)));
    let mut awaited: Vec<_> = stores.map(|(_, bundle)| bundle).collect();
    let (mut growth, mut progressed) = (sticks.local.replica.growth(), Instant::now());
    while progressed.elapsed() < PATIENCE {
        let before = awaited.len();
        awaited.retain(|bundle| {
            matches!(bundle.destination(), Destination::Device(holder) if sticks.peers.is_in_reach(holder))
        });
        let ids: Vec<_> = awaited.iter().map(|bundle| bundle.id()).collect();
        let queued = session.wait(sticks.courier.call(move |queue| {
            Ok(Vec::from_iter(ids.into_iter().map(|id| queue.is_on_its_way(id))))
        }))?;
        let mut queued = queued.into_iter();
        sticks.local.replica.read_blocking(|view| {
            awaited.retain(|bundle| {
                queued.next() == Some(true) && matches!(is_spent(view, bundle), Ok(false))
            });
            Ok(())
        })?;
        if awaited.is_empty() {
            break;
        } else if awaited.len() < before {
            progressed = Instant::now();
        }
        session.wait(async { _ = timeout(Duration::from_millis(500), growth.changed()).await });
        session.moved(0)?;
    }
    Ok(())
}

/// Removes the payloads of an export's bundles that have arrived. Gives those whose arrival is not
/// yet in the log.
pub(super) fn remove_arrived(
    session: &Session,
    drive: &Drive,
    export: &Export,
    bundles: &[(Listed, Bundle)],
) -> Result<HashSet<BundleId>> {
    let ids = bundles.iter().map(|(_, bundle)| bundle.id()).collect();
    let mut finished = HashSet::from_iter(queue::finished_with(&session.sticks.courier, ids)?);
    export.remove_payloads(drive.team, bundles, |_, bundle| {
        let spent = session.sticks.local.replica.read_blocking(|view| is_spent(view, bundle))?;
        if spent {
            finished.remove(&bundle.id());
        }
        Ok(spent || finished.contains(&bundle.id()))
    })?;
    Ok(finished)
}
