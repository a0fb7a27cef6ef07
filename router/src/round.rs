//! What a peer did between its last two stays here, from which its next round is foretold.

use serde::{Deserialize, Serialize};

use crate::{
    Millis,
    hello::{Heard, Standing},
    label::Tag,
};

/// One stay of a peer, and the absence that followed it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Round {
    pub(crate) stay: Millis,
    pub(crate) away: Millis,
    /// The devices and users that it met while it was away, each with how long after it had left.
    /// It is empty until the peer's hello has come.
    reached: Vec<(Tag, Millis)>,
}

impl Round {
    /// Keeps a peer's record small. A destination beyond these gets no estimate.
    const MAX_REACHED: usize = 128;

    pub(crate) fn new(stay: Millis, away: Millis) -> Self {
        Self { stay, away, reached: Vec::new() }
    }

    /// Takes in a hello that came when the peer had been back for `here`. Says whether it was news.
    pub(crate) fn hear(&mut self, hello: &Heard, here: Millis) -> bool {
        if !self.reached.is_empty() {
            return false;
        }
        let reached = hello.left_behind().filter_map(|(tag, tie)| {
            let way_back = tie.ago.checked_sub(here)?;
            let until_parting = self.away.checked_sub(way_back)?;
            // A hello says when they parted, and not when they met. Where the peer stays long, the
            // way there is taken to be as long as the way back.
            let stays_long = tie.standing == Standing::Company;
            Some((tag, if stays_long { until_parting.min(way_back) } else { until_parting }))
        });
        self.reached = reached.take(Self::MAX_REACHED).collect();
        !self.reached.is_empty()
    }

    /// How long after leaving here the peer met `destination`, if it did.
    pub(crate) fn way_to(&self, destination: Tag) -> Option<Millis> {
        self.reached.iter().find(|(tag, _)| *tag == destination).map(|(_, way)| *way)
    }
}
