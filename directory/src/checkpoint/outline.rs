//! The outline of the entries that a checkpoint covers: who wrote each, and which it had seen.
//!
//! It takes about 11 bytes for an entry. With it a replica knows an old entry when that is sent again,
//! and can place one that builds on an old entry, such as one from a restored home.

use std::collections::BTreeMap;

use packmule_bundle::Format;
use serde::{Deserialize, Serialize};

use super::piece::{self, FULL, PREFIX};
use crate::{
    EntryId, Level, View,
    error::Result,
    log::{Author, Clock, Dot, Frontier, MAX_PARENTS, Tip},
    tables::OUTLINED,
};

/// The most entries that a checkpoint covers. Loading it takes 12 bytes of memory for each.
pub(crate) const MAX_OUTLINED: u32 = 1 << 24;

/// The most chains in it, and the most clocks that are in memory while it is read.
const MAX_CHAINS: usize = 4096;
const MAX_OPEN: usize = 4096;

/// The start of an entry's id.
pub(crate) type Short = [u8; 8];

pub(crate) fn short(id: EntryId) -> Short {
    std::array::from_fn(|at| id.as_bytes()[at])
}

/// The row of [`OUTLINED`] that lists `id`, out of 4,096.
pub(super) fn bucket(id: Short) -> [u8; 2] {
    [id[0], id[1] & 0xf0]
}

/// One piece of the outline.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Outline {
    authors: Vec<(Author, Level)>,
    rows: Vec<Row>,
}

impl Format for Outline {
    const NAME: &'static str = "outline of a checkpoint";
    const LIMIT: usize = 4 * FULL;
}

#[derive(Serialize, Deserialize)]
struct Row {
    id: Short,
    author: u16,
    /// How many rows back each is.
    #[serde(deserialize_with = "packmule_bundle::at_most::<MAX_PARENTS, _, _>")]
    parents: Vec<u32>,
}

impl Outline {
    /// Adds an entry, and says at most how many bytes that took.
    pub(super) fn push(&mut self, id: Short, author: (Author, Level), parents: Vec<u32>) -> usize {
        let known = self.authors.iter().position(|it| *it == author);
        let bytes = 12 + 4 * parents.len() + if known.is_some() { 0 } else { 40 };
        let at = known.unwrap_or(self.authors.len());
        self.authors.extend(known.is_none().then_some(author));
        self.rows.push(Row { id, author: at as u16, parents });
        bytes
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = Short> {
        self.rows.iter().map(|row| row.id)
    }
}

/// What the outline says of one entry.
pub(super) struct Outlined<'a> {
    pub(super) position: u32,
    pub(super) id: Short,
    pub(super) author: Author,
    pub(super) dot: Dot,
    pub(super) clock: &'a Clock,
    pub(super) level: Level,
}

/// Visits the entries in the `count` outlines that `read` gives, and returns their chains. The ids of
/// the tips are left for the caller to fill in.
pub(super) fn replay(
    count: u32,
    read: impl Fn(u32) -> Result<Outline>,
    mut visit: impl FnMut(Outlined) -> Result<()>,
) -> Result<Vec<Tip>> {
    // A clock is kept only up to the last entry that builds on it.
    let mut last_child = Vec::<u32>::new();
    for number in 0..count {
        for row in read(number)?.rows {
            let position = last_child.len() as u32;
            for back in row.parents {
                let parent = position.checked_sub(back).map(|at| last_child.get_mut(at as usize));
                *parent.flatten().ok_or_else(piece::malformed)? = position;
            }
            last_child.push(position);
        }
        if last_child.len() > MAX_OUTLINED as usize {
            return Err(piece::malformed());
        }
    }
    let (mut frontier, mut open, mut position) = (Frontier::default(), BTreeMap::new(), 0);
    for number in 0..count {
        let Outline { authors, rows } = read(number)?;
        for Row { id, author, parents } in rows {
            let &(author, level) = authors.get(usize::from(author)).ok_or_else(piece::malformed)?;
            let mut clock = Clock::default();
            for parent in parents.into_iter().map(|back| position - back) {
                open.get(&parent).inspect(|seen| clock.join(seen));
                if last_child[parent as usize] == position {
                    open.remove(&parent);
                }
            }
            let dot = frontier.next_dot(author, &clock);
            if dot.chain as usize >= MAX_CHAINS || open.len() >= MAX_OPEN {
                return Err(piece::malformed());
            }
            clock.add(dot);
            frontier.set_tip(dot, author, EntryId::from_bytes([0; 32]));
            visit(Outlined { position, id, author, dot, clock: &clock, level })?;
            if last_child[position as usize] > position {
                open.insert(position, clock);
            }
            position += 1;
        }
    }
    Ok(frontier.chains)
}

impl View<'_> {
    /// Whether this replica's checkpoint covers the entry `id`.
    pub(crate) fn is_outlined(&self, id: EntryId) -> Result<bool> {
        let id = short(id);
        let bucket = self.base().map(|_| self.rows.get(&OUTLINED, &bucket(id))).transpose()?;
        Ok(bucket.flatten().is_some_and(|ids| ids.as_chunks().0.contains(&id)))
    }

    pub(super) fn outline(&self, number: u32) -> Result<Outline> {
        Ok(Outline::decode(&self.piece(1 + number)?[PREFIX..])?)
    }

    /// All that the entries `ids` of the checkpoint had seen, and their highest level. This reads the
    /// whole outline.
    pub(crate) fn outlined_past(&self, ids: &[EntryId]) -> Result<(Clock, Level)> {
        let ids = Vec::from_iter(ids.iter().copied().map(short));
        let (mut clock, mut level) = (Clock::default(), Level::FIRST);
        let join = |entry: Outlined| {
            if ids.contains(&entry.id) {
                clock.join(entry.clock);
                level = level.max(entry.level);
            }
            Ok(())
        };
        replay(self.base().map_or(0, |base| base.outline), |number| self.outline(number), join)?;
        Ok((clock, level))
    }
}
