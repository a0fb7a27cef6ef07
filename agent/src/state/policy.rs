//! What a pack's writer asked for. Each layout carries it, so that repair keeps to it.

use std::time::Duration;

use packmule_bundle::{Destination, Format, Priority};
use packmule_directory::Layout;
use packmule_vault::placement::{Code, Policy};
use serde::{Deserialize, Serialize};

use crate::api::{Result, Storage};

/// Long enough for a mule's round trip. When it runs out, custody sends again.
pub(crate) const DEFAULT_TTL: Duration = Duration::from_secs(72 * 3600);

/// Only files with the same policy share a pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StoragePolicy {
    pub(crate) policy: Policy,
    /// The TTL of the bundles that carry its fragments.
    pub(crate) ttl: Duration,
    /// Their priority.
    pub(crate) priority: Priority,
}

/// The first release's layout, which has no priority.
#[derive(Serialize, Deserialize)]
struct PolicyV1(Policy, Duration);

impl Format for PolicyV1 {
    const NAME: &'static str = StoragePolicy::NAME;
    const LIMIT: usize = StoragePolicy::LIMIT;
}

impl Format for StoragePolicy {
    const NAME: &'static str = "storage policy";
    const VERSION: u8 = 2;
    const LIMIT: usize = 256;

    fn decode_older(envelope: &[u8]) -> Result<Self, packmule_bundle::Error> {
        PolicyV1::decode(envelope).map(|PolicyV1(policy, ttl)| Self {
            policy,
            ttl,
            ..Self::default()
        })
    }
}

impl Default for StoragePolicy {
    fn default() -> Self {
        Self { policy: Policy::default(), ttl: DEFAULT_TTL, priority: Priority::Normal }
    }
}

impl StoragePolicy {
    pub(crate) fn new(storage: &Storage) -> Result<Self> {
        Ok(Self {
            policy: storage.policy()?,
            ttl: storage.ttl_s.map_or(DEFAULT_TTL, Into::into),
            priority: storage.priority.unwrap_or_default(),
        })
    }

    /// The bytes for a layout, in the oldest version that can hold it. The first release can then
    /// still recode and compact the packs of normal priority.
    pub(crate) fn for_layout(self) -> Vec<u8> {
        match self.priority {
            Priority::Normal => PolicyV1(self.policy, self.ttl).encode(),
            _ => self.encode(),
        }
    }

    /// The policy in `layout`, and whether it is too new to read. A policy that is too new is
    /// replaced by one that keeps the layout's code.
    pub(crate) fn of(layout: &Layout) -> (Self, bool) {
        match Self::decode(&layout.policy) {
            Err(packmule_bundle::Error::Newer { .. }) => {
                let code = Code::new(layout.k.into(), layout.fragments.len());
                let policy = code.map(|code| Policy::default().with_code(code));
                (Self { policy: policy.unwrap_or_default(), ..Self::default() }, true)
            }
            storage => (storage.unwrap_or_default(), false),
        }
    }
}

/// Where a bundle goes, how soon, and for how long it tries.
pub(crate) type SendOptions = (Destination, Priority, Duration);

#[cfg(test)]
mod tests {
    use packmule_bundle::{DeviceId, Hash, PackId};

    use super::*;

    #[test]
    fn only_a_priority_makes_a_policy_too_new_for_the_first_release() {
        for priority in [Priority::Bulk, Priority::Normal, Priority::Urgent] {
            let storage = StoragePolicy { priority, ..StoragePolicy::default() };
            let bytes = storage.for_layout();
            assert_eq!(StoragePolicy::decode(&bytes), Ok(storage));
            assert_eq!(PolicyV1::decode(&bytes).is_ok(), priority == Priority::Normal);
        }
    }

    #[test]
    fn terms_of_a_later_release_hold_the_code_as_it_is() {
        let (hash, holder) = (Hash::of(b"pack"), DeviceId::from_bytes([1; 16]));
        let with = |storage| Layout::new(PackId::new(hash, 4), 2, vec![(holder, hash); 6], storage);
        assert_eq!(
            StoragePolicy::of(&with(StoragePolicy::default().encode())),
            (StoragePolicy::default(), false)
        );
        let (storage, is_newer) = StoragePolicy::of(&with(vec![StoragePolicy::VERSION + 1]));
        assert!(is_newer);
        assert_eq!(storage.policy, Policy::default().with_code(Code::new(2, 6).unwrap()));
    }
}
