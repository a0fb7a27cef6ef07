//! Slows the guessing of passwords, for each address that guesses.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv6Addr},
    time::{Duration, Instant},
};

use packmule_agent::api::Hash;

/// What one wrong password adds to the wait.
const PENALTY: Duration = Duration::from_secs(1);
/// So that a few slips of the finger cost nothing.
const GRACE: Duration = Duration::from_secs(4);
/// Beyond this wait, a try is refused.
pub(super) const MAX_WAIT: Duration = Duration::from_secs(10);
/// Further addresses share one count.
const MAX_HOSTS: usize = 1024;

#[derive(Default)]
pub(super) struct Throttle(HashMap<Option<IpAddr>, Debt>);

struct Debt {
    /// When its wrong tries are paid for.
    until: Instant,
    /// A program that keeps sending one old password is not guessing.
    latest: Hash,
}

impl Throttle {
    /// How long the answer to a try must wait, or `None` if it is to be refused unanswered. `wrong`
    /// is the try if it was wrong. A right one waits as long, so the delay gives nothing away.
    pub(super) fn delay(
        &mut self,
        from: IpAddr,
        wrong: Option<Hash>,
        now: Instant,
    ) -> Option<Duration> {
        let host = Some(match from.to_canonical() {
            // One machine has a whole /64 to choose from.
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        });
        if self.0.len() >= MAX_HOSTS {
            self.0.retain(|_, debt| debt.until > now);
        }
        let host = host.filter(|_| self.0.len() < MAX_HOSTS || self.0.contains_key(&host));
        let debt = self.0.get(&host);
        let until = debt.map_or(now, |debt| debt.until.max(now));
        let wait = Some((until - now).saturating_sub(GRACE)).filter(|wait| *wait <= MAX_WAIT)?;
        if let Some(latest) = wrong.filter(|&wrong| debt.is_none_or(|debt| debt.latest != wrong)) {
            self.0.insert(host, Debt { until: until + PENALTY, latest });
        }
        Some(wait)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn guess(nth: u32) -> Option<Hash> {
        Some(Hash::of(&nth.to_le_bytes()))
    }

    #[test]
    fn a_guesser_gets_one_answer_a_second_and_holds_up_nobody_else() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        let [guesser, other] = [[192, 0, 2, 1], [192, 0, 2, 2]].map(IpAddr::from);
        let at = |nth: u32| start + Duration::from_millis(10) * nth;
        let answered =
            (0..10_000).filter(|&nth| throttle.delay(guesser, guess(nth), at(nth)).is_some());
        assert!((100..=115).contains(&answered.count()));
        assert_eq!(throttle.delay(other, None, at(10_000)), Some(Duration::ZERO));
        assert!(throttle.delay(guesser, None, at(10_000)).is_none_or(|wait| wait > MAX_WAIT / 2));
        assert_eq!(throttle.delay(guesser, None, at(12_000)), Some(Duration::ZERO));
    }

    #[test]
    fn one_old_password_is_no_guessing_and_many_addresses_share_a_count() {
        let (mut throttle, now) = (Throttle::default(), Instant::now());
        let host = |nth: u32| IpAddr::from(nth.to_be_bytes());
        assert!((0..100).all(|_| throttle.delay(host(0), guess(0), now) == Some(Duration::ZERO)));
        let answered =
            (1..5000).filter(|&nth| throttle.delay(host(nth), guess(nth), now).is_some());
        assert!(answered.count() < MAX_HOSTS + 20);
        assert_eq!(throttle.0.len(), MAX_HOSTS + 1);
    }
}
