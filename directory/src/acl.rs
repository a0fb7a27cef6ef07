//! Who may read and write an rnode.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use packmule_bundle::UserId;
use serde::{Deserialize, Serialize};

use crate::{Error, Roster, error::Result};

/// The most users that one ACL names.
pub(crate) const MAX_USERS: usize = 1024;

/// What a user may do. Writing includes reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Right {
    /// Read files and list folders.
    Read,
    /// Also add, change, rename and delete.
    Write,
}

/// The users whom `WORLD` leaves out.
#[derive(Clone, Debug, Default, Eq)]
pub(crate) struct Guests(Option<Arc<BTreeSet<UserId>>>);

impl Guests {
    pub(crate) fn contains(&self, user: UserId) -> bool {
        self.0.as_ref().is_some_and(|guests| guests.contains(&user))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = UserId> {
        self.0.iter().flat_map(|guests| guests.iter().copied())
    }
}

impl FromIterator<UserId> for Guests {
    fn from_iter<T: IntoIterator<Item = UserId>>(users: T) -> Self {
        let users = BTreeSet::from_iter(users);
        Self((!users.is_empty()).then(|| Arc::new(users)))
    }
}

/// They are a fact about the team, so two ACLs never differ by them.
impl PartialEq for Guests {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// Whom an ACL lets in besides its owner. The default is nobody.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Grants {
    /// For every member of the team, later ones too, and for no guest.
    pub world: Option<Right>,
    /// For single users.
    pub users: BTreeMap<UserId, Right>,
}

impl Grants {
    /// Reads `OWNER`, `WORLD[:r|:rw]` or `USER[:r|:rw],...`. With no suffix the right is to read.
    pub fn parse(text: &str, roster: &Roster) -> Result<Self> {
        let mut grants = Self::default();
        for part in text.split(',').map(str::trim) {
            let (who, right) =
                part.split_once(':').map_or((part, "r"), |(who, right)| (who.trim(), right.trim()));
            let right = match &right.to_lowercase()[..] {
                "r" if !who.is_empty() => Right::Read,
                "rw" | "w" if !who.is_empty() => Right::Write,
                _ => {
                    return Err(Error::Invalid(format!(
                        "{text:?} is not an ACL; use OWNER, WORLD[:r|:rw] or USER[:r|:rw],..."
                    )));
                }
            };
            if who.eq_ignore_ascii_case("world") {
                grants.world = Some(right);
            } else if !who.eq_ignore_ascii_case("owner") {
                grants.users.insert(roster.find_user(who)?, right);
            }
        }
        Ok(grants)
    }

    /// Gives `user` at least `right`.
    pub(crate) fn add(&mut self, user: UserId, right: Right) {
        self.users.entry(user).and_modify(|had| *had = right.max(*had)).or_insert(right);
    }

    /// Applies the change from `from` to `to`. Where a concurrent change touched the same user,
    /// the lesser right holds, so no grant undoes a revocation that it had not seen.
    pub(crate) fn merged(&self, from: &Self, to: &Self) -> Self {
        let merge = |now: Option<Right>, from, to| match () {
            () if from == to => now,
            () if now == from => to,
            () => now.min(to),
        };
        let users: BTreeSet<_> = self.users.keys().chain(to.users.keys()).collect();
        let right = |grants: &Self, user| grants.users.get(user).copied();
        let users = users.into_iter().filter_map(|user| {
            Some((*user, merge(right(self, user), right(from, user), right(to, user))?))
        });
        Self { world: merge(self.world, from.world, to.world), users: users.collect() }
    }

    /// These rights, as far as `limit` gives them too.
    pub(crate) fn within(&self, limit: &Acl) -> Self {
        let most = |user: &UserId| limit.granted(*user);
        let users =
            self.users.iter().filter_map(|(user, right)| Some((*user, most(user)?.min(*right))));
        Self { world: self.world.min(limit.grants.world), users: users.collect() }
    }

    /// Those of these rights that `limit` gives in full.
    pub(crate) fn not_above(&self, limit: &Acl) -> Self {
        let mut users = self.users.clone();
        users.retain(|user, right| Some(*right) <= limit.granted(*user));
        Self { world: self.world.filter(|right| Some(*right) <= limit.grants.world), users }
    }
}

/// The access rules in force for an rnode.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Acl {
    /// Reads, writes and sets the ACL. `/` has none.
    pub owner: Option<UserId>,
    /// Everyone else.
    pub grants: Grants,
    /// Not stored. [`Rules`](crate::tree::Rules) fills it in.
    #[serde(skip)]
    pub(crate) guests: Guests,
}

impl Acl {
    /// One that is to be stored. It gives `WORLD` to guests too until it is read back.
    pub(crate) fn new(owner: Option<UserId>, grants: Grants) -> Self {
        Self { owner, grants, guests: Guests::default() }
    }

    /// What `user` may do, given that they are in the team and use files.
    pub fn right(&self, user: UserId) -> Option<Right> {
        (self.owner == Some(user)).then_some(Right::Write).max(self.granted(user))
    }

    fn granted(&self, user: UserId) -> Option<Right> {
        let world = self.grants.world.filter(|_| !self.guests.contains(user));
        world.max(self.grants.users.get(&user).copied())
    }

    /// The guests who may read.
    pub fn guests(&self) -> impl Iterator<Item = UserId> {
        self.guests.iter().filter(|guest| self.right(*guest).is_some())
    }

    pub(crate) fn writes(&self, user: UserId) -> bool {
        self.right(user) == Some(Right::Write)
    }

    /// Whether everyone who may read under `other` may read under this.
    pub fn admits_readers_of(&self, other: &Self) -> bool {
        (self.grants.world.is_some() || other.grants.world.is_none())
            && other.named().all(|user| self.right(user).is_some())
    }

    /// Whether nobody may do more under `other` than under this.
    pub(crate) fn includes(&self, other: &Self) -> bool {
        self.grants.world >= other.grants.world
            && other.named().all(|user| self.right(user) >= other.right(user))
    }

    /// How many may read, with the whole team counting as more than any list.
    pub(crate) fn breadth(&self) -> usize {
        match self.grants.world {
            Some(_) => usize::MAX / 2 + self.guests().count(),
            None => BTreeSet::from_iter(self.named()).len(),
        }
    }

    pub(crate) fn named(&self) -> impl Iterator<Item = UserId> {
        self.owner.into_iter().chain(self.grants.users.keys().copied())
    }

    /// This ACL, but with no more than `after` gives to those who had more `before`.
    pub(crate) fn narrowed_like(&self, before: &Self, after: &Self) -> Self {
        let limit = |before, after| if after < before { after } else { Some(Right::Write) };
        let limit_of = |user| limit(before.right(user), after.right(user));
        // Nobody can be left out of a right that the whole team has.
        let members = before.named().filter(|user| !self.guests.contains(*user));
        let limits = members.map(limit_of).chain([limit(before.grants.world, after.grants.world)]);
        let world = limits.fold(self.grants.world, Ord::min);
        let owner = match self.owner {
            Some(owner) if limit_of(owner) == Some(Right::Write) => Some(owner),
            _ => after.owner,
        };
        let users = self.named().chain(after.named()).filter_map(|user| {
            let right = self.right(user).min(limit_of(user))?;
            let is_covered = Some(right) <= world && !self.guests.contains(user);
            let is_needed = !is_covered && Some(user) != owner;
            (is_needed || self.grants.users.contains_key(&user)).then_some((user, right))
        });
        Self {
            owner,
            grants: Grants { world, users: users.collect() },
            guests: self.guests.clone(),
        }
    }
}
