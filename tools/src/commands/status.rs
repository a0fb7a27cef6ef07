//! `status`: is my data safe, and what is waiting for whom.

use std::{
    io::{IsTerminal, Write},
    time::Duration,
};

use anyhow::Result;
use clap::Args;
use packmule_agent::api::{self, FileCounts, WatchState};

use crate::{Session, output::Text, units};

const REFRESH: Duration = Duration::from_secs(1);

/// Show whether the data is safe, and what is waiting for whom
#[derive(Args)]
pub(crate) struct Status {
    /// Keep it up to date until Ctrl-C; with --json, print a line at each change
    #[arg(long)]
    watch: bool,
}

impl Status {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let mut status = client.status().await;
        if !self.watch || status.is_err() {
            let status = status?;
            return out.show(&status, |text| describe(text, &status));
        }
        let (redraw, mut shown) = (!out.is_json() && std::io::stdout().is_terminal(), None);
        loop {
            let now = match &status {
                Ok(status) => serde_json::to_value(status)?,
                // The agent may be restarting.
                Err(error) => serde_json::json!({ "error": error }),
            };
            // Ages and byte counts change all the time, and would fill a log.
            let mut gist = now.clone();
            if !redraw && let Some(fields) = gist.as_object_mut() {
                fields.remove("space");
                fields.remove("traffic");
                fields.remove("cache");
            }
            if !redraw && let Some(peers) = gist["peers"].as_array_mut() {
                peers.iter_mut().for_each(|peer| _ = peer["heard_s"].take());
            }
            if !redraw && let Some(levels) = gist["levels"].as_array_mut() {
                for counts in levels.iter_mut().filter_map(|it| it["counts"].as_object_mut()) {
                    counts.retain(|name, _| name.ends_with("waiting"));
                }
            }
            if shown.as_ref() != Some(&gist) {
                if redraw {
                    write!(out.take(), "\x1b[H\x1b[J")?;
                }
                out.show(&now, |text| {
                    match &status {
                        Ok(status) => describe(text, status),
                        Err(error) => text.line(error),
                    }
                    text.line("");
                })?;
                shown = Some(gist);
            }
            tokio::time::sleep(REFRESH).await;
            status = client.status().await;
        }
    }
}

fn describe(text: &mut Text, status: &api::Status) {
    if status.locked {
        text.line(
            "This device is locked: it opens no file and backs nothing up. Run `packmule unlock`.",
        );
    }
    text.line(verdict(status));
    if let expired @ 1.. = status.parcels.expired {
        text.line(format_args!(
            "{} did not arrive. `packmule sent` shows why; `sent retry ID` tries again, and `sent drop ID` gives up.",
            units::count(expired, "parcel")
        ));
    }
    for device in &status.cloned {
        text.line(format_args!(
            "Two copies of the home folder of {} are running, so what is shown of it may be wrong. \
             On one of the two computers, wait until its files are safe, stop Packmule, and run \
             `packmule recover` in an empty home folder. That makes it a device of its own.",
            device.name
        ));
    }
    text.line("");
    let user = status.name.clone().unwrap_or_else(|| status.guid.to_string());
    let role = status.role.map(|role| format!(", {role}")).unwrap_or_default();
    text.field(
        "Device",
        format_args!("{} of {user}{role}, on {}", status.device_name, status.listen),
    );
    text.field("Files", counts(status.files));
    if status.out_of_reach > 0 {
        text.field("Away", out_of_reach(status.out_of_reach));
    }
    let bundles = status.bundles;
    let (queued, size) = (units::count(bundles.queued, "bundle"), units::size(bundles.bytes));
    text.field("Queue", format_args!("{queued} ({size}), {} expired", bundles.expired));
    let api::ParcelCounts { queued, delivered, expired, .. } = status.parcels;
    if queued + expired > 0 {
        text.field(
            "Parcels",
            format_args!(
                "{queued} queued, {delivered} delivered, {expired} expired: see `packmule sent`"
            ),
        );
    }
    if status.inbox_not_backed_up {
        text.field("Inbox", super::sharing::NOT_BACKED_UP);
    }
    let space = status.space;
    let [held, moving, kept, room] =
        [space.held, space.custody + space.carried, space.kept, space.room].map(units::size);
    text.field(
        "Disk",
        format_args!(
            "{held} stored for the team, {moving} to hand on, {kept} pinned or shared with you; room for {room}"
        ),
    );
    if status.disk_full {
        text.field("Disk full", "this device cannot take in the team's changes; free some space");
    }
    if space.trash > 0 {
        let when = "freed after 30 days, or as soon as the space is needed";
        text.field("Trash", format_args!("{} of purged data, {when}", units::size(space.trash)));
    }
    let (cache, saved) = (status.cache, units::size(status.cache.bytes_saved));
    let (hits, used) = (units::count(cache.hits, "hit"), units::size(cache.used));
    text.field(
        "Cache",
        format_args!(
            "{used}, freed automatically when space is needed; {hits} ({saved}), {} missed",
            cache.misses
        ),
    );
    if let Some(uplink) = &status.uplink {
        describe_uplink(text, uplink);
    }
    super::station::summarize(text, &status.levels);
    for path in &status.conflicts {
        text.field("Conflict", format_args!("{path}: store the version to keep under this name"));
    }
    for api::Kept { path, by, .. } in &status.kept {
        text.field(
            "Kept",
            format_args!(
                "{path}: you deleted it, but {by} changed or moved it meanwhile, so it stays"
            ),
        );
    }
    if status.shelved > 0 {
        let writes = units::count(status.shelved, "write");
        text.field("Shelved", format_args!("{writes} made while you lost access: see /shelved"));
    }
    if !status.reclaim_waits_for.is_empty() {
        let names: Vec<_> =
            status.reclaim_waits_for.iter().map(|device| &device.name[..]).collect();
        let names = names.join(", ");
        text.field(
            "Purged",
            format_args!("its space is freed once these devices have heard of the purge: {names}"),
        );
    }
    if !status.checkpoint_waits_for.is_empty() {
        let names = Vec::from_iter(status.checkpoint_waits_for.iter().map(|it| &it.name[..]));
        let names = names.join(", ");
        text.field(
            "Log",
            format_args!("it is shortened once these devices have been heard: {names}"),
        );
    }
    for member in &status.held_back {
        let (name, by) = (&member.name, Vec::from_iter(member.by.iter().map(|it| &it.name[..])));
        let remedy = "stop what is writing, or raise --log-share there";
        text.field(
            "Held back",
            format_args!(
                "{name} has written too much, so their changes wait at {}; {remedy}",
                by.join(", ")
            ),
        );
    }
    for device in &status.newer_devices {
        let until = "this one cannot show all its changes, and frees no space";
        text.field("Upgrade", format_args!("{} runs a later release; {until}", device.name));
    }
    super::link::summarize(text, &status.links);
    status.format.iter().for_each(|format| super::upgrade::summarize(text, format));
    status.watches.iter().for_each(|it| super::watch::describe(text, it, super::watch::FEW));
    let lost = status.other_watches.iter().filter(|it| it.retired && status.watches.is_empty());
    lost.for_each(|watch| super::watch::offer(text, watch));
    if let Some(why) = &status.membership.out {
        text.field("Out", why);
    }
    status.membership.warnings.iter().for_each(|warning| text.field("Team", warning));
    if let Some(refusal) = &status.refusal {
        text.field("Refused", refusal);
    }
    for peer in status.unreachable.iter().filter(|it| Some(&it.message) != status.refusal.as_ref())
    {
        let name = peer.name.as_ref().map(|name| format!("{name} at ")).unwrap_or_default();
        text.field("No contact", format_args!("{name}{}: {}", peer.address, peer.message));
    }
    text.line("");
    if status.peers.is_empty() {
        if status.joined {
            text.line("This device knows of no other. `packmule invite` brings one in.");
        }
        return;
    }
    let rows = status.peers.iter().map(|peer| {
        let contact = match peer.heard_s {
            _ if peer.connected => "connected".into(),
            _ if peer.in_reach => "in reach".into(),
            Some(age) => format!("heard of {}", units::ago(age, peer.heard_at_least)),
            None => "away".into(),
        };
        let awaited = status.waiting.iter().find(|awaited| awaited.device == peer.device);
        let awaited = awaited.map(|awaited| units::size(awaited.bytes));
        [peer.name.clone(), contact, awaited.unwrap_or_else(|| "-".into())]
    });
    text.table(["PEER", "CONTACT", "STILL TO RECEIVE"], rows);
}

fn describe_uplink(text: &mut Text, uplink: &api::Uplink) {
    let packs = |count, bytes| format!("{} ({})", units::count(count, "pack"), units::size(bytes));
    let state = match &uplink.trouble {
        Some(trouble) => format!("is down: {trouble}"),
        None if uplink.up => format!("has {}", packs(uplink.packs_stored, uplink.bytes_stored)),
        None => "is being looked at".into(),
    };
    let trash = match uplink.bytes_in_trash {
        bytes @ 1.. if uplink.up => {
            format!(", and {} of purged data that is freed after 30 days", units::size(bytes))
        }
        _ => String::new(),
    };
    text.field("Bucket", format_args!("{} {state}{trash}", uplink.bucket));
    let waiting = packs(uplink.packs_waiting, uplink.bytes_waiting);
    text.field(
        "Uplink",
        match (uplink.packs_waiting, uplink.directory_waiting) {
            _ if uplink.up_to_date => "nothing is waiting".into(),
            (0, true) => "waiting: the directory".into(),
            (0, false) => "counting what is waiting".into(),
            (_, true) => format!("waiting: {waiting} and the directory"),
            (_, false) => format!("waiting: {waiting}"),
        },
    );
}

fn verdict(status: &api::Status) -> String {
    let (all, safe) = (status.files.total(), status.files.safe);
    let watching = |state| status.watches.iter().any(|watch| watch.state == state);
    match all {
        _ if status.retired => "This device was taken out of the team.".into(),
        _ if !status.joined && status.refusal.is_some() => {
            "This device was turned away. With a new invitation, run `packmule join TOKEN` here again.".into()
        }
        _ if !status.joined => {
            "This device has not met its team yet. Bring it near another, or run it with --peer."
                .into()
        }
        _ if safe == all && watching(WatchState::Paused) => {
            "A watched folder is paused, and is not being backed up.".into()
        }
        _ if safe == all && watching(WatchState::Working) => {
            "A watched folder may have changes that are not stored yet.".into()
        }
        1.. if safe == all && status.watches.iter().any(|watch| watch.skipped.count > 0) => {
            "Every stored file is safe, but a watched folder has some that are skipped.".into()
        }
        0 => "Nothing is stored yet.".into(),
        _ if safe == all && status.out_of_reach > 0 => {
            "Every file is safe, but some cannot be read here now.".into()
        }
        _ if safe == all => "Every file is safe.".into(),
        _ => format!("Not safe yet: {} of {}.", all - safe, units::count(all, "file")),
    }
}

pub(super) fn out_of_reach(files: u64) -> String {
    let files = units::count(files, "file");
    format!(
        "{files} cannot be read here now, because the devices that have the data are out of reach"
    )
}

pub(super) fn counts(files: FileCounts) -> String {
    format!("{} safe, {} at risk, {} local only", files.safe, files.at_risk, files.local_only)
}
