//! Counting the reads that somebody is waiting for, so that spare copies can give way to them.

use crate::state::counters::Counter;

/// The reads that somebody is waiting for, here or on another device.
#[derive(Default)]
pub(crate) struct ActiveReads {
    pub(crate) begun: Counter,
    pub(crate) ended: Counter,
}

/// Spare copies wait until this is dropped.
pub(crate) struct ActiveRead<'a>(&'a ActiveReads);

impl ActiveReads {
    pub(crate) fn begin(&self) -> ActiveRead<'_> {
        self.begun.add(1);
        ActiveRead(self)
    }
}

impl Drop for ActiveRead<'_> {
    fn drop(&mut self) {
        self.0.ended.add(1);
    }
}
