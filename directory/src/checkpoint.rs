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
//! Only a device that lacks part of the cut is sent the checkpoint, in [pieces](piece). A restored home
//! may have written to an rnode that was dropped, and writes that version again as it adopts the
//! checkpoint. Each holder's receipt follows that holder's agreement, so the home learns of the
//! checkpoint before it can call the version safe, and then [waits](View::checked_before_checkpoint).

pub(crate) mod compare;
mod load;
pub(crate) mod outline;
pub(crate) mod piece;
pub(crate) mod select;
pub(crate) mod trust;
pub(crate) mod write;

use std::collections::BTreeSet;

use packmule_bundle::{DeviceId, Hash, id_type};
use serde::{Deserialize, Serialize};

use self::{
    piece::{Header, PieceHash},
    trust::TeamAtCut,
};
use crate::{
    EntryId, Error, Level, Role, View,
    db::{Be, Tx, encode},
    error::Result,
    log::{Author, Clock, Context, Dot, Op, Stamp},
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

/// What a device has to do next.
pub(crate) enum Duty {
    Adopt(Header),
    Judge(Proposal),
    /// To commit a proposal, or to refuse it after all.
    Say(Step),
    /// It may propose, if enough is dead.
    Consider,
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

    /// The devices that have yet to answer the checkpoint that was proposed last.
    pub fn holding_up_checkpoint(&self) -> Result<Vec<DeviceId>> {
        let Some((id, by, _)) = self.open_proposals()?.pop() else { return Ok(Vec::new()) };
        let is_over = !self.is_admin_device(by)
            || self.has_refusal(id)?
            || self.step(StepKind::Commit, id, by)?.is_some();
        if is_over { Ok(Vec::new()) } else { self.yet_to_agree(id) }
    }

    pub(crate) fn checkpoint_duty(&self) -> Result<Option<Duty>> {
        let (roster, me) = (self.roster(), self.device());
        if self.level() == Level::FIRST || !roster.joined || self.is_recovering() {
            return Ok(None);
        }
        let open = self.open_proposals()?;
        for &(id, by, dot) in open.iter().rev() {
            let Some(commit) = self.step(StepKind::Commit, id, by)? else { continue };
            let header = self.header_of(id, dot, commit)?;
            let cut = self.seen_by(header.proposal.heads.iter().copied())?;
            if self.is_outranked_by(header.proposal.rank, id)
                && (self.step(StepKind::Agree, id, me)?.is_some()
                    || TeamAtCut::of(self, &cut).has_signed(&header))
            {
                return Ok(Some(Duty::Adopt(header)));
            }
        }
        let is_in = roster.is_current(self.state.author) && roster.why_out().is_none();
        if let Some(&(id, by, dot)) = open.last() {
            let is_committed = self.step(StepKind::Commit, id, by)?.is_some();
            let is_pending = is_in && self.is_admin_device(by) && !self.has_refusal(id)?;
            let has_refused = self.step(StepKind::Refuse, id, me)?.is_some();
            let is_answered = has_refused || self.step(StepKind::Agree, id, me)?.is_some();
            // The proposer's own refusal says that no commit will come.
            let takes_back =
                by == me && self.has_refusal(id)? || self.has_forked_from(id)?.is_some();
            if !is_answered && (is_committed || is_pending) {
                return Ok(Some(Duty::Judge(self.proposal_at(id, dot)?)));
            } else if takes_back && !has_refused && !is_committed {
                return Ok(Some(Duty::Say(Step::Refuse(id))));
            } else if is_pending && !is_committed {
                if by != me || !self.yet_to_agree(id)?.is_empty() {
                    return Ok(None);
                }
                // Newcomers look for the agreement of all who were in the team at the cut.
                let cut = self.seen_by(self.proposal_at(id, dot)?.heads.into_iter())?;
                let mut is_all = true;
                for author in TeamAtCut::of(self, &cut).active() {
                    is_all &= self.step(StepKind::Agree, id, author.device)?.is_some();
                }
                return Ok(Some(Duty::Say(if is_all {
                    Step::Commit(id)
                } else {
                    Step::Refuse(id)
                })));
            }
        }
        let mut devices = roster.devices().filter(|it| self.is_admin_device(it.id));
        let mut is_able = is_in && devices.next().is_some_and(|first| first.id == me);
        for device in roster.devices().filter(|device| !device.retired) {
            is_able &= self.declared_by(device.id)? == Level::NEWEST;
        }
        Ok((is_able && self.newer_writers()?.is_empty()).then_some(Duty::Consider))
    }

    /// What this device had seen when it agreed to the proposal `id`, if its home has forked since
    /// then or before. The agreement says nothing of what the other fork wrote.
    fn has_forked_from(&self, id: CheckpointId) -> Result<Option<Clock>> {
        let Some(agreed) = self.step(StepKind::Agree, id, self.device())? else { return Ok(None) };
        let seen = self.meta(self.entry_at(agreed)?)?.clock;
        for (dot, _) in self.state.frontier.tips().filter(|it| it.1.author == self.state.author) {
            let chain = Be(dot.chain.into());
            let mut later =
                self.rows.scan_from(&CHAINS, &chain, &(chain, Be(seen.get(dot.chain) + 1)))?;
            if let Some((_, first)) = later.next().transpose()?
                && !self.meta(first)?.clock.covers(agreed)
            {
                return Ok(Some(seen));
            }
        }
        Ok(None)
    }

    /// While a checkpoint may yet drop what this device has written, all that is sure to stay.
    pub(crate) fn checked_before_checkpoint(&self) -> Result<Option<Clock>> {
        let Some((id, by, _)) = self.open_proposals()?.pop() else { return Ok(None) };
        let is_over = self.step(StepKind::Commit, id, by)?.is_none()
            && (!self.is_admin_device(by) || self.step(StepKind::Refuse, id, by)?.is_some());
        if is_over { Ok(None) } else { self.has_forked_from(id) }
    }

    /// Whether some device has written the version `at` again.
    pub(crate) fn is_rewritten(&self, at: Stamp) -> Result<bool> {
        Ok(self.rows.scan(&STEPS, &Step::Rewritten(at).key())?.next().is_some())
    }

    /// Whether the proposal `id` had seen each one that this device has agreed to. Two that were made
    /// apart must not both be committed.
    pub(crate) fn follows_own_agreements(&self, id: CheckpointId) -> Result<bool> {
        let open = self.open_proposals()?;
        let Some((_, _, dot)) = open.iter().find(|it| it.0 == id) else { return Ok(false) };
        let seen = self.meta(self.entry_at(*dot)?)?.clock;
        for (other, _, dot) in open {
            if !seen.covers(dot) && self.step(StepKind::Agree, other, self.device())?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn is_admin_device(&self, device: DeviceId) -> bool {
        self.roster().active(device).is_some_and(|it| it.role == Role::Admin)
    }

    /// The proposals since the present checkpoint by those who are or were admins, the latest last.
    fn open_proposals(&self) -> Result<Vec<(CheckpointId, DeviceId, Dot)>> {
        let (mut open, since) = (Vec::new(), self.base().map(|base| base.id));
        let adopted = since.map(|id| self.rows.scan(&STEPS, &(StepKind::Propose, id)));
        let adopted = adopted.transpose()?.and_then(|mut rows| rows.next()).transpose()?;
        for row in self.rows.scan(&STEPS, &StepKind::Propose)? {
            let ((_, id, by), dot) = row?;
            let author = self.state.frontier.chains.get(dot.chain as usize).map(|tip| tip.author);
            let standing = author.and_then(|author| self.roster().standing_at(author, dot));
            if Some(id) != since
                && adopted.is_none_or(|(_, adopted)| dot.lamport > adopted.lamport)
                && standing.is_some_and(|standing| standing.role == Role::Admin)
            {
                open.push((id, by, dot));
            }
        }
        open.sort_unstable_by_key(|(id, _, dot)| (dot.lamport, *id));
        Ok(open)
    }

    fn step(&self, kind: StepKind, id: CheckpointId, by: DeviceId) -> Result<Option<Dot>> {
        self.rows.get(&STEPS, &(kind, id, by))
    }

    /// Whether a device that is in the team has refused the proposal `id`.
    fn has_refusal(&self, id: CheckpointId) -> Result<bool> {
        for row in self.rows.scan(&STEPS, &(StepKind::Refuse, id))? {
            if self.roster().active(row?.0.2).is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn yet_to_agree(&self, id: CheckpointId) -> Result<Vec<DeviceId>> {
        self.active_devices_where(|device| Ok(self.step(StepKind::Agree, id, device)?.is_none()))
    }

    pub(crate) fn entry_at(&self, dot: Dot) -> Result<EntryId> {
        let id = self.rows.get(&CHAINS, &(Be(dot.chain.into()), Be(dot.lamport)))?;
        id.ok_or_else(|| Error::Damaged("an entry is not in its chain".into()))
    }

    fn proposal_at(&self, id: CheckpointId, dot: Dot) -> Result<Proposal> {
        let found = self.entry(self.entry_at(dot)?)?.0.ops().find_map(|(_, op)| match op {
            Op::Checkpoint(Step::Propose(proposal)) if proposal.id() == id => Some(*proposal),
            _ => None,
        });
        found.ok_or_else(|| Error::Damaged("a proposal is not in its entry".into()))
    }

    fn header_of(&self, id: CheckpointId, proposed: Dot, commit: Dot) -> Result<Header> {
        let mut dots = vec![commit];
        for row in self.rows.scan(&STEPS, &(StepKind::Agree, id))? {
            dots.push(row?.1);
        }
        let mut proof = Vec::new();
        for dot in dots {
            let meta = self.meta(self.entry_at(dot)?)?;
            if meta.check.is_none() && meta.place.len <= piece::MAX_STEP {
                proof.push(self.log.checked_bytes(meta.place)?.into());
            }
        }
        proof.truncate(piece::MAX_PROOF);
        Ok(Header { proposal: self.proposal_at(id, proposed)?, proof })
    }
}
