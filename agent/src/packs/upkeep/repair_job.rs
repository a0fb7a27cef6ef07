//! Upkeep that needs a pack's bytes, which may have to come from other devices.

use std::sync::Arc;

use packmule_bundle::{Cargo, Destination, FragmentId, Hash, PackId, Payload};
use packmule_directory::{Layout, Receipt, Record};
use packmule_vault::{Buffer, Coding, Pack, placement};

use super::round::SendOptions;
use crate::{
    api::{Error, ErrorKind, Result},
    daemon::Services,
    packs::{custody, fetch},
    state::{pack_state::PackState, store::plain, tasks::blocking},
};

pub(super) enum RepairJob {
    /// Publish a layout with fragments whose hashes nobody has worked out yet.
    Recode { pack: PackId, old: Option<Layout>, layout: placement::Layout },
    /// Get these fragments from their other holders, or by decoding, and send them on.
    Supply { pack: PackId, fragments: Vec<(SendOptions, Payload)> },
}

impl RepairJob {
    pub(super) fn pack(&self) -> PackId {
        match self {
            Self::Recode { pack, .. } | Self::Supply { pack, .. } => *pack,
        }
    }

    /// A failed job is thought of again when its pack is next looked at.
    pub(super) async fn run(self, services: Arc<Services>) -> PackId {
        let pack = self.pack();
        let outcome = match self.attempt(&services).await {
            Err(error) if error.kind == ErrorKind::NotYet => {
                fetch::request(&services, vec![pack]).await
            }
            outcome => outcome,
        };
        outcome
            .unwrap_or_else(|error| tracing::warn!("cannot mend pack {}: {error}", pack.short()));
        services.work_queue.resume();
        pack
    }

    async fn attempt(self, services: &Arc<Services>) -> Result<()> {
        match self {
            Self::Recode { pack, old, layout } => {
                let (pack, services) =
                    (fetch::whole_for_upkeep(services, pack).await?, services.clone());
                blocking(move || {
                    // As they were written, which a later release may have done.
                    let storage = old.as_ref().map(|old| old.policy.clone()).unwrap_or_default();
                    let new = custody::coded(&pack, &layout, storage)?;
                    services.replica.edit_blocking(|editor| {
                        let unchanged =
                            editor.view().whereabouts(pack.id())?.target() == old.as_ref();
                        if unchanged {
                            editor.record(Record::Layout(new))?;
                        }
                        Ok(())
                    })?;
                    take_custody(&services, &pack)
                })
                .await
            }
            Self::Supply { pack, fragments } => supply(services, pack, fragments).await,
        }
    }
}

async fn supply(
    services: &Arc<Services>,
    pack: PackId,
    fragments: Vec<(SendOptions, Payload)>,
) -> Result<()> {
    let mut undone = Vec::new();
    for (options, payload) in fragments {
        match fetch::fragment(services, payload.fragment).await? {
            Some((_, bytes)) => pass_on(services, options, payload, bytes).await?,
            None => undone.push((options, payload)),
        }
    }
    if undone.is_empty() {
        return Ok(());
    }
    let whole = Arc::new(fetch::whole_for_upkeep(services, pack).await?);
    for (options, payload) in undone {
        let (whole, fragment) = (whole.clone(), payload.fragment);
        let code = move || {
            Ok(Coding::new(fragment.k, pack.size())?.fragment(whole.bytes(), fragment.index)?)
        };
        pass_on(services, options, payload, blocking(code).await?.into()).await?;
    }
    Ok(())
}

async fn pass_on(
    services: &Arc<Services>,
    options: SendOptions,
    payload: Payload,
    bytes: Buffer,
) -> Result<()> {
    if options.0 == Destination::Device(services.device) {
        let services = services.clone();
        return blocking(move || hold(&services, payload, &bytes)).await;
    }
    let cargo = Cargo::Store(payload);
    services
        .courier
        .call(move |queue, services| queue.send(services, options, cargo, Some(&bytes)))
        .await
}

/// Keeps a pack at hand while its new layout is filled, if there is room.
fn take_custody(services: &Services, pack: &Pack) -> Result<()> {
    let store = &services.store;
    let Some(_room) = store.reserve_own(pack.bytes().len() as u64) else { return Ok(()) };
    let whole = FragmentId::whole(pack.id());
    if !store.custody.contains(&whole) {
        store.custody.put(&whole, pack.hash(), pack.bytes())?;
    }
    services.work_queue.add(pack.id());
    Ok(())
}

/// Makes a fragment of this device's own from the pack, which is here.
pub(super) fn keep_own(services: &Services, payload: Payload) -> Result<()> {
    let (store, name) = (&services.store, plain(payload.fragment));
    // With k = 1 the pack is the fragment, and needs only a second name.
    if payload.fragment.k == 1
        && store.custody.contains(&name)
        && store.may_hold_in_place(payload.len.into())
    {
        store.held.link(&name, &store.custody, &name)?;
        // One that is still being written was hashed a moment ago.
        match services.leases.covers(name.pack) {
            true => services.work_queue.add_arrived(payload.fragment),
            false => services.work_queue.add_found(payload.fragment),
        }
        return Ok(());
    }
    let source = store.source(name).ok_or_else(|| Error::failed("the pack is no longer here"))?;
    hold(services, payload, &source.read(0..payload.len as usize)?)
}

fn hold(services: &Services, Payload { fragment, hash, len }: Payload, bytes: &[u8]) -> Result<()> {
    let store = &services.store;
    let Some(_room) = store.reserve(len.into()) else {
        services.work_queue.record(Record::Receipt(fragment, Receipt::Refused));
        return Ok(());
    };
    if Hash::of(bytes) != hash {
        store.set_aside_damaged(fragment);
        return Err(Error::failed(format!(
            "fragment {fragment} does not come out as its layout says"
        )));
    }
    store.held.put(&plain(fragment), hash, bytes)?;
    store.held.let_cool(&plain(fragment));
    services.work_queue.add_arrived(fragment);
    Ok(())
}

/// `layout` as the log has it, if earlier layouts give the hash of each of its fragments.
pub(super) fn with_known_hashes(
    pack_state: &PackState,
    layout: &placement::Layout,
) -> Option<Layout> {
    let hash = |wanted: placement::Receipt| {
        let fragment = pack_state.fragment(wanted);
        Some((
            wanted.device,
            pack_state.hash(fragment).or_else(|| pack_state.hash(plain(fragment)))?,
        ))
    };
    let fragments = layout.receipts().map(hash).collect::<Option<_>>()?;
    Some(Layout::new(
        pack_state.pack,
        layout.k,
        fragments,
        pack_state.whereabouts.target()?.policy.clone(),
    ))
}
