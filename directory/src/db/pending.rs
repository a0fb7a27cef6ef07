//! The changes of a transaction that have yet to go into the B-tree.
//!
//! A row that is changed for every file is so written once. And rows that are made together mostly
//! lie together, so they go in as runs, which is quicker and fills the pages.

use std::{
    cmp::Ordering,
    collections::{BTreeMap, btree_map},
    ops::Bound::{self, Excluded, Included},
};

use redb::ReadableTable;

use super::{Bytes, failure};
use crate::error::Result;

/// They go into the B-tree when they take about this many bytes.
const LIMIT: usize = 1 << 20;
/// What a change takes beyond its key and value, roughly.
const OVERHEAD: usize = 96;
/// Fewer new rows in one gap are quicker put in one by one.
const SHORTEST_RUN: usize = 4;

type Table<'t> = redb::Table<'t, Bytes, Bytes>;
/// `None` removes the row.
type Change = Option<Box<[u8]>>;
pub(super) type Bounds<'k> = (Bound<&'k [u8]>, Bound<&'k [u8]>);

#[derive(Default)]
pub(super) struct Pending {
    changes: BTreeMap<Box<[u8]>, Change>,
    bytes: usize,
}

impl Pending {
    /// What the row at `key` has become, if it has been changed.
    pub(super) fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.changes.get(key).map(Option::as_deref)
    }

    /// Gives the change that this one replaces.
    pub(super) fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> Option<Change> {
        let size = |value: Option<&[u8]>| OVERHEAD + key.len() + value.map_or(0, <[u8]>::len);
        let old = self.changes.insert(key.into(), value.map(Into::into));
        self.bytes += size(value);
        self.bytes -= old.as_ref().map_or(0, |old| size(old.as_deref()));
        old
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes >= LIMIT
    }

    /// Makes the changes in `table`. After a failure they are all still pending.
    pub(super) fn flush(&mut self, table: &mut Table) -> Result<()> {
        let changes = Vec::from_iter(self.changes.iter());
        let mut rest = &changes[..];
        while let [(first, _), ..] = rest {
            let gap = if rest.len() < SHORTEST_RUN {
                0
            } else {
                let mut cursor = table.lower_bound(Included(&first[..])).map_err(failure)?;
                let next = cursor.peek_next().map_err(failure)?;
                let end = next.as_ref().map(|(key, _)| key.value());
                rest.iter().take_while(|(key, _)| end.is_none_or(|end| &key[..] < end)).count()
            };
            let run;
            (run, rest) = rest.split_at(gap.max(1));
            if gap >= SHORTEST_RUN {
                let mut cursor = table.lower_bound_mut(Included(&first[..])).map_err(failure)?;
                for (key, value) in run.iter().filter_map(|it| Some((it.0, it.1.as_deref()?))) {
                    cursor.insert_before(&key[..], value).map_err(failure)?;
                }
                cursor.close().map_err(failure)?;
                continue;
            }
            for (key, value) in run {
                match value {
                    Some(value) => table.insert(&key[..], &value[..]),
                    None => table.remove(&key[..]),
                }
                .map_err(failure)?;
            }
        }
        *self = Self::default();
        Ok(())
    }

    fn range(&self, bounds: Bounds) -> btree_map::Range<'_, Box<[u8]>, Change> {
        match bounds {
            // A map panics at bounds that are the wrong way round.
            (Included(start), Included(end) | Excluded(end)) if start > end => Default::default(),
            _ => self.changes.range::<[u8], _>(bounds),
        }
    }
}

type Guard<'a> = redb::AccessGuard<'a, Bytes>;

/// A row as it is encoded. Its key starts with the number of its table.
pub(crate) enum RawRow<'a> {
    Stored(Guard<'a>, Guard<'a>),
    Pending(&'a [u8], &'a [u8]),
}

impl RawRow<'_> {
    pub(crate) fn key(&self) -> &[u8] {
        match self {
            Self::Stored(key, _) => key.value(),
            Self::Pending(key, _) => key,
        }
    }

    pub(crate) fn value(&self) -> &[u8] {
        match self {
            Self::Stored(_, value) => value.value(),
            Self::Pending(_, value) => value,
        }
    }
}

/// The rows in a range of the B-tree, with the pending changes laid over them.
pub(crate) struct RawScan<'a> {
    stored: Ends<redb::Range<'a, Bytes, Bytes>>,
    pending: Ends<btree_map::Range<'a, Box<[u8]>, Change>>,
}

impl<'a> RawScan<'a> {
    pub(super) fn new(
        stored: redb::Range<'a, Bytes, Bytes>,
        pending: Option<&'a Pending>,
        bounds: Bounds,
    ) -> Self {
        let pending = pending.map(|pending| pending.range(bounds)).unwrap_or_default();
        Self { stored: Ends::new(stored), pending: Ends::new(pending) }
    }

    fn take(&mut self, end: End) -> Option<Result<RawRow<'a>>> {
        loop {
            let stored = match self.stored.take(end).transpose() {
                Ok(stored) => stored,
                Err(error) => return Some(Err(failure(error))),
            };
            let Some(change @ (key, value)) = self.pending.take(end) else {
                return stored.map(|(key, value)| Ok(RawRow::Stored(key, value)));
            };
            if let Some(stored) = stored {
                let order = stored.0.value().cmp(key);
                match if end == End::Front { order } else { order.reverse() } {
                    Ordering::Less => {
                        self.pending.put_back(end, change);
                        return Some(Ok(RawRow::Stored(stored.0, stored.1)));
                    }
                    Ordering::Equal => {}
                    Ordering::Greater => self.stored.put_back(end, Ok(stored)),
                }
            }
            if let Some(value) = value {
                return Some(Ok(RawRow::Pending(key, value)));
            }
        }
    }
}

impl<'a> Iterator for RawScan<'a> {
    type Item = Result<RawRow<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.take(End::Front)
    }
}

impl DoubleEndedIterator for RawScan<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.take(End::Back)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    Front,
    Back,
}

/// An iterator that takes an item back at either end.
struct Ends<I: Iterator> {
    front: Option<I::Item>,
    middle: I,
    back: Option<I::Item>,
}

impl<I: DoubleEndedIterator> Ends<I> {
    fn new(middle: I) -> Self {
        Self { front: None, middle, back: None }
    }

    fn take(&mut self, end: End) -> Option<I::Item> {
        let Self { front, middle, back } = self;
        match end {
            End::Front => front.take().or_else(|| middle.next()).or_else(|| back.take()),
            End::Back => back.take().or_else(|| middle.next_back()).or_else(|| front.take()),
        }
    }

    fn put_back(&mut self, end: End, item: I::Item) {
        *if end == End::Front { &mut self.front } else { &mut self.back } = Some(item);
    }
}
