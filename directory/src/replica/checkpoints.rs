//! Taking this device's part in [checkpoints](crate::checkpoint), and receiving one in pieces.

use std::{path::PathBuf, sync::Arc};

use packmule_bundle::Format;
use packmule_env::{fs, sync::lock};

use super::{Directory, draft::Draft, wall_clock};
use crate::{
    CheckpointId, Error, View,
    checkpoint::{
        Proposal, Step,
        compare::Differences,
        duty::Duty,
        piece::{self, Header, Piece, StoredPieces},
        select::Selector,
        write::Covered,
    },
    error::Result,
    log::LogFile,
};

/// The folders in a home where a checkpoint is built, and where one is received.
const BUILDING: &str = "checkpoint";
const INCOMING: &str = "checkpoint.incoming";
/// By default a checkpoint is proposed once this many bytes are dead, if that is a third of the log.
const LEAST_DEAD: u64 = 96 << 10;
/// A byte that is added to the log makes at most about this many dead.
const DEAD_PER_BYTE: u64 = 8;
/// How often more is kept when a proposal would change the tree, and how often one that is refused
/// is followed by the next at once.
const ATTEMPTS: usize = 4;

#[derive(Default)]
pub(super) struct Checkpoints {
    incoming: Option<StoredPieces>,
    /// One that is committed, and that this replica's log cannot give.
    wanted: Option<CheckpointId>,
    /// The size of the log when it was last looked through, and the bytes that were dead and dying.
    counted: Option<(u64, u64, u64)>,
    /// The proposals since the last checkpoint.
    proposals: usize,
    /// After failures, the size that the log must reach before the next try.
    retry_at: u64,
}

impl Directory {
    /// Proposes, checks, commits and adopts checkpoints, as far as that is this device's turn. One is
    /// proposed once `least_dead` bytes of the log are dead; by default, a third of it.
    ///
    /// This can take as long as building the index again. Reads and writes wait only for the end.
    pub fn tend_checkpoints(&self, least_dead: Option<u64>) -> Result<()> {
        let mut state = lock(&self.checkpoints);
        let installed = self.install_incoming(&mut state);
        loop {
            match self.read(|view| view.checkpoint_duty())? {
                Some(Duty::Adopt(header)) if state.wanted != Some(header.proposal.id()) => {
                    match self.read(|view| self.build(view, &header))? {
                        Some(draft) => {
                            self.adopt(draft).map(|()| *state = Checkpoints::default())?
                        }
                        None => state.wanted = Some(header.proposal.id()),
                    }
                    self.announce(&state);
                }
                Some(Duty::Judge(proposal)) => self.judge(proposal)?,
                // It is asked again, since a refusal may have come meanwhile.
                Some(Duty::Say(_)) => {
                    self.edit(|editor| match editor.view().checkpoint_duty()? {
                        Some(Duty::Say(step)) => editor.take_step(step),
                        _ => Ok(()),
                    })?
                }
                Some(Duty::Consider) if self.propose(&mut state, least_dead)? => {}
                _ => return installed,
            }
        }
    }

    /// The checkpoint with this `header`, if the log in `view` gives it.
    fn build(&self, view: &View, header: &Header) -> Result<Option<Draft>> {
        let (proposal, id) = (&header.proposal, header.proposal.id());
        let Some(covered) = Covered::by(view, &proposal.heads)? else { return Ok(None) };
        let bytes = view.log_size().1.min(u64::from(proposal.pieces()) * piece::FULL as u64);
        let folder = Draft::clear(self, self.home.join(BUILDING), bytes)?;
        let (log, mut end, mut number) = (LogFile::open(&folder.0)?, 0, 0);
        let mut put = |payload: &[u8]| {
            end = log.write(end, &Piece { of: id, number, payload }.encode()?)?.end();
            number += 1;
            Ok(())
        };
        put(&header.encode())?;
        if covered.write(view, &proposal.kept, put)?.is_none_or(|built| built.id() != id) {
            return Ok(None);
        }
        let Some(mut draft) = Draft::open(self, folder)? else { return Ok(None) };
        draft.follow(view).map(|()| Some(draft))
    }

    fn judge(&self, proposal: Proposal) -> Result<()> {
        let (id, header) = (proposal.id(), Header { proposal, proof: Vec::new() });
        let draft = self.read(|view| self.build(view, &header))?;
        // No entry may come between the comparison and the answer.
        self.edit(|editor| {
            let view = editor.view();
            let differences = draft.map(|mut draft| draft.differences(&view)).transpose()?;
            if differences.as_ref().is_some_and(Differences::is_empty)
                && view.follows_own_agreements(id)?
            {
                return editor.take_step(Step::Agree(id));
            }
            tracing::info!(
                "checkpoint {} does not fit this device's log: {differences:?}",
                id.short()
            );
            editor.take_step(Step::Refuse(id))
        })
    }

    /// Says whether it did.
    fn propose(&self, state: &mut Checkpoints, least_dead: Option<u64>) -> Result<bool> {
        let size = lock(&self.current).0.frontier.indexed;
        let least = least_dead.unwrap_or(LEAST_DEAD.max(size / 3)).max(1);
        let at_most = match state.counted {
            Some((then, dead, dying)) => {
                let is_held_up = !self.read(|view| view.holding_up_reclaim())?.is_empty();
                let dying = if is_held_up || then == size { 0 } else { dying };
                dead + dying + DEAD_PER_BYTE * size.saturating_sub(then)
            }
            None => size,
        };
        if size < least.max(state.retry_at) || at_most < least {
            return Ok(false);
        }
        let found = self.read(|view| {
            let Some(covered) = Covered::by(view, &view.heads())? else { return Ok(None) };
            let mut selector = Selector::new(*view, wall_clock());
            for _ in 0..ATTEMPTS {
                let selection = selector.select(&covered)?;
                state.counted = Some((size, selection.dead, selection.dying));
                if selection.dead < least {
                    return Ok(None);
                }
                let Some(proposal) = covered.write(view, &selection.kept, |_| Ok(()))? else {
                    break;
                };
                let header = Header { proposal, proof: Vec::new() };
                let Some(mut draft) = self.build(view, &header)? else { break };
                let differences = draft.differences(view)?;
                if differences.is_empty() {
                    return Ok(Some(header.proposal));
                }
                tracing::debug!("a checkpoint has to keep more: {differences:?}");
                differences.nodes.into_iter().try_for_each(|node| selector.pin(node))?;
            }
            tracing::warn!("cannot make a checkpoint of the log; trying again when it has grown");
            state.retry_at = size + size / 4;
            Ok::<_, Error>(None)
        })?;
        let Some(proposal) = found else { return Ok(false) };
        self.edit(|editor| editor.take_step(Step::Propose(Box::new(proposal))))?;
        state.proposals += 1;
        if state.proposals >= ATTEMPTS {
            state.retry_at = size + size / 4;
        }
        Ok(true)
    }

    /// Finds what an earlier run had received, and clears away what it was building.
    pub(super) fn resume_checkpoints(&self) -> Result<()> {
        let mut state = lock(&self.checkpoints);
        _ = fs::remove_dir_all(self.home.join(BUILDING));
        if fs::exists(self.incoming().join("log")) {
            state.incoming = StoredPieces::find(&LogFile::open(&self.incoming())?)?;
        }
        self.announce(&state);
        Ok(())
    }

    fn incoming(&self) -> PathBuf {
        self.home.join(INCOMING)
    }

    /// Has summaries say which piece is wanted next.
    fn announce(&self, state: &Checkpoints) {
        let begun = state.incoming.as_ref().map(|it| (it.id, it.places.len() as u32));
        let _writing = lock(&self.writing);
        Arc::make_mut(&mut lock(&self.current).0).next_piece =
            begun.or(state.wanted.map(|id| (id, 0)));
    }

    /// Stores the pieces of a checkpoint that this replica needs, and adopts it after the last.
    /// Returns how many were new. With none, it tries again to adopt one that is complete.
    pub(super) fn ingest_pieces(&self, pieces: &[Vec<u8>]) -> Result<usize> {
        let (mut state, mut new) = (lock(&self.checkpoints), 0);
        if pieces.is_empty() {
            self.install_incoming(&mut state)?;
        }
        let stored = pieces.iter().try_for_each(|bytes| {
            if !self.store_piece(&mut state, bytes)? {
                return Ok(());
            }
            new += 1;
            self.install_incoming(&mut state)
        });
        self.announce(&state);
        stored.map(|()| new)
    }

    fn store_piece(&self, state: &mut Checkpoints, bytes: &[u8]) -> Result<bool> {
        let piece = Piece::decode(bytes)?;
        match &mut state.incoming {
            Some(stored) if stored.id == piece.of => {
                let is_next = stored.is_next(&piece);
                if is_next {
                    stored
                        .places
                        .push(LogFile::open(&self.incoming())?.write(stored.end(), bytes)?);
                }
                Ok(is_next)
            }
            _ if piece.number > 0 => Ok(false),
            _ => {
                let header = piece.header()?;
                let is_needed = self.read(|view| {
                    let can_build = state.wanted != Some(piece.of)
                        && Covered::by(view, &header.proposal.heads)?.is_some();
                    Ok::<_, Error>(
                        view.is_outranked_by(header.proposal.rank, piece.of) && !can_build,
                    )
                })?;
                if is_needed {
                    state.incoming = None;
                    _ = fs::remove_dir_all(self.incoming());
                    fs::create_dir(self.incoming())?;
                    let places = vec![LogFile::open(&self.incoming())?.write(0, bytes)?];
                    state.incoming = Some(StoredPieces { header, id: piece.of, places });
                }
                Ok(is_needed)
            }
        }
    }

    fn install_incoming(&self, state: &mut Checkpoints) -> Result<()> {
        let Some(stored) = &state.incoming else { return Ok(()) };
        let (header, id) = (&stored.header, stored.id);
        let is_needed =
            self.read(|view| Ok::<_, Error>(view.is_outranked_by(header.proposal.rank, id)))?;
        if is_needed && !stored.is_complete() {
            return Ok(());
        }
        let installed = if is_needed { self.install(header) } else { Ok(()) };
        // These pass, and the pieces are as good then.
        if !matches!(installed, Err(Error::NotYet(_) | Error::Locked | Error::Io(_))) {
            *state = Checkpoints::default();
            _ = fs::remove_dir_all(self.incoming());
            self.announce(state);
        }
        installed
    }

    fn install(&self, header: &Header) -> Result<()> {
        let pieces = self.incoming().join("log");
        let folder = Draft::clear(self, self.home.join(BUILDING), fs::metadata(&pieces)?.len())?;
        fs::copy(pieces, folder.0.join("log"))?;
        let refusal = |why| Error::Invalid(format!("a checkpoint of the directory {why}"));
        let mut draft = Draft::open(self, folder)?.ok_or_else(|| refusal("is damaged"))?;
        self.read(|view| match draft.is_trusted_by(view, header)? {
            true => draft.follow(view),
            false => Err(refusal("is not signed by the whole team")),
        })?;
        self.adopt(draft)
    }
}
