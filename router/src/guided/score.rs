//! Judging a carrier by how often it has met the destination, and how many others it meets.

use super::Case;
use crate::{hello::Heard, label::Tag};

const CIRCLE_WEIGHT: f32 = 0.02;
const CLEARLY_BETTER: f32 = 1.2;
/// Stops a last copy that goes round in circles.
const MAX_HOPS: u8 = 32;

fn score(device: &Heard, destination: Tag) -> f32 {
    device.tie(destination).map_or(0.0, |tie| tie.stays) + CIRCLE_WEIGHT * device.circle
}

pub(super) fn share(own: &Heard, peer: &Heard, case: &Case) -> u16 {
    let (ours, theirs) = (score(own, case.entry.destination), score(peer, case.entry.destination));
    if case.copies > 1 {
        if theirs >= ours { case.copies / 2 } else { 1 }
    } else {
        u16::from(theirs > CLEARLY_BETTER * ours && case.entry.held.label.hops < MAX_HOPS)
    }
}
