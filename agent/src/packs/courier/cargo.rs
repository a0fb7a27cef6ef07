//! What each kind of bundle means to the devices that it passes and reaches.

use packmule_bundle::{Bundle, Cargo, Destination, FragmentId, Hash, PackId, Payload};
use packmule_directory::{Need, NodeId, Receipt, Record, View};
use packmule_router::Verdict;
use packmule_vault::Shelf;

use super::{BundleQueue, Courier};
use crate::{
    api::Result,
    packs::{pushed, standalone},
    state::{
        Local,
        pack_state::PackState,
        store::{Store, fragment_len, plain},
    },
};

/// Whether the log shows that `bundle` has arrived, or is no longer wanted.
pub(crate) fn is_spent(view: &View, bundle: &Bundle) -> Result<bool> {
    let (roster, destination) = (view.roster(), bundle.destination());
    let gone = match destination {
        Destination::Device(device) => roster.device(device).is_some_and(|device| device.retired),
        Destination::User(user) => roster.member(user).is_some_and(|member| member.removed),
    };
    let pack = bundle.cargo().payload().map(|payload| payload.fragment.pack);
    let is_unwanted = match pack.map(|pack| view.need(pack)).transpose()? {
        Some(Need::Reclaimable) => true,
        // If a version turns out to need it after all, custody sends it again. Whoever asked for a
        // reply may be rescuing such a version.
        Some(Need::Released) => !matches!(bundle.cargo(), Cargo::Reply(_)),
        _ => false,
    };
    if gone || is_unwanted {
        return Ok(true);
    }
    Ok(match (bundle.cargo(), destination) {
        (Cargo::Store(Payload { fragment, .. }), Destination::Device(holder)) => {
            let whereabouts = view.whereabouts(fragment.pack)?;
            let named: Vec<bool> = (whereabouts.layouts.iter())
                .map(|(_, layout)| {
                    layout.assignments().any(|(id, by, _)| (id, by) == (*fragment, holder))
                })
                .collect();
            // A fragment that no layout names is kept, since it may have arrived before its layout.
            let superseded = named.contains(&true) && named.last() == Some(&false);
            superseded || whereabouts.held.contains(&(*fragment, holder))
        }
        (Cargo::Push(payload) | Cargo::Parcel(payload, _), _) => {
            view.has_reached(payload.fragment.pack, destination)?
        }
        _ => view.is_settled(bundle.id(), destination)?,
    })
}

pub(super) fn is_for(local: &Local, bundle: &Bundle) -> bool {
    [Destination::Device(local.device), Destination::User(local.user)]
        .contains(&bundle.destination())
}

/// The verdict on `bundle` if the log or the store decides it. `None` leaves it to the router.
pub(super) fn objection(courier: &Courier, bundle: &Bundle) -> Result<Option<Verdict>> {
    let (local, payload) = (&*courier.local, bundle.cargo().payload());
    if payload.is_some_and(|payload| {
        payload.len as usize != fragment_len(payload.fragment) || payload.len == 0
    }) {
        return Ok(Some(Verdict::Refuse));
    }
    local.replica.read_blocking(|view| {
        if !is_for(local, bundle) {
            return Ok(is_spent(view, bundle)?.then_some(Verdict::Refuse));
        }
        let Some(&payload @ Payload { fragment, hash, .. }) = payload else { return Ok(None) };
        let takes = view.roster().active(local.device).is_some_and(|me| match bundle.cargo() {
            Cargo::Store(_) => me.role.stores(),
            _ => me.role.places(),
        });
        let pack_state = PackState::read(view, fragment.pack)?;
        let expected = pack_state.hash(fragment);
        // A whole pack is named after its hash, whatever the layouts say.
        let is_false_whole = fragment.k == 1 && PackId::new(hash, payload.len) != fragment.pack;
        if !takes || is_false_whole || expected.is_some_and(|expected| expected != hash) {
            return Ok(Some(Verdict::Refuse));
        }
        pushed::discard_false(local, &pack_state)?;
        let is_known = view.roster().active(bundle.source()).is_some();
        if bundle.cargo().stands_alone() && is_known && !is_spent(view, bundle)? {
            courier.standalone.add(local, bundle)?;
        }
        let pushed_in_vain = bundle.cargo().pushed().is_some()
            && (is_spent(view, bundle)?
                || local.store.held.contains(&plain(fragment))
                || pushed::is_readable(local, &pack_state));
        if matches!(bundle.cargo(), Cargo::Store(_)) {
            _ = pushed::hold_from_here(local, payload);
        }
        if !pushed_in_vain && !shelf(&local.store, bundle).contains(&plain(fragment)) {
            return Ok(None);
        }
        match bundle.cargo() {
            Cargo::Store(_) => local.work_queue.add_found(fragment),
            _ => announce(local, bundle),
        }
        Ok(Some(Verdict::Have))
    })
}

/// Takes in `bundle` with no transfer, if it is for this device and `bytes` are its payload.
pub(super) fn take_whole(local: &Local, bundle: &Bundle, bytes: &[u8]) -> Result<bool> {
    let is_whole =
        |payload: &&Payload| payload.len as usize == bytes.len() && Hash::of(bytes) == payload.hash;
    let Some(payload) = bundle.cargo().payload().filter(is_whole).filter(|_| is_for(local, bundle))
    else {
        return Ok(false);
    };
    let Some(_room) = local.store.reserve(payload.len.into()) else { return Ok(false) };
    shelf(&local.store, bundle).put(&plain(payload.fragment), payload.hash, bytes)?;
    announce(local, bundle);
    Ok(true)
}

/// Where the payload of a bundle for this device goes.
pub(super) fn shelf<'a>(store: &'a Store, bundle: &Bundle) -> &'a Shelf<FragmentId> {
    match bundle.cargo() {
        Cargo::Store(_) => &store.held,
        Cargo::Push(_) | Cargo::Parcel(..) => &store.pushed,
        _ => &store.asked,
    }
}

/// Refuses a bundle for this device for lack of room. The refusal goes in the log too, because the
/// sender may be out of reach.
pub(super) fn refuse_for_room(local: &Local, bundle: &Bundle) -> Verdict {
    let Cargo::Store(Payload { fragment, .. }) = *bundle.cargo() else { return Verdict::Later };
    let has_layout = |view: &View| Ok(view.whereabouts(fragment.pack)?.target().is_some());
    // A refusal counts only if it comes after the layout, which is on its way.
    if local.replica.read_blocking(has_layout) == Ok(false) {
        return Verdict::Busy;
    }
    local.work_queue.record(Record::Receipt(fragment, Receipt::Refused));
    Verdict::Later
}

/// Acts on a bundle for this device, whose payload is on its shelf.
pub(super) fn deliver(queue: &mut BundleQueue, bundle: &Bundle) -> Result<()> {
    match bundle.cargo() {
        Cargo::Store(payload) => queue.local.work_queue.add_arrived(payload.fragment),
        &Cargo::Receipt(parcel) => {
            standalone::note_receipt(&queue.local, NodeId::from_bytes(parcel), bundle.source())?;
            announce(&queue.local, bundle);
        }
        Cargo::Request(fragments) => {
            reply(queue, bundle, fragments)?;
            queue.must_persist();
            announce(&queue.local, bundle);
        }
        _ => announce(&queue.local, bundle),
    }
    Ok(())
}

fn announce(local: &Local, bundle: &Bundle) {
    if matches!(bundle.cargo(), Cargo::Request(_) | Cargo::Reply(_) | Cargo::Receipt(_)) {
        local.work_queue.record(Record::Settled(bundle.id()));
    }
    local.arrivals.announce(bundle.cargo().payload().map(|payload| payload.fragment.pack));
}

fn reply(queue: &mut BundleQueue, request: &Bundle, fragments: &[FragmentId]) -> Result<()> {
    if queue.local.replica.roster().active(request.source()).is_none() {
        return Ok(());
    }
    for &fragment in fragments.iter().take(Cargo::MAX_REQUEST) {
        let pack_state =
            queue.local.replica.read_blocking(|view| PackState::read(view, fragment.pack))?;
        let priority = request.priority().min(pack_state.storage.priority);
        let options = (Destination::Device(request.source()), priority, request.ttl());
        let hash = pack_state.hash(fragment);
        if let Some(hash) = hash.filter(|_| queue.local.store.source(fragment).is_some()) {
            let payload = Payload { fragment, hash, len: fragment_len(fragment) as u32 };
            queue.send(options, Cargo::Reply(payload), None)?;
        } else if hash.is_some() {
            queue.cold.send_later(options, fragment);
        }
    }
    Ok(())
}
