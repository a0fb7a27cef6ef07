//! Going through a folder, a batch at a time.

use packmule_directory::{Cursor, Item, View};

use super::Found;
use crate::{
    api::{Missing, Result},
    state::Local,
};

/// Names held at once for each open folder, a few MiB. A larger folder is sorted in runs of this.
const PAGE: usize = 32_000;
const BATCH: usize = 256;
/// Folders that are named for having unopened names.
const LISTED: usize = 5;

/// What is in a folder, by name, each folder before what is in it. No view of the directory stays
/// open between batches, so a slow reader holds nothing up.
#[derive(Default)]
pub(crate) struct Walk {
    levels: Vec<Level>,
    recursive: bool,
    /// What has been left out so far because this device lacks its key.
    pub(crate) unopened: Missing,
}

struct Level {
    folder: Item,
    /// In reverse order, so that the next can be popped.
    items: Vec<Item>,
    /// Where the next page starts, if there is one.
    next: Option<Option<Cursor>>,
}

impl Walk {
    pub(crate) fn new(folder: Item, recursive: bool) -> Self {
        let mut walk = Self { recursive, ..Self::default() };
        walk.enter(folder);
        walk
    }

    fn enter(&mut self, folder: Item) {
        if folder.is_folder() {
            self.levels.push(Level { folder, items: Vec::new(), next: Some(None) });
        }
    }

    /// The next batch, or `None` at the end.
    pub(crate) async fn next(&mut self, local: &Local) -> Result<Option<Vec<Found>>> {
        self.next_with(local, Found::new).await
    }

    /// The same, with what `look` finds for each name.
    pub(super) async fn next_with<T: Send + 'static>(
        &mut self,
        local: &Local,
        look: fn(&View, Item) -> Result<T>,
    ) -> Result<Option<Vec<T>>> {
        let mut walk = std::mem::take(self);
        let read = move |view: &View| {
            let batch = walk.items(view)?.into_iter().map(|item| look(view, item));
            Ok((walk, batch.collect::<Result<Vec<_>>>()?))
        };
        let (walk, batch) = local.replica.read(read).await?;
        *self = walk;
        Ok((!batch.is_empty()).then_some(batch))
    }

    /// The next batch of names, which is empty at the end.
    pub(super) fn items(&mut self, view: &View) -> Result<Vec<Item>> {
        let mut batch = Vec::new();
        while batch.len() < BATCH
            && let Some(level) = self.levels.last_mut()
        {
            if let Some(item) = level.items.pop() {
                if self.recursive && item.is_folder() {
                    self.enter(item.clone());
                }
                batch.push(item);
            } else if let Some(from) = level.next {
                let Missing { files, paths, unopened, .. } = &mut self.unopened;
                let (mut items, next) = view.page_counting(&level.folder, from, PAGE, unopened)?;
                if *unopened > std::mem::replace(files, *unopened) && paths.len() < LISTED {
                    paths.push(level.folder.path().into());
                    paths.dedup();
                }
                items.sort_unstable_by(|one, other| other.path().cmp(one.path()));
                (level.items, level.next) = (items, next.map(Some));
            } else {
                self.levels.pop();
            }
        }
        Ok(batch)
    }
}
