//! Copying what is still used out of mostly dead packs, so that those can go.
//!
//! The versions move only once the new packs are as safe as the old. The old ones are then
//! released like any other, so a device that is away may go on reusing them.

mod choose;

use std::{collections::HashMap, io, ops::Range, sync::Arc, time::Duration};

use packmule_bundle::PackId;
use packmule_directory::{Version, View};
use packmule_env::{
    task,
    time::{Instant, sleep, timeout_at},
};
use packmule_vault::{Leaving, Manifest, Packer, placement::State};

use self::choose::Plan;
use super::Retention;
use crate::{
    api::{Error, ErrorKind, Hash, Result},
    files::{Description, Form},
    packs::{
        custody::{self, Lease},
        fetch::{self, Fetcher},
    },
    state::{Local, pack_state::PackState, policy::StoragePolicy, tasks::blocking},
};

/// The pause between rounds: at least this long, and this many times the length of the last round.
const PAUSE: (Duration, u32) = (Duration::from_secs(2), 20);
/// Packs that could not be compacted are tried again after this, or when the devices in reach
/// change.
const ROUTINE: Duration = Duration::from_secs(3600);
/// New packs that are not safe after this are given up.
const TIMEOUT: Duration = Duration::from_secs(600);
const MAX_PASSED_OVER: usize = 50_000;

#[derive(Default)]
pub(super) struct Compactor {
    /// Packs that were not worth compacting or failed, each with the bytes in use at that time.
    passed_over: HashMap<PackId, u64>,
}

type Slots = Vec<(PackId, u32)>;

/// New packs, and the versions as they will be once they have moved there.
pub(super) struct Copied {
    packs: Vec<(PackId, Lease)>,
    versions: Vec<(Version, Description, Slots)>,
}

impl Compactor {
    pub(super) async fn run(mut self, retention: &Arc<Retention>) {
        let (mut changes, mut reach) =
            (retention.local.replica.subscribe(), retention.peers.reach());
        let (mut pause, mut cleared) = (PAUSE.0, Instant::now());
        loop {
            sleep(pause).await;
            changes.take();
            if cleared.elapsed() > 24 * ROUTINE || self.passed_over.len() > MAX_PASSED_OVER {
                (self.passed_over, cleared) = (HashMap::new(), Instant::now());
            }
            let (shared, mut passed_over, began) =
                (retention.clone(), std::mem::take(&mut self.passed_over), Instant::now());
            let chosen =
                blocking(move || Ok((choose::next(&shared, &mut passed_over)?, passed_over))).await;
            pause = PAUSE.0.max(began.elapsed() * PAUSE.1).min(ROUTINE);
            let plan;
            (plan, self.passed_over) = chosen.unwrap_or_else(|error| {
                tracing::warn!("cannot look for packs to compact: {error}");
                Default::default()
            });
            let Some(plan) = plan else {
                // Receipts count too: a pack has to be complete before it is compacted.
                tokio::select! {
                    _ = changes.next() => {}
                    _ = reach.changed() => {}
                    () = sleep(ROUTINE) => {}
                }
                continue;
            };
            let packs = plan.packs.clone();
            if let Err(error) = compact(retention, plan).await {
                tracing::info!("{} packs are not compacted for now: {error}", packs.len());
                self.passed_over.extend(packs);
            }
        }
    }
}

async fn compact(retention: &Arc<Retention>, plan: Plan) -> Result<()> {
    let (shared, floor) = (retention.clone(), plan.state);
    let copied = blocking(move || {
        let leaving = Leaving::new(plan.packs.iter().map(|(pack, _)| *pack));
        let read = |pack, range| read(&shared.fetcher, pack, range);
        copy(&shared, plan.versions, plan.storage, leaving, read)
    });
    let copied = copied.await?;
    let new: Vec<_> = copied.packs.iter().map(|(pack, _)| *pack).collect();
    let is_safe = move |retention: &Retention, view: &View| {
        let team = retention.peers.team();
        new.iter().try_fold(true, |all, &pack| {
            let health = PackState::read(view, pack)?.health(&team);
            Ok::<_, Error>(all && health.complete && health.state >= floor)
        })
    };
    let (mut growth, deadline) = (retention.local.replica.growth(), Instant::now() + TIMEOUT);
    loop {
        let (shared, is_safe) = (retention.clone(), is_safe.clone());
        if retention.local.replica.read(move |view| is_safe(&shared, view)).await? {
            break;
        } else if timeout_at(deadline, growth.changed()).await.is_err() {
            return Err(Error::new(
                ErrorKind::NotYet,
                "their holders have not signed for the copies",
            ));
        }
    }
    let local = retention.local.clone();
    blocking(move || copied.commit(&local)).await.map(drop)
}

impl Copied {
    /// Moves the versions that are still as they were, and says whether it moved any. A new pack
    /// that no version uses is then abandoned. This blocks.
    pub(super) fn commit(self, local: &Local) -> Result<bool> {
        local.replica.edit_blocking(|editor| {
            let mut has_moved_any = false;
            for (old, description, packs) in &self.versions {
                if editor.view().refreshed(old)?.is_some_and(|now| now.packs == old.packs) {
                    has_moved_any |= editor.repack(old, description.content(packs.clone()))?;
                }
            }
            Ok(has_moved_any)
        })
    }
}

/// Stores what `versions` have in the packs that are `leaving` again, in new packs. This blocks.
pub(super) fn copy(
    retention: &Retention,
    versions: Vec<Version>,
    storage: StoragePolicy,
    mut leaving: Leaving,
    read: impl Fn(PackId, Range<usize>) -> io::Result<Vec<u8>>,
) -> Result<Copied> {
    let mut packs = Vec::new();
    let mut packer = Packer::new(|pack: packmule_vault::Pack| {
        let id = pack.id();
        let lease = custody::accept(&retention.custody, pack, storage, &[], &[], || ())
            .map_err(io::Error::other)?;
        packs.push((id, lease));
        Ok(())
    })?;
    let mut drafts = Vec::new();
    for version in versions {
        let (mut description, content) = open(&retention.local, &version)?;
        let slots: Vec<_> = version.packs.iter().map(|(pack, _)| *pack).collect();
        let draft = packer.rewrite(content, &slots, &mut leaving, &read)?;
        description.form =
            Form::File { digest: draft.digest(), manifest: draft.manifest().clone() };
        drafts.push((version, description, draft));
    }
    packer.flush()?;
    let versions = drafts.into_iter().filter_map(|(version, description, draft)| {
        Some((version, description, packer.packs(&draft)?))
    });
    let versions = versions.collect();
    drop(packer);
    Ok(Copied { packs, versions })
}

/// The description of `version`, with its manifest and digest.
pub(super) fn open(local: &Local, version: &Version) -> Result<(Description, (Manifest, Hash))> {
    let description = local.replica.read_blocking(|view| Description::open(view, version))?;
    match &description.form {
        Form::File { digest, manifest } => Ok((description.clone(), (manifest.clone(), *digest))),
        _ => Err(packmule_vault::Error::Chunk.into()),
    }
}

pub(super) fn read(
    fetcher: &Arc<Fetcher>,
    pack: PackId,
    range: Range<usize>,
) -> io::Result<Vec<u8>> {
    if fetcher.local.tasks.is_stopping() || range.end > pack.size() {
        return Err(io::Error::other("a chunk cannot be read now"));
    }
    let read = task::block_on(fetch::read(fetcher, pack, range));
    read.map(Vec::from).map_err(io::Error::other)
}

/// The state that the new packs must reach. It is `Safe`, unless the team has no other device.
fn floor(old: State, alone: bool) -> Option<State> {
    (old == State::Safe || alone).then_some(old)
}
