//! Indexing the checkpoint at the start of a log file.

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::Format;

use super::{
    Base, Rank,
    outline::{self, Outline, Outlined},
    piece::{KeptEntry, PREFIX, StoredPieces, kept_entries, malformed},
    write::Kept,
};
use crate::{
    Level,
    db::Be,
    error::Result,
    log::{Clock, Meta, Op},
    tables::{CUT, ENTRIES, OUTLINED, PIECES},
    writer::Writer,
};

impl Writer<'_, '_> {
    /// Takes in a complete checkpoint. The index must be empty.
    pub(crate) fn load_checkpoint(&mut self, stored: &StoredPieces) -> Result<()> {
        let (log, proposal) = (self.log, &stored.header.proposal);
        let outlines = proposal.outline.len();
        let read = |number: u32| {
            let bytes = log.bytes(stored.places[1 + number as usize])?;
            Ok(Outline::decode(bytes.get(PREFIX..).unwrap_or_default())?)
        };
        let (mut pieces, mut waiting) = (stored.places[1 + outlines..].iter(), Vec::new());
        let mut next_entry = || -> Result<_> {
            while waiting.is_empty() {
                let place = *pieces.next().ok_or_else(malformed)?;
                let bytes = log.bytes(place)?;
                for entry in kept_entries(bytes.get(PREFIX..).unwrap_or_default()) {
                    let (at, entry) = entry?;
                    waiting.push((place.within(PREFIX + at, entry.len()), entry.to_vec()));
                }
                waiting.reverse();
            }
            waiting.pop().ok_or_else(malformed)
        };
        let mut kept = Kept::read(&proposal.kept).map(|it| it.map(|it| it.position)).peekable();
        let (mut buckets, mut tips) = (BTreeMap::<_, Vec<u8>>::new(), BTreeMap::new());
        let (mut rank, mut level) = (Rank::default(), Level::FIRST);
        let mut stripped = BTreeSet::new();
        self.tx.put(&CUT, &(), &Clock::default())?;
        let visit = |entry: Outlined| {
            buckets.entry(outline::bucket(entry.id)).or_default().extend(entry.id);
            (rank.entries, level) = (entry.position + 1, level.max(entry.level));
            if kept.next_if(|it| it.as_ref().is_ok_and(|it| *it == entry.position)).is_none() {
                return Ok(());
            }
            let (place, bytes) = next_entry()?;
            let stored = KeptEntry::decode(&bytes)?;
            let is_whole = matches!(stored, KeptEntry::Whole(_));
            let (id, body) = stored.open(entry.author, true)?;
            if outline::short(id) != entry.id || !is_whole && body.needs_signature() {
                return Err(malformed());
            }
            stripped.extend((!is_whole).then_some(entry.author));
            rank.team_entries += u32::from(body.ops().any(|(_, op)| matches!(op, Op::Team(_))));
            let (dot, clock, level) = (entry.dot, entry.clock.clone(), entry.level);
            let context = body.context(entry.author.device, dot, clock.clone(), level);
            let in_tree = self.note_all(&body, &context)?;
            let meta = Meta { dot, clock, level, place, check: Some(crc32fast::hash(&bytes)) };
            let order = self.index(id, &body, &context, &meta, in_tree)?;
            if in_tree {
                self.state.frontier.refold_from(order);
            }
            tips.insert(dot.chain, (dot.lamport, id));
            Ok(())
        };
        let mut chains = outline::replay(outlines as u32, read, visit)?;
        let mut cut = Clock::default();
        for head in &proposal.heads {
            cut.join(&self.tx.rows().get(&ENTRIES, head)?.ok_or_else(malformed)?.clock);
        }
        for (chain, tip) in (0..).zip(&mut chains) {
            let kept = tips.get(&chain).filter(|it| it.0 == tip.lamport && it.0 == cut.get(chain));
            tip.id = kept.ok_or_else(malformed)?.1;
        }
        if rank != proposal.rank || level > Level::NEWEST || kept.next().is_some() {
            return Err(malformed());
        }
        buckets.into_iter().try_for_each(|(key, ids)| self.tx.put(&OUTLINED, &key, &ids.into()))?;
        (0..)
            .zip(&stored.places)
            .try_for_each(|(at, place)| self.tx.put(&PIECES, &Be(at), place))?;
        self.tx.put(&CUT, &(), &cut)?;
        let (frontier, end) = (&mut self.state.frontier, stored.end());
        let (outline, pieces) = (outlines as u32, proposal.pieces());
        frontier.base = Some(Base { id: stored.id, rank, cut, outline, pieces, stripped, end });
        (frontier.indexed, frontier.entries) = (end, rank.entries.into());
        (frontier.chains, frontier.level) = (chains, level);
        frontier.heads.clone_from(&proposal.heads);
        frontier.heads.sort_unstable();
        Ok(())
    }
}
