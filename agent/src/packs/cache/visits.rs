//! Telling reads apart. One read of a pack may be many requests, for several ranges of several
//! fragments, and must count as demand only once.

use std::{collections::HashMap, time::Duration};

use packmule_bundle::{DeviceId, PackId};
use packmule_env::time::Instant;

use super::Request;

/// After this long without a request, the next one begins another read.
const PAUSE: Duration = Duration::from_secs(60);
/// Past this many, the older half is forgotten.
const MAX_READS: usize = 4096;
/// How many of a read's first requests are remembered, to recognise a repeat.
const MAX_MARKS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Visit {
    First,
    /// More of a read that was counted.
    Continued,
    /// Another read by the same device.
    Repeated,
}

#[derive(Default)]
pub(crate) struct Visits(HashMap<(DeviceId, PackId), Read>);

struct Read {
    /// The index of the fragment, and the offset in it, of its first requests.
    marks: Vec<(u8, usize)>,
    latest: Instant,
}

impl Visits {
    pub(crate) fn note(&mut self, Request { reader, fragment, range }: &Request) -> Visit {
        if self.0.len() >= MAX_READS {
            let mut times: Vec<_> = self.0.values().map(|read| read.latest).collect();
            let median = *times.select_nth_unstable(MAX_READS / 2).1;
            self.0.retain(|_, read| read.latest > median);
        }
        let (mark, now) = ((fragment.index, range.start), Instant::now());
        let read = self
            .0
            .entry((*reader, fragment.pack))
            .or_insert(Read { marks: Vec::new(), latest: now });
        let visit = match &read.marks[..] {
            [] => Visit::First,
            marks if marks.contains(&mark) || now - read.latest > PAUSE => Visit::Repeated,
            _ => Visit::Continued,
        };
        if visit == Visit::Repeated {
            read.marks.clear();
        }
        read.marks.extend((read.marks.len() < MAX_MARKS).then_some(mark));
        read.latest = now;
        visit
    }
}

#[cfg(test)]
mod tests {
    use packmule_bundle::FragmentId;

    use super::{Visit::*, *};

    #[test]
    fn the_fragments_of_one_read_count_once() {
        let (mut visits, pack) = (Visits::default(), PackId::from_bytes([1; 32]));
        let mut ask = |reader, index| {
            let fragment = FragmentId { pack, k: 3, index };
            visits.note(&Request {
                reader: DeviceId::from_bytes([reader; 16]),
                fragment,
                range: 0..9,
            })
        };
        assert_eq!([ask(1, 0), ask(1, 1), ask(1, 2)], [First, Continued, Continued]);
        assert_eq!([ask(1, 1), ask(1, 0), ask(2, 0)], [Repeated, Continued, First]);
    }
}
