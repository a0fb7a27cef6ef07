//! Changes made on this device. Each operation goes through the same checks as one from a peer,
//! and takes effect at once, so later ones in the same edit see it.

mod access;
mod carry_over;
mod contested;
mod copied_rights;
mod files;
mod history;
mod keys;
mod level;
mod removal;
mod team;
mod user_key;

use std::collections::HashMap;

use packmule_bundle::{Key, PackId, SigningKey, random};

pub use self::files::Content;
pub(crate) use self::user_key::open_handed;
use crate::{
    Error, NodeId, Record, View,
    checkpoint::Step,
    error::Result,
    keys::KeyRef,
    log::{Body, Context, Entry, EntryId, MAX_ENTRY, MAX_OPS, MAX_PARENTS, Op, Stamp},
    tables::UNDO,
    tree::{Applier, Cause, Journal, TreeOp, Undo},
    writer::Writer,
};

/// An entry is closed at this size, so that a short contact carries whole ones.
const FULL: usize = 64 << 10;
/// The operations that always fit in one entry [together](Editor::together).
const TOGETHER: usize = 128;

/// The entry being filled.
struct Open {
    body: Body,
    context: Context,
    undo: Undo,
    ops: u16,
    in_tree: bool,
    /// Of the removals that are added next.
    cause: Option<Cause>,
}

/// Writes to the directory as this device. A method that fails may be followed by others.
pub struct Editor<'w, 'a, 't> {
    writer: &'w mut Writer<'a, 't>,
    time: i64,
    signing: Option<SigningKey>,
    open: Option<Open>,
    /// The size at which the open entry is closed.
    full: usize,
    /// Keys of folders that were found fit to seal with, until access changes.
    private: HashMap<NodeId, (KeyRef, Key)>,
}

impl<'w, 'a, 't> Editor<'w, 'a, 't> {
    pub(crate) fn new(writer: &'w mut Writer<'a, 't>, time: i64) -> Self {
        Self { writer, time, signing: None, open: None, full: FULL, private: HashMap::new() }
    }

    /// The directory, with the changes so far.
    pub fn view(&self) -> View<'_> {
        self.writer.view()
    }

    /// Keeps a `change` to a few rnodes in one entry, so that neither a crash nor a short contact
    /// leaves half of it. One of over 128 operations or 192 KiB may still be split.
    pub fn together<T, E: From<Error>>(
        &mut self,
        change: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        if self.full > FULL {
            return change(self);
        }
        if self.open.as_ref().is_some_and(|open| usize::from(open.ops) + TOGETHER > MAX_OPS) {
            self.finish()?;
        }
        self.full = 4 * FULL;
        let result = change(self);
        self.full = FULL;
        if self.open.as_ref().is_some_and(|open| open.body.ops.len() >= FULL) {
            self.finish()?;
        }
        result
    }

    /// Adds a layout, a receipt or an arrival.
    pub fn record(&mut self, record: Record) -> Result<()> {
        self.emit(Op::Record(record)).map(drop)
    }

    /// Writes an entry even if nothing else is changed, which shows what this device has seen.
    pub fn confirm(&mut self) -> Result<()> {
        self.entry().map(drop)
    }

    /// Gives up `pack`, unless a version uses it: it was stored for a write that never finished.
    pub fn abandon(&mut self, pack: PackId) -> Result<()> {
        self.emit(Op::Tree(TreeOp::Abandon(pack))).map(drop)
    }

    /// Says `step` in an entry of its own, which a checkpoint's header can carry.
    pub(crate) fn take_step(&mut self, step: Step) -> Result<()> {
        self.finish()?;
        self.emit(Op::Checkpoint(step))?;
        self.finish()
    }

    /// Does what the team needs of this device after news: follows the format level, hands out
    /// keys, undeletes what a first-level delete should have left, and shows that it has seen packs released.
    pub(crate) fn tend(&mut self) -> Result<()> {
        self.keep_up_with_level()?;
        self.undelete_contested()?;
        self.witness()?;
        if !self.writer.state.identity.is_locked() {
            self.tend_user_key()?;
            self.hand_out_keys()?;
        }
        // Heads are announced to every peer, so a flood of forks is gathered under one entry.
        let is_frayed = self.writer.state.frontier.heads.len() > MAX_PARENTS;
        if is_frayed || self.view().holding_up_reclaim()?.contains(&self.view().device()) {
            self.entry()?;
        }
        Ok(())
    }

    fn sign<T: packmule_bundle::Statement>(&mut self, statement: T) -> packmule_bundle::Signed<T> {
        self.signing.get_or_insert_with(|| self.writer.state.identity.signing_key()).sign(statement)
    }

    fn begin(&self, parents: Vec<EntryId>) -> Result<Open> {
        let (state, past) = (&self.writer.state, self.view().past_of(&parents)?);
        let (mut clock, level) =
            past.ok_or_else(|| Error::Damaged("a head of the log is not in the index".into()))?;
        let dot = state.frontier.next_dot(state.author, &clock);
        clock.add(dot);
        let body = Body {
            user: state.author.user,
            parents,
            time: self.time,
            salt: random(),
            ops: Vec::new(),
        };
        let context = body.context(state.author.device, dot, clock, level);
        Ok(Open { body, context, undo: Undo::default(), ops: 0, in_tree: false, cause: None })
    }

    /// The entry being filled. It has seen all others, so it is the last in the order.
    fn entry(&mut self) -> Result<&mut Open> {
        let open = match self.open.take() {
            Some(open) => open,
            None => loop {
                let heads = &self.writer.state.frontier.heads;
                let open = self.begin(heads.iter().take(MAX_PARENTS).copied().collect())?;
                if heads.len() <= MAX_PARENTS {
                    break open;
                }
                self.close(open)?;
            },
        };
        Ok(self.open.insert(open))
    }

    /// The stamp that the next operation will have.
    pub(crate) fn next_stamp(&mut self) -> Result<Stamp> {
        self.entry().map(|open| open.context.stamp(open.ops))
    }

    /// Applies `op` and adds it to the entry. If it is not allowed, does neither and returns false.
    fn emit(&mut self, op: Op) -> Result<bool> {
        if matches!(&op, Op::Tree(op) if !matches!(op, TreeOp::Abandon(_))) {
            self.view().check_in_team()?;
        }
        let fresh = self.open.is_none();
        self.entry()?;
        let (Some(open), writer) = (&mut self.open, &mut *self.writer) else { return Ok(false) };
        let start = open.body.ops.len();
        open.body.push(&op);
        let mut allowed = Ok(true);
        if open.body.ops.len() > MAX_ENTRY - 2 * FULL {
            allowed = Err(Error::Invalid("a file is larger than the limit of 1 TiB".into()));
        } else if let Op::Tree(op) = &op {
            let role = writer
                .state
                .roster
                .role_at(open.context.author, open.context.dot)
                .filter(|role| role.uses_files());
            let mut undo = Undo::default();
            let journal =
                Journal { tx: writer.tx, undo: &mut undo, context: &open.context, index: open.ops };
            if (Applier { journal, guests: &writer.state.roster.guests, role, cause: open.cause })
                .apply(op)?
            {
                if let TreeOp::Cause(cause) = op {
                    open.cause = Some(*cause);
                }
                open.undo.extend(undo);
                (open.in_tree, writer.changes.tree) = (true, true);
                writer.changes.add_applied(op);
            } else {
                undo.run(writer.tx)?;
                allowed = Ok(false);
            }
        }
        if !matches!(allowed, Ok(true)) {
            open.body.ops.truncate(start);
            self.open.take_if(|_| fresh);
            return allowed;
        }
        writer.note(&op, &open.context, open.ops)?;
        open.ops += 1;
        // The roster follows whole entries only.
        if usize::from(open.ops) == MAX_OPS
            || open.body.ops.len() >= self.full
            || matches!(op, Op::Team(_))
        {
            self.finish()?;
        }
        Ok(true)
    }

    /// Signs the open entry and puts it in the log.
    pub(crate) fn finish(&mut self) -> Result<()> {
        self.open.take().map_or(Ok(()), |open| self.close(open))
    }

    fn close(&mut self, open: Open) -> Result<()> {
        let entry = Entry(self.sign(open.body));
        let order = self.writer.link(&entry, &open.context, None, open.in_tree)?;
        if open.in_tree {
            self.writer.tx.put(&UNDO, &order, &open.undo)?;
        }
        if self.writer.roster_due {
            self.private.clear();
            self.writer.update_roster()?;
            self.writer.fold()?;
        }
        Ok(())
    }

    /// Signs `ops` unchecked, as a changed client would, naming `parents` as all it has seen.
    #[cfg(test)]
    pub(crate) fn forge(
        &mut self,
        parents: Vec<EntryId>,
        ops: impl FnOnce(&Context) -> Vec<Op>,
    ) -> Vec<u8> {
        let mut open = self.begin(parents).unwrap();
        ops(&open.context).iter().for_each(|op| open.body.push(op));
        self.sign(open.body).encode()
    }

    /// Signs one operation that is given as bytes, as a later release might.
    #[cfg(test)]
    pub(crate) fn forge_bytes(&mut self, parents: Vec<EntryId>, op: &[u8]) -> Vec<u8> {
        let mut open = self.begin(parents).unwrap();
        open.body.ops = crate::db::encode(&serde_bytes::Bytes::new(op));
        self.sign(open.body).encode()
    }

    /// Signs an entry with the stamps of `entry` and other operations, which is folded before it.
    #[cfg(test)]
    pub(crate) fn forge_twin(&mut self, entry: &Entry, change: impl Fn(Op) -> Op) -> Vec<u8> {
        let twins = (0..).map(|time| {
            let mut body =
                Body { time, parents: entry.0.parents.clone(), ops: Vec::new(), ..*entry.0 };
            entry.ops().for_each(|(_, op)| body.push(&change(op)));
            Entry(self.sign(body))
        });
        twins.into_iter().find(|twin| twin.id() < entry.id()).unwrap().0.encode()
    }
}
