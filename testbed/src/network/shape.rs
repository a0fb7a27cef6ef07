//! What a link does to packets.

use std::{str::FromStr, time::Duration};

/// An Ethernet frame of the usual MTU.
const FULL_FRAME_BITS: f64 = 1514.0 * 8.0;
/// Bounds the memory of a link that has no rate.
const MAX_PACKETS: f64 = 20_000.0;

/// One direction of a link. The default is a perfect one. Packets keep their order.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Shape {
    pub(crate) delay: Duration,
    /// The delay varies evenly by up to this much, either way.
    pub(crate) jitter: Duration,
    pub(crate) loss: Loss,
    pub(crate) rate: Option<Rate>,
}

impl Shape {
    /// How many packets the link holds before it drops: those in flight, and a router's buffer of
    /// one round trip, but at least 50 ms and 32 packets.
    pub(crate) fn limit(&self) -> usize {
        let Some(Rate(bits)) = self.rate else { return MAX_PACKETS as usize };
        let per_second = bits as f64 / FULL_FRAME_BITS;
        let delay = (self.delay + self.jitter).as_secs_f64();
        let buffer = (per_second * (2.0 * delay).max(0.05)).max(32.0);
        (per_second * delay + buffer).min(MAX_PACKETS) as usize
    }
}

/// The chance that a packet is lost, from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Loss(pub(crate) f64);

impl FromStr for Loss {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let percent = text.trim().strip_suffix('%').and_then(|number| number.trim().parse().ok());
        match percent {
            Some(percent @ 0.0..=100.0) => Ok(Self(percent / 100.0)),
            _ => Err(format!("{text:?} is not a loss from \"0%\" to \"100%\"")),
        }
    }
}

/// Bits a second, Ethernet headers included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rate(pub(crate) u64);

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_ascii_lowercase();
        // `bps` is refused: people mean bits by it, and tc means bytes.
        let bits = lower.trim_end_matches("/s").strip_suffix("bit").and_then(|rest| {
            let scaled = [('k', 1e3), ('m', 1e6), ('g', 1e9)]
                .into_iter()
                .find_map(|(prefix, scale)| Some((rest.strip_suffix(prefix)?, scale)));
            let (number, scale) = scaled.unwrap_or((rest, 1.0));
            Some(number.trim().parse::<f64>().ok()? * scale)
        });
        match bits {
            Some(bits @ 100.0..=1e11) => Ok(Self(bits as u64)),
            _ => Err(format!(
                "{text:?} is not a rate from \"100bit\" to \"100Gbit\", such as \"256kbit\""
            )),
        }
    }
}
