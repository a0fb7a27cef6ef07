//! How safe one file or one tree is, and who holds it.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use packmule_bundle::{DeviceId, PackId};
use packmule_directory::{Item, Origin, Unshared, Version, View};
use packmule_env::time::{Instant, sleep, sleep_until, timeout_at};
use packmule_vault::placement::{self, Health};

use super::{Files, Found, Walk, access, find};
use crate::{
    api::{Entry, FileCounts, Fragment, Holding, Layout, Result, Select, Stat, State},
    packs::fetch,
    state::pack_state::PackState,
};

const MAX_LAYOUTS: usize = 8;
/// The pause between checks, as a multiple of a check's length. It leaves processor time for making
/// files safe.
const REST: u32 = 4;

/// The files under a path, by the packs that they use.
#[derive(Default)]
struct TreePacks {
    /// File counts, by their packs, their origin, and whether only this device knows of the version.
    groups: HashMap<(Vec<PackId>, Option<Origin>, bool), u64>,
    /// Whether only this device knows of any of the folders.
    untold_folder: bool,
    unopened: u64,
    folders: u64,
    size: u64,
}

/// Describes what `select` names, once it is safe or `wait` has run out.
pub(crate) async fn stat(files: &Arc<Files>, select: Select, wait: Duration) -> Result<Stat> {
    let deadline = Instant::now() + wait;
    files.small_writes.hurry().await;
    let (mut changes, mut sharing) =
        (files.local.replica.subscribe(), files.peers.replicated.sharing());
    let mut peer_news = files.peers.changes();
    loop {
        let walked = Instant::now();
        changes.take();
        let (top, tree) = walk(files, select.clone()).await?;
        let next_walk = Instant::now() + walked.elapsed() * REST;
        // While the tree stays as it is, news of receipts needs only its packs judged again.
        let mut is_behind = false;
        loop {
            let (judged, shared, top, kept) =
                (Instant::now(), files.clone(), top.clone(), tree.clone());
            let stat =
                files.local.replica.read(move |view| kept.judge(&shared, view, &top)).await?;
            if stat.state == State::Safe || walked >= deadline {
                return Ok(stat);
            }
            let must_walk = async {
                sleep(judged.elapsed() * REST).await;
                tokio::select! {
                    biased;
                    () = sleep_until(next_walk), if is_behind => true,
                    changes = changes.next() => changes.tree,
                    _ = sharing.changed() => false,
                    _ = peer_news.changed() => false,
                }
            };
            if timeout_at(deadline, must_walk).await.unwrap_or(true) {
                break;
            }
            // Finding out which versions have reached a peer takes another walk, unless all of them
            // had.
            is_behind = tree.has_untold();
        }
        sleep_until(next_walk.min(deadline)).await;
    }
}

async fn walk(files: &Arc<Files>, select: Select) -> Result<(Arc<Found>, Arc<TreePacks>)> {
    let shared = files.clone();
    let start =
        move |view: &View| Ok((shared.peers.replicated.unshared(view)?, find(view, &select)?));
    let (unshared, top) = files.local.replica.read(start).await?;
    let (mut tree, mut walk) = (TreePacks::default(), Walk::new(top.item.clone(), true));
    tree.add(&top.item, top.version.as_ref(), &unshared);
    // No description is opened, since the sizes and the packs are in the clear.
    let look = |view: &View, item: Item| Ok((view.version(&item)?, item));
    while let Some(batch) = walk.next_with(&files.local, look).await? {
        batch.iter().for_each(|(version, item)| tree.add(item, version.as_ref(), &unshared));
    }
    tree.unopened = walk.unopened.files;
    Ok((top.into(), tree.into()))
}

impl TreePacks {
    fn add(&mut self, item: &Item, version: Option<&Version>, unshared: &Unshared) {
        let untold = version.is_some_and(|version| unshared.includes(version));
        if item.is_folder() {
            self.folders += 1;
            self.untold_folder |= untold;
        } else {
            let origin = version.and_then(|version| version.origin);
            let packs = version.iter().flat_map(|it| &it.packs).map(|(pack, _)| *pack);
            *self.groups.entry((packs.collect(), origin, untold)).or_default() += 1;
            self.size = self.size.saturating_add(version.map_or(0, |file| file.size));
        }
    }

    fn has_untold(&self) -> bool {
        self.untold_folder || self.groups.keys().any(|(.., untold)| *untold)
    }

    fn judge(
        &self,
        Files { peers, fetcher, .. }: &Files,
        view: &View,
        top: &Found,
    ) -> Result<Stat> {
        let any_untold = !peers.replicated.unshared(view)?.is_empty();
        let (witnesses, mut packs) = (view.witnesses()?, BTreeMap::<_, Vec<_>>::new());
        for (used, origin, _) in self.groups.keys() {
            used.iter().for_each(|pack| packs.entry(pack).or_default().push(*origin));
        }
        let (team, mut states) = (peers.team(), HashMap::new());
        let (mut weakest, mut shares) = (None, BTreeMap::<_, (usize, usize)>::new());
        let (mut layouts, mut away, mut outlives_camps) = (BTreeMap::new(), HashSet::new(), true);
        let has_absentees = team.devices().iter().any(|device| !device.in_reach);
        for (&pack, origins) in &packs {
            let pack_state = PackState::read(view, *pack)?;
            let health = pack_state.health(&team);
            let (k, n) = pack_state.target().map_or((0, 0), |target| (target.k, target.n()));
            for &origin in origins {
                let Health { tolerates, state, .. } =
                    pack_state.health_for(&team, &witnesses, origin);
                let figures = (tolerates, state, k, n);
                weakest = Some(weakest.map_or(figures, |weakest| figures.min(weakest)));
                states.insert((*pack, origin), state);
            }
            let held = pack_state.whereabouts.held.iter().map(|(_, device)| *device);
            for device in held.filter(|device| health.holders.contains(device)) {
                shares.entry(device).or_default().0 += 1;
            }
            pack_state
                .unsigned()
                .for_each(|wanted| shares.entry(wanted.device).or_default().1 += 1);
            layouts.insert(
                (health.tolerates, health.complete, *pack),
                layout(&pack_state, &health.holders),
            );
            if layouts.len() > MAX_LAYOUTS {
                layouts.pop_last();
            }
            outlives_camps &= placement::outlives_any_camp(&team, &pack_state.as_pack());
            if has_absentees && fetch::waits_for(fetcher, pack_state).is_some() {
                away.insert(*pack);
            }
        }

        let (mut files, mut parts) = (FileCounts::default(), Vec::new());
        for ((packs, origin, untold), count) in &self.groups {
            let untold = any_untold && *untold;
            let state = of_file(packs.iter().map(|pack| states[&(*pack, *origin)]), untold);
            files.add(state, *count);
            parts.push(state);
        }
        // A folder without attributes has no version, so an empty one is judged by whether the
        // whole log has reached a peer.
        let untold_folder = any_untold && (self.untold_folder || parts.is_empty());
        parts.extend(untold_folder.then_some(State::LocalOnly));
        // A device that is out gets no news, and names that stay shut may be in any state.
        let is_out = view.roster().why_out().is_some();
        let known = if is_out || self.unopened > 0 { State::AtRisk } else { State::Safe };
        let state = whole(parts).unwrap_or(State::Safe).min(known);
        let files = if is_out { files.with_none_safe() } else { files };
        let untold = untold_folder || any_untold && self.has_untold();
        // Anything without content lives only in the directory, which at least one other device
        // has.
        let (tolerates, _, k, n) = weakest.unwrap_or((1, state, 0, 0));

        let holdings = shares.into_iter().map(|(device, (held, awaited))| Holding {
            device,
            name: view.roster().device_name(device),
            in_reach: device == peers.local.device || peers.is_in_reach(device),
            held,
            awaited,
        });
        let mut fragments: Vec<_> = holdings.collect();
        fragments.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(Stat {
            entry: Entry { size: self.size, ..top.entry() },
            state,
            k,
            n,
            tolerates: if untold || is_out { 0 } else { tolerates },
            holders: fragments.iter().filter(|it| it.held > 0).map(|it| it.device).collect(),
            fragments,
            packs: packs.len(),
            layouts: layouts.into_values().collect(),
            files,
            folders: self.folders - u64::from(top.item.is_folder()),
            unopened: self.unopened,
            out_of_reach: (self.groups.iter())
                .filter(|((packs, ..), _)| packs.iter().any(|pack| away.contains(pack)))
                .map(|(_, count)| count)
                .sum(),
            survives_camp_loss: (team.has_camps() && !packs.is_empty())
                .then_some(outlives_camps && !untold && !is_out),
            access: access::of(view, &top.item)?,
        })
    }
}

fn layout(pack_state: &PackState, counted: &[DeviceId]) -> Layout {
    let unsigned: Vec<_> = pack_state.unsigned().collect();
    let fragments =
        pack_state.target().into_iter().flat_map(|target| target.receipts()).map(|wanted| {
            Fragment {
                device: wanted.device,
                signed: counted.contains(&wanted.device) && !unsigned.contains(&wanted),
            }
        });
    Layout { k: pack_state.target().map_or(0, |target| target.k), fragments: fragments.collect() }
}

/// The state of a file whose packs have `states`. It is `untold` if no other device has its entry.
pub(super) fn of_file(states: impl IntoIterator<Item = State>, untold: bool) -> State {
    match whole(states) {
        Some(state) if untold => state.min(State::AtRisk),
        Some(state) => state,
        None if untold => State::LocalOnly,
        None => State::Safe,
    }
}

/// Something is safe, or local only, if all of its parts are.
fn whole(parts: impl IntoIterator<Item = State>) -> Option<State> {
    parts.into_iter().reduce(|one, other| if one == other { one } else { State::AtRisk })
}
