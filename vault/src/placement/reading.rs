//! What a layout costs the devices that read it.

use packmule_bundle::DeviceId;

use super::{Layout, Team, edges::READER_SAMPLE};

/// The hops from each reader to every device.
pub(super) struct Reading<'a> {
    team: &'a Team,
    readers: Vec<Vec<u32>>,
}

impl<'a> Reading<'a> {
    pub(super) fn new(team: &'a Team, readers: &[DeviceId]) -> Self {
        let sample = readers.iter().step_by(readers.len().div_ceil(READER_SAMPLE).max(1));
        Self { team, readers: sample.map(|&reader| team.hops(reader)).collect() }
    }

    /// The mean hops to a reader's k nearest fragments, summed over the readers.
    pub(super) fn hops(&self, layout: &Layout) -> f64 {
        let places: Vec<usize> =
            layout.holders.iter().filter_map(|&h| self.team.place(h)).collect();
        let read = |from: &Vec<u32>| {
            let mut hops: Vec<u32> = places.iter().map(|&at| from[at]).collect();
            hops.sort_unstable();
            f64::from(hops.iter().take(layout.k.into()).sum::<u32>())
        };
        self.readers.iter().map(read).sum::<f64>() / f64::from(layout.k)
    }
}
