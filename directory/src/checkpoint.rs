//! Checkpoints, which take what is dead out of the log.
//!
//! A checkpoint stands for all entries up to a cut. It has a short [outline](outline) of each, and
//! the operations that are still needed. Those fold as they always did, so a replica needs no second
//! form of its state, and an entry that comes late finds its place in the order.
//!
//! | step | who | when |
//! |---|---|---|
//! | propose | the admin's device with the lowest id | much of its log is [dead](select) |
//! | agree or refuse | every device that is not retired | it has built the checkpoint from its own log, and [compared](compare) the result |
//! | commit | the proposer | all have agreed |
//! | adopt | every device | it sees the commit |
//!
//! [`duty`] works out whose turn it is.
//!
//! Only a device that lacks part of the cut is sent the checkpoint, in [pieces](piece). A restored home
//! may have written to an rnode that was dropped, and writes that version again as it adopts the
//! checkpoint. Each holder's receipt follows that holder's agreement, so the home learns of the
//! checkpoint before it can call the version safe, and then [waits](View::checked_before_checkpoint).

pub(crate) mod compare;
pub(crate) mod duty;
mod load;
pub(crate) mod outline;
pub(crate) mod piece;
pub(crate) mod select;
pub(crate) mod trust;
pub(crate) mod write;

use std::collections::BTreeSet;

use packmule_bundle::{Hash, id_type};
use serde::{Deserialize, Serialize};

use self::piece::PieceHash;
use crate::{
    EntryId, Error, Level, View,
    db::{Be, Tx, encode},
    error::Result,
    log::{Author, Clock, Context, Dot, Stamp},
    tables::{CHAINS, STEPS},
};

id_type!(
    /// A checkpoint of the log, the same on every device.
    pub CheckpointId, 32, "checkpoint id"
);

/// All that a device with the history needs in order to build a checkpoint.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Proposal {
    /// The cut: these entries, and all that they had seen.
    pub(crate) heads: Vec<EntryId>,
    pub(crate) rank: Rank,
    /// A row of [`write::Kept`].
    #[serde(with = "serde_bytes")]
    pub(crate) kept: Vec<u8>,
    pub(crate) outline: Vec<PieceHash>,
    pub(crate) entries: Vec<PieceHash>,
}

impl Proposal {
    pub(crate) fn id(&self) -> CheckpointId {
        CheckpointId(*Hash::derive("packmule checkpoint", &[&encode(self)]).as_bytes())
    }

    /// With the header.
    pub(crate) fn pieces(&self) -> u32 {
        (1 + self.outline.len() + self.entries.len()) as u32
    }
}

/// A checkpoint outranks those that it covers. Of two that were made apart, the one that knows more
/// of the team wins.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Rank {
    pub(crate) team_entries: u32,
    pub(crate) entries: u32,
}

/// What a device says of a checkpoint. It counts from format level 2.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Step {
    Propose(Box<Proposal>),
    Agree(CheckpointId),
    Refuse(CheckpointId),
    Commit(CheckpointId),
    /// The version with this stamp was left out by a checkpoint, and has been written again.
    Rewritten(Stamp),
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum StepKind {
    Propose,
    Agree,
    Refuse,
    Commit,
    Rewritten,
}

impl Step {
    fn key(&self) -> (StepKind, CheckpointId) {
        match self {
            Self::Propose(proposal) => (StepKind::Propose, proposal.id()),
            Self::Agree(id) => (StepKind::Agree, *id),
            Self::Refuse(id) => (StepKind::Refuse, *id),
            Self::Commit(id) => (StepKind::Commit, *id),
            Self::Rewritten(at) => {
                (StepKind::Rewritten, CheckpointId(*Hash::of(&encode(at)).as_bytes()))
            }
        }
    }

    pub(crate) fn note(&self, tx: &mut Tx, context: &Context) -> Result<()> {
        let (kind, id) = self.key();
        match context.level > Level::FIRST {
            true => tx.put(&STEPS, &(kind, id, context.author.device), &context.dot),
            false => Ok(()),
        }
    }
}

/// The checkpoint that a replica's log starts with.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Base {
    pub(crate) id: CheckpointId,
    pub(crate) rank: Rank,
    pub(crate) cut: Clock,
    /// How many pieces hold the outline. They follow the header.
    pub(crate) outline: u32,
    pub(crate) pieces: u32,
    /// Those whose operations it has without their signatures.
    pub(crate) stripped: BTreeSet<Author>,
    /// Where it ends in the log file.
    pub(crate) end: u64,
}

impl View<'_> {
    /// The checkpoint that this replica's log starts with.
    pub fn checkpoint(&self) -> Option<CheckpointId> {
        self.base().map(|base| base.id)
    }

    pub(crate) fn base(&self) -> Option<&Base> {
        self.state.frontier.base.as_ref()
    }

    /// Whether a checkpoint of this `rank` and `id` is to replace the present one.
    pub(crate) fn is_outranked_by(&self, rank: Rank, id: CheckpointId) -> bool {
        self.base().is_none_or(|base| (rank, id) > (base.rank, base.id))
    }

    /// Whether some device has written the version `at` again.
    pub(crate) fn is_rewritten(&self, at: Stamp) -> Result<bool> {
        Ok(self.rows.scan(&STEPS, &Step::Rewritten(at).key())?.next().is_some())
    }

    pub(crate) fn entry_at(&self, dot: Dot) -> Result<EntryId> {
        let id = self.rows.get(&CHAINS, &(Be(dot.chain.into()), Be(dot.lamport)))?;
        id.ok_or_else(|| Error::Damaged("an entry is not in its chain".into()))
    }
}
