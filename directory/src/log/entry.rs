//! One entry as it is signed, stored and sent.

use packmule_bundle::{DeviceId, Format, Hash, Signed, Statement, UserId, id_type};
use serde::{Deserialize, Serialize};

use super::{Author, Clock, Context, Dot};
use crate::{
    Error, Level, checkpoint::Step, db::encode, error::Result, holdings::Record, keys::Wrap,
    team::TeamOp, tree::TreeOp,
};

id_type!(
    /// The hash of a directory entry.
    pub EntryId, 32, "entry id"
);

/// The most bytes in an entry. A version names each of its packs, so this allows files of 1 TiB.
pub const MAX_ENTRY: usize = 6 << 20;
pub(crate) const MAX_OPS: usize = 1024;
pub(crate) const MAX_PARENTS: usize = 256;
/// The first byte of an [`Op::Team`], an [`Op::Level`] and an [`Op::Checkpoint`].
const TEAM_TAG: u32 = 0;
const LEVEL_TAG: u8 = 4;
const STEP_TAG: u8 = 5;

/// One change. New kinds go at the end of their enum; a replica passes over those it cannot decode.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Op {
    Team(Box<TeamOp>),
    Tree(TreeOp),
    Wrap(Wrap),
    Record(Record),
    /// The author works at this format level from this entry on. It counts only as the first.
    Level(Level),
    Checkpoint(Step),
}

impl Op {
    /// Whether `bytes` start like a wrap or a record, which cannot keep a pack in use.
    pub(crate) fn is_fact(bytes: &[u8]) -> bool {
        matches!(bytes.first(), Some(2 | 3))
    }

    pub(crate) fn is_step(bytes: &[u8]) -> bool {
        bytes.first() == Some(&STEP_TAG)
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        match postcard::take_from_bytes(bytes) {
            Ok((op, [])) => Some(op),
            _ => None,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Body {
    pub(crate) user: UserId,
    pub(crate) parents: Vec<EntryId>,
    /// Milliseconds since 1970 by the author's clock. It decides only who keeps a name.
    pub(crate) time: i64,
    pub(crate) salt: [u8; 8],
    /// Operations, each behind its length.
    #[serde(with = "serde_bytes")]
    pub(crate) ops: Vec<u8>,
}

impl Format for Body {
    const NAME: &'static str = "directory entry";
    const LIMIT: usize = MAX_ENTRY - 128;
}

impl Statement for Body {}

impl Body {
    /// The start of every id that the entry makes. No other device can make the same.
    pub(crate) fn mark(&self, device: DeviceId) -> [u8; 12] {
        Hash::derive("packmule entry mark", &[device.as_bytes(), &self.salt]).prefix()
    }

    pub(crate) fn push(&mut self, op: &Op) {
        self.ops.extend(encode(&serde_bytes::ByteBuf::from(encode(op))));
    }

    pub(crate) fn context(
        &self,
        device: DeviceId,
        dot: Dot,
        clock: Clock,
        level: Level,
    ) -> Context {
        Context {
            author: Author { device, user: self.user },
            dot,
            clock,
            level,
            mark: self.mark(device),
            time: self.time,
        }
    }

    /// The format level that it declares, which may be one that this release does not know.
    pub(crate) fn declared_level(&self) -> Option<Level> {
        // Matched as bytes, since decoding another kind of operation may check signatures.
        match self.frames().next()? {
            (_, &[LEVEL_TAG, level]) => Some(Level(level)),
            _ => None,
        }
    }

    /// The operations that this release knows, each with its position.
    pub(crate) fn ops(&self) -> impl Iterator<Item = (u16, Op)> {
        self.frames().filter_map(|(index, bytes)| Some((index, Op::decode(bytes)?)))
    }

    /// The bytes of every operation, known or not, each with its position.
    pub(crate) fn frames(&self) -> impl Iterator<Item = (u16, &[u8])> {
        let mut rest = &self.ops[..];
        (0..MAX_OPS as u16).zip(std::iter::from_fn(move || {
            let (op, after) = postcard::take_from_bytes::<&[u8]>(rest).ok()?;
            rest = after;
            Some(op)
        }))
    }

    /// Whether a checkpoint keeps it whole, so that nobody can make up who is in the team.
    pub(crate) fn needs_signature(&self) -> bool {
        // An operation's tag can be spelt in more than one byte.
        let is_team =
            |op: &[u8]| postcard::take_from_bytes(op).is_ok_and(|it: (u32, _)| it.0 == TEAM_TAG);
        self.declared_level().is_some() || self.frames().any(|(_, op)| is_team(op))
    }
}

/// Ties a statement signed with a phrase to one place in the log, so that it cannot be backdated.
pub(crate) fn parents_digest(parents: &[EntryId]) -> Hash {
    Hash::derive("packmule entry parents", &[&encode(&parents)])
}

pub(crate) struct Entry(pub(crate) Signed<Body>);

impl std::ops::Deref for Entry {
    type Target = Body;

    fn deref(&self) -> &Body {
        &self.0
    }
}

impl Entry {
    /// Reads an entry from outside.
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let entry = Self(Signed::decode(bytes)?);
        if entry.0.parents.len() > MAX_PARENTS {
            return Err(Error::Invalid(format!(
                "a directory entry has more than {MAX_PARENTS} parents"
            )));
        }
        Ok(entry)
    }

    pub(crate) fn id(&self) -> EntryId {
        EntryId(*self.0.digest().as_bytes())
    }

    pub(crate) fn into_parts(self) -> (EntryId, Body) {
        (self.id(), self.0.into_statement())
    }

    pub(crate) fn author(&self) -> Author {
        Author { device: self.0.signer().device_id(), user: self.0.user }
    }
}
