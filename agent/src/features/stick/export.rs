//! Writing this device's export.
//!
//! The cover is written before the payloads, and those most urgent first, so a drive that is pulled
//! out early is still usable. The next export keeps the files that are already right.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    path::Path,
};

use packmule_bundle::{Bundle, BundleId, Destination, DeviceId, Format, Priority};
use packmule_directory::wall_clock;
use packmule_env::fs::FileExt;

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
    peers::{Gossip, Peers},
    state::store::Source,
};

/// Bundles, and devices' news, in one part.
const PER_PART: (usize, usize) = (2048, 512);
/// A sixteenth of the room is left for the reader's own export: at least this many clusters, and at
/// most this many bytes.
const MIN_HEADROOM: u64 = 16;
const MAX_HEADROOM: u64 = 16 << 20;
/// The start of a payload is not worth carrying if it is shorter than this: on a drive, and in a
/// file.
const MIN_SLICE: (u64, u64) = (16 << 10, 256);

/// A bundle that goes on the drive, with `len` bytes of its payload.
pub(super) struct PlannedBundle {
    listed: Listed,
    pub(super) bundle: std::sync::Arc<Bundle>,
    pub(super) len: u64,
    pub(super) file: String,
}

/// An export whose cover and parts are written.
pub(super) struct Prepared {
    items: Vec<PlannedBundle>,
    outcome: Exported,
}

/// Replaces this device's export under `top`.
pub(crate) fn export(session: &Session, top: &Path, max_size: Option<u64>) -> Result<Exported> {
    let write = || {
        let drive = Drive::create(top, super::import::team(session)?)?;
        session.let_services_finish(0);
        let own = drive.folder_of(session.sticks.local.device);
        let outcome = prepare(session, &drive, None, max_size)?.add_payloads(session, |item| {
            copy(session, &own, item).inspect(|sound| _ = *sound || own.remove(&item.file))
        })?;
        own.sync();
        Ok::<_, Error>(outcome)
    };
    write().map_err(|error| error.during(format_args!("cannot export to {}", top.display())))
}

/// Writes all but the payloads, for the device `to` or else for the whole team.
pub(super) fn prepare(
    session: &Session,
    drive: &Drive,
    to: Option<DeviceId>,
    max_size: Option<u64>,
) -> Result<Prepared> {
    let sticks = &session.sticks;
    let own = drive.folder_of(sticks.local.device);
    own.make()?;
    let mut exports = Export::all(session, drive, drive.folders()?, &mut Imported::default())?;
    let serial = exports.last().map_or(0, |newest| newest.serial.saturating_add(1));
    let earlier = exports.extract_if(.., |export| export.writer == sticks.local.device).next();
    let roster = sticks.local.replica.roster();
    for retired in
        roster.devices().filter(|device| device.retired && device.id != sticks.local.device)
    {
        _ = drive.folder_of(retired.id).retain(|_| false);
    }

    let mut queue = queue::undelivered(&sticks.courier)?;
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
    if let Some(to) = to {
        exports.retain(|export| export.writer == to);
        let served = served_by(&sticks.peers, to);
        queue.retain(|carried| served.contains(&carried.label.destination));
    }
    let (likely, rest) = sticks.local.replica.read_blocking(|view| {
        contents.summary = view.summary();
        match to {
            Some(to) => entries::plan_for(view, to, exports.first()),
            None => entries::plan(&sticks.peers, view, &exports),
        }
    })?;
    let active = roster.devices().filter(|device| !device.retired);
    let mut readers: BTreeMap<_, _> =
        exports.iter().map(|other| (other.writer, other.sealing)).collect();
    readers.extend(active.map(|device| (device.id, device.sealing)));
    readers.retain(|&id, _| to.is_none_or(|to| id == to || id == sticks.local.device));
    let (mut news, mut gossip) = (Gossip::everything(&sticks.peers), Vec::new());
    while !news.is_empty() {
        gossip.push(Part::Gossip(news.split_off(news.len().saturating_sub(PER_PART.1))));
    }

    // Room goes to the cover and gossip, urgent bundles, the likely readers' entries, the other
    // bundles, and other entries.
    let room = drive.room(&own, max_size)?;
    let pass = sticks.local.replica.read_blocking(|view| Ok(view.pass(None).encode().len()))?;
    let part_names = 32 * (room / BLOCK as u64).min(MAX_PARTS as u64);
    let cover = (contents.encode().len() + pass + 128 * readers.len() + 1024) as u64 + part_names;
    let cost = |part: &Part| drive.cost(part.encode().len() as u64 + 64);
    let is_file = drive.file_room.is_some();
    if is_file && gossip.iter().map(cost).sum::<u64>() > room / 4 {
        gossip.clear();
    }
    // A drive has the previous cover too for a moment, and must take the answer back.
    let (covers, headroom) = match is_file {
        true => (1, 0),
        false => (2, (room / 16).min(MAX_HEADROOM).max(MIN_HEADROOM * drive.cost(1))),
    };
    let least =
        covers * drive.cost(cover) + gossip.iter().map(cost).sum::<u64>() + 2 * drive.cost(1);
    let bytes = room.checked_sub(least).ok_or_else(|| too_small(least - room, is_file))?;
    let urgent = queue.iter().filter(|carried| carried.label.priority == Priority::Urgent);
    let urgent: u64 =
        urgent.map(|it| drive.cost(it.label.size) + it.bundle.encode().len() as u64 + 256).sum();
    // The headroom is for receipts, which are entries, so entries may use some of it.
    let mut first =
        Budget { bytes: bytes - (headroom + urgent).min(bytes / 2), parts: MAX_PARTS - 32 };
    let (mut left, for_entries) = (first, first.bytes);
    for run in &likely {
        run.write(session, drive, &mut left, None)?;
    }
    left.bytes = (bytes - (for_entries - left.bytes)).saturating_sub(headroom);
    let mut outcome = Exported::default();
    let items = choose(drive, queue, &exports, to.is_none(), &mut left.bytes, &mut outcome);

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
    Ok(Prepared { items, outcome })
}

impl Prepared {
    /// Has `write` write each payload once, and say whether it was sound.
    pub(super) fn add_payloads(
        self,
        session: &Session,
        mut write: impl FnMut(&PlannedBundle) -> Result<bool>,
    ) -> Result<Exported> {
        let (Self { items, mut outcome }, mut copied) = (self, HashMap::new());
        for item in &items {
            if item.len > 0 && !copied.contains_key(&item.file) {
                let sound = write(item)?;
                outcome.bytes += if sound { item.len } else { 0 };
                copied.insert(&item.file, sound);
            }
            if copied.get(&item.file) == Some(&false) {
                queue::give_up(&session.sticks.courier, &item.bundle)?;
            } else if u64::from(item.listed.start) + item.len == item.bundle.size() {
                outcome.bundles += 1;
            }
        }
        Ok(outcome)
    }
}

/// The destinations that a file for `reader` serves: that device, and those which it was last known
/// to be with and which are out of this one's reach.
fn served_by(peers: &Peers, reader: DeviceId) -> Vec<Destination> {
    let (roster, report) =
        (peers.local.replica.roster(), peers.known(reader).and_then(|it| it.report));
    let company = report.iter().flat_map(|it| it.neighbours.iter().chain(&it.companions)).copied();
    let devices = company.filter(|&id| !peers.is_in_reach(id)).chain([reader]);
    let devices = devices.filter_map(|id| roster.device(id));
    devices.flat_map(|it| [Destination::Device(it.id), Destination::User(it.user)]).collect()
}

fn too_small(short: u64, is_file: bool) -> Error {
    let short = bytesize::ByteSize(short);
    let next = match is_file {
        true => "raise --max-size, or free some space",
        false => "free some space on it, raise --max-size, or import what is there first",
    };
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
/// if the drive goes to a third edge, and are left out unless it `may_go_on` to one.
fn choose(
    drive: &Drive,
    mut queue: Vec<Carried>,
    exports: &[Export],
    may_go_on: bool,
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
    queue.retain(|carried| may_go_on || !is_across(carried));
    queue.sort_by_cached_key(|carried| {
        let Carried { label, .. } = carried;
        (is_across(carried), label.priority != Priority::Urgent, !begun.contains_key(&label.id))
    });
    let min_slice = if drive.file_room.is_some() { MIN_SLICE.1 } else { MIN_SLICE.0 };
    let (mut items, mut stretches) = (Vec::new(), HashMap::new());
    for carried in queue {
        let (across, Carried { bundle, label, path }) = (is_across(&carried), carried);
        let encoded = bundle.encode();
        let line = (encoded.len() + 16 * path.len() + 160) as u64;
        let hash = bundle.cargo().payload().map(|payload| payload.hash);
        let shared: Option<(u64, u64)> = stretches.get(&hash).copied();
        let (start, len) = shared.unwrap_or_else(|| {
            let fits = drive.fits(room.saturating_sub(line));
            let has = begun.get(&label.id).filter(|_| label.size > fits || !may_go_on);
            let start = has.map_or(0, |&has| label.size.min(has.into()));
            (start, fits.min(label.size - start))
        });
        let cost = line + if shared.is_some() { 0 } else { drive.cost(len) };
        let to_the_end = start + len == label.size;
        let goes = items.len() < MAX_BUNDLES
            && cost <= *room
            && (to_the_end || (len >= min_slice && !across));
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

/// Makes the file of `item` hold its part of the payload, and says whether that is sound.
fn copy(session: &Session, folder: &Folder, item: &PlannedBundle) -> Result<bool> {
    let Some(source) = queue::payload(&session.sticks.local, &item.bundle) else {
        return Ok(false);
    };
    let file = folder.edit(&item.file)?;
    let (had, mut old, mut changed) = (file.metadata()?.len(), Vec::new(), false);
    let is_sound = item.read(session, &source, |at, block| {
        old.resize(if at + block.len() as u64 <= had { block.len() } else { 0 }, 0);
        if file.read_exact_at(&mut old, at).is_err() || old != block {
            file.write_all_at(block, at)?;
            changed = true;
        }
        Ok(())
    })?;
    if changed {
        file.sync_data()?;
    }
    Ok(is_sound)
}

impl PlannedBundle {
    /// Hands each block of its part of the payload to `write`, with its place in that part. Says
    /// whether the part is sound.
    pub(super) fn read(
        &self,
        session: &Session,
        source: &Source,
        mut write: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<bool> {
        let Some(payload) = self.bundle.cargo().payload() else { return Ok(false) };
        let (start, len) = (self.listed.start as usize, self.len as usize);
        let mut hasher = blake3::Hasher::new();
        for at in (0..len).step_by(BLOCK) {
            let Ok(block) = source.read(start + at..start + len.min(at + BLOCK)) else {
                return Ok(false);
            };
            hasher.update(&block);
            write(at as u64, &block)?;
            session.moved(block.len())?;
        }
        Ok(len < payload.len as usize || hasher.finalize() == *payload.hash.as_bytes())
    }
}
