//! A file's bytes, and the way back to those that were last synced.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

pub(crate) const PAGE: u64 = 4096;

type Page = Arc<[u8; PAGE as usize]>;

/// A page that was never written takes no room, and a copy shares the pages.
#[derive(Clone, Default)]
pub(crate) struct Content {
    pub(crate) len: u64,
    pages: BTreeMap<u64, Page>,
    synced_len: u64,
    /// The pages that have changed since the last sync, as they were then.
    replaced: BTreeMap<u64, Option<Page>>,
}

/// The pieces of a range, each as its page and its place in that page.
fn pieces(start: u64, end: u64) -> impl Iterator<Item = (u64, Range<usize>)> {
    (start / PAGE..end.div_ceil(PAGE)).filter(move |_| start < end).map(move |page| {
        let base = page * PAGE;
        (page, (start.max(base) - base) as usize..(end - base).min(PAGE) as usize)
    })
}

impl Content {
    pub(crate) fn bytes(&self) -> Vec<u8> {
        self.read(0, self.len)
    }

    pub(crate) fn read(&self, offset: u64, len: u64) -> Vec<u8> {
        let mut bytes = vec![0; len.min(self.len.saturating_sub(offset)) as usize];
        self.read_into(offset, &mut bytes);
        bytes
    }

    /// Says how much there was.
    pub(crate) fn read_into(&self, offset: u64, buffer: &mut [u8]) -> usize {
        let mut done = 0;
        for (page, part) in pieces(offset, self.len.min(offset + buffer.len() as u64)) {
            let out = &mut buffer[done..done + part.len()];
            out.copy_from_slice(&self.pages.get(&page).map_or(&[0; PAGE as usize], |it| it)[part]);
            done += out.len();
        }
        done
    }

    /// Writes as much as `free` new pages allow, and says how much that was.
    pub(crate) fn write(&mut self, offset: u64, data: &[u8], mut free: u64) -> usize {
        let mut done = 0;
        for (page, part) in pieces(offset, offset + data.len() as u64) {
            let Some(left) = free.checked_sub((!self.pages.contains_key(&page)).into()) else {
                break;
            };
            self.page_mut(page)[part.clone()].copy_from_slice(&data[done..done + part.len()]);
            (done, free) = (done + part.len(), left);
            self.len = self.len.max(offset + done as u64);
        }
        done
    }

    fn page_mut(&mut self, at: u64) -> &mut [u8; PAGE as usize] {
        self.replaced.entry(at).or_insert_with(|| self.pages.get(&at).cloned());
        Arc::make_mut(self.pages.entry(at).or_insert_with(|| Arc::new([0; PAGE as usize])))
    }

    /// Takes the pages of a range, unless that needs more than are `free`.
    pub(crate) fn allocate(&mut self, offset: u64, len: u64, free: u64) -> bool {
        let pages = pieces(offset, offset + len).map(|(page, _)| page);
        let new: Vec<_> = pages.filter(|page| !self.pages.contains_key(page)).collect();
        let (fits, zeros) = (new.len() as u64 <= free, Arc::new([0; PAGE as usize]));
        if fits {
            for page in new {
                self.replaced.entry(page).or_insert(None);
                self.pages.insert(page, zeros.clone());
            }
            self.len = self.len.max(offset + len);
        }
        fits
    }

    pub(crate) fn resize(&mut self, len: u64) {
        for (at, page) in self.pages.split_off(&len.div_ceil(PAGE)) {
            self.replaced.entry(at).or_insert(Some(page));
        }
        if self.pages.contains_key(&(len / PAGE)) {
            self.page_mut(len / PAGE)[(len % PAGE) as usize..].fill(0);
        }
        self.len = len;
    }

    pub(crate) fn pages(&self) -> u64 {
        self.pages.len() as u64
    }

    pub(crate) fn sync(&mut self) {
        self.replaced.clear();
        self.synced_len = self.len;
    }

    /// Goes back to the last sync, but for the new length and the written pages that `survives`
    /// picks.
    pub(super) fn roll_back(&mut self, mut survives: impl FnMut() -> bool) {
        if self.replaced.is_empty() && self.len == self.synced_len {
            return;
        }
        let len = if survives() { self.len } else { self.synced_len };
        for (at, old) in std::mem::take(&mut self.replaced) {
            match old {
                _ if self.pages.contains_key(&at) && survives() => {}
                Some(old) => _ = self.pages.insert(at, old),
                None => _ = self.pages.remove(&at),
            }
        }
        self.resize(len);
        self.sync();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_cut_off_and_overwritten_comes_back_unless_that_was_synced() {
        let mut content = Content::default();
        content.write(0, &[7; 9000], 3);
        content.sync();
        content.resize(10);
        content.write(5000, &[8; 9000], 3);
        content.roll_back(|| false);
        assert_eq!((content.bytes(), content.pages()), (vec![7; 9000], 3));
    }

    #[test]
    fn a_write_stops_where_the_room_ends() {
        let mut content = Content::default();
        assert_eq!(content.write(4000, &[7; 9000], 2), 4192);
        content.resize(4001);
        content.resize(4003);
        assert_eq!(content.read(3999, 100), [0, 7, 0, 0]);
    }
}
