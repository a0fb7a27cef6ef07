//! Planning a job, putting it in the log, and cancelling it. Every function here blocks.

use std::{collections::BTreeMap, time::Duration};

use packmule_bundle::{Format, PackId};
use packmule_directory::{Editor, Level, NodeId, Record, View};
use packmule_vault::{
    jobs::{self, CostModel, Distances, TRIP, Unschedulable},
    placement::Receipt,
};

use super::{
    candidates::Candidates,
    format::{MAX_SURVIVE, Plan, Report},
    inputs::{Selection, Selector},
    places::Destination,
    show,
};
use crate::{
    api::{Error, ErrorKind, Job, JobPlan, NewJob, Result},
    files::{Files, access, change, find, readers::Readers},
    peers::Peers,
    state::pack_state::{PackState, receipt},
};

/// A job that is ready to be submitted.
pub(crate) struct Draft {
    /// Its `out` is set once that folder exists.
    plan: Plan,
    /// Who can read the folder for the results.
    readers: Readers,
    pub(crate) summary: JobPlan,
}

/// Checks all that can be checked here, and changes nothing.
pub(crate) fn plan(files: &Files, request: &NewJob) -> Result<Draft> {
    let (local, peers) = (&files.local, &files.peers);
    let (request, top, readers, candidates) = local.replica.read_blocking(|view| {
        check(view, request)?;
        let (top, out) =
            (find(view, &(&request.path).into())?, change::absolute(view, &request.out)?);
        let request = NewJob { path: top.path(), out, ..request.clone() };
        access::check_writable(view, &request.out)?;
        change::check_destination(view, &request.out)?;
        let destination = Destination::at(view, &request.out)?;
        if destination.existing.is_some_and(|found| !found.item.is_folder()) {
            return Err(Error::new(
                ErrorKind::NotAFolder,
                format!("{} is not a folder", request.out),
            ));
        }
        if top.item.nodes().is_empty() {
            return Err(Error::invalid(format!(
                "{} only lists other folders; name one of them",
                request.path
            )));
        }
        let candidates =
            Candidates::find(peers, view, &request, &view.acl(&top.item)?.0, &destination.acl)?;
        Ok((request, top.item, Readers::from(&destination.acl), candidates))
    })?;
    let Some(first) = candidates.usable.get(usize::from(request.survive)) else {
        return Err(too_few(&request, candidates.usable.len(), "this job", &candidates));
    };
    let suffix = first.offer.suffix.clone();
    let selector =
        Selector { request: &request, top: &top, suffix: &suffix, candidates: &candidates };
    let selection = selector.select(local)?;

    let (team, deadline) = (peers.team(), request.deadline_s.map(Duration::from));
    let workers = local.replica.read_blocking(|view| candidates.workers(view, &request.task))?;
    let mut model = CostModel::new(&team, &workers, deadline);
    let rate = |id| local.links.terms(peers.contacts.get(id)?.way()).rate;
    let slowest = peers.contacts.neighbours().into_iter().filter_map(rate).min();
    slowest.inspect(|rate| model.set_slowest_link(*rate));
    let distances = add_tasks(files, &selection, &mut model)?;
    let schedule = jobs::schedule(model.problem(), request.survive.into(), deadline).map_err(
        |why| match why {
            Unschedulable::TooFewWorkers { task, found } => {
                let node = selection.files[task].input.node;
                let file =
                    local.replica.read_blocking(|view| Ok(view.locate(node)?)).ok().flatten();
                let what = format!("the task on {}", file.map_or("a file".into(), |it| it.shown()));
                too_few(&request, found, &what, &candidates)
            }
            Unschedulable::TooLate { fastest } => too_late(deadline.unwrap_or_default(), fastest),
            _ => Error::failed("this job cannot be planned"),
        },
    )?;

    let mut plan = Plan {
        task: request.task.clone(),
        suffix,
        top: top.nodes()[0],
        out: NodeId::from_bytes([0; 16]),
        readers: selection.readers.clone(),
        redo: request.all,
        unchanged: selection.unchanged,
        timeout_s: 0,
        deadline_s: deadline.map(|it| it.as_secs()),
        estimate_s: schedule.finish.ceil() as u64,
        survive: request.survive,
        workers: Vec::new(),
        inputs: Vec::new(),
        order: Vec::new(),
    };
    let mut far_bytes = 0u64;
    for (index, file) in selection.files.iter().enumerate() {
        let (chosen, mut input) = (schedule.workers_of(index), file.input);
        let mut packs = file.packs.iter().map(|(pack, _)| &distances[pack]);
        input.is_remote = packs.clone().all(|pack| pack.is_nearer_to(chosen[0].into()));
        if packs.any(|pack| pack.is_far_from(chosen[0].into())) {
            far_bytes = far_bytes.saturating_add(input.size);
        }
        plan.inputs.push(input);
        for candidate in chosen.iter().map(|it| &candidates.usable[usize::from(*it)]) {
            let place = plan.place_of(candidate.device).unwrap_or_else(|| {
                plan.workers.push(candidate.device);
                plan.workers.len() as u8 - 1
            });
            plan.order.push(place);
            plan.timeout_s = plan.timeout_s.max(candidate.offer.timeout_s);
        }
    }
    let devices = local.replica.read_blocking(|view| Ok(show::devices(peers, view, &plan)))?;
    let mut warnings = warnings(&request, &selection, far_bytes, &candidates);
    let flat = devices.iter().filter(|it| it.low_battery && it.in_reach && it.planned > 0);
    warnings
        .extend(flat.map(|it| format!("{} runs nothing until its battery is charged", it.name)));
    let summary = JobPlan {
        tasks: plan.inputs.len() as u64,
        unchanged: plan.unchanged,
        bytes: plan.inputs.iter().fold(0, |sum, input| sum.saturating_add(input.size)),
        estimate_s: plan.estimate_s,
        devices,
        exposed: selection.exposed,
        warnings,
    };
    Ok(Draft { plan, readers, summary })
}

fn check(view: &View, request: &NewJob) -> Result<()> {
    view.check_in_team()?;
    if view.level() == Level::FIRST {
        return Err(Error::failed(
            "jobs need format level 2, and this team is at level 1; `packmule upgrade` shows which devices need a later release",
        ));
    }
    if request.out.is_empty() {
        return Err(Error::invalid("name a folder for the results"));
    }
    if request.survive > MAX_SURVIVE {
        return Err(Error::invalid(format!("--survive can be at most {MAX_SURVIVE}")));
    }
    Ok(())
}

/// Returns the distances of all packs.
fn add_tasks(
    files: &Files,
    selection: &Selection,
    model: &mut CostModel,
) -> Result<BTreeMap<PackId, Distances>> {
    let mut distances = BTreeMap::new();
    files.local.replica.read_blocking(|view| {
        for &(pack, _) in selection.files.iter().flat_map(|file| &file.packs) {
            if distances.contains_key(&pack) {
                continue;
            }
            let state = PackState::read(view, pack)?;
            let found = &state.whereabouts;
            // A writer keeps the whole pack until its holders have signed.
            let custodian = state.publisher().filter(|_| state.unsigned().next().is_some());
            let here = files.local.store.has_pack(pack).then_some(view.device());
            let wholes =
                found.got.iter().chain(&found.stations).copied().chain(custodian).chain(here);
            let wholes = wholes.map(|device| Receipt { device, k: 1, index: 0 });
            let held = found.held.iter().map(|&(fragment, device)| receipt(fragment, device));
            distances.insert(pack, model.distances(&Vec::from_iter(held.chain(wholes))));
        }
        Ok(())
    })?;
    for file in &selection.files {
        let parts = Vec::from_iter(
            file.packs.iter().map(|(pack, used)| (&distances[pack], u64::from(*used))),
        );
        model.add_task(file.input.size, &parts, |worker| file.workers >> worker & 1 == 1);
    }
    Ok(distances)
}

fn too_few(request: &NewJob, found: usize, what: &str, candidates: &Candidates) -> Error {
    let needed = usize::from(request.survive) + 1;
    let mut message = match found {
        0 => format!("no device can run {what}"),
        _ => format!(
            "--survive {} needs {needed} devices that can run {what}, and the team has {found}",
            needed - 1
        ),
    };
    candidates.reasons.iter().take(5).for_each(|reason| message += &format!("; {reason}"));
    message += ". A device must offer the task, and its user must be able to read the files and write the results";
    Error::new(if found == 0 { ErrorKind::Denied } else { ErrorKind::Failed }, message)
}

fn too_late(deadline: Duration, fastest: Duration) -> Error {
    let rounded = Duration::from_secs(fastest.as_secs().saturating_add(1));
    let [deadline, rounded, trip] = [deadline, rounded, TRIP].map(humantime::format_duration);
    let why = match fastest >= 2 * TRIP {
        true => format!(", counting {trip} each way for a device that is out of reach"),
        false => String::new(),
    };
    Error::failed(format!(
        "the deadline of {deadline} cannot be met: the job needs about {rounded}{why}. Nothing was started; give a later deadline, or none"
    ))
}

fn warnings(
    request: &NewJob,
    selection: &Selection,
    far_bytes: u64,
    candidates: &Candidates,
) -> Vec<String> {
    let (NewJob { path, out, .. }, mut warnings) = (request, Vec::new());
    if selection.exposed > 0 {
        warnings.push(format!(
            "more people can read {out} than {path}, so {} of the results will have more readers than their inputs",
            selection.exposed
        ));
    }
    if selection.replacing > 0 {
        warnings.push(format!(
            "{} of the results will replace files in {out} that no job made; `packmule versions` will still have those",
            selection.replacing
        ));
    }
    if far_bytes > 0 {
        let mut text = format!(
            "{} of the files have to travel by mule or over a costly link, since no device near them can run the job",
            bytesize::ByteSize(far_bytes)
        );
        candidates.reasons.iter().take(5).for_each(|reason| text += &format!("; {reason}"));
        warnings.push(text);
    }
    warnings
}

pub(crate) fn submit(files: &Files, request: &NewJob) -> Result<Job> {
    let Draft { mut plan, readers, summary } = plan(files, request)?;
    files.local.replica.edit_blocking(|editor| {
        change::check_destination(&editor.view(), &request.out)?;
        let folder = editor.make_folders(request.out.as_bytes())?;
        let stored = folder.nodes().first().map(|node| editor.view().follow(*node)).transpose()?;
        if stored.flatten().is_none() {
            return Err(Error::invalid(format!(
                "name a folder in {} for the results",
                folder.shown()
            )));
        }
        if !Readers::of(&editor.view(), &folder)?.are_among(&readers) {
            return Err(Error::failed(format!(
                "{} was shared meanwhile; try again",
                folder.shown()
            )));
        }
        plan.out = folder.nodes()[0];
        if !editor.view().is_collecting(plan.out)? {
            editor.record(Record::Collects(plan.out, true))?;
        }
        let id = editor.add_job(plan.encode())?;
        let view = editor.view();
        let job = show::describe(&files.peers, &view, &show::find(&view, &id.to_string())?, false)?;
        Ok(Job { warnings: summary.warnings, ..job })
    })
}

pub(crate) fn cancel(peers: &Peers, editor: &mut Editor, start: &str) -> Result<Job> {
    let view = editor.view();
    let progress = show::find(&view, start)?;
    let job = show::describe(peers, &view, &progress, false)?;
    if progress.submitter != view.me() {
        return Err(Error::new(
            ErrorKind::Denied,
            format!("only {} can cancel this job", job.user_name),
        ));
    }
    if job.state.has_ended() {
        return Ok(job);
    }
    view.check_in_team()?;
    editor.record(Record::JobReport(job.id, Report::Cancelled.encode()))?;
    show::describe(peers, &editor.view(), &show::find(&editor.view(), start)?, false)
}
