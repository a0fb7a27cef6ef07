//! Which of a contact's lanes a bundle goes in.

use packmule_bundle::Priority;

use crate::transport::Lane;

/// An urgent payload up to this size goes before larger ones, and before the contact's notes.
const SHORT: u64 = 16 << 10;

pub(super) fn for_offer(priority: Priority) -> Lane {
    if priority == Priority::Urgent { Lane::Express } else { Lane::Offer }
}

/// A payload that `stands_alone` is of use without any entry, so it does not wait for those.
pub(super) fn for_payload(priority: Priority, size: u64, stands_alone: bool) -> Lane {
    match priority {
        Priority::Urgent if size <= SHORT => Lane::Express,
        Priority::Urgent => Lane::Urgent,
        Priority::Normal if stands_alone => Lane::Offer,
        Priority::Normal => Lane::Payload,
        Priority::Bulk => Lane::Spare,
    }
}
