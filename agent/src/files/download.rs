//! The agent's end of a download: from versions to frames.
//!
//! Neighbouring chunks, of one file or of many small ones, are read as one run, and a few runs are
//! under way at once. A tree goes in two passes: first all that is in reach, then, waiting for its
//! holders, the rest.

use std::{
    collections::{BTreeSet, HashSet, VecDeque},
    ops::Range,
    sync::Arc,
    time::Duration,
};

use packmule_bundle::{Hash, PackId};
use packmule_env::{
    task,
    time::{Instant, sleep},
};
use packmule_vault::{Piece, Step};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Files, Found, Walk,
    budget::Share,
    description::Form,
    reading::{self, ChunkRun, DEFAULT_WAIT, RETRY},
};
use crate::{
    api::{
        Error, ErrorKind, Fetched, Missing, Problem, Result, Seconds, VersionId, frames::Writer,
    },
    packs::fetch,
};

/// A run lies in one pack, and has at most this many parts.
const RUN_PARTS: usize = 16_384;
/// Runs that are read while one is sent. Only one of them may be long.
const AHEAD: usize = 2;
/// With no share of the budget, a run is one chunk or at most this much content,
const SHORT: u64 = 256 << 10;
/// and is read ahead only if it has no more than this.
const TINY: u64 = 64 << 10;
/// Two chunks are fetched in one request if the gap between them is no larger than this.
const GAP: usize = 16 << 10;
const LISTED: usize = 5;

/// Sends files and trees to one reader.
pub(crate) struct Download<'a> {
    files: &'a Arc<Files>,
    out: &'a mut Writer,
    /// A lone file's bytes have no frames around them, and its failure ends the stream.
    bare: bool,
    /// Where in that file the range ends.
    end: u64,
    wait: Option<Duration>,
    patient: bool,
    /// Set at the first wait.
    deadline: Option<Instant>,
    run: Run,
    under_way: VecDeque<(Run, Option<Reading>)>,
    /// The file that is being delivered, if it has failed.
    broken: Option<Arc<Found>>,
    missing: Missing,
    /// The hashes of the missing paths.
    left: HashSet<[u8; 16]>,
    lacking: BTreeSet<PackId>,
    requested: HashSet<PackId>,
    _floor: Share,
}

type Reading = AbortOnDropHandle<Result<ChunkRun>>;

#[derive(Default)]
struct Run {
    parts: Vec<(Arc<Found>, Part)>,
    pack: Option<PackId>,
    pieces: Vec<Arc<Piece>>,
    /// The length of their content.
    bytes: u64,
    share: Option<Share>,
}

enum Part {
    Open,
    /// This much of the run's next piece.
    Data(usize),
    Close,
    Fail(Error, Option<PackId>),
}

impl<'a> Download<'a> {
    pub(crate) fn new(files: &'a Arc<Files>, out: &'a mut Writer, wait: Option<Seconds>) -> Self {
        Self {
            files,
            out,
            bare: false,
            end: u64::MAX,
            wait: wait.map(Into::into),
            patient: true,
            deadline: None,
            run: Run::default(),
            under_way: VecDeque::new(),
            broken: None,
            missing: Missing::default(),
            left: HashSet::new(),
            lacking: BTreeSet::new(),
            requested: HashSet::new(),
            _floor: files.budget.floor(),
        }
    }

    /// Sends the entry of `file`, and `range` of its bytes.
    pub(crate) async fn range(mut self, file: Found, mut range: Range<u64>) -> Result<()> {
        (self.bare, self.end) = (true, range.end);
        self.out.item(&Fetched::Entry(file.entry())).await?;
        let version =
            file.version.as_ref().filter(|_| file.description.is_ok() && !range.is_empty());
        if let Some(mut kept) = version.and_then(|it| self.files.tails.at(it.id, range.start)) {
            kept.truncate((range.end - range.start).try_into().unwrap_or(usize::MAX));
            range.start += kept.len() as u64;
            self.out.data(kept).await?;
        }
        self.out.flush().await?;
        self.content(&Arc::new(file), range).await?;
        self.drain().await
    }

    /// Sends `top` and all that is under it, but for the versions that are `present`.
    pub(crate) async fn tree(mut self, top: Found, present: &HashSet<VersionId>) -> Result<()> {
        let top = Arc::new(top);
        self.patient = !top.item.is_folder();
        let absent = |file: &Found| {
            file.version.as_ref().is_none_or(|version| !present.contains(&version.id))
        };
        let unopened = self.pass(&top, absent).await?;
        if !self.patient && self.missing.files > 0 {
            self.report().await?;
            self.deadline = Some(Instant::now() + self.wait.unwrap_or(DEFAULT_WAIT));
            let left = std::mem::take(&mut self.left);
            (self.patient, self.missing, self.lacking) =
                (true, Missing::default(), BTreeSet::new());
            self.pass(&top, |file| left.contains(&key(file))).await?;
        }
        self.missing.files += unopened.files;
        self.missing.unopened = unopened.files;
        self.missing.paths.extend(unopened.paths);
        self.report().await
    }

    /// Sends those of `files` that are in reach, and asks for the others by bundle.
    pub(crate) async fn in_reach(mut self, files: &[Arc<Found>]) -> Result<()> {
        self.patient = false;
        for file in files {
            self.file(file).await?;
        }
        self.drain().await
    }

    /// Returns what it could not even name.
    async fn pass(&mut self, top: &Arc<Found>, wanted: impl Fn(&Found) -> bool) -> Result<Missing> {
        let (mut walk, mut batch) = (Walk::new(top.item.clone(), true), vec![top.clone()]);
        loop {
            for found in batch {
                if found.item.is_folder() {
                    self.push(&found, Part::Open).await?;
                } else if wanted(&found) {
                    self.file(&found).await?;
                }
            }
            let Some(next) = walk.next(&self.files.local).await? else {
                return self.drain().await.map(|()| walk.unopened);
            };
            batch = next.into_iter().map(Arc::new).collect();
        }
    }

    async fn file(&mut self, file: &Arc<Found>) -> Result<()> {
        if let Err(error) = &file.description {
            return self.push(file, Part::Fail(error.clone(), None)).await;
        }
        self.push(file, Part::Open).await?;
        if file.description.as_ref().is_ok_and(|it| matches!(it.form, Form::Symlink(_))) {
            return Ok(());
        }
        self.content(file, 0..u64::MAX).await?;
        self.push(file, Part::Close).await
    }

    async fn content(&mut self, file: &Arc<Found>, range: Range<u64>) -> Result<()> {
        let mut steps = match reading::steps(file, range.start) {
            Ok(steps) => steps,
            Err(error) => return self.push(file, Part::Fail(error, None)).await,
        };
        let mut left = range.end.saturating_sub(range.start);
        if let Some(version) = file.version.as_ref().filter(|_| range.start == 0) {
            self.files.cache.history.note(version.node, self.files.local.records.clock.now());
        }
        while left > 0
            && !self.is_broken(file)
            && let Some(step) = steps.next()
        {
            let pack = match reading::pack_of(file, &step) {
                Ok(pack) => pack,
                Err(error) => return self.push(file, Part::Fail(error, None)).await,
            };
            match step {
                Step::Data(piece) => {
                    let len = piece.size().min(left);
                    self.add(pack, piece, left).await?;
                    left -= len;
                    self.push(file, Part::Data(len as usize)).await?;
                }
                Step::Page(page) => {
                    while let Err(error) =
                        reading::enter(&self.files.fetcher, pack, &mut steps, &page).await
                    {
                        self.drain().await?;
                        if !self.wait_for(file, pack, &error).await? {
                            return self.push(file, Part::Fail(error, Some(pack))).await;
                        }
                    }
                }
            }
        }
        Ok(())
    }

    /// Adds `piece`, from whose start at most `left` bytes are wanted.
    async fn add(&mut self, pack: PackId, piece: Piece, left: u64) -> Result<()> {
        let follows = |last: &Arc<Piece>| {
            let gap = piece.chunk().range().start.checked_sub(last.chunk().range().end);
            self.run.pack == Some(pack) && gap.is_some_and(|gap| gap <= GAP)
        };
        if !self.run.pieces.last().is_none_or(follows) {
            self.launch().await?;
        }
        let bytes = self.run.bytes.saturating_add(piece.size());
        if bytes > TINY && self.run.share.is_none() {
            while self.under_way.len() >= AHEAD {
                self.deliver().await?;
            }
            // Decoding and opening take half as much again.
            let most = left.saturating_add(bytes).min(pack.size() as u64) as usize;
            self.run.share = self.files.budget.spare(most + most / 2);
            if self.run.share.is_none() && bytes > SHORT && self.run.pack.is_some() {
                self.launch().await?;
            }
        }
        self.run.bytes = self.run.bytes.saturating_add(piece.size());
        self.run.pack = Some(pack);
        self.run.pieces.push(Arc::new(piece));
        Ok(())
    }

    async fn push(&mut self, file: &Arc<Found>, part: Part) -> Result<()> {
        self.run.parts.push((file.clone(), part));
        if self.run.parts.len() >= RUN_PARTS { self.launch().await } else { Ok(()) }
    }

    async fn launch(&mut self) -> Result<()> {
        let run = std::mem::take(&mut self.run);
        let ahead = if run.share.is_some() || run.bytes <= TINY { AHEAD } else { 0 };
        if ahead == 0 {
            self.out.taken().await?;
        }
        let reading = run.pack.map(|pack| self.read(pack, &run));
        self.under_way.push_back((run, reading));
        while self.under_way.len() > ahead {
            self.deliver().await?;
        }
        Ok(())
    }

    fn read(&self, pack: PackId, run: &Run) -> Reading {
        let (fetcher, pieces) = (self.files.fetcher.clone(), run.pieces.clone());
        let first = run.parts.iter().find(|(_, part)| matches!(part, Part::Data(_)));
        let file = first.map(|(file, _)| file.clone());
        AbortOnDropHandle::new(task::spawn(async move {
            let file = file.ok_or(packmule_vault::Error::Chunk)?;
            ChunkRun::fetch(&fetcher, &file, pack, pieces).await
        }))
    }

    async fn drain(&mut self) -> Result<()> {
        self.launch().await?;
        while !self.under_way.is_empty() {
            self.deliver().await?;
        }
        Ok(())
    }

    /// Sends the oldest run.
    async fn deliver(&mut self) -> Result<()> {
        let Some((run, reading)) = self.under_way.pop_front() else { return Ok(()) };
        let mut chunks = self.await_run(&run, reading).await?;
        for (file, part) in run.parts {
            let data = match (&part, &mut chunks) {
                (Part::Data(_), Some(Ok(chunks))) => Some(chunks.next(&self.files.fetcher).await),
                (Part::Data(_), Some(Err(error))) => Some(Err(error.clone())),
                _ => None,
            };
            match (part, data) {
                _ if self.is_broken(&file) => {}
                (Part::Open, _) => self.out.item(&Fetched::Entry(file.entry())).await?,
                (Part::Data(len), Some(Ok(data))) => {
                    if let Some(version) = file.version.as_ref().filter(|_| len < data.len()) {
                        self.files.tails.keep(version.id, self.end, data.slice(len..));
                    }
                    self.out.data(data.slice(..len)).await?
                }
                (Part::Data(_), Some(Err(error))) => self.fail(file, error, run.pack).await?,
                (Part::Data(_), None) => {}
                (Part::Close, _) => self.out.item(&Fetched::Close).await?,
                (Part::Fail(error, pack), _) => self.fail(file, error, pack).await?,
            }
        }
        self.out.flush().await
    }

    /// What was read for `run`, unless no file needs it. The inner error is that of the read.
    async fn await_run(
        &mut self,
        run: &Run,
        reading: Option<Reading>,
    ) -> Result<Option<Result<ChunkRun>>> {
        let needs = |(file, part): &&(Arc<Found>, Part)| {
            matches!(part, Part::Data(_)) && !self.is_broken(file)
        };
        let (Some(pack), Some(reading), Some((file, _))) =
            (run.pack, reading, run.parts.iter().find(needs))
        else {
            return Ok(None);
        };
        let mut chunks = reading.await?;
        // It may have failed long ago, while an earlier run was waited for.
        if chunks.is_err() && self.patient {
            chunks = self.read(pack, run).await?;
        }
        while let Err(error) = &chunks
            && self.wait_for(file, pack, error).await?
        {
            chunks = self.read(pack, run).await?;
        }
        // With no wait given, each stall of a long read gets the default wait anew.
        self.deadline.take_if(|_| chunks.is_ok() && self.wait.is_none() && self.missing.files == 0);
        Ok(Some(chunks))
    }

    fn is_broken(&self, file: &Arc<Found>) -> bool {
        self.broken.as_ref().is_some_and(|broken| Arc::ptr_eq(broken, file))
    }

    /// Pauses and returns true, if it is worth trying `pack` again after `error`.
    async fn wait_for(&mut self, file: &Found, pack: PackId, error: &Error) -> Result<bool> {
        if !self.patient || error.kind != ErrorKind::NotYet {
            return Ok(false);
        }
        if self.request(file).await? && self.missing.files == 0 {
            let waiting_for = reading::holders_away(&self.files.fetcher, [pack].into()).await?;
            let missing = Missing { files: 1, paths: vec![file.path()], waiting_for, unopened: 0 };
            self.out.item(&Fetched::Waiting(missing)).await?;
            self.out.flush().await?;
        }
        let wait = self.wait.unwrap_or(DEFAULT_WAIT);
        if Instant::now() >= *self.deadline.get_or_insert_with(|| Instant::now() + wait) {
            return Ok(false);
        }
        sleep(RETRY).await;
        Ok(true)
    }

    /// Asks for the packs of `file` by bundle, and says whether any had not been asked for.
    async fn request(&mut self, file: &Found) -> Result<bool> {
        let packs: Vec<_> = file.packs().filter(|pack| self.requested.insert(*pack)).collect();
        if packs.is_empty() {
            return Ok(false);
        }
        fetch::request(&self.files.fetcher, packs).await.map(|()| true)
    }

    async fn fail(&mut self, file: Arc<Found>, error: Error, pack: Option<PackId>) -> Result<()> {
        let out_of_reach = error.kind == ErrorKind::NotYet;
        if out_of_reach {
            self.request(&file).await?;
            self.lacking.extend(pack);
            self.left.insert(key(&file));
            self.missing.files += 1;
            if self.missing.paths.len() < LISTED {
                self.missing.paths.push(file.path());
            }
        }
        let error = error.during(format_args!("cannot read {}", file.path()));
        if self.bare {
            return Err(if out_of_reach { self.name_holders().await?.into() } else { error });
        }
        self.out.item(&Fetched::Discard).await?;
        if !out_of_reach {
            self.out.item(&Fetched::Failed(Problem { path: file.path(), error })).await?;
        }
        self.broken = Some(file);
        Ok(())
    }

    async fn name_holders(&mut self) -> Result<&Missing> {
        self.missing.waiting_for =
            reading::holders_away(&self.files.fetcher, self.lacking.clone()).await?;
        Ok(&self.missing)
    }

    async fn report(&mut self) -> Result<()> {
        let missing = self.name_holders().await?.clone();
        self.out.item(&Fetched::Waiting(missing)).await?;
        self.out.flush().await
    }
}

fn key(file: &Found) -> [u8; 16] {
    Hash::of(file.item.path()).prefix()
}
