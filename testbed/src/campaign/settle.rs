//! The end of a spell: the faults stop, the team has to mend itself, and every file is read back.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use packmule_agent::{
    Client,
    api::{self, Entry, ErrorKind, Get, Kind, Select, State},
};

use super::{
    disk::Room,
    model::Duty,
    round::{FOLDER, Round},
};
use crate::interrupt;

/// The versions that the team has, by size.
type Found = BTreeMap<u64, Select>;

/// All that is in the team's folder, and in any other that was made under the same name.
async fn tree(client: &Client) -> Result<Vec<Entry>, api::Error> {
    let mut entries = client.ls_recursive("/").await?.collect().await?;
    entries.retain(|entry| entry.path.as_bytes().starts_with(FOLDER.as_bytes()));
    Ok(entries)
}

impl Round<'_> {
    /// Ends every fault but those of the clocks, which are left wrong.
    pub(super) fn mend(&mut self) -> Result<()> {
        self.site.wire(|_, _| Some(Default::default()))?;
        self.site.disks.iter().for_each(|disk| disk.state().room = Room::Plenty);
        self.site.all().try_for_each(|device| self.bring_up(device))
    }

    pub(super) fn settle(&mut self) -> Result<()> {
        self.say("the faults stop");
        self.mend()?;
        let (victim, reader) = (self.spell.victim, self.any_device());
        if self.spell.is_damaged {
            // It has to be asked again if it restarts to mend a database.
            interrupt::retry(self.site.limit, || {
                self.bring_up(victim)?;
                self.site.ask(victim, async |client| client.verify(Duration::ZERO).await)
            })?;
        }
        self.wait_until_equal()?;
        for device in std::mem::take(&mut self.spell.destroyed) {
            let retired =
                self.site.call(0, async |client| client.retire_device(&device, None).await)?;
            // It may have been destroyed before it met anyone.
            if let Some(error) = retired.err().filter(|error| error.kind != ErrorKind::NotFound) {
                bail!("cannot retire {device}: {error}");
            }
        }
        self.wait_until_equal()?;

        let found = self.list(reader)?;
        self.say(format_args!("d{reader} reads {} versions", found.len()));
        let mut ruined = Vec::new();
        for (&size, select) in &found {
            if !self.read_back(reader, size, select)? {
                ruined.push(size);
            }
        }
        let remnants = found.keys().filter(|&&size| self.model.is_remnant(size, &ruined));
        ruined.extend(remnants.collect::<Vec<_>>());
        let is_ruined = |size: &u64| ruined.contains(size);
        for (&size, select) in found.iter().filter(|(size, _)| !is_ruined(size)) {
            self.wait(|| {
                let stat =
                    self.site.ask(reader, async |client| client.stat(select.clone()).await)?;
                ensure!(
                    stat.state == State::Safe,
                    "{} of {size} bytes is not safe: {stat:?}",
                    select.path
                );
                Ok(())
            })?;
            self.mark_safe(size);
        }
        self.wait(|| self.audit(None)).context("the margin is not restored")?;
        self.wait_until_equal()?;
        self.close_books(reader, &ruined)
    }

    /// Waits for `holds`. An agent that has died ends the wait.
    fn wait(&self, mut holds: impl FnMut() -> Result<()>) -> Result<()> {
        interrupt::retry(self.site.limit, || {
            match self.site.fleet.devices.iter().try_for_each(|device| device.check_alive()) {
                Ok(()) => holds().map(Ok),
                died => Ok(died),
            }
        })?
    }

    /// Waits until all have the same entries, and have made the same tree of them.
    fn wait_until_equal(&self) -> Result<()> {
        let replica = |device| {
            self.site
                .ask(device, async |client| Ok((client.status().await?.log, tree(client).await?)))
        };
        self.wait(|| {
            let (log, tree) = replica(0)?;
            for device in self.site.all().skip(1) {
                let (other_log, other_tree) = replica(device)?;
                ensure!(
                    log.heads == other_log.heads,
                    "the logs differ: d0 has {} entries and d{device} has {}",
                    log.entries,
                    other_log.entries
                );
                let odd = tree.iter().zip(&other_tree).find(|(ours, theirs)| ours != theirs);
                ensure!(tree == other_tree, "d0 and d{device} have one log and two trees: {odd:?}");
            }
            Ok(())
        })
    }

    /// Finds every version, and checks that those which are owed are there and no others.
    fn list(&self, reader: usize) -> Result<Found> {
        let live = self.site.ask(reader, async |client| tree(client).await)?;
        let mut paths: Vec<_> = live
            .iter()
            .filter(|entry| entry.kind == Kind::File)
            .map(|entry| entry.path.to_string())
            .collect();
        for file in &self.model.files {
            let Some(removal) = &file.removal else { continue };
            let is_owed = matches!(removal.change.duty, Duty::Acknowledged | Duty::Safe);
            match paths.contains(&file.path) {
                true => ensure!(!is_owed, "{} was removed, and is back", file.path),
                false if !removal.purge => paths.push(file.path.clone()),
                false => {}
            }
        }
        let mut found = Found::new();
        for path in paths {
            let versions = self
                .site
                .ask(reader, async |client| client.versions(&path[..]).await?.collect().await);
            for version in versions.with_context(|| format!("the versions of {path}"))? {
                let file =
                    self.model.writes.get(&version.size).map(|write| &self.model.files[write.file]);
                // Files of one name that were made apart get a suffix.
                let stem = file.and_then(|file| file.path.rsplit('/').next());
                ensure!(
                    stem.is_some_and(|stem| path.contains(stem)),
                    "{path} has a version of {} bytes that nobody wrote",
                    version.size
                );
                let mut select = Select::from(&path[..]);
                (select.version, select.deleted) = (Some(version.version.to_string()), true);
                found.entry(version.size).or_insert(select);
            }
        }
        for (size, write) in self.model.kept() {
            let (path, change) = (&self.model.files[write.file].path, &write.change);
            ensure!(
                found.contains_key(&size)
                    || !matches!(change.duty, Duty::Acknowledged | Duty::Safe),
                "{path} of {size} bytes is lost: d{} wrote it in step {}, and it was {:?}",
                change.device,
                change.step,
                change.duty
            );
        }
        Ok(found)
    }

    /// Says whether the version could be read, which only one that is at stake need not be.
    fn read_back(&mut self, reader: usize, size: u64, select: &Select) -> Result<bool> {
        let write = self.model.writes.get(&size).context("a write was forgotten")?;
        let at_stake = write.change.duty == Duty::AtStake;
        let mut get = Get::from(select.clone());
        get.wait_s =
            Some(if at_stake { Duration::from_millis(300) } else { self.site.limit / 2 }.into());
        let read = self.site.call(reader, async |client| {
            let (mut content, mut bytes) = (client.read(get, ..).await?, Vec::new());
            while let Some(piece) = content.next().await? {
                bytes.extend_from_slice(&piece);
            }
            Ok(bytes)
        });
        let path = &select.path;
        match read? {
            Ok(bytes) => ensure!(
                bytes == self.model.content(write.file, size),
                "{path} of {size} bytes reads back wrong"
            ),
            Err(_) if at_stake => return Ok(false),
            Err(error) => bail!(
                "d{reader} cannot read {path} of {size} bytes, which was {:?}: {error}",
                write.change.duty
            ),
        }
        self.tally.versions_read_back += 1;
        Ok(true)
    }

    /// Makes the model say what came of each removal, and which files all agree on.
    fn close_books(&mut self, reader: usize, ruined: &[u64]) -> Result<()> {
        let live = self.site.ask(reader, async |client| tree(client).await)?;
        for (index, file) in self.model.files.iter_mut().enumerate() {
            let is_this =
                |size| self.model.writes.get(size).is_some_and(|write| write.file == index);
            let shown: Vec<_> = live
                .iter()
                .filter(|entry| entry.kind == Kind::File && is_this(&entry.size))
                .collect();
            match &mut file.removal {
                Some(removal) if shown.is_empty() => removal.change.duty = Duty::Safe,
                removal => *removal = None,
            }
            let is_plain =
                matches!(shown[..], [only] if !only.conflict && only.path.to_string() == file.path);
            file.settled = is_plain && !ruined.iter().any(is_this);
        }

        Ok(())
    }
}
