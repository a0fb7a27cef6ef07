//! Events for watched folders. They are delivered at once, from within the call that causes them.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, Weak},
};

use packmule_env::fs::{Change, Event, EventHandler, Subscription};

use super::{Disk, Process, lock, paths::Place, volume::Mount};

pub(super) struct Subscriber {
    process: Process,
    /// By device and node, each with the path under which it was added.
    folders: Mutex<BTreeMap<(u64, u64), PathBuf>>,
    handler: Mutex<EventHandler>,
}

struct Subscribed(Arc<Subscriber>);

pub(super) fn subscribe(process: Process, handler: EventHandler) -> Box<dyn Subscription> {
    let (folders, handler) = (Mutex::default(), Mutex::new(handler));
    let subscriber = Arc::new(Subscriber { process, folders, handler });
    let mut state = subscriber.process.disk.state();
    state.subscribers.retain(|subscriber| subscriber.strong_count() > 0);
    state.subscribers.push(Arc::downgrade(&subscriber));
    drop(state);
    Box::new(Subscribed(subscriber))
}

impl Subscription for Subscribed {
    fn add(&self, folder: &Path) {
        if let Ok(Place { mount, node: Some(id), .. }) = self.0.process.disk.walk(folder, true) {
            lock(&self.0.folders).insert((mount.device, id), folder.into());
        }
    }
}

impl Disk {
    /// Tells those who watch `place`, or the folder that it is in.
    pub(super) fn notify_at(&self, place: &Place, change: Change) {
        if self.state().subscribers.is_empty() {
            return;
        }
        place.folder.inspect(|&id| self.notify(&place.mount, id, Some(place.name()), change));
        place.node.inspect(|&id| self.notify(&place.mount, id, None, change));
    }

    /// Tells those who watch `folder` of a change to its entry `name`, or else to itself.
    pub(super) fn notify(&self, mount: &Mount, folder: u64, name: Option<&OsStr>, change: Change) {
        let subscribers: Vec<_> =
            self.state().subscribers.iter().filter_map(Weak::upgrade).collect();
        for subscriber in subscribers.iter().filter(|it| it.process.check_alive().is_ok()) {
            let watched = lock(&subscriber.folders).get(&(mount.device, folder)).cloned();
            if let Some(mut path) = watched {
                path.extend(name);
                lock(&subscriber.handler)(Event::Changed(path, change));
            }
        }
    }
}
