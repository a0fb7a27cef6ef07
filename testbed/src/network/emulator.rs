//! netem's model in user space, for kernels without it.
//!
//! A thread for each host reads its frames and works out when each is due. One more delivers them.

use std::{
    collections::{BTreeMap, VecDeque},
    fs::File,
    io::{ErrorKind, Read, Write},
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use packmule_env::sync::lock;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Change, INTERFACE, Rate, Shape, tap};
use crate::netns::Namespace;

/// Links should keep time while the agents use up every core.
const NICENESS: i32 = -15;

/// One direction between two hosts.
pub(super) struct Link {
    pub(super) shape: Option<Shape>,
    /// When each packet on the link arrives.
    due: VecDeque<Instant>,
    random: ChaCha8Rng,
}

impl Link {
    pub(super) fn new(seed: u64, stream: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        random.set_stream(stream);
        Self { shape: None, due: VecDeque::new(), random }
    }

    /// When a frame of `bytes` that is sent `now` arrives, unless it is lost.
    pub(super) fn admit(&mut self, now: Instant, bytes: usize) -> Option<Instant> {
        let shape = self.shape?;
        while self.due.pop_front_if(|due| *due <= now).is_some() {}
        if self.random.random_bool(shape.loss.0) || self.due.len() >= shape.limit() {
            return None;
        }
        let late = shape.jitter.mul_f64(self.random.random_range(0.0..2.0));
        let across = now + (shape.delay + late).saturating_sub(shape.jitter);
        let sending = shape.rate.map_or(0.0, |Rate(bits)| 8.0 * bytes as f64 / bits as f64);
        let turn = self.due.back().map_or(across, |ahead| across.max(*ahead));
        let due = turn + Duration::from_secs_f64(sending);
        self.due.push_back(due);
        Some(due)
    }
}

struct Air {
    /// By sender, then receiver.
    links: Vec<Vec<Link>>,
    /// Each frame and its receiver, by when it is due and then in order of sending.
    frames: BTreeMap<(Instant, u64), (usize, Vec<u8>)>,
    sent: u64,
    closed: bool,
}

struct Switch {
    taps: Vec<File>,
    air: Mutex<Air>,
    sooner: Condvar,
}

pub(super) struct Emulator {
    switch: Arc<Switch>,
    hosts: Vec<Arc<Namespace>>,
}

impl Emulator {
    pub(super) fn new(hosts: &[Arc<Namespace>], seed: u64) -> Result<Self> {
        let taps = hosts.iter().map(|host| host.enter(|| tap::open(INTERFACE)));
        let taps = taps.collect::<Result<_>>().context(
            "cannot make a tap device; the emulator needs the right to read and write /dev/net/tun",
        )?;
        let count = hosts.len() as u64;
        let row = |from| (0..count).map(|to| Link::new(seed, from * count + to)).collect();
        let links = (0..count).map(row).collect();
        let air = Mutex::new(Air { links, frames: BTreeMap::new(), sent: 0, closed: false });
        let switch = Arc::new(Switch { taps, air, sooner: Condvar::new() });
        let emulator = Self { switch, hosts: hosts.to_vec() };
        emulator.spawn(Switch::deliver)?;
        for from in 0..hosts.len() {
            emulator.spawn(move |switch| switch.collect(from))?;
        }
        Ok(emulator)
    }

    fn spawn(&self, work: impl FnOnce(&Switch) + Send + 'static) -> Result<()> {
        let switch = self.switch.clone();
        thread::Builder::new().name("emulator".into()).spawn(move || {
            // Only the real root may do this, and without it links are merely less punctual.
            _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
            work(&switch);
        })?;
        Ok(())
    }

    pub(super) fn change(&self, changes: &[Change]) {
        let mut air = self.switch.air();
        for change in changes {
            air.links[change.from][change.to].shape = change.shape;
        }
    }
}

impl Drop for Emulator {
    fn drop(&mut self) {
        self.switch.air().closed = true;
        self.switch.sooner.notify_one();
        // This is what wakes a thread that is reading from a tap.
        for host in &self.hosts {
            _ = host.configure("ip", &format!("link delete {INTERFACE}"));
        }
    }
}

impl Switch {
    fn air(&self) -> MutexGuard<'_, Air> {
        lock(&self.air)
    }

    fn collect(&self, from: usize) {
        let mut buffer = vec![0; 1 << 16];
        loop {
            match (&self.taps[from]).read(&mut buffer) {
                Ok(length) => self.send(from, &buffer[..length]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(_) => return,
            }
        }
    }

    fn send(&self, from: usize, frame: &[u8]) {
        let &[first, _, _, _, _, host, ..] = frame else { return };
        let (multicast, host) = (first & 1 == 1, usize::from(host));
        let receivers = if multicast { 0..self.taps.len() } else { host..host + 1 };
        let (now, mut air) = (Instant::now(), self.air());
        for to in receivers {
            let link = air.links[from].get_mut(to);
            let Some(due) = link.and_then(|link| link.admit(now, frame.len())) else { continue };
            if air.frames.first_key_value().is_none_or(|((next, _), _)| due < *next) {
                self.sooner.notify_one();
            }
            air.sent += 1;
            let order = (due, air.sent);
            air.frames.insert(order, (to, frame.to_vec()));
        }
    }

    fn deliver(&self) {
        let mut air = self.air();
        while !air.closed {
            let next = air.frames.first_key_value().map(|((due, _), _)| *due);
            let wait = next.map_or(Duration::MAX, |due| due.duration_since(Instant::now()));
            if !wait.is_zero() {
                air = self.sooner.wait_timeout(air, wait).unwrap_or_else(PoisonError::into_inner).0;
            } else if let Some((_, (to, frame))) = air.frames.pop_first() {
                drop(air);
                // An interface that is down refuses the frame, as a real one would miss it.
                _ = (&self.taps[to]).write(&frame);
                air = self.air();
            }
        }
    }
}
