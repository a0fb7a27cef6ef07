//! Finding a name in a folder, and going through all of them.

use std::{collections::BTreeMap, ops::ControlFlow, sync::Arc};

use packmule_bundle::Key;

use super::{
    Item, Spot, View, When, join,
    names::{Found, SUFFIX},
};
use crate::{
    Error, NodeId,
    error::Result,
    keys::{KeyRef, tag},
    tables::{CHILDREN, FORMER, PASTS},
    tree::{Life, Node, Tag},
};

/// A key of [`CHILDREN`].
type Child = (NodeId, bool, Tag, NodeId);

/// Where the next [page](View::page) of a folder starts.
#[derive(Clone, Copy)]
pub struct Cursor(Child);

impl View<'_> {
    /// The item with `name` in `folder`.
    pub fn child(&self, folder: &Item, name: &[u8]) -> Result<Option<Item>> {
        let path = join(&folder.path, name);
        let mut hidden = false;
        match &folder.spot {
            Spot::File { .. } => return Err(Error::NotAFolder(folder.shown())),
            Spot::Folder(_) if !matches!(folder.when, When::At(_)) => {
                if let Some(item) =
                    self.built_in(folder, true)?.into_iter().find(|item| item.path == path)
                {
                    return Ok(Some(item));
                }
                let tagged = self.tagged(folder, name)?;
                let items = self.items(folder, name, self.named(&tagged, name)?, false)?;
                if let Some(item) = items.into_iter().find(|item| item.path == path) {
                    return Ok(Some(item));
                }
                for id in tagged {
                    hidden |= self
                        .rules()
                        .node(id)?
                        .is_some_and(|node| node.life == Life::Live && !self.may_read(&node));
                }
                // Only a listing shows what a suffix stands for.
                if !hidden && !name.windows(SUFFIX.len()).any(|part| part == SUFFIX) {
                    return Ok(None);
                }
            }
            Spot::Homes => {
                hidden = self.roster().members().any(|member| member.name.as_bytes() == name)
            }
            _ => {}
        }
        let mut found = None;
        self.each(folder, |item| {
            found = Some(item).filter(|item| item.path == path);
            Ok::<_, Error>(if found.is_some() {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            })
        })?;
        if found.is_none() && hidden {
            return Err(Error::Denied(format!(
                "you have no access to {}; ask its owner to share it",
                String::from_utf8_lossy(&path)
            )));
        }
        Ok(found)
    }

    /// Visits the items in `folder` that the user may read, in no order.
    pub fn each<E: From<Error>>(
        &self,
        folder: &Item,
        mut visit: impl FnMut(Item) -> Result<ControlFlow<()>, E>,
    ) -> Result<(), E> {
        let mut visit_all = |items: Vec<Item>| {
            for item in items {
                if visit(item)?.is_break() {
                    return Ok(true);
                }
            }
            Ok::<_, E>(false)
        };
        let nodes = match (&folder.spot, folder.when) {
            (Spot::File { .. }, _) => return Err(Error::NotAFolder(folder.shown()).into()),
            (Spot::Folder(_), When::At(time)) => {
                let mut items = self.built_in(folder, false)?;
                items.extend(self.grouped(folder, self.children_at(self.listed(folder), time)?)?);
                return visit_all(items).map(drop);
            }
            (Spot::Folder(_), _) => self.listed(folder),
            _ => return visit_all(self.gathered(folder)?).map(drop),
        };
        if visit_all(self.built_in(folder, false)?)? {
            return Ok(());
        }
        for &parent in nodes {
            let key = self.only_key(folder)?;
            for row in self.children(parent, None, folder.when)? {
                let (child, is_alone) = row?;
                if visit_all(self.led_by(folder, child, key.as_ref().filter(|_| is_alone))?)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// About `limit` of the items that [`each`](Self::each) visits, and where the rest start. A
    /// slow reader so holds no view open, and sees each item once that stays as it is meanwhile.
    pub fn page(
        &self,
        folder: &Item,
        from: Option<Cursor>,
        limit: usize,
    ) -> Result<(Vec<Item>, Option<Cursor>)> {
        self.page_counting(folder, from, limit, &mut 0)
    }

    /// As [`page`](Self::page). It adds to `unopened` the names that it had to leave out: the user
    /// may read them, but their keys have not reached this device.
    pub fn page_counting(
        &self,
        folder: &Item,
        from: Option<Cursor>,
        limit: usize,
        unopened: &mut u64,
    ) -> Result<(Vec<Item>, Option<Cursor>)> {
        let (Spot::Folder(_), When::Now | When::WithDeleted) = (&folder.spot, folder.when) else {
            let mut items = Vec::new();
            self.each(folder, |item| {
                items.push(item);
                Ok::<_, Error>(ControlFlow::Continue(()))
            })?;
            *unopened += self.unopened(folder)?;
            return Ok((items, None));
        };
        let mut items = if from.is_none() { self.built_in(folder, false)? } else { Vec::new() };
        let mut from = from.map(|Cursor(key)| key);
        for &parent in self.listed(folder) {
            let start = from.take_if(|child| child.0 == parent);
            if from.is_some() {
                continue;
            }
            let key = self.only_key(folder)?;
            for row in self.children(parent, start, folder.when)? {
                let (child @ (.., id), is_alone) = row?;
                if items.len() >= limit {
                    return Ok((items, Some(Cursor(child))));
                }
                let led = self.led_by(folder, child, key.as_ref().filter(|_| is_alone))?;
                *unopened += u64::from(led.is_empty() && self.is_unopened(id, folder.when)?);
                items.extend(led);
            }
        }
        Ok((items, None))
    }

    /// The children of `parent` from `start` on, each with whether it is sure that no other has its
    /// tag. Those that have one tag are neighbours, if all of them are live or all deleted.
    fn children(
        &self,
        parent: NodeId,
        start: Option<Child>,
        when: When,
    ) -> Result<impl Iterator<Item = Result<(Child, bool)>>> {
        let is_mixed = when != When::Now
            && self.rows.scan(&CHILDREN, &(parent, true))?.next().is_some()
            && self.rows.scan(&CHILDREN, &(parent, false))?.next().is_some();
        let first = start.unwrap_or((parent, false, Tag::default(), NodeId::ROOT));
        let rows = match when {
            When::Now => self.rows.scan_from(&CHILDREN, &(parent, false), &first)?,
            _ => self.rows.scan_from(&CHILDREN, &parent, &first)?,
        };
        // The row before `start` is not known, so it is taken to have the same tag.
        let (mut rows, mut last) = (rows.peekable(), start.map(|child| child.2));
        Ok(std::iter::from_fn(move || {
            Some(rows.next()?.map(|(child @ (_, _, tag, _), ())| {
                let is_first = last.replace(tag) != Some(tag);
                let is_last =
                    rows.peek().is_none_or(|next| next.as_ref().is_ok_and(|it| it.0.2 != tag));
                (child, is_first && is_last && !is_mixed)
            }))
        }))
    }

    /// The key of `folder`, if it is one rnode with one key, so that a name has one tag there.
    fn only_key(&self, folder: &Item) -> Result<Option<Key>> {
        let &[id] = folder.nodes() else { return Ok(None) };
        match self.rules().shared(id)?.as_deref().map(|node| &node.keys[..]) {
            // A locked device fails only once it has a name to open.
            Some(&[(key, _)]) if self.check_unlocked().is_ok() => self.key(KeyRef(id, key)),
            _ => Ok(None),
        }
    }

    /// The items of the name that a child has, if it is the first with that name. A listing so needs
    /// no memory of what it has passed. With the folder's [`only_key`](Self::only_key), given for a
    /// child that is alone with its tag, it needs no search for others either.
    fn led_by(&self, folder: &Item, child: Child, key: Option<&Key>) -> Result<Vec<Item>> {
        let (_, _, own_tag, id) = child;
        let Some((name, found)) = self.readable(id, self.rules().shared(id)?)? else {
            return Ok(Vec::new());
        };
        let is_alone = key.is_some_and(|key| tag(key, &name) == own_tag);
        let tagged = if is_alone { vec![id] } else { self.tagged(folder, &name)? };
        if tagged == [id] {
            return self.items(folder, &name, vec![found], false);
        }
        let named = self.named(&tagged, &name)?;
        match named.iter().position(|other| other.id == id) {
            Some(0) => self.items(folder, &name, named, false),
            Some(_) => Ok(Vec::new()),
            // Its tag is not that of its name, so no lookup would find it there.
            None => self.items(folder, &name, vec![found], true),
        }
    }

    /// The rnodes in `folder` that have the tag of `name`.
    pub(super) fn tagged(&self, folder: &Item, name: &[u8]) -> Result<Vec<NodeId>> {
        let mut tagged = Vec::new();
        for &parent in folder.nodes() {
            for tag in self.tags(parent, name)? {
                for deleted in
                    [false, true].into_iter().filter(|deleted| !deleted || folder.when != When::Now)
                {
                    for row in self.rows.scan(&CHILDREN, &(parent, deleted, tag))? {
                        tagged.push(row?.0.3);
                    }
                }
            }
        }
        Ok(tagged)
    }

    /// The tags of `name` under each key of `parent` that this device has.
    pub(super) fn tags(&self, parent: NodeId, name: &[u8]) -> Result<Vec<Tag>> {
        let mut tags = Vec::new();
        for &(key, _) in self.rules().shared(parent)?.iter().flat_map(|node| &node.keys) {
            tags.extend(self.key(KeyRef(parent, key))?.map(|key| tag(&key, name)));
        }
        Ok(tags)
    }

    /// The rows that the rnode `id` has in `folder`: several for a file in conflict.
    pub fn rows_of(&self, folder: &Item, id: NodeId) -> Result<Vec<Item>> {
        let mut rows = self.namesakes(folder, id)?;
        rows.retain(|row| row.nodes().contains(&id));
        Ok(rows)
    }

    /// The rows in `folder` of all the rnodes that have the name of `id`.
    pub fn namesakes(&self, folder: &Item, id: NodeId) -> Result<Vec<Item>> {
        let Some(name) = self.own_name(id)? else { return Ok(Vec::new()) };
        self.items(folder, &name, self.named(&self.tagged(folder, &name)?, &name)?, false)
    }

    fn named(&self, tagged: &[NodeId], name: &[u8]) -> Result<Vec<Found>> {
        let mut named = Vec::new();
        for &id in tagged {
            named.extend(
                self.readable(id, self.rules().shared(id)?)?
                    .filter(|(own, _)| own == name)
                    .map(|(_, found)| found),
            );
        }
        Ok(named)
    }

    /// For an rnode in a folder that the user may read.
    fn may_read(&self, node: &Node) -> bool {
        node.acl.as_ref().is_none_or(|acl| acl.right(self.me()).is_some())
    }

    pub(super) fn readable(
        &self,
        id: NodeId,
        node: Option<Arc<Node>>,
    ) -> Result<Option<(Vec<u8>, Found)>> {
        let Some(node) = node.filter(|node| self.may_read(node)) else { return Ok(None) };
        let Some(link) = &node.link else { return Ok(None) };
        Ok(self.name(id, link)?.map(|name| (name, Found { id, node })))
    }

    pub(super) fn grouped(&self, folder: &Item, found: Vec<(Vec<u8>, Found)>) -> Result<Vec<Item>> {
        let mut names = BTreeMap::<_, Vec<_>>::new();
        found.into_iter().for_each(|(name, found)| names.entry(name).or_default().push(found));
        let mut items = Vec::new();
        for (name, found) in names {
            items.extend(self.items(folder, &name, found, false)?);
        }
        Ok(items)
    }

    fn children_at(&self, parents: &[NodeId], time: i64) -> Result<Vec<(Vec<u8>, Found)>> {
        let mut candidates = std::collections::BTreeSet::new();
        for parent in parents {
            self.rows
                .scan(&CHILDREN, parent)?
                .try_for_each(|row| row.map(|(key, ())| _ = candidates.insert(key.3)))?;
            self.rows
                .scan(&FORMER, parent)?
                .try_for_each(|row| row.map(|(key, ())| _ = candidates.insert(key.1)))?;
        }
        let mut children = Vec::new();
        for id in candidates {
            let Some(mut node) = self.rules().node(id)?.filter(|node| node.created <= time) else {
                continue;
            };
            // Access is as it is now, wherever the rnode has moved to.
            if node.life == Life::Hidden || self.right(id)?.is_none() {
                continue;
            }
            let mut pasts = self.rows.scan(&PASTS, &id)?;
            if let Some((_, past)) = pasts
                .find(|row| row.as_ref().map_or(true, |(_, past)| past.until > time))
                .transpose()?
            {
                node.link = Some(past.link);
                node.life = if past.live { Life::Live } else { Life::Hidden };
            }
            if node.life == Life::Live
                && node.parent().is_some_and(|parent| parents.contains(&parent))
            {
                children.extend(self.readable(id, Some(node.into()))?);
            }
        }
        Ok(children)
    }
}
