//! The agent's figures in the text format of Prometheus.

use std::fmt::Write;

use axum::{extract::State, http::header, response::IntoResponse};
use packmule_agent::{
    Client,
    api::{Device, Error, Status, WatchState},
};

pub(crate) async fn answer(State(client): State<Client>) -> Result<impl IntoResponse, Error> {
    let (status, devices) = tokio::try_join!(client.status(), client.devices())?;
    let mut text = Exposition::default();
    describe_device(&mut text, &status);
    describe_team(&mut text, &status, &devices);
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text.0))
}

fn describe_device(text: &mut Exposition, status: &Status) {
    let Status { files, bundles, space, traffic, log, cache, parcels, .. } = status;
    let about = labels([
        ("version", env!("CARGO_PKG_VERSION")),
        ("device", &status.device.to_string()),
        ("name", &status.device_name),
    ]);
    text.family("info", "This device and its release.", [(about, 1)]);
    let in_team = status.joined && !status.retired;
    text.single("joined", "Whether this device is in its team.", in_team.into());
    let states =
        [("safe", files.safe), ("at_risk", files.at_risk), ("local_only", files.local_only)];
    text.by("files", "The team's files.", "state", states);
    let conflicts = status.conflicts.len() as u64;
    text.single("conflicts", "Files with concurrent versions, up to 100.", conflicts);
    text.single("shelved_writes", "Writes made while the user lost access.", status.shelved as u64);
    let paused = status.watches.iter().filter(|watch| watch.state == WatchState::Paused).count();
    text.single("watches_paused", "Watched folders that cannot be backed up now.", paused as u64);
    text.single("bundles", "Bundles in the queue.", bundles.queued);
    text.single("bundle_bytes", "The size of the queue.", bundles.bytes);
    text.single("bundles_expired_total", "Bundles whose TTL ran out here.", bundles.expired);
    let uses = [
        ("held", space.held),
        ("custody", space.custody),
        ("carried", space.carried),
        ("kept", space.kept),
        ("cached", space.cached),
    ];
    text.by("stored_bytes", "What is on this device's disk.", "use", uses);
    text.single("room_bytes", "What this device could still take.", space.room);
    let ways = [
        ("sent", traffic.sent),
        ("received", traffic.received),
        ("served", traffic.served),
        ("fetched", traffic.fetched),
    ];
    text.by("traffic_bytes_total", "Fragments that have crossed contacts.", "way", ways);
    let sent = [("queued", parcels.queued as u64), ("expired", parcels.expired as u64)];
    text.by("parcels", "Parcels that have not reached all of their recipients.", "state", sent);
    let reads = [("hit", cache.hits), ("miss", cache.misses)];
    text.by("cache_reads_total", "Reads that the cache could have served.", "result", reads);
    if let Some(uplink) = &status.uplink {
        text.single("uplink_up", "Whether the bucket answers.", uplink.up.into());
        text.single(
            "uplink_waiting_bytes",
            "What has yet to go to the bucket.",
            uplink.bytes_waiting,
        );
    }
    text.single("log_entries", "Entries in the directory's log.", log.entries);
    text.single("log_bytes", "The size of the directory's log.", log.bytes);
}

fn describe_team(text: &mut Exposition, status: &Status, devices: &[Device]) {
    let mut each = |name: &str, help: &str, value: &dyn Fn(&Device) -> Option<u64>| {
        let samples = devices.iter().filter(|device| !device.retired).filter_map(|device| {
            let id = device.device.to_string();
            Some((labels([("device", &id), ("name", &device.name)]), value(device)?))
        });
        text.family(&format!("device_{name}"), help, samples);
    };
    let peer = |device: &Device| status.peers.iter().find(|peer| peer.device == device.device);
    each("connected", "Whether there is a contact with it.", &|it| {
        Some(peer(it)?.connected.into())
    });
    each("in_reach", "Whether a live path leads to it.", &|it| Some(peer(it)?.in_reach.into()));
    each("silence_seconds", "How long ago news of it came.", &|it| peer(it)?.heard_s);
    each("battery_seconds", "How long its battery lasts, as it last said.", &|it| it.battery_s);
    each("room_bytes", "What it has room for, as it last said.", &|it| it.free);
    each("held_bytes", "The fragments that it holds, as it last said.", &|it| it.held);
    each("awaited_bytes", "The fragments that it has yet to sign for.", &|it| {
        let awaited = status.waiting.iter().find(|awaited| awaited.device == it.device);
        Some(awaited.map_or(0, |awaited| awaited.bytes))
    });
}

#[derive(Default)]
struct Exposition(String);

impl Exposition {
    /// A name that ends in `_total` is a counter's, and any other a gauge's.
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, u64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        _ = writeln!(self.0, "# HELP packmule_{name} {help}\n# TYPE packmule_{name} {kind}");
        for (labels, value) in samples {
            _ = writeln!(self.0, "packmule_{name}{labels} {value}");
        }
    }

    fn single(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help, [(String::new(), value)]);
    }

    fn by<const N: usize>(&mut self, name: &str, help: &str, label: &str, all: [(&str, u64); N]) {
        self.family(name, help, all.map(|(which, value)| (labels([(label, which)]), value)));
    }
}

fn labels<const N: usize>(pairs: [(&str, &str); N]) -> String {
    let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    format!(
        "{{{}}}",
        pairs.map(|(label, value)| format!("{label}=\"{}\"", escape(value))).join(",")
    )
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_cannot_end_its_label() {
        assert_eq!(super::labels([("name", "a\"} 1\n\\")]), r#"{name="a\"} 1\n\\"}"#);
    }
}
