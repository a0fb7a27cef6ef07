//! Judging a carrier by how often it has met the destination, and how many others it meets.

use super::Case;
use crate::{hello::Heard, label::Tag};

/// Small, so that a wide circle decides mainly among devices that have not met the destination.
const CIRCLE_WEIGHT: f32 = 0.02;
/// Counts of encounters are noisy: a narrower margin moves copies more and delivers no more.
pub(super) const CLEARLY_BETTER: f32 = 2.0;
/// Stops a last copy that goes round in circles.
const MAX_HOPS: u8 = 32;

fn score(device: &Heard, destination: Tag) -> f32 {
    device.tie(destination).map_or(0.0, |tie| tie.stays) + CIRCLE_WEIGHT * device.circle
}

pub(super) fn share(own: &Heard, peer: &Heard, case: &Case) -> u16 {
    let (ours, theirs) = (score(own, case.entry.destination), score(peer, case.entry.destination));
    if case.copies > 1 {
        if CLEARLY_BETTER * theirs >= ours { case.copies / 2 } else { 1 }
    } else {
        u16::from(theirs > CLEARLY_BETTER * ours && case.entry.held.label.hops < MAX_HOPS)
    }
}
