//! Jobs as users see them.

use std::{cmp::Reverse, sync::Arc, time::Duration};

use packmule_directory::{JobHead, NodeId, View};
use packmule_env::time::{Instant, sleep, timeout_at};

use super::{
    format::{MESSAGE_CONTEXT, Plan},
    progress::{End, Failure, Progress, Standing},
};
use crate::{
    api::{Error, ErrorKind, Job, JobDevice, JobRun, JobState, RawPath, Result, RunState},
    peers::Peers,
};

/// How many jobs that have ended are listed.
const HISTORY: usize = 50;

/// Newest first.
pub(super) fn heads(view: &View) -> Result<Vec<JobHead>> {
    let mut heads = view.jobs()?.collect::<Result<Vec<_>, _>>()?;
    heads.sort_by_key(|head| Reverse(head.time));
    Ok(heads)
}

/// This user's jobs and those that this device has a part in: all open ones, and the latest others.
pub(crate) fn list(peers: &Peers, view: &View) -> Result<Vec<Job>> {
    let (mut jobs, mut ended) = (Vec::new(), 0);
    for head in heads(view)? {
        let concerns =
            |it: &Progress| it.submitter == view.me() || it.plan.place_of(view.device()).is_some();
        let Some(progress) = Progress::load(view, head)?.filter(concerns) else { continue };
        ended += usize::from(progress.end.is_some());
        if progress.end.is_none() || ended <= HISTORY {
            jobs.push(describe(peers, view, &progress, false)?);
        }
    }
    Ok(jobs)
}

/// The one job whose id begins with `start`.
pub(super) fn find(view: &View, start: &str) -> Result<Progress> {
    let (start, mut fitting) = (start.trim().to_lowercase(), heads(view)?);
    fitting.retain(|head| !start.is_empty() && head.id.to_string().starts_with(&start));
    match fitting[..] {
        [] => Err(Error::new(
            ErrorKind::NotFound,
            format!("no job has the id {start:?}; see `packmule job`"),
        )),
        [head] => Progress::load(view, head)?
            .ok_or_else(|| Error::failed("this release cannot read that job; upgrade Packmule")),
        _ => Err(Error::invalid(format!("{start:?} fits more than one job; give more of the id"))),
    }
}

/// The job whose id begins with `start`, once it has ended or `wait` has passed.
pub(crate) async fn one(peers: &Arc<Peers>, start: String, wait: Duration) -> Result<Job> {
    let look = async |with_runs| {
        let (shared, start) = (peers.clone(), start.clone());
        let read = move |view: &View| describe(&shared, view, &find(view, &start)?, with_runs);
        peers.local.replica.read(read).await
    };
    let (mut directory, deadline) = (peers.local.replica.subscribe(), Instant::now() + wait);
    while let began = Instant::now()
        && began < deadline
        && !look(false).await?.state.has_ended()
    {
        let rest = began.elapsed() * 4;
        _ = timeout_at(deadline, async { tokio::join!(sleep(rest), directory.next()) }).await;
    }
    look(true).await
}

/// Each worker with its share of the plan.
pub(super) fn devices(peers: &Peers, view: &View, plan: &Plan) -> Vec<JobDevice> {
    let idle = |&device| JobDevice {
        device,
        name: view.roster().device_name(device),
        planned: 0,
        standby: 0,
        done: 0,
        failed: 0,
        waiting: 0,
        in_reach: device == view.device() || peers.is_in_reach(device),
        low_battery: peers.is_battery_low(device),
    };
    let mut devices: Vec<_> = plan.workers.iter().map(idle).collect();
    for index in 0..plan.inputs.len() {
        for (turn, &worker) in plan.workers_of(index).iter().enumerate() {
            let device = &mut devices[usize::from(worker)];
            *if turn == 0 { &mut device.planned } else { &mut device.standby } += 1;
        }
    }
    devices
}

pub(super) fn describe(
    peers: &Peers,
    view: &View,
    progress: &Progress,
    with_runs: bool,
) -> Result<Job> {
    let Progress { head, plan, .. } = progress;
    let path =
        |node: NodeId| Ok::<_, Error>(view.follow(node)?.map(|item| RawPath::from(item.path())));
    let mut job = Job {
        id: head.id,
        task: plan.task.clone(),
        path: path(plan.top)?,
        out: path(plan.out)?,
        user_name: view.roster().user_name(progress.submitter),
        time_ms: head.time,
        state: JobState::Running,
        tasks: plan.inputs.len() as u64,
        done: 0,
        failed: 0,
        arrived: 0,
        unchanged: plan.unchanged,
        survive: plan.survive,
        deadline_s: plan.deadline_s,
        estimate_s: plan.estimate_s,
        bytes: plan.inputs.iter().fold(0, |sum, input| sum.saturating_add(input.size)),
        result_bytes: 0,
        bytes_saved: 0,
        devices: devices(peers, view, plan),
        runs: Vec::new(),
        warnings: Vec::new(),
    };
    let mut saved = 0i128;
    for (index, input) in plan.inputs.iter().enumerate() {
        let standing = progress.standing(view, index)?;
        let (worker, state) = match &standing {
            Standing::Waiting(worker) => (*worker, RunState::Waiting),
            Standing::Done(delivery) => (delivery.worker, RunState::Done),
            Standing::Failed(worker, _) => (*worker, RunState::Failed),
        };
        let (device, mut result, mut error) = (&mut job.devices[usize::from(worker)], None, None);
        match standing {
            Standing::Waiting(_) => device.waiting += u64::from(progress.end.is_none()),
            Standing::Done(delivery) => {
                (job.done, device.done) = (job.done + 1, device.done + 1);
                job.arrived += u64::from(delivery.missing.is_empty());
                job.result_bytes = job.result_bytes.saturating_add(delivery.output.size);
                if device.device != head.device {
                    let spared = if input.is_remote { input.size } else { 0 };
                    saved += i128::from(spared) - i128::from(delivery.output.size);
                }
                result = Some(delivery.output.node);
            }
            Standing::Failed(_, failure) => {
                (job.failed, device.failed) = (job.failed + 1, device.failed + 1);
                error = with_runs.then(|| explain(view, progress, &failure));
            }
        }
        if with_runs {
            job.runs.push(JobRun {
                path: path(input.node)?.unwrap_or_else(|| input.node.to_string().into()),
                state,
                device: device.device,
                device_name: device.name.clone(),
                result: result.map(path).transpose()?.flatten(),
                error,
            });
        }
    }
    job.bytes_saved = saved.clamp(0, u64::MAX.into()) as u64;
    job.state = match progress.end {
        Some(End::Cancelled) => JobState::Cancelled,
        None if job.done + job.failed < job.tasks => JobState::Running,
        None if job.arrived < job.done => JobState::Delivering,
        _ if job.done < job.tasks => JobState::Failed,
        _ => JobState::Done,
    };
    Ok(job)
}

fn explain(view: &View, progress: &Progress, failure: &Failure) -> String {
    match failure {
        Failure::Retired => "its device was retired".into(),
        Failure::Shelved => "its device lost the right to write the result".into(),
        Failure::Said(_) if progress.submitter != view.me() => {
            "only the submitter can read why".into()
        }
        Failure::Said(sealed) => view
            .open_sealed(MESSAGE_CONTEXT, sealed)
            .map_or("the reason was not kept".into(), |text| String::from_utf8_lossy(&text).into()),
    }
}
