//! Moves bundles: the router decides, and this keeps its queue on disk and carries out its transfers.
//!
//! One task owns the [`BundleQueue`]. Others hand it work, which it does in rounds, with one commit for
//! each round, before any of them hears back.

mod cargo;
mod lanes;
mod links;
mod queue;
mod receive;
mod relay;
mod send;
mod stall_timer;
pub(crate) mod stick;

use std::{sync::Arc, time::Duration};

use packmule_bundle::{DeviceId, Format};
use packmule_env::{task, time::sleep};
use packmule_router::{Handover, Hello, Offer, Verdict};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use tokio::sync::{Notify, mpsc, oneshot};

pub(crate) use self::{
    cargo::is_spent, queue::BundleQueue, receive::receive, relay::relay, stall_timer::StallTimer,
};
use crate::{
    api::{Error, Result},
    packs::{cold::ColdStore, standalone},
    peers::Peers,
    state::Local,
    transport::Contact,
};

const QUEUED_WORK: usize = 256;

/// Runs on the queue, and returns what to do once the round is committed.
type Work = Box<dyn FnOnce(&mut BundleQueue) -> Reply + Send>;
type Reply = Box<dyn FnOnce(&Result<()>) + Send>;

/// A handle to the task that owns the bundle queue.
pub(crate) struct Courier {
    pub(crate) local: Arc<Local>,
    pub(crate) peers: Arc<Peers>,
    cold: Arc<dyn ColdStore>,
    work: mpsc::Sender<Work>,
    wake: Notify,
    standalone: standalone::Saver,
}

/// That task's end of the handle.
pub(crate) struct CommandReceiver(mpsc::Receiver<Work>);

/// The first message of a transfer, from the sender.
#[derive(Serialize, Deserialize)]
pub(crate) struct Offered {
    offer: Offer,
    bundle: ByteBuf,
}

/// Follows the offer of a parcel that stands alone. It holds the payload if that is short and is
/// for the receiver, which saves a round trip.
#[derive(Serialize, Deserialize)]
pub(crate) struct Preface(ByteBuf);

impl Preface {
    const MAX_PAYLOAD: u64 = 8 << 10;
    /// A preface that is cut cannot be resumed, so after this many the payload goes the usual way.
    const TRIES: u8 = 2;
}

impl Format for Preface {
    const NAME: &'static str = "short payload";
    const LIMIT: usize = Self::MAX_PAYLOAD as usize + 8;
}

/// The receiver's answer, with how much of the payload it has from an earlier try.
#[derive(Serialize, Deserialize)]
pub(crate) struct Answer {
    verdict: Verdict,
    offset: u32,
}

/// The sender's second message. The rest of the payload follows it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Handed(Handover);

/// The receiver's last message.
#[derive(Serialize, Deserialize)]
pub(crate) enum Ack {
    OnDisk,
    Damaged,
}

impl Format for Offered {
    const NAME: &'static str = "offer";
    const LIMIT: usize = 4096;
}

impl Format for Answer {
    const NAME: &'static str = "answer";
    const LIMIT: usize = 16;
}

impl Format for Handed {
    const NAME: &'static str = "handover";
    const LIMIT: usize = 256;
}

impl Format for Ack {
    const NAME: &'static str = "ack";
    const LIMIT: usize = 2;
}

impl Courier {
    pub(crate) fn new(
        peers: &Arc<Peers>,
        cold: &Arc<dyn ColdStore>,
    ) -> (Arc<Self>, CommandReceiver) {
        let (work, commands) = mpsc::channel(QUEUED_WORK);
        let (local, peers, cold) = (peers.local.clone(), peers.clone(), cold.clone());
        (
            Arc::new(Self {
                local,
                peers,
                cold,
                work,
                wake: Notify::new(),
                standalone: Default::default(),
            }),
            CommandReceiver(commands),
        )
    }

    /// Runs `work` on the queue, where it may block briefly. If it calls
    /// [`BundleQueue::must_persist`], this returns only once the queue is on disk.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut BundleQueue) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let work: Work = Box::new(move |queue| {
            let before = queue.persists_asked();
            let result = work(queue);
            let depends = queue.persists_asked() != before;
            Box::new(move |committed| {
                _ = reply.send(if depends { committed.clone().and(result) } else { result });
            })
        });
        let stopping = || Error::failed("the agent is stopping");
        self.work.send(work).await.map_err(|_| stopping())?;
        answer.await.map_err(|_| stopping())?
    }

    /// As [`Self::call`], for work that cannot fail.
    pub(crate) async fn tell(&self, work: impl FnOnce(&mut BundleQueue) + Send + 'static) {
        let call = self.call(|queue| {
            work(queue);
            Ok(())
        });
        _ = call.await;
    }

    /// Has the queue look for something to send.
    pub(crate) fn wake(&self) {
        self.wake.notify_one();
    }

    pub(crate) async fn contact_up(&self, contact: Arc<Contact>) {
        self.tell(move |queue| queue.contact_up(contact)).await;
    }

    pub(crate) async fn contact_down(&self, contact: Arc<Contact>) {
        self.tell(move |queue| queue.contact_down(&contact)).await;
    }

    pub(crate) async fn greeted(&self, device: DeviceId, hello: Hello) -> Result<()> {
        self.call(move |queue| queue.greeted(device, hello)).await
    }
}

/// Runs the queue until the agent stops.
pub(crate) async fn run(
    courier: Arc<Courier>,
    mut queue: BundleQueue,
    CommandReceiver(mut commands): CommandReceiver,
) {
    let (mut directory, mut reach) = (courier.local.replica.subscribe(), courier.peers.reach());
    let mut links = courier.local.links.changes();
    loop {
        let mut work: Vec<Work> = Vec::new();
        let (mut changes, mut moved) = (None, false);
        tokio::select! {
            _ = commands.recv_many(&mut work, QUEUED_WORK) => {}
            next = directory.next() => changes = Some(next),
            _ = reach.changed() => moved = true,
            _ = links.changed() => {}
            () = courier.wake.notified() => {}
            () = sleep(queue.idle_for().max(Duration::from_millis(10))) => {}
            () = courier.local.tasks.stopping() => break,
        }
        let round = task::spawn_blocking(move || {
            if moved || changes.as_ref().is_some_and(|changes| changes.team) {
                queue.update_paths();
            }
            changes.inspect(|changes| queue.review_after(changes));
            let replies: Vec<_> = work.into_iter().map(|work| work(&mut queue)).collect();
            queue.tick();
            let transfers = queue.next_transfers();
            let committed = queue.commit();
            replies.into_iter().for_each(|reply| reply(&committed));
            (queue, transfers)
        });
        let Ok((back, transfers)) = round.await else {
            tracing::error!("the bundle queue has failed");
            return courier.local.home.damage.cancel();
        };
        queue = back;
        for transfer in transfers {
            courier.local.tasks.spawn(send::send(courier.clone(), transfer));
        }
    }
    _ = task::spawn_blocking(move || queue.close()).await;
}
