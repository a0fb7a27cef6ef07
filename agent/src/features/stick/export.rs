//! Writing this device's export.
//!
//! The cover is written before the payloads, and those most urgent first, so a drive that is pulled
//! out early is still usable. The next export keeps the files that are already right.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    os::unix::fs::FileExt,
    path::Path,
};

use packmule_bundle::{Bundle, BundleId, Format};
use packmule_directory::wall_clock;

use super::{
    BEHIND, BLOCK, Session,
    drive::{Drive, Folder},
    entries::{self, Budget},
    format::{COVER, Contents, Export, ExportWriter, Listed, MAX_BUNDLES, MAX_PARTS, Part},
    import::remove_arrived,
};
use crate::{
    api::{Error, ErrorKind, Exported, Imported, Result, StickNews},
    packs::courier::{
        is_spent,
        stick::{self as queue, Carried},
    },
    peers::Gossip,
};

/// Bundles, and devices' news, in one part.
const PER_PART: (usize, usize) = (2048, 512);
/// A sixteenth of the room is left for the reader's own export: at least this many clusters, and at
/// most this many bytes.
const MIN_HEADROOM: u64 = 16;
const MAX_HEADROOM: u64 = 16 << 20;
/// The start of a payload is not worth carrying if it is shorter than this.
const MIN_SLICE: u64 = 16 << 10;

/// A bundle that goes on the drive, with `len` bytes of its payload.
struct PlannedBundle {
    listed: Listed,
    bundle: std::sync::Arc<Bundle>,
    len: u64,
    file: String,
}

/// Replaces this device's export under `top`.
pub(crate) fn export(session: &Session, top: &Path, max_size: Option<u64>) -> Result<Exported> {
    let write = || {
        let drive = Drive::create(top, super::import::team(session)?)?;
        session.let_services_finish(0);
        write(session, &drive, max_size)
    };
    write().map_err(|error| error.during(format_args!("cannot export to {}", top.display())))
}

fn write(session: &Session, drive: &Drive, max_size: Option<u64>) -> Result<Exported> {
    let sticks = &session.sticks;
    let own = drive.folder_of(sticks.local.device);
    own.make()?;
    let mut exports = Export::all(session, drive, &mut Imported::default())?;
    let serial = exports.last().map_or(0, |newest| newest.serial.saturating_add(1));
    let earlier = exports.extract_if(.., |export| export.writer == sticks.local.device).next();
    let roster = sticks.local.replica.roster();
    for retired in
        roster.devices().filter(|device| device.retired && device.id != sticks.local.device)
    {
        _ = drive.folder_of(retired.id).retain(|_| false);
    }

    let queue = queue::undelivered(&sticks.courier)?;
    let carried = queue.iter().filter(|carried| carried.label.source != sticks.local.device);
    let mut contents = Contents {
        written_ms: wall_clock(),
        behind: sticks.local.records.read(|rows| Ok(rows.get(&BEHIND, &())?))?.unwrap_or(false),
        taken: carried.map(|carried| carried.label.id).collect(),
        ..Contents::default()
    };
    let reported_before =
        earlier.as_ref().and_then(Export::contents).map(|reported| reported.taken.clone());
    contents
        .taken
        .extend(queue::finished_with(&sticks.courier, reported_before.unwrap_or_default())?);
    clear_taken(session, drive, &exports, &mut contents)?;
    contents.taken.sort_unstable();
    contents.taken.dedup();
    contents.taken.truncate(4 * MAX_BUNDLES);
    let (likely, rest) = sticks.local.replica.read_blocking(|view| {
        contents.summary = view.summary();
        entries::plan(&sticks.peers, view, &exports)
    })?;
    let active = roster.devices().filter(|device| !device.retired);
    let mut readers: BTreeMap<_, _> =
        exports.iter().map(|other| (other.writer, other.sealing)).collect();
    readers.extend(active.map(|device| (device.id, device.sealing)));
    let (mut news, mut gossip) = (Gossip::everything(&sticks.peers), Vec::new());
    while !news.is_empty() {
        gossip.push(Part::Gossip(news.split_off(news.len().saturating_sub(PER_PART.1))));
    }

    // Room goes to the cover and gossip, the likely readers' entries, bundles, and other entries.
    let room = drive.room(&own, max_size)?;
    let pass = sticks.local.replica.read_blocking(|view| Ok(view.pass(None).encode().len()))?;
    let part_names = 32 * (room / BLOCK as u64).min(MAX_PARTS as u64);
    let cover = (contents.encode().len() + pass + 128 * readers.len() + 1024) as u64 + part_names;
    let gossip_cost: u64 =
        gossip.iter().map(|part| drive.cost(part.encode().len() as u64 + 64)).sum();
    let least = 2 * drive.cost(cover) + gossip_cost + 2 * drive.cost(1);
    let bytes = room.checked_sub(least).ok_or_else(|| too_small(least - room))?;
    let headroom = (room / 16).min(MAX_HEADROOM).max(MIN_HEADROOM * drive.cost(1));
    // The headroom is for receipts, which are entries, so entries may use some of it.
    let mut first = Budget { bytes: bytes - headroom.min(bytes / 2), parts: MAX_PARTS - 32 };
    let mut left = first;
    for run in &likely {
        run.write(session, drive, &mut left, None)?;
    }
    left.bytes = (bytes - (first.bytes - left.bytes)).saturating_sub(headroom);
    let mut outcome = Exported::default();
    let items = choose(drive, queue, &exports, &mut left.bytes, &mut outcome);

    let lens: HashMap<_, _> = items.iter().map(|item| (item.file.clone(), item.len)).collect();
    own.retain(|name| name == COVER || lens.contains_key(name))?;
    for (name, len) in own.files()? {
        if let Some(&wanted) = lens.get(&name).filter(|&&wanted| wanted < len) {
            own.edit(&name)?.set_len(wanted)?;
        }
    }
    session.report(StickNews::Total(lens.values().sum()))?;
    let output = ExportWriter::new(&own);
    for run in &likely {
        let written = run.write(session, drive, &mut first, Some(&output))?;
        contents.cut_short |= written.cut_short;
        contents.runs.push(written.parts);
        outcome.entries += written.entries;
    }
    let written = rest.write(session, drive, &mut left, Some(&output))?;
    contents.runs.push(written.parts);
    outcome.entries += written.entries;
    outcome.entries_left = contents.cut_short || written.cut_short;

    contents.gossip = gossip.iter().map(|part| output.add(part)).collect::<Result<_>>()?;
    for some in items.chunks(PER_PART.0) {
        let listed = some.iter().map(|item| item.listed.clone()).collect();
        contents.bundles.push(output.add(&Part::Bundles(listed))?);
    }
    output.close(session, drive.team, serial, &readers, &contents)?;

    let mut copied = HashMap::new();
    for item in &items {
        if item.len > 0 && !copied.contains_key(&item.file) {
            let sound = copy(session, &own, item)?;
            outcome.bytes += if sound { item.len } else { 0 };
            copied.insert(&item.file, sound);
        }
        if copied.get(&item.file) == Some(&false) {
            own.remove(&item.file);
            queue::give_up(&sticks.courier, &item.bundle)?;
        } else if u64::from(item.listed.start) + item.len == item.bundle.size() {
            outcome.bundles += 1;
        }
    }
    own.sync();
    Ok(outcome)
}

fn too_small(short: u64) -> Error {
    let short = bytesize::ByteSize(short);
    let next = "free some space on it, raise --max-size, or import what is there first";
    Error::new(ErrorKind::Full, format!("it needs at least {short} more room; {next}"))
}

/// Removes from other devices' exports what this device has imported. Notes in `contents` the
/// bundles that it has, whole or in part.
fn clear_taken(
    session: &Session,
    drive: &Drive,
    exports: &[Export],
    contents: &mut Contents,
) -> Result<()> {
    let sticks = &session.sticks;
    let carrying: HashSet<BundleId> = contents.taken.iter().copied().collect();
    for export in exports {
        let Some(reported) = export.contents() else { continue };
        let bundles = export.bundles(&mut 0)?;
        let finished = remove_arrived(session, drive, export, &bundles)?;
        export.remove_payloads(drive.team, &bundles, |listed, bundle| {
            let (id, begun) = (bundle.id(), queue::arrived_so_far(&sticks.local, bundle));
            if begun > 0 && contents.begun.len() < MAX_BUNDLES {
                contents.begun.push((id, begun));
            }
            let taken = carrying.contains(&id) || finished.contains(&id) || begun > listed.start;
            Ok(taken || sticks.local.replica.read_blocking(|view| is_spent(view, bundle))?)
        })?;
        contents.taken.extend(finished);
        if sticks.local.replica.read_blocking(|view| Ok(view.has_all(&reported.summary.tips())?))? {
            export.remove_entries();
        }
    }
    Ok(())
}

/// The bundles that fit in `room`. Those that another exporter already has go last: they help only
/// if the drive goes to a third edge.
fn choose(
    drive: &Drive,
    mut queue: Vec<Carried>,
    exports: &[Export],
    room: &mut u64,
    outcome: &mut Exported,
) -> Vec<PlannedBundle> {
    let reported = || exports.iter().filter_map(Export::contents);
    let taken: HashSet<_> = reported().flat_map(|reported| &reported.taken).collect();
    let begun: HashMap<_, _> =
        reported().flat_map(|reported| reported.begun.iter().copied()).collect();
    let is_across = |Carried { label, path, .. }: &Carried| {
        let came_from =
            |other: &Export| other.writer == label.source || path.contains(&other.writer);
        taken.contains(&label.id) || exports.iter().any(came_from)
    };
    queue
        .sort_by_cached_key(|carried| (is_across(carried), !begun.contains_key(&carried.label.id)));
    let (mut items, mut stretches) = (Vec::new(), HashMap::new());
    for carried in queue {
        let (across, Carried { bundle, label, path }) = (is_across(&carried), carried);
        let encoded = bundle.encode();
        let line = (encoded.len() + 16 * path.len() + 160) as u64;
        let hash = bundle.cargo().payload().map(|payload| payload.hash);
        let shared: Option<(u64, u64)> = stretches.get(&hash).copied();
        let (start, len) = shared.unwrap_or_else(|| {
            let fits = drive.fits(room.saturating_sub(line));
            let has = begun.get(&label.id).filter(|_| label.size > fits);
            let start = has.map_or(0, |&has| label.size.min(has.into()));
            (start, fits.min(label.size - start))
        });
        let cost = line + if shared.is_some() { 0 } else { drive.cost(len) };
        let to_the_end = start + len == label.size;
        let goes = items.len() < MAX_BUNDLES
            && cost <= *room
            && (to_the_end || (len >= MIN_SLICE && !across));
        let is_dealt_with = across || (goes && to_the_end);
        if !is_dealt_with {
            outcome.left += 1;
            outcome.left_bytes += label.size - start - if goes { len } else { 0 };
        }
        if goes {
            *room -= cost;
            stretches.insert(hash, (start, len));
            let listed = Listed { bundle: encoded.into(), label, path, start: start as u32 };
            items.push(PlannedBundle {
                file: listed.file(drive.team, &bundle),
                listed,
                bundle,
                len,
            });
        }
    }
    items
}

/// Makes the file of `load` hold its part of the payload, and says whether that is sound.
fn copy(session: &Session, folder: &Folder, item: &PlannedBundle) -> Result<bool> {
    let (source, payload) =
        (queue::payload(&session.sticks.local, &item.bundle), item.bundle.cargo().payload());
    let Some((source, payload)) = source.zip(payload) else { return Ok(false) };
    let file = folder.edit(&item.file)?;
    let (start, len, had) = (item.listed.start as usize, item.len as usize, file.metadata()?.len());
    let (mut hasher, mut old, mut changed) = (blake3::Hasher::new(), Vec::new(), false);
    for at in (0..len).step_by(BLOCK) {
        let Ok(block) = source.read(start + at..start + len.min(at + BLOCK)) else {
            return Ok(false);
        };
        hasher.update(&block);
        old.resize(if (at + block.len()) as u64 <= had { block.len() } else { 0 }, 0);
        if file.read_exact_at(&mut old, at as u64).is_err() || old != *block {
            file.write_all_at(&block, at as u64)?;
            changed = true;
        }
        session.moved(block.len())?;
    }
    if changed {
        file.sync_data()?;
    }
    Ok(len < payload.len as usize || hasher.finalize() == *payload.hash.as_bytes())
}
