//! Storing files. Many small ones share a pack and a log entry.

mod batch;

use std::{
    collections::{BTreeMap, VecDeque},
    io::{self, Read},
    sync::Arc,
};

use packmule_bundle::{Hash, PackId, Priority};
use packmule_directory::{Editor, Grants, Item, Level, When};
use packmule_env::time;
use packmule_vault::{Draft, Pack, Packer, Pause};

pub(crate) use self::batch::Written;
use self::batch::{BatchWriter, Change, Outcome, Pending};
use super::{
    Base, Files, Found, access, change,
    description::{Description, Form, Login, MAX_TARGET},
    pipeline::PackPipeline,
    readers::Target,
    reuse::Reuse,
    small_writes,
};
use crate::{
    api::{Attributes, Error, ErrorKind, Properties, Put, RawPath, Result, Stored},
    packs::custody::Lease,
    state::policy::StoragePolicy,
};

/// A pack is closed early when this many files wait for it, which bounds memory at a few MiB.
const MAX_PENDING: usize = 8192;
/// Files in one transaction. Other writers wait while it lasts.
const BATCH: usize = 1024;

type Sink = Box<dyn FnMut(Pack) -> io::Result<()> + Send>;

/// Stores one file, or any files of one tree, under one policy. Every method blocks, and
/// belongs on one of the runtime's blocking threads.
///
/// Paths are relative to the top, which has the empty path, and missing folders are made. A failure
/// of one file below the top is listed in the result, while an error ends the whole intake. Files
/// become visible as their packs fill, and all are durable once [`finish`](Self::finish) returns.
pub(crate) struct Intake {
    files: Arc<Files>,
    grants: Option<Grants>,
    packer: Packer<Sink>,
    pipeline: Arc<PackPipeline>,
    /// Packs in custody that no version uses yet. Any that are left at the end are abandoned.
    unclaimed: BTreeMap<PackId, Lease>,
    pending: VecDeque<Pending>,
    reuse: Reuse,
    /// The folder of the latest path, if it exists.
    folder: Option<(RawPath, Option<Item>)>,
    /// The folder outside the tree that paths start with, if this fills a parcel.
    parcel: Option<Item>,
    stored: Stored,
    /// The folder that the top must be. With none, the top is made if it is missing.
    target: Option<Target>,
    /// Whether the user has said who may read the top, if only that it is to inherit.
    names_readers: bool,
    /// Of the files that come next.
    base: Base,
    /// Whether they are for this user alone.
    is_private: bool,
    /// Whether a stored file that was modified later is left alone.
    keeps_newer: bool,
    login: Option<Login>,
    /// It is kept only for a watch, whose batches are bounded.
    written: Option<Vec<Written>>,
    /// Whether its one pack waits for other small writes, and its entry with that.
    is_loose: bool,
}

impl Intake {
    /// Checks all that can be checked before any content comes, and changes nothing.
    pub(crate) fn new(files: &Arc<Files>, put: &Put) -> Result<Self> {
        files.local.replica.read_blocking(|view| {
            view.check_in_team()?;
            access::check_writable(view, &change::absolute(view, &put.path)?)
        })?;
        Self::open(files, put)
    }

    /// For a watch or a job, whose top may be read-only. It fails once that is no longer `target`, which
    /// could have more readers.
    pub(crate) fn for_watch(files: &Arc<Files>, put: &Put, target: Target) -> Result<Self> {
        Ok(Self { target: Some(target), written: Some(Vec::new()), ..Self::open(files, put)? })
    }

    fn open(files: &Arc<Files>, put: &Put) -> Result<Self> {
        let storage = StoragePolicy::new(&put.storage)?;
        let (path, grants, readers) = files.local.replica.read_blocking(|view| {
            view.check_in_team()?;
            let path = change::absolute(view, &put.path)?;
            let unchosen = if put.acl.is_some() { path.parent() } else { path.clone() };
            change::check_destination(view, &unchosen)?;
            let grants = access::parse(view, put.acl.as_deref())?;
            let readers = access::readers(view, &path, grants.as_ref())?;
            Ok((path, grants, readers))
        })?;
        let intake = Self::begin(files, path, grants, storage, readers)?;
        let base = put.base.map_or(Base::Any, Base::Content);
        let login = put.login.as_ref().map(|it| Login::new(files.local.device, it)).transpose()?;
        Ok(Self {
            names_readers: put.acl.is_some(),
            base,
            keeps_newer: put.update,
            login,
            ..intake
        })
    }

    /// Stores its top as `name` in a new `parcel`.
    pub(crate) fn for_parcel(
        files: &Arc<Files>,
        parcel: &Item,
        name: &RawPath,
        priority: Priority,
    ) -> Result<Self> {
        let path = RawPath::from(parcel.path()).join(name);
        let storage = StoragePolicy { priority, ..StoragePolicy::default() };
        let mut intake = Self::begin(files, path, None, storage, Vec::new())?;
        intake.parcel = Some(parcel.clone());
        Ok(intake)
    }

    fn begin(
        files: &Arc<Files>,
        path: RawPath,
        grants: Option<Grants>,
        storage: StoragePolicy,
        readers: Vec<packmule_bundle::DeviceId>,
    ) -> Result<Self> {
        let pipeline = Arc::new(PackPipeline::new(files, storage, readers));
        let loader = pipeline.clone();
        let sink: Sink = Box::new(move |pack| loader.load(pack).map_err(io::Error::other));
        Ok(Self {
            files: files.clone(),
            grants,
            packer: Packer::new(sink)?,
            pipeline,
            unclaimed: BTreeMap::new(),
            pending: VecDeque::new(),
            reuse: Reuse::new(files, storage.policy),
            folder: None,
            target: None,
            names_readers: false,
            base: Base::Any,
            is_private: false,
            keeps_newer: false,
            login: None,
            written: None,
            is_loose: false,
            parcel: None,
            stored: Stored { path, ..Stored::default() },
        })
    }

    /// Has these devices hold its packs if they can. Call it before any content comes.
    pub(crate) fn prefer_holders(&self, devices: Vec<packmule_bundle::DeviceId>) {
        _ = self.pipeline.preferred.set(devices);
    }

    /// Says what the next files are based on.
    pub(crate) fn base_on(&mut self, base: Base) {
        self.base = base;
    }

    /// Says whether the next files and folders get the ACL `OWNER`.
    pub(crate) fn set_private(&mut self, is_private: bool) {
        self.is_private = is_private;
    }

    pub(crate) fn folder(&mut self, path: &RawPath, attributes: Attributes) -> Result<()> {
        let path = self.stored.path.join(path);
        match self.previous(&path)?.filter(|old| !old.item.is_deleted()) {
            Some(old) if !old.item.is_folder() => self
                .fail(&path, Error::new(ErrorKind::NotAFolder, format!("{path} is not a folder"))),
            // `/` belongs to everyone, and takes nobody's attributes.
            _ if path.name().is_empty() => self.queue(path, Change::Access),
            _ => self.queue(path, Change::Folder(attributes)),
        }
    }

    pub(crate) fn symlink(
        &mut self,
        path: &RawPath,
        target: &RawPath,
        attributes: Attributes,
    ) -> Result<()> {
        let (path, target) = (self.stored.path.join(path), target.as_bytes());
        if target.is_empty() || target.len() > MAX_TARGET || target.contains(&0) {
            let limit = format!("the target of {path} must be 1 to {MAX_TARGET} bytes without NUL");
            return self.fail(&path, Error::invalid(limit));
        }
        let previous = self.previous(&path)?;
        if self.leaves_newer(previous.as_ref(), attributes) {
            return Ok(());
        }
        self.version(path, previous, Form::Symlink(target.into()), (attributes, None), None)
    }

    /// Reads `source` to its end. If reading fails, nothing of the file is stored and the inner
    /// result says why. So a source that notices a concurrent change only has to return an error.
    pub(crate) fn file(
        &mut self,
        path: &RawPath,
        attributes: Attributes,
        source: impl Read,
    ) -> Result<io::Result<()>> {
        self.described_file(path, attributes, source, |_| None)
    }

    /// The same for a source that has `properties` once it is read.
    pub(super) fn described_file<R: Read>(
        &mut self,
        path: &RawPath,
        attributes: Attributes,
        mut source: R,
        properties: impl FnOnce(R) -> Option<Properties>,
    ) -> Result<io::Result<()>> {
        let path = self.stored.path.join(path);
        let previous = self.previous(&path)?;
        if path == self.stored.path
            && previous.as_ref().is_some_and(|old| old.item.is_folder() && !old.item.is_deleted())
        {
            return Err(Error::new(ErrorKind::IsAFolder, format!("{path} is a folder")));
        }
        if self.leaves_newer(previous.as_ref(), attributes) {
            loop {
                match io::copy(&mut source, &mut io::sink()) {
                    Err(error) if Pause::is(&error) => self.pause()?,
                    skipped => return Ok(skipped.map(drop)),
                }
            }
        }
        let reusable = previous.as_ref().map(|old| self.reuse.chunks_of(old)).transpose()?;
        let secure = |pack, chunk: &_, plain: &_| self.reuse.secure(pack, chunk, plain);
        let draft = match self.packer.add_asking(&mut source, &reusable.unwrap_or_default(), secure)
        {
            Ok(draft) => draft,
            Err(packmule_vault::Error::Source(error)) => {
                self.forget_latest()?;
                return Ok(Err(error));
            }
            Err(error) => {
                return Err(Error::from(error).during(format_args!("cannot store {path}")));
            }
        };
        self.stored.bytes += draft.manifest().size();
        let form = Form::File { digest: draft.digest(), manifest: draft.manifest().clone() };
        self.version(path, previous, form, (attributes, properties(source)), Some(draft)).map(Ok)
    }

    /// Stores the result of a job. It builds on no earlier version, since that may be why it was
    /// made again.
    pub(crate) fn result(&mut self, path: &RawPath, origin: Hash, source: impl Read) -> Result<()> {
        let draft = self.packer.add(source, &Default::default())?;
        let form = Form::File { digest: draft.digest(), manifest: draft.manifest().clone() };
        let description = Description::new(form, Attributes::new(None, Some(time::wall().into())));
        let change = Change::Version(description.with_origin(origin), Vec::new(), Some(draft));
        self.queue(self.stored.path.join(path), change)
    }

    pub(super) fn pipeline(&self) -> Arc<PackPipeline> {
        self.pipeline.clone()
    }

    /// Closes the open pack and frees what memory it can, between two files.
    pub(super) fn pause(&mut self) -> Result<()> {
        self.packer.pause()?;
        self.commit()
    }

    /// Makes all of it durable.
    pub(crate) fn finish(self) -> Result<Stored> {
        Ok(self.finish_listing()?.0)
    }

    /// The same, and for a watch it lists what is stored.
    pub(crate) fn finish_listing(mut self) -> Result<(Stored, Vec<Written>)> {
        self.is_loose = self.is_small_write()? && self.pipeline.keep_loose();
        self.packer.flush()?;
        self.commit()?;
        Ok((self.stored, self.written.unwrap_or_default()))
    }

    /// Whether this is a client's write of one small file, whose content is new. Agents of the
    /// first release expect a layout before a version, so their teams have none.
    fn is_small_write(&self) -> Result<bool> {
        let mut versions = self.pending.iter().filter_map(|pending| match &pending.change {
            Change::Version(_, _, draft) => Some(draft.as_ref()),
            _ => None,
        });
        let (Some(Some(draft)), None) = (versions.next(), versions.next()) else {
            return Ok(false);
        };
        Ok(self.written.is_none()
            && self.parcel.is_none()
            && self.stored.bytes <= small_writes::MAX_SIZE
            && self.packer.is_on_first_pack()
            && self.packer.packs(draft).is_none()
            && self.files.local.replica.read_blocking(|view| Ok(view.level() > Level::FIRST))?)
    }

    fn leaves_newer(&mut self, previous: Option<&Found>, new: Attributes) -> bool {
        let old = previous.filter(|old| self.keeps_newer && !old.item.is_deleted());
        let is_newer = new.mtime.is_some()
            && old.is_some_and(|old| !old.item.is_folder() && old.entry().mtime > new.mtime);
        self.stored.newer += u64::from(is_newer);
        is_newer
    }

    /// What has this path, or had it before it was deleted.
    fn previous(&mut self, path: &RawPath) -> Result<Option<Found>> {
        if self.parcel.is_some() {
            return Ok(None);
        }
        let (parent, known) = (path.parent(), &mut self.folder);
        self.files.local.replica.read_blocking(|view| {
            known.take_if(|(folder, _)| *folder != parent);
            let look_up = || view.resolve(parent.as_bytes(), When::WithDeleted).ok();
            let (_, folder) = known.get_or_insert_with(|| (parent.clone(), look_up()));
            // Whatever stands in the way here is reported when the write meets it.
            let item = match folder {
                Some(root) if path.name().is_empty() => Some(root.clone()),
                Some(folder) => view.child(folder, path.name()).ok().flatten(),
                None => None,
            };
            item.map(|item| Found::new(view, item)).transpose()
        })
    }

    fn version(
        &mut self,
        path: RawPath,
        previous: Option<Found>,
        form: Form,
        (attributes, properties): (Attributes, Option<Properties>),
        draft: Option<Draft>,
    ) -> Result<()> {
        let previous = previous.filter(|old| !old.item.is_folder());
        let old =
            previous.as_ref().and_then(|found| Some((found, found.description.as_ref().ok()?)));
        if let Some((found, old)) = old.filter(|(_, old)| old.form.is_like(&form)) {
            let new = old.clone().with(attributes).by(self.login.as_ref());
            let new = new.with_properties(properties.as_ref());
            let is_put_in_conflict = found.item.is_conflict() && self.base == Base::Any;
            // Only a user who names this very file chooses a side of its conflict.
            let is_bystander = is_put_in_conflict && path != self.stored.path;
            let is_untouched = is_bystander
                || new.attributes() == old.attributes()
                    && new.properties() == old.properties()
                    && !found.item.is_deleted()
                    && !is_put_in_conflict;
            // If no new version is written, nothing new comes to depend on those packs.
            if (is_bystander || self.reuse.suits_all_of(found)?)
                && (is_untouched || self.reuse.backs_all_of(found)?)
            {
                if draft.is_some() {
                    self.forget_latest()?;
                }
                if !is_untouched {
                    let change = Change::Version(new, found.slots().to_vec(), None);
                    return self.queue_based(path, change, Some(self.base));
                }
                self.written.iter_mut().for_each(|written| written.extend(Written::of(found)));
                self.stored.unchanged += 1;
                return self.queue(path, Change::Access);
            }
        }
        let same_kind =
            |old: &Description| std::mem::discriminant(&old.form) == std::mem::discriminant(&form);
        let mode = old.filter(|(_, old)| same_kind(old)).and_then(|(_, old)| old.attributes().mode);
        let defaults = Attributes::new(mode, Some(time::wall().into()));
        let mut description = Description::new(form, defaults).with(attributes);
        if let Some((_, old)) = old.filter(|(_, old)| old.form.is_like(&description.form)) {
            description.extra.clone_from(&old.extra);
        }
        let description = description.by(self.login.as_ref()).with_properties(properties.as_ref());
        let base = Some(self.base).filter(|base| previous.is_some() || *base != Base::Any);
        self.queue_based(path, Change::Version(description, Vec::new(), draft), base)
    }

    /// Gives up what was packed of the latest file, at once, so that it takes no room from the next.
    fn forget_latest(&mut self) -> Result<()> {
        let packs = self.packer.forget_latest();
        if !packs.is_empty() {
            self.pipeline.wait()?;
            self.note_accepted();
            for pack in packs {
                if self.unclaimed.remove(&pack).is_some() {
                    self.stored.new_bytes -= pack.size() as u64;
                }
            }
        }
        Ok(())
    }

    fn fail(&mut self, path: &RawPath, error: Error) -> Result<()> {
        if *path == self.stored.path {
            return Err(error);
        }
        self.stored.failed.add(path.clone(), error);
        Ok(())
    }

    fn queue(&mut self, path: RawPath, change: Change) -> Result<()> {
        self.queue_based(path, change, None)
    }

    fn queue_based(&mut self, path: RawPath, change: Change, base: Option<Base>) -> Result<()> {
        if !matches!(change, Change::Access) || self.grants.is_some() && path == self.stored.path {
            self.pending.push_back(Pending { path, change, base, is_private: self.is_private });
        }
        let crowded = self.pending.len() >= MAX_PENDING;
        if crowded {
            self.packer.flush()?;
        }
        if self.note_accepted() || crowded { self.commit() } else { Ok(()) }
    }

    /// Whether any pack has gone into custody since the last call.
    fn note_accepted(&mut self) -> bool {
        let before = self.stored.new_bytes;
        for (pack, lease) in self.pipeline.arrived() {
            self.stored.new_bytes += pack.size() as u64;
            self.unclaimed.insert(pack, lease);
        }
        self.stored.new_bytes > before
    }

    /// Writes, in the order in which they came, the changes whose packs are in custody.
    fn commit(&mut self) -> Result<()> {
        self.note_accepted();
        loop {
            let ready = |pending: &mut Pending| match &mut pending.change {
                Change::Version(_, packs, Some(draft)) => {
                    self.packer.packs(draft).map(|all| *packs = all).is_some()
                }
                _ => true,
            };
            let count =
                self.pending.iter_mut().take(BATCH).map(ready).take_while(|ready| *ready).count();
            if count == 0 {
                return Ok(());
            }
            self.pipeline.wait()?;
            self.note_accepted();
            self.files.local.store.reused.sync()?;
            let batch: Vec<_> = self.pending.drain(..count).collect();
            let write = |editor: &mut Editor| self.writer().write_all(editor, &batch);
            let outcomes = match self.is_loose {
                true => self.files.local.replica.edit_untold_blocking(write)?,
                false => self.files.local.replica.edit_blocking(write)?,
            };
            for (Pending { path, change, .. }, outcome) in batch.into_iter().zip(outcomes) {
                let Outcome { written, replaced } = match outcome {
                    Ok(outcome) => outcome,
                    Err(error) => {
                        self.stored.failed.add(path, error);
                        continue;
                    }
                };
                if let Change::Version(_, packs, _) = change {
                    self.stored.files += 1;
                    let leases = packs.iter().filter_map(|(pack, _)| self.unclaimed.remove(pack));
                    leases.for_each(|lease| self.pipeline.claim(lease));
                }
                replaced.into_iter().for_each(|what| self.stored.replaced.add(path.clone(), what));
                if let Some(all) = &mut self.written {
                    all.extend(written);
                }
            }
        }
    }

    fn writer(&self) -> BatchWriter<'_> {
        BatchWriter {
            top: &self.stored.path,
            grants: self.grants.as_ref(),
            parcel: self.parcel.as_ref(),
            target: self.target.as_ref(),
            names_readers: self.names_readers,
            lists_written: self.written.is_some(),
        }
    }
}
