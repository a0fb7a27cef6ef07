//! Many tiny parcels that a mule brings at once.

use std::fs;

use anyhow::{Result, ensure};
use packmule_agent::{
    Client,
    api::{Parcel, Role},
};

use super::{
    Args, data,
    figure::{Figures, Target::*, median, seconds},
    team::{self, Gauge, reading, until},
};
use crate::{fleet::Fleet, interrupt};

const COUNT: u64 = 1000;
const LEN: u64 = 200;

pub(super) fn measure(args: &Args, figures: &mut Figures) -> Result<()> {
    let runs = (0..args.rounds).map(|_| carry(args)).collect::<Result<Vec<_>>>()?;
    let of = |figure: fn(&Run) -> f64| median(runs.iter().map(figure));
    let name = "1,000 parcels of 200 bytes, from a mule to the inbox";
    figures.judge(name, of(|run| run.delivering), "s", AtMost(5.0));
    figures.note("  the recipient's processor time", of(|run| run.processor), "s");
    figures.note("  entries that it wrote", of(|run| run.entries), "entries");
    figures.note("  sending them, one after the other", of(|run| run.sending), "s");
    Ok(())
}

struct Run {
    sending: f64,
    delivering: f64,
    processor: f64,
    entries: f64,
}

/// The sender and the recipient never run at the same time. Delivery is timed from the recipient's
/// start, so it includes taking in the parcels' entries.
fn carry(args: &Args) -> Result<Run> {
    let fleet =
        Fleet::on_loopback(&args.fleet, &["sender", "mule", "recipient"].map(String::from))?;
    fleet.form_team(|host| if host == 1 { Role::Carrier } else { Role::Member })?;
    let [sender, mule, recipient] = [0, 1, 2].map(|host| &fleet.devices[host]);
    let names = Vec::from_iter((0..COUNT / args.shrink).map(|nth| format!("note-{nth}")));
    names.iter().try_for_each(|name| data::large(&sender.work.join(name), LEN))?;

    sender.start(&fleet.launch(0))?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let client = Client::new(&sender.home);
    let sending = seconds(|| {
        names.iter().try_for_each(|name| {
            let parcel = Parcel::new(&**name, [&recipient.name]);
            runtime.block_on(client.send(sender.work.join(name), &parcel))?;
            interrupt::check()
        })
    })?;
    mule.start(&fleet.launch(1))?;
    interrupt::retry(team::LIMIT, || {
        let carried = reading(mule, "/bundles/queued")?;
        let has_all = carried >= reading(sender, "/bundles/queued")?.max(names.len() as f64);
        ensure!(has_all, "the mule has only {carried} bundles");
        fleet.in_sync([0, 1])
    })?;
    sender.stop()?;
    data::settle();

    let (inbox, entries) = (recipient.home.join("inbox/sender"), reading(mule, "/log/entries")?);
    let mut awaited = names.iter().peekable();
    let delivering = seconds(|| {
        recipient.start(&fleet.launch(2))?;
        until(|| {
            while awaited.next_if(|name| inbox.join(name).exists()).is_some() {}
            awaited.peek().is_none()
        })
    })?;
    let processor = Gauge::of(recipient)?.cpu_seconds()?;
    names
        .iter()
        .try_for_each(|name| data::check_same(&sender.work.join(name), &inbox.join(name)))?;
    ensure!(fs::read_dir(&inbox)?.count() == names.len(), "a parcel was delivered twice");
    let entries = reading(recipient, "/log/entries")? - entries;
    Ok(Run { sending, delivering, processor, entries })
}
