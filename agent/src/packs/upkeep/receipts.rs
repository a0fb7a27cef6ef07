//! Keeping this device's receipts in step with the fragments on its disk.

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::FragmentId;
use packmule_directory::{Receipt, Record, View};

use super::receipt_batcher::ReceiptBatcher;
use crate::{
    api::Result,
    state::{
        Local,
        pack_state::PackState,
        store::{fragment_len, plain},
    },
};

/// The receipts that are due for one pack: for fragments that have come, and that have gone.
pub(super) fn due(
    local: &Local,
    view: &View,
    pack_state: &PackState,
    found: &BTreeMap<FragmentId, bool>,
    batcher: &ReceiptBatcher,
) -> Result<Vec<Record>> {
    let (me, store, whereabouts) = (local.device, &local.store, &pack_state.whereabouts);
    let signed = whereabouts.held.iter().chain(&whereabouts.disputed);
    let signed: BTreeSet<_> = signed.filter(|(_, by)| *by == me).map(|(id, _)| *id).collect();
    let mut records = Vec::new();
    for &fragment in &signed {
        let is_disputed = whereabouts.disputed.contains(&(fragment, me));
        let is_whole = match store.held.get(&plain(fragment)) {
            Ok(Some(stored)) => {
                let is_sound = || {
                    whereabouts.hashes(fragment).any(|hash| hash == stored.hash())
                        && stored.verify().is_ok()
                };
                stored.size() == fragment_len(fragment) && (!is_disputed || is_sound())
            }
            Ok(None) => whereabouts.stations.contains(&me),
            Err(packmule_vault::Error::Io(error)) => return Err(error.into()),
            Err(_) => false,
        };
        if !is_whole {
            if store.held.contains(&plain(fragment)) {
                store.set_aside(&store.held, plain(fragment));
            }
            records.push(Record::Receipt(fragment, Receipt::Dropped));
        } else if is_disputed {
            records.push(Record::Receipt(fragment, Receipt::Held));
        }
    }

    let assigned = whereabouts.target().into_iter().flat_map(|target| target.assignments());
    let mut unsigned: BTreeSet<_> =
        assigned.filter(|(_, holder, _)| *holder == me).map(|(id, ..)| id).collect();
    // A fragment that no layout assigns here is signed for too, so that the team can use it and
    // later trim it.
    for &stray in found.keys().filter(|fragment| fragment.pack == pack_state.pack) {
        if !signed.iter().chain(&unsigned).any(|&known| plain(known) == plain(stray)) {
            unsigned.insert(stray);
        }
    }
    for &fragment in unsigned.difference(&signed) {
        let (name, Some(hash)) = (plain(fragment), pack_state.hash(fragment)) else { continue };
        if !store.held.contains(&name) || view.receipt(fragment, me)? == Some(Receipt::Held) {
            continue;
        }
        let is_sound = |stored: &packmule_vault::Stored| {
            let is_checked = found.get(&fragment) == Some(&true) || batcher.contains(fragment);
            stored.hash() == hash && (is_checked || stored.verify().is_ok())
        };
        match store.held.get(&name) {
            Ok(Some(stored)) if is_sound(&stored) => {
                records.push(Record::Receipt(fragment, Receipt::Held))
            }
            Err(packmule_vault::Error::Io(error)) => return Err(error.into()),
            _ => store.set_aside(&store.held, name),
        }
    }
    Ok(records)
}

/// Whether `record` would tell the team something new.
pub(super) fn is_news(view: &View, record: &Record) -> Result<bool> {
    let me = view.device();
    Ok(match *record {
        Record::Receipt(fragment, Receipt::Refused) => {
            let whereabouts = view.whereabouts(fragment.pack)?;
            ![&whereabouts.refused, &whereabouts.held]
                .iter()
                .any(|said| said.contains(&(fragment, me)))
        }
        Record::Settled(bundle) => {
            !view.is_settled(bundle, packmule_bundle::Destination::Device(me))?
        }
        _ => true,
    })
}
