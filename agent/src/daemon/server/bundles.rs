//! Routes to the bundle queue.

use std::{collections::BTreeMap, sync::Arc};

use axum::{Extension, Json, Router, body::Body, extract::State, routing::post};
use packmule_bundle::{Cargo, Destination};
use packmule_directory::{Roster, View};
use packmule_router::{Queued, Waiting};

use super::{Asked, remote::RemoteCaller, streamed};
use crate::{
    api::{
        Bundle, BundleDetail, BundleFilter, BundleRequest, BundleTotal, Error, ErrorKind, Named,
        RawPath, Result,
    },
    packs::courier::{BundleQueue, Courier},
};

/// Bundles described in one call to the queue. Short calls keep transfers moving.
const PAGE: usize = 512;
const KINDS: [&str; 5] = ["store", "push", "request", "reply", "receipt"];

type Agent = State<Arc<Courier>>;
type Remote = Option<Extension<RemoteCaller>>;
type Entry<'a> = (Queued<'a>, &'a Arc<packmule_bundle::Bundle>);

pub(crate) fn routes(courier: Arc<Courier>) -> Router {
    Router::new()
        .route("/v1/bundles", post(list))
        .route("/v1/bundles/totals", post(totals))
        .route("/v1/bundles/show", post(show))
        .route("/v1/bundles/drop", post(drop_one))
        .with_state(courier)
}

async fn list(
    State(courier): Agent,
    remote: Remote,
    Asked(filter): Asked<Option<BundleFilter>>,
) -> Result<Body> {
    let fits = matcher(&courier.local.replica.roster(), filter.unwrap_or_default())?;
    let ids = courier.call(move |queue| {
        Ok(Vec::from_iter(queue.queued().filter(fits).map(|(queued, _)| queued.label.id)))
    });
    let ids = ids.await?;
    Ok(streamed(move |out| {
        Box::pin(async move {
            for ids in ids.chunks(PAGE).map(<[_]>::to_vec) {
                let page = courier.call(move |queue| {
                    let roster = queue.local.replica.roster();
                    let queued = ids.into_iter().filter_map(|id| queue.get(id));
                    Ok(Vec::from_iter(queued.map(|it| (describe(&roster, it), it.1.clone()))))
                });
                let (page, is_local) = (page.await?, remote.is_none());
                let named = courier.local.replica.read(move |view| {
                    let name = |(described, bundle): (Bundle, Arc<_>)| Bundle {
                        file: file_in(view, &bundle).filter(|_| is_local),
                        ..described
                    };
                    Ok(Vec::from_iter(page.into_iter().map(name)))
                });
                for bundle in named.await? {
                    out.item(&bundle).await?;
                }
            }
            Ok(())
        })
    }))
}

async fn totals(
    State(courier): Agent,
    Asked(filter): Asked<BundleFilter>,
) -> Result<Json<Vec<BundleTotal>>> {
    let roster = courier.local.replica.roster();
    let fits = matcher(&roster, filter)?;
    let add_up = courier.call(move |queue| {
        let mut totals = BTreeMap::new();
        for (Queued { label, custody, .. }, _) in queue.queued().filter(fits) {
            let total = totals.entry(label.destination).or_insert_with(|| {
                let (destination, destination_name) = name(&roster, label.destination);
                let (bundles, size, custody, ttl_left_s) = (0, 0, 0, u64::MAX);
                BundleTotal { destination, destination_name, bundles, size, custody, ttl_left_s }
            });
            total.bundles += 1;
            total.size += label.size;
            total.custody += u64::from(custody);
            total.ttl_left_s = total.ttl_left_s.min(label.ttl_left() / 1000);
        }
        Ok(Vec::from_iter(totals.into_values()))
    });
    let mut totals = add_up.await?;
    totals.sort_by_key(|total| std::cmp::Reverse(total.size));
    Ok(Json(totals))
}

/// A file that `bundle` has a part of, if the user may know its name.
fn file_in(view: &View, bundle: &packmule_bundle::Bundle) -> Option<RawPath> {
    let fragment = match bundle.cargo() {
        Cargo::Request(fragments) => *fragments.first()?,
        cargo => cargo.payload()?.fragment,
    };
    view.check_unlocked().ok()?;
    let file = view.first_file_in(fragment.pack).ok()??;
    let (path, pushes) =
        (RawPath::from(file.path()), view.pushes_over(*file.nodes().first()?).ok()?);
    let in_parcel = || path.names().skip(1).fold(RawPath::default(), |path, name| path.join(name));
    Some(if pushes.iter().any(|push| push.parcel) { in_parcel() } else { path })
}

async fn show(
    State(courier): Agent,
    remote: Remote,
    Asked(BundleRequest { id }): Asked<BundleRequest>,
) -> Result<Json<BundleDetail>> {
    let (local, peers) = (courier.local.clone(), courier.peers.clone());
    let detail = courier.call(move |queue| {
        let (roster, (queued, bundle)) = (local.replica.roster(), find(queue, &id)?);
        let label = queued.label;
        let mut path = [&[label.source], queued.path, &[local.device]].concat();
        path.dedup();
        let fragments = match bundle.cargo() {
            Cargo::Request(fragments) => fragments.clone(),
            cargo => Vec::from_iter(cargo.payload().map(|payload| payload.fragment)),
        };
        let recipients = roster.devices().filter(|device| {
            [Destination::Device(device.id), Destination::User(device.user)]
                .contains(&label.destination)
        });
        let silence = recipients.filter_map(|device| peers.silence(device.id)).min();
        let file = local.replica.read_blocking(|view| Ok(file_in(view, bundle)))?;
        let file = file.filter(|_| remote.is_none());
        Ok(BundleDetail {
            bundle: Bundle { file, ..describe(&roster, (queued, bundle)) },
            carriers: queued.carriers.iter().map(|it| Named::new(it.device, &roster)).collect(),
            age_s: label.age / 1000,
            hops: label.hops,
            path: path.into_iter().map(|device| Named::new(device, &roster)).collect(),
            copies_in_doubt: queued.copies_in_doubt,
            fragments: fragments.iter().map(ToString::to_string).collect(),
            destination_heard_s: silence.map(|silence| silence.as_secs()),
        })
    });
    detail.await.map(Json)
}

async fn drop_one(
    State(courier): Agent,
    Asked(BundleRequest { id }): Asked<BundleRequest>,
) -> Result<Json<Bundle>> {
    let dropped = courier.call(move |queue| {
        let bundle = describe(&queue.local.replica.roster(), find(queue, &id)?);
        queue.drop_bundle(bundle.id);
        Ok(bundle)
    });
    dropped.await.map(Json)
}

fn find<'a>(queue: &'a BundleQueue, text: &str) -> Result<Entry<'a>> {
    let start = text.trim().to_lowercase();
    let mut fits = queue
        .queued()
        .filter(|(queued, _)| !start.is_empty() && queued.label.id.to_string().starts_with(&start));
    match (fits.next(), fits.next()) {
        (Some(entry), None) => Ok(entry),
        (Some(_), Some(_)) => {
            Err(Error::invalid(format!("{text:?} fits more than one bundle; give more of the id")))
        }
        (None, _) => Err(Error::new(
            ErrorKind::NotFound,
            format!("no bundle {text:?} waits here, though it may have; see `packmule bundles`"),
        )),
    }
}

fn matcher(roster: &Roster, filter: BundleFilter) -> Result<impl Fn(&Entry) -> bool + use<>> {
    let BundleFilter { to, from, kind, priority, custody } = filter;
    let kind = kind.map(|kind| kind.trim().to_lowercase());
    if let Some(kind) = kind.as_deref().filter(|kind| !KINDS.contains(kind)) {
        let kinds = KINDS.join(", ");
        return Err(Error::invalid(format!("{kind:?} is no kind of bundle; there are {kinds}")));
    }
    let to = to.map(|text| addresses(roster, &text)).transpose()?;
    let from = from.map(|text| addresses(roster, &text)).transpose()?;
    Ok(move |(queued, bundle): &Entry| {
        let label = queued.label;
        to.as_ref().is_none_or(|to| to.contains(&label.destination))
            && from.as_ref().is_none_or(|from| from.contains(&Destination::Device(label.source)))
            && kind.as_ref().is_none_or(|kind| kind == bundle.cargo().kind())
            && priority.is_none_or(|priority| priority == label.priority)
            && custody.is_none_or(|custody| custody == queued.custody)
    })
}

/// All that `text` may mean: a device, or a user with their devices.
fn addresses(roster: &Roster, text: &str) -> Result<Vec<Destination>> {
    let (device, user) = (roster.find_device(text), roster.find_user(text));
    for error in [device.as_ref().err(), user.as_ref().err()] {
        if let Some(packmule_directory::Error::Invalid(ambiguous)) = error {
            return Err(Error::invalid(ambiguous.clone()));
        }
    }
    let owned = roster.devices().filter(|device| user.as_ref().is_ok_and(|id| *id == device.user));
    let devices = owned.map(|device| device.id).chain(device.as_ref().ok().copied());
    let mut found: Vec<_> = devices.map(Destination::Device).collect();
    found.extend(user.ok().map(Destination::User));
    device.map(drop).or_else(|error| if found.is_empty() { Err(error) } else { Ok(()) })?;
    Ok(found)
}

fn name(roster: &Roster, destination: Destination) -> (String, String) {
    match destination {
        Destination::Device(device) => (device.to_string(), roster.device_name(device)),
        Destination::User(user) => (user.to_string(), roster.user_name(user)),
    }
}

fn describe(roster: &Roster, (queued, bundle): Entry) -> Bundle {
    let label = queued.label;
    let (destination, destination_name) = name(roster, label.destination);
    let name = |words: String, device: &packmule_directory::Device| {
        words.replace(&device.id.short(), &device.name)
    };
    let carriers = Vec::from_iter(queued.carriers.iter().map(|it| it.device.short())).join(", ");
    let waiting_for = match queued.waiting {
        Waiting::Carrier | Waiting::Destination if !carriers.is_empty() => {
            format!("its destination; it is carried by {carriers}")
        }
        waiting => waiting.to_string(),
    };
    Bundle {
        id: label.id,
        kind: bundle.cargo().kind().into(),
        source: label.source,
        source_name: roster.device_name(label.source),
        destination,
        destination_name,
        priority: label.priority,
        size: label.size,
        copies: label.copies,
        ttl_left_s: label.ttl_left() / 1000,
        custody: queued.custody,
        waiting_for: roster.devices().fold(waiting_for, name),
        file: None,
    }
}
