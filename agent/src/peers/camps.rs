//! The camps that operators have given their devices. They are in the log, so they outlast a silence.

use std::{collections::BTreeMap, sync::Arc};

use packmule_bundle::DeviceId;
use packmule_directory::{Record, Topic, View};

use crate::{api::Result, state::Local};

pub(crate) type Camps = BTreeMap<DeviceId, String>;

/// The camp of each device that names one. This blocks.
pub(crate) fn read(local: &Local) -> Camps {
    let read = |view: &View| {
        let mut camps = Camps::new();
        for device in view.roster().devices().filter(|device| !device.retired) {
            let name = String::from_utf8_lossy(&view.note(device.id, Topic::Camp)?).into_owned();
            camps.insert(device.id, name);
        }
        Ok(camps)
    };
    let mut camps = local.replica.read_blocking(read).unwrap_or_default();
    camps.insert(local.device, own(local));
    camps.retain(|_, name| !name.is_empty());
    camps
}

/// Two operators who type one name in different ways mean the same camp.
fn own(local: &Local) -> String {
    local.config.camp.as_deref().unwrap_or_default().trim().to_lowercase()
}

/// Tells the team of this device's camp, as soon as the device is in it.
pub(super) async fn announce(local: Arc<Local>) {
    let mut directory = local.replica.subscribe();
    while local.replica.roster().active(local.device).is_none() {
        directory.next().await;
    }
    let (camp, device) = (own(&local).into_bytes(), local.device);
    let told: Result<_> = local.replica.read(move |view| Ok(view.note(device, Topic::Camp)?)).await;
    if told.as_ref() != Ok(&camp) {
        local.work_queue.record(Record::Note(Topic::Camp, camp));
    }
}
