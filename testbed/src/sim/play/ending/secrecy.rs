//! What can be read with real keys and whole disks, whatever the agents would list.

use std::path::Path;

use aho_corasick::AhoCorasick;
use packmule_bundle::Phrase;
use packmule_directory::{Identity, fuzz::Ciphertexts};

use super::{HOME, Player};
use crate::sim::{
    plan::{Content, Slot},
    play::device::{BUCKET, STICK},
};

/// How many of its bytes a content is known by. None is shorter.
const MARK: usize = 16;

impl Player {
    /// Tries each user's keys, and each excluded device's, on the logs of all devices.
    pub(super) async fn check_keys(&mut self, excluded: &[Slot]) {
        let mut sealed = Ciphertexts::default();
        for device in self.devices.values() {
            let log = device.machine.disk().read(&Path::new(HOME).join("log"));
            sealed.add_log(&log.unwrap_or_default());
        }
        let opened = |thief| sealed.opened_by(&thief).into_iter().map(Content).collect::<Vec<_>>();
        for (slot, user) in &self.users {
            let Ok(phrase) = Phrase::parse(&user.phrase) else { continue };
            let Ok(identity) = Identity::recover(&phrase, "thief") else { continue };
            let opened = opened(identity);
            self.model.judge_keys(*slot, user.role.uses_files(), &opened);
            let is_theirs = |from: Slot| self.devices[&from].user == *slot;
            let mut others = self.parcels.iter().filter(|it| it.to != *slot && !is_theirs(it.from));
            if let Some(parcel) = others.find(|parcel| opened.contains(&parcel.content)) {
                let (name, size) = (self.model.user_name(*slot), parcel.content.0);
                let text = format!("the keys of {name} open a parcel of {size} bytes for another");
                self.model.report("A1", "keys-open-parcel-of-another", text);
            }
        }
        let has_crashes =
            ["kill", "power-cut"].iter().any(|it| self.outcome.faults.contains_key(*it));
        for &on in excluded {
            if self.model.should_lack_keys(on)
                && let Some(identity) = self.identity_of(on).await
                // A recovered device can crash with all entries, and before it forgets the last key.
                && !(has_crashes && identity.is_recovering())
            {
                self.model.judge_opened(on, &opened(identity));
            }
        }
    }

    /// The secrets on a device that is off, as a thief who knows its passphrase has them.
    async fn identity_of(&self, on: Slot) -> Option<Identity> {
        let machine = &self.devices[&on].machine;
        machine.boot();
        let identity = machine.run_blocking(|| Identity::load(HOME.as_ref())).await;
        machine.power_off();
        identity?.ok()??.unlocked(&self.users[&self.devices[&on].user].phrase).ok()
    }

    /// No home, bucket or stick may hold any content unsealed, except in an inbox.
    pub(super) fn check_disks(&mut self) -> Option<()> {
        let contents: Vec<_> =
            self.model.contents().chain(self.parcels.iter().map(|it| it.content)).collect();
        let marks =
            AhoCorasick::new(contents.iter().map(|it| it.own_bytes()[..MARK].to_vec())).ok()?;
        _ = self.devices.get(&0)?.machine.disk().mount(STICK.as_ref(), &self.stick);
        for (slot, device) in &self.devices {
            let disk = device.machine.disk();
            let files = [HOME, BUCKET, STICK].into_iter().flat_map(|it| disk.files(it.as_ref()));
            let is_searched = |path: &Path| {
                !path.starts_with(Path::new(HOME).join("inbox")) && !path.ends_with("ballast")
            };
            for path in files.filter(|path| is_searched(path)) {
                if let Some(found) = marks.find(&disk.read(&path).unwrap_or_default()) {
                    let size = contents[found.pattern().as_usize()].0;
                    let text = format!("{} on d{slot} has the {size} bytes", path.display());
                    self.model.report("A1", "content-lies-unsealed", text);
                }
            }
        }
        Some(())
    }
}
