//! Keeping files and folders readable with no peer: every pack of their latest versions is on the
//! `pinned` shelf.

mod list;

use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_bundle::{FragmentId, PackId};
use packmule_env::time::{Instant, sleep, timeout, timeout_at};
use tokio::sync::{Notify, watch};

use self::list::{List, Mark};
use crate::{
    api::{Error, ErrorKind, Pin, RawPath, Result, Select},
    files::{Found, Walk, find},
    packs::fetch::{self, Fetcher},
    peers::Peers,
    state::{
        Local,
        store::Reason,
        tasks::{blocking, lock},
    },
};

/// With no news, pins are still looked at this often, in case a copy was found damaged.
const ROUTINE: Duration = Duration::from_secs(3600);
/// And this often while one is not whole.
const RETRY: Duration = Duration::from_secs(10);

/// How long a listing waits for the pins to be looked at afresh.
const GLANCE: Duration = Duration::from_secs(5);

pub(crate) struct Pins {
    local: Arc<Local>,
    peers: Arc<Peers>,
    fetcher: Arc<Fetcher>,
    list: Mutex<List>,
    /// How the pins stood after the last round, and the edition of the list that it went by.
    outcome: watch::Sender<(u64, Vec<(Mark, Pin)>)>,
    wake: Notify,
}

impl Pins {
    pub(crate) fn open(peers: &Arc<Peers>, fetcher: &Arc<Fetcher>) -> Result<Self> {
        let (local, peers, fetcher) = (peers.local.clone(), peers.clone(), fetcher.clone());
        let list = Mutex::new(List::load(local.home.path())?);
        Ok(Self {
            local,
            peers,
            fetcher,
            list,
            outcome: watch::Sender::default(),
            wake: Notify::new(),
        })
    }

    /// Waits for a round that has seen the list as it is now, and gives its outcome.
    async fn settled(&self) -> Vec<(Mark, Pin)> {
        let edition = lock(&self.list).renew();
        self.wake.notify_one();
        let mut outcome = self.outcome.subscribe();
        let outcome = outcome.wait_for(|(seen, _)| *seen >= edition).await;
        outcome.map(|outcome| outcome.1.clone()).unwrap_or_default()
    }

    /// How each pin stands. One that is being fetched does not count as whole.
    pub(crate) async fn all(&self) -> Vec<Pin> {
        if let Ok(all) = timeout(GLANCE, self.settled()).await {
            return all.into_iter().map(|(_, pin)| pin).collect();
        }
        let (marks, last) = (lock(&self.list).marks().1, self.outcome.borrow().1.clone());
        let as_last = |mark: Mark| match last.iter().find(|(of, _)| *of == mark) {
            Some((_, pin)) => Pin { whole: false, ..pin.clone() },
            None => Pin::new(mark.path()),
        };
        marks.into_iter().map(as_last).collect()
    }
}

/// Pins `path`, fetches all of it that is in reach, and waits up to `wait` for the rest.
pub(crate) async fn pin(pins: &Arc<Pins>, path: RawPath, wait: Duration) -> Result<Pin> {
    let (shared, deadline) = (pins.clone(), Instant::now() + wait);
    let add = pins.local.replica.read(move |view| {
        let mark = Mark::of(&find(view, &Select::from(path))?.item);
        lock(&shared.list).add(view, mark)
    });
    let (mark, is_new) = add.await?;
    let own = |all: &[(Mark, Pin)]| {
        let pin = all.iter().find(|(of, _)| *of == mark).map(|(_, pin)| pin.clone());
        pin.ok_or_else(|| Error::failed("it was unpinned meanwhile"))
    };
    let mut pin = own(&pins.settled().await)?;
    let mut outcome = pins.outcome.subscribe();
    while !pin.whole
        && pin.trouble.is_none()
        && timeout_at(deadline, outcome.changed()).await.is_ok()
    {
        pin = own(&outcome.borrow().1)?;
    }
    match pin.trouble.take() {
        Some(error) if is_new && error.kind == ErrorKind::Full => {
            unpin(pins, pin.path.clone()).await?;
            Err(error.during(format_args!("cannot pin {}", pin.path)))
        }
        trouble => Ok(Pin { trouble, ..pin }),
    }
}

/// Ends the pin on `path`, and gives its absolute path. Its packs stay as cache if there is room.
pub(crate) async fn unpin(pins: &Arc<Pins>, path: RawPath) -> Result<RawPath> {
    let shared = pins.clone();
    let path = pins.local.replica.read(move |view| lock(&shared.list).remove(view, &path)).await?;
    pins.settled().await;
    Ok(path)
}

/// Keeps the shelf in step with the pins, until the agent stops.
pub(crate) async fn run(pins: Arc<Pins>) {
    let mut directory = pins.local.replica.subscribe();
    let (mut reach, mut arrivals) = (pins.peers.reach(), pins.local.arrivals.subscribe());
    let mut before = Vec::new();
    loop {
        let (edition, marks) = lock(&pins.list).marks();
        let unpinned = before.iter().any(|mark| !marks.contains(mark));
        let mut round = Round { pins: &pins, wanted: HashSet::new(), fetching: Duration::ZERO };
        let (began, mut outcome) = (Instant::now(), Vec::new());
        for mark in &marks {
            outcome.push((mark.clone(), round.tend(mark).await));
        }
        let whole = outcome.iter().all(|(_, pin)| pin.whole || pin.gone);
        let troubles = || outcome.iter().filter_map(|(_, pin)| pin.trouble.as_ref());
        let (full, rest) = (troubles().count() > 0, 4 * (began.elapsed() - round.fetching));
        // An old version stays until the new one is here, unless its room is needed for that.
        if (whole || unpinned || full) && troubles().all(|error| error.kind == ErrorKind::Full) {
            round.let_go().await.unwrap_or_else(|error| tracing::warn!("cannot unpin: {error}"));
        }
        pins.outcome.send_replace((edition, outcome));
        before = marks;
        let news = async {
            sleep(rest).await;
            tokio::select! {
                () = async { while !directory.next().await.tree {} } => {}
                _ = reach.changed(), if !whole => {}
                _ = arrivals.changed(), if !whole => {}
                () = sleep(if whole { ROUTINE } else { RETRY }) => {}
            }
        };
        tokio::select! {
            () = pins.wake.notified() => {}
            () = news, if !before.is_empty() => {}
        }
    }
}

struct Round<'a> {
    pins: &'a Arc<Pins>,
    /// The packs of the pins so far.
    wanted: HashSet<PackId>,
    /// The time that went into transfers, as against looking at the tree.
    fetching: Duration,
}

impl Round<'_> {
    async fn tend(&mut self, mark: &Mark) -> Pin {
        let mut pin = Pin::new(mark.path());
        if let Err(error) = self.fill(mark.clone(), &mut pin).await {
            pin.trouble = Some(error);
        }
        pin
    }

    async fn fill(&mut self, mark: Mark, pin: &mut Pin) -> Result<()> {
        let pins = self.pins;
        let top = pins
            .local
            .replica
            .read(move |view| mark.find(view)?.map(|item| Found::new(view, item)).transpose());
        let Some(top) = top.await? else {
            pin.gone = true;
            return Ok(());
        };
        pin.path = top.path();
        let (mut walk, mut next) = (Walk::new(top.item.clone(), true), Some(vec![top]));
        let (mut packs, mut has_keys) = (HashSet::new(), true);
        while let Some(batch) = next {
            for file in batch.iter().filter(|found| !found.item.is_folder()) {
                pin.files += 1;
                has_keys &= file.description.is_ok();
                packs.extend(file.packs());
            }
            next = walk.next(&pins.local).await?;
        }
        has_keys &= walk.unopened.files == 0;
        self.wanted.extend(&packs);
        let bytes = |packs: &HashSet<PackId>| packs.iter().map(|pack| pack.size() as u64).sum();
        pin.bytes = bytes(&packs);
        let store = pins.local.store.clone();
        let lacking = blocking(move || {
            packs.retain(|&pack| !store.pinned.contains(&FragmentId::whole(pack)));
            Ok((packs, store.room_for_others()))
        });
        let (lacking, room) = lacking.await?;
        pin.bytes_missing = bytes(&lacking);
        if pin.bytes_missing > room {
            return Err(no_room(pin.bytes_missing, room));
        }
        let (began, mut out_of_reach) = (Instant::now(), Vec::new());
        for pack in lacking {
            match fetch::bring(&pins.fetcher, pack, Reason::Pinned).await {
                Ok(true) => pin.bytes_missing -= pack.size() as u64,
                Ok(false) => {
                    let store = pins.local.store.clone();
                    let room = blocking(move || Ok(store.room_for_others())).await?;
                    return Err(no_room(pack.size() as u64, room));
                }
                Err(error) if error.kind == ErrorKind::NotYet => out_of_reach.push(pack),
                Err(error) => return Err(error),
            }
        }
        self.fetching += began.elapsed();
        pin.whole = has_keys && out_of_reach.is_empty();
        fetch::request(&pins.fetcher, out_of_reach).await
    }

    /// Takes the packs that no pin needs off the shelf.
    async fn let_go(self) -> Result<()> {
        let (store, wanted) = (self.pins.local.store.clone(), self.wanted);
        blocking(move || {
            for id in store.pinned.names()?.filter(|id| !wanted.contains(&id.pack)) {
                store.demote(&store.pinned, id.pack)?;
            }
            Ok(())
        })
        .await
    }
}

fn no_room(needed: u64, room: u64) -> Error {
    let [needed, room] = [needed, room].map(bytesize::ByteSize);
    let message = format!(
        "it needs {needed} more, and this device has room for {room}; unpin something, free some space or raise --quota"
    );
    Error::new(ErrorKind::Full, message)
}
