//! What has been spent of a budget, and what the rest may be used for.
//!
//! A byte counts for one whole period after it crossed. So the budget holds for a bill whose period
//! begins at any hour, and no calendar is needed.

use std::collections::VecDeque;

use packmule_router::Millis;
use serde::{Deserialize, Serialize};

use super::terms::{CHECK_IN, MIN_IN_FLIGHT};
use crate::{
    api::{Budget, LinkState},
    state::clock::millis,
};

/// Bytes are counted in this many slots to a period.
const SLOTS: u64 = 32;
/// About what it takes to make a contact and hang up again.
const CONTACT: u64 = 11_000;
/// A few packets: a probe that is answered, and the close of a connection.
const SLACK: u64 = 4000;
/// A contact and a few small parcels.
const MIN_RESERVE: u64 = 32_000;

/// When each slot ends, and the bytes that crossed in it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Spending(VecDeque<(Millis, u64)>);

/// The most that a peer may have on its way.
pub(super) fn in_flight(budget: Budget) -> u64 {
    (budget.bytes() / 64).max(MIN_IN_FLIGHT)
}

/// The most that is spent and not yet saved. A crash is taken to have lost this much of the count.
pub(super) fn unsaved(budget: Budget) -> u64 {
    (budget.bytes() / 64).max(SLACK)
}

/// The seconds between idle contacts at which those take a tenth of the budget.
pub(super) fn check_in_s(budget: Budget) -> u32 {
    let seconds = budget.period().as_secs() * CONTACT * 10 / budget.bytes();
    seconds.clamp(CHECK_IN.0.into(), CHECK_IN.1.into()) as u32
}

/// What is left when the link closes: room for the bytes that are on their way by then.
fn margin(budget: Budget) -> u64 {
    (2 * in_flight(budget) + SLACK).min(budget.bytes() / 3)
}

/// What is kept for urgent data, beside the margin.
fn reserve(budget: Budget) -> u64 {
    (budget.bytes() / 10).max(MIN_RESERVE.min(budget.bytes() / 4))
}

impl Spending {
    pub(super) fn add(&mut self, budget: Budget, now: Millis, bytes: u64) {
        let period = millis(budget.period());
        match self.0.back_mut() {
            Some((end, spent)) if now < *end => *spent = spent.saturating_add(bytes),
            _ => {
                self.0.retain(|(end, _)| end.saturating_add(period) > now);
                self.0.push_back((now.saturating_add(period / SLOTS), bytes));
            }
        }
    }

    /// Lets `span` pass that the clock has not counted.
    pub(super) fn age(&mut self, span: Millis) {
        self.0.iter_mut().for_each(|(end, _)| *end = end.saturating_sub(span));
    }

    /// Ends the open slot, which a longer period may have made too long.
    pub(super) fn end_slot(&mut self, now: Millis) {
        self.0.iter_mut().for_each(|(end, _)| *end = now.min(*end));
    }

    pub(super) fn left(&self, budget: Budget, now: Millis) -> u64 {
        let period = millis(budget.period());
        let counted = self.0.iter().filter(|(end, _)| end.saturating_add(period) > now);
        counted.fold(budget.bytes(), |left, (_, spent)| left.saturating_sub(*spent))
    }

    /// What the link could be used for once `bytes` more had crossed.
    pub(super) fn state_after(&self, budget: Budget, now: Millis, bytes: u64) -> LinkState {
        match self.left(budget, now).saturating_sub(bytes).saturating_sub(margin(budget)) {
            0 => LinkState::Spent,
            usable if usable <= reserve(budget) => LinkState::Reserve,
            _ => LinkState::Open,
        }
    }

    /// How long it takes until a link that is spent has room for a contact again.
    pub(super) fn spent_for(&self, budget: Budget, now: Millis) -> Millis {
        let returns = self.0.iter().map(|(end, _)| end.saturating_add(millis(budget.period())));
        let needed = (2 * CONTACT).min(budget.bytes() / 3);
        let mut times = [now].into_iter().chain(returns.filter(|&at| at > now));
        times
            .find(|&at| self.state_after(budget, at, needed) != LinkState::Spent)
            .map_or(0, |at| at - now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Millis = 3_600_000;

    #[test]
    fn no_stretch_of_a_period_has_more_than_the_budget_and_most_of_it_can_be_used() {
        let budget: Budget = "1MB/day".parse().unwrap();
        let (mut spending, mut minutes) = (Spending::default(), Vec::new());
        for minute in 0..10 * 1440 {
            let (now, mut crossed) = (minute * HOUR / 60, 0);
            // It starts just before midnight, which would give a calendar two budgets in one hour.
            while minute > 1400 && spending.state_after(budget, now, 1400) != LinkState::Spent {
                spending.add(budget, now, 1400);
                crossed += 1400;
            }
            minutes.push(crossed);
        }
        assert!(minutes.windows(1441).all(|day| day.iter().sum::<u64>() <= budget.bytes()));
        assert!(minutes.iter().sum::<u64>() > 8 * budget.bytes());
        assert!(spending.0.len() <= SLOTS as usize + 2);
    }

    #[test]
    fn the_last_part_is_for_urgent_data_and_spent_bytes_come_back_a_period_later() {
        let (budget, mut spending) = ("300kB/day".parse().unwrap(), Spending::default());
        let mut spend = |now, bytes| {
            spending.add(budget, now, bytes);
            spending.state_after(budget, now, 0)
        };
        assert_eq!(spend(0, 250_000), LinkState::Open);
        assert_eq!(spend(HOUR, 10_000), LinkState::Reserve);
        assert_eq!(spend(2 * HOUR, 30_000), LinkState::Spent);
        assert_eq!(spending.spent_for(budget, 2 * HOUR), 22 * HOUR + 24 * HOUR / SLOTS);
        assert_eq!(spending.left(budget, 25 * HOUR), 260_000);
        spending.age(2 * HOUR);
        assert_eq!(spending.left(budget, 25 * HOUR), 300_000);
    }
}
