//! What a seed plays: a list of steps, of which any part can be played too.
//!
//! A step that makes no sense, such as a command on a device that never joined, is skipped or
//! fails harmlessly. So a plan can be shrunk by leaving steps out.

use std::{collections::BTreeMap, fs, path::Path};

use anyhow::{Context, Result};
use packmule_agent::api::{Priority, Role};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

/// A device's number in a plan. Device 0 founds the team. A user is named by one of their devices.
pub(super) type Slot = usize;

pub(super) const MAX_DEVICES: usize = 12;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Plan {
    /// Seeds the keys, the timing and the loss of packets.
    pub(super) seed: u64,
    #[serde(default)]
    pub(super) settings: Settings,
    pub(super) steps: Vec<Step>,
}

impl Plan {
    /// The users who only ever try to join with a guest's invitation.
    pub(super) fn guests(&self) -> impl Iterator<Item = Slot> {
        let (mut guest_tokens, mut is_guest) = (Vec::new(), BTreeMap::new());
        for step in &self.steps {
            match step {
                Step::Team(_, TeamCommand::Invite { token, role: Role::Guest, .. }) => {
                    guest_tokens.push(token);
                }
                Step::Team(on, TeamCommand::Join { token, .. }) => {
                    *is_guest.entry(*on).or_insert(true) &= guest_tokens.contains(&token);
                }
                _ => {}
            }
        }
        is_guest.into_iter().filter_map(|(user, is_guest)| is_guest.then_some(user))
    }

    pub(super) fn load(path: &Path) -> Result<Self> {
        let read = || anyhow::Ok(serde_json::from_slice(&fs::read(path)?)?);
        read().with_context(|| format!("cannot read the plan {}", path.display()))
    }

    /// Writes it as JSON, with a line for each step.
    pub(super) fn save(&self, path: &Path) -> Result<()> {
        let steps = self.steps.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>()?;
        let text = format!(
            "{{\"seed\":{},\"settings\":{},\"steps\":[\n{}\n]}}\n",
            self.seed,
            serde_json::to_string(&self.settings)?,
            steps.join(",\n")
        );
        fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
    }
}

/// The flags of `run` that every device gets.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Settings {
    pub(super) cache: Option<u64>,
    pub(super) quota: Option<u64>,
    pub(super) absent_after_s: Option<u64>,
    pub(super) checkpoint_after: Option<u64>,
    /// It is raised again when the faults stop.
    pub(super) log_share: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Step {
    Tree(Slot, TreeCommand),
    Team(Slot, TeamCommand),
    Device(Slot, DeviceCommand),
    Fault(Slot, Fault),
    Network(NetworkChange),
    /// Waits a few seconds at most, until the devices that can reach each other agree.
    Sync,
    Wait {
        ms: u64,
    },
    /// Stops a device, and copies its home to the real disk.
    SaveHome {
        on: Slot,
        to: std::path::PathBuf,
    },
}

/// A command that names a path in the team's tree.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum TreeCommand {
    Put { path: Place, content: Content, acl: Option<Acl>, code: Option<String>, wait: bool },
    PutFolder { path: Place, files: Vec<(String, Content)> },
    Save { path: Place, content: Content, by: SaveMethod },
    Get { path: Place },
    Stat { path: Place },
    Mkdir { path: Place, acl: Option<Acl> },
    Mv { from: Place, to: Place, force: bool },
    Rm { path: Place, recursive: bool, purge: bool },
    Undelete { path: Place },
    Chmod { path: Place, mode: u32 },
    Retention { path: Place, keep: String },
    Setfacl { path: Place, acl: Acl },
    Share { path: Place, to: Slot, write: bool },
    Pin { path: Place },
    Unpin { path: Place },
    Watch { path: Place, acl: Option<Acl>, first: (String, Content) },
    TwoWay { path: Place },
    Job { path: Place, survive: u8, cancel: bool },
}

impl TreeCommand {
    /// The places that it names: one, or for a move two.
    pub(super) fn places(&mut self) -> Vec<&mut Place> {
        match self {
            Self::Mv { from, to, .. } => vec![from, to],
            Self::Put { path, .. }
            | Self::PutFolder { path, .. }
            | Self::Save { path, .. }
            | Self::Get { path }
            | Self::Stat { path }
            | Self::Mkdir { path, .. }
            | Self::Rm { path, .. }
            | Self::Undelete { path }
            | Self::Chmod { path, .. }
            | Self::Retention { path, .. }
            | Self::Setfacl { path, .. }
            | Self::Share { path, .. }
            | Self::Pin { path }
            | Self::Unpin { path }
            | Self::TwoWay { path }
            | Self::Job { path, .. }
            | Self::Watch { path, .. } => vec![path],
        }
    }
}

/// How an editor replaces a file on the mount or through WebDAV.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum SaveMethod {
    /// As vim does.
    MovingAside,
    /// As Word does.
    TemporaryFile,
    /// As git does.
    Deleting,
}

/// A command that makes a device, or changes who is in the team.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum TeamCommand {
    Invite {
        token: usize,
        role: Role,
        uses: u32,
    },
    /// Makes this device for a new user, who may take the name of an earlier one.
    Join {
        token: usize,
        name_of: Option<Slot>,
    },
    /// Makes this device for an existing user, from their guardian's share or else their phrase.
    Recover {
        user: Slot,
        guardian: Option<Slot>,
    },
    Revoke {
        token: usize,
    },
    /// Applies again from the home of a user who was removed.
    Rejoin {
        token: usize,
    },
    SetRole {
        user: Slot,
        admin: bool,
    },
    SetGuardian {
        guardian: Slot,
    },
    Remove {
        user: Slot,
    },
    Retire {
        device: Slot,
        phrase: bool,
    },
    Upgrade {
        force: bool,
    },
}

/// What else a user does on a device.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum DeviceCommand {
    Send {
        to: Slot,
        content: Content,
        ttl_s: Option<u64>,
    },
    RetryParcel,
    DropParcel,
    DropBundle,
    Verify,
    VerifyHolders,
    /// Sets a passphrase, and locks the agent until its user's next command.
    Lock,
    Battery {
        seconds: u64,
    },
    SaveWatched {
        name: String,
        content: Content,
    },
    RenameWatched {
        from: String,
        to: String,
    },
    DeleteWatched {
        name: String,
    },
    Unwatch,
    Synced(FolderEdit),
    /// Exports to a stick, which is then imported on another device.
    Stick {
        to: Slot,
    },
    /// Starts the agent again with a bucket.
    BecomeStation,
    /// Starts the agent again as a station below this device, whatever that is. It passes up only
    /// `folder`, if there is one.
    BecomeLevel {
        upstream: Slot,
        folder: Option<String>,
    },
    Restart,
    /// Keeps a copy of the home, for [`Fault::OldCopy`].
    CopyHome,
}

/// What a user does with a device's two-way folder. `.conflict` in a name stands for any such suffix.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum FolderEdit {
    /// In place, or by renaming a temporary file.
    Save {
        name: String,
        content: Content,
        renames: bool,
    },
    Move {
        from: String,
        to: String,
    },
    Delete {
        name: String,
    },
    /// Ends the watch.
    Stop,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Fault {
    /// In place of a change to the disk during the next step, or else when that step ends.
    Kill {
        after_changes: u32,
    },
    PowerCut {
        after_changes: u32,
    },
    /// Every device loses power.
    Blackout,
    /// Another program takes all the room, until the next [`NetworkChange::Heal`].
    FullDisk,
    DiskError {
        after_changes: u32,
    },
    ClockJump {
        seconds: i64,
    },
    RuinedDatabase {
        pick: u32,
    },
    DamagedFile {
        pick: u32,
    },
    TruncatedFile {
        pick: u32,
    },
    DeletedFragments,
    /// The stick is pulled out this long into an export.
    PulledStick {
        ms: u64,
    },
    OldCopy,
    /// The home is copied to a new machine, and both run.
    ClonedHome {
        to: Slot,
    },
    /// The device is never seen again.
    LostDevice,
    /// The device is off, and the others suspended, for this long. It stays off until it is used.
    Absence {
        days: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum NetworkChange {
    /// These devices form a camp of their own.
    Split { far: Vec<Slot> },
    /// A device goes over to the other camp.
    Mule { device: Slot },
    /// The camps are in contact for a while.
    Contact { link: Link, ms: u64 },
    /// Every link that is up becomes like this one.
    Degrade { link: Link },
    /// Each device reaches only the one before it and the one after it.
    Chain,
    /// A device hears the others, and they do not hear it.
    Mute { device: Slot },
    /// All links are good again, and full disks have room.
    Heal,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Link {
    pub(super) bits_per_s: u64,
    pub(super) delay_ms: u64,
    pub(super) loss_percent: u8,
}

/// A path that a user types, or picks from a listing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Place {
    /// `.conflict` stands for any such suffix, since those differ from run to run.
    Path(String),
    /// A row of this class, counted round, or with a `name` what is called so in that folder.
    Row { class: RowClass, nth: usize, name: Option<String> },
    /// What one of the last commands named, on any device, or a folder this far `up` from it.
    Recent { back: usize, up: usize },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum RowClass {
    File,
    Folder,
    Deleted,
    /// Either side of a conflict, or a file if there is none.
    Conflict,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Acl {
    Owner,
    Inherit,
    World { write: bool },
    User { user: Slot, write: bool },
}

/// The bytes of one write, named by their length. No two in a plan have the same, so a listing
/// tells which write it shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Content(pub(super) u64);

impl Content {
    /// Large contents start alike, so a version may share chunks with the one before it.
    pub(super) fn is_large(self) -> bool {
        self.0 >= 64 << 10
    }

    /// What it is stored or sent with. Half of all contents are of normal priority.
    pub(super) fn priority(self) -> Priority {
        match self.0 % 4 {
            1 => Priority::Bulk,
            3 => Priority::Urgent,
            _ => Priority::Normal,
        }
    }

    pub(super) fn bytes(self) -> Vec<u8> {
        let own = self.own_bytes();
        let mut bytes = vec![0; self.0 as usize - own.len()];
        ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut bytes);
        bytes.extend(own);
        bytes
    }

    /// The bytes that it ends in, which no other content has.
    pub(super) fn own_bytes(self) -> Vec<u8> {
        let mut bytes = vec![0; if self.is_large() { 1024 } else { self.0 as usize }];
        ChaCha8Rng::seed_from_u64(self.0).fill_bytes(&mut bytes);
        bytes
    }
}
