//! The log: signed entries, linked by hash to the entries that their author had seen.
//!
//! Each replica sorts the entries into chains, in which every entry has seen the one before. A
//! device has one chain, and one more for each fork of its home folder. Chain numbers are local,
//! and serve only to make "had this entry seen that one?" a single comparison.

mod entry;
mod file;
mod sync;

use std::collections::BTreeMap;

use packmule_bundle::{DeviceId, Hash, UserId};
use serde::{Deserialize, Serialize};

pub(crate) use self::{
    entry::{Body, Entry, MAX_OPS, MAX_PARENTS, Op, parents_digest},
    file::{LogFile, Place, entries_in, starts_with_checkpoint},
};
pub use self::{
    entry::{EntryId, MAX_ENTRY},
    sync::{Missing, Summary},
};
use crate::{Level, checkpoint::Base, db::Be};

/// A device, and the user that it writes for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Author {
    pub(crate) device: DeviceId,
    pub(crate) user: UserId,
}

/// An entry's place in this replica's chains.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Dot {
    pub(crate) chain: u32,
    pub(crate) lamport: u64,
}

/// A set of entries that includes all they had seen: the latest Lamport time in each chain.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Clock(Vec<u64>);

impl Clock {
    pub(crate) fn get(&self, chain: u32) -> u64 {
        self.0.get(chain as usize).copied().unwrap_or(0)
    }

    pub(crate) fn covers(&self, dot: Dot) -> bool {
        self.get(dot.chain) >= dot.lamport
    }

    pub(crate) fn covers_all(&self, other: &Self) -> bool {
        other.dots().all(|dot| self.covers(dot))
    }

    pub(crate) fn add(&mut self, dot: Dot) {
        let chain = dot.chain as usize;
        if self.0.len() <= chain {
            self.0.resize(chain + 1, 0);
        }
        self.0[chain] = self.0[chain].max(dot.lamport);
    }

    pub(crate) fn join(&mut self, other: &Self) {
        other.dots().for_each(|dot| self.add(dot));
    }

    pub(crate) fn meet(&mut self, other: &Self) {
        (0..).zip(&mut self.0).for_each(|(chain, time)| *time = other.get(chain).min(*time));
    }

    /// For each chain in which this has more than `other`, the earliest dot that `other` lacks.
    pub(crate) fn beyond(&self, other: &Self) -> impl Iterator<Item = Dot> {
        let further = self.dots().filter(|dot| !other.covers(*dot));
        further.map(|dot| Dot { lamport: other.get(dot.chain) + 1, ..dot })
    }

    pub(crate) fn latest(&self) -> u64 {
        self.0.iter().copied().max().unwrap_or(0)
    }

    pub(crate) fn dots(&self) -> impl Iterator<Item = Dot> {
        (0..).zip(&self.0).map(|(chain, &lamport)| Dot { chain, lamport })
    }
}

/// The order in which every replica folds entries. It puts each after all that it had seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Order(pub(crate) Be, pub(crate) EntryId);

/// Names one operation on every replica, and is known before its entry is signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub(crate) lamport: Be,
    pub(crate) mark: [u8; 12],
    pub(crate) index: [u8; 2],
}

/// Who wrote an entry, and what it had seen.
#[derive(Clone, Debug)]
pub(crate) struct Context {
    pub(crate) author: Author,
    pub(crate) dot: Dot,
    /// Includes the entry itself.
    pub(crate) clock: Clock,
    /// The format level whose rules apply to it. Once it is signed, nothing changes this.
    pub(crate) level: Level,
    pub(crate) mark: [u8; 12],
    pub(crate) time: i64,
}

impl Context {
    pub(crate) fn stamp(&self, index: u16) -> Stamp {
        Stamp { lamport: Be(self.dot.lamport), mark: self.mark, index: index.to_be_bytes() }
    }
}

/// What the index knows of a stored entry.
#[derive(Serialize, Deserialize)]
pub(crate) struct Meta {
    pub(crate) dot: Dot,
    pub(crate) clock: Clock,
    pub(crate) level: Level,
    pub(crate) place: Place,
    /// For an entry in a checkpoint, the checksum of its bytes.
    pub(crate) check: Option<u32>,
}

/// The latest entry of a chain.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Tip {
    pub(crate) author: Author,
    pub(crate) lamport: u64,
    pub(crate) id: EntryId,
}

/// How far this replica has come.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Frontier {
    /// How much of the log file the index covers.
    pub(crate) indexed: u64,
    pub(crate) entries: u64,
    pub(crate) chains: Vec<Tip>,
    /// The entries that no other has seen.
    pub(crate) heads: Vec<EntryId>,
    /// The first entry that the tree does not yet reflect.
    pub(crate) unfolded: Option<Order>,
    /// The highest level of any entry.
    pub(crate) level: Level,
    pub(crate) base: Option<Base>,
    /// How much of the log each device has written.
    pub(crate) shares: BTreeMap<DeviceId, u64>,
    /// The [`Identity::roster_basis`](crate::Identity::roster_basis) that the tree was folded with.
    pub(crate) roster_basis: Option<Hash>,
}

impl Frontier {
    pub(crate) fn set_tip(&mut self, dot: Dot, author: Author, id: EntryId) {
        let tip = Tip { author, lamport: dot.lamport, id };
        match self.chains.get_mut(dot.chain as usize) {
            Some(old) => *old = tip,
            None => self.chains.push(tip),
        }
    }

    pub(crate) fn tips(&self) -> impl Iterator<Item = (Dot, &Tip)> {
        (0..).zip(&self.chains).map(|(chain, tip)| (Dot { chain, lamport: tip.lamport }, tip))
    }

    /// The dot of an entry by `author` that has seen `seen`.
    pub(crate) fn next_dot(&self, author: Author, seen: &Clock) -> Dot {
        let continued = self.tips().find(|(dot, tip)| tip.author == author && seen.covers(*dot));
        let chain = continued.map_or(self.chains.len() as u32, |(dot, _)| dot.chain);
        Dot { chain, lamport: seen.latest() + 1 }
    }

    pub(crate) fn refold_from(&mut self, order: Order) {
        self.unfolded = Some(self.unfolded.map_or(order, |first| first.min(order)));
    }
}
