//! Keys follow the tree. An rnode's first key is derived from its folder's; any other is wrapped,
//! under the folder's key or to users. The log shows every wrap, so any replica can tell who may
//! hold a key without holding it itself.

use std::{
    collections::{HashMap, HashSet},
    sync::Mutex,
};

use packmule_bundle::{DeviceId, Hash, Key, UserId, id_type};
use packmule_env::sync::lock;
use serde::{Deserialize, Serialize};

use crate::{
    Acl, Member, NodeId, View,
    db::{Tx, encode},
    error::Result,
    log::{Author, Context, Stamp},
    tables::{UNTENDED, WRAPS},
    team::{Event, TeamOp},
    tree::{MAX_DEPTH, Tag},
};

id_type!(
    /// The hash of a key, so that nobody can pass another off for it.
    pub(crate) KeyId, 16, "key id"
);

/// The most keys followed to open one, which keeps a hostile chain of wraps off the stack.
const MAX_STEPS: usize = 2 * MAX_DEPTH;

impl KeyId {
    pub(crate) fn of(key: &Key) -> Self {
        Self(Hash::derive("packmule key id", &[key.expose()]).prefix())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct KeyRef(pub(crate) NodeId, pub(crate) KeyId);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum KeyOrigin {
    Derived(KeyRef),
    Made(Author),
    /// Made without the right to, by anyone, and then used by a writer who could not know.
    Adopted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Recipient {
    /// With the epoch of the user's key. A device that lacks that key adds a wrap for itself.
    User(UserId, u16),
    Key(KeyRef),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Wrap {
    pub(crate) key: KeyRef,
    pub(crate) to: Recipient,
    #[serde(with = "serde_bytes")]
    pub(crate) sealed: Vec<u8>,
}

/// The device that made a wrap, and the hash of its sealed bytes.
pub(crate) type WrapId = (DeviceId, [u8; 12]);

#[derive(Serialize, Deserialize)]
pub(crate) struct WrapRow {
    stamp: Stamp,
    pub(crate) by: UserId,
    sealed: serde_bytes::ByteBuf,
}

impl Wrap {
    /// Allowed or not, a wrap that is in the log has given the key away, so every one is noted.
    pub(crate) fn note(&self, tx: &mut Tx, context: &Context, stamp: Stamp) -> Result<()> {
        if self.sealed.len() > 128 {
            return Ok(());
        }
        let row = WrapRow { stamp, by: context.author.user, sealed: self.sealed.clone().into() };
        let by = (context.author.device, Hash::of(&self.sealed).prefix());
        tx.put_max(&WRAPS, &(self.key, self.to, by), &row)?;
        tx.put(&UNTENDED, &self.key.0, &())
    }
}

/// What a thing is sealed as, and for which rnode, so that it cannot be replayed as another.
#[derive(Clone, Copy, Serialize)]
pub(crate) enum Purpose {
    Key(NodeId),
    Name(NodeId),
    Version(NodeId),
}

impl Purpose {
    pub(crate) fn context(self) -> Vec<u8> {
        encode(&self)
    }
}

pub(crate) fn first_key(folder: &Key, child: NodeId) -> Key {
    folder.derive("packmule child key", child.as_bytes())
}

pub(crate) fn tag(folder: &Key, name: &[u8]) -> Tag {
    Hash::derive("packmule name tag", &[folder.expose(), name]).prefix()
}

/// Keys opened lately, to spare a public-key operation for every request.
#[derive(Default)]
pub(crate) struct Keyring(Mutex<HashMap<KeyRef, Key>>);

impl Keyring {
    const MAX: usize = 4096;

    pub(crate) fn clear(&self) {
        lock(&self.0).clear();
    }

    fn keep(&self, at: KeyRef, key: &Key) {
        let mut keys = lock(&self.0);
        if keys.len() == Self::MAX {
            keys.clear();
        }
        keys.insert(at, key.clone());
    }
}

impl View<'_> {
    /// The key, if this device's secrets lead to it. No ACL is asked.
    pub(crate) fn key(&self, at: KeyRef) -> Result<Option<Key>> {
        self.check_unlocked()?;
        self.find_key(at, &mut HashSet::new(), 0)
    }

    fn find_key(
        &self,
        at: KeyRef,
        tried: &mut HashSet<KeyRef>,
        steps: usize,
    ) -> Result<Option<Key>> {
        if let Some(key) = lock(&self.keyring.0).get(&at) {
            return Ok(Some(key.clone()));
        }
        if steps > MAX_STEPS || !tried.insert(at) {
            return Ok(None);
        }
        let genuine = |key: &Key| KeyId::of(key) == at.1;
        let mut found = match self.origin(at)? {
            Some(KeyOrigin::Derived(from)) => self
                .find_key(from, tried, steps + 1)?
                .map(|key| first_key(&key, at.0))
                .filter(genuine),
            _ => None,
        };
        if found.is_none() {
            let context = Purpose::Key(at.0).context();
            for row in self.rows.scan(&WRAPS, &at)? {
                let ((_, to, (by, _)), WrapRow { sealed, .. }) = row?;
                let opened = match to {
                    Recipient::User(user, epoch) if user == self.me() => {
                        self.open_as_user(epoch, &context, &sealed).or_else(|| {
                            let own = Some(&self.state.identity).filter(|_| by == self.device())?;
                            own.opening_key().open(&context, &sealed).ok()
                        })
                    }
                    Recipient::User(..) => None,
                    Recipient::Key(under) => self
                        .find_key(under, tried, steps + 1)?
                        .and_then(|key| key.open(&context, &sealed).ok()),
                };
                found = opened
                    .and_then(|bytes| Key::from_slice(&zeroize::Zeroizing::new(bytes)).ok())
                    .filter(genuine);
                if found.is_some() {
                    break;
                }
            }
        }
        Ok(found.inspect(|key| self.keyring.keep(at, key)))
    }

    /// Opens what was sealed to the user's key of `epoch`, if this device has that.
    pub(crate) fn open_as_user(
        &self,
        epoch: u16,
        context: &[u8],
        sealed: &[u8],
    ) -> Option<Vec<u8>> {
        if let Some(key) = self.user_key().at(epoch) {
            return key.opening_key().open(context, sealed).ok();
        }
        let mut renewed = self.state.renewed.iter().filter(|key| key.epoch == epoch);
        renewed.find_map(|key| key.opening.open(context, sealed).ok())
    }

    /// Whether this device lacks the key that the team now seals to its user with.
    pub fn lacks_user_key(&self) -> bool {
        self.roster().member(self.me()).is_some_and(|member| match member.renewed {
            Some((_, sealing)) => {
                self.state.renewed.iter().all(|it| it.opening.public() != sealing)
            }
            None => self.user_key().epoch() < member.epoch,
        })
    }

    /// A retired device that took one of the user's keys with it. What was sealed to that key opens
    /// once the phrase is given, by retiring the device again.
    pub fn user_key_lost_with(&self) -> Option<DeviceId> {
        let (roster, me) = (self.roster(), self.me());
        let active = || roster.devices().filter(|it| it.user == me && !it.retired);
        let is_active = |event: &Event| active().any(|it| it.id == event.context.author.device);
        let (lost, _) = self.state.unopened_renewals().find(|(made, renewal)| {
            let is_handed = active().flat_map(|it| &it.handed).any(|it| it.0 == renewal.epoch);
            // If the phrase did not open it, a thief made it.
            let was_tried = self.state.events.iter().any(|event| {
                matches!(event.op, TeamOp::Rekey(_))
                    && event.context.clock.covers(made.context.dot)
                    && is_active(event)
            });
            !is_active(made) && !is_handed && !was_tried
        })?;
        Some(lost.context.author.device)
    }

    /// The member `user`, if this device would give them a key of what has `acl`.
    pub(crate) fn key_holder(&self, user: UserId, acl: &Acl) -> Option<&Member> {
        let is_named = (acl.owner == Some(user) || acl.grants.users.contains_key(&user))
            && self.roster().named_user(user).is_some();
        let is_trusted = is_named || user == self.me() || !self.roster().is_held_back(user);
        self.roster().file_user(user).filter(|_| is_trusted && acl.right(user).is_some())
    }

    fn origin(&self, at: KeyRef) -> Result<Option<KeyOrigin>> {
        let Some(node) = self.rules().shared(at.0)? else { return Ok(None) };
        Ok(node.keys.iter().find(|(id, _)| *id == at.1).map(|(_, origin)| *origin))
    }

    pub(crate) fn unseal(
        &self,
        at: KeyRef,
        purpose: Purpose,
        sealed: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        Ok(self.key(at)?.and_then(|key| key.open(&purpose.context(), sealed).ok()))
    }

    /// Whether, as far as the log shows, only readers under `acl` can hold the key, now and
    /// whoever else is let into the team or into other folders later.
    pub(crate) fn is_private(&self, at: KeyRef, acl: &Acl) -> Result<bool> {
        let roster = self.roster();
        let reader = |user| self.key_holder(user, acl);
        let holds = |author: Author| roster.is_current(author) && reader(author.user).is_some();
        // The rnodes whose later readers will be readers here too.
        let mut kin = HashSet::<_>::from_iter(acl.grants.world.map(|_| NodeId::ROOT));
        self.rules().climb(at.0, |id, node| {
            kin.insert(id);
            node.acl.as_ref().map(drop)
        })?;
        let (mut open, mut seen) = (vec![at], HashSet::from([at]));
        while let Some(at) = open.pop() {
            if !kin.contains(&at.0) {
                return Ok(false);
            }
            let mut sources = Vec::new();
            match self.origin(at)? {
                Some(KeyOrigin::Derived(from)) => sources.push(from),
                Some(KeyOrigin::Made(by)) if holds(by) => {}
                Some(KeyOrigin::Made(_) | KeyOrigin::Adopted) | None => return Ok(false),
            }
            for row in self.rows.scan(&WRAPS, &at)? {
                let ((_, to, (device, _)), wrap) = row?;
                match to {
                    // Whoever wrapped it had it, whatever they said of its origin.
                    _ if !holds(Author { device, user: wrap.by }) => return Ok(false),
                    Recipient::Key(under) => sources.push(under),
                    Recipient::User(user, epoch)
                        if reader(user)
                            .and_then(Member::current_key)
                            .is_some_and(|(current, _)| epoch == current) => {}
                    Recipient::User(..) => return Ok(false),
                }
            }
            open.extend(sources.into_iter().filter(|source| seen.insert(*source)));
        }
        Ok(true)
    }
}
