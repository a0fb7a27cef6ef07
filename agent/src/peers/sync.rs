//! Keeping the directory in step with a peer's: each end announces its heads, and pulls what it
//! lacks.

mod entries;

use std::{
    convert::Infallible,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use packmule_bundle::{Format, UserId};
use packmule_directory::{EntryId, MAX_ENTRY, Summary};
use packmule_env::{
    task,
    time::{Instant, sleep, timeout, timeout_at},
};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use tokio::sync::{MutexGuard, watch};

pub(crate) use self::entries::{Begun, CutEntries};
use super::{Peers, metered};
use crate::{
    api::{Error, ErrorKind, Result},
    state::{Local, tasks::blocking},
    transport::{Contact, Lane, Note, Opening, Stream, messages::RESUMING_SINCE, wire::cut},
};

/// The first batch is small and each is twice the last, so that a few entries arrive soon, and many
/// need few fsyncs.
const BATCH: (usize, usize) = (8 << 10, 1 << 20);
/// On a slow link, the entries that have come are taken in after this long.
const FLUSH: Duration = Duration::from_millis(200);
/// The most entries in a batch: twice as many as the shortest entries could fill it with.
pub(crate) const MAX_BATCHED: usize = 16_384;
/// How long a pull waits for one from another peer, which may be on a slow link.
const TURN: Duration = Duration::from_secs(1);
/// It waits longer for one that brings this many bytes in that time.
const BRISK: u64 = 64 << 10;
const RETRY: Duration = Duration::from_secs(5);
/// Rate limit for announcing entries that are not urgent. A fragment can therefore arrive before
/// its layout.
const ANNOUNCE_INTERVAL: Duration = Duration::from_millis(250);

/// How version 1 of the protocol answers a pull.
#[derive(Serialize, Deserialize)]
pub(crate) struct Batch {
    #[serde(deserialize_with = "packmule_bundle::at_most::<MAX_BATCHED, _, _>")]
    entries: Vec<ByteBuf>,
    more: bool,
}

impl Format for Batch {
    const NAME: &'static str = "batch of directory entries";
    const LIMIT: usize = MAX_ENTRY + 2 * BATCH.1;
}

/// Tells the peer whenever the log has grown. Ends the contact if either end leaves the team.
pub(crate) async fn announce(peers: &Peers, contact: &Contact) -> Result<Infallible> {
    let (mut growth, mut news) = (peers.local.replica.growth(), peers.local.replica.news());
    let mut told = None;
    loop {
        let roster = peers.local.replica.roster();
        let removed = roster.member(contact.peer.user).is_some_and(|member| member.removed);
        if removed || roster.device(contact.peer.device).is_some_and(|device| device.retired) {
            return Err(Error::failed("it was removed from the team"));
        }
        if !metered::carries_entries(peers, contact) {
            tokio::select! {
                crossing = metered::until_entries_cross(peers, contact) => crossing?,
                _ = growth.changed() => continue,
            }
        }
        news.mark_unchanged();
        let (heads, spoke) = (peers.local.replica.heads(), Instant::now());
        if told.as_ref() != Some(&heads) {
            contact.tell(Note::Heads(heads.clone())).await?;
            told = Some(heads);
        }
        // Every device tells every other, so a large edge does so less often.
        sleep(Duration::from_millis(5) * peers.contacts.count() as u32).await;
        growth.changed().await.map_err(cut)?;
        _ = timeout_at(spoke + ANNOUNCE_INTERVAL, news.changed()).await;
    }
}

/// Pulls whatever the peer announces and this replica lacks.
pub(crate) async fn follow(
    peers: &Arc<Peers>,
    contact: &Contact,
    told: &PeerProgress,
) -> Result<Infallible> {
    let mut announced = told.heads.subscribe();
    loop {
        let heads = announced.borrow_and_update().clone();
        if let Some(heads) = heads {
            if let Err(error) = level(peers, contact, heads[..].into()).await {
                if contact.connection.close_reason().is_none() && error.kind != ErrorKind::Full {
                    let name = peers.local.replica.roster().device_name(contact.peer.device);
                    tracing::warn!("cannot take in the directory from {name}: {error}");
                }
                sleep(RETRY).await;
                continue;
            }
            peers.local.replica.note_heard_out(contact.peer.device, &heads);
            if !*told.pulled.borrow() {
                let replica = peers.local.replica.clone();
                blocking(move || replica.caught_up_blocking()).await?;
                told.pulled.send_replace(true);
                contact.tell(Note::CaughtUp).await?;
            }
        }
        announced.changed().await.map_err(cut)?;
    }
}

async fn level(peers: &Arc<Peers>, contact: &Contact, heads: Arc<[EntryId]>) -> Result<()> {
    let has_all = || {
        let (shared, heads) = (peers.clone(), heads.clone());
        peers.local.replica.read(move |view| {
            shared.replicated.note_announced(view, &heads)?;
            Ok(view.has_all(&heads)?)
        })
    };
    if has_all().await? {
        return Ok(());
    }
    metered::until_entries_cross(peers, contact).await?;
    let (replica, user) = (peers.local.replica.clone(), contact.peer.user);
    blocking(move || replica.check_share_blocking(user)).await?;
    let _turn = take_turn(peers).await;
    for cautious in [false, true] {
        if has_all().await? {
            return Ok(());
        }
        pull(peers, contact, cautious).await?;
    }
    if has_all().await? { Ok(()) } else { Err(Error::failed("it does not send what it announced")) }
}

/// Waits for the pull from another peer, so that the same entries do not come twice. It waits no
/// longer once that pull is slow.
async fn take_turn(peers: &Peers) -> Option<MutexGuard<'_, ()>> {
    let mut turn = pin!(peers.contacts.pulling.lock());
    loop {
        let before = peers.pulls.bytes.load(Relaxed);
        match timeout(TURN, &mut turn).await {
            Ok(turn) => return Some(turn),
            Err(_) if peers.pulls.ingesting.load(Relaxed) > 0 => {}
            Err(_) if peers.pulls.bytes.load(Relaxed) - before >= BRISK => {}
            Err(_) => return None,
        }
    }
}

async fn pull(peers: &Peers, contact: &Contact, cautious: bool) -> Result<()> {
    let replica = peers.local.replica.clone();
    let summary = peers.local.replica.read(move |view| match replica.is_full_blocking() {
        true => Err(Error::new(ErrorKind::Full, "there is no room for more entries")),
        false => Ok(view.summary()),
    });
    let summary = summary.await?;
    let summary = if cautious { summary.cautious() } else { summary };
    let mut ingest = Ingest { peers, from: contact.peer.user, is_unfolded: false };
    if contact.protocol < RESUMING_SINCE {
        let mut stream = contact.open(&Opening::Pull).await?;
        stream.out.send(&summary).await?;
        loop {
            let Batch { entries, more } = stream.back.receive().await?;
            if !ingest.add(entries.into_iter().map(ByteBuf::into_vec).collect(), more).await? {
                return Ok(());
            }
        }
    }
    let mut reader = peers.cut_entries.reader(contact.peer.device);
    let mut stream = contact.open(&Opening::Entries).await?;
    stream.out.send(&summary).await?;
    stream.out.send(&reader.begun()).await?;
    let mut size = BATCH.0;
    loop {
        let (buffer, back) = (&mut reader.buffer, &mut stream.back);
        let want = buffer.len() + size;
        let mut read = back.append_to(buffer, want).await;
        let rest = async {
            while read.is_ok() && buffer.len() < want {
                read = back.append_to(buffer, want).await;
            }
        };
        _ = timeout(FLUSH, rest).await;
        let (entries, has_ended) = reader.take()?;
        if (has_ended || !entries.is_empty()) && !ingest.add(entries, !has_ended).await? {
            return Ok(());
        }
        read?;
        size = (size * 2).min(BATCH.1);
    }
}

/// How the pulls under way are getting on.
#[derive(Default)]
pub(crate) struct Pulls {
    /// All that has come in this run.
    bytes: AtomicU64,
    /// How many are storing what has come.
    ingesting: AtomicU64,
}

/// A pull counts as storing while this lives.
struct Ingesting<'a>(&'a Pulls);

impl<'a> Ingesting<'a> {
    fn begin(pulls: &'a Pulls) -> Self {
        pulls.ingesting.fetch_add(1, Relaxed);
        Self(pulls)
    }
}

impl Drop for Ingesting<'_> {
    fn drop(&mut self) {
        self.0.ingesting.fetch_sub(1, Relaxed);
    }
}

/// Takes in the entries of one pull. It brings the tree up to date if the pull is cut.
struct Ingest<'a> {
    peers: &'a Peers,
    from: UserId,
    is_unfolded: bool,
}

impl Ingest<'_> {
    /// Says whether the pull goes on.
    async fn add(&mut self, entries: Vec<Vec<u8>>, more: bool) -> Result<bool> {
        let (replica, from) = (self.peers.local.replica.clone(), self.from);
        self.peers.pulls.bytes.fetch_add(entries.iter().map(|it| it.len() as u64).sum(), Relaxed);
        self.is_unfolded = true;
        let _ingesting = Ingesting::begin(&self.peers.pulls);
        let new = blocking(move || replica.ingest_from_blocking(from, &entries, more)).await?;
        self.is_unfolded = more;
        Ok(more && new.is_some())
    }
}

impl Drop for Ingest<'_> {
    fn drop(&mut self) {
        if self.is_unfolded && task::can_spawn() {
            let replica = self.peers.local.replica.clone();
            task::spawn_blocking(move || replica.ingest_blocking(&[], false));
        }
    }
}

/// Answers a pull, which `resumes` if it is of version 2.
pub(crate) async fn serve(local: &Local, mut stream: Stream, resumes: bool) -> Result<()> {
    let summary: Summary = stream.back.receive().await?;
    let mut begun: Option<Begun> = if resumes { Some(stream.back.receive().await?) } else { None };
    let mut missing = local.replica.read(move |view| Ok(view.missing(&summary)?)).await?;
    let mut size = BATCH.0;
    stream.out.set_lane(Lane::News);
    loop {
        let next =
            local.replica.read(move |view| Ok((view.next_missing(&mut missing, size)?, missing)));
        let entries;
        (entries, missing) = next.await?;
        let more = entries.iter().map(Vec::len).sum::<usize>() >= size;
        if more {
            stream.out.set_lane(Lane::Backlog);
        }
        if let Some(begun) = &mut begun {
            let mut bytes = Vec::new();
            entries.iter().for_each(|entry| begun.write(entry, &mut bytes));
            bytes.extend(if more { &[][..] } else { &entries::END });
            stream.out.write(bytes).await?;
        } else {
            let entries = entries.into_iter().map(ByteBuf::from).collect();
            stream.out.send(&Batch { entries, more }).await?;
        }
        if !more {
            return Ok(());
        }
        size = (size * 2).min(BATCH.1);
    }
}

/// What the peer has told of its log.
#[derive(Default)]
pub(crate) struct PeerProgress {
    pub(crate) heads: watch::Sender<Option<Vec<EntryId>>>,
    /// It has all that this device had.
    pub(crate) caught_up: watch::Sender<bool>,
    /// This device has all that it had.
    pub(crate) pulled: watch::Sender<bool>,
}
