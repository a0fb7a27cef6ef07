//! What one device should do now about one pack.
//!
//! There is no coordinator. Every device calls [`decide`] on what it knows, and the devices in
//! reach of each other take turns in an order that each works out for itself. Acting twice, or in
//! two edges at once, only wastes effort: publishing and supplying destroy nothing, and dropping
//! waits for proof that stays true whatever another edge is doing.

mod relayout;
mod supply;
mod trim;

use std::time::Duration;

use packmule_bundle::DeviceId;

use crate::placement::{Layout, Pack, Receipt, Request, Team, holders::draw, tolerance::Spread};

/// A holder with less battery than this hands its fragments over.
pub const HAND_OVER_BATTERY: Duration = Duration::from_secs(10 * 60);
/// The bounds on how long one device gets to act before the next in line does.
const TURN: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(120));

/// What this device knows about a pack besides its layouts and receipts.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Local<'a> {
    /// It has the whole pack, in custody or as a cached copy.
    pub has_pack: bool,
    /// The device that published the target layout, if not the pack's writer.
    pub publisher: Option<DeviceId>,
    /// Devices known to have seen the target: their log has an entry that comes causally after
    /// it. No fragment is dropped until every holder of the target is listed.
    pub seen_target: &'a [DeviceId],
    /// Fragments that this device has queued or sent, whose bundles have not expired.
    pub sending: &'a [Receipt],
    /// Devices that refused a fragment of this pack lately, or whose bundle expired.
    pub refused: &'a [DeviceId],
    /// Its disk is running out, and it wants to be rid of this pack's fragments.
    pub short_of_space: bool,
    /// How long [`decide`] has been answering anything but [`Action::Nothing`]. It starts again
    /// from zero whenever the pack's layouts or receipts change.
    pub waited: Duration,
}

/// What to do. After doing it, ask again.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Action {
    /// There is nothing for this device to do.
    Nothing,
    /// Work is due, but it is under way or another device's turn. Keep counting
    /// [`Local::waited`], and ask again later.
    Wait,
    /// Append this layout to the log.
    Publish(Layout, Reason),
    /// Get these fragments to their holders, of which this device may be one.
    Supply(Vec<Supply>),
    /// Append any entry to the log, such as a fresh receipt, to show that this device has seen
    /// the target. Another device is waiting for that before it drops its surplus.
    Confirm,
    /// Sign that these fragments of this device are dropped, then delete them.
    Drop(Vec<Receipt>),
}

/// Why a new layout is needed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// The pack has no usable layout.
    Unplaced,
    /// A holder is retired or has been silent too long.
    HolderGone,
    /// A holder refused its fragment, or the bundle expired.
    Refused,
    /// This device's battery or disk is running out.
    HandOver,
    /// Fragments that share a device or an edge can now be parted.
    Spread,
    /// The team has changed enough for another code to be much safer.
    Recode,
}

/// One fragment to deliver.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Supply {
    /// The fragment, and the device that is to sign for it.
    pub fragment: Receipt,
    /// The cheapest way to come by it.
    pub source: Source,
}

/// Where a fragment's bytes come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// Code it from the whole pack, which is here.
    Pack,
    /// This holder has that very fragment. It may be this device.
    Holder(DeviceId),
    /// Gather `k` fragments of the code with this `k`, decode the pack, and code it from that.
    Rebuild {
        /// Not the target's k while a change of code is under way.
        k: u8,
    },
}

/// Says what `team.me()` should do now about `pack`.
///
/// A damaged fragment needs no case of its own: its holder signs that it has dropped it, and it
/// is then supplied like any other that is missing.
pub fn decide(team: &Team, pack: &Pack<'_>, local: &Local<'_>) -> Action {
    let held = pack.held_by(|device| team.is_live(device));
    let request = Request::for_pack(pack.id, pack.size, pack.policy);
    let Some(target) = pack.target() else {
        return match local.has_pack {
            true => {
                Action::Publish(crate::placement::plan(team, &request).layout, Reason::Unplaced)
            }
            false => Action::Nothing,
        };
    };
    let case = Case { team, pack, local, target, request, held };
    let involved = local.has_pack || case.crew().contains(&team.me());
    if !involved || !(local.has_pack || case.spread().tolerates().is_some()) {
        return Action::Nothing;
    }

    let mut waiting = false;
    if let Some((layout, reason)) = relayout::wanted(&case) {
        // Only this device knows of a refusal, or that it is running out.
        let mine = matches!(reason, Reason::Refused | Reason::HandOver);
        if mine || case.may_publish() {
            return Action::Publish(layout, reason);
        }
        waiting = true;
    }
    match supply::wanted(&case) {
        Action::Nothing if waiting => Action::Wait,
        Action::Nothing => trim::wanted(&case),
        action => action,
    }
}

/// The order in which to deal with packs, lowest first: the least protected once this device is
/// gone. It matters most when a battery may not last until every pack is handed over.
pub fn urgency(team: &Team, pack: &Pack<'_>) -> usize {
    let held = pack.held_by(|device| team.is_live(device));
    Spread::without(held, team.me()).tolerates().map_or(0, |tolerates| tolerates + 1)
}

/// One pack under consideration.
struct Case<'a> {
    team: &'a Team,
    pack: &'a Pack<'a>,
    local: &'a Local<'a>,
    target: &'a Layout,
    request: Request<'a>,
    /// The receipts of live devices.
    held: Vec<Receipt>,
}

impl Case<'_> {
    fn spread(&self) -> Spread {
        Spread::of(self.held.iter().copied())
    }

    fn spread_in_reach(&self) -> Spread {
        Spread::of(self.held.iter().copied().filter(|r| self.team.is_in_reach(r.device)))
    }

    fn publisher(&self) -> DeviceId {
        self.local.publisher.unwrap_or(self.pack.writer)
    }

    /// The live devices with a part in this pack, in the order of their turns.
    fn crew(&self) -> Vec<DeviceId> {
        let signers = self.held.iter().map(|receipt| receipt.device);
        let mut crew: Vec<DeviceId> = signers.chain(self.target.holders.iter().copied()).collect();
        crew.push(self.publisher());
        crew.retain(|&device| self.team.is_live(device));
        crew.sort_by_cached_key(|&device| (draw(!self.request.seed, device), device));
        crew.dedup();
        crew
    }

    fn turn(&self) -> Duration {
        self.team.absent_after().clamp(TURN.0, TURN.1)
    }

    /// Whether this device's turn has come, when each one before it in `line` gets `turn`.
    fn is_my_turn(&self, line: impl IntoIterator<Item = DeviceId>, turn: Duration) -> bool {
        let ahead = line.into_iter().take_while(|&device| device != self.team.me()).count();
        self.local.waited >= turn.saturating_mul(ahead as u32)
    }

    /// Whoever publishes also supplies, so an edge that cannot read the pack by itself first
    /// leaves the work to one that can.
    fn may_publish(&self) -> bool {
        let crew = self.crew();
        let here = crew.iter().copied().filter(|&device| self.team.is_in_reach(device));
        if self.local.has_pack || self.spread_in_reach().tolerates().is_some() {
            return self.is_my_turn(here, self.turn());
        }
        let reads_alone = |device: &DeviceId| {
            let near = |r: &Receipt| self.team.edge(r.device) == self.team.edge(*device);
            Spread::of(self.held.iter().copied().filter(near)).tolerates().is_some()
        };
        let first = crew.iter().copied().find(reads_alone).or(crew.first().copied());
        let elsewhere = first.is_some_and(|device| !self.team.is_in_reach(device));
        let head_start = if elsewhere { self.team.absent_after() / 2 } else { Duration::ZERO };
        let ahead = here.take_while(|&device| device != self.team.me()).count();
        self.local.waited >= head_start.saturating_add(self.turn() * ahead as u32)
    }
}
