//! Copying a database with a rollback journal whose commits come quicker than it can be read.
//!
//! A reader's lock would make those commits fail, so none is taken. Pages are copied a few at a
//! time between commits. The journal of each commit names the pages that it changes, and those are
//! copied again. If a commit goes by unseen, the copy starts over.

use std::{collections::BTreeSet, io, path::Path, time::Duration};

use packmule_env::{
    fs::{File, FileExt, Metadata},
    task,
    time::Instant,
};

use super::{
    bytes, has_rollback_journal, is_locked, is_written_without_journal, number,
    overlay::{MAX_PAGES, Overlay, hot_journal},
};
use crate::local_file::{self, torn};

/// Copying this much takes less time than the sync during which a commit can be seen.
const STEP: usize = 64 << 10;
const POLL: Duration = Duration::from_micros(20);
/// How long the copy may stand still, and the bytes a second that it must average after that.
const PATIENCE: (Duration, f64) = (Duration::from_secs(1), 4e6);
/// Places in the header of a database.
const PAGE_LEN_AT: usize = 16;
const COMMITS_AT: usize = 24;

/// Makes `copy` equal to one commit of the database `file`, or ends in [`torn`].
pub(crate) fn follow(
    local: &Path,
    file: &File,
    copy: &File,
    is_wanted: impl Fn() -> bool,
) -> io::Result<()> {
    if !has_rollback_journal(file) {
        return Err(torn());
    }
    let (mut follower, began) = (Follower::new(local, file, copy)?, Instant::now());
    let allowed = PATIENCE.0 + Duration::from_secs_f64(file.metadata()?.len() as f64 / PATIENCE.1);
    let mut moved = began;
    while began.elapsed() < allowed && moved.elapsed() < PATIENCE.0 && is_wanted() {
        match follower.step()? {
            Step::Done => return Ok(()),
            Step::Copied => moved = Instant::now(),
            Step::Waiting => task::sleep_blocking(POLL),
        }
    }
    Err(torn())
}

#[derive(Debug, PartialEq, Eq)]
enum Step {
    Waiting,
    Copied,
    Done,
}

struct Follower<'a> {
    local: &'a Path,
    file: &'a File,
    copy: &'a File,
    page_len: u64,
    /// The count of commits that `stale` has been kept up to.
    commits: u32,
    phase: Phase,
    stale: Stale,
    buffer: Vec<u8>,
}

/// The header counts commits and not writes. A change that no noted commit explains restarts the
/// copy.
enum Phase {
    /// The copy has to start over.
    Lost,
    /// The header of a noted commit's journal, and the file's last metadata while that existed.
    Committing([u8; 32], Metadata),
    /// The file's metadata while nobody had it locked. The next commit will raise the count.
    Settled(Metadata),
}

/// The pages that may differ in the copy, counted from 0: all from `rest` on, and `some` before.
#[derive(Default)]
struct Stale {
    rest: u64,
    some: BTreeSet<u64>,
}

impl<'a> Follower<'a> {
    fn new(local: &'a Path, file: &'a File, copy: &'a File) -> io::Result<Self> {
        let (_, page_len) = header(file)?;
        let (stale, buffer) = (Stale::default(), vec![0; STEP]);
        Ok(Self { local, file, copy, page_len, commits: 0, phase: Phase::Lost, stale, buffer })
    }

    fn step(&mut self) -> io::Result<Step> {
        self.phase = self.observe()?;
        let (Phase::Settled(last_seen), page_len) = (&self.phase, self.page_len) else {
            return Ok(Step::Waiting);
        };
        let pages = last_seen.len() / page_len;
        let run = self.stale.next(pages, STEP as u64 / page_len);
        let buffer = &mut self.buffer[..((run.end - run.start) * page_len) as usize];
        let read = self.file.read_exact_at(buffer, run.start * page_len);
        // A transaction that ends between two of these checks fails a later one.
        let is_written = || -> io::Result<bool> {
            Ok(hot_journal(self.local)?.is_some()
                || is_written_without_journal(self.local, self.file)
                || header(self.file)?.0 != self.commits)
        };
        if is_written()? {
            return Ok(Step::Waiting);
        } else if !local_file::is_unchanged(self.file, last_seen)? {
            if !is_written()? {
                self.phase = Phase::Lost;
            }
            return Ok(Step::Waiting);
        }
        read?;
        self.copy.write_all_at(buffer, run.start * page_len)?;
        self.stale.remove(run);
        if !self.stale.next(pages, 1).is_empty() {
            return Ok(Step::Copied);
        }
        self.copy.set_len(pages * page_len).map(|()| Step::Done)
    }

    fn observe(&mut self) -> io::Result<Phase> {
        let ((commits, page_len), now) = (header(self.file)?, self.file.metadata()?);
        if page_len != self.page_len {
            return Err(torn());
        }
        let more = commits.wrapping_sub(std::mem::replace(&mut self.commits, commits));
        Ok(match (std::mem::replace(&mut self.phase, Phase::Lost), more) {
            (settled @ Phase::Settled(_), 0) => settled,
            (Phase::Settled(_), 1) => self.note_commit()?,
            (Phase::Committing(journal, _), 0) if hot_journal(self.local)? == Some(journal) => {
                Phase::Committing(journal, now)
            }
            (ending @ Phase::Committing(..), 0) if is_locked(self.file) => ending,
            (Phase::Committing(_, last_seen), 0)
                if local_file::is_unchanged(self.file, &last_seen)? =>
            {
                Phase::Settled(last_seen)
            }
            _ if is_locked(self.file) => Phase::Lost,
            _ => {
                self.stale = Stale::default();
                Phase::Settled(now)
            }
        })
    }

    /// Marks what the commit that has just been counted changes, if its journal is still there.
    /// The journal is complete by the time that the count is written.
    fn note_commit(&mut self) -> io::Result<Phase> {
        let Some(journal) = Overlay::of_journal(self.local)? else { return Ok(Phase::Lost) };
        let before =
            journal.pages.get(&1).and_then(|at| bytes(&journal.file, at + COMMITS_AT as u64));
        if before.map(u32::from_be_bytes) != Some(self.commits.wrapping_sub(1))
            || journal.page_len != self.page_len
        {
            return Ok(Phase::Lost);
        }
        self.stale.rest = self.stale.rest.min(journal.database_len / self.page_len);
        let page = &mut self.buffer[..self.page_len as usize];
        for (&changed, &at) in &journal.pages {
            if journal.file.read_exact_at(page, at).is_err() || self.stale.some.len() > MAX_PAGES {
                return Ok(Phase::Lost);
            }
            let numbers = free_pages(page).chain([changed]).filter_map(|it| it.checked_sub(1));
            self.stale.some.extend(numbers.map(u64::from).filter(|&it| it < self.stale.rest));
        }
        let now = self.file.metadata()?;
        let is_there = hot_journal(self.local)? == Some(journal.header);
        Ok(if is_there { Phase::Committing(journal.header, now) } else { Phase::Lost })
    }
}

impl Stale {
    /// At most `most` pages in a row, of the first `pages`. Those that changed come last, since
    /// they may change again.
    fn next(&self, pages: u64, most: u64) -> std::ops::Range<u64> {
        if self.rest < pages {
            return self.rest..pages.min(self.rest + most);
        }
        let mut some = self.some.range(..pages);
        let Some(&first) = some.next() else { return 0..0 };
        let more = some.zip(first + 1..first + most).take_while(|&(&page, next)| page == next);
        first..first + 1 + more.count() as u64
    }

    fn remove(&mut self, run: std::ops::Range<u64>) {
        if run.start == self.rest {
            self.rest = run.end;
        }
        run.for_each(|page| _ = self.some.remove(&page));
    }
}

/// The count of commits and the length of a page.
fn header(file: &File) -> io::Result<(u32, u64)> {
    let header: [u8; 28] = bytes(file, 0).ok_or_else(torn)?;
    // The longest page is written as 1.
    let page_len = u32::from_le_bytes([0, header[PAGE_LEN_AT], header[PAGE_LEN_AT + 1], 0]);
    if !Overlay::is_page_len(page_len) {
        return Err(torn());
    }
    Ok((number(&header, COMMITS_AT), page_len.into()))
}

/// The pages that `page` lists, if it could be a list of free ones. A commit that takes a free page
/// leaves it out of the journal, but not the list. A wrong guess only has more copied.
fn free_pages(page: &[u8]) -> impl Iterator<Item = u32> {
    let listed = page[8..].as_chunks().0.get(..number(page, 4) as usize).unwrap_or_default();
    listed.iter().map(|&number| u32::from_be_bytes(number))
}

#[cfg(test)]
mod tests {
    use std::{fs, path::PathBuf};

    use super::{
        super::{beside, overlay::JOURNAL_MAGIC},
        *,
    };

    const PAGE: usize = 4096;
    const PAGES: u32 = 200;

    /// Writes as SQLite does, and can stop in the middle of a commit.
    struct Writer {
        _dir: tempfile::TempDir,
        local: PathBuf,
        file: File,
        copy: File,
    }

    impl Writer {
        fn new() -> Self {
            let dir = tempfile::tempdir().unwrap();
            let (local, mut content) = (dir.path().join("db"), vec![0xff; PAGE * PAGES as usize]);
            content[PAGE_LEN_AT..][..3].copy_from_slice(&[0x10, 0, 1]);
            fs::write(&local, content).unwrap();
            let file = File::options().read(true).write(true).open(&local).unwrap();
            Self { _dir: dir, local, file, copy: tempfile::tempfile().unwrap().into() }
        }

        fn follower(&self) -> Follower<'_> {
            Follower::new(&self.local, &self.file, &self.copy).unwrap()
        }

        fn journal(&self, pages: &[u32]) {
            let count = (self.file.metadata().unwrap().len() / PAGE as u64) as u32;
            let header = [pages.len() as u32, 0, count, 512, PAGE as u32].map(u32::to_be_bytes);
            let mut journal = [&JOURNAL_MAGIC, header.as_flattened()].concat();
            journal.resize(512, 0);
            for &page in pages {
                let old: [u8; PAGE] = bytes(&self.file, u64::from(page - 1) * PAGE as u64).unwrap();
                let sum: u32 = (96..PAGE).step_by(200).map(|at| u32::from(old[at])).sum();
                journal.extend([&page.to_be_bytes()[..], &old, &sum.to_be_bytes()].concat());
            }
            fs::write(beside(&self.local, "-journal"), journal).unwrap();
        }

        fn write(&self, page: u32, start: &[u8]) {
            let content = [start, &vec![0xee; PAGE - start.len()]].concat();
            self.file.write_all_at(&content, u64::from(page - 1) * PAGE as u64).unwrap();
        }

        fn end(&self) {
            fs::remove_file(beside(&self.local, "-journal")).unwrap();
        }

        /// Changes the `journalled` and the `other` pages, and calls `meanwhile` before it ends.
        fn commit(&self, journalled: &[u32], other: &[u32], meanwhile: impl FnOnce()) {
            self.journal(&[&[1], journalled].concat());
            let commits = header(&self.file).unwrap().0.wrapping_add(1).to_be_bytes();
            self.file.write_all_at(&commits, COMMITS_AT as u64).unwrap();
            journalled.iter().chain(other).for_each(|&page| self.write(page, &commits));
            meanwhile();
            self.end();
        }

        /// Runs `follower` to its end, and gives the steps that took.
        fn finish(&self, mut follower: Follower) -> usize {
            let steps = (1..100).find(|_| follower.step().unwrap() == Step::Done).unwrap();
            let mut copy = Vec::new();
            io::Read::read_to_end(&mut &self.copy, &mut copy).unwrap();
            assert!(copy == fs::read(&self.local).unwrap());
            steps
        }
    }

    fn advance(follower: &mut Follower, steps: usize) {
        (0..steps).for_each(|_| assert_eq!(follower.step().unwrap(), Step::Copied));
    }

    fn wait(follower: &mut Follower) {
        assert_eq!(follower.step().unwrap(), Step::Waiting);
    }

    #[test]
    fn a_commit_after_every_step_costs_only_the_pages_that_it_changes() {
        let writer = Writer::new();
        let mut follower = writer.follower();
        for nth in 1..=12 {
            advance(&mut follower, 1);
            writer.commit(&[nth + 1, PAGES], &[PAGES + nth], || wait(&mut follower));
        }
        assert_eq!(writer.finish(follower), 3);
    }

    #[test]
    fn a_free_page_that_is_taken_is_copied_again() {
        let writer = Writer::new();
        writer.write(150, [0, 2, 5, 40].map(u32::to_be_bytes).as_flattened());
        let mut follower = writer.follower();
        advance(&mut follower, 12);
        writer.commit(&[150], &[40], || wait(&mut follower));
        writer.finish(follower);
    }

    #[test]
    fn pages_that_are_cut_off_and_added_again_are_copied_again() {
        let writer = Writer::new();
        let mut follower = writer.follower();
        advance(&mut follower, 12);
        writer.commit(&[], &[], || wait(&mut follower));
        writer.file.set_len(20 * PAGE as u64).unwrap();
        writer.commit(&[], &[21, 22], || wait(&mut follower));
        writer.finish(follower);
    }

    #[test]
    fn a_commit_that_goes_by_unseen_starts_the_copy_over() {
        for then_seen in [false, true] {
            let writer = Writer::new();
            let mut follower = writer.follower();
            advance(&mut follower, 12);
            writer.commit(&[7], &[], || ());
            if then_seen {
                writer.commit(&[9], &[], || wait(&mut follower));
            }
            assert!(writer.finish(follower) >= 13);
        }
    }

    #[test]
    fn a_write_that_follows_a_commit_and_is_not_counted_starts_the_copy_over() {
        let writer = Writer::new();
        let mut follower = writer.follower();
        advance(&mut follower, 12);
        writer.commit(&[9], &[], || wait(&mut follower));
        writer.write(7, b"under a lock that was kept, or after a crash");
        writer.file.set_modified(std::time::UNIX_EPOCH).unwrap();
        assert_eq!(writer.finish(follower), 13);
    }

    #[test]
    fn a_transaction_that_is_rolled_back_neither_shows_nor_stands_in_for_a_commit() {
        let writer = Writer::new();
        let mut follower = writer.follower();
        advance(&mut follower, 1);
        for unseen in [false, true] {
            if unseen {
                writer.commit(&[7], &[], || ());
            }
            writer.journal(&[1, 20]);
            writer.write(20, b"not committed");
            wait(&mut follower);
            writer.write(20, &[0xff; PAGE]);
            writer.end();
        }
        writer.finish(follower);
    }
}
