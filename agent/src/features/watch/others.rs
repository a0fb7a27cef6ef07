//! The watches of the user's other devices. Each device puts its list in the log, sealed to its user,
//! so that the device which replaces a lost one can offer to go on with them.

use std::sync::Arc;

use packmule_bundle::DeviceId;
use packmule_directory::{Record, Topic, View};

use super::{Watches, list::Settings, top};
use crate::{
    api::{Error, OtherWatch, Result},
    state::tasks::blocking,
};

const CONTEXT: &[u8] = b"packmule watches";

/// Keeps this device's list in the log, until the agent stops.
pub(super) async fn publish(watches: Arc<Watches>) {
    let mut directory = watches.local.replica.subscribe();
    loop {
        let shared = watches.clone();
        if let Err(error) = blocking(move || publish_now(&shared)).await {
            tracing::debug!("cannot put the list of watches in the log: {error}");
        }
        tokio::select! {
            () = watches.list.changed() => {}
            () = async { while !directory.next().await.team {} } => {}
        }
    }
}

fn publish_now(watches: &Watches) -> Result<()> {
    let (local, mut own) = (&watches.local, watches.list.all());
    own.retain(|settings| settings.anchor.is_some());
    own.iter_mut().for_each(|settings| settings.found = None);
    let list = match &own[..] {
        [] => Vec::new(),
        own => serde_json::to_vec(own).map_err(|error| Error::failed(error.to_string()))?,
    };
    let sealed = local.replica.read_blocking(|view| {
        let is_news = watches.list.damage().is_none() && open(view, local.device)? != list;
        Ok(is_news.then(|| view.seal_for(local.user, CONTEXT, &list)).flatten())
    })?;
    let note = sealed.filter(|sealed| sealed.len() <= Topic::Watches.limit());
    note.map_or(Ok(()), |note| {
        local.replica.edit_blocking(|editor| Ok(editor.record(Record::Note(Topic::Watches, note))?))
    })
}

fn open(view: &View, device: DeviceId) -> Result<Vec<u8>> {
    Ok(view.open_sealed(CONTEXT, &view.note(device, Topic::Watches)?).unwrap_or_default())
}

/// What the user's other devices watch or watched, and this one does not.
pub(crate) fn list(watches: &Watches, view: &View) -> Result<Vec<OtherWatch>> {
    let own = watches.list.all().into_iter().filter_map(|own| top::path(view, &own).ok());
    let (own, mut others) = (Vec::from_iter(own), Vec::new());
    let devices = view.roster().devices();
    for device in devices.filter(|device| device.user == view.me() && device.id != view.device()) {
        let list: Vec<Settings> =
            serde_json::from_slice(&open(view, device.id)?).unwrap_or_default();
        for settings in list {
            let Ok(Some(top)) = top::follow(view, &settings) else { continue };
            others.extend((!own.contains(&top.path().into())).then(|| OtherWatch {
                device_name: device.name.clone(),
                retired: device.retired,
                dir: settings.dir,
                path: top.path().into(),
                two_way: settings.two_way,
            }));
        }
    }
    Ok(others)
}
