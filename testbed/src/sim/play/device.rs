//! Parcels, watched folders, sticks and the upkeep of a device.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use packmule_agent::api::{self, Attributes, NodeId, Runtime};
use packmule_env::fs;

use super::{HOME, Player, is_refused, tree::cut_short};
use crate::sim::{
    disk::Volume,
    model::Audience,
    plan::{Content, DeviceCommand, Slot},
};

pub(super) const BUCKET: &str = "/mnt/bucket";
pub(super) const STICK: &str = "/mnt/stick";

/// A parcel that `send` acknowledged.
pub(super) struct Parcel {
    pub(super) id: NodeId,
    pub(super) from: Slot,
    pub(super) to: Slot,
    pub(super) content: Content,
    /// When its TTL ends, or it was dropped.
    pub(super) owed_until: Duration,
}

/// The latest watch of a device.
pub(super) struct Watch {
    pub(super) folder: PathBuf,
    path: String,
    /// Those of its `--acl`.
    readers: Option<Audience>,
    pub(super) files: BTreeMap<String, Content>,
}

impl Watch {
    pub(super) fn new(number: usize, path: &str, readers: Option<Audience>) -> Self {
        let folder = format!("/work/folder{number}").into();
        Self { folder, path: path.into(), readers, files: BTreeMap::new() }
    }
}

impl Player {
    pub(super) async fn device_command(&mut self, on: Slot, command: &DeviceCommand) -> Option<()> {
        self.start_unlocked(on).await?;
        let (arguments, answer) = match command {
            DeviceCommand::Send { to, content, ttl_s } => {
                return self.send(on, *to, *content, *ttl_s).await;
            }
            DeviceCommand::SaveWatched { name, content } => {
                return self.save_watched(on, name, *content);
            }
            DeviceCommand::RenameWatched { from, to } => {
                return self.move_watched(on, from, Some(to));
            }
            DeviceCommand::DeleteWatched { name } => return self.move_watched(on, name, None),
            DeviceCommand::Synced(edit) => return self.edit_synced(on, edit).await,
            DeviceCommand::Stick { to } => return self.carry_stick(on, *to).await,
            DeviceCommand::VerifyHolders => return self.verify_holders(on).await.map(drop),
            DeviceCommand::Lock => return self.lock(on).await,
            DeviceCommand::CopyHome => return self.copy_home(on),
            DeviceCommand::RetryParcel | DeviceCommand::DropParcel => {
                let user = self.devices[&on].user;
                let nth =
                    self.parcels.iter().rposition(|it| self.devices[&it.from].user == user)?;
                let (id, drops) =
                    (self.parcels[nth].id.to_string(), *command == DeviceCommand::DropParcel);
                let answer = self.call(on, async |client| match drops {
                    true => client.drop_parcel(&id).await,
                    false => client.retry_parcel(&id, None).await,
                });
                let answer = answer.await.map(drop);
                if drops && !is_refused(&answer) {
                    self.parcels[nth].owed_until = Duration::ZERO;
                }
                (format!("sent {} PARCEL{nth}", if drops { "drop" } else { "retry" }), answer)
            }
            DeviceCommand::DropBundle => {
                let first = self.call(on, async |client| client.bundles().await?.next().await);
                let id = first.await.ok()??.id.to_string();
                let answer = self.call(on, async |client| client.drop_bundle(&id).await).await;
                ("bundles drop FIRST".into(), answer.map(drop))
            }
            DeviceCommand::Verify => {
                let answer =
                    self.call(on, async |client| client.verify(Duration::ZERO).await).await;
                ("verify".into(), answer.map(drop))
            }
            DeviceCommand::Battery { seconds } => {
                let left = Runtime::left(Duration::from_secs(*seconds));
                let answer = self.call(on, async |client| client.set_battery(left).await).await;
                (format!("battery {seconds}s"), answer.map(drop))
            }
            DeviceCommand::Unwatch => {
                let folder = self.devices.get_mut(&on)?.watch.take()?.folder;
                let answer = self.call(on, async |client| client.unwatch(&*folder).await).await;
                (format!("watch remove {}", folder.display()), answer.map(drop))
            }
            DeviceCommand::BecomeStation => {
                let stores = self.users[&self.devices[&on].user].role.stores();
                let device = self.devices.get_mut(&on).filter(|it| stores && !it.is_station)?;
                device.machine.disk().mount(BUCKET.as_ref(), &Volume::new("ext4", 1 << 30)).ok()?;
                (device.is_station, device.upstream) = (true, None);
                self.restart(on).await;
                (format!("run --bucket {BUCKET}"), Ok(()))
            }
            DeviceCommand::BecomeLevel { upstream, folder } => {
                self.devices.get(upstream)?;
                // To give up a bucket is to give up what only that has.
                let device = self.devices.get_mut(&on).filter(|it| !it.is_station)?;
                device.upstream = Some((*upstream, folder.clone()));
                self.restart(on).await;
                let only = folder.as_ref().map(|it| format!(" --upload-folder {it}"));
                (format!("run --upstream d{upstream}{}", only.unwrap_or_default()), Ok(()))
            }
            DeviceCommand::Restart => {
                self.restart(on).await;
                ("run, after Ctrl-C".into(), Ok(()))
            }
        };
        self.tell_command(on, &arguments, &answer);
        Some(())
    }

    pub(super) async fn verify_holders(&mut self, on: Slot) -> Option<Vec<api::HolderCheck>> {
        let answer = self.call(on, async |client| client.verify_holders().await).await;
        self.tell_command(on, "verify --holders", &answer);
        answer.ok()
    }

    async fn restart(&mut self, on: Slot) {
        self.stop(on).await;
        self.start(on).await;
    }

    async fn send(
        &mut self,
        on: Slot,
        to: Slot,
        content: Content,
        ttl_s: Option<u64>,
    ) -> Option<()> {
        const DEFAULT_TTL: Duration = Duration::from_secs(3 * 86_400);
        let (to, ttl) = (self.devices.get(&to)?.user, ttl_s.map(Duration::from_secs));
        let mut parcel = api::Parcel::new("parcel.bin", [self.users[&to].guid.to_string()]);
        (parcel.ttl_s, parcel.priority) = (ttl.map(Into::into), content.priority());
        self.model.parcels.insert(content);
        let sending = self.call(on, async |client| {
            cut_short(async {
                let mut file = client.start_parcel(&parcel, Attributes::default()).await?;
                file.write(content.bytes().into()).await?;
                file.finish().await
            })
            .await
        });
        let answer = sending.await;
        let flag = ttl_s.map(|seconds| format!(" --ttl {seconds}s")).unwrap_or_default();
        let name = self.model.user_name(to);
        self.tell_command(
            on,
            &format!(
                "send - --name parcel.bin --to {name}{flag} --priority {:?} < {}-bytes",
                content.priority(),
                content.0
            ),
            &answer,
        );
        let owed_until = self.world.elapsed() + ttl.unwrap_or(DEFAULT_TTL);
        self.parcels.push(Parcel {
            id: answer.ok()?.dispatch.id,
            from: on,
            to,
            content,
            owed_until,
        });
        Some(())
    }

    pub(super) fn save_watched(&mut self, on: Slot, name: &str, content: Content) -> Option<()> {
        let device = self.devices.get_mut(&on)?;
        let watch = device.watch.as_mut()?;
        let local = watch.folder.join(name);
        device.machine.disk().write(&local, &content.bytes()).ok()?;
        watch.files.insert(name.into(), content);
        let path = format!("{}/{name}", watch.path);
        self.model.record_watched(device.original, &path, content, watch.readers);
        self.outcome.operations += 1;
        self.tell(format!("d{on}$ cp {}-bytes {}", content.0, local.display()));
        Some(())
    }

    /// Renames a watched file, or deletes it.
    fn move_watched(&mut self, on: Slot, from: &str, to: Option<&String>) -> Option<()> {
        let device = self.devices.get_mut(&on)?;
        let watch = device.watch.as_mut()?;
        let (content, local) = (watch.files.remove(from)?, watch.folder.join(from));
        let line = if let Some(to) = to {
            let target = watch.folder.join(to);
            watch.files.insert(to.clone(), content);
            fs::Disk::rename(&*device.machine.disk().outside(), &local, &target, true).ok()?;
            format!("d{on}$ mv {} {}", local.display(), target.display())
        } else {
            device.machine.disk().remove(&local).ok()?;
            format!("d{on}$ rm {}", local.display())
        };
        self.outcome.operations += 1;
        self.tell(line);
        Some(())
    }

    /// Towards a device with a lower number, the export is one file.
    async fn carry_stick(&mut self, from: Slot, to: Slot) -> Option<()> {
        let (folder, reader) = (Path::new(STICK), format!("d{to}"));
        let (file, reader) =
            (&folder.join("contact"), Some(&reader[..]).filter(|_| from.is_multiple_of(2)));
        let is_file = to < from;
        for (on, exports) in [(from, true), (to, false)] {
            self.start_unlocked(on).await?;
            let disk = self.devices[&on].machine.disk().clone();
            disk.mount(folder, &self.stick).ok()?;
            let answer = self.call(on, async |client| match exports {
                true if is_file => {
                    cut_short(client.export_file(file, reader, None, |_| {})).await.map(drop)
                }
                false if is_file => cut_short(client.import_file(file, |_| {})).await.map(drop),
                true => cut_short(client.export(folder, None, |_| {})).await.map(drop),
                false => cut_short(client.import(folder, |_| {})).await.map(drop),
            });
            let answer = answer.await;
            disk.unmount(folder);
            let verb = if exports { "export" } else { "import" };
            let place = match is_file {
                true if exports => {
                    let to = reader.map(|name| format!(" --to {name}")).unwrap_or_default();
                    format!("--file {}{to}", file.display())
                }
                true => file.display().to_string(),
                false => STICK.into(),
            };
            self.tell_command(on, &format!("bundles {verb} {place}"), &answer);
        }
        Some(())
    }

    fn copy_home(&mut self, on: Slot) -> Option<()> {
        let device = self.devices.get_mut(&on)?;
        device.copy = Some(device.machine.disk().snapshot(HOME.as_ref()).ok()?);
        self.tell(format!("a copy is made of the home of d{on}"));
        Some(())
    }
}
