//! Whether a path still means what a writer takes it to mean.
//!
//! Someone else can move or delete a private folder, or one above it. Its path then leads nowhere
//! or to another folder, and a write there could reach more readers than it used to. So a path is
//! followed both as it is and as it was, and the write is refused until its user has chosen.

use packmule_bundle::UserId;

use super::{Item, View, When, join};
use crate::{
    Acl, Error, NodeId,
    error::Result,
    tables::{CHILDREN, NARROWED, VACATED, WANTED},
    tree::Vacated,
};

/// A path that is about to be written to, and need not exist.
#[derive(Clone)]
pub struct Destination {
    path: Vec<u8>,
    item: Option<Item>,
    /// What a write there would come under.
    acl: Acl,
    meanings: Vec<Meaning>,
    /// What a missing folder on the way meant, if the write would make it anew with more readers.
    on_the_way: Option<Meaning>,
}

/// What a path meant until another user changed that.
#[derive(Clone)]
struct Meaning {
    /// Where the path led, unless it went beyond what existed.
    node: Option<NodeId>,
    acl: Acl,
    change: Vacated,
    /// The path at which `acl` began to apply, and its rnode then. `None` once the user has chosen.
    source: Option<(Vec<u8>, NodeId)>,
}

impl Destination {
    /// Its absolute path.
    pub fn path(&self) -> &[u8] {
        &self.path
    }

    /// Takes it that the user has chosen who may read here. What lies below is still checked.
    pub fn confirm(&mut self) {
        self.meanings.iter_mut().for_each(|meaning| meaning.source = None);
    }
}

impl View<'_> {
    /// Follows `path` as it is now and as it was.
    pub fn destination(&self, path: &[u8]) -> Result<Destination> {
        let root = self.root(When::Now);
        let (path_of_root, acl) = (root.path.clone(), self.acl(&root)?.0);
        let (meanings, on_the_way) = (Vec::new(), None);
        let top = Destination { path: path_of_root, item: Some(root), acl, meanings, on_the_way };
        self.absolute(path)?.iter().try_fold(top, |folder, name| self.destination_in(&folder, name))
    }

    /// Goes one name further.
    pub fn destination_in(&self, folder: &Destination, name: &[u8]) -> Result<Destination> {
        let item = match folder.item.as_ref().map(|item| self.child(item, name)) {
            Some(Err(error @ (Error::Io(_) | Error::Damaged(_)))) => return Err(error),
            // The write itself reports whatever else is in its way.
            found => found.and_then(|found| found.ok().flatten()),
        };
        let (path, nodes) = (join(&folder.path, name), item.as_ref().map_or(&[][..], Item::nodes));
        let mut meanings = Vec::new();
        for &parent in folder.item.iter().flat_map(Item::nodes) {
            for (id, change) in self.displaced(parent, name, nodes)? {
                let source = Some((path.clone(), id));
                let own = change.acl.clone().map(|acl| self.rules().with_guests(acl));
                let acl = own.unwrap_or_else(|| folder.acl.clone());
                let above = Meaning { node: None, acl, change, source };
                meanings.push(self.descend(above, id, &path)?);
            }
        }
        for above in &folder.meanings {
            let children = above.node.map(|parent| self.bearers(parent, name)).transpose()?;
            let children = children.unwrap_or_default();
            meanings.extend(children.is_empty().then(|| Meaning { node: None, ..above.clone() }));
            for id in children.into_iter().filter(|id| !nodes.contains(id)) {
                meanings.push(self.descend(above.clone(), id, &path)?);
            }
        }
        if !meanings.is_empty() {
            let chosen = self.last_chosen(nodes)?;
            meanings
                .iter_mut()
                .filter(|it| chosen > it.change.lamport)
                .for_each(|it| it.source = None);
        }
        let acl = match &item {
            Some(item) => self.acl(item)?.0,
            None => folder.acl.clone(),
        };
        let on_the_way = self.narrower_meaning(folder).filter(|_| folder.item.is_none()).cloned();
        Ok(Destination { path, item, acl, meanings, on_the_way })
    }

    fn narrower_meaning<'d>(&self, destination: &'d Destination) -> Option<&'d Meaning> {
        let is_narrower = |meaning: &&Meaning| {
            meaning.source.is_some()
                && meaning.acl.right(self.me()).is_some()
                && !meaning.acl.admits_readers_of(&destination.acl)
        };
        destination.meanings.iter().find(is_narrower).or(destination.on_the_way.as_ref())
    }

    /// Refuses if a write at `destination` would have more readers than the path used to give.
    pub fn check_destination(&self, destination: &Destination) -> Result<()> {
        match self.narrower_meaning(destination) {
            Some(Meaning { source: Some((path, node)), change, .. }) => {
                Err(self.refusal(path, *node, change.by)?)
            }
            _ => Ok(()),
        }
    }

    /// The same for `name` in `folder`. It is quick in a folder where nothing has changed names.
    pub fn check_destination_in(&self, folder: &Destination, name: &[u8]) -> Result<()> {
        let mut is_plain = folder.meanings.is_empty();
        for parent in folder.item.iter().flat_map(Item::nodes) {
            is_plain &= self.rows.scan(&VACATED, parent)?.next().is_none();
        }
        if is_plain { Ok(()) } else { self.check_destination(&self.destination_in(folder, name)?) }
    }

    fn refusal(&self, path: &[u8], node: NodeId, by: UserId) -> Result<Error> {
        let (path, by) = (String::from_utf8_lossy(path), self.roster().user_name(by));
        let fate = match self.locate(node)? {
            Some(item) => format!("is now {}", item.shown()),
            None => "was deleted or put out of your reach".into(),
        };
        let choose = match self.rules().node(node)?.is_some_and(|node| node.folder) {
            true => format!("first run `packmule mkdir {path} --acl ACL`"),
            false => "use `packmule put --acl ACL`".into(),
        };
        Ok(Error::Denied(format!(
            "more people can read {path} than before: after a change by {by}, what had that path \
             {fate}. To write at {path} all the same, {choose}, with OWNER for only you or INHERIT \
             for all who read its folder"
        )))
    }

    /// `above`, carried on to the rnode `id`, which had `path`.
    fn descend(&self, mut above: Meaning, id: NodeId, path: &[u8]) -> Result<Meaning> {
        let Some(node) = self.rules().node(id)? else { return Ok(above) };
        if let Some(acl) = node.acl {
            (above.acl, above.source) = (acl, Some((path.to_vec(), id)));
        }
        node.shares.into_iter().for_each(|(user, right)| above.acl.grants.add(user, right));
        // A user who was shut out before the path changed may still take it to be as it was.
        if above.acl.right(self.me()).is_none()
            && let Some((_, before)) = self.last_shut_out(id)?
        {
            above.acl = before;
        }
        Ok(Meaning { node: Some(id), ..above })
    }

    /// The Lamport time of the last narrowing of `id` before which the user had a right there, and
    /// the access until then.
    fn last_shut_out(&self, id: NodeId) -> Result<Option<(u64, Acl)>> {
        for row in self.rows.scan(&NARROWED, &id)?.rev() {
            let (_, (dot, before)) = row?;
            let before = self.rules().with_guests(before);
            if before.right(self.me()).is_some() {
                return Ok(Some((dot.lamport, before)));
            }
        }
        Ok(None)
    }

    /// The rnodes that lost `name` in `parent` through another user: by a move, a delete, a
    /// clash with `current`, or by being closed to this user.
    fn displaced(
        &self,
        parent: NodeId,
        name: &[u8],
        current: &[NodeId],
    ) -> Result<Vec<(NodeId, Vacated)>> {
        let mut displaced = self.vacated_by_others(parent, name)?;
        let winner = current.first().map(|id| self.rules().node(*id)).transpose()?.flatten();
        let named = winner.map(|node| node.named).unwrap_or_default();
        let rivals = if current.is_empty() { Vec::new() } else { self.live_bearers(parent, name)? };
        for id in rivals.into_iter().filter(|id| !current.contains(id)) {
            let Some(loser) = self.rules().node(id)? else { continue };
            let acl = self.rules().acl(id)?;
            let change = match acl.right(self.me()) {
                None => acl.owner.zip(self.last_shut_out(id)?.map(|(lamport, _)| lamport)),
                Some(_) => named.by.map(|by| (by, loser.named.lamport.max(named.lamport))),
            };
            let change = change.filter(|(by, _)| *by != self.me());
            displaced.extend(change.map(|(by, lamport)| (id, Vacated { by, lamport, acl: None })));
        }
        displaced.retain(|(id, _)| !current.contains(id));
        Ok(displaced)
    }

    /// The rnodes that have `name` in `parent`, or had it until another user changed that.
    fn bearers(&self, parent: NodeId, name: &[u8]) -> Result<Vec<NodeId>> {
        let mut bearers = self.live_bearers(parent, name)?;
        bearers.extend(self.vacated_by_others(parent, name)?.into_iter().map(|(id, _)| id));
        Ok(bearers)
    }

    fn live_bearers(&self, parent: NodeId, name: &[u8]) -> Result<Vec<NodeId>> {
        let mut bearers = Vec::new();
        for tag in self.tags(parent, name)? {
            for row in self.rows.scan(&CHILDREN, &(parent, false, tag))? {
                bearers.push(row?.0.3);
            }
        }
        Ok(bearers)
    }

    fn vacated_by_others(&self, parent: NodeId, name: &[u8]) -> Result<Vec<(NodeId, Vacated)>> {
        let mut vacated = Vec::new();
        for tag in self.tags(parent, name)? {
            for row in self.rows.scan(&VACATED, &(parent, tag))? {
                let ((_, _, id), change) = row?;
                vacated.extend((change.by != self.me()).then_some((id, change)));
            }
        }
        Ok(vacated)
    }

    /// The Lamport time at which this user last named, restored or set anything on `nodes`.
    fn last_chosen(&self, nodes: &[NodeId]) -> Result<u64> {
        let mut last = 0;
        for &id in nodes {
            let named = self.rules().node(id)?.map(|node| node.named).unwrap_or_default();
            last = last.max(if named.by == Some(self.me()) { named.lamport } else { 0 });
            for row in self.rows.scan(&WANTED, &id)? {
                let (_, want) = row?;
                last = last.max(if want.by == self.me() { want.lamport } else { 0 });
            }
        }
        Ok(last)
    }
}
