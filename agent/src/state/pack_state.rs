//! What the log says of one pack, in the form that the vault's decisions take.

use std::collections::BTreeSet;

use packmule_bundle::{DeviceId, FragmentId, Hash, PackId};
use packmule_directory::{LogPoint, Origin, View, Whereabouts, Witnesses};
use packmule_vault::placement::{self, Health, Layout, Receipt, Team};

use super::{policy::StoragePolicy, store::plain};
use crate::api::Result;

pub(crate) struct PackState {
    pub(crate) pack: PackId,
    pub(crate) storage: StoragePolicy,
    /// Whether a later release wrote the policy. `storage` is then only a stand-in for it.
    pub(crate) has_newer_policy: bool,
    pub(crate) whereabouts: Whereabouts,
    writer: DeviceId,
    layouts: Vec<Layout>,
    receipts: Vec<Receipt>,
}

impl PackState {
    pub(crate) fn read(view: &View, pack: PackId) -> Result<Self> {
        let whereabouts = view.whereabouts(pack)?;
        let layouts = whereabouts.layouts.iter().map(|(_, layout)| Layout {
            k: layout.k,
            holders: layout.fragments.iter().map(|(holder, _)| *holder).collect(),
        });
        let receipts = whereabouts.held.iter().map(|&(fragment, device)| receipt(fragment, device));
        let (storage, has_newer_policy) =
            whereabouts.target().map(StoragePolicy::of).unwrap_or_default();
        Ok(Self {
            pack,
            storage,
            has_newer_policy,
            writer: whereabouts.layouts.first().map_or(view.device(), |(publisher, _)| *publisher),
            layouts: layouts.collect(),
            receipts: receipts.collect(),
            whereabouts,
        })
    }

    pub(crate) fn as_pack(&self) -> placement::Pack<'_> {
        placement::Pack {
            id: self.pack,
            size: self.pack.size() as u64,
            policy: self.storage.policy,
            writer: self.writer,
            layouts: &self.layouts,
            receipts: &self.receipts,
        }
    }

    pub(crate) fn health(&self, team: &Team) -> Health {
        placement::health(team, &self.as_pack())
    }

    /// Its health by the holders that have seen `point`, and by this device's own disk.
    pub(crate) fn health_since(
        &self,
        team: &Team,
        witnesses: &Witnesses,
        point: &LogPoint,
    ) -> Health {
        let confirms = |device| device == team.me() || witnesses.has_seen(device, point);
        placement::confirmed_health(team, &self.as_pack(), confirms)
    }

    /// Its health as users are told it, for the version with this `origin` or else for every
    /// version. A holder that runs the first release never confirms, so its last word counts.
    pub(crate) fn health_for(
        &self,
        team: &Team,
        witnesses: &Witnesses,
        origin: Option<Origin>,
    ) -> Health {
        let reuses = self.whereabouts.reuses(origin);
        if reuses.is_empty() {
            return self.health(team);
        }
        placement::confirmed_health(team, &self.as_pack(), |device| {
            device == team.me()
                || witnesses.has_seen(device, &reuses)
                || witnesses.is_first_release(device)
        })
    }

    /// Whether the receipts or a station could give the pack back, however long their devices have
    /// been silent.
    pub(crate) fn is_recoverable(&self) -> bool {
        let indices = |k| {
            let of_code = self.receipts.iter().filter(|receipt| receipt.k == k);
            of_code.map(|receipt| receipt.index).collect::<BTreeSet<_>>().len()
        };
        !self.whereabouts.stations.is_empty()
            || !self.whereabouts.staged.is_empty()
            || self.layouts.iter().any(|layout| indices(layout.k) >= layout.k.into())
    }

    /// The layout that the team is working towards.
    pub(crate) fn target(&self) -> Option<&Layout> {
        self.as_pack().target()
    }

    /// The device that published the first layout.
    pub(crate) fn writer(&self) -> DeviceId {
        self.writer
    }

    /// The device that published the target.
    pub(crate) fn publisher(&self) -> Option<DeviceId> {
        self.whereabouts.layouts.last().map(|(publisher, _)| *publisher)
    }

    /// The fragments of the target that their holders have yet to sign for.
    pub(crate) fn unsigned(&self) -> impl Iterator<Item = Receipt> {
        let wanted = self.target().into_iter().flat_map(Layout::receipts);
        wanted.filter(|wanted| !self.receipts.contains(wanted))
    }

    /// The fragments that `device` has signed for.
    pub(crate) fn signed_by(&self, device: DeviceId) -> impl Iterator<Item = FragmentId> {
        self.whereabouts.held.iter().filter(move |(_, by)| *by == device).map(|(id, _)| *id)
    }

    /// The hash that `fragment` should have, by the newest layout that names it.
    pub(crate) fn hash(&self, fragment: FragmentId) -> Option<Hash> {
        self.whereabouts.hashes(fragment).last()
    }

    /// The names that its whole copy and the fragments of all its layouts have on a shelf.
    pub(crate) fn file_names(&self) -> impl Iterator<Item = FragmentId> {
        let named = self.whereabouts.layouts.iter().flat_map(|(_, layout)| layout.assignments());
        named.map(|(id, ..)| plain(id)).chain([FragmentId::whole(self.pack)])
    }

    pub(crate) fn fragment(&self, receipt: Receipt) -> FragmentId {
        FragmentId { pack: self.pack, k: receipt.k, index: receipt.index }
    }
}

pub(crate) fn receipt(fragment: FragmentId, device: DeviceId) -> Receipt {
    Receipt { device, k: fragment.k, index: fragment.index }
}
