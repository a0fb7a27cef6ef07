//! Choosing which entries to write to a drive, without knowing who will read it.
//!
//! They are written in runs. The first has what the likeliest reader lacks, and each further one
//! adds what the next reader also lacks. So even a small drive brings some device up to date.

use packmule_bundle::{DeviceId, Hash};
use packmule_directory::{Missing, View};
use serde_bytes::ByteBuf;

use super::{
    Session,
    drive::Drive,
    format::{Export, ExportWriter, PART, Part, SEALING},
};
use crate::{api::Result, peers::Peers};

/// Readers that get a run of their own.
const MAX_RUNS: usize = 8;

/// The entries that are in `lacked` and not in `written`.
pub(super) struct Run {
    lacked: Missing,
    written: Missing,
}

/// The runs for the likely readers, and one for the rest of the team.
pub(super) fn plan(peers: &Peers, view: &View, exports: &[Export]) -> Result<(Vec<Run>, Run)> {
    let is_away = |device| device != peers.local.device && !peers.is_in_reach(device);
    let (mut likely, mut listed) = (Vec::new(), Vec::<DeviceId>::new());
    for export in exports.iter().rev().filter(|export| is_away(export.writer)).take(MAX_RUNS) {
        likely.push(lacked_by(view, export.writer, Some(export))?);
        listed.push(export.writer);
    }
    let nothing = view.missing(&view.summary())?;
    let (mut holders, mut rest) = (nothing.clone(), nothing.clone());
    for device in view.roster().devices().filter(|device| !device.retired) {
        // A carrier writes no receipts, so the log says little of what it has.
        let counts = device.role.stores() || is_away(device.id);
        if counts && device.id != peers.local.device && !listed.contains(&device.id) {
            let unseen = view.unseen_by(device.id)?;
            if device.role.stores() && is_away(device.id) {
                holders = holders.or(&unseen);
            }
            rest = rest.or(&unseen);
        }
    }
    if likely.is_empty() {
        likely.push(holders);
    }
    let mut written = nothing;
    let mut run = |lacked: Missing| {
        let lacked = lacked.or(&written);
        Run { written: std::mem::replace(&mut written, lacked.clone()), lacked }
    };
    let likely = likely.into_iter().map(&mut run).collect();
    Ok((likely, run(rest)))
}

/// The same when `reader` is the only one.
pub(super) fn plan_for(
    view: &View,
    reader: DeviceId,
    export: Option<&Export>,
) -> Result<(Vec<Run>, Run)> {
    let lacked = lacked_by(view, reader, export)?;
    let rest = Run { lacked: lacked.clone(), written: lacked.clone() };
    Ok((vec![Run { lacked, written: view.missing(&view.summary())? }], rest))
}

/// What `reader` lacks, going by the log and by its own `export`.
fn lacked_by(view: &View, reader: DeviceId, export: Option<&Export>) -> Result<Missing> {
    let unseen = view.unseen_by(reader)?;
    Ok(match export.and_then(Export::contents) {
        Some(reported) if reported.behind => view.missing(&reported.summary.clone().cautious())?,
        Some(reported) => view.missing(&reported.summary)?.and(&unseen),
        None => unseen,
    })
}

/// The space that is left for runs.
#[derive(Clone, Copy)]
pub(super) struct Budget {
    pub(super) bytes: u64,
    pub(super) parts: usize,
}

/// What was written of a run.
#[derive(Default)]
pub(super) struct Written {
    pub(super) parts: Vec<Hash>,
    pub(super) entries: u64,
    pub(super) cut_short: bool,
}

impl Run {
    /// Takes from `budget` for as much of the run as fits, and adds that to `packing`, if given.
    pub(super) fn write(
        &self,
        session: &Session,
        drive: &Drive,
        budget: &mut Budget,
        output: Option<&ExportWriter>,
    ) -> Result<Written> {
        let (mut lacked, mut written) = (self.lacked.clone(), Written::default());
        while !written.cut_short {
            let mut entries = session.sticks.local.replica.read_blocking(|view| {
                Ok(view.next_missing_but(&mut lacked, Some(&self.written), PART)?)
            })?;
            let (room, mut len) =
                (if budget.parts > 0 { drive.fits(budget.bytes) } else { 0 }, SEALING);
            let fitting = entries.iter().take_while(|entry| {
                let fits = (len + entry.len() + 4) as u64 <= room;
                len += if fits { entry.len() + 4 } else { 0 };
                fits
            });
            let fitting = fitting.count();
            written.cut_short = fitting < entries.len();
            if fitting == 0 {
                break;
            }
            entries.truncate(fitting);
            *budget =
                Budget { bytes: budget.bytes - drive.cost(len as u64), parts: budget.parts - 1 };
            written.entries += fitting as u64;
            let part = Part::Entries(entries.into_iter().map(ByteBuf::from).collect());
            written.parts.extend(output.map(|output| output.add(&part)).transpose()?);
            session.moved(0)?;
        }
        Ok(written)
    }
}
