//! The team as the log shows it now.

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::{DeviceId, Hash, SealingKey, Signed, TeamId, UserId};

use super::{
    Admission, Certificate, Guardians, Profile, Role,
    authority::{Cut, Doubt},
    invitations::Invitations,
};
use crate::{
    Error,
    acl::Guests,
    db::encode,
    error::Result,
    log::{Author, Clock, Dot},
};

/// A user who is or was in the team.
#[derive(Clone)]
#[non_exhaustive]
pub struct Member {
    /// Their GUID.
    pub id: UserId,
    /// Their name, with the start of the GUID added if an earlier user has the same.
    pub name: String,
    /// What they may do.
    pub role: Role,
    /// Whether they are out of the team.
    pub removed: bool,
    /// Whether they joined through a device, admin or invitation that was being taken out of the
    /// team. Until an admin confirms them they are no admin.
    pub unconfirmed: bool,
    /// The highest role that they were given since they last joined.
    pub(crate) offered: Role,
    /// Roles that were taken from them, each with the entries that keep it.
    pub(crate) former: Vec<(Role, Clock)>,
    pub(crate) admitted: Vec<Dot>,
    pub(crate) profile: Signed<Profile>,
    /// `None` for the founder, and for this device's user before the first contact.
    pub(crate) admission: Option<Signed<Admission>>,
    /// Their latest key in the chain that the phrase makes.
    pub(crate) epoch: u16,
    pub(crate) sealing: SealingKey,
    /// The renewal that is used in its place.
    pub(crate) renewed: Option<(u16, SealingKey)>,
    /// Whether a retired device may hold that renewal, so that it is about to be replaced.
    pub(crate) awaits_renewal: bool,
    pub(crate) guardians: Option<Signed<Guardians>>,
}

impl Member {
    /// What to seal to for this user: their devices, and their phrase alone, open it.
    pub fn sealing_key(&self) -> SealingKey {
        self.sealing
    }

    /// What to seal to in the log, and its epoch. There is none while the key awaits its renewal,
    /// and the user gets what they lack after that.
    pub(crate) fn current_key(&self) -> Option<(u16, SealingKey)> {
        (!self.awaits_renewal).then(|| self.renewed.unwrap_or((self.epoch, self.sealing)))
    }
}

/// A device that is or was in the team.
#[derive(Clone)]
#[non_exhaustive]
pub struct Device {
    /// Its id.
    pub id: DeviceId,
    /// Whose it is.
    pub user: UserId,
    /// Its name, with the start of its id added if an earlier device has the same.
    pub name: String,
    /// Its user's role.
    pub role: Role,
    /// Whether it, or its user, is out of the team.
    pub retired: bool,
    /// Whether it was retired and may still hold its user's current decryption key.
    pub holds_current_key: bool,
    /// What to seal to for this device alone.
    pub sealing: SealingKey,
    /// The user's keys that were sealed to it, by epoch.
    pub(crate) handed: Vec<(u16, Vec<u8>)>,
}

/// How the entries of one chain are taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Standing {
    pub(crate) role: Role,
    /// The latest Lamport time that counts.
    pub(crate) until: u64,
    /// For each of [`Role::ALL`] above `role`, the latest Lamport time that still has it.
    pub(crate) former: [u64; Role::ALL.len()],
    /// Stands for the cuts that hit its author, which the fold goes by too.
    cuts: Option<Hash>,
}

/// The members and their devices.
#[derive(Default)]
pub struct Roster {
    pub(crate) team: Option<TeamId>,
    pub(crate) joined: bool,
    pub(crate) members: BTreeMap<UserId, Member>,
    pub(crate) guests: Guests,
    pub(crate) devices: BTreeMap<DeviceId, Device>,
    pub(crate) certificates: BTreeMap<Author, Signed<Certificate>>,
    /// The removals and retirements in force.
    pub(crate) cuts: Vec<Cut>,
    /// Covers the entries that change how other entries count.
    pub(crate) rights_changed: Clock,
    /// Users whose admission is void.
    pub(crate) lapsed: BTreeSet<UserId>,
    pub(crate) doubts: BTreeMap<UserId, Doubt>,
    /// Inviters whose doubtful admissions are void unless they are witnessed.
    pub(super) distrusted: BTreeSet<Author>,
    pub(super) invitations: Invitations,
    pub(super) revoked: BTreeSet<Hash>,
    pub(super) why_out: Option<String>,
    pub(super) dismissed_by: Option<DeviceId>,
}

impl Roster {
    /// The team, unless this is a recovered device that has met nobody yet.
    pub fn team(&self) -> Option<TeamId> {
        self.team
    }

    /// Whether the log shows this device's user as admitted.
    pub fn joined(&self) -> bool {
        self.joined
    }

    /// Every user, removed ones too.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.members.values()
    }

    /// Every device, retired ones too.
    pub fn devices(&self) -> impl Iterator<Item = &Device> {
        self.devices.values()
    }

    /// One user, who may be removed.
    pub fn member(&self, user: UserId) -> Option<&Member> {
        self.members.get(&user)
    }

    /// One device, which may be retired.
    pub fn device(&self, device: DeviceId) -> Option<&Device> {
        self.devices.get(&device)
    }

    /// One device that is in the team now.
    pub fn active(&self, device: DeviceId) -> Option<&Device> {
        self.device(device).filter(|device| !device.retired)
    }

    /// A user's name, or their GUID if this edge has not heard of them.
    pub fn user_name(&self, user: UserId) -> String {
        self.member(user).map_or_else(|| user.to_string(), |member| member.name.clone())
    }

    /// A device's name, or the start of its id if this edge has not heard of it.
    pub fn device_name(&self, device: DeviceId) -> String {
        self.device(device).map_or_else(|| device.short(), |device| device.name.clone())
    }

    /// The user with this GUID, name or unique start of a GUID. A whole GUID need not be known.
    pub fn find_user(&self, text: &str) -> Result<UserId> {
        if let Ok(guid) = text.trim().parse() {
            return Ok(guid);
        }
        let known = self.members().map(|member| (member.id, &member.name[..]));
        let found = find(text, "user", "members", known)?;
        let namesakes = self.members().filter(|member| {
            is_called(&member.profile.name, text) && (!member.removed || member.id == found)
        });
        check_unique(text, "users", namesakes.map(|member| member.id.short()).collect())?;
        Ok(found)
    }

    /// The device with this name or unique start of an id.
    pub fn find_device(&self, text: &str) -> Result<DeviceId> {
        let namesakes = self.certificates.iter().filter(|(_, it)| is_called(&it.name, text));
        let shown = |it: &Author| format!("{} of {}", it.device.short(), self.user_name(it.user));
        check_unique(text, "devices", namesakes.map(|(author, _)| shown(author)).collect())?;
        find(text, "device", "devices", self.devices().map(|device| (device.id, &device.name[..])))
    }

    /// A user who is in the team and can be given access to files.
    pub(crate) fn file_user(&self, user: UserId) -> Option<&Member> {
        self.member(user).filter(|member| !member.removed && member.role.uses_files())
    }

    /// Whether the keys of what is open to all are kept from `user`: they are unconfirmed, and
    /// nobody but a device that is out can speak for them.
    pub fn is_held_back(&self, user: UserId) -> bool {
        self.doubts.get(&user).is_some_and(|doubt| !doubt.witnessed)
    }

    /// A user who gets the keys of what names them in its ACL. One who is held back after a removal
    /// does not, as that ACL may be from before the removal.
    pub(crate) fn named_user(&self, user: UserId) -> Option<&Member> {
        self.file_user(user).filter(|member| member.former.is_empty() || !self.is_held_back(user))
    }

    /// Whether `author` is a device of that user, and both are in the team now.
    pub(crate) fn is_current(&self, author: Author) -> bool {
        self.active(author.device).is_some_and(|device| device.user == author.user)
    }

    pub(crate) fn standing(&self, author: Author, chain: u32) -> Option<Standing> {
        let member =
            self.member(author.user).filter(|_| self.certificates.contains_key(&author))?;
        let cuts = self.cuts.iter().filter(|cut| cut.hits(author)).map(|cut| cut.seen.get(chain));
        let until =
            if self.lapsed.contains(&author.user) { 0 } else { cuts.min().unwrap_or(u64::MAX) };
        let former = Role::ALL.map(|role| {
            let is_higher = role.at_most(member.role) != role;
            let had = member.former.iter().filter(|(had, _)| *had == role && is_higher);
            had.map(|(_, seen)| seen.get(chain)).max().unwrap_or(0)
        });
        let cuts: Vec<_> =
            self.cuts.iter().filter(|cut| cut.hits(author)).map(|it| it.entry).collect();
        let cuts = (!cuts.is_empty()).then(|| Hash::of(&encode(&cuts)));
        Some(Standing { role: member.role, until, former, cuts })
    }

    /// The same, with the role that `author` had for the entry at `dot`.
    pub(crate) fn standing_at(&self, author: Author, dot: Dot) -> Option<Standing> {
        let standing = self.standing(author, dot.chain)?;
        let had = Role::ALL.into_iter().zip(standing.former).rfind(|it| dot.lamport <= it.1);
        Some(Standing { role: had.map_or(standing.role, |(role, _)| role), ..standing })
    }

    /// The removals and retirements that void the entry of `author` at `dot`.
    pub(crate) fn cuts_of(&self, author: Author, dot: Dot) -> Vec<Dot> {
        let cuts = self.cuts.iter().filter(|cut| cut.hits(author) && !cut.seen.covers(dot));
        cuts.map(|cut| cut.dot).collect()
    }

    /// The role in which `author` wrote the entry at `dot`, if that entry counts.
    pub(crate) fn role_at(&self, author: Author, dot: Dot) -> Option<Role> {
        self.standing_at(author, dot)
            .filter(|standing| dot.lamport <= standing.until)
            .map(|standing| standing.role)
    }
}

fn is_called(name: &str, text: &str) -> bool {
    name.to_lowercase() == text.trim().to_lowercase()
}

/// Which of two namesakes keeps the plain name can change as news comes, so it means neither.
fn check_unique(text: &str, what: &str, ids: Vec<String>) -> Result<()> {
    if ids.len() < 2 {
        return Ok(());
    }
    let (id, ids) = (if what == "users" { "GUID" } else { "id" }, ids.join(" or "));
    Err(Error::Invalid(format!("several {what} are called {text:?}; name one by {id} ({ids})")))
}

pub(super) fn find<'a, T: Copy + ToString>(
    text: &str,
    what: &str,
    listing: &str,
    known: impl Iterator<Item = (T, &'a str)>,
) -> Result<T> {
    let wanted = text.trim().to_lowercase();
    let mut fits = Vec::new();
    for (id, name) in known {
        let is_prefix = !wanted.is_empty() && id.to_string().starts_with(&wanted);
        if is_prefix || name.to_lowercase() == wanted {
            fits.push((id, is_prefix));
        }
    }
    // "ada" means the name. A long name that is also the start of another's id stays ambiguous.
    if wanted.len() < 6 && fits.iter().any(|(_, is_prefix)| !is_prefix) {
        fits.retain(|(_, is_prefix)| !is_prefix);
    }
    match fits[..] {
        [(id, _)] => Ok(id),
        [] => Err(Error::NotFound(format!(
            "this device knows no {what} {text:?}; see `packmule {listing}`"
        ))),
        _ => {
            Err(Error::Invalid(format!("{text:?} fits more than one {what}; give more of the id")))
        }
    }
}
