//! Payloads on disk: a folder with one file for each, which is whole or absent.
//!
//! A file is a format version, the hash of the payload, and the payload. It is named for what it
//! holds, so a shelf can be checked and offered again when every database is gone.

use std::{
    fmt::Display,
    io::{self, Write},
    marker::PhantomData,
    ops::Range,
    path::{Path, PathBuf},
    str::FromStr,
    sync::{
        Arc,
        atomic::{
            AtomicU64,
            Ordering::{Relaxed, SeqCst},
        },
    },
    time::SystemTime,
};

use packmule_bundle::{Hash, random};
use packmule_env::{
    fs::{self, File, FileExt},
    sync::lock,
    time,
};

use crate::{Buffer, Error};

const VERSION: u8 = 1;
const HEADER: usize = 33;
const UNFINISHED: &str = "unfinished-";
const BLOCK: usize = 256 << 10;
/// Smaller payloads are left in the system's memory.
const WORTH_COOLING: usize = 512 << 10;

/// A folder of payloads, each named by a `K`.
pub struct Shelf<K> {
    folder: PathBuf,
    used: AtomicU64,
    /// Keeps `used` exact when two threads add or remove one name.
    naming: std::sync::Mutex<()>,
    /// How many calls of [`Self::sync`] have begun, and how many of those a sync has covered.
    syncs: (AtomicU64, std::sync::Mutex<u64>),
    key: PhantomData<fn(K)>,
}

/// One line of a shelf's listing.
#[non_exhaustive]
pub struct Item<K> {
    /// Its name.
    pub key: K,
    /// The length of its payload.
    pub len: u64,
    /// When it was written or last touched.
    pub modified: SystemTime,
}

impl<K: Display + FromStr> Shelf<K> {
    /// Opens or makes the shelf in `folder`, clearing away what a crash left half written.
    pub fn open(folder: PathBuf) -> io::Result<Self> {
        if !fs::is_dir(&folder) {
            fs::create_dir_durably(&folder)?;
        }
        let mut used = 0;
        for entry in fs::read_dir(&folder)? {
            let entry = entry?;
            if entry.file_name().as_encoded_bytes().starts_with(UNFINISHED.as_bytes()) {
                fs::remove_file(entry.path())?;
            } else {
                used += entry.metadata()?.len();
            }
        }
        let (naming, syncs) = Default::default();
        Ok(Self { folder, used: used.into(), naming, syncs, key: PhantomData })
    }

    /// The bytes that it takes on disk.
    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    /// Whether `key` is here.
    pub fn contains(&self, key: &K) -> bool {
        fs::exists(self.path(key))
    }

    /// Everything here, in no order.
    pub fn list(&self) -> io::Result<impl Iterator<Item = Item<K>> + use<K>> {
        Ok(fs::read_dir(&self.folder)?.flatten().filter_map(|entry| {
            let key = entry.file_name().to_str()?.parse().ok()?;
            let metadata = entry.metadata().ok()?;
            Some(Item {
                key,
                len: metadata.len().saturating_sub(HEADER as u64),
                modified: metadata.modified().ok()?,
            })
        }))
    }

    /// The names alone, which is quicker.
    pub fn names(&self) -> io::Result<impl Iterator<Item = K> + use<K>> {
        let entries = fs::read_dir(&self.folder)?.flatten();
        Ok(entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()))
    }

    /// Stores `bytes`, whose hash is `hash`. They survive a power cut once this returns.
    pub fn put(&self, key: &K, hash: Hash, bytes: &[u8]) -> io::Result<()> {
        self.write(key, hash, bytes, true).and_then(|_| self.sync())
    }

    /// As [`put`](Self::put), for one of many. They survive a power cut after a [`sync`](Self::sync).
    pub fn put_batched(&self, key: &K, hash: Hash, bytes: &[u8]) -> io::Result<()> {
        self.write(key, hash, bytes, true).map(drop)
    }

    /// Stores a spare copy without waiting for the disk. A power cut may leave it damaged.
    pub fn put_unsynced(&self, key: &K, hash: Hash, bytes: &[u8]) -> io::Result<()> {
        self.write(key, hash, bytes, false).map(drop)
    }

    /// Stores `bytes` so that they can be read at once, and gives the work that makes them survive a
    /// power cut. Until that is done, one may leave them damaged.
    pub fn put_ahead<'a>(
        &'a self,
        key: &K,
        hash: Hash,
        bytes: &[u8],
    ) -> io::Result<impl FnOnce() -> io::Result<()> + use<'a, K>> {
        let file = self.write(key, hash, bytes, false)?;
        Ok(move || file.sync_data().and_then(|()| self.sync()))
    }

    fn write(&self, key: &K, hash: Hash, bytes: &[u8], sync: bool) -> io::Result<File> {
        let scratch = self.scratch();
        let written = File::create(&scratch).and_then(|mut file| {
            file.write_all(&header(hash))?;
            file.write_all(bytes)?;
            if sync {
                file.sync_data()?;
            }
            self.rename(&scratch, key).map(|()| file)
        });
        written.inspect_err(|_| _ = fs::remove_file(&scratch))
    }

    /// Gives a payload of another shelf a second name here. Where the file system has hard links
    /// that takes no more space. It survives a power cut once this returns.
    pub fn link<J: Display + FromStr>(&self, key: &K, from: &Shelf<J>, name: &J) -> io::Result<()> {
        let (source, scratch) = (from.path(name), self.scratch());
        let linked = fs::hard_link(&source, &scratch)
            .or_else(|_| fs::copy(&source, &scratch).map(drop))
            // The source may be a spare copy that was never synced.
            .and_then(|()| File::open(&scratch)?.sync_data())
            .and_then(|()| self.adopt(&scratch, key));
        // Renaming onto another name of the same file leaves both names.
        _ = fs::remove_file(&scratch);
        linked
    }

    /// Moves `key` to the shelf `to` on the same disk, and says whether it was here. That needs no
    /// free space. After a power cut it is on one of the two.
    pub fn move_to(&self, key: &K, to: &Self) -> io::Result<bool> {
        let path = self.path(key);
        let len = match fs::metadata(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
            metadata => metadata?.len(),
        };
        to.rename(&path, key)?;
        // Renaming onto another name of the same file leaves both names.
        _ = fs::remove_file(path);
        self.release(len);
        Ok(true)
    }

    /// Sets the time that [`list`](Self::list) gives for `key`.
    pub fn set_modified(&self, key: &K, time: SystemTime) -> io::Result<()> {
        File::open(self.path(key))?.set_modified(time)
    }

    /// Opens `key` for reading, if it is here.
    pub fn get(&self, key: &K) -> Result<Option<Stored>, Error> {
        let file = match File::open(self.path(key)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        let len = (file.metadata()?.len() as usize).checked_sub(HEADER).ok_or(Error::Damaged)?;
        let (mut version, mut hash) = ([0], [0; 32]);
        file.read_exact_at(&mut version, 0)?;
        file.read_exact_at(&mut hash, 1)?;
        // A later release says so in the home's identity file, so an odd version here is damage.
        if version != [VERSION] || len > packmule_bundle::Payload::MAX_LEN as usize {
            return Err(Error::Damaged);
        }
        Ok(Some(Stored { file, hash: Hash::from_bytes(hash), len }))
    }

    /// See [`Stored::let_cool`].
    pub fn let_cool(&self, key: &K) {
        if let Ok(Some(stored)) = self.get(key) {
            stored.let_cool();
        }
    }

    /// Makes sure that every name seen here so far survives a power cut. Calls that come while the
    /// disk is busy with one share the next.
    pub fn sync(&self) -> io::Result<()> {
        let (begun, covered) = &self.syncs;
        let this = begun.fetch_add(1, SeqCst) + 1;
        let mut covered = lock(covered);
        if *covered < this {
            let waiting = begun.load(SeqCst);
            fs::sync(&self.folder)?;
            *covered = waiting;
        }
        Ok(())
    }

    /// Removes `key`, and says whether it was here.
    pub fn remove(&self, key: &K) -> io::Result<bool> {
        let _naming = self.naming.lock();
        let path = self.path(key);
        match fs::metadata(&path)
            .and_then(|metadata| fs::remove_file(&path).map(|()| metadata.len()))
        {
            Ok(len) => self.release(len),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    /// Starts to receive a payload under `key`, or goes on where an earlier try was cut.
    pub fn resume(self: &Arc<Self>, key: &K, hash: Hash, len: usize) -> io::Result<Arriving<K>> {
        let path = self.path(key);
        let file = File::options().read(true).append(true).create(true).open(&path)?;
        let found = file.metadata()?.len() as usize;
        let mut start = [0; HEADER];
        let usable = found <= HEADER + len
            && file.read_exact_at(&mut start, 0).is_ok()
            && start == header(hash);
        let stored = Stored { file, hash, len: if usable { found - HEADER } else { 0 } };
        if !usable {
            stored.file.set_len(0)?;
            self.release(found as u64);
            (&stored.file).write_all(&header(hash))?;
            self.used.fetch_add(HEADER as u64, Relaxed);
        }
        Ok(Arriving { shelf: self.clone(), path, hasher: stored.hasher()?, stored })
    }

    fn adopt(&self, from: &Path, key: &K) -> io::Result<()> {
        self.rename(from, key).and_then(|()| self.sync())
    }

    fn rename(&self, from: &Path, key: &K) -> io::Result<()> {
        let (path, len) = (self.path(key), fs::metadata(from)?.len());
        let _naming = self.naming.lock();
        let replaced = fs::metadata(&path).map_or(0, |old| old.len());
        fs::rename(from, path)?;
        self.used.fetch_add(len, Relaxed);
        self.release(replaced);
        Ok(())
    }

    fn release(&self, bytes: u64) {
        _ = self.used.fetch_update(Relaxed, Relaxed, |used| Some(used.saturating_sub(bytes)));
    }

    fn path(&self, key: &K) -> PathBuf {
        self.folder.join(key.to_string())
    }

    fn scratch(&self) -> PathBuf {
        self.folder.join(format!("{UNFINISHED}{:x}", u64::from_le_bytes(random())))
    }
}

fn header(hash: Hash) -> [u8; HEADER] {
    let mut header = [VERSION; HEADER];
    header[1..].copy_from_slice(hash.as_bytes());
    header
}

/// A payload open for reading. It stays readable if it is removed meanwhile.
pub struct Stored {
    file: File,
    hash: Hash,
    len: usize,
}

impl Stored {
    /// The hash that it was stored with.
    pub fn hash(&self) -> Hash {
        self.hash
    }

    /// Its length.
    pub fn size(&self) -> usize {
        self.len
    }

    /// Fills `out` from `offset`, unchecked.
    pub fn read_at(&self, offset: usize, out: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(out, (HEADER + offset) as u64)
    }

    /// As [`read_at`](Self::read_at), but fails rather than wait for the disk.
    pub fn read_cached_at(&self, offset: usize, out: &mut [u8]) -> io::Result<()> {
        self.file.read_cached_at(out, (HEADER + offset) as u64)
    }

    /// Reads `range`, unchecked.
    pub fn read(&self, range: Range<usize>) -> Result<Buffer, Error> {
        if range.end > self.len {
            return Err(Error::Damaged);
        }
        let mut bytes = Buffer::zeroed(range.len());
        self.read_at(range.start, &mut bytes)?;
        Ok(bytes)
    }

    /// Reads all of it, and checks it against its hash.
    pub fn verify(&self) -> Result<(), Error> {
        if self.hasher()?.finalize() == *self.hash.as_bytes() {
            Ok(())
        } else {
            Err(Error::Damaged)
        }
    }

    /// Has the system free its copy in memory, as far as that is synced: it will not be read soon.
    /// A stream of payloads then goes through the same few pages, and pushes out nobody's files.
    pub fn let_cool(&self) {
        if self.len >= WORTH_COOLING {
            self.drop_cache();
        }
    }

    /// As [`let_cool`](Self::let_cool), however small it is, so that the next read is from the disk.
    pub fn drop_cache(&self) {
        self.file.drop_cache_from(0);
    }

    /// Marks it as used just now.
    pub fn touch(&self) -> io::Result<()> {
        self.file.set_modified(time::wall())
    }

    fn hasher(&self) -> io::Result<blake3::Hasher> {
        let (mut hasher, mut block) = (blake3::Hasher::new(), vec![0; BLOCK.min(self.len)]);
        for start in (0..self.len).step_by(BLOCK) {
            let block = &mut block[..BLOCK.min(self.len - start)];
            self.read_at(start, block)?;
            hasher.update(block);
        }
        Ok(hasher)
    }
}

#[cfg(unix)]
impl std::os::fd::AsFd for Stored {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.file.as_real().expect("nothing in the simulator asks for a descriptor").as_fd()
    }
}

/// A payload that is coming in. Dropping it keeps what has arrived for the next try.
pub struct Arriving<K> {
    shelf: Arc<Shelf<K>>,
    path: PathBuf,
    stored: Stored,
    hasher: blake3::Hasher,
}

impl<K: Display + FromStr> Arriving<K> {
    /// How much has arrived.
    pub fn offset(&self) -> usize {
        self.stored.len
    }

    /// Adds the next bytes.
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stored.file.write_all(bytes)?;
        self.hasher.update(bytes);
        self.stored.len += bytes.len();
        self.shelf.used.fetch_add(bytes.len() as u64, Relaxed);
        Ok(())
    }

    /// Checks the payload and moves it, durably, to the shelf `to`. A wrong one is thrown away.
    pub fn finish<J: Display + FromStr>(self, to: &Shelf<J>, key: &J) -> Result<(), Error> {
        let right = self.hasher.finalize() == *self.stored.hash.as_bytes();
        if right {
            self.stored.file.sync_data()?;
            self.stored.let_cool();
            to.adopt(&self.path, key)?;
        } else {
            fs::remove_file(&self.path)?;
        }
        self.shelf.release((HEADER + self.stored.len) as u64);
        if right { Ok(()) } else { Err(Error::Damaged) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_transfer_resumes_and_a_wrong_one_starts_again() {
        let folder = tempfile::tempdir().unwrap();
        let open = |name| Arc::new(Shelf::<u8>::open(folder.path().join(name)).unwrap());
        let (incoming, held, hash) = (open("incoming"), open("held"), Hash::of(b"abcdef"));

        incoming.resume(&1, hash, 6).unwrap().append(b"abX").unwrap();
        let mut arriving = incoming.resume(&1, hash, 6).unwrap();
        assert_eq!(arriving.offset(), 3);
        arriving.append(b"def").unwrap();
        assert!(matches!(arriving.finish(&held, &1), Err(Error::Damaged)));

        let mut arriving = incoming.resume(&1, hash, 6).unwrap();
        assert_eq!(arriving.offset(), 0);
        arriving.append(b"abcdef").unwrap();
        arriving.finish(&held, &1).unwrap();
        assert_eq!(*held.get(&1).unwrap().unwrap().read(2..4).unwrap(), b"cd");
        assert_eq!((incoming.used(), held.used(), open("held").used()), (0, 39, 39));
    }

    #[test]
    fn a_flipped_bit_and_a_cut_file_are_found() {
        let folder = tempfile::tempdir().unwrap();
        let shelf = Shelf::<u8>::open(folder.path().into()).unwrap();
        shelf.put(&1, Hash::of(b"abc"), b"abc").unwrap();
        shelf.get(&1).unwrap().unwrap().verify().unwrap();

        let file = File::options().write(true).open(folder.path().join("1")).unwrap();
        file.write_all_at(b"X", 34).unwrap();
        assert!(matches!(shelf.get(&1).unwrap().unwrap().verify(), Err(Error::Damaged)));
        file.set_len(10).unwrap();
        assert!(matches!(shelf.get(&1), Err(Error::Damaged)));
    }
}
