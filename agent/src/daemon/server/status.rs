//! Routes that say how the device and its team are doing.

use std::sync::Arc;

use axum::{
    Extension, Json, Router,
    extract::State,
    routing::{get, post},
};
use packmule_bundle::Hash;
use packmule_directory::View;
use packmule_vault::{
    Pack,
    placement::{self, Battery, Request},
};

use super::{Asked, remote::RemoteCaller};
use crate::{
    api::{Awaited, BundleCounts, Device, Log, Named, Peer, Plan, PlanRequest, Result, Status},
    daemon::Services,
    state::tasks::blocking,
};

const MAX_CONFLICTS: usize = 100;

pub(super) fn routes() -> Router<Arc<Services>> {
    Router::new()
        .route("/v1/status", get(status))
        .route("/v1/devices", get(devices))
        .route("/v1/plan", post(plan))
}

async fn status(
    State(services): State<Arc<Services>>,
    remote: Option<Extension<RemoteCaller>>,
) -> Result<Json<Status>> {
    let bundles = services.courier.call(|queue, _| {
        let (queued, bytes) =
            queue.queued().fold((0, 0), |(n, bytes), (q, _)| (n + 1, bytes + q.label.size));
        Ok(BundleCounts { queued, bytes, expired: queue.expired() })
    });
    let (bundles, shared) = (bundles.await?, services.clone());
    let mut status = blocking(move || {
        // It reads the directory itself, and one read inside another can hold up a reopening.
        let uplink = crate::features::station::describe(&shared)?;
        let status = shared.replica.read_blocking(|view| describe(&shared, view, bundles))?;
        Ok(Status { uplink, ..status })
    })
    .await?;
    if remote.is_some() {
        RemoteCaller::withhold(&mut status);
    }
    Ok(Json(status))
}

fn describe(services: &Services, view: &View, bundles: BundleCounts) -> Result<Status> {
    let (roster, peers) = (view.roster(), &services.peers);
    let (member, tally) =
        (roster.member(services.user), services.safety.tally(view, &peers.team())?);
    let others = roster.devices().filter(|device| !device.retired && device.id != services.device);
    let peers = others.map(|device| Peer {
        device: device.id,
        name: device.name.clone(),
        connected: services.contacts.get(device.id).is_some(),
        in_reach: peers.is_in_reach(device.id),
        heard_s: peers.silence(device.id).map(|silence| silence.as_secs()),
    });
    let waiting = tally.awaited.iter().map(|(&device, &(fragments, bytes))| Awaited {
        device,
        name: roster.device_name(device),
        fragments,
        bytes,
    });
    let (heads, (entries, bytes)) = (view.heads(), view.log_size());
    let heads: Vec<&[u8]> = heads.iter().map(|head| &head.as_bytes()[..]).collect();
    Ok(Status {
        guid: services.user,
        name: member.map(|member| member.name.clone()),
        role: member.map(|member| member.role),
        device: services.device,
        device_name: roster.device_name(services.device),
        team: roster.team(),
        joined: roster.joined(),
        retired: roster.device(services.device).is_some_and(|device| device.retired),
        refusal: services.contacts.refusal(),
        listen: services.contacts.endpoint.address(),
        peers: peers.collect(),
        files: tally.files,
        conflicts: view
            .conflicts(MAX_CONFLICTS)?
            .iter()
            .map(|item| item.path().to_vec().into())
            .collect(),
        shelved: view.shelved()?,
        parcels: crate::features::share::parcels::counts(services, view)?,
        bundles,
        waiting: waiting.collect(),
        reclaim_waits_for: (view.holding_up_reclaim()?.into_iter())
            .filter(|&device| device != services.device)
            .map(|device| Named::new(device, roster))
            .collect(),
        newer_devices: view.newer_writers()?.into_iter().map(|id| Named::new(id, roster)).collect(),
        watches: services.watches.describe(),
        log: Log { heads: Hash::derive("packmule heads", &heads), entries, bytes },
        space: services.store.space(),
        traffic: services.counters.traffic(),
        cache: crate::packs::cache::counts(services),
        uplink: None,
    })
}

async fn devices(State(services): State<Arc<Services>>) -> Json<Vec<Device>> {
    let roster = services.replica.roster();
    Json(roster.devices().map(|device| describe_device(&services, device)).collect())
}

pub(super) fn describe_device(services: &Services, device: &packmule_directory::Device) -> Device {
    let (peers, me) = (&services.peers, device.id == services.device);
    let told = || Some((**peers.known(device.id)?.report?).clone());
    let report = if me { Some(peers.own()) } else { told() };
    Device {
        device: device.id,
        name: device.name.clone(),
        guid: device.user,
        user_name: services.replica.roster().user_name(device.user),
        role: device.role,
        me,
        retired: device.retired,
        holds_current_key: device.holds_current_key,
        connected: services.contacts.get(device.id).is_some(),
        free: report.as_ref().map(|report| report.free),
        held: report.as_ref().map(|report| report.held),
        mains: report.as_ref().is_some_and(|report| report.battery() == Battery::Mains),
        battery_s: report.as_ref().and_then(|report| match report.battery() {
            Battery::Left(left) => Some(left.as_secs()),
            _ => None,
        }),
        neighbours: report.as_ref().map(|report| report.neighbours.clone()).unwrap_or_default(),
        age_s: report.and(peers.silence(device.id)).map(|silence| silence.as_secs()),
    }
}

async fn plan(
    State(services): State<Arc<Services>>,
    Asked(request): Asked<PlanRequest>,
) -> Result<Json<Plan>> {
    let policy = request.storage.policy()?;
    blocking(move || {
        let (team, roster) = (services.peers.team(), services.replica.roster());
        let size = request.size.max(1);
        let plan = placement::plan(&team, &Request::new(size, policy, size / Pack::MAX_LEN as u64));
        let named = |mut line: String| {
            for device in roster.devices() {
                line = line.replace(&device.id.short(), &device.name);
            }
            line
        };
        Ok(Json(Plan {
            k: plan.layout.k,
            n: plan.layout.n(),
            names: plan.layout.holders.iter().map(|&device| roster.device_name(device)).collect(),
            availability: plan.availability,
            tolerates: plan.tolerates,
            shortfalls: plan
                .shortfalls
                .iter()
                .map(|shortfall| named(shortfall.to_string()))
                .collect(),
            why: plan.explain(&team).into_iter().map(named).collect(),
            devices: plan.layout.holders,
        }))
    })
    .await
}
