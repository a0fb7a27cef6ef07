//! Two-way folders: what users do in them, and whether they end like the tree.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    time::Duration,
};

use packmule_agent::api::{NewWatch, WatchState};
use packmule_env::fs;

use super::{Answer, Player, ending::Patience};
use crate::sim::{
    model::{Ending, is_within, without_suffixes},
    plan::{Content, FolderEdit, Slot},
};

/// The same on every device.
const FOLDER: &str = "/work/synced";
/// A file that is out of reach is tried once a minute, and a repair may have to come first.
const SETTLING: Duration = Duration::from_secs(10 * 60);

impl Player {
    pub(super) async fn start_two_way(&mut self, on: Slot, path: &str) -> (String, Answer<()>) {
        _ = self.devices[&on].machine.disk().create_dir_all(FOLDER.as_ref());
        let mut request = NewWatch::from(FOLDER);
        (request.path, request.two_way) = (Some(path.into()), true);
        let answer = self.call(on, async |client| client.watch(request).await).await;
        (format!("watch add {FOLDER} {path} --two-way"), answer.map(drop))
    }

    /// The files that the user of `on` sees there, by their paths in the folder.
    fn synced_files(&self, on: Slot) -> BTreeMap<String, Vec<u8>> {
        let disk = self.devices[&on].machine.disk();
        let files = disk.files(FOLDER.as_ref()).into_iter().filter_map(|path| {
            let name = path.strip_prefix(FOLDER).ok()?.to_str()?.to_owned();
            Some((name, disk.read(&path).ok()?)).filter(|it| !it.0.contains(".packmule-"))
        });
        files.collect()
    }

    pub(super) async fn edit_synced(&mut self, on: Slot, edit: &FolderEdit) -> Option<()> {
        let (disk, files) = (self.devices[&on].machine.disk().clone(), self.synced_files(on));
        let find = |name: &String| match name.contains(".conflict") {
            true => files.keys().find(|path| without_suffixes(path) == *name).cloned(),
            false => Some(name.clone()),
        };
        let local = |name: &str| Path::new(FOLDER).join(name);
        let rename = |from: &str, to: &str| {
            disk.create_dir_all(local(to).parent()?).ok()?;
            fs::Disk::rename(&*disk.outside(), &local(from), &local(to), true).ok()
        };
        let (line, replaced) = match edit {
            FolderEdit::Save { name, content, renames } => {
                let name = find(name)?;
                let first = if *renames { ".goutputstream-1" } else { &name };
                disk.write(&local(first), &content.bytes()).ok()?;
                if *renames && rename(first, &name).is_none() {
                    _ = disk.remove(&local(first));
                    return None;
                }
                self.model.record_synced(self.devices[&on].original, &name, *content);
                let how = if *renames { "mv" } else { "cp" };
                (format!("{how} {}-bytes {name}", content.0), name)
            }
            FolderEdit::Move { from, to } => {
                let from = find(from).filter(|from| !is_within(to, from))?;
                rename(&from, to)?;
                self.model.forget_folder(self.devices[&on].original, &from);
                for (_, bytes) in files.iter().filter(|(path, _)| is_within(path, &from)) {
                    self.model.record_moved_locally(
                        self.devices[&on].original,
                        (&from, to),
                        Content(bytes.len() as u64),
                    );
                }
                (format!("mv {from} {to}"), to.clone())
            }
            FolderEdit::Delete { name } => {
                let name = find(name)?;
                disk.remove(&local(&name)).ok()?;
                self.model.forget_folder(self.devices[&on].original, &name);
                (format!("rm -r {name}"), name)
            }
            FolderEdit::Stop => {
                let answer = self.call(on, async |client| client.unwatch(FOLDER).await).await;
                self.tell_command(on, &format!("watch remove {FOLDER}"), &answer);
                return Some(());
            }
        };
        for (_, bytes) in files.iter().filter(|(path, _)| is_within(path, &replaced)) {
            self.model.record_given_up(Content(bytes.len() as u64));
        }
        self.outcome.operations += 1;
        self.tell(format!("d{on}:{FOLDER}$ {line}"));
        Some(())
    }

    /// K6: each two-way folder comes to rest with the files of the tree, or says what it leaves out.
    pub(super) async fn wait_for_two_way(&mut self, devices: &[Slot], is_complete: bool) {
        if !self.model.has_two_way() {
            return;
        }
        let has_all_content =
            is_complete && !self.model.was_short_of_room && self.model.devices_with_losses() == 0;
        let (mut patience, mut calm_looks) = (Patience::new(SETTLING), 0);
        // One folder's changes take a moment to show in another, so one look is not enough.
        while calm_looks < 2 {
            tokio::time::sleep(Duration::from_secs(2)).await;
            let mut trouble = None;
            for &on in devices {
                trouble = trouble.or(self.unsettled(on, has_all_content).await);
            }
            calm_looks = if trouble.is_some() { 0 } else { calm_looks + 1 };
            if let Some((kind, text)) = trouble
                && !patience.pause().await
            {
                return self.model.report("K6", kind, text);
            }
        }
    }

    async fn unsettled(
        &mut self,
        on: Slot,
        has_all_content: bool,
    ) -> Option<(&'static str, String)> {
        let watches = self.call(on, async |client| client.watches().await).await.ok()?;
        let watch = watches.into_iter().find(|watch| watch.two_way)?;
        match watch.state {
            WatchState::Paused => return None,
            _ if watch.waiting > 0 && !has_all_content => return None,
            WatchState::Idle if watch.skipped.count > 0 => return None,
            WatchState::Idle => {}
            _ => {
                let text = format!("d{on} still works, and waits for {} files", watch.waiting);
                return Some(("two-way-folder-never-rests", text));
            }
        }
        let (screen, top) = (self.look(on).await?, watch.path.to_string());
        // The ignore rules that every watch has leave out an editor's backup.
        let stored =
            screen.files(&top).filter(|(row, _)| !row.path.ends_with('~')).map(|(row, content)| {
                (without_suffixes(row.path[top.len()..].trim_start_matches('/')), content)
            });
        let stored: BTreeSet<_> = stored.collect();
        let local = self.synced_files(on).into_iter();
        let local =
            local.map(|(path, bytes)| (without_suffixes(&path), Content(bytes.len() as u64)));
        let local: BTreeSet<_> = local.collect();
        // A side of a conflict that is the same as the other side gets no copy.
        let is_duplicate = |(path, content): &&(String, Content)| {
            local.contains(&(path.replacen(".conflict", "", 1), *content))
                && !local.contains(&(path.clone(), *content))
        };
        let (path, content) = stored.symmetric_difference(&local).find(|it| !is_duplicate(it))?;
        let side = if stored.contains(&(path.clone(), *content)) { "the tree" } else { "the disk" };
        let text = format!("d{on} is idle, and only {side} has {path} with {} bytes", content.0);
        Some(("two-way-folder-differs", text))
    }

    /// K1: every file in a two-way folder is whole, and nothing that was saved there is lost.
    pub(super) fn judge_two_way(&mut self, ending: &Ending) {
        let mut on_disks = BTreeSet::new();
        for on in self.slots(|_| true) {
            for (path, bytes) in self.synced_files(on) {
                let content = Content(bytes.len() as u64);
                if self.model.contents().all(|it| it != content)
                    && !self.model.parcels.contains(&content)
                    || bytes != content.bytes()
                {
                    let text = format!("{path} on d{on} has {} bytes that nobody wrote", content.0);
                    self.model.report("K1", "two-way-file-is-not-whole", text);
                }
                // The model knows a clone as the device that it was copied from.
                on_disks.insert((self.devices[&on].original, content));
            }
        }
        self.model.judge_synced(&on_disks, ending);
    }
}
