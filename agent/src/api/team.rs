//! Users, devices, invitations and guardians.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{DeviceId, Role, Seconds, UserId};

/// What an invitation offers.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Invite {
    /// The role of those who join with it.
    pub role: Role,
    /// How many users can.
    pub uses: u32,
    /// For how long. `None` is for ever.
    pub expires_s: Option<Seconds>,
}

impl Default for Invite {
    /// One member, within 30 days.
    fn default() -> Self {
        let month = std::time::Duration::from_secs(30 * 86_400);
        Self { role: Role::Member, uses: 1, expires_s: Some(month.into()) }
    }
}

/// An invitation. Whoever has its token can join.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Invitation {
    /// What `invite list` and `invite revoke` call it. `None` from an agent of the first release.
    pub id: Option<String>,
    /// What `join` takes.
    pub token: String,
    /// The role that it offers.
    pub role: Role,
    /// How many users can join with it.
    pub uses: u32,
    /// When it stops working, in milliseconds since 1970.
    pub expires_ms: Option<i64>,
}

/// An invitation that can still be used. Its token is kept nowhere.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OpenInvitation {
    /// Its id.
    pub id: String,
    /// The role that it offers.
    pub role: Role,
    /// How many more users can join with it.
    pub uses_left: u32,
    /// When it stops working, in milliseconds since 1970.
    pub expires_ms: Option<i64>,
    /// Who made it.
    pub by: UserId,
    /// Their name.
    pub by_name: String,
}

/// What a device's user should know of its place in the team.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Membership {
    /// If the device is out of the team: why, and what to do.
    pub out: Option<String>,
    /// Other matters of members and keys that somebody has to see to.
    pub warnings: Vec<String>,
}

/// A user who is or was in the team.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Their GUID.
    pub guid: UserId,
    /// Their name.
    pub name: String,
    /// What they may do.
    pub role: Role,
    /// Whether they are out of the team.
    pub removed: bool,
    /// Whether they joined through a device, admin or invitation that was being taken out of the
    /// team, and no admin has confirmed them since.
    #[serde(default)]
    pub unconfirmed: bool,
    /// Whether they founded the team.
    #[serde(default)]
    pub founder: bool,
    /// Whether they are this device's user.
    pub me: bool,
    /// Their devices that are in the team.
    pub devices: Vec<DeviceId>,
    /// Who keeps shares of their recovery secret.
    pub guardians: Vec<UserId>,
    /// How many of those it takes to restore them.
    pub threshold: Option<u8>,
}

/// A device that is or was in the team. Its figures are what it last told anyone.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Device {
    /// Its id.
    pub device: DeviceId,
    /// Its name.
    pub name: String,
    /// Its user.
    pub guid: UserId,
    /// Their name.
    pub user_name: String,
    /// Their role.
    pub role: Role,
    /// Whether it is the device that answers.
    pub me: bool,
    /// Whether it is out of the team.
    pub retired: bool,
    /// Whether it was retired and may still hold its user's current decryption key.
    pub holds_current_key: bool,
    /// Whether there is a contact with it now.
    pub connected: bool,
    /// Bytes that it has room for.
    pub free: Option<u64>,
    /// Bytes of fragments that it holds.
    pub held: Option<u64>,
    /// Whether it is on mains, or charging.
    pub mains: bool,
    /// How long its battery lasts; `None` on mains, or if nothing is known.
    pub battery_s: Option<u64>,
    /// The devices that it had a contact with.
    pub neighbours: Vec<DeviceId>,
    /// How long ago these figures came; `None` if none ever did.
    pub age_s: Option<u64>,
    /// Whether `age_s` is only a lower bound, as [`Peer::heard_at_least`](super::Peer::heard_at_least) is.
    #[serde(default)]
    pub age_at_least: bool,
    /// Whether a live path of any length leads to it now.
    #[serde(default)]
    pub in_reach: bool,
    /// The camp that its operator has given it.
    #[serde(default)]
    pub camp: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct UserRequest {
    pub(crate) user: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RoleRequest {
    pub(crate) user: String,
    pub(crate) role: Role,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RevokeRequest {
    pub(crate) id: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct JoinRequest {
    pub(crate) token: Secret,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RetireRequest {
    pub(crate) device: String,
    pub(crate) phrase: Option<Secret>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct GuardiansRequest {
    pub(crate) phrase: Secret,
    pub(crate) threshold: u8,
    pub(crate) users: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ReleaseRequest {
    pub(crate) user: String,
    pub(crate) code: String,
}

/// A guardian's share, sealed to the one device that showed the rescue code.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Released {
    /// Whose secret it is a share of.
    pub guid: UserId,
    /// Their name.
    pub name: String,
    /// What to hand to them.
    pub share: String,
}

/// A recovery phrase or a token as it was typed, wiped when dropped.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub(crate) struct Secret(pub(crate) Zeroizing<String>);

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

impl From<Secret> for String {
    fn from(mut secret: Secret) -> Self {
        std::mem::take(&mut secret.0)
    }
}
