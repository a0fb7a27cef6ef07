//! Whether the data is safe, and what is waiting for whom.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{CacheCounts, DeviceId, Hash, Named, RawPath, Role, State, TeamId, Uplink, UserId};

/// The state of one device, and of the team as far as that device knows.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The user.
    pub guid: UserId,
    /// Their name, once it is known.
    pub name: Option<String>,
    /// Their role, once it is known.
    pub role: Option<Role>,
    /// This device.
    pub device: DeviceId,
    /// Its name.
    pub device_name: String,
    /// The team, unless this is a recovered device that has met nobody yet.
    pub team: Option<TeamId>,
    /// Whether the team has admitted this device.
    pub joined: bool,
    /// Whether it has been taken out of the team since.
    pub retired: bool,
    /// What its user should know of its place in the team.
    #[serde(default)]
    pub membership: super::Membership,
    /// Whether its disk is too full to take in the team's changes, so that what it shows is behind.
    #[serde(default)]
    pub disk_full: bool,
    /// Whether it waits for its passphrase. It then opens no file or name, and `conflicts` is empty.
    #[serde(default)]
    pub locked: bool,
    /// Why the last device that it tried turned it away.
    pub refusal: Option<String>,
    /// The addresses that it dials and gets no contact with, and why.
    #[serde(default)]
    pub unreachable: Vec<Unreachable>,
    /// The devices, this one among them, of whose home folder two copies have lately been running.
    #[serde(default)]
    pub cloned: Vec<Named>,
    /// Where it listens for contacts.
    pub listen: SocketAddr,
    /// The team's other devices.
    pub peers: Vec<Peer>,
    /// The team's files.
    pub files: FileCounts,
    /// How many of them cannot be read here now, because the devices that have them are away.
    #[serde(default)]
    pub out_of_reach: u64,
    /// The first hundred files that have concurrent versions.
    pub conflicts: Vec<RawPath>,
    /// The first hundred things that the user deleted or purged, and that stayed because someone
    /// changed them meanwhile. Each is listed for 30 days from the later of the two.
    #[serde(default)]
    pub kept: Vec<Kept>,
    /// How many writes are in `/shelved`, because they were made while the user lost access.
    pub shelved: usize,
    /// The bundle queue.
    pub bundles: BundleCounts,
    /// The parcels that the user has sent.
    pub parcels: super::ParcelCounts,
    /// The devices that have yet to sign for fragments of live files.
    pub waiting: Vec<Awaited>,
    /// The devices that must hear of a purge before its space is freed.
    pub reclaim_waits_for: Vec<Named>,
    /// The devices that have yet to agree to a checkpoint, which would shorten the log.
    #[serde(default)]
    pub checkpoint_waits_for: Vec<Named>,
    /// The members whose changes wait, because they have written too much to the log.
    #[serde(default)]
    pub held_back: Vec<HeldBack>,
    /// The devices that have made changes which need a later release. Until this one is upgraded, it
    /// leaves those out and frees no space.
    pub newer_devices: Vec<Named>,
    /// The team's format level. `None` from an agent of the first release.
    pub format: Option<super::FormatLevel>,
    /// The links that are described on this device.
    #[serde(default)]
    pub links: Vec<super::Link>,
    /// The folders that this device backs up.
    pub watches: Vec<super::Watch>,
    /// The folders that the user's other devices watch or watched, and this one does not.
    #[serde(default)]
    pub other_watches: Vec<super::OtherWatch>,
    /// Whether parcels have arrived here, and the inbox is not backed up.
    #[serde(default)]
    pub inbox_not_backed_up: bool,
    /// This replica of the directory.
    pub log: Log,
    /// What this device's disk is used for.
    pub space: Space,
    /// What has crossed its contacts.
    pub traffic: Traffic,
    /// What its cache has done.
    pub cache: CacheCounts,
    /// Its way to its bucket, if it is a base station.
    pub uplink: Option<Uplink>,
    /// The team's stations, the lowest level first. It is empty while there are only base stations
    /// and all is well with this one.
    #[serde(default)]
    pub levels: Vec<super::CacheLevel>,
}

/// Something for which a delete or a purge gave way.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Kept {
    /// Where it is now.
    pub path: RawPath,
    /// The name of the user who changed, moved, shared or undeleted it, or added to it.
    pub by: String,
}

/// Bytes on a device's disk, by why they are there.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Space {
    /// Fragments that it holds for the team.
    pub held: u64,
    /// Packs that it keeps until their holders, or a higher level, have signed.
    pub custody: u64,
    /// Payloads of bundles.
    pub carried: u64,
    /// What was pinned, or shared with its user.
    pub kept: u64,
    /// Spare copies, which yield to everything else.
    pub cached: u64,
    /// What was purged, and is kept for up to 30 days in case a version turns out to need it. It
    /// counts as room.
    #[serde(default)]
    pub trash: u64,
    /// What it could still take, within its quota and above the disk's floor.
    pub room: u64,
}

/// Bytes of fragments that have crossed a device's contacts since its agent started.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Sent in bundles.
    pub sent: u64,
    /// Received in bundles.
    pub received: u64,
    /// Read from it by other devices.
    pub served: u64,
    /// Read by it from other devices.
    pub fetched: u64,
}

/// Another device of the team.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Peer {
    /// Its id.
    pub device: DeviceId,
    /// Its name.
    pub name: String,
    /// Whether there is a contact with it now.
    pub connected: bool,
    /// The version of the protocol that this contact has agreed on.
    pub protocol: Option<u16>,
    /// Whether a live path of any length leads to it now.
    pub in_reach: bool,
    /// How long ago news of it last came, by any way.
    pub heard_s: Option<u64>,
    /// Whether `heard_s` is only a lower bound. It leaves out any time that this device, or one that
    /// passed the news on, was switched off.
    #[serde(default)]
    pub heard_at_least: bool,
}

/// An address that this device dials, and gets no contact with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unreachable {
    /// The host and port.
    pub address: String,
    /// The name of the device that was last known to be there.
    pub name: Option<String>,
    /// What was seen.
    pub cause: Obstacle,
    /// The same in words, with what to do.
    pub message: String,
}

/// What keeps a contact from forming.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Obstacle {
    /// The host's name gives no address that this device can send to.
    NoAddress,
    /// Nothing comes back.
    NoAnswer,
    /// The link does not carry packets of the size that a contact needs.
    SmallMtu,
    /// The device there belongs to another team.
    OtherTeam,
    /// The two releases have no version of the protocol in common.
    OtherVersion,
    /// Its link is paused, has spent its budget, or is metered and has hung up.
    LinkLimits,
    /// One end turned the other away for another reason.
    #[serde(other)]
    Refused,
}

/// How many files are in each state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FileCounts {
    /// Every fragment is signed for, and they survive the loss of a device.
    pub safe: u64,
    /// Between the other two.
    pub at_risk: u64,
    /// No other device has signed for any of it.
    pub local_only: u64,
}

impl FileCounts {
    /// All of them.
    pub fn total(&self) -> u64 {
        self.safe + self.at_risk + self.local_only
    }

    pub(crate) fn with_none_safe(self) -> Self {
        Self { safe: 0, at_risk: self.at_risk + self.safe, ..self }
    }

    pub(crate) fn add(&mut self, state: State, files: u64) {
        *match state {
            State::Safe => &mut self.safe,
            State::AtRisk => &mut self.at_risk,
            State::LocalOnly => &mut self.local_only,
        } += files;
    }
}

/// The bundle queue in figures.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BundleCounts {
    /// Bundles here now, whether made here or carried for others.
    pub queued: u64,
    /// Their size.
    pub bytes: u64,
    /// Bundles whose TTL ran out here.
    pub expired: u64,
}

/// What one device has yet to sign for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Awaited {
    /// The device.
    pub device: DeviceId,
    /// Its name.
    pub name: String,
    /// How many fragments.
    pub fragments: u64,
    /// Their size.
    pub bytes: u64,
}

/// A replica of the directory's log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Log {
    /// Equal on replicas that have the same entries.
    pub heads: Hash,
    /// How many entries it has, with those that a checkpoint stands for.
    pub entries: u64,
    /// Their size.
    pub bytes: u64,
    /// The checkpoint that it starts with.
    #[serde(default)]
    pub checkpoint: Option<Hash>,
}

/// A member who is over their share of the log, or over its rate.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HeldBack {
    /// Their GUID.
    pub guid: UserId,
    /// Their name.
    pub name: String,
    /// The devices that take no entries from them for now.
    pub by: Vec<Named>,
}
