//! A user's decryption keys after a retirement.
//!
//! The keys that the phrase makes form a chain, so a lost device may hold the next one already. A
//! renewal is a random key instead. It is sealed to the phrase, handed to the user's known devices,
//! and sealed for every device that is not retired, known or not.
//!
//! That last is a subset cover. The first 16 bits of a device's id make it a leaf of a binary tree,
//! and the phrase gives each node a key. A recovered device keeps the keys on its own path, and a
//! renewal is sealed under the largest subtrees that have no retired device in them.

use std::{collections::BTreeSet, sync::Arc};

use packmule_bundle::{DeviceId, EpochKey, Hash, Key, OpeningKey, SealingKey, Signed};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use zeroize::Zeroizing;

use super::{Event, Identity, TeamOp};
use crate::{db::encode, error::Result};

const RENEWED: &[u8] = b"renewed user key";
const PATH: &[u8] = b"device path keys";
/// Stands for the epoch in the [`TeamOp::HandKey`] in which a device keeps its path's keys.
pub(crate) const PATH_EPOCH: u16 = u16::MAX;

/// Signed by a user: "my phrase opens what is sealed to this".
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct RecoveryKey(pub(crate) SealingKey);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Renewal {
    /// What wraps call this key. It is beyond the epochs of the chain, and has no order.
    pub(crate) epoch: u16,
    pub(crate) sealing: SealingKey,
    pub(crate) recovery: Signed<RecoveryKey>,
    for_phrase: ByteBuf,
    for_subtrees: Vec<(u32, ByteBuf)>,
}

impl Renewal {
    /// Whether `epoch` can be that of a renewal.
    pub(crate) fn is_epoch(epoch: u16) -> bool {
        EpochKey::LAST < epoch && epoch < PATH_EPOCH
    }

    /// A new key. Only with the user's `last` key is it sealed for devices that are not known.
    pub(crate) fn generate(
        epoch: u16,
        recovery: Signed<RecoveryKey>,
        last: Option<&EpochKey>,
        retired: &[DeviceId],
    ) -> Result<(Self, RenewedKey)> {
        let key = RenewedKey::new(epoch, Key::generate());
        let mut for_subtrees = Vec::new();
        if let Some(last) = last {
            for node in cover(retired) {
                let sealed = node_key(last, node)?.seal(RENEWED, key.secret.expose());
                for_subtrees.push((node, sealed.into()));
            }
        }
        let for_phrase = key.seal_to(recovery.0)?;
        Ok((Self { epoch, sealing: key.opening.public(), recovery, for_phrase, for_subtrees }, key))
    }
}

/// The nodes from a device's leaf up to the root, without that. Node n has the children 2n and 2n+1.
fn path(device: DeviceId) -> impl Iterator<Item = u32> {
    let [high, low, ..] = *device.as_bytes();
    let leaf = u32::from_be_bytes([0, 1, high, low]);
    (0..16).map(move |up| leaf >> up)
}

/// The subtrees that hold every leaf but those of `retired`.
fn cover(retired: &[DeviceId]) -> Vec<u32> {
    let excluded: BTreeSet<_> = retired.iter().copied().flat_map(path).collect();
    excluded.iter().map(|node| node ^ 1).filter(|sibling| !excluded.contains(sibling)).collect()
}

fn node_key(last: &EpochKey, node: u32) -> Result<Key> {
    let last = Zeroizing::new(encode(last));
    let key = Hash::derive("packmule subtree key", &[&last, &node.to_be_bytes()]);
    Ok(Key::from_slice(key.as_bytes())?)
}

/// The keys on the path of a device that still has its user's last key, sealed to that device.
pub(crate) fn seal_path(me: &Identity) -> Result<ByteBuf> {
    let keys = path(me.device()).map(|node| node_key(&me.user_key, node));
    let keys = Zeroizing::new(encode(&keys.collect::<Result<Vec<_>>>()?));
    Ok(me.certificate.sealing.seal(PATH, &keys)?.into())
}

/// The secret of a renewal.
#[derive(Clone)]
pub(crate) struct RenewedKey {
    pub(crate) epoch: u16,
    pub(crate) opening: OpeningKey,
    secret: Key,
}

impl RenewedKey {
    fn new(epoch: u16, secret: Key) -> Self {
        Self { epoch, opening: OpeningKey::from_seed(&secret), secret }
    }

    pub(crate) fn seal_to(&self, to: SealingKey) -> Result<ByteBuf> {
        Ok(to.seal(RENEWED, self.secret.expose())?.into())
    }

    /// The keys of the renewals in `events` that this device can open, and that are not in `held`.
    pub(crate) fn open_new(events: &[Arc<Event>], me: &Identity, held: &[Self]) -> Vec<Self> {
        let own = || events.iter().filter(|event| event.context.author.user == me.user());
        let handed = own().filter_map(|event| match &event.op {
            TeamOp::HandKey { device, epoch, sealed } if *device == me.device() => {
                Some((*epoch, sealed))
            }
            _ => None,
        });
        let handed: Vec<_> = handed.collect();
        let is_held = |it: &Renewal| held.iter().any(|key| key.opening.public() == it.sealing);
        let new = own().filter_map(|event| event.renewal().filter(|renewal| !is_held(renewal)));
        new.filter_map(|renewal| Self::open(renewal, me, &handed)).collect()
    }

    /// Opens `renewal` with its user's `last` key, which only the phrase gives.
    pub(crate) fn open_with_phrase(renewal: &Renewal, last: &EpochKey) -> Option<Self> {
        Self::among(renewal, last.opening_key().open(RENEWED, &renewal.for_phrase))
    }

    /// Tries every way in that `me` has. `handed` are the keys that were sealed to it, by epoch.
    pub(crate) fn open(
        renewal: &Renewal,
        me: &Identity,
        handed: &[(u16, &ByteBuf)],
    ) -> Option<Self> {
        let handed = |epoch: u16| handed.iter().filter(move |it| it.0 == epoch).map(|it| it.1);
        let device = me.opening_key();
        let by_phrase = me.user_key.opening_key().open(RENEWED, &renewal.for_phrase).ok();
        let by_hand = handed(renewal.epoch).filter_map(|it| device.open(RENEWED, it).ok());
        let by_path = handed(PATH_EPOCH).filter_map(|sealed| {
            let keys = Zeroizing::new(device.open(PATH, sealed).ok()?);
            let keys: Vec<Key> = postcard::from_bytes(&keys).ok()?;
            path(me.device()).zip(keys).find_map(|(node, key)| {
                let (_, sealed) = renewal.for_subtrees.iter().find(|it| it.0 == node)?;
                key.open(RENEWED, sealed).ok()
            })
        });
        Self::among(renewal, by_phrase.into_iter().chain(by_hand).chain(by_path))
    }

    fn among(renewal: &Renewal, secrets: impl IntoIterator<Item = Vec<u8>>) -> Option<Self> {
        (secrets.into_iter())
            .filter_map(|secret| Key::from_slice(&Zeroizing::new(secret)).ok())
            .map(|secret| Self::new(renewal.epoch, secret))
            .find(|key| key.opening.public() == renewal.sealing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cover_reaches_every_device_but_the_retired() {
        let device = |leaf: u16| {
            let mut id = [0; 16];
            id[..2].copy_from_slice(&leaf.to_be_bytes());
            DeviceId::from_bytes(id)
        };
        let retired = [0, 1, 0x1234, 0xffff];
        let cover = cover(&retired.map(device));
        for leaf in 0..=u16::MAX {
            let reached = path(device(leaf)).filter(|node| cover.contains(node)).count();
            assert_eq!(reached, usize::from(!retired.contains(&leaf)));
        }
    }
}
