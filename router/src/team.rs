//! What the directory says of the team's devices, which a router cannot see in its contacts.

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::{Destination, DeviceId};

use crate::{Peer, label::Tag};

/// One device of the team. Start from [`Member::new`] and set what is known.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// The device and its user.
    pub peer: Peer,
    /// Whether its job is to carry.
    pub is_carrier: bool,
    /// The camp that it belongs to, if its operator has said.
    pub camp: Option<String>,
}

impl Member {
    /// A device that is no carrier, and names no camp.
    pub fn new(peer: Peer) -> Self {
        Self { peer, is_carrier: false, camp: None }
    }
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Team {
    pub(crate) size: usize,
    carriers: BTreeSet<DeviceId>,
    /// A user belongs to the camps of all their devices.
    camps: BTreeMap<Destination, BTreeSet<String>>,
}

impl Team {
    pub(crate) fn new(members: impl IntoIterator<Item = Member>) -> Self {
        let mut team = Self::default();
        for Member { peer, is_carrier, camp } in members {
            team.size += 1;
            team.carriers.extend(is_carrier.then_some(peer.device));
            for (address, camp) in peer.addresses().into_iter().zip(camp.iter().cycle()) {
                team.camps.entry(address).or_default().insert(camp.clone());
            }
        }
        team
    }

    pub(crate) fn is_carrier(&self, device: DeviceId) -> bool {
        self.carriers.contains(&device)
    }

    pub(crate) fn carriers(&self) -> impl Iterator<Item = Tag> {
        self.carriers.iter().map(|&device| device.into())
    }

    /// Whether `device` belongs to a camp of `other`. `None` unless both name one.
    pub(crate) fn is_in_camp_of(&self, device: DeviceId, other: Destination) -> Option<bool> {
        let own = self.camps.get(&Destination::Device(device))?;
        Some(!self.camps.get(&other)?.is_disjoint(own))
    }
}
