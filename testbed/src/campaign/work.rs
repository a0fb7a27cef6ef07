//! What the team's users do meanwhile.

use std::{fs, time::Duration};

use anyhow::{Context, Result, bail};
use packmule_agent::api::{self, ErrorKind, Put, Remove, Stat, State};
use packmule_bundle::FragmentId;
use rand::{RngExt, seq::IteratorRandom};

use super::{
    disk::Room,
    model::{Change, Duty, Removal},
    round::{FOLDER, Round},
};

impl Round<'_> {
    pub(super) fn work(&mut self, device: usize) -> Result<()> {
        if !self.site.device(device).is_started() {
            return Ok(());
        }
        if self.rng.random_ratio(1, 4) {
            self.remove(device)
        } else {
            self.put(device, false).map(drop)
        }
    }

    /// Stores a new file, a new version or a small tree, and gives the path if that was
    /// acknowledged. With `doomed`, a trap is set on the device's disk.
    pub(super) fn put(&mut self, device: usize, doomed: bool) -> Result<Option<String>> {
        // A device that has lost its log makes a second folder of this name. If its clock is hours
        // slow too, the team's own gets the suffix. Nothing is lost by that, but the model goes by paths.
        if device == self.spell.victim
            && self.site.is_slow(device)
            && self.site.call(device, async |client| client.entry(FOLDER).await)?.is_err()
        {
            return Ok(None);
        }
        let local = self.site.device(device).work.join("upload");
        _ = fs::remove_dir_all(&local).or_else(|_| fs::remove_file(&local));
        let files = &self.model.files;
        let editable = (0..files.len()).filter(|&file| files[file].removal.is_none());
        let (choice, old) = (self.rng.random_range(0..10), editable.choose(&mut self.rng));
        let (path, files) = match (choice, old) {
            (0, _) => {
                let folder = format!("{FOLDER}/t{}", self.model.files.len());
                fs::create_dir(&local)?;
                (folder.clone(), Vec::from_iter((0..3).map(|_| self.model.add_file(&folder))))
            }
            _ => {
                let file =
                    old.filter(|_| choice < 4).unwrap_or_else(|| self.model.add_file(FOLDER));
                (self.model.files[file].path.clone(), vec![file])
            }
        };
        let mut sizes = Vec::new();
        for file in files {
            let range = if file % 25 == 7 { 400_000..700_000 } else { 100..20_000 };
            let change = Change { device, duty: Duty::Unanswered, step: self.step };
            let size = self.model.add_write(file, self.rng.random_range(range), change);
            let name = self.model.files[file].path.rsplit('/').next().unwrap_or_default();
            let place = if local.is_dir() { local.join(name) } else { local.clone() };
            fs::write(place, self.model.content(file, size))?;
            sizes.push(size);
        }
        let mut put = Put::from(&path[..]);
        put.storage.code =
            [None, None, Some("1/2"), Some("2/3")][self.rng.random_range(0..4)].map(Into::into);

        self.note_packs(device);
        let stored = self.site.call(device, async |client| client.put(&local, put).await)?;
        let outcome = stored.and_then(|stored| {
            stored.failed.first.into_iter().next().map_or(Ok(()), |problem| Err(problem.error))
        });
        let packs = self.note_packs(device);
        self.say(format_args!(
            "d{device} puts {path}, of {sizes:?} bytes in {packs:.8?}: {outcome:?}"
        ));
        let duty = self.judge(device, &outcome, doomed).with_context(|| format!("put {path}"))?;
        self.tally.acknowledged_writes += if outcome.is_ok() { sizes.len() as u64 } else { 0 };
        for size in sizes {
            self.model
                .writes
                .entry(size)
                .and_modify(|write| (write.change.duty, write.packs) = (duty, packs.clone()));
        }
        self.tally.at_stake += u64::from(outcome.is_ok() && duty == Duty::AtStake);
        Ok(outcome.ok().map(|()| path))
    }

    pub(super) fn remove(&mut self, device: usize) -> Result<()> {
        let files = self.model.files.iter().enumerate();
        let settled = files.filter(|(_, file)| file.settled && file.removal.is_none());
        let Some((file, _)) = settled.choose(&mut self.rng) else { return Ok(()) };
        let path = self.model.files[file].path.clone();
        // Only the folder's owner may purge what others have written.
        let purge = self.rng.random_ratio(3, 4) && device == 0;
        let mut remove = Remove::from(&path[..]);
        remove.purge = purge;
        let outcome = self.site.call(device, async |client| client.rm(remove).await.map(drop))?;
        self.say(format_args!("d{device} removes {path} (purge: {purge}): {outcome:?}"));
        if let Err(error) = &outcome
            && error.kind == ErrorKind::Full
            && self.site.disks[device].state().room != Room::Nothing
        {
            bail!("d{device} cannot remove {path} from a full disk: {error}");
        }
        let duty = self.judge(device, &outcome, false).with_context(|| format!("rm {path}"))?;
        self.model.files[file].removal =
            Some(Removal { purge, change: Change { device, duty, step: self.step } });
        Ok(())
    }

    /// What an answer obliges the team to. A device needs nobody else to write, so a refusal is a
    /// failure unless one of its own faults explains it.
    fn judge(&self, device: usize, outcome: &Result<(), api::Error>, doomed: bool) -> Result<Duty> {
        let is_victim = device == self.spell.victim;
        let is_full = self.site.disks[device].state().room != Room::Plenty;
        match outcome {
            _ if is_victim && self.spell.is_damaged => Ok(Duty::AtStake),
            Ok(()) => Ok(Duty::Acknowledged),
            Err(error) if is_full && error.kind == ErrorKind::Full => Ok(Duty::Unanswered),
            Err(_) if doomed || self.spell.shaken.contains(&device) => Ok(Duty::Unanswered),
            Err(_) if is_victim && self.spell.has_lost => Ok(Duty::Unanswered),
            Err(error) => bail!("d{device} refused for no reason: {error}"),
        }
    }

    /// The packs that are new to the campaign among the files that `device` has made lately.
    fn note_packs(&mut self, device: usize) -> Vec<packmule_bundle::PackId> {
        let names = std::mem::take(&mut self.site.disks[device].state().image.given);
        let fragments = names.iter().filter_map(|name| name.to_str()?.parse::<FragmentId>().ok());
        fragments
            .map(|fragment| fragment.pack)
            .filter(|&pack| self.seen_packs.insert(pack))
            .collect()
    }

    /// Asks `device` about the latest writes that nobody has called safe yet.
    pub(super) fn gather_claims(&mut self, device: usize) -> Result<()> {
        let mut open: Vec<_> =
            self.model.kept().filter(|(_, write)| write.change.duty != Duty::Safe).collect();
        open.sort_by_key(|(_, write)| std::cmp::Reverse(write.change.step));
        let files: Vec<_> = open.iter().take(8).map(|(_, write)| write.file).collect();
        for file in files {
            let path = self.model.files[file].path.clone();
            self.hear_claim(device, &path, Duration::ZERO)?;
        }
        Ok(())
    }

    /// Gives the file at `path` some time to be safe in the eyes of `device`, and holds it to that.
    pub(super) fn hear_claim(&mut self, device: usize, path: &str, wait: Duration) -> Result<()> {
        let stat = self.site.call(device, async |client| match wait {
            Duration::ZERO => client.stat(path).await,
            wait => client.wait_until_safe(path, wait).await,
        });
        if let Ok(Stat { state: State::Safe, entry, .. }) = stat?
            && entry.kind == api::Kind::File
            && self.mark_safe(entry.size)
        {
            self.say(format_args!("d{device} calls {path} of {} bytes safe", entry.size));
        }
        Ok(())
    }

    /// Says whether that is news.
    pub(super) fn mark_safe(&mut self, size: u64) -> bool {
        let write = self.model.writes.get_mut(&size);
        let is_news = write.is_some_and(|write| {
            std::mem::replace(&mut write.change.duty, Duty::Safe) != Duty::Safe
        });
        self.tally.safe_claims += u64::from(is_news);
        is_news
    }
}
