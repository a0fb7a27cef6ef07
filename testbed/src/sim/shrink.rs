//! Leaving out all steps that a violation does not need.

use anyhow::Result;

use super::{
    plan::{Plan, Settings, Step},
    play::Outcome,
};

/// How many runs one violation is worth.
const RUNS: usize = 250;

/// The shortest plan found that still gives a violation of `kind`, and its outcome. It is `None` if
/// `plan` itself gives none.
pub(super) fn shrink(
    plan: Plan,
    kind: &str,
    play: impl FnMut(&Plan) -> Result<Outcome>,
) -> Result<Option<(Plan, Outcome)>> {
    let mut search =
        Search { plan: plan.clone(), outcome: Outcome::default(), kind, play, runs: 0 };
    if !search.attempt(plan)? {
        return Ok(None);
    }
    search.keep_played()?;
    search.attempt_other(Plan { settings: Settings::default(), ..search.plan.clone() })?;
    search.keep(|_, step| !matches!(step, Step::Fault(..)))?;
    search.keep(|_, step| !matches!(step, Step::Network(_)))?;
    search.keep(|_, step| !matches!(step, Step::Device(..)))?;
    let mut width = search.plan.steps.len().div_ceil(4).max(1);
    while search.runs < RUNS {
        let len = search.plan.steps.len();
        // From the end, so that what needs a step has gone before that step is tried.
        for start in (0..len).step_by(width).rev() {
            search.keep(|position, _| !(start..start + width).contains(&position))?;
        }
        search.keep_played()?;
        if width == 1 && search.plan.steps.len() == len {
            break;
        }
        width = width.div_ceil(2);
    }
    Ok(Some((search.plan, search.outcome)))
}

struct Search<'a, P> {
    plan: Plan,
    outcome: Outcome,
    kind: &'a str,
    play: P,
    runs: usize,
}

impl<P: FnMut(&Plan) -> Result<Outcome>> Search<'_, P> {
    /// Goes on from `plan` if it fails in the same way.
    fn attempt(&mut self, plan: Plan) -> Result<bool> {
        self.runs += 1;
        let outcome = (self.play)(&plan)?;
        let fails = outcome.violations.iter().any(|violation| violation.kind == self.kind);
        if fails {
            (self.plan, self.outcome) = (plan, outcome);
        }
        Ok(fails)
    }

    fn attempt_other(&mut self, plan: Plan) -> Result<()> {
        if self.runs < RUNS && plan != self.plan {
            self.attempt(plan)?;
        }
        Ok(())
    }

    fn keep(&mut self, is_kept: impl Fn(usize, &Step) -> bool) -> Result<()> {
        let steps = self.plan.steps.iter().enumerate().filter(|(at, step)| is_kept(*at, step));
        let steps = steps.map(|(_, step)| step.clone()).collect();
        self.attempt_other(Plan { steps, ..self.plan.clone() })
    }

    /// Drops the steps that were skipped or never reached, and fixes the paths that were picked.
    fn keep_played(&mut self) -> Result<()> {
        self.attempt_other(Plan { steps: self.outcome.played.clone(), ..self.plan.clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::model::Violation;

    fn waits(spans: impl IntoIterator<Item = u64>) -> Vec<Step> {
        spans.into_iter().map(|ms| Step::Wait { ms }).collect()
    }

    #[test]
    fn only_the_steps_that_this_kind_needs_are_left() {
        let play = |plan: &Plan| {
            let has_all = waits([7, 40, 41]).iter().all(|step| plan.steps.contains(step));
            let violation = Violation::new("K1", if has_all { "wanted" } else { "other" }, "");
            Ok(Outcome {
                violations: vec![violation],
                played: plan.steps.clone(),
                ..Outcome::default()
            })
        };
        let plan = Plan { seed: 0, settings: Settings::default(), steps: waits(0..100) };
        assert_eq!(
            shrink(plan.clone(), "wanted", play).unwrap().unwrap().0.steps,
            waits([7, 40, 41])
        );
        assert!(shrink(plan, "absent", play).unwrap().is_none());
    }
}
