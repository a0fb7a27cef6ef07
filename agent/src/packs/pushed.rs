//! Pushed fragments at their recipient. These checks let it decline offers, so that it receives a
//! pack's bytes only once, even if it is both a holder and a reader. Every function blocks.

use std::collections::BTreeSet;

use packmule_bundle::{Bundle, FragmentId, Hash, Payload};

use crate::{
    api::Result,
    state::{Local, pack_state::PackState, store::plain},
};

/// The different fragments of the code `k` for which `counts` holds.
fn count(pack_state: &PackState, k: u8, counts: impl Fn(FragmentId, Hash) -> bool) -> usize {
    let layouts = pack_state.whereabouts.layouts.iter().filter(|(_, layout)| layout.k == k);
    let named: BTreeSet<_> = layouts
        .flat_map(|(_, layout)| layout.assignments())
        .map(|(id, _, hash)| (id, hash))
        .collect();
    named.into_iter().filter(|&(id, hash)| counts(id, hash)).count()
}

/// Whether the pack can be read with no peer.
pub(crate) fn is_readable(local: &Local, pack_state: &PackState) -> bool {
    let codes: BTreeSet<_> =
        pack_state.whereabouts.layouts.iter().map(|(_, layout)| layout.k).collect();
    let has_enough = |k: u8| count(pack_state, k, |id, _| local.store.has_fragment(id)) >= k.into();
    local.store.has_pack(pack_state.pack) || codes.into_iter().any(has_enough)
}

/// Removes fragments that arrived before their layout and do not match it, since they would block
/// the correct ones.
pub(crate) fn discard_false(local: &Local, pack_state: &PackState) -> Result<()> {
    let pushed = &local.store.pushed;
    for (id, _, hash) in
        pack_state.whereabouts.target().iter().flat_map(|layout| layout.assignments())
    {
        if id.k > 1
            && pushed.get(&id).is_ok_and(|stored| stored.is_some_and(|it| it.hash() != hash))
        {
            pushed.remove(&id)?;
        }
    }
    Ok(())
}

/// Whether some fragment of the pack has been pushed here.
pub(crate) fn has_begun(local: &Local, pack_state: &PackState) -> bool {
    let mut named =
        pack_state.whereabouts.layouts.iter().flat_map(|(_, layout)| layout.assignments());
    named.any(|(id, ..)| local.store.pushed.contains(&id))
}

/// Whether `bundle`, which is for this device, is a push that the transfers under way will make
/// needless. Its sender offers it again in case one of them is cut.
///
/// With `is_resuming`, transfers that were cut count as under way. Otherwise a new fragment could
/// overtake one that was begun, whose bytes would then be wasted.
pub(crate) fn can_wait(local: &Local, bundle: &Bundle, is_resuming: bool) -> bool {
    let Some(&Payload { fragment, hash, .. }) = bundle.cargo().pushed() else { return false };
    let store = &local.store;
    let is_begun = |hash| store.partial(hash) > 0;
    let gives_way = is_resuming && !is_begun(hash);
    let enough = |pack_state: PackState| {
        // A fragment is on its shelf before its claim ends, so this order misses none.
        let covered = |id, hash| {
            gives_way && is_begun(hash) || store.is_arriving(hash) || store.has_fragment(id)
        };
        count(&pack_state, fragment.k, covered) >= fragment.k.into()
    };
    local.replica.read_blocking(|view| PackState::read(view, fragment.pack)).is_ok_and(enough)
        || store.has_pack(fragment.pack)
}

/// Makes a fragment that this device is to hold from what was pushed to it, if it can.
pub(crate) fn hold_from_here(
    local: &Local,
    Payload { fragment, hash, len }: Payload,
) -> Result<()> {
    let (store, name) = (&local.store, plain(fragment));
    let Some(source) = store.source(name).filter(|_| !store.held.contains(&name)) else {
        return Ok(());
    };
    let (Some(_claim), Some(_room)) = (store.claim(hash), store.reserve(len.into())) else {
        return Ok(());
    };
    let bytes = source.read(0..len as usize)?;
    if Hash::of(&bytes) == hash {
        // A second name for the pushed file saves writing it again.
        if name.k > 1 || store.held.link(&name, &store.pushed, &name).is_err() {
            store.held.put(&name, hash, &bytes)?;
        }
        if name.k == 1 {
            store.pushed.remove(&name)?;
        }
    }
    Ok(())
}

/// Links a pushed pack to the `pushed` shelf before its held copy is deleted, since the two share
/// one file.
pub(crate) fn keep_if_got(local: &Local, name: FragmentId) {
    let got = local.replica.read_blocking(|view| Ok(view.whereabouts(name.pack)?.got));
    if name.k == 1 && got.is_ok_and(|got| got.contains(&local.device)) {
        _ = local.store.pushed.link(&name, &local.store.held, &name);
    }
}
