//! Trying a user's keys on everything in some logs, whatever the ACLs and the tree say.

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::{EpochKey, Key};

use crate::{
    EntryId, NodeId,
    keys::{KeyId, KeyRef, Purpose, Recipient, Wrap, first_key},
    log::{Op, entries_in},
    tree::{Sealed, TreeOp},
};

/// All that is sealed in the logs that were added, in entries that took effect or not.
#[derive(Default)]
pub struct Ciphertexts {
    entries: BTreeSet<EntryId>,
    /// Every key that is mentioned. A key that is not among them seals nothing.
    keys: BTreeSet<(NodeId, KeyId)>,
    wraps: Vec<Wrap>,
    versions: Vec<(NodeId, Sealed)>,
}

impl Ciphertexts {
    /// Adds the bytes of a log file, which may be damaged.
    pub fn add_log(&mut self, file: &[u8]) {
        for entry in entries_in(file) {
            if self.entries.insert(entry.id()) {
                entry.ops().for_each(|(_, op)| self.add(op));
            }
        }
    }

    fn add(&mut self, op: Op) {
        match op {
            Op::Wrap(wrap) => {
                self.keys.insert((wrap.key.0, wrap.key.1));
                if let Recipient::Key(KeyRef(node, key)) = wrap.to {
                    self.keys.insert((node, key));
                }
                self.wraps.push(wrap);
            }
            Op::Tree(TreeOp::Create { link, .. } | TreeOp::Move { link, .. }) => {
                self.keys.insert((link.parent, link.under));
            }
            Op::Tree(
                TreeOp::Write { node, version }
                | TreeOp::Repack { node, version, .. }
                | TreeOp::Restore { node, version: Some((_, version)) },
            ) => {
                self.keys.insert((node, version.key));
                self.versions.push((node, version));
            }
            _ => {}
        }
    }

    /// The sizes of the versions that someone with `user_key` can open.
    pub fn opened_by(&self, user_key: &EpochKey) -> BTreeSet<u64> {
        let keys = self.keys_reached_from(user_key);
        let opens = |(node, version): &&(NodeId, Sealed)| {
            let context = Purpose::Version(*node).context();
            keys.values().any(|key| key.open(&context, &version.secret).is_ok())
        };
        self.versions.iter().filter(opens).map(|(_, version)| version.size).collect()
    }

    fn keys_reached_from(&self, user_key: &EpochKey) -> BTreeMap<KeyId, Key> {
        let epoch_of = |wrap: &Wrap| match wrap.to {
            Recipient::User(_, epoch) => Some(epoch),
            Recipient::Key(_) => None,
        };
        let context = |wrap: &Wrap| Purpose::Key(wrap.key.0).context();
        let epochs: BTreeSet<_> = self.wraps.iter().filter_map(epoch_of).collect();
        let mut found = Vec::new();
        for opening in epochs.into_iter().filter_map(|it| Some(user_key.at(it)?.opening_key())) {
            let to_users = self.wraps.iter().filter(|wrap| epoch_of(wrap).is_some());
            let opened = to_users.flat_map(|wrap| opening.open(&context(wrap), &wrap.sealed));
            found.extend(opened.flat_map(|bytes| Key::from_slice(&bytes)));
        }
        let mut reached = BTreeMap::new();
        while let Some(key) = found.pop() {
            if reached.insert(KeyId::of(&key), key.clone()).is_some() {
                continue;
            }
            let opened = self.wraps.iter().flat_map(|wrap| key.open(&context(wrap), &wrap.sealed));
            found.extend(opened.flat_map(|bytes| Key::from_slice(&bytes)));
            let derived = self.keys.iter().map(|(node, id)| (first_key(&key, *node), *id));
            found.extend(derived.filter(|(key, id)| KeyId::of(key) == *id).map(|(key, _)| key));
        }
        reached
    }
}

/// The decryption key that a device has of its user.
pub fn user_key(identity: &crate::Identity) -> EpochKey {
    identity.user_key.clone()
}
