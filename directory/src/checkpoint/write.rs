//! Building the pieces of a checkpoint from a log that has its history.

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::Format;
use serde_bytes::{ByteBuf, Bytes};

use super::{
    Proposal, Rank,
    outline::{self, MAX_OUTLINED, Outline, short},
    piece::{self, FULL, KeptEntry, PREFIX, malformed},
};
use crate::{
    EntryId, View,
    db::{Be, encode},
    error::Result,
    log::{Clock, MAX_OPS, Op, Order},
    tables::{CHAINS, ENTRIES},
};

/// An entry that a checkpoint keeps, and which of its operations.
pub(crate) struct Kept {
    /// In the outline.
    pub(crate) position: u32,
    /// The positions at which its operations begin and cease to be kept, in turn.
    pub(crate) bounds: Vec<u16>,
}

impl Kept {
    /// `ops` are in order.
    pub(crate) fn new(position: u32, ops: &[u16]) -> Self {
        let runs = ops.chunk_by(|one, next| one + 1 == *next);
        Self { position, bounds: runs.flat_map(|run| [run[0], run[run.len() - 1] + 1]).collect() }
    }

    /// With its signature.
    pub(crate) fn whole(position: u32) -> Self {
        Self { position, bounds: vec![u16::MAX] }
    }

    fn has(&self, op: u16) -> bool {
        self.bounds.partition_point(|bound| *bound <= op) % 2 == 1
    }

    /// Each is the number of entries passed over before it, and its bounds.
    pub(crate) fn write(all: impl Iterator<Item = Self>) -> Vec<u8> {
        let (mut bytes, mut next) = (Vec::new(), 0);
        for Self { position, bounds } in all {
            bytes.extend(encode(&(position - next, bounds)));
            next = position + 1;
        }
        bytes
    }

    pub(crate) fn read(mut bytes: &[u8]) -> impl Iterator<Item = Result<Self>> {
        let mut next = 0u32;
        std::iter::from_fn(move || {
            let rest = Some(std::mem::take(&mut bytes)).filter(|rest| !rest.is_empty())?;
            let read = postcard::take_from_bytes::<(u32, Vec<u16>)>(rest).ok();
            let kept = read.and_then(|((passed, bounds), rest)| {
                let position = next.checked_add(passed).filter(|it| *it < MAX_OUTLINED)?;
                (next, bytes) = (position + 1, rest);
                (bounds.len() <= MAX_OPS + 1).then_some(Self { position, bounds })
            });
            Some(kept.ok_or_else(malformed))
        })
    }
}

/// The entries up to a cut, in the order of the outline: those of the present checkpoint, and then
/// the others in the order of the fold.
pub(crate) struct Covered {
    heads: Vec<EntryId>,
    /// Those of which this replica has more than the outline, by position.
    pub(crate) present: BTreeMap<u32, EntryId>,
    /// The first that the present checkpoint does not cover.
    first_new: u32,
    count: u32,
}

impl Covered {
    /// `None` if `view` lacks part of the cut, or its own checkpoint goes beyond it.
    pub(crate) fn by(view: &View, heads: &[EntryId]) -> Result<Option<Self>> {
        let (mut cut, mut present, mut count) = (Clock::default(), BTreeMap::new(), 0);
        for head in heads {
            let Some(meta) = view.rows.get(&ENTRIES, head)? else { return Ok(None) };
            cut.join(&meta.clock);
        }
        let old = view.base().map(|base| base.cut.clone()).unwrap_or_default();
        if !cut.covers_all(&old) {
            return Ok(None);
        }
        let (mut kept, mut new) = (BTreeMap::new(), Vec::new());
        for row in view.rows.scan(&CHAINS, &())? {
            let ((Be(chain), lamport), id) = row?;
            if lamport.0 <= old.get(chain as u32) {
                kept.insert(short(id), id);
            } else if lamport.0 <= cut.get(chain as u32) {
                new.push(Order(lamport, id));
            }
        }
        for number in 0..view.base().map_or(0, |base| base.outline) {
            for id in view.outline(number)?.ids() {
                present.extend(kept.remove(&id).map(|id| (count, id)));
                count += 1;
            }
        }
        new.sort_unstable();
        let (first_new, count) = (count, count + new.len() as u32);
        present.extend((first_new..).zip(new.into_iter().map(|order| order.1)));
        Ok((count <= MAX_OUTLINED).then(|| Self { heads: heads.into(), present, first_new, count }))
    }

    /// Gives `put` the payload of each piece behind the header, and returns the proposal for those.
    /// `None` if `kept` names an entry that is not here, or leaves out one that needs its signature.
    pub(crate) fn write(
        &self,
        view: &View,
        kept: &[u8],
        mut put: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<Option<Proposal>> {
        let (mut outline, mut entries) = (Vec::new(), Vec::new());
        self.write_outline(view, |payload| {
            outline.push(piece::hash(payload));
            put(payload)
        })?;
        let mut put = |payload: Vec<u8>| {
            entries.push(piece::hash(&payload));
            put(&payload)
        };
        let (mut payload, mut team_entries) = (Vec::new(), 0);
        for kept in Kept::read(kept) {
            let Ok(kept) = kept else { return Ok(None) };
            let Some(&id) = self.present.get(&kept.position) else { return Ok(None) };
            let (body, _) = view.entry(id)?;
            team_entries += u32::from(body.ops().any(|(_, op)| matches!(op, Op::Team(_))));
            let entry = if body.needs_signature() || kept.bounds == [u16::MAX] {
                let meta = view.meta(id)?;
                let bytes = view.log.bytes(meta.place)?;
                if meta.check.is_some() { bytes } else { KeptEntry::Whole(bytes.into()).encode() }
            } else {
                let (mut ops, end) = (ByteBuf::new(), kept.bounds.last().copied().unwrap_or(0));
                for (at, op) in body.frames().take(end.into()) {
                    ops.extend(encode(&Bytes::new(if kept.has(at) { op } else { &[] })));
                }
                KeptEntry::Stripped { id, time: body.time, salt: body.salt, ops }.encode()
            };
            if !payload.is_empty() && payload.len() + entry.len() > FULL {
                put(std::mem::take(&mut payload))?;
            }
            payload.extend((entry.len() as u32).to_le_bytes().into_iter().chain(entry));
        }
        put(payload)?;
        let cut = view.seen_by(self.heads.iter().copied())?;
        let team = view.state.events.iter().filter(|event| cut.covers(event.context.dot));
        let is_whole =
            team.map(|it| it.order.0).collect::<BTreeSet<_>>().len() == team_entries as usize;
        let (heads, rank) = (self.heads.clone(), Rank { team_entries, entries: self.count });
        Ok(is_whole.then(|| Proposal { heads, rank, kept: kept.into(), outline, entries }))
    }

    /// The positions of the entries that end a chain. Where a home has forked, the chains that follow
    /// from the outline may differ from this replica's.
    pub(crate) fn tips(&self, view: &View) -> Result<BTreeSet<u32>> {
        let (mut pieces, mut tips) = (Vec::new(), BTreeMap::new());
        self.write_outline(view, |payload| {
            pieces.push(payload.to_vec());
            Ok(())
        })?;
        let read = |number: u32| Ok(Outline::decode(&pieces[number as usize])?);
        outline::replay(pieces.len() as u32, read, |entry| {
            tips.insert(entry.dot.chain, entry.position);
            Ok(())
        })?;
        Ok(tips.into_values().collect())
    }

    fn write_outline(&self, view: &View, mut put: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut positions = BTreeMap::new();
        for (position, id) in self.present.range(self.first_new..) {
            positions.insert(short(*id), *position);
            for parent in view.entry(*id)?.0.parents {
                positions.entry(short(parent)).or_insert(u32::MAX);
            }
        }
        let (mut outline, mut bytes, mut position) = (Outline::default(), 0, 0);
        let pieces = view.base().map_or(0, |base| base.outline);
        for number in 0..pieces {
            let (old, piece) = (view.outline(number)?, view.piece(1 + number)?);
            for id in old.ids() {
                positions.entry(id).and_modify(|it| *it = position);
                position += 1;
            }
            // A short last piece is filled up.
            match number + 1 == pieces && piece.len() < FULL / 2 && position < self.count {
                true => (outline, bytes) = (old, piece.len()),
                false => put(&piece[PREFIX..])?,
            }
        }
        for (position, id) in self.present.range(self.first_new..) {
            let (body, context) = view.entry(*id)?;
            let back = |parent: &EntryId| position.checked_sub(*positions.get(&short(*parent))?);
            let parents = body.parents.iter().map(back).collect::<Option<_>>();
            let author = (context.author, context.level);
            bytes += outline.push(short(*id), author, parents.ok_or_else(malformed)?);
            if bytes >= FULL || position + 1 == self.count {
                put(&std::mem::take(&mut outline).encode())?;
                bytes = 0;
            }
        }
        Ok(())
    }
}
