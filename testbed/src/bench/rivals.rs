//! Syncthing, NNCP and Tahoe-LAFS, each on the loopback of a namespace of its own.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{
    Args, data,
    figure::seconds,
    team::{Gauge, LIMIT, until},
};
use crate::{
    interrupt,
    netns::{Namespace, Process},
};

const STARTING: Duration = Duration::from_secs(120);

/// Where one rival runs.
struct Yard {
    daemons: Vec<Process>,
    namespace: Namespace,
    folder: PathBuf,
}

impl Yard {
    /// `None`, with a word on why, unless `program` is to be run.
    fn open(args: &Args, scratch: &Path, program: &str) -> Result<Option<Self>> {
        let path = env::var_os("PATH").unwrap_or_default();
        if args.alone || !env::split_paths(&path).any(|folder| folder.join(program).is_file()) {
            eprintln!(
                "({program} is {}, so there is no comparison with it)",
                if args.alone { "left out" } else { "not on the PATH" }
            );
            return Ok(None);
        }
        let folder = scratch.join(program);
        fs::create_dir(&folder)?;
        Ok(Some(Self { daemons: Vec::new(), namespace: Namespace::new()?, folder }))
    }

    /// `line` is split at its spaces, and its paths are relative to the yard.
    fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap_or_default());
        // Without the last, Syncthing forks a monitor, whose memory would be measured in its place.
        command
            .args(words)
            .current_dir(&self.folder)
            .env("HOME", &self.folder)
            .env("STMONITORED", "1");
        command
    }

    fn run(&self, line: &str) -> Result<String> {
        let output = self.namespace.run(self.command(line), "", LIMIT)?;
        ensure!(output.status.success(), "`{line}`: {}", output.ending());
        Ok(output.stdout.trim().into())
    }

    fn spawn(&self, line: &str) -> Result<Process> {
        let mut command = self.command(line);
        // Tahoe-LAFS stops when its input ends.
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        self.namespace.spawn(command)
    }

    fn start(&mut self, line: &str) -> Result<()> {
        let daemon = self.spawn(line)?;
        self.daemons.push(daemon);
        Ok(())
    }

    fn curl(&self, rest: &str) -> Result<String> {
        self.run(&format!("curl --silent --show-error --fail --noproxy * {rest}"))
    }
}

/// Two devices that share one folder.
pub(super) struct Syncthing(Yard);

impl Syncthing {
    pub(super) fn start(args: &Args, scratch: &Path) -> Result<Option<Self>> {
        let Some(mut yard) = Yard::open(args, scratch, "syncthing")? else { return Ok(None) };
        let mut ids = Vec::new();
        for node in 0..2 {
            yard.run(&format!("syncthing generate --home=home{node} --no-default-folder"))?;
            ids.push(yard.run(&format!("syncthing serve --home=home{node} --device-id"))?);
        }
        let off = "globalAnnounceEnabled localAnnounceEnabled relaysEnabled natEnabled startBrowser crashReportingEnabled";
        let off: String =
            off.split(' ').map(|option| format!("<{option}>false</{option}>")).collect();
        for node in 0..2 {
            let (shared, [a, b]) = (yard.folder.join(format!("shared{node}")), [&ids[0], &ids[1]]);
            fs::create_dir_all(shared.join(".stfolder"))?;
            let config = format!(
                r#"<configuration version="36">
                <folder id="bench" path="{}" fsWatcherEnabled="false"><device id="{a}"/><device id="{b}"/></folder>
                <device id="{a}"><address>tcp://127.0.0.1:22000</address></device>
                <device id="{b}"><address>tcp://127.0.0.1:22001</address></device>
                <gui enabled="true"><address>127.0.0.1:838{node}</address><apikey>bench</apikey></gui>
                <options>{off}<urAccepted>-1</urAccepted><reconnectionIntervalS>5</reconnectionIntervalS>
                <listenAddress>tcp://127.0.0.1:2200{node}</listenAddress></options>
                </configuration>"#,
                shared.display()
            );
            fs::write(yard.folder.join(format!("home{node}/config.xml")), config)?;
            yard.start(&format!("syncthing serve --home=home{node} --no-browser --no-restart"))?;
        }
        let this = Self(yard);
        interrupt::retry(STARTING, || {
            let state: Value = serde_json::from_str(&this.ask("GET", "system/connections")?)?;
            ensure!(
                state["connections"][&ids[1]]["connected"] == true,
                "Syncthing is not connected"
            );
            Ok(())
        })?;
        Ok(Some(this))
    }

    fn ask(&self, method: &str, route: &str) -> Result<String> {
        self.0.curl(&format!("-X {method} -H X-API-Key:bench http://127.0.0.1:8380/rest/{route}"))
    }

    /// Moves `top` into the shared folder, and times from asking for a scan, which leaves out the
    /// watcher's delay, until the other device has `files` under their final names.
    pub(super) fn sync(&self, top: &Path, files: &[PathBuf]) -> Result<f64> {
        let name = top.file_name().context("the data has no name")?;
        fs::rename(top, self.0.folder.join("shared0").join(name))?;
        let (copy, mut awaited) =
            (self.0.folder.join("shared1").join(name), files.iter().peekable());
        data::settle();
        seconds(|| {
            self.ask("POST", &format!("db/scan?folder=bench&sub={}", name.display()))?;
            until(|| {
                while awaited.next_if(|file| copy.join(file).exists()).is_some() {}
                awaited.peek().is_none()
            })
        })
    }

    pub(super) fn gauges(&self) -> impl Iterator<Item = Gauge> {
        self.0.daemons.iter().map(|daemon| Gauge(daemon.id()))
    }
}

/// A node that queues files and calls, and one that listens.
pub(super) struct Nncp(Yard);

impl Nncp {
    pub(super) fn start(args: &Args, scratch: &Path) -> Result<Option<Self>> {
        let Some(mut yard) = Yard::open(args, scratch, "nncp-file")? else { return Ok(None) };
        let keys = || -> Result<serde_json::Map<_, _>> {
            let text = yard.run("nncp-cfgnew -nocomments")?;
            let fields = text.lines().filter_map(|line| line.trim().split_once(": "));
            Ok(fields
                .filter(|(_, key)| key.len() > 40)
                .map(|(name, key)| (name.into(), key.into()))
                .collect())
        };
        let keys = [keys()?, keys()?];
        for node in 0..2 {
            let at = |name| yard.folder.join(format!("{name}{node}"));
            let [own, mut peer] = [node, 1 - node].map(|of| keys[of].clone()).map(|mut public| {
                public.retain(|name, _| !name.ends_with("prv"));
                public
            });
            peer.insert("incoming".into(), json!(at("in")));
            [at("in"), at("spool")].iter().try_for_each(fs::create_dir)?;
            let config = json!({
                "spool": at("spool"), "log": at("log"), "self": keys[node], "neigh": {"self": own, "peer": peer},
            });
            fs::write(at("config"), config.to_string())?;
        }
        yard.start("nncp-daemon -cfg config1 -quiet -bind 127.0.0.1:5400")?;
        Ok(Some(Self(yard)))
    }

    /// Times queueing `file`, sending it and unpacking it.
    pub(super) fn send(&self, file: &Path) -> Result<f64> {
        let (yard, copy) = (&self.0, self.0.folder.join("in1/file"));
        fs::hard_link(file, yard.folder.join("file"))?;
        // A packet that is whole has a name with no suffix.
        let has_come = || {
            let queues = fs::read_dir(yard.folder.join("spool1")).into_iter().flatten().flatten();
            let mut packets =
                queues.flat_map(|queue| fs::read_dir(queue.path().join("rx"))).flatten().flatten();
            packets.any(|packet| packet.path().is_file() && packet.path().extension().is_none())
        };
        data::settle();
        let mut call = None;
        let took = seconds(|| {
            yard.run("nncp-file -cfg config0 -quiet file peer:")?;
            call = Some(yard.spawn("nncp-call -cfg config0 -quiet peer 127.0.0.1:5400")?);
            until(has_come)?;
            yard.run("nncp-toss -cfg config1 -quiet")
        })?;
        data::check_same(file, &copy)?;
        drop(call);
        fs::remove_dir_all(yard.folder.join("spool0"))?;
        fs::create_dir(yard.folder.join("spool0"))?;
        [copy, yard.folder.join("file")].iter().try_for_each(fs::remove_file)?;
        Ok(took)
    }
}

/// Seven storage nodes and a client, at 3-of-7.
pub(super) struct Tahoe(Yard);

impl Tahoe {
    const URL: &str = "http://127.0.0.1:3456";

    pub(super) fn start(args: &Args, scratch: &Path) -> Result<Option<Self>> {
        let Some(mut yard) = Yard::open(args, scratch, "tahoe")? else { return Ok(None) };
        let at =
            |port| format!("--port=tcp:{port}:interface=127.0.0.1 --location=tcp:127.0.0.1:{port}");
        yard.run(&format!("tahoe create-introducer {} introducer", at(7100)))?;
        yard.start("tahoe run introducer")?;
        let address = interrupt::retry(STARTING, || {
            let address =
                fs::read_to_string(yard.folder.join("introducer/private/introducer.furl"))?;
            ensure!(address.starts_with("pb:"), "the introducer has no address");
            Ok(address)
        })?;
        let grid = format!(
            "--introducer={} --shares-needed=3 --shares-happy=7 --shares-total=7",
            address.trim()
        );
        for node in 1..=7 {
            yard.run(&format!(
                "tahoe create-node {grid} {} --webport=none node{node}",
                at(7100 + node)
            ))?;
            yard.start(&format!("tahoe run node{node}"))?;
        }
        yard.run(&format!(
            "tahoe create-client {grid} --webport=tcp:3456:interface=127.0.0.1 client"
        ))?;
        yard.start("tahoe run client")?;
        data::large(&yard.folder.join("probe"), data::SMALL)?;
        // A file is refused until all seven have been met.
        interrupt::retry(STARTING, || yard.curl(&format!("-T probe {}/uri", Self::URL)))?;
        Ok(Some(Self(yard)))
    }

    /// Times storing `file`, and reading it back.
    pub(super) fn store_and_read(&self, file: &Path) -> Result<(f64, f64)> {
        let (yard, mut capability) = (&self.0, String::new());
        fs::hard_link(file, yard.folder.join("file"))?;
        data::settle();
        let stored = seconds(|| {
            yard.curl(&format!("-T file {}/uri", Self::URL)).map(|made| capability = made)
        })?;
        data::settle();
        let read = seconds(|| yard.curl(&format!("-o back {}/uri/{capability}", Self::URL)))?;
        data::check_same(file, &yard.folder.join("back"))?;
        ["file", "back"].iter().try_for_each(|name| fs::remove_file(yard.folder.join(name)))?;
        Ok((stored, read))
    }
}
