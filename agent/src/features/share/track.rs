//! Where a file, a share or a parcel has got to: what the log says has arrived, and what the queue
//! says of the rest.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use packmule_bundle::{Destination, DeviceId, PackId};
use packmule_directory::{Item, NodeId, Push, View, When};
use packmule_router::Waiting;

use super::{grant, parcels};
use crate::{
    api::{
        Carrying, Delivery, Dispatch, Error, ErrorKind, Leg, RawPath, Recipient, Result, Stage,
        Tracking,
    },
    files::{self, Files, Found, Walk},
    packs::courier::{BundleQueue, Courier},
    state::{Local, pack_state::PackState, store::fragment_len},
};

/// `sent` names the carriers of this many of the newest that are on their way.
const MAX_CARRIED: usize = 100;

/// A leg, with the packs that it still has to bring.
struct Way {
    to: Destination,
    missing: BTreeSet<PackId>,
    leg: Leg,
}

enum Target {
    Parcel(Dispatch),
    Path(Item),
}

pub(crate) async fn track(
    files: &Arc<Files>,
    courier: &Courier,
    what: RawPath,
) -> Result<Tracking> {
    let local = files.local.clone();
    let target = files.local.replica.read(move |view| find(&local, view, &what)).await?;
    let (mut tracking, recipients, holders) = match target {
        Target::Parcel(parcel) => {
            let tracking = blank(parcel.name.clone(), parcel.size.unwrap_or(0));
            let tracking = Tracking { id: Some(parcel.id), ..tracking };
            let ways = files.local.replica.read(move |view| ways_of(view, &parcel)).await?;
            (tracking, ways, Vec::new())
        }
        Target::Path(item) => of_path(files, item).await?,
    };
    (tracking.recipients, tracking.holders) =
        courier.call(move |queue| Ok((legs(queue, recipients), legs(queue, holders)))).await?;

    let legs =
        if tracking.recipients.is_empty() { &tracking.holders } else { &tracking.recipients };
    let names = legs.iter().flat_map(|leg| &leg.carriers).map(|carrier| carrier.name.clone());
    tracking.carriers = Vec::from_iter(BTreeSet::from_iter(names));
    let moving = legs.iter().filter(|leg| leg.state != Stage::Delivered).map(|leg| leg.eta_s);
    tracking.eta_s = moving.reduce(|one, other| Some(one?.max(other?))).flatten();
    let recipients = tracking.recipients.iter();
    if let Some(last) = recipients.clone().min_by_key(|leg| leg.state as u8) {
        tracking.state = last.state;
        tracking.bytes_arrived = recipients.map(|leg| leg.bytes_arrived).min().unwrap_or(0);
    }
    Ok(tracking)
}

/// Names the carriers of those in `sent` that are on their way.
pub(crate) async fn add_carriers(courier: &Courier, sent: &mut [Dispatch]) -> Result<()> {
    let queued = sent.iter_mut().filter(|dispatch| dispatch.state == Delivery::Queued);
    for dispatch in queued.take(MAX_CARRIED) {
        let copy = dispatch.clone();
        let ways = courier.local.replica.read(move |view| ways_of(view, &copy)).await?;
        let legs = courier.call(move |queue| Ok(legs(queue, ways))).await?;
        for (recipient, leg) in dispatch.to.iter_mut().zip(legs) {
            recipient.carriers = leg.carriers.into_iter().map(|carrier| carrier.name).collect();
        }
    }
    Ok(())
}

fn blank(name: RawPath, bytes: u64) -> Tracking {
    Tracking {
        name,
        id: None,
        state: Stage::Queued,
        bytes,
        bytes_arrived: 0,
        carriers: Vec::new(),
        eta_s: None,
        safety: None,
        recipients: Vec::new(),
        holders: Vec::new(),
    }
}

/// A path, or else what `sent` lists under that id, or else the newest parcel of that name.
fn find(local: &Local, view: &View, what: &RawPath) -> Result<Target> {
    match view.resolve(what.as_bytes(), When::Now).map_err(Error::from) {
        Err(error) if error.kind == ErrorKind::NotFound => {}
        found => return found.map(Target::Path),
    }
    let (text, parcels) = (what.to_string().trim().to_lowercase(), parcels::list(local, view, "")?);
    let all = parcels.iter().cloned().chain(grant::list(view)?);
    let mut fitting = all.filter(|sent| sent.id.to_string().starts_with(&text));
    let named = || parcels.iter().filter(|it| it.name == *what).max_by_key(|it| it.time_ms);
    match (fitting.next().or_else(|| named().cloned()), fitting.next()) {
        (Some(parcel), None) if parcel.size.is_some() => Ok(Target::Parcel(parcel)),
        (Some(share), None) => Ok(Target::Path(view.resolve(share.name.as_bytes(), When::Now)?)),
        (Some(_), Some(_)) => {
            Err(Error::invalid(format!("{what} fits more than one id; give more of it")))
        }
        (None, _) => Err(Error::new(
            ErrorKind::NotFound,
            format!("{what} is not a path, and not an id or a name from `packmule sent`"),
        )),
    }
}

async fn of_path(files: &Arc<Files>, item: Item) -> Result<(Tracking, Vec<Way>, Vec<Way>)> {
    let path = RawPath::from(item.path());
    let stat = files::stat(files, (&path).into(), Duration::ZERO).await?;
    let (mut packs, mut walk) = (BTreeSet::new(), Walk::new(item.clone(), true));
    while let Some(batch) = walk.next(&files.local).await? {
        packs.extend(batch.iter().flat_map(Found::packs));
    }
    let bytes = stat.entry.size;
    let read = move |view: &View| {
        packs.extend(Found::new(view, item.clone())?.packs());
        let mut recipients = BTreeMap::new();
        for &node in item.nodes() {
            for push in view.pushes_over(node)?.iter().filter(|push| !push.has_lapsed()) {
                let recipient = grant::share_recipient(view, push, node)?;
                recipients.insert(push.to, way_to_user(view, &recipient, Some(push), node, bytes)?);
            }
        }
        Ok((recipients.into_values().collect(), ways_to_holders(view, packs)?))
    };
    let (recipients, mut holders): (Vec<_>, Vec<Way>) = files.local.replica.read(read).await?;
    let arrived = holders.iter().map(|way| way.leg.bytes_arrived).sum();
    let bytes_arrived = share_of(bytes, arrived, holders.iter().map(|way| way.leg.bytes).sum());
    holders.retain(|way| !way.missing.is_empty());
    let (state, safety) = (stat.state.into(), Some(stat.state));
    Ok((Tracking { state, safety, bytes_arrived, ..blank(path, bytes) }, recipients, holders))
}

/// The way to each of its recipients, in their order.
fn ways_of(view: &View, sent: &Dispatch) -> Result<Vec<Way>> {
    let pushes = view.pushes_over(sent.id)?;
    let way = |recipient: &Recipient| {
        let push = pushes.iter().find(|push| push.to == recipient.guid);
        let mut way = way_to_user(view, recipient, push, sent.id, sent.size.unwrap_or(0))?;
        if way.leg.state == Stage::Expired {
            way.leg.waiting_for = Some(format!("`packmule sent retry {}`", sent.id.short()));
        }
        Ok(way)
    };
    sent.to.iter().map(way).collect()
}

fn way_to_user(
    view: &View,
    recipient: &Recipient,
    push: Option<&Push>,
    top: NodeId,
    bytes: u64,
) -> Result<Way> {
    let (mut all, mut missing) = (BTreeSet::new(), BTreeSet::new());
    if let Some(push) = push.filter(|_| recipient.state != Delivery::Delivered) {
        view.each_pushed(push, top, |pack, _| -> Result<()> {
            if all.insert(pack) && !view.has_got(pack, push.to)? {
                missing.insert(pack);
            }
            Ok(())
        })?;
    }
    let size = |packs: &BTreeSet<PackId>| packs.iter().map(|pack| pack.size() as u64).sum::<u64>();
    let mut way = Way::new(Destination::User(recipient.guid), recipient.name.clone());
    (way.leg.bytes, way.leg.waiting_for) = (bytes, recipient.problem.clone());
    way.leg.bytes_arrived = match recipient.state {
        Delivery::Delivered => bytes,
        _ if all.is_empty() => 0,
        _ => share_of(bytes, size(&all) - size(&missing), size(&all)),
    };
    let is_out = recipient.problem.is_some() && recipient.known;
    way.leg.state = if is_out { Stage::Undeliverable } else { recipient.state.into() };
    Ok(Way { missing, ..way })
}

fn ways_to_holders(view: &View, packs: BTreeSet<PackId>) -> Result<Vec<Way>> {
    let mut ways = BTreeMap::new();
    for pack in packs {
        let pack_state = PackState::read(view, pack)?;
        for wanted in pack_state.target().into_iter().flat_map(|target| target.receipts()) {
            let way = ways.entry(wanted.device).or_insert_with(|| {
                Way::new(
                    Destination::Device(wanted.device),
                    view.roster().device_name(wanted.device),
                )
            });
            let bytes = fragment_len(pack_state.fragment(wanted)) as u64;
            way.leg.bytes += bytes;
            match pack_state.unsigned().any(|unsigned| unsigned == wanted) {
                true => _ = way.missing.insert(pack),
                false => way.leg.bytes_arrived += bytes,
            }
        }
    }
    Ok(ways.into_values().collect())
}

fn share_of(bytes: u64, part: u64, whole: u64) -> u64 {
    let share = (u128::from(bytes) * u128::from(part)).checked_div(whole.into());
    share.map_or(bytes, |share| share as u64)
}

fn legs(queue: &BundleQueue, ways: Vec<Way>) -> Vec<Leg> {
    ways.into_iter().map(|way| way.with_queue(queue)).collect()
}

impl Way {
    fn new(to: Destination, name: String) -> Self {
        let leg = Leg {
            name,
            state: Stage::Queued,
            bytes: 0,
            bytes_arrived: 0,
            carriers: Vec::new(),
            waiting_for: None,
            eta_s: None,
        };
        Self { to, missing: BTreeSet::new(), leg }
    }

    /// Adds what this device's own bundles say.
    fn with_queue(self, queue: &BundleQueue) -> Leg {
        let Self { to, missing, mut leg } = self;
        if leg.state != Stage::Queued || leg.waiting_for.is_some() {
            return leg;
        }
        let (roster, clock) = (queue.local.replica.roster(), &queue.local.records.clock);
        let (mut carriers, mut waits) = (BTreeMap::<DeviceId, Carrying>::new(), Vec::new());
        let mut estimates = Vec::new();
        let bundles =
            missing.iter().flat_map(|pack| queue.of_pack(*pack)).map(|(queued, _)| queued);
        for queued in bundles.filter(|queued| queued.custody && queued.label.destination == to) {
            for carrier in queued.carriers {
                let carrying = carriers.entry(carrier.device).or_insert_with(|| Carrying {
                    device: carrier.device,
                    name: roster.device_name(carrier.device),
                    since_s: 0,
                    bytes: 0,
                });
                carrying.since_s = carrying.since_s.max(clock.since(carrier.since).as_secs());
                carrying.bytes += queued.label.size;
            }
            waits.push(queued.waiting);
            estimates.push(queue.estimate(queued.label.id));
        }
        leg.carriers = carriers.into_values().collect();
        let eta = estimates.into_iter().reduce(|one, other| Some(one?.max(other?))).flatten();
        leg.eta_s = eta.map(|eta| eta.as_secs());
        let (name, is_near) = (&leg.name, queue.is_in_reach(to));
        let is_full = |waiting: &Waiting| match waiting {
            Waiting::Room(device) => Some(roster.device_name(*device)),
            _ => None,
        };
        let has_come = missing.is_empty()
            || !waits.is_empty() && waits.iter().all(|waiting| *waiting == Waiting::Receipt);
        let carried_by = Vec::from_iter(leg.carriers.iter().map(|it| &it.name[..])).join(" or ");
        leg.waiting_for = Some(match waits.iter().find_map(is_full) {
            _ if has_come => format!("{name} to confirm that it has arrived"),
            Some(full) => format!("room on {full}"),
            None if is_near => format!("the transfer to {name}, who is in reach, to finish"),
            None if leg.carriers.is_empty() => {
                format!("a contact with {name}, or a device that can carry it there")
            }
            None => format!("{carried_by} to reach {name}, and for word of that to come back"),
        });
        if !leg.carriers.is_empty() && !is_near {
            leg.state = Stage::Carried;
        }
        leg
    }
}
