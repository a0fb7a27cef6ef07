//! What a device tells a neighbour about whom it meets.

use packmule_bundle::Destination;
use serde::{Deserialize, Serialize};

use crate::{Error, Millis, SECOND, guided::camp, history::History, label::Tag};

/// A summary of a device's encounter history, by which a neighbour judges it as a carrier.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// How far back the history goes, in seconds.
    span: u32,
    sightings: Vec<Sighting>,
    /// How many bundles that came from this neighbour it has ever evicted.
    pub(crate) evicted: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Sighting {
    device: Tag,
    user: Tag,
    /// In [`Hello::STAY`]s.
    stays: u16,
    /// Seconds since it was last in contact, rounded up, so zero means now.
    ago: u32,
    /// Seconds since it was first met.
    known: u32,
    standing: Standing,
}

/// What a peer is to a device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Standing {
    #[default]
    Passing,
    /// It has come to the device's camp, and is there now.
    Visitor,
    /// They spend much of their time together.
    Company,
}

impl Hello {
    /// No hello is longer than this in postcard's encoding.
    pub const MAX_ENCODED: usize = 16 + 22 * Self::MAX_SIGHTINGS;
    const MAX_SIGHTINGS: usize = 256;
    const STAY: f32 = 64.0;

    pub(crate) fn new(history: &History, now: Millis) -> Self {
        let seconds = |time: Millis| u32::try_from(time.div_ceil(SECOND)).unwrap_or(u32::MAX);
        let span = history.span(now);
        let mut sightings: Vec<_> = (history.iter())
            .map(|met| Sighting {
                device: met.peer.device.into(),
                user: Destination::User(met.peer.user).into(),
                stays: (met.stays(now) * Self::STAY) as u16,
                ago: if met.present {
                    0
                } else {
                    seconds(now.saturating_sub(met.seen(now))).max(1)
                },
                known: seconds(now.saturating_sub(met.first)),
                standing: camp::standing(met, span, now),
            })
            .collect();
        if sightings.len() > Self::MAX_SIGHTINGS {
            sightings.sort_by_key(|sighting| {
                (sighting.ago > 0, u16::MAX - sighting.stays, sighting.ago)
            });
            sightings.truncate(Self::MAX_SIGHTINGS);
        }
        Self { span: seconds(span), sightings, evicted: 0 }
    }
}

/// A hello that has been checked, and arranged for look-up.
#[derive(Debug)]
pub(crate) struct Heard {
    pub(crate) at: Millis,
    pub(crate) span: Millis,
    /// How many devices it meets, with those not met lately counting for less.
    pub(crate) circle: f32,
    /// Its visitors.
    pub(crate) visitors: Vec<Tag>,
    ties: Vec<(Tag, Tie)>,
}

/// What a device has to do with one destination.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tie {
    pub(crate) stays: f32,
    /// How long before the hello they were last in contact.
    pub(crate) ago: Millis,
    pub(crate) known: Millis,
    pub(crate) standing: Standing,
}

impl Heard {
    pub(crate) fn check(hello: &Hello, now: Millis) -> Result<Self, Error> {
        if hello.sightings.len() > Hello::MAX_SIGHTINGS {
            return Err(Error::Invalid("hello"));
        }
        Ok(Self::new(hello, now))
    }

    pub(crate) fn new(hello: &Hello, now: Millis) -> Self {
        let millis = |seconds| Millis::from(seconds) * SECOND;
        let mut ties = Vec::with_capacity(2 * hello.sightings.len());
        let (mut circle, mut visitors) = (0.0, Vec::new());
        for &Sighting { device, user, stays, ago, known, standing } in &hello.sightings {
            let stays = f32::from(stays) / Hello::STAY;
            let tie = Tie { stays, ago: millis(ago), known: millis(known), standing };
            ties.extend([(device, tie), (user, tie)]);
            circle += stays.min(1.0);
            if standing == Standing::Visitor {
                visitors.push(device);
            }
        }
        ties.sort_unstable_by_key(|(tag, _)| *tag);
        // A user is as near as the nearest of their devices.
        ties.dedup_by(|(tag, tie), (kept_tag, kept)| {
            if tag == kept_tag {
                kept.stays = kept.stays.max(tie.stays);
                kept.ago = kept.ago.min(tie.ago);
                kept.known = kept.known.max(tie.known);
                kept.standing = kept.standing.max(tie.standing);
            }
            tag == kept_tag
        });
        Self { at: now, span: millis(hello.span), circle, visitors, ties }
    }

    pub(crate) fn tie(&self, with: Tag) -> Option<Tie> {
        let index = self.ties.binary_search_by_key(&with, |(tag, _)| *tag).ok()?;
        Some(self.ties[index].1)
    }

    /// Whether it keeps meeting, somewhere else, a device that `other` has never met.
    pub(crate) fn travels_beyond(&self, other: &Self, other_tag: Tag) -> bool {
        self.ties.iter().any(|&(tag, tie)| {
            tie.ago > 0 && tie.stays > 1.0 && tag != other_tag && other.tie(tag).is_none()
        })
    }

    /// The devices and users that it has met and is not with now.
    pub(crate) fn left_behind(&self) -> impl Iterator<Item = (Tag, Tie)> {
        self.ties.iter().filter(|(_, tie)| tie.ago > 0).copied()
    }

    pub(crate) fn is_with(&self, device: Tag) -> bool {
        self.tie(device).is_some_and(|tie| tie.ago == 0)
    }

    /// Whether it has been in contact with `device` during the last `time`.
    pub(crate) fn met_within(&self, device: Tag, time: Millis, now: Millis) -> bool {
        let since_hello = now.saturating_sub(self.at);
        self.tie(device)
            .is_some_and(|tie| tie.ago == 0 || tie.ago.saturating_add(since_hello) < time)
    }
}

#[cfg(test)]
mod tests {
    use packmule_bundle::DeviceId;

    use super::*;

    fn largest(count: usize) -> Hello {
        let tag = DeviceId::from_bytes([1; 16]).into();
        let (stays, ago, known) = (u16::MAX, u32::MAX, u32::MAX);
        let sighting =
            Sighting { device: tag, user: tag, stays, ago, known, standing: Standing::Company };
        Hello { span: u32::MAX, sightings: vec![sighting; count], evicted: u32::MAX }
    }

    #[test]
    fn the_largest_hello_fits_its_stated_bound() {
        let hello = largest(Hello::MAX_SIGHTINGS);
        assert!(postcard::to_stdvec(&hello).unwrap().len() <= Hello::MAX_ENCODED);
        assert!(Heard::check(&hello, 0).is_ok());
    }

    #[test]
    fn an_oversized_hello_is_invalid() {
        let hello = largest(Hello::MAX_SIGHTINGS + 1);
        assert_eq!(Heard::check(&hello, 0).unwrap_err(), Error::Invalid("hello"));
    }
}
