//! A folder in the order of its keys, a page at a time. A key is a name, with a `/` after that of a
//! folder, so a walk in this order gives whole paths in the order of their bytes.
//!
//! The index has names only sealed, and so in no order. Those of a large folder are sorted once,
//! and kept up to date in memory for a while. They are only candidates: each is looked up anew.

use std::{
    collections::BTreeSet,
    ops::{Bound, ControlFlow},
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_directory::{Changes, Item, NodeId, View};
use packmule_env::{task, time};

use super::{Found, find};
use crate::{
    api::{Entry, Error, ErrorKind, PageRequest, Result, Select, page_key},
    state::{Local, replica::Subscription, tasks::lock},
};

const MAX_PAGE: usize = 10_000;
/// A folder of up to this many names is sorted for each page.
const SMALL: usize = 2000;
/// Names that are read from one view of the directory.
const RUN: usize = 16_000;
/// The memory for all kept names, which is enough for a million of 100 bytes.
const MAX_BYTES: usize = 160 << 20;
/// What a name takes beside its own bytes.
const OVERHEAD: usize = 48;
const MAX_FOLDERS: usize = 16;
const KEPT_FOR: Duration = Duration::from_secs(600);

/// The large folders that were listed lately, the latest last.
#[derive(Default)]
pub(crate) struct SortedFolders(Mutex<Vec<Arc<Slot>>>);

struct Slot {
    nodes: Vec<NodeId>,
    sorted: Mutex<Option<Sorted>>,
}

struct Sorted {
    keys: BTreeSet<Box<[u8]>>,
    bytes: usize,
    changes: Subscription,
}

fn key(item: &Item) -> Box<[u8]> {
    page_key(item.name(), item.is_folder()).into()
}

impl SortedFolders {
    /// This blocks.
    pub(crate) fn page(self: &Arc<Self>, local: &Local, asked: &PageRequest) -> Result<Vec<Entry>> {
        let small = local.replica.read_blocking(|view| {
            let folder = folder(view, asked)?;
            if !lock(&self.0).iter().any(|slot| slot.nodes == folder.nodes())
                && let (mut items, None) = names(view, &folder, None, SMALL)?
            {
                items.retain(|item| asked.takes(&key(item)));
                items.sort_by_cached_key(key);
                return entries(view, asked, items.into_iter().map(Ok)).map(Ok);
            }
            Ok(Err(folder))
        })?;
        small.or_else(|folder| self.page_of_large(local, &folder, asked))
    }

    fn page_of_large(
        self: &Arc<Self>,
        local: &Local,
        top: &Item,
        asked: &PageRequest,
    ) -> Result<Vec<Entry>> {
        let slot = self.slot(top);
        let mut kept = lock(&slot.sorted);
        loop {
            let is_fresh = kept.is_none();
            let mut sorted = kept.take().map_or_else(|| self.sort(local, top), Ok)?;
            // The view has to be no older than the changes.
            let changes = sorted.changes.take().unwrap_or_default();
            let (page, is_current) = local.replica.read_blocking(|view| {
                let folder = folder(view, asked)?;
                let is_current =
                    folder.nodes() == top.nodes() && sorted.follow(view, &folder, &changes)?;
                // Names that were sorted during this call are as good as any listing's.
                let page = (is_current || is_fresh).then(|| sorted.page(view, &folder, asked));
                Ok((page.transpose()?, is_current))
            })?;
            *kept = is_current.then_some(sorted);
            if let Some(page) = page {
                return Ok(page);
            }
        }
    }

    fn slot(self: &Arc<Self>, folder: &Item) -> Arc<Slot> {
        let mut slots = lock(&self.0);
        let known = slots.iter().position(|slot| slot.nodes == folder.nodes());
        let slot = known.map(|at| slots.remove(at)).unwrap_or_else(|| {
            let slot = Arc::new(Slot { nodes: folder.nodes().into(), sorted: Mutex::default() });
            let (all, this) = (Arc::downgrade(self), Arc::downgrade(&slot));
            task::spawn(async move {
                time::sleep(KEPT_FOR).await;
                all.upgrade()
                    .inspect(|all| lock(&all.0).retain(|it| Arc::as_ptr(it) != this.as_ptr()));
            });
            slot
        });
        slots.push(slot.clone());
        let excess = slots.len().saturating_sub(MAX_FOLDERS);
        slots.drain(..excess);
        slot
    }

    fn sort(&self, local: &Local, folder: &Item) -> Result<Sorted> {
        let changes = local.replica.subscribe();
        let (mut sorted, mut next) =
            (Sorted { keys: BTreeSet::new(), bytes: 0, changes }, Some(None));
        while let Some(from) = next {
            let (items, rest) =
                local.replica.read_blocking(|view| names(view, folder, from, RUN))?;
            items.iter().for_each(|item| sorted.add(item));
            next = rest.map(Some);
            let Some(mut room) = MAX_BYTES.checked_sub(sorted.bytes) else {
                let why = "has too many names to list in order; spread them over several folders";
                return Err(Error::failed(format!("{} {why}", folder.shown())));
            };
            for other in lock(&self.0).iter().rev() {
                let Ok(mut other) = other.sorted.try_lock() else { continue };
                other.take_if(|other| {
                    room.checked_sub(other.bytes).map(|left| room = left).is_none()
                });
            }
        }
        Ok(sorted)
    }
}

impl Sorted {
    fn add(&mut self, item: &Item) {
        let key = key(item);
        let bytes = key.len() + OVERHEAD;
        self.bytes += usize::from(self.keys.insert(key)) * bytes;
    }

    /// Adds the names that `changes` may have brought, unless there is no telling which.
    fn follow(&mut self, view: &View, folder: &Item, changes: &Changes) -> Result<bool> {
        if changes.team || changes.more_touched || self.bytes > MAX_BYTES {
            return Ok(false);
        }
        for node in folder.nodes() {
            if view.ancestry(*node)?.iter().any(|(above, _)| changes.touched.contains(above)) {
                return Ok(false);
            }
        }
        for node in &changes.touched {
            // A change further down can bring back a deleted folder, or its key.
            for pair in view.ancestry(*node)?.windows(2) {
                if folder.nodes().contains(&pair[1].0) {
                    view.namesakes(folder, pair[0].0)?.iter().for_each(|item| self.add(item));
                }
            }
        }
        Ok(true)
    }

    fn page(&mut self, view: &View, folder: &Item, asked: &PageRequest) -> Result<Vec<Entry>> {
        let (start, mut stale) = (asked.from.as_bytes().max(asked.prefix.as_bytes()), Vec::new());
        let keys = self.keys.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
        let items = keys.take_while(|it| asked.takes(it)).filter_map(|wanted| {
            match view.child(folder, wanted.strip_suffix(b"/").unwrap_or(wanted)) {
                Ok(Some(item)) if key(&item) == *wanted => Some(Ok(item)),
                Err(error) if !matches!(error, packmule_directory::Error::Denied(_)) => {
                    Some(Err(error.into()))
                }
                other => {
                    stale.push((wanted.clone(), other.ok().flatten()));
                    None
                }
            }
        });
        let (page, mut has_grown) = (entries(view, asked, items)?, false);
        for (gone, successor) in stale {
            self.keys.remove(&gone);
            self.bytes -= gone.len() + OVERHEAD;
            // The name has passed from a file to a folder, or back.
            if let Some(item) = successor.filter(|item| !self.keys.contains(&key(item))) {
                self.add(&item);
                has_grown = true;
            }
        }
        if has_grown { self.page(view, folder, asked) } else { Ok(page) }
    }
}

impl PageRequest {
    fn takes(&self, key: &[u8]) -> bool {
        key >= self.from.as_bytes() && key.starts_with(self.prefix.as_bytes())
    }
}

fn folder(view: &View, asked: &PageRequest) -> Result<Item> {
    let item = find(view, &Select::from(&asked.path))?.item;
    match item.is_folder() {
        true => Ok(item),
        false => {
            Err(Error::new(ErrorKind::NotAFolder, format!("{} is not a folder", item.shown())))
        }
    }
}

type Cursor = Option<packmule_directory::Cursor>;

/// A program that compares two listings would take a name that is left out for deleted.
fn names(view: &View, folder: &Item, from: Cursor, limit: usize) -> Result<(Vec<Item>, Cursor)> {
    let mut unopened = 0;
    let page = view.page_counting(folder, from, limit, &mut unopened)?;
    let why =
        || format!("some names in {} cannot be opened yet; see `packmule status`", folder.shown());
    if unopened == 0 { Ok(page) } else { Err(Error::new(ErrorKind::NotYet, why())) }
}

fn entries(
    view: &View,
    asked: &PageRequest,
    items: impl Iterator<Item = Result<Item>>,
) -> Result<Vec<Entry>> {
    let mut page = Vec::new();
    for item in items {
        let item = item?;
        if page.len() == asked.limit.min(MAX_PAGE) {
            break;
        } else if !is_vacant(view, &item)? {
            page.push(Found::new(view, item)?.entry());
        }
    }
    Ok(page)
}

/// Whether it is a folder that was made only to hold other things, and now holds none.
fn is_vacant(view: &View, item: &Item) -> Result<bool> {
    let counts = |item: &Item| Ok::<_, Error>(!item.is_folder() || view.version(item)?.is_some());
    let (mut folders, mut has_ended) = (vec![item.clone()], counts(item)?);
    while let Some(folder) = folders.pop().filter(|_| !has_ended) {
        view.each(&folder, |inner| -> Result<_> {
            // Where there are that many, looking on would cost more than showing the folder does.
            has_ended = counts(&inner)? || folders.len() > SMALL;
            folders.push(inner);
            Ok(if has_ended { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        has_ended = has_ended || view.unopened(&folder)? > 0;
    }
    Ok(!has_ended)
}
