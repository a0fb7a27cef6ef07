//! Trying a user's keys on everything in some logs, whatever the ACLs and the tree say.

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::{Key, OpeningKey};
use serde_bytes::ByteBuf;

use crate::{
    EntryId, Identity, NodeId,
    edit::open_handed,
    keys::{KeyId, KeyRef, Purpose, Recipient, Wrap, first_key},
    log::{Op, entries_in},
    team::{Renewal, RenewedKey, TeamOp},
    tree::{Sealed, TreeOp},
};

/// All that is sealed in the logs that were added, in entries that took effect or not.
#[derive(Default)]
pub struct Ciphertexts {
    entries: BTreeSet<(EntryId, usize)>,
    /// Every key that is mentioned. A key that is not among them seals nothing.
    keys: BTreeSet<(NodeId, KeyId)>,
    wraps: Vec<Wrap>,
    versions: Vec<(NodeId, Sealed)>,
    /// Users' keys that were sealed to devices, by epoch.
    handed: Vec<(u16, ByteBuf)>,
    renewals: Vec<Renewal>,
}

impl Ciphertexts {
    /// Adds the bytes of a log file, which may be damaged.
    pub fn add_log(&mut self, file: &[u8]) {
        for (id, entry) in entries_in(file) {
            // A checkpoint has only some of an entry's operations.
            if self.entries.insert((id, entry.ops.len())) {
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
            Op::Team(op) => match *op {
                TeamOp::HandKey { epoch, sealed, .. } => self.handed.push((epoch, sealed)),
                TeamOp::Renew(renewal) => self.renewals.push(*renewal),
                _ => {}
            },
            _ => {}
        }
    }

    /// The sizes of the versions that someone with the secrets of `identity` can open.
    pub fn opened_by(&self, identity: &Identity) -> BTreeSet<u64> {
        let keys = self.keys_reached_from(identity);
        let opens = |(node, version): &&(NodeId, Sealed)| {
            let context = Purpose::Version(*node).context();
            keys.values().any(|key| key.open(&context, &version.secret).is_ok())
        };
        self.versions.iter().filter(opens).map(|(_, version)| version.size).collect()
    }

    /// Its own decryption keys, and all that it can get from the logs.
    fn opening_keys(&self, identity: &Identity) -> Vec<OpeningKey> {
        let handed: Vec<_> = self.handed.iter().map(|(epoch, sealed)| (*epoch, sealed)).collect();
        let chained = handed.iter().filter_map(|(_, sealed)| open_handed(identity, sealed));
        let chained: Vec<_> = chained.chain([identity.user_key.clone()]).collect();
        let epochs = self.wraps.iter().filter_map(|wrap| match wrap.to {
            Recipient::User(_, epoch) => Some(epoch),
            Recipient::Key(_) => None,
        });
        let in_use = epochs.collect::<BTreeSet<_>>().into_iter();
        let in_use = in_use.filter_map(|epoch| chained.iter().find_map(|key| key.at(epoch)));
        let renewed = self.renewals.iter().filter_map(|it| RenewedKey::open(it, identity, &handed));
        let keys = in_use.map(|key| key.opening_key()).chain(renewed.map(|key| key.opening));
        keys.chain([identity.opening_key()]).collect()
    }

    fn keys_reached_from(&self, identity: &Identity) -> BTreeMap<KeyId, Key> {
        let context = |wrap: &Wrap| Purpose::Key(wrap.key.0).context();
        let mut found = Vec::new();
        for opening in self.opening_keys(identity) {
            let to_users = self.wraps.iter().filter(|wrap| matches!(wrap.to, Recipient::User(..)));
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
