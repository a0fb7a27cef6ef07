//! Upkeep that needs a pack's bytes, which may have to come from other devices.

use std::sync::Arc;

use packmule_bundle::{Cargo, Destination, Hash, PackId, Payload};
use packmule_directory::{Layout, Receipt, Record};
use packmule_vault::{Buffer, Coding, Pack, placement};

use super::Upkeep;
use crate::{
    api::{Error, ErrorKind, Result},
    packs::{
        courier::Courier,
        custody::{self, Write},
        fetch,
    },
    state::{
        Local,
        pack_state::PackState,
        policy::{SendOptions, StoragePolicy},
        store::{Reason, plain},
        tasks::blocking,
    },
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

    /// A failed job is tried again when its pack is next checked.
    pub(super) async fn run(self, upkeep: Arc<Upkeep>) {
        let pack = self.pack();
        let outcome = match self.attempt(&upkeep).await {
            Err(error) if error.kind == ErrorKind::NotYet => {
                fetch::request(&upkeep.fetcher, vec![pack]).await
            }
            outcome => outcome,
        };
        outcome
            .unwrap_or_else(|error| tracing::warn!("cannot mend pack {}: {error}", pack.short()));
        upkeep.local.work_queue.resume();
    }

    async fn attempt(self, upkeep: &Arc<Upkeep>) -> Result<()> {
        match self {
            Self::Recode { pack, old, layout } => {
                let (pack, upkeep) =
                    (fetch::whole_for_upkeep(&upkeep.fetcher, pack).await?, upkeep.clone());
                blocking(move || {
                    // The policy's bytes are copied unchanged, since a later release may have
                    // written them.
                    let storage = old.as_ref().map(|old| old.policy.clone());
                    let storage = storage.unwrap_or_else(|| StoragePolicy::default().for_layout());
                    let new = custody::coded(&pack, &layout, storage)?;
                    upkeep.local.replica.edit_blocking(|editor| {
                        let unchanged =
                            editor.view().whereabouts(pack.id())?.target() == old.as_ref();
                        if unchanged {
                            editor.record(Record::Layout(new))?;
                        }
                        Ok(())
                    })?;
                    take_custody(&upkeep.local, &pack)
                })
                .await
            }
            Self::Supply { pack, fragments } => supply(upkeep, pack, fragments).await,
        }
    }
}

async fn supply(
    upkeep: &Arc<Upkeep>,
    pack: PackId,
    fragments: Vec<(SendOptions, Payload)>,
) -> Result<()> {
    let mut undone = Vec::new();
    for (options, payload) in fragments {
        match fetch::fragment(&upkeep.fetcher, payload.fragment).await? {
            Some((_, bytes)) => pass_on(&upkeep.courier, options, payload, bytes).await?,
            None => undone.push((options, payload)),
        }
    }
    if undone.is_empty() {
        return Ok(());
    }
    let whole = Arc::new(fetch::whole_for_upkeep(&upkeep.fetcher, pack).await?);
    for (options, payload) in undone {
        let (whole, fragment) = (whole.clone(), payload.fragment);
        let code = move || {
            Ok(Coding::new(fragment.k, pack.size())?.fragment(whole.bytes(), fragment.index)?)
        };
        pass_on(&upkeep.courier, options, payload, blocking(code).await?.into()).await?;
    }
    Ok(())
}

async fn pass_on(
    courier: &Arc<Courier>,
    options: SendOptions,
    payload: Payload,
    bytes: Buffer,
) -> Result<()> {
    if options.0 == Destination::Device(courier.local.device) {
        let courier = courier.clone();
        return blocking(move || hold(&courier.local, payload, &bytes)).await;
    }
    let cargo = Cargo::Store(payload);
    courier.call(move |queue| queue.send(options, cargo, Some(&bytes))).await
}

/// Keeps a pack at hand while its new layout is filled, if there is room.
fn take_custody(local: &Local, pack: &Pack) -> Result<()> {
    if local.store.keep_whole(pack, Reason::Custody)? {
        local.work_queue.add(pack.id());
    }
    Ok(())
}

/// Makes a fragment of this device's own from the pack, which is here.
pub(super) fn keep_own(upkeep: &Upkeep, payload: Payload) -> Result<()> {
    let (store, name) = (&upkeep.local.store, plain(payload.fragment));
    // With k = 1 the pack is the fragment, and needs only a second name.
    if payload.fragment.k == 1
        && store.custody.contains(&name)
        && store.may_hold_in_place(payload.len.into())
    {
        store.held.link(&name, &store.custody, &name)?;
        // A pack whose write is still under way was hashed a moment ago, and needs no second check.
        match upkeep.leases.write_of(name.pack) {
            Write::UnderWay => upkeep.local.work_queue.add_arrived(payload.fragment),
            _ => upkeep.local.work_queue.add_found(payload.fragment),
        }
        return Ok(());
    }
    let source = store.source(name).ok_or_else(|| Error::failed("the pack is no longer here"))?;
    hold(&upkeep.local, payload, &source.read(0..payload.len as usize)?)
}

fn hold(local: &Local, Payload { fragment, hash, len }: Payload, bytes: &[u8]) -> Result<()> {
    let store = &local.store;
    let Some(_room) = store.reserve(len.into()) else {
        local.work_queue.record(Record::Receipt(fragment, Receipt::Refused));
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
    local.work_queue.add_arrived(fragment);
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
