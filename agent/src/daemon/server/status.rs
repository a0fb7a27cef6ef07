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
    api::{
        Awaited, BundleCounts, Device, FolderId, FolderIdRequest, Log, Named, Peer, Plan,
        PlanRequest, RawPath, Result, Status,
    },
    features::{
        inbox,
        station::{self, Stations},
        upgrade,
        watch::{self, Watches},
    },
    packs::{cache::Cache, courier::Courier, fetch::Fetcher, safety::Safety},
    peers::Peers,
    state::{Local, tasks::blocking},
};

const MAX_CONFLICTS: usize = 100;

/// The services whose figures `status` shows.
pub(crate) struct StatusSources {
    local: Arc<Local>,
    peers: Arc<Peers>,
    courier: Arc<Courier>,
    cache: Arc<Cache>,
    fetcher: Arc<Fetcher>,
    safety: Safety,
    watches: Arc<Watches>,
    stations: Arc<Stations>,
}

impl StatusSources {
    pub(crate) fn new(
        courier: &Arc<Courier>,
        cache: &Arc<Cache>,
        fetcher: &Arc<Fetcher>,
        watches: &Arc<Watches>,
        stations: &Arc<Stations>,
    ) -> Self {
        Self {
            local: courier.local.clone(),
            peers: courier.peers.clone(),
            courier: courier.clone(),
            cache: cache.clone(),
            fetcher: fetcher.clone(),
            safety: Safety::default(),
            watches: watches.clone(),
            stations: stations.clone(),
        }
    }
}

pub(crate) fn routes(sources: StatusSources) -> Router {
    Router::new()
        .route("/v1/status", get(status))
        .route("/v1/devices", get(devices))
        .route("/v1/plan", post(plan))
        .route("/v1/folder-id", post(folder_id))
        .with_state(Arc::new(sources))
}

async fn status(
    State(sources): State<Arc<StatusSources>>,
    remote: Option<Extension<RemoteCaller>>,
) -> Result<Json<Status>> {
    let bundles = sources.courier.call(|queue| {
        let (queued, bytes) =
            queue.queued().fold((0, 0), |(n, bytes), (q, _)| (n + 1, bytes + q.label.size));
        Ok(BundleCounts { queued, bytes, expired: queue.expired() })
    });
    let (bundles, shared) = (bundles.await?, sources.clone());
    let mut status = blocking(move || {
        // This opens its own view of the directory. Nested views can block the database from
        // reopening.
        let (uplink, levels) = shared.stations.describe()?;
        let status = shared.local.replica.read_blocking(|view| describe(&shared, view, bundles))?;
        Ok(Status { uplink, levels, ..status })
    })
    .await?;
    if remote.is_some() {
        RemoteCaller::withhold(&mut status);
    }
    Ok(Json(status))
}

fn describe(sources: &StatusSources, view: &View, bundles: BundleCounts) -> Result<Status> {
    let (roster, peers) = (view.roster(), &sources.peers);
    let (member, tally) =
        (roster.member(sources.local.user), sources.safety.tally(view, &sources.fetcher)?);
    let cloned = peers.contacts.clones.all().into_iter().map(|id| Named::new(id, roster)).collect();
    let others =
        roster.devices().filter(|device| !device.retired && device.id != sources.local.device);
    let peers = others.map(|device| {
        let contact = peers.contacts.get(device.id);
        Peer {
            device: device.id,
            name: device.name.clone(),
            connected: contact.is_some(),
            protocol: contact.map(|contact| contact.protocol),
            in_reach: peers.is_in_reach(device.id),
            heard_at_least: peers.is_silence_lower_bound(device.id),
            heard_s: peers.silence(device.id).map(|silence| silence.as_secs()),
        }
    });
    let waiting = tally.awaited.iter().map(|(&device, &(fragments, bytes))| Awaited {
        device,
        name: roster.device_name(device),
        fragments,
        bytes,
    });
    let (heads, (entries, bytes)) = (view.heads(), view.log_size());
    let heads: Vec<&[u8]> = heads.iter().map(|head| &head.as_bytes()[..]).collect();
    let locked = view.check_unlocked().is_err();
    let conflicts = if locked { Vec::new() } else { view.conflicts(MAX_CONFLICTS)? };
    let mut conflicts = Vec::from_iter(conflicts.iter().map(|item| RawPath::from(item.path())));
    // Two files of one name are a conflict only where they meet in a local folder.
    for path in sources.watches.conflicts() {
        conflicts.extend((!conflicts.contains(&path)).then_some(path));
    }
    Ok(Status {
        guid: sources.local.user,
        name: member.map(|member| member.name.clone()),
        role: member.map(|member| member.role),
        device: sources.local.device,
        device_name: roster.device_name(sources.local.device),
        team: roster.team(),
        joined: roster.joined(),
        retired: roster.why_out().is_some(),
        membership: super::team::describe_membership(view)?,
        refusal: sources.peers.contacts.refusal(),
        unreachable: sources.peers.obstacles.list(),
        cloned,
        listen: sources.peers.contacts.endpoint.address(),
        peers: peers.collect(),
        files: if roster.why_out().is_some() { tally.files.with_none_safe() } else { tally.files },
        out_of_reach: tally.out_of_reach,
        locked,
        conflicts,
        kept: if locked { Vec::new() } else { crate::files::change::kept(view)? },
        shelved: view.shelved()?,
        parcels: crate::features::share::parcels::counts(&sources.local, view)?,
        bundles,
        waiting: waiting.collect(),
        reclaim_waits_for: (view.holding_up_reclaim()?.into_iter())
            .filter(|&device| device != sources.local.device)
            .map(|device| Named::new(device, roster))
            .collect(),
        checkpoint_waits_for: (view.holding_up_checkpoint()?.into_iter())
            .filter(|&device| device != sources.local.device)
            .map(|device| Named::new(device, roster))
            .collect(),
        held_back: crate::state::replica::held_back(view)?,
        newer_devices: view.newer_writers()?.into_iter().map(|id| Named::new(id, roster)).collect(),
        format: Some(upgrade::describe(view)?),
        links: sources.local.links.list(),
        watches: sources.watches.describe(view),
        other_watches: watch::others::list(&sources.watches, view)?,
        inbox_not_backed_up: !sources.watches.covers_inbox()
            && inbox::has_received(&sources.local)?,
        log: Log {
            heads: Hash::derive("packmule heads", &heads),
            entries,
            bytes,
            checkpoint: view.checkpoint().map(|id| Hash::from_bytes(*id.as_bytes())),
        },
        space: sources.local.store.space(),
        disk_full: sources.local.replica.is_full_blocking(),
        traffic: sources.local.counters.traffic(),
        cache: crate::packs::cache::counts(&sources.cache),
        uplink: None,
        levels: Vec::new(),
    })
}

async fn devices(State(sources): State<Arc<StatusSources>>) -> Json<Vec<Device>> {
    let roster = sources.local.replica.roster();
    Json(roster.devices().map(|device| describe_device(&sources.peers, device)).collect())
}

pub(super) fn describe_device(peers: &Peers, device: &packmule_directory::Device) -> Device {
    let me = device.id == peers.local.device;
    let told = || Some((**peers.known(device.id)?.report?).clone());
    let report = if me { Some(peers.own()) } else { told() };
    Device {
        device: device.id,
        name: device.name.clone(),
        guid: device.user,
        user_name: peers.local.replica.roster().user_name(device.user),
        role: device.role,
        me,
        retired: device.retired || me && peers.local.replica.roster().why_out().is_some(),
        holds_current_key: device.holds_current_key,
        connected: peers.contacts.get(device.id).is_some(),
        free: report.as_ref().map(|report| report.free),
        held: report.as_ref().map(|report| report.held),
        mains: report.as_ref().is_some_and(|report| report.battery() == Battery::Mains),
        battery_s: report.as_ref().and_then(|report| match report.battery() {
            Battery::Left(left) => Some(left.as_secs()),
            _ => None,
        }),
        neighbours: report.as_ref().map(|report| report.neighbours.clone()).unwrap_or_default(),
        in_reach: me || peers.is_in_reach(device.id),
        camp: peers.camp(device.id),
        age_at_least: peers.is_silence_lower_bound(device.id),
        age_s: report.and(peers.silence(device.id)).map(|silence| silence.as_secs()),
    }
}

async fn folder_id(
    State(sources): State<Arc<StatusSources>>,
    Asked(request): Asked<FolderIdRequest>,
) -> Result<Json<FolderId>> {
    sources.local.replica.read(move |view| station::folder_id(view, &request.path)).await.map(Json)
}

async fn plan(
    State(sources): State<Arc<StatusSources>>,
    Asked(request): Asked<PlanRequest>,
) -> Result<Json<Plan>> {
    let policy = request.storage.policy()?;
    blocking(move || {
        let (team, roster) = (sources.peers.team(), sources.local.replica.roster());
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
            lifetime_s: policy.horizon().as_secs(),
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
