//! Reading what a device shows its user, and picking paths from it.

use std::collections::BTreeMap;

use packmule_agent::{
    Client,
    api::{self, ErrorKind, Kind, Member, Select},
};

use super::{Answer, Player, unanswered};
use crate::sim::{
    model::{Access, Audience, RESULTS, Row, Screen, is_within, parent, without_suffixes},
    plan::{Content, Place, RowClass, Slot},
};

/// How often a listing is begun again because news came in the middle of it.
const ATTEMPTS: usize = 8;

impl Player {
    /// One state of the tree, as the user of `on` sees it. It is not yet shown to the model.
    pub(super) async fn look(&mut self, on: Slot) -> Option<Screen> {
        let last = self.devices.get_mut(&on)?.screen.take();
        let steady = self.call(on, async |client| {
            let mut heads = client.status().await?.log.heads;
            if let Some(screen) = last.filter(|screen| screen.heads == heads.to_string()) {
                return Ok(Some(screen));
            }
            for _ in 0..ATTEMPTS {
                let screen = self.list(client).await;
                let before = std::mem::replace(&mut heads, client.status().await?.log.heads);
                if before == heads {
                    return Ok(Some(Screen { heads: heads.to_string(), ..screen? }));
                }
            }
            Ok(None)
        });
        let (steady, device) = (steady.await, self.devices.get_mut(&on)?);
        let error = match steady {
            Ok(screen) => return Some(device.screen.insert(screen?).clone()),
            Err(error) => error,
        };
        let is_excused = [ErrorKind::NotYet, ErrorKind::Denied].contains(&error.kind)
            || !device.is_running()
            || device.is_shaken;
        if !is_excused {
            let kind = match () {
                () if error == unanswered() => "command-hangs",
                () if device.is_full => "full-disk-stops-listing",
                () => "listing-fails",
            };
            self.model.report("K1", kind, format!("d{on} cannot list its files: {error}"));
        }
        None
    }

    /// Has each user look at what a merge has made, before later commands cover it up.
    pub(super) async fn look_after_merge(&mut self) {
        if !std::mem::take(&mut self.may_have_merged) {
            return;
        }
        let slots = self.slots(|it| it.is_running() && self.users[&it.user].role.uses_files());
        let readers: BTreeMap<_, _> = slots.iter().map(|on| (self.devices[on].user, *on)).collect();
        for on in readers.into_values() {
            if let Some(screen) = self.look(on).await {
                self.model.see(self.devices[&on].original, &screen);
            }
        }
    }

    async fn list(&self, client: &Client) -> Answer<Screen> {
        let (home, members) = (client.entry("").await?.path.to_string(), client.members().await?);
        let mut screen = Screen { home, ..Screen::default() };
        for entry in everything(client).await? {
            let path = entry.path.to_string();
            // Those that a device made while it was being retired are on the shelf.
            if is_within(&path, RESULTS) || is_within(&path, "/shelved") && path.ends_with(".out") {
                continue;
            }
            let mut row = Row {
                path,
                is_deleted: entry.deleted,
                is_conflict: entry.conflict,
                ..Row::default()
            };
            if entry.kind != Kind::Folder {
                let versions = client.versions(&entry.path).await?.collect().await?;
                row.versions = versions.iter().map(|version| Content(version.size)).collect();
                row.content = Some(Content(entry.size));
            }
            if !entry.deleted && !is_built_in(&row.path) && !is_within(&row.path, "/shelved") {
                row.access = Some(self.access(&client.getfacl(&entry.path).await?, &members));
            }
            screen.rows.push(row);
        }
        Ok(screen)
    }

    fn access(&self, access: &api::Access, members: &[Member]) -> Access {
        let named = access.acl.split(',').filter_map(|grant| Some(grant.split_once(':')?.0));
        let mut readers = Audience::default();
        for name in named.map(str::to_owned).chain(access.owner.map(|owner| owner.to_string())) {
            let member = members.iter().find(|member| member.name == name);
            let guid = member.map_or(name, |member| member.guid.to_string());
            let user = self.users.iter().find(|(_, user)| user.guid.to_string().starts_with(&guid));
            readers = readers.with(match user {
                Some((user, _)) => Audience::only(*user),
                None if guid == "WORLD" => self.members,
                None => Audience::default(),
            });
        }
        Access { readers, is_inherited: access.inherited }
    }
}

/// `ls -R --deleted /`
async fn everything(client: &Client) -> Answer<Vec<api::Entry>> {
    let mut select = Select::from("/");
    select.deleted = true;
    client.ls_recursive(select).await?.collect().await
}

/// Whether it is a folder that only gathers others.
fn is_built_in(path: &str) -> bool {
    ["/home", "/shared", "/shelved"].contains(&path)
        || path.strip_prefix("/shared/").is_some_and(|owner| !owner.contains('/'))
}

/// The absolute path of `place`, which from now on names that path whatever else is listed.
pub(super) fn resolve(place: &mut Place, screen: &Screen, recent: &[String]) -> Option<String> {
    let path = match place {
        Place::Path(path) if path.is_empty() => screen.home.clone(),
        Place::Path(path) if !path.starts_with('/') => format!("{}/{path}", screen.home),
        Place::Path(path) => path.clone(),
        Place::Row { class, nth, name } => {
            let path = &pick(screen, *class, *nth)?.path;
            let path = name.as_ref().map_or(path.clone(), |name| format!("{path}/{name}"));
            without_suffixes(&path)
        }
        Place::Recent { back, up } => {
            let path = recent.iter().rev().filter(|it| screen.live_row(it).is_some()).nth(*back)?;
            // With no step up it is a file, and otherwise the first step leads to a folder.
            let is_folder = screen.row(path).is_some_and(|row| row.content.is_none());
            match up.checked_sub(usize::from(is_folder)) {
                Some(up) => without_suffixes((0..up).fold(&**path, |path, _| parent(path))),
                None => without_suffixes(&screen.files(path).next()?.0.path),
            }
        }
    };
    *place = Place::Path(path.clone());
    let row = |path: &str| screen.rows.iter().find(|row| without_suffixes(&row.path) == path);
    let in_folder = || {
        let (folder, name) = path.rsplit_once('/')?;
        Some(format!("{}/{name}", row(folder)?.path))
    };
    Some(row(&path).map(|row| row.path.clone()).or_else(in_folder).unwrap_or(path.clone()))
}

fn pick(screen: &Screen, class: RowClass, nth: usize) -> Option<&Row> {
    let fits = |row: &&Row| match class {
        RowClass::Deleted => row.is_deleted,
        _ if row.is_deleted => false,
        RowClass::File => row.content.is_some(),
        RowClass::Folder => {
            row.content.is_none() && !is_built_in(&row.path) && row.path != screen.home
        }
        RowClass::Conflict => row.is_conflict,
    };
    let rows: Vec<_> = screen.rows.iter().filter(fits).collect();
    match rows.len() {
        0 if class == RowClass::Conflict => pick(screen, RowClass::File, nth),
        0 => None,
        len => Some(rows[nth % len]),
    }
}
