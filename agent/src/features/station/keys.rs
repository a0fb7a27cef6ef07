//! The keys of the directory in the bucket, sealed so that any member's phrase opens them.
//!
//! The object has a slot for each member, sealed to their decryption key and labelled with a
//! salted hash of it. Only the team knows those keys, and the slots are padded with dummies, so
//! nobody else can tell who is in the team or, closely, how many are.

use packmule_bundle::{EpochKey, Format, Hash, Key, OpeningKey, SealingKey, TeamId, random};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use zeroize::Zeroizing;

use crate::api::Result;

/// Slots and keys both come in multiples of this.
const PADDED: usize = 32;
const CONTEXT: &[u8] = b"bucket keys";

#[derive(Serialize, Deserialize)]
pub(crate) struct SealedKeys {
    salt: [u8; 16],
    slots: Vec<([u8; 8], ByteBuf)>,
    keys: ByteBuf,
}

impl Format for SealedKeys {
    const NAME: &'static str = "bucket's key object";
    const LIMIT: usize = 2 << 20;
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Keys {
    pub(super) team: TeamId,
    /// A hash of the readers to whom the last key was sealed.
    readers: Hash,
    /// Oldest first, behind `dummies` that seal nothing.
    keys: Vec<Key>,
    dummies: u8,
}

impl Format for Keys {
    const NAME: &'static str = "bucket's keys";
    const LIMIT: usize = SealedKeys::LIMIT;
}

fn digest(readers: &[SealingKey]) -> Hash {
    let readers: Vec<&[u8]> = readers.iter().map(|reader| &reader.as_bytes()[..]).collect();
    Hash::derive("packmule bucket readers", &readers)
}

fn label(salt: &[u8], reader: SealingKey) -> [u8; 8] {
    Hash::derive("packmule bucket slot", &[salt, reader.as_bytes()]).prefix()
}

impl Keys {
    pub(super) fn new(team: TeamId) -> Self {
        Self { team, readers: Hash::from_bytes(random()), keys: Vec::new(), dummies: 0 }
    }

    pub(super) fn are_for(&self, readers: &[SealingKey]) -> bool {
        self.readers == digest(readers)
    }

    /// Adds a new key, which only `readers` get. Returns the keys, and the object that holds them
    /// sealed.
    pub(super) fn renewed(mut self, readers: &[SealingKey]) -> Result<(Self, Vec<u8>)> {
        if self.dummies == 0 {
            self.keys.splice(..0, std::iter::repeat_with(Key::generate).take(PADDED));
            self.dummies = PADDED as u8;
        }
        self.keys.remove(0);
        self.keys.push(Key::generate());
        (self.dummies, self.readers) = (self.dummies - 1, digest(readers));

        let (salt, outer) = (random::<16>(), Key::generate());
        let nobody = std::iter::repeat_with(|| OpeningKey::from_seed(&Key::generate()).public());
        let all =
            readers.iter().copied().chain(nobody).take(readers.len().next_multiple_of(PADDED));
        // A member whose key is unsound must not keep the others from theirs.
        let slot = |to: SealingKey| {
            Some((label(&salt, to), to.seal(CONTEXT, outer.expose()).ok()?.into()))
        };
        let mut slots: Vec<_> = all.filter_map(slot).collect();
        slots.sort_unstable();
        let keys = outer.seal(CONTEXT, &Zeroizing::new(self.encode())).into();
        Ok((self, SealedKeys { salt, slots, keys }.encode()))
    }

    /// The keys in `object`, if they were sealed to `user` or to an earlier key of theirs.
    pub(super) fn open(object: &[u8], user: EpochKey) -> Result<Option<Self>> {
        let Some(SealedKeys { salt, slots, keys }) = unless_damaged(SealedKeys::decode(object))?
        else {
            return Ok(None);
        };
        let earlier = |key: &EpochKey| key.at(key.epoch().checked_sub(1)?);
        let epochs: Vec<_> = std::iter::successors(Some(user), earlier).collect();
        let plain = epochs.iter().rev().map(EpochKey::opening_key).find_map(|key| {
            let own = label(&salt, key.public());
            let (_, sealed) = slots.iter().find(|(label, _)| *label == own)?;
            let outer = Key::from_slice(&Zeroizing::new(key.open(CONTEXT, sealed).ok()?)).ok()?;
            outer.open(CONTEXT, &keys).ok().map(Zeroizing::new)
        });
        plain.map_or(Ok(None), |plain| unless_damaged(Self::decode(&plain)))
    }

    /// Seals the content of the object `name`.
    pub(super) fn seal(&self, name: &str, plain: &[u8]) -> Option<Vec<u8>> {
        Some(self.keys.last()?.seal(name.as_bytes(), plain))
    }

    pub(super) fn unseal(&self, name: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        let real = self.keys.iter().skip(self.dummies.into());
        real.rev().find_map(|key| key.open(name.as_bytes(), sealed).ok())
    }
}

/// Turns damage into `None`. Data from a later release stays an error, so that it is never
/// overwritten.
pub(super) fn unless_damaged<T>(decoded: Result<T, packmule_bundle::Error>) -> Result<Option<T>> {
    match decoded {
        Err(newer @ packmule_bundle::Error::Newer { .. }) => Err(newer.into()),
        decoded => Ok(decoded.ok()),
    }
}

#[cfg(test)]
mod tests {
    use packmule_bundle::Phrase;

    use super::*;

    #[test]
    fn a_later_member_opens_all_and_one_who_left_opens_nothing_new() {
        let [ana, ben] = [(); 2].map(|()| Phrase::generate().last_key().at(3).unwrap());
        let sealing = |key: &EpochKey| key.at(1).unwrap().opening_key().public();
        let new = Keys::new(TeamId::from_bytes([1; 16]));
        let (first, for_ana) = new.renewed(&[sealing(&ana)]).unwrap();
        let (second, for_ben) = first.clone().renewed(&[sealing(&ben)]).unwrap();
        let [old, new] = [&first, &second].map(|keys| keys.seal("name", b"entries").unwrap());

        let bens = Keys::open(&for_ben, ben.clone()).unwrap().unwrap();
        assert!([&old, &new].iter().all(|sealed| bens.unseal("name", sealed).is_some()));
        assert!(bens.unseal("another name", &new).is_none());
        assert!(Keys::open(&for_ben, ana.clone()).unwrap().is_none());
        assert!(Keys::open(&for_ana, ana.clone()).unwrap().unwrap().unseal("name", &new).is_none());

        let (_, for_both) = second.renewed(&[sealing(&ana), sealing(&ben)]).unwrap();
        assert_eq!(for_both.len(), for_ana.len());
    }
}
