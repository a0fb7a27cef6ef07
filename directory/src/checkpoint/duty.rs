//! What a device has to do about checkpoints, given the steps in its log.

use packmule_bundle::DeviceId;

use super::{
    CheckpointId, Proposal, Step, StepKind,
    piece::{self, Header},
    trust::TeamAtCut,
};
use crate::{
    Error, Level, Role, View,
    db::Be,
    error::Result,
    log::{Clock, Dot, Op},
    tables::{CHAINS, STEPS},
};

/// What a device has to do next.
pub(crate) enum Duty {
    Adopt(Header),
    Judge(Proposal),
    /// To commit a proposal, or to refuse it after all.
    Say(Step),
    /// It may propose, if enough is dead.
    Consider,
}

/// Who made a proposal, and in which entry.
#[derive(Clone, Copy)]
struct Proposed {
    id: CheckpointId,
    by: DeviceId,
    dot: Dot,
}

/// What has become of a proposal.
struct ProposalState {
    /// Whether its proposer is still an admin's device.
    is_by_admin: bool,
    is_committed: bool,
    /// By any device that is in the team.
    is_refused: bool,
    /// Whether its proposer has refused it.
    is_withdrawn: bool,
}

impl ProposalState {
    /// Whether it waits for answers, or for its commit.
    fn is_pending(&self) -> bool {
        self.is_by_admin && !self.is_refused && !self.is_committed
    }

    /// Whether no commit has come or will. Another device's refusal is not enough, since the
    /// proposer may commit before it hears of that.
    fn is_abandoned(&self) -> bool {
        !self.is_committed && (!self.is_by_admin || self.is_withdrawn)
    }
}

impl View<'_> {
    /// The devices that have yet to answer the checkpoint that was proposed last.
    pub fn holding_up_checkpoint(&self) -> Result<Vec<DeviceId>> {
        match self.open_proposals()?.pop() {
            Some(last) if self.state_of(last)?.is_pending() => self.yet_to_agree(last.id),
            _ => Ok(Vec::new()),
        }
    }

    /// While a checkpoint may yet drop what this device has written, all that is sure to stay.
    pub(crate) fn checked_before_checkpoint(&self) -> Result<Option<Clock>> {
        match self.open_proposals()?.pop() {
            Some(last) if !self.state_of(last)?.is_abandoned() => self.has_forked_from(last.id),
            _ => Ok(None),
        }
    }

    pub(crate) fn checkpoint_duty(&self) -> Result<Option<Duty>> {
        let roster = self.roster();
        if self.level() == Level::FIRST || !roster.joined || self.is_recovering() {
            return Ok(None);
        }
        let open = self.open_proposals()?;
        if let Some(header) = self.latest_to_adopt(&open)? {
            return Ok(Some(Duty::Adopt(header)));
        }
        let is_in = roster.is_current(self.state.author) && roster.why_out().is_none();
        if let Some(&last) = open.last() {
            let state = self.state_of(last)?;
            let takes_part = is_in && state.is_pending();
            if (state.is_committed || takes_part) && !self.has_answered(last.id)? {
                return Ok(Some(Duty::Judge(self.proposal_of(last)?)));
            }
            if self.must_take_back(last, &state)? {
                return Ok(Some(Duty::Say(Step::Refuse(last.id))));
            }
            if takes_part {
                return Ok(self.closing_step(last)?.map(Duty::Say));
            }
        }
        Ok((is_in && self.may_propose()?).then_some(Duty::Consider))
    }

    /// The latest of `open` that is committed, outranks the present checkpoint and can be trusted.
    fn latest_to_adopt(&self, open: &[Proposed]) -> Result<Option<Header>> {
        for &proposed in open.iter().rev() {
            let Proposed { id, by, .. } = proposed;
            let Some(commit) = self.step(StepKind::Commit, id, by)? else { continue };
            let header = self.header_of(proposed, commit)?;
            let cut = self.seen_by(header.proposal.heads.iter().copied())?;
            if self.is_outranked_by(header.proposal.rank, id)
                && (self.has_said(StepKind::Agree, id, self.device())?
                    || TeamAtCut::of(self, &cut).has_signed(&header))
            {
                return Ok(Some(header));
            }
        }
        Ok(None)
    }

    fn has_answered(&self, id: CheckpointId) -> Result<bool> {
        let me = self.device();
        Ok(self.has_said(StepKind::Refuse, id, me)? || self.has_said(StepKind::Agree, id, me)?)
    }

    /// Whether this device has yet to refuse what it proposed or agreed to.
    fn must_take_back(
        &self,
        Proposed { id, by, .. }: Proposed,
        state: &ProposalState,
    ) -> Result<bool> {
        let me = self.device();
        // The proposer's own refusal says that no commit will come.
        let has_cause = by == me && state.is_refused || self.has_forked_from(id)?.is_some();
        Ok(has_cause && !state.is_committed && !self.has_said(StepKind::Refuse, id, me)?)
    }

    /// What the proposer says once all who are in the team have agreed.
    fn closing_step(&self, proposed: Proposed) -> Result<Option<Step>> {
        let Proposed { id, by, .. } = proposed;
        if by != self.device() || !self.yet_to_agree(id)?.is_empty() {
            return Ok(None);
        }
        // Newcomers look for the agreement of all who were in the team at the cut.
        let cut = self.seen_by(self.proposal_of(proposed)?.heads.into_iter())?;
        for author in TeamAtCut::of(self, &cut).active() {
            if !self.has_said(StepKind::Agree, id, author.device)? {
                return Ok(Some(Step::Refuse(id)));
            }
        }
        Ok(Some(Step::Commit(id)))
    }

    /// Whether this is the first of the admins' devices, and the whole team knows the same formats.
    fn may_propose(&self) -> Result<bool> {
        let roster = self.roster();
        let first = roster.devices().find(|it| self.is_admin_device(it.id));
        let mut is_able = first.is_some_and(|first| first.id == self.device());
        for device in roster.devices().filter(|device| !device.retired) {
            is_able &= self.declared_by(device.id)? == Level::NEWEST;
        }
        Ok(is_able && self.newer_writers()?.is_empty())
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

    /// Whether the proposal `id` had seen each one that this device has agreed to. Two that were made
    /// apart must not both be committed.
    pub(crate) fn follows_own_agreements(&self, id: CheckpointId) -> Result<bool> {
        let open = self.open_proposals()?;
        let Some(proposed) = open.iter().find(|it| it.id == id) else { return Ok(false) };
        let seen = self.meta(self.entry_at(proposed.dot)?)?.clock;
        for other in open {
            if !seen.covers(other.dot) && self.has_said(StepKind::Agree, other.id, self.device())? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn is_admin_device(&self, device: DeviceId) -> bool {
        self.roster().active(device).is_some_and(|it| it.role == Role::Admin)
    }

    /// The proposals since the present checkpoint by those who are or were admins, the latest last.
    fn open_proposals(&self) -> Result<Vec<Proposed>> {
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
                open.push(Proposed { id, by, dot });
            }
        }
        open.sort_unstable_by_key(|it| (it.dot.lamport, it.id));
        Ok(open)
    }

    fn state_of(&self, Proposed { id, by, .. }: Proposed) -> Result<ProposalState> {
        Ok(ProposalState {
            is_by_admin: self.is_admin_device(by),
            is_committed: self.has_said(StepKind::Commit, id, by)?,
            is_refused: self.has_refusal(id)?,
            is_withdrawn: self.has_said(StepKind::Refuse, id, by)?,
        })
    }

    fn has_said(&self, kind: StepKind, id: CheckpointId, by: DeviceId) -> Result<bool> {
        Ok(self.step(kind, id, by)?.is_some())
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

    fn proposal_of(&self, Proposed { id, dot, .. }: Proposed) -> Result<Proposal> {
        let found = self.entry(self.entry_at(dot)?)?.0.ops().find_map(|(_, op)| match op {
            Op::Checkpoint(Step::Propose(proposal)) if proposal.id() == id => Some(*proposal),
            _ => None,
        });
        found.ok_or_else(|| Error::Damaged("a proposal is not in its entry".into()))
    }

    fn header_of(&self, proposed: Proposed, commit: Dot) -> Result<Header> {
        let mut dots = vec![commit];
        for row in self.rows.scan(&STEPS, &(StepKind::Agree, proposed.id))? {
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
        Ok(Header { proposal: self.proposal_of(proposed)?, proof })
    }
}
