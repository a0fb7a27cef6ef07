//! Where fragments should be and where they are: layouts and receipts. These take effect in any
//! order, and whether their author counts is judged when they are read.

mod reuse;

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::{BundleId, Destination, DeviceId, FragmentId, Hash, PackId, Payload, UserId};
use serde::{Deserialize, Serialize};

pub use self::reuse::{LogPoint, Origin, Witnesses};
pub(crate) use self::reuse::{Uses, note_uses};
use crate::{
    EntryId, JobId, Level, NodeId, Topic, View,
    db::{Be, Tx},
    error::Result,
    jobs,
    log::{Author, Clock, Context, Dot, Stamp},
    notes,
    tables::{
        DELIVERED, DISPUTES, FOLLOWS, GOT, LAYOUTS, NEWER, RECEIPTS, RELEASED, SEEN_AT_UPGRADE,
        SETTLED, STAGED, SUPPORTED, TEAM_ENTRIES, UPLOADED, USAGE, USES,
    },
};

/// How many of a pack's layouts are read. Only older ones with another k still matter.
const RECENT: usize = 8;

/// How a pack is coded, and who should hold each fragment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Layout {
    /// The pack.
    pub pack: PackId,
    /// How many fragments rebuild it.
    pub k: u8,
    /// For each fragment, its holder and its hash.
    pub fragments: Vec<(DeviceId, Hash)>,
    /// The storage policy, which the directory does not read.
    #[serde(with = "serde_bytes")]
    pub policy: Vec<u8>,
}

impl Layout {
    /// A layout with n = `fragments.len()`.
    pub fn new(pack: PackId, k: u8, fragments: Vec<(DeviceId, Hash)>, policy: Vec<u8>) -> Self {
        Self { pack, k, fragments, policy }
    }

    /// Each fragment, with its holder and hash.
    pub fn assignments(&self) -> impl Iterator<Item = (FragmentId, DeviceId, Hash)> {
        let id = |index| FragmentId { pack: self.pack, k: self.k, index };
        (0..=u8::MAX)
            .zip(&self.fragments)
            .map(move |(index, &(holder, hash))| (id(index), holder, hash))
    }

    fn is_sound(&self) -> bool {
        (1..=self.fragments.len()).contains(&self.k.into())
            && self.fragments.len() <= 64
            && self.policy.len() <= 256
            && (1..=Payload::MAX_LEN as usize).contains(&self.pack.size())
    }
}

/// What a device says of a fragment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Receipt {
    /// It is on my disk, synced.
    Held,
    /// I no longer have it.
    Dropped,
    /// I have no room for it.
    Refused,
}

/// What a station with an upstream says of a whole pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Staging {
    /// It is on my disk, synced, and stays until a higher level has signed for it.
    Kept,
    /// It is outside the folders that I pass up, so the levels above me are to leave it.
    Withheld,
    /// I take back what I said of it.
    Withdrawn,
}

/// A fact that a device adds to the log.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Record {
    /// The pack's new target.
    Layout(Layout),
    /// What this device now says of a fragment.
    Receipt(FragmentId, Receipt),
    /// This bundle has reached this device, so its other copies can go.
    Settled(BundleId),
    /// This device can read a pack that was pushed to its user.
    Got(PackId),
    /// This parcel is in this device's inbox.
    Delivered(NodeId),
    /// Whether the whole pack is in the bucket of this device, a base station.
    Uploaded(PackId, bool),
    /// This device can work at this format level. The directory reports that by itself.
    Supports(Level),
    /// This holder could not prove that it has a fragment. Its receipt counts for nothing until it
    /// signs again. This needs format level 2.
    Unproven(FragmentId, DeviceId),
    /// Whether this device wants each new version under this folder carried to it.
    Follows(NodeId, bool),
    /// What this device now says of itself on a topic.
    Note(Topic, #[serde(with = "serde_bytes")] Vec<u8>),
    /// The plan of a new job. See [`Editor::add_job`](crate::Editor::add_job).
    Job(#[serde(with = "serde_bytes")] Vec<u8>),
    /// What this device has done about a job.
    JobReport(JobId, #[serde(with = "serde_bytes")] Vec<u8>),
    /// As [`Self::Follows`], for the results of jobs. Neither ends the other.
    Collects(NodeId, bool),
    /// What this device, a station with an upstream, now says of a pack.
    Staged(PackId, Staging),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LayoutRow {
    layout: Layout,
    author: Author,
    chain: u32,
}

impl Record {
    pub(crate) fn pack(&self) -> Option<PackId> {
        match self {
            Self::Layout(Layout { pack, .. })
            | Self::Receipt(FragmentId { pack, .. }, _)
            | Self::Unproven(FragmentId { pack, .. }, _)
            | Self::Got(pack)
            | Self::Staged(pack, _)
            | Self::Uploaded(pack, _) => Some(*pack),
            Self::Settled(_)
            | Self::Delivered(_)
            | Self::Supports(_)
            | Self::Follows(..)
            | Self::Job(_)
            | Self::JobReport(..)
            | Self::Collects(..)
            | Self::Note(..) => None,
        }
    }

    pub(crate) fn note(&self, tx: &mut Tx, context: &Context, stamp: Stamp) -> Result<()> {
        let (device, chain) = (context.author.device, Be(context.dot.chain.into()));
        match self {
            Self::Layout(layout) if layout.is_sound() => {
                let row = LayoutRow {
                    layout: layout.clone(),
                    author: context.author,
                    chain: context.dot.chain,
                };
                tx.put_max(&LAYOUTS, &(layout.pack, (stamp, chain)), &row)
            }
            Self::Layout(_) => Ok(()),
            Self::Receipt(fragment, receipt) => {
                tx.put_max(&RECEIPTS, &(*fragment, device), &(stamp, *receipt))
            }
            Self::Uploaded(pack, there) => {
                tx.put_max(&UPLOADED, &(*pack, device), &(stamp, *there))
            }
            Self::Staged(pack, said) => tx.put_max(&STAGED, &(*pack, device), &(stamp, *said)),
            Self::Unproven(fragment, holder) if context.level > Level::FIRST => {
                tx.put_max(&DISPUTES, &(*fragment, *holder, device), &stamp.lamport)
            }
            Self::Unproven(..) => Ok(()),
            Self::Supports(level) => {
                if tx.rows().get(&SEEN_AT_UPGRADE, &device)?.is_none() {
                    tx.put(&SEEN_AT_UPGRADE, &device, &context.clock)?;
                }
                tx.put_max(&SUPPORTED, &device, level)
            }
            Self::Follows(node, follows) | Self::Collects(node, follows) => {
                let key = (*node, device, matches!(self, Self::Collects(..)));
                tx.put_max(&FOLLOWS, &key, &(stamp, *follows, context.clock.clone()))
            }
            Self::Job(plan) => jobs::put_job(tx, context, stamp, plan),
            Self::JobReport(job, report) => jobs::put_report(tx, (*job, stamp, device), report),
            Self::Note(topic, note) => notes::put(tx, (device, *topic), stamp, note),
            Self::Settled(bundle) => tx.put(&SETTLED, &(*bundle, device), &()),
            Self::Got(pack) => tx.put(&GOT, &(*pack, device), &()),
            // A chain's entries come in order, and its first word counts if any does.
            Self::Delivered(node) => match tx.rows().get(&DELIVERED, &(*node, device, chain))? {
                Some(_) => Ok(()),
                None => {
                    tx.put(&DELIVERED, &(*node, device, chain), &(context.author, stamp.lamport))
                }
            },
        }
    }
}

/// All that the log says of where a pack is.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Whereabouts {
    /// Oldest first, each with the device that published it. The last is the target.
    pub layouts: Vec<(DeviceId, Layout)>,
    /// The fragments that devices now in the team have signed for.
    pub held: Vec<(FragmentId, DeviceId)>,
    /// Those that are left out of `held`, because their holders have failed a proof since.
    pub disputed: Vec<(FragmentId, DeviceId)>,
    /// The fragments of the target that their holders have refused since it was published.
    pub refused: Vec<(FragmentId, DeviceId)>,
    /// The devices that it was pushed to. They keep it whole while it is current, and sign for nothing.
    pub got: Vec<DeviceId>,
    /// The base stations now in the team whose buckets have the whole pack.
    pub stations: Vec<DeviceId>,
    /// The stations now in the team that keep the whole pack for a higher level, in the order in
    /// which they signed. That order is the same on every replica.
    pub staged: Vec<DeviceId>,
    /// Those that do not pass it up.
    pub withheld: Vec<DeviceId>,
    /// Whether any device has taken a receipt back.
    pub has_dropped: bool,
    uses: Option<Uses>,
    /// The entry that holds the target, if that counts.
    published: Option<Dot>,
    /// Whether a newer layout has ceased to count.
    is_reinstated: bool,
}

impl Whereabouts {
    /// The newest layout.
    pub fn target(&self) -> Option<&Layout> {
        self.layouts.last().map(|(_, layout)| layout)
    }

    fn asks(&self, fragment: FragmentId, device: DeviceId) -> bool {
        self.target().is_none_or(|target| {
            target.assignments().any(|(id, holder, _)| (id, holder) == (fragment, device))
        })
    }

    /// The hashes that layouts give for `fragment`. Honest layouts all give the same.
    pub fn hashes(&self, fragment: FragmentId) -> impl Iterator<Item = Hash> {
        let layouts = self.layouts.iter().filter(move |(_, layout)| layout.k == fragment.k);
        layouts.filter_map(move |(_, layout)| {
            Some(layout.fragments.get(usize::from(fragment.index))?.1)
        })
    }
}

/// Whether a pack is still needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Need {
    /// No version has referred to it yet: its file may still be being written.
    Unclaimed,
    /// Versions use it, at most this many bytes of it.
    Used(u64),
    /// No version uses it, but a device that is away may be reusing its chunks.
    Released,
    /// Every device that writes has seen it released. It can go.
    Reclaimable,
}

impl View<'_> {
    /// Where `pack` is.
    pub fn whereabouts(&self, pack: PackId) -> Result<Whereabouts> {
        let roster = self.roster();
        let (mut layouts, mut uncounted, mut target) =
            (Vec::<(DeviceId, Layout)>::new(), Vec::new(), None);
        let mut is_reinstated = false;
        for row in self.rows.scan(&LAYOUTS, &pack)?.rev() {
            let ((_, (stamp, _)), LayoutRow { layout, author, chain }) = row?;
            if roster
                .role_at(author, Dot { chain, lamport: stamp.lamport.0 })
                .is_some_and(|role| role.places())
            {
                target.get_or_insert(Dot { chain, lamport: stamp.lamport.0 });
                let covered = layouts.iter().any(|(_, newer)| {
                    newer.k == layout.k && newer.fragments.len() >= layout.fragments.len()
                });
                if layouts.len() < RECENT || !covered {
                    layouts.push((author.device, layout));
                }
            } else if roster.standing(author, chain).is_some() && uncounted.len() < RECENT {
                is_reinstated |= target.is_none();
                uncounted.push((author.device, layout));
            }
        }
        // What a device wrote while it was being removed must stay within its user's reach.
        if layouts.is_empty() {
            layouts = uncounted;
        }
        layouts.reverse();
        let mut found =
            Whereabouts { layouts, published: target, is_reinstated, ..Whereabouts::default() };
        found.uses = self.rows.get(&USES, &pack)?;
        found.has_dropped = found.uses.as_ref().is_some_and(Uses::was_dropped);
        for row in self.rows.scan(&GOT, &pack)? {
            found.got.extend(roster.active(row?.0.1).map(|device| device.id));
        }
        let mut disputes = self.rows.scan(&DISPUTES, &pack)?.collect::<Result<Vec<_>>>()?;
        disputes.retain(|((_, _, asker), _)| roster.active(*asker).is_some());
        for row in self.rows.scan(&RECEIPTS, &pack)? {
            let ((fragment, device), (stamp, receipt)) = row?;
            found.has_dropped |= receipt == Receipt::Dropped;
            let is_disputed = disputes.iter().any(|((id, holder, _), at)| {
                (*id, *holder) == (fragment, device) && at.0 > stamp.lamport.0
            });
            match receipt {
                _ if roster.active(device).is_none_or(|device| !device.role.stores()) => {}
                Receipt::Held if is_disputed => found.disputed.push((fragment, device)),
                Receipt::Held => found.held.push((fragment, device)),
                // One that came late for an older layout would bar its device from this pack for good.
                Receipt::Refused
                    if target.is_none_or(|dot| stamp.lamport.0 > dot.lamport)
                        && found.asks(fragment, device) =>
                {
                    found.refused.push((fragment, device))
                }
                Receipt::Refused | Receipt::Dropped => {}
            }
        }
        for row in self.rows.scan(&UPLOADED, &pack)? {
            let ((_, device), (_, there)) = row?;
            let counts = there && roster.active(device).is_some_and(|device| device.role.stores());
            found.stations.extend(counts.then_some(device));
        }
        let mut said = self.rows.scan(&STAGED, &pack)?.collect::<Result<Vec<_>>>()?;
        said.retain(|((_, device), _)| roster.active(*device).is_some_and(|it| it.role.stores()));
        said.sort_unstable_by_key(|&((_, device), (stamp, _))| (stamp, device));
        for ((_, device), (_, staging)) in said {
            match staging {
                Staging::Kept => found.staged.push(device),
                Staging::Withheld => found.withheld.push(device),
                Staging::Withdrawn => {}
            }
        }
        Ok(found)
    }

    /// The devices with an entry that had seen the target of these `whereabouts`, as the target.
    pub fn seen_target(&self, whereabouts: &Whereabouts) -> Result<Vec<DeviceId>> {
        let (mut seen, Some(target)) = (Vec::new(), whereabouts.published) else {
            return Ok(Vec::new());
        };
        let mut needed = Clock::default();
        // Until a holder hears of the retirement, it may drop its fragments for the newer layout.
        if whereabouts.is_reinstated {
            let team = self.rows.scan(&TEAM_ENTRIES, &())?.map(|row| Ok(row?.0.1));
            needed = self.seen_by(team.collect::<Result<Vec<_>>>()?.into_iter())?;
        }
        needed.add(target);
        for tip in self.state.frontier.chains.iter().filter(|tip| tip.lamport >= target.lamport) {
            if self.meta(tip.id)?.clock.covers_all(&needed) {
                seen.push(tip.author.device);
            }
        }
        Ok(seen)
    }

    /// Changes when a pack is released, and when the last release has been seen by another device.
    /// While it stays the same, it is rarely worth asking again which packs are reclaimable.
    pub fn release_mark(&self) -> Result<Hash> {
        let folded = self.state.frontier.unfolded.is_none();
        let waits = (self.holding_up_reclaim()?, self.newer_writers()?);
        let state = (self.rows.get(&RELEASED, &())?, waits, folded, self.checkpoint());
        Ok(Hash::of(&crate::db::encode(&state)))
    }

    /// What `device` last said of `fragment`.
    pub fn receipt(&self, fragment: FragmentId, device: DeviceId) -> Result<Option<Receipt>> {
        Ok(self.rows.get(&RECEIPTS, &(fragment, device))?.map(|(_, receipt)| receipt))
    }

    /// Up to `limit` packs that have a layout, in order, starting behind `after`.
    pub fn packs(&self, after: Option<PackId>, limit: usize) -> Result<Vec<PackId>> {
        let mut packs = Vec::new();
        for row in
            self.rows.scan_from(&LAYOUTS, &(), &after.unwrap_or(PackId::from_bytes([0; 32])))?
        {
            let ((pack, _), _) = row?;
            if Some(pack) != packs.last().copied().or(after) {
                if packs.len() == limit {
                    break;
                }
                packs.push(pack);
            }
        }
        Ok(packs)
    }

    /// Whether `bundle` has reached `destination`.
    pub fn is_settled(&self, bundle: BundleId, destination: Destination) -> Result<bool> {
        self.any_device(self.rows.scan(&SETTLED, &bundle)?, destination)
    }

    /// Whether a device of `user` can read the pushed `pack`.
    pub fn has_got(&self, pack: PackId, user: UserId) -> Result<bool> {
        self.has_reached(pack, Destination::User(user))
    }

    /// Whether the pushed `pack` has reached `destination`.
    pub fn has_reached(&self, pack: PackId, destination: Destination) -> Result<bool> {
        self.any_device(self.rows.scan(&GOT, &pack)?, destination)
    }

    /// Whether the parcel `node` has reached an inbox of `user`.
    pub fn is_delivered(&self, node: NodeId, user: UserId) -> Result<bool> {
        for row in self.rows.scan(&DELIVERED, &node)? {
            let ((_, _, Be(chain)), (author, Be(lamport))) = row?;
            let dot = Dot { chain: chain as u32, lamport };
            if author.user == user && self.roster().role_at(author, dot).is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn any_device<K>(
        &self,
        rows: impl Iterator<Item = Result<((K, DeviceId), ())>>,
        of: Destination,
    ) -> Result<bool> {
        for row in rows {
            let ((_, device), ()) = row?;
            let user = self.roster().active(device).map(|device| Destination::User(device.user));
            if of == Destination::Device(device) || Some(of) == user {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether `pack` is still needed.
    pub fn need(&self, pack: PackId) -> Result<Need> {
        Ok(match self.rows.get(&USAGE, &pack)? {
            None => Need::Unclaimed,
            Some(usage) if usage.versions > 0 => Need::Used(usage.bytes),
            // An entry that is stored but not yet folded may be the one that reuses it.
            Some(_) if self.state.frontier.unfolded.is_some() => Need::Released,
            Some(_) if !self.newer_writers()?.is_empty() => Need::Released,
            Some(usage) if self.yet_to_see_release(usage.released.clone())?.is_empty() => {
                Need::Reclaimable
            }
            Some(_) => Need::Released,
        })
    }

    /// The devices that write files, and have made changes of a kind that this release does not
    /// know. Those could use any pack, so none is reclaimed meanwhile.
    pub fn newer_writers(&self) -> Result<Vec<DeviceId>> {
        let newer = self.rows.scan(&NEWER, &())?.map(|row| Ok(row?.0));
        let mut newer = newer.collect::<Result<Vec<_>>>()?;
        newer.retain(|&device| self.writers().any(|writer| writer == device));
        Ok(newer)
    }

    /// The devices that have yet to show that they saw a pack released.
    pub fn holding_up_reclaim(&self) -> Result<Vec<DeviceId>> {
        let released = self.rows.get(&RELEASED, &())?;
        released.map_or(Ok(Vec::new()), |released| self.yet_to_see_release(released))
    }

    /// A writer that lacks a removal, a change of role or a return may judge any entry otherwise,
    /// and so find the pack in use.
    fn yet_to_see_release(&self, released: Clock) -> Result<Vec<DeviceId>> {
        let mut released = self.with_rivals(released)?;
        released.join(&self.roster().rights_changed);
        self.yet_to_see(&released)
    }

    /// Whether the latest entry of some other device that can write files had seen all of `entries`.
    pub fn is_seen_by_another_writer(&self, entries: &[EntryId]) -> Result<bool> {
        let behind = self.yet_to_see(&self.seen_by(entries.iter().copied())?)?;
        Ok(self.writers().any(|device| device != self.device() && !behind.contains(&device)))
    }

    fn writers(&self) -> impl Iterator<Item = DeviceId> {
        let devices = self.roster().devices();
        devices.filter(|device| !device.retired && device.role.uses_files()).map(|device| device.id)
    }

    /// The devices that can write files, and whose latest entry had not seen all of `entries`.
    /// A device that is behind the format level may have misread them, so it has not seen them.
    ///
    /// A home that was restored from an old copy has forgotten what it saw. Its entries fork from
    /// those that say so, and the device is behind again until it has merged that fork.
    fn yet_to_see(&self, entries: &Clock) -> Result<Vec<DeviceId>> {
        let (writers, frontier) = (self.writers().collect::<BTreeSet<_>>(), &self.state.frontier);
        let mut informed = BTreeMap::<_, Clock>::new();
        for tip in frontier.chains.iter().filter(|tip| writers.contains(&tip.author.device)) {
            let clock = self.meta(tip.id)?.clock;
            if clock.covers_all(entries) && self.knows_own_level(tip)? {
                informed.entry(tip.author.device).or_default().join(&clock);
            }
        }
        for (dot, tip) in frontier.tips() {
            if informed.get(&tip.author.device).is_some_and(|clock| !clock.covers(dot)) {
                informed.remove(&tip.author.device);
            }
        }
        Ok(writers.into_iter().filter(|device| !informed.contains_key(device)).collect())
    }

    /// Visits the team's live files in groups that use the same packs, with the number of files
    /// in each. Hundreds of small files are one group, which keeps a full count quick.
    pub fn each_group<E: From<crate::Error>>(
        &self,
        mut visit: impl FnMut(&[PackId], u64) -> Result<(), E>,
    ) -> Result<(), E> {
        self.each_group_with_origin(|packs, _, files| visit(packs, files))
    }
}
