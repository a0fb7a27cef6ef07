//! Real agents in a scratch folder.
//!
//! Commands run in that folder, so a test names its local files by relative paths. When a test
//! fails, the folder stays, with each agent's log in it. `PACKMULE_BINARY` names another build to
//! test, such as a release build.

mod command;
mod device;
mod relay;
mod tree;

use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

#[allow(unused_imports, reason = "it offers more than any one topic needs")]
pub(crate) use self::{
    command::{Line, Outcome},
    device::{Device, todays_binary},
    relay::Relay,
    tree::{assert_same_tree, disk_usage, files_under, find_bytes, noise},
};

/// How long any wait may take. It is only ever used up by a test that fails.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// The scratch folder of one test. Declare it first, so that it is dropped after the devices.
pub(crate) struct Site(PathBuf);

impl Site {
    pub(crate) fn new() -> Self {
        Self(tempfile::Builder::new().prefix("packmule-e2e-").tempdir().unwrap().keep())
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.join(name)
    }

    /// Writes a local file, and the folders above it.
    pub(crate) fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    pub(crate) fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// A local tree with all that a restore has to get right.
    pub(crate) fn sample_tree(&self, name: &str) -> PathBuf {
        tree::sample(self, name)
    }

    /// A device whose home is still empty.
    pub(crate) fn device(&self, name: &str) -> Device {
        Device::new(&self.0, name)
    }

    /// The running first device of a new team.
    pub(crate) fn founder(&self, name: &str) -> Device {
        let mut device = self.device(name);
        device.init();
        device.start();
        device
    }

    /// A running device of a new user, which dials `admin` and has been admitted.
    pub(crate) fn joiner(&self, admin: &Device, name: &str, role: &str) -> Device {
        let mut device = self.device(name);
        device.join(admin, role);
        device.peers = vec![admin.address];
        device.start();
        wait_until(&format!("{name} is admitted"), || device.status().joined);
        device
    }

    /// A running team in which all are connected to all. The first is its admin, and the others
    /// are members unless they are named like `mule:carrier`.
    pub(crate) fn team<const N: usize>(&self, names: [&str; N]) -> [Device; N] {
        self.team_with(names, |_| {})
    }

    /// Like [`team`](Self::team), with a change to each device before it is set up.
    pub(crate) fn team_with<const N: usize>(
        &self,
        names: [&str; N],
        adjust: impl Fn(&mut Device),
    ) -> [Device; N] {
        let mut team = Vec::<Device>::new();
        for name in names {
            let (name, role) = name.split_once(':').unwrap_or((name, "member"));
            let mut device = self.device(name);
            adjust(&mut device);
            match team.first() {
                Some(admin) => device.join(admin, role),
                None => device.init(),
            }
            device.peers = team.iter().map(|earlier| earlier.address).collect();
            device.start();
            team.push(device);
        }
        team.iter().for_each(|device| device.wait_for_contacts(N - 1));
        wait_in_sync(&team);
        team.try_into().ok().unwrap()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the homes and logs are kept in {}", self.0.display());
        } else {
            tree::remove(&self.0);
        }
    }
}

/// Restarts the devices of each edge, so that they reach each other and nobody else.
pub(crate) fn split<const N: usize>(mut edges: [&mut [Device]; N]) {
    edges.iter_mut().flat_map(|edge| edge.iter_mut()).for_each(Device::stop);
    for edge in edges {
        let (mut earlier, others) = (Vec::new(), edge.len() - 1);
        for device in edge.iter_mut() {
            device.peers = earlier.clone();
            device.start();
            earlier.push(device.address);
        }
        edge.iter().for_each(|device| device.wait_for_contacts(others));
    }
}

/// Waits until `devices` have the same directory.
#[track_caller]
pub(crate) fn wait_in_sync<'a>(devices: impl IntoIterator<Item = &'a Device>) {
    let devices: Vec<_> = devices.into_iter().collect();
    wait_until("the directories are equal", || {
        let heads = devices[0].status().log.heads;
        devices[1..].iter().all(|device| device.status().log.heads == heads)
    });
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// The first value that `probe` gives.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let (started, mut pause) = (Instant::now(), Duration::from_millis(5));
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(pause);
        pause = (pause * 3 / 2).min(Duration::from_millis(200));
    }
}

/// Runs calls of the typed client.
pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> T {
    static RUNTIME: std::sync::LazyLock<tokio::runtime::Runtime> =
        std::sync::LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());
    RUNTIME.block_on(work)
}
