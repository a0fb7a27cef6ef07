//! Storage behind this device that is not on its disk, such as a base station's bucket.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use packmule_bundle::{FragmentId, PackId};
use packmule_vault::Pack;

use crate::{api::Result, state::policy::SendOptions};

/// What this layer asks of such storage. The defaults are those of a device that has none.
pub(crate) trait ColdStore: Send + Sync {
    /// Whether it can be reached now.
    fn is_up(&self) -> bool {
        false
    }

    /// Whether the device can now make room by moving all that it holds there.
    fn makes_room(&self) -> bool {
        false
    }

    /// Whether it has a copy of the directory that this device has yet to take in.
    fn is_pulling(&self) -> bool {
        false
    }

    /// The pack, checked, or `None` if the log does not say that it is there.
    fn recall(&self, _pack: PackId) -> BoxFuture<'_, Result<Option<Arc<Pack>>>> {
        Box::pin(async { Ok(None) })
    }

    /// Has a fragment that is not on the disk sent as a reply, once its pack has been recalled.
    fn send_later(&self, _options: SendOptions, _fragment: FragmentId) {}
}

pub(crate) struct NoColdStore;

impl ColdStore for NoColdStore {}
