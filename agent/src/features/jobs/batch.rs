//! Running some tasks of one job, storing their results together, and reporting on them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::{StreamExt, stream};
use packmule_bundle::{DeviceId, Format, Hash, Priority, UserId};
use packmule_directory::{JobId, Record, View};
use packmule_env::{
    task,
    time::{Instant, sleep_until},
};
use packmule_vault::Pack;
use serde_bytes::ByteBuf;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    execute::{Execution, Product, unwanted},
    format::{MAX_MESSAGE, MAX_OUTCOMES, MESSAGE_CONTEXT, Outcome, Output, Plan, Report},
    places::{self, Destination},
    reach::Reach,
};
use crate::{
    api::{Error, ErrorKind, Put, RawPath, Result},
    config::task::TaskSettings,
    files::{Files, Intake, Reader, readers::Target},
    packs::fetch,
    state::tasks::{blocking, lock},
};

/// The longest that a result waits for others to share its pack and its report.
const GATHER: Duration = Duration::from_secs(5);
/// The most results that wait. Each may hold a file open.
const MAX_WAITING: usize = MAX_OUTCOMES / 2;

pub(super) struct Batch {
    pub(super) job: JobId,
    pub(super) plan: Arc<Plan>,
    pub(super) submitter: UserId,
    /// The device that submitted it.
    pub(super) collector: DeviceId,
    pub(super) settings: TaskSettings,
    /// The numbers of the inputs.
    pub(super) tasks: Vec<u32>,
    /// Whether the job has so many error messages that no more are kept.
    pub(super) is_terse: bool,
}

/// The tasks that a batch should still run. When this is dropped, none are.
pub(super) struct Wanted {
    checker: Checker,
    _guard: DropGuard,
}

#[derive(Clone)]
pub(super) struct Checker {
    tasks: Arc<Mutex<BTreeSet<u32>>>,
    ended: CancellationToken,
}

impl Wanted {
    pub(super) fn new(tasks: BTreeSet<u32>) -> Self {
        let checker = Checker { tasks: Arc::new(tasks.into()), ended: CancellationToken::new() };
        Self { _guard: checker.ended.clone().drop_guard(), checker }
    }

    pub(super) fn set(&self, tasks: BTreeSet<u32>) {
        *lock(&self.checker.tasks) = tasks;
    }

    pub(super) fn checker(&self) -> Checker {
        self.checker.clone()
    }
}

impl Checker {
    fn wants(&self, task: u32) -> bool {
        !self.ended.is_cancelled() && lock(&self.tasks).contains(&task)
    }
}

/// How one task has ended here.
enum Ending {
    Made(Made),
    /// Its result is in the tree, from this run or an earlier one.
    Stored(Output),
    Failed(String),
    /// The trouble is this device's, or may pass.
    Unable(Error),
}

struct Made {
    product: Product,
    /// From the folder of the results.
    name: RawPath,
    origin: Hash,
    ms: u32,
}

/// Says whether it had anything to report.
pub(super) async fn run(files: Arc<Files>, batch: Batch, checker: Checker) -> bool {
    let batch = Arc::new(batch);
    let start = |index: u32| {
        let (files, batch, checker) = (files.clone(), batch.clone(), checker.clone());
        async move {
            let ending = match checker.wants(index) {
                true => blocking(move || run_task(&files, &batch, &checker, index)).await,
                false => Err(unwanted()),
            };
            (index, ending.unwrap_or_else(Ending::Unable))
        }
    };
    let runs = stream::iter(batch.tasks.clone()).map(start);
    let mut runs = runs.buffer_unordered(batch.settings.parallel().into());
    let (mut is_over, mut has_reported) = (false, false);
    while !is_over {
        let (mut ended, mut bytes, mut due) = (Vec::new(), 0, None);
        while !is_over && ended.len() < MAX_WAITING && bytes < Pack::MAX_LEN as u64 {
            let next = tokio::select! {
                next = runs.next() => next,
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => break,
            };
            if let Some((_, Ending::Made(made))) = &next {
                bytes += made.product.size;
            }
            is_over = next.is_none();
            due.get_or_insert_with(|| Instant::now() + GATHER);
            ended.extend(next);
        }
        match conclude(&files, &batch, ended).await {
            Ok(reported) => has_reported |= reported,
            Err(error) => {
                tracing::warn!("cannot report on job {}: {error}", batch.job.short());
                return false;
            }
        }
    }
    has_reported
}

/// This blocks.
fn run_task(files: &Files, batch: &Batch, checker: &Checker, index: u32) -> Result<Ending> {
    let Batch { plan, submitter, settings, .. } = batch;
    let (input, name, origin, found) = files.local.replica.read_blocking(|view| {
        let (input, name) = places::input(view, plan, *submitter, index as usize)?;
        input.description.as_ref().map_err(Clone::clone)?;
        let no_file = || Error::new(ErrorKind::NotFound, "it is no longer a file");
        let origin = places::origin(&plan.task, input.entry().digest.ok_or_else(no_file)?);
        let out = RawPath::from(results_folder(view, plan)?.path());
        let path = out.join(places::with_suffix(&name, &plan.suffix));
        let destination = Destination::checked(view, plan, *submitter, &path)?;
        let found = destination.up_to_date(origin).and_then(|found| found.version.clone());
        let found = match found.filter(|_| !plan.redo) {
            Some(it) if Reach::new(files, view).has_all(it.packs.iter().map(|it| it.0))? => {
                Some(Output { node: it.node, version: it.id, size: it.size, ms: 0 })
            }
            _ => None,
        };
        Ok((input, name, origin, found))
    })?;
    if let Some(output) = found {
        return Ok(Ending::Stored(output));
    }
    let (began, mut reader) = (Instant::now(), Reader::new(&files.fetcher, &input)?);
    let execution = Execution {
        local: &files.local,
        task: &plan.task,
        settings,
        name: &name,
        size: input.entry().size,
        is_wanted: &|| checker.wants(index),
    };
    let read = || {
        let bytes = task::block_on(checker.ended.run_until_cancelled(reader.next()));
        let bytes = bytes.ok_or_else(unwanted)?;
        if bytes.as_ref().is_err_and(|error| error.kind == ErrorKind::NotYet) {
            task::block_on(fetch::request_at(
                &files.fetcher,
                input.packs().collect(),
                Priority::Normal,
            ))?;
        }
        bytes
    };
    Ok(execution.run(read)?.map_or_else(Ending::Failed, |product| {
        let ms = began.elapsed().as_millis().clamp(1, u32::MAX.into()) as u32;
        Ending::Made(Made { product, name: places::with_suffix(&name, &plan.suffix), origin, ms })
    }))
}

fn results_folder(view: &View, plan: &Plan) -> Result<packmule_directory::Item> {
    places::follow(view, plan.out, "the folder for the results")
}

/// Stores what was made, and then reports. After a crash between the two, the results are found.
async fn conclude(
    files: &Arc<Files>,
    batch: &Arc<Batch>,
    ended: Vec<(u32, Ending)>,
) -> Result<bool> {
    let (shared, batch) = (files.clone(), batch.clone());
    blocking(move || {
        let (mut made, mut endings) = (Vec::new(), Vec::new());
        for (index, ending) in ended {
            match ending {
                Ending::Made(it) => made.push((index, it)),
                other => endings.push((index, other)),
            }
        }
        let indices: Vec<_> = made.iter().map(|(index, _)| *index).collect();
        match store(&shared, &batch, made) {
            Ok(stored) => endings.extend(stored),
            Err(error) => {
                endings.extend(indices.into_iter().map(|it| (it, Ending::Unable(error.clone()))))
            }
        }
        let outcomes = shared.local.replica.read_blocking(|view| {
            let seal =
                |text: String| seal(view, batch.submitter, if batch.is_terse { "" } else { &text });
            let outcome = |(index, ending)| {
                let outcome = match ending {
                    Ending::Stored(output) => Outcome::Done(output),
                    Ending::Failed(why) => Outcome::Failed(seal(why)),
                    Ending::Unable(error) => match error.kind {
                        ErrorKind::NotYet | ErrorKind::Damaged => return None,
                        _ if shared.local.replica.identity().is_locked() => return None,
                        _ if shared.local.tasks.is_stopping() => return None,
                        ErrorKind::NotFound => Outcome::Failed(seal(error.message)),
                        _ => Outcome::Declined(seal(error.message)),
                    },
                    Ending::Made(_) => return None,
                };
                Some((index, outcome))
            };
            Ok(Vec::from_iter(endings.into_iter().filter_map(outcome)))
        })?;
        if outcomes.is_empty() {
            return Ok(false);
        }
        let record = Record::JobReport(batch.job, Report::Outcomes(outcomes).encode());
        shared.local.replica.edit_blocking(|editor| Ok(editor.record(record)?)).map(|()| true)
    })
    .await
}

/// An error message that only `submitter` can read.
pub(super) fn seal(view: &View, submitter: UserId, text: &str) -> ByteBuf {
    let text = &text.as_bytes()[..text.len().min(MAX_MESSAGE)];
    let sealed = (!text.is_empty()).then(|| view.seal_for(submitter, MESSAGE_CONTEXT, text));
    sealed.flatten().unwrap_or_default().into()
}

/// This blocks.
fn store(files: &Arc<Files>, batch: &Batch, made: Vec<(u32, Made)>) -> Result<Vec<(u32, Ending)>> {
    let (mut endings, mut allowed) = (Vec::new(), Vec::new());
    if made.is_empty() {
        return Ok(endings);
    }
    // Access may have changed while the tasks ran.
    let (out, target) = files.local.replica.read_blocking(|view| {
        let folder = results_folder(view, &batch.plan)?;
        let out = RawPath::from(folder.path());
        for (index, made) in made {
            match Destination::checked(view, &batch.plan, batch.submitter, &out.join(&made.name)) {
                Ok(_) => allowed.push((index, made)),
                Err(error) => endings.push((index, Ending::Unable(error))),
            }
        }
        Ok((out, Target::new(view, &folder)?))
    })?;
    let (mut intake, mut paths) = (open_intake(files, batch, &out, target)?, Vec::new());
    for (index, Made { product, name, origin, ms }) in allowed {
        intake.result(&name, origin, product.content)?;
        paths.push((index, out.join(&name), ms));
    }
    let (stored, written) = intake.finish_listing()?;
    let written: BTreeMap<_, _> = written.iter().map(|it| (it.path.as_bytes(), it)).collect();
    for (index, path, ms) in paths {
        let output = written
            .get(path.as_bytes())
            .and_then(|it| Some(Output { node: it.node, version: it.version?, size: it.size, ms }));
        let refused = || {
            let problem = stored.failed.first.iter().find(|problem| problem.path == path);
            Ending::Unable(
                problem.map_or(Error::failed("its result cannot be stored"), |it| it.error.clone()),
            )
        };
        endings.push((index, output.map_or_else(refused, Ending::Stored)));
    }
    Ok(endings)
}

/// Results for another device are stored as two whole copies, here and there. The copy that makes them
/// safe is then the one that delivers them, and they cross only once.
fn open_intake(files: &Arc<Files>, batch: &Batch, out: &RawPath, target: Target) -> Result<Intake> {
    let (ends, mut put) = ([files.local.device, batch.collector], Put::from(out));
    if ends[0] == ends[1] {
        return Intake::for_watch(files, &put, target);
    }
    put.storage.code = Some("1/2".into());
    Intake::for_watch(files, &put, target).inspect(|intake| intake.prefer_holders(ends.into()))
}
