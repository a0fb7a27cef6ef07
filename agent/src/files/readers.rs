//! Comparing who can read two things.

use std::collections::BTreeSet;

use packmule_bundle::UserId;
use packmule_directory::{Acl, Item, View, When};
use serde::{Deserialize, Serialize};

use crate::api::{Error, Result};

/// Those whom an ACL lets read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Readers {
    /// Every member, later ones too.
    Team,
    Users(BTreeSet<UserId>),
    /// Those members, and these guests.
    WithGuests(Box<Self>, BTreeSet<UserId>),
}

impl Readers {
    pub(crate) fn of(view: &View, item: &Item) -> Result<Self> {
        Ok(Self::from(&view.acl(item)?.0))
    }

    /// Whether each of these is also among `others`.
    pub(crate) fn are_among(&self, others: &Self) -> bool {
        match (self, others) {
            (Self::WithGuests(members, guests), Self::WithGuests(others, other_guests)) => {
                members.are_among(others) && guests.is_subset(other_guests)
            }
            (Self::WithGuests(..), _) => false,
            (_, Self::WithGuests(others, _)) => self.are_among(others),
            (_, Self::Team) => true,
            (Self::Team, Self::Users(_)) => false,
            (Self::Users(these), Self::Users(others)) => these.is_subset(others),
        }
    }
}

impl From<&Acl> for Readers {
    fn from(acl: &Acl) -> Self {
        let (guests, named) = (BTreeSet::from_iter(acl.guests()), acl.grants.users.keys().copied());
        let members = match acl.grants.world {
            Some(_) => Self::Team,
            None => Self::Users(named.chain(acl.owner).filter(|it| !guests.contains(it)).collect()),
        };
        if guests.is_empty() { members } else { Self::WithGuests(members.into(), guests) }
    }
}

/// A folder as a long write found it at its start.
#[derive(Clone)]
pub(crate) struct Target {
    folder: Item,
    readers: Readers,
}

impl Target {
    pub(crate) fn new(view: &View, folder: &Item) -> Result<Self> {
        Ok(Self { folder: folder.clone(), readers: Readers::of(view, folder)? })
    }

    /// Fails if its path has come to mean another folder, or more people can read it.
    pub(crate) fn check(&self, view: &View) -> Result<()> {
        let now = view.resolve(self.folder.path(), When::Now)?;
        if now.nodes().iter().any(|node| self.folder.nodes().contains(node))
            && Readers::of(view, &now)?.are_among(&self.readers)
        {
            return Ok(());
        }
        Err(Error::failed(format!("{} was moved or shared meanwhile", self.folder.shown())))
    }
}
