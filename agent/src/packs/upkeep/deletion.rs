//! What this device may delete of a pack. These are pure decisions, which upkeep carries out.

use packmule_bundle::FragmentId;
use packmule_directory::{Layout, Need};

use crate::{packs::custody::Write, state::store::plain};

/// Who made a pack.
#[derive(Clone, Copy, Debug)]
pub(super) enum Writer {
    /// It has no layout and is not loose here, as happens while the log is being fetched again.
    Unknown,
    Other,
    /// This device. The write must have been looked at before the log was.
    Me(Write),
}

/// All that the decision goes by.
#[derive(Clone, Copy, Debug)]
pub(super) struct Facts {
    pub(super) need: Need,
    pub(super) writer: Writer,
    /// Whether the holders have signed for enough that the whole pack is no longer needed here.
    pub(super) ends_custody: bool,
    /// Whether a version of this device builds on the pack, and its holders have yet to confirm it.
    pub(super) awaits_holders: bool,
    /// Whether a repair job is reading or rewriting the pack.
    pub(super) is_being_repaired: bool,
    /// Whether another device may still bring a version that this one wrote in an earlier run.
    pub(super) awaits_news: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Deletion {
    /// Delete nothing, and keep the pack in repair.
    Keep,
    /// Delete nothing, and repair nothing.
    Leave,
    /// Delete nothing, and decide again later.
    Wait,
    /// Delete the whole copy in custody and any damaged copies, and keep the pack in repair.
    EndCustody,
    /// Release it in the log. Its files go when every writer has seen that.
    Abandon,
    /// Release it in the log, and delete its files now.
    Discard,
    /// Take back its receipts, move its fragments to the trash, and delete its other copies.
    Reclaim,
}

/// Whether every file of a pack may go, whatever else is known of it.
pub(super) fn is_reclaimable(need: Need) -> bool {
    need == Need::Reclaimable
}

pub(super) fn decide(facts: Facts) -> Deletion {
    match (facts.need, facts.writer) {
        (need, _) if is_reclaimable(need) => Deletion::Reclaim,
        (Need::Released, _) | (_, Writer::Unknown) => Deletion::Leave,
        // No version ever named it, so no absent device can be reusing its chunks.
        (Need::Unclaimed, Writer::Me(Write::Ended)) => Deletion::Discard,
        (Need::Unclaimed, Writer::Me(Write::EarlierRun)) if facts.awaits_news => Deletion::Wait,
        (Need::Unclaimed, Writer::Me(Write::EarlierRun)) => Deletion::Abandon,
        _ if facts.is_being_repaired => Deletion::Wait,
        _ if facts.ends_custody && !facts.awaits_holders => Deletion::EndCustody,
        _ => Deletion::Keep,
    }
}

/// The files that may go once this device has signed that it dropped `surplus`, when it has signed
/// for `held` so far.
///
/// `None` means that nothing may be dropped: the pack's `target` is no longer the layout that made
/// those fragments surplus, and the new one may count on them.
pub(super) fn trim(
    decided_under: &Layout,
    target: Option<&Layout>,
    surplus: &[FragmentId],
    held: &[FragmentId],
) -> Option<Vec<FragmentId>> {
    // At k = 1 one file stands for every fragment, so it stays while any of them is kept.
    let is_kept = |file| held.iter().any(|id| !surplus.contains(id) && plain(*id) == file);
    let files = surplus.iter().map(|&id| plain(id)).filter(|&file| !is_kept(file));
    (target == Some(decided_under)).then(|| files.collect())
}

#[cfg(test)]
mod tests {
    use packmule_bundle::{DeviceId, Hash, PackId};

    use super::*;

    fn every_case() -> impl Iterator<Item = Facts> {
        let needs = [Need::Unclaimed, Need::Used(1), Need::Released, Need::Reclaimable];
        let own = [Write::UnderWay, Write::Ended, Write::EarlierRun].map(Writer::Me);
        let writers = [Writer::Unknown, Writer::Other].into_iter().chain(own);
        let pairs = writers.flat_map(move |writer| needs.map(|need| (need, writer)));
        pairs.flat_map(|(need, writer)| {
            (0..16).map(move |bits| Facts {
                need,
                writer,
                ends_custody: bits & 1 != 0,
                is_being_repaired: bits & 2 != 0,
                awaits_news: bits & 4 != 0,
                awaits_holders: bits & 8 != 0,
            })
        })
    }

    fn cases_of(deletion: Deletion) -> Vec<Facts> {
        let cases: Vec<_> = every_case().filter(|&facts| decide(facts) == deletion).collect();
        assert!(!cases.is_empty(), "{deletion:?} is never decided");
        cases
    }

    #[test]
    fn a_pack_in_use_loses_at_most_its_copy_in_custody() {
        for facts in every_case().filter(|facts| matches!(facts.need, Need::Used(_))) {
            let loses_more = [Deletion::Abandon, Deletion::Discard, Deletion::Reclaim];
            assert!(!loses_more.contains(&decide(facts)), "{facts:?}");
        }
    }

    #[test]
    fn custody_ends_only_on_the_holders_word_and_never_under_a_repair() {
        for facts in cases_of(Deletion::EndCustody) {
            assert!(facts.ends_custody && !facts.is_being_repaired, "{facts:?}");
            assert!(!facts.awaits_holders && !matches!(facts.writer, Writer::Unknown), "{facts:?}");
        }
    }

    #[test]
    fn a_released_pack_stays_until_every_writer_has_seen_the_release() {
        assert!(cases_of(Deletion::Reclaim).iter().all(|facts| facts.need == Need::Reclaimable));
        let mut released = every_case().filter(|facts| facts.need == Need::Released);
        assert!(released.all(|facts| decide(facts) == Deletion::Leave));
    }

    #[test]
    fn only_a_write_that_was_seen_to_fail_is_deleted_at_once() {
        for facts in cases_of(Deletion::Discard) {
            assert!(matches!(
                (facts.need, facts.writer),
                (Need::Unclaimed, Writer::Me(Write::Ended))
            ));
        }
    }

    #[test]
    fn what_a_crash_left_is_released_only_by_its_writer_and_after_the_news() {
        for facts in cases_of(Deletion::Abandon) {
            assert!(matches!(facts.writer, Writer::Me(Write::EarlierRun)), "{facts:?}");
            assert!(facts.need == Need::Unclaimed && !facts.awaits_news, "{facts:?}");
        }
    }

    fn layout(k: u8, n: u8) -> (Layout, impl Fn(u8) -> FragmentId) {
        let (hash, holder) = (Hash::of(b"pack"), DeviceId::from_bytes([1; 16]));
        let pack = PackId::new(hash, 4);
        let layout = Layout::new(pack, k, vec![(holder, hash); n.into()], Vec::new());
        (layout, move |index| FragmentId { pack, k, index })
    }

    #[test]
    fn nothing_is_trimmed_once_the_target_has_changed() {
        let ((old, id), (new, _)) = (layout(2, 3), layout(2, 4));
        let (surplus, held) = ([id(1)], [id(0), id(1)]);
        assert_eq!(trim(&old, Some(&old), &surplus, &held), Some(vec![id(1)]));
        assert_eq!(trim(&old, Some(&new), &surplus, &held), None);
        assert_eq!(trim(&old, None, &surplus, &held), None);
    }

    #[test]
    fn a_whole_copy_stays_while_another_receipt_stands_for_it() {
        let (target, id) = layout(1, 3);
        assert_eq!(trim(&target, Some(&target), &[id(2)], &[id(1), id(2)]), Some(vec![]));
        assert_eq!(trim(&target, Some(&target), &[id(2)], &[id(2)]), Some(vec![plain(id(2))]));
    }
}
