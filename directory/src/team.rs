//! Who is in the team: the signed statements, and the roster that they add up to.

mod authority;
mod dismissal;
mod guardians;
mod identity;
mod invitations;
mod pass;
mod protection;
mod renewal;
mod resolve;
mod roster;
mod token;

use std::{fmt, str::FromStr};

use packmule_bundle::{
    DeviceId, Format, Hash, PublicKey, SealingKey, Signed, Statement, TeamId, UserId,
};
use serde::{Deserialize, Serialize};

pub(crate) use self::{
    dismissal::Dismissal,
    guardians::Guardians,
    identity::Credential,
    pass::Applications,
    protection::Protected,
    renewal::{PATH_EPOCH, RecoveryKey, Renewal, RenewedKey, seal_path},
    resolve::Event,
};
pub use self::{
    guardians::Rescue,
    identity::Identity,
    invitations::OpenInvitation,
    pass::{Applicant, Pass, Verdict},
    protection::Passphrase,
    roster::{Device, Member, Roster},
    token::Token,
};
use crate::{Error, error::Result, log::Author};

/// What a user may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// A member who also invites and removes.
    Admin,
    /// Reads and writes files.
    Member,
    /// Holds fragments and carries bundles, and has no access to any file.
    Keeper,
    /// Only carries bundles.
    Carrier,
    /// Reads and writes only what is shared with them by name, and holds nothing for others. A
    /// user is a guest from their first admission or never, as old merges depend on it.
    Guest,
}

impl Role {
    /// Whether such a user can be given access to files.
    pub fn uses_files(self) -> bool {
        matches!(self, Self::Admin | Self::Member | Self::Guest)
    }

    /// Whether such a user's devices hold fragments.
    pub fn stores(self) -> bool {
        self.places() && self != Self::Guest
    }

    /// Whether such a user's devices choose holders for fragments. A guest's do so for their own files.
    pub fn places(self) -> bool {
        self != Self::Carrier
    }

    /// From the lowest.
    pub(crate) const ALL: [Self; 5] =
        [Self::Carrier, Self::Keeper, Self::Guest, Self::Member, Self::Admin];

    fn rank(self) -> Option<usize> {
        Self::ALL.iter().position(|role| *role == self)
    }

    pub(crate) fn at_most(self, most: Self) -> Self {
        std::cmp::min_by_key(self, most, |role| role.rank())
    }

    pub(crate) fn highest(roles: impl Iterator<Item = Self>) -> Option<Self> {
        roles.max_by_key(|role| role.rank())
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Admin => "admin",
            Self::Member => "member",
            Self::Keeper => "keeper",
            Self::Carrier => "carrier",
            Self::Guest => "guest",
        })
    }
}

impl FromStr for Role {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::ALL
            .into_iter()
            .find(|role| role.to_string().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| {
                Error::Invalid(format!(
                    "{text:?} is not a role; use admin, member, guest, keeper or carrier"
                ))
            })
    }
}

macro_rules! statements {
    ($($type:ty = $name:literal, $limit:expr;)*) => {$(
        impl Format for $type {
            const NAME: &'static str = $name;
            const LIMIT: usize = $limit;
        }

        impl Statement for $type {}
    )*};
}

statements! {
    Profile = "profile", 512;
    Certificate = "device certificate", 512;
    Invitation = "invitation", 256;
    Proof = "invitation proof", 64;
    Application = "application", 2048;
    Admission = "admission", 4096;
    Rekey = "key change", 256;
    RecoveryKey = "recovery key", 64;
    Guardians = "guardian list", 8192;
}

/// Signed by a user: "this is my name, in this team".
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Profile {
    pub(crate) team: TeamId,
    pub(crate) name: String,
    /// The user's first decryption key.
    pub(crate) sealing: SealingKey,
}

/// Signed by a user: "this device is mine".
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Certificate {
    pub(crate) device: PublicKey,
    pub(crate) sealing: SealingKey,
    pub(crate) name: String,
}

/// Signed by an admin's device: "whoever holds the secret of `key` may join".
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Invitation {
    pub(crate) team: TeamId,
    pub(crate) by: UserId,
    pub(crate) role: Role,
    pub(crate) uses: u32,
    /// Milliseconds since 1970.
    pub(crate) expires: Option<i64>,
    pub(crate) key: PublicKey,
}

impl Invitation {
    pub(crate) fn author(invitation: &Signed<Self>) -> Author {
        Author { device: invitation.signer().device_id(), user: invitation.by }
    }
}

/// Signed with an invitation's secret, which so stays out of the log.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Proof(pub(crate) UserId);

/// Signed by a new user's first device.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Application {
    pub(crate) profile: Signed<Profile>,
    pub(crate) certificate: Signed<Certificate>,
    pub(crate) invitation: Signed<Invitation>,
    pub(crate) proof: Signed<Proof>,
}

impl Application {
    pub(crate) fn user(&self) -> UserId {
        self.profile.signer().user_id()
    }

    pub(crate) fn inviter(&self) -> Author {
        Invitation::author(&self.invitation)
    }

    /// Whether its parts belong together, and to `team`.
    pub(crate) fn is_sound(application: &Signed<Self>, team: TeamId) -> bool {
        application.signer() == application.certificate.device
            && application.certificate.signer() == application.profile.signer()
            && application.proof.signer() == application.invitation.key
            && application.proof.0 == application.user()
            && [application.profile.team, application.invitation.team] == [team; 2]
    }
}

/// Signed by the device that honoured an invitation, having checked its expiry and its uses.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Admission {
    pub(crate) by: UserId,
    pub(crate) application: Signed<Application>,
}

impl Admission {
    pub(crate) fn admitter(admission: &Signed<Self>) -> Author {
        Author { device: admission.signer().device_id(), user: admission.by }
    }
}

/// Signed by a user: "this device is no longer mine, and this is my new decryption key".
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Rekey {
    pub(crate) at: Hash,
    pub(crate) retired: DeviceId,
    pub(crate) epoch: u16,
    pub(crate) sealing: SealingKey,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum TeamOp {
    Found(Signed<Profile>),
    /// Counts only in an entry by that device, so that nobody claims another's.
    AddDevice(Signed<Certificate>),
    Admit(Box<Signed<Admission>>),
    Remove(UserId),
    Retire(DeviceId),
    Rekey(Signed<Rekey>),
    /// The user's decryption key, sealed to one of their devices.
    HandKey {
        device: DeviceId,
        epoch: u16,
        sealed: serde_bytes::ByteBuf,
    },
    Guardians(Signed<Guardians>),
    // The rest are written from format level 2 on.
    /// Records an invitation as it is made, so that it can be listed and revoked.
    Invite(Box<Signed<Invitation>>),
    Revoke(Hash),
    /// Also confirms a user whose admission is in doubt.
    SetRole(UserId, Role),
    /// The author knew this user as a member before it heard of what put their admission in doubt.
    Witness(UserId),
    /// A new decryption key for the author's user.
    Renew(Box<Renewal>),
}

/// Refuses a name for a user or device that could not stand in a path or an ACL.
pub(crate) fn check_name(name: &str) -> Result<()> {
    let reserved =
        [".", "..", "owner", "world", "inherit"].iter().any(|word| word.eq_ignore_ascii_case(name));
    let odd = name.contains(|c: char| c.is_control() || "/\\,:".contains(c)) || name.trim() != name;
    if name.is_empty() || name.len() > 64 || reserved || odd {
        return Err(Error::Invalid(format!(
            "{name:?} cannot be a name; use 1 to 64 bytes without / \\ , or : and not OWNER, WORLD or INHERIT"
        )));
    }
    Ok(())
}
