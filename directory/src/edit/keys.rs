//! Choosing a key to seal with, and getting every key to those who may have it.

use packmule_bundle::{Key, SealingKey, UserId};

use super::Editor;
use crate::{
    Error, NodeId,
    error::Result,
    keys::{KeyId, KeyOrigin, KeyRef, Purpose, Recipient, Wrap},
    log::{Author, Op},
    tables::{UNTENDED, WRAPS},
    tree::{Node, TreeOp},
};

/// How many of an rnode's newest keys are tried before a new one is made.
const TRIED: usize = 3;

/// Someone whom an rnode's keys must reach.
#[derive(Clone, Copy)]
enum Audience {
    User(UserId, u16, SealingKey),
    /// Whoever reads this folder.
    Folder(NodeId),
}

impl Editor<'_, '_, '_> {
    /// A key of `id` that nobody outside its ACL is known to hold, made now if there is none.
    /// `None` if one is needed and the user may not write there.
    pub(super) fn private_key(&mut self, id: NodeId) -> Result<Option<(KeyRef, Key)>> {
        if let Some(known) = self.private.get(&id) {
            return Ok(Some(known.clone()));
        }
        self.anchor(id)?;
        let view = self.view();
        let Some(node) = view.rules().node(id)? else { return Ok(None) };
        let (acl, mut found) = (view.rules().acl(id)?, None);
        for at in node.keys.iter().rev().take(TRIED).map(|(key, _)| KeyRef(id, *key)) {
            if found.is_none() && view.is_private(at, &acl)? {
                found = view.key(at)?.map(|key| (at, key));
            }
        }
        if found.is_none() {
            found = self.new_key(id, &node)?;
        }
        if let Some(found) = found.as_ref().filter(|_| node.folder && self.private.len() < 4096) {
            self.private.insert(id, found.clone());
        }
        Ok(found)
    }

    /// Makes the user's home or outbox, if `id` is one and this is the first write to it.
    pub(super) fn anchor(&mut self, id: NodeId) -> Result<()> {
        match self.view().rules().node(id)?.map_or_else(|| self.view().own_anchor(id), |_| None) {
            Some(anchor) => self.emit(Op::Tree(TreeOp::Anchor(anchor))).map(drop),
            None => Ok(()),
        }
    }

    fn new_key(&mut self, id: NodeId, node: &Node) -> Result<Option<(KeyRef, Key)>> {
        let key = Key::generate();
        let at = KeyRef(id, KeyId::of(&key));
        if !self.emit(Op::Tree(TreeOp::NewKey { node: id, key: at.1 }))? {
            return Ok(None);
        }
        self.hand_out_new(at, &key)?;
        // Under the new key go the old ones, so that a new reader needs just one.
        for old in node.keys.iter().map(|(key, _)| KeyRef(id, *key)) {
            if !is_chained(old, node, &self.reached(old)?)
                && let Some(old_key) = self.view().key(old)?
            {
                self.wrap_under(old, &old_key, at, &key)?;
            }
        }
        Ok(Some((at, key)))
    }

    /// Wraps a key that was just made for all of its rnode's audience.
    pub(super) fn hand_out_new(&mut self, at: KeyRef, key: &Key) -> Result<()> {
        let Some(node) = self.view().rules().node(at.0)? else { return Ok(()) };
        self.reach(at, Some(key), self.audience(at.0, &node), Vec::new())
    }

    fn audience(&self, id: NodeId, node: &Node) -> Vec<Audience> {
        let roster = self.view().roster();
        let user = |user| {
            let is_me = user == self.view().me();
            let member = if is_me { roster.file_user(user) } else { roster.named_user(user) };
            let (epoch, sealing) = member?.current_key()?;
            Some(Audience::User(user, epoch, sealing))
        };
        match &node.acl {
            _ if id == NodeId::ROOT => {
                let is_trusted = |id: &UserId| *id == self.view().me() || !roster.is_held_back(*id);
                roster
                    .members()
                    .map(|member| member.id)
                    .filter(|id| !roster.guests.contains(*id))
                    .filter(is_trusted)
                    .filter_map(user)
                    .collect()
            }
            None => {
                let users = node.shares.keys().copied().filter_map(user);
                users.chain(node.parent().map(Audience::Folder)).collect()
            }
            Some(acl) => {
                let users =
                    acl.owner.into_iter().chain(acl.grants.users.keys().copied()).filter_map(user);
                users.chain(acl.grants.world.map(|_| Audience::Folder(NodeId::ROOT))).collect()
            }
        }
    }

    /// Wraps the key `at` for those in `audience` whom it has not `reached`, if this device has it.
    fn reach(
        &mut self,
        at: KeyRef,
        key: Option<&Key>,
        mut audience: Vec<Audience>,
        mut reached: Vec<Recipient>,
    ) -> Result<()> {
        while let Some(next) = audience.pop() {
            if self.is_reached(next, &reached)? {
                continue;
            }
            let Some(key) =
                key.cloned().map_or_else(|| self.view().key(at), |key| Ok(Some(key)))?
            else {
                return Ok(());
            };
            match next {
                Audience::Folder(folder) => match self.private_key(folder)? {
                    Some((under, folder_key)) => self.wrap_under(at, &key, under, &folder_key)?,
                    // Who writes by a share has no key of the folder, and goes to its readers.
                    None if self.view().rules().writes(self.view().me(), at.0)? => {
                        let node = self.view().rules().node(folder)?;
                        audience.extend(node.iter().flat_map(|node| self.audience(folder, node)));
                    }
                    None => {}
                },
                Audience::User(user, epoch, sealing) => {
                    let to = Recipient::User(user, epoch);
                    // A device that lacks its user's newest key must still read what it writes.
                    let is_behind = user == self.view().me() && self.view().lacks_user_key();
                    let own = is_behind.then_some(self.writer.state.identity.certificate.sealing);
                    let context = Purpose::Key(at.0).context();
                    for sealing in own.into_iter().chain([sealing]) {
                        // A user who published an unusable key must not keep the others from theirs.
                        if let Ok(sealed) = sealing.seal(&context, key.expose()) {
                            self.emit(Op::Wrap(Wrap { key: at, to, sealed }))?;
                        }
                    }
                    reached.push(to);
                }
            }
        }
        Ok(())
    }

    fn is_reached(&self, audience: Audience, reached: &[Recipient]) -> Result<bool> {
        Ok(match audience {
            Audience::User(user, ..) => {
                reached.iter().any(|to| matches!(to, Recipient::User(other, _) if *other == user))
            }
            Audience::Folder(folder) => self.view().rules().node(folder)?.is_some_and(|node| {
                let is_own = |under: &KeyRef| under.0 == folder && node.has_key(under.1);
                reached.iter().any(|to| matches!(to, Recipient::Key(under) if is_own(under)))
            }),
        })
    }

    fn wrap_under(&mut self, at: KeyRef, key: &Key, under: KeyRef, outer: &Key) -> Result<()> {
        let sealed = outer.seal(&Purpose::Key(at.0).context(), key.expose());
        self.emit(Op::Wrap(Wrap { key: at, to: Recipient::Key(under), sealed })).map(drop)
    }

    /// Whom the key was wrapped for by its present readers. Anyone else's wrap may be rubbish.
    fn reached(&self, at: KeyRef) -> Result<Vec<Recipient>> {
        let (view, mut reached) = (self.view(), Vec::new());
        let acl = view.rules().acl(at.0)?;
        for row in view.rows.scan(&WRAPS, &at)? {
            let ((_, to, (device, _)), wrap) = row?;
            let reads = view.key_holder(wrap.by, &acl).is_some();
            if reads && view.roster().is_current(Author { device, user: wrap.by }) {
                reached.push(to);
            }
        }
        Ok(reached)
    }

    /// Wraps the keys of `id` that this device has for those of its audience who lack them.
    pub(super) fn hand_out(&mut self, id: NodeId) -> Result<()> {
        let Some(node) = self.view().rules().node(id)? else { return Ok(()) };
        if self.view().right(id)?.is_none() {
            return Ok(());
        }
        for &(key, origin) in &node.keys {
            let at = KeyRef(id, key);
            let mut reached = self.reached(at)?;
            if is_chained(at, &node, &reached) {
                continue;
            }
            if let KeyOrigin::Derived(from) = origin {
                reached.push(Recipient::Key(from));
            }
            self.reach(at, None, self.audience(id, &node), reached)?;
        }
        Ok(())
    }

    /// Catches up on what no single writer could have done: keys for new members, and for grants
    /// and moves that were concurrent with a new key.
    pub(super) fn hand_out_keys(&mut self) -> Result<()> {
        let state = &self.writer.state;
        let able = state.roster.is_current(state.author)
            && state.roster.why_out().is_none()
            && state.roster.file_user(state.author.user).is_some();
        loop {
            let next = self.view().rows.scan(&UNTENDED, &())?.next().transpose()?;
            let Some((id, ())) = next else { return Ok::<_, Error>(()) };
            if able {
                self.hand_out(id)?;
            }
            self.writer.tx.remove(&UNTENDED, &id)?;
        }
    }
}

/// Whether the key is wrapped under a later one of the same rnode.
fn is_chained(at: KeyRef, node: &Node, reached: &[Recipient]) -> bool {
    let mut later = node.keys.iter().skip_while(|(key, _)| *key != at.1).skip(1);
    later.any(|(key, _)| reached.contains(&Recipient::Key(KeyRef(at.0, *key))))
}
