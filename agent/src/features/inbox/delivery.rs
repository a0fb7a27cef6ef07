//! Delivering parcels in batches, which share their syncs and one entry in the log.
//!
//! A parcel that fails drops out of its batch, and the others go on.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc};

use packmule_bundle::{Cargo, Destination, Priority, UserId};
use packmule_directory::{NodeId, Record, View, wall_clock};

use super::{
    Inbox, Pending, RECEIVED, Receipt, is_this_devices_turn,
    landing::{self, Landing},
    unpack,
};
use crate::{
    api::{RawPath, Result},
    files::parcel::{contents, id_as_listed, is_delivered},
    state::{Local, policy::DEFAULT_TTL, tasks::blocking},
};

/// The most parcels in a batch, and the most bytes of packs. No parcel shows before the last of its
/// batch is written.
const BATCH: (usize, usize) = (256, 4 << 20);
/// Delivered parcels that are still listed.
const HISTORY: usize = 1000;

/// One parcel of a batch.
struct Attempt {
    parcel: Pending,
    landing: Landing,
    /// What was written for it and is not sealed yet.
    unsynced: Vec<PathBuf>,
    /// Is set once it is in its sender's folder.
    receipt: Option<Receipt>,
    outcome: Result<()>,
}

/// Groups the indices of the `ready` parcels, in order. One that has to be read from its holders
/// goes alone, since that may take long. This blocks.
pub(super) fn batches(local: &Local, pending: &[Pending], ready: Vec<usize>) -> Vec<Vec<usize>> {
    let (mut batches, mut room) = (Vec::<Vec<_>>::new(), 0);
    for at in ready {
        let packs = &pending[at].packs;
        let is_here = packs.iter().all(|&pack| local.store.has_pack(pack));
        let size = if is_here { packs.iter().map(|pack| pack.size()).sum() } else { BATCH.1 };
        match batches.last_mut().filter(|batch| batch.len() < BATCH.0 && size < room) {
            Some(batch) => batch.push(at),
            None => {
                batches.push(vec![at]);
                room = BATCH.1;
            }
        }
        room = room.saturating_sub(size);
    }
    batches
}

/// Delivers `parcels`, and says how each of them went.
pub(super) async fn deliver(inbox: &Arc<Inbox>, parcels: Vec<Pending>) -> Vec<Result<()>> {
    let count = parcels.len();
    let attempts = match attempt(inbox, parcels).await {
        Ok(attempts) => attempts,
        Err(error) => return vec![Err(error); count],
    };
    for Attempt { parcel, receipt, .. } in &attempts {
        if receipt.is_some() && parcel.listing.is_some() {
            send_receipt(inbox, parcel.id, parcel.from).await;
        }
    }
    attempts.into_iter().map(|attempt| attempt.outcome).collect()
}

async fn attempt(inbox: &Arc<Inbox>, parcels: Vec<Pending>) -> Result<Vec<Attempt>> {
    let shared = inbox.clone();
    let begun = blocking(move || {
        landing::prepare(&shared.folder)?;
        let begin = |parcel: Pending| {
            let landing = Landing::new(&shared.folder, shared.local.device, parcel.id);
            (landing.is_whole(), landing, parcel)
        };
        Ok(Vec::from_iter(parcels.into_iter().map(begin)))
    });
    let mut attempts = Vec::new();
    for (is_whole, landing, parcel) in begun.await? {
        let written = match parcel.listing.clone().zip(parcel.packs.first()) {
            _ if is_whole => Ok(Vec::new()),
            Some((listing, &pack)) => unpack::unpack_listed(inbox, listing, pack, &landing).await,
            None => unpack::unpack(inbox, parcel.id, &landing).await,
        };
        let (unsynced, outcome) =
            written.map_or_else(|error| (Vec::new(), Err(error)), |paths| (paths, Ok(())));
        attempts.push(Attempt { parcel, landing, unsynced, receipt: None, outcome });
    }
    let inbox = inbox.clone();
    blocking(move || {
        seal(&inbox, &mut attempts)?;
        hand_over(&inbox, &mut attempts)?;
        record(&inbox.local, &attempts).map(|()| attempts)
    })
    .await
}

/// Marks the parcels as written, once all of each is on the disk. Their senders are about to purge
/// them.
fn seal(inbox: &Inbox, attempts: &mut [Attempt]) -> Result<()> {
    let mut written = Vec::from_iter(attempts.iter_mut().filter(|it| !it.unsynced.is_empty()));
    let paths = Vec::from_iter(written.iter_mut().flat_map(|it| std::mem::take(&mut it.unsynced)));
    let synced = landing::sync(&inbox.folder, &paths);
    for Attempt { landing, outcome, .. } in written {
        *outcome =
            synced.clone().and_then(|()| landing.seal()).inspect_err(|_| _ = landing.clear());
    }
    landing::sync_inbox(&inbox.folder)
}

/// Moves the parcels that are still to be delivered here to their senders' folders, durably.
fn hand_over(inbox: &Inbox, attempts: &mut [Attempt]) -> Result<()> {
    let (mut folders, mut emptied) = (BTreeSet::new(), Vec::new());
    for attempt in attempts.iter_mut().filter(|attempt| attempt.outcome.is_ok()) {
        let Attempt { parcel, landing, .. } = &*attempt;
        let mut hand_over = || {
            let described = inbox.local.replica.read_blocking(|view| describe(view, parcel))?;
            // Another device of the user may have come first, or into reach, in the meantime.
            let is_due = is_this_devices_turn(&inbox.peers, parcel.ready) || landing.is_empty();
            let Some((name, size)) = described.filter(|_| is_due) else { return Ok(None) };
            let sender = inbox.local.replica.roster().user_name(parcel.from);
            let local = RawPath::from(landing.hand_over(&sender)?.as_path());
            tracing::info!("a parcel from {sender} is in {local}");
            folders.insert(landing.folder_of(&sender));
            emptied.push(landing.whole().to_owned());
            let [name, local] = [name, local].map(|path| path.as_bytes().to_vec().into());
            Ok(Some(Receipt { from: parcel.from, name, size, time_ms: wall_clock(), local }))
        };
        attempt.outcome = hand_over().map(|receipt| attempt.receipt = receipt);
    }
    // The new names go first, so that no crash leaves a file with neither.
    landing::sync_inbox(&inbox.folder)?;
    landing::sync(&inbox.folder, &Vec::from_iter(folders.into_iter().chain(emptied)))
}

/// The name and size of what is in `parcel`, unless it is delivered.
fn describe(view: &View, parcel: &Pending) -> Result<Option<(RawPath, u64)>> {
    if is_delivered(view, parcel.id, parcel.from, view.me())? {
        return Ok(None);
    }
    let described = match &parcel.listing {
        Some(listing) => Some(listing.contents()),
        None => view.locate(parcel.id)?.map(|item| contents(view, &item)).transpose()?,
    };
    Ok(Some(described.unwrap_or_default()))
}

/// Lists the parcels that were handed over, and tells the team of them.
fn record(local: &Local, attempts: &[Attempt]) -> Result<()> {
    let handed_over = Vec::from_iter(attempts.iter().filter(|it| it.receipt.is_some()));
    if handed_over.is_empty() {
        return Ok(());
    }
    local.records.write(true, |tx| {
        let rows =
            tx.rows().scan(&RECEIVED, &())?.map(|row| row.map(|(id, row)| (row.time_ms, id)));
        let known = rows.collect::<Result<BTreeSet<_>, _>>()?;
        let mut old = known.iter().rev().skip(HISTORY - handed_over.len());
        old.try_for_each(|(_, id)| tx.remove(&RECEIVED, id))?;
        for Attempt { parcel, receipt, .. } in &handed_over {
            if tx.rows().get(&RECEIVED, &parcel.id)?.is_none() {
                tx.set(&RECEIVED, &parcel.id, receipt.as_ref())?;
            }
        }
        Ok(())
    })?;
    local.replica.edit_blocking(|editor| {
        for Attempt { parcel, .. } in &handed_over {
            for &pack in &parcel.packs {
                if !editor.view().has_got(pack, local.user)? {
                    editor.record(Record::Got(pack))?;
                }
            }
            let listed = parcel.listing.as_ref().map(|_| id_as_listed(parcel.id, parcel.from));
            editor.record(Record::Delivered(listed.unwrap_or(parcel.id)))?;
        }
        Ok(())
    })?;
    handed_over.iter().for_each(|attempt| _ = attempt.landing.clear());
    Ok(())
}

/// Tells the sender of a small parcel that it has arrived, if a costly link may hold the log back.
async fn send_receipt(inbox: &Inbox, parcel: NodeId, sender: UserId) {
    let roster = inbox.local.replica.roster();
    if roster.devices().any(|device| device.user == sender && inbox.peers.is_costly(device.id)) {
        let options = (Destination::User(sender), Priority::Urgent, DEFAULT_TTL);
        let cargo = Cargo::Receipt(*parcel.as_bytes());
        // The log tells the same later.
        _ = inbox.fetcher.courier.call(move |queue| queue.send(options, cargo, None)).await;
    }
}
