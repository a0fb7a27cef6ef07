//! What one device leaves on a drive: a cover, the parts that the cover names, and payloads.
//!
//! Like the start of a contact, the cover shows the writer's pass to those who know the team's id.
//! The rest is sealed under a key that only the devices named on the cover can open. Payloads are
//! fragments, which are sealed already.

use std::collections::{BTreeMap, HashSet};

use packmule_bundle::{
    Bundle, BundleId, DeviceId, Format, Hash, Key, SealingKey, Signed, Statement, TeamId,
};
use packmule_directory::{Identity, MAX_ENTRY, Pass, Summary};
use packmule_router::{Handover, Label};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use zeroize::Zeroizing;

use super::{
    Session,
    drive::{Drive, Folder, alias},
};
use crate::{
    api::{Error, ErrorKind, Imported, Result},
    transport::{self, News},
};

pub(super) const COVER: &str = "cover";
/// The most bundles and the most parts in an export. FAT32 has room for their names in one folder.
pub(super) const MAX_BUNDLES: usize = 16_384;
pub(super) const MAX_PARTS: usize = 4_096;
/// A part is closed when it has this many bytes.
pub(super) const PART: usize = 1 << 20;
/// What sealing adds, and to spare.
pub(super) const SEALING: usize = 64;

/// A signed [`Cover`], sealed under the team's id.
#[derive(Serialize, Deserialize)]
pub(crate) struct SealedCover(ByteBuf);

impl Format for SealedCover {
    const NAME: &'static str = "export";
    const LIMIT: usize = Cover::LIMIT + 1024;
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Cover {
    pass: ByteBuf,
    /// Lets a device that does not know the writer seal a reply to it.
    sealing: SealingKey,
    /// Above that of every other export on the drive when it was written.
    serial: u64,
    /// The export's key, sealed to each reader.
    sealed_keys: BTreeMap<DeviceId, ByteBuf>,
    contents: ByteBuf,
}

impl Format for Cover {
    const NAME: &'static str = "cover of an export";
    const LIMIT: usize = Contents::LIMIT + (1 << 20);
}

impl Statement for Cover {}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Contents {
    /// By the writer's clock. It is used only to work out the age of the gossip.
    pub(super) written_ms: i64,
    /// The entries that the writer has.
    pub(super) summary: Summary,
    /// Its last import lacked entries, so the next writer must go by `summary` alone.
    pub(super) behind: bool,
    /// There was no room for all the entries that the likeliest readers lack.
    pub(super) cut_short: bool,
    /// Runs of parts with entries, the newest first. Each builds only on those after it.
    #[serde(deserialize_with = "packmule_bundle::at_most::<MAX_PARTS, _, _>")]
    pub(super) runs: Vec<Vec<Hash>>,
    /// The parts with gossip and with bundles.
    pub(super) gossip: Vec<Hash>,
    pub(super) bundles: Vec<Hash>,
    /// Bundles that the writer has taken, and that the log does not show as arrived.
    pub(super) taken: Vec<BundleId>,
    /// Bundles of which it has this many bytes.
    pub(super) begun: Vec<(BundleId, u32)>,
}

impl Contents {
    /// Each file is read at most once, so an import costs no more than the drive holds.
    fn check_parts(&self) -> Result<()> {
        let parts = self.runs.iter().chain([&self.gossip, &self.bundles]).flatten();
        let mut files = HashSet::new();
        for (count, &part) in parts.enumerate() {
            if count == MAX_PARTS {
                return Err(Error::failed(format!("it is over the limit of {MAX_PARTS} parts")));
            } else if !files.insert(part_file(part)) {
                return Err(Error::failed("it names a part twice"));
            }
        }
        Ok(())
    }
}

impl Format for Contents {
    const NAME: &'static str = "contents of an export";
    const LIMIT: usize = 2 << 20;
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Part {
    Entries(
        #[serde(
            deserialize_with = "packmule_bundle::at_most::<{ crate::peers::sync::MAX_BATCHED }, _, _>"
        )]
        Vec<ByteBuf>,
    ),
    Gossip(Vec<News>),
    Bundles(Vec<Listed>),
}

impl Format for Part {
    const NAME: &'static str = "part of an export";
    const LIMIT: usize = MAX_ENTRY + 2 * PART;
}

/// A bundle in an export. Its file has its payload from `start` on, as far as that goes.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub(super) bundle: ByteBuf,
    pub(super) label: Label,
    pub(super) path: Vec<DeviceId>,
    pub(super) start: u32,
}

impl Listed {
    /// Bundles with the same payload, such as the copies for several holders, share a file.
    pub(super) fn file(&self, team: TeamId, bundle: &Bundle) -> String {
        let hash = bundle.cargo().payload().map_or(&[0; 32], |payload| payload.hash.as_bytes());
        alias(team, &[hash, &self.start.to_le_bytes()]) + ".f"
    }
}

fn part_file(hash: Hash) -> String {
    format!("{:016x}.p", u64::from_be_bytes(hash.prefix()))
}

/// An export whose writer is in the team.
pub(super) struct Export {
    pub(super) folder: Folder,
    pub(super) writer: DeviceId,
    pub(super) sealing: SealingKey,
    pub(super) serial: u64,
    /// `None` if the writer had not heard of this device.
    opened: Option<(Key, Contents)>,
}

impl Export {
    /// The exports in `folders`, oldest first. What is wrong with any others is put in `outcome`.
    pub(super) fn all(
        session: &Session,
        drive: &Drive,
        folders: Vec<Folder>,
        outcome: &mut Imported,
    ) -> Result<Vec<Self>> {
        let identity = session.sticks.local.replica.identity();
        let mut exports = Vec::new();
        for folder in folders {
            match Self::read(session, drive, &identity, folder) {
                Ok(export) => exports.extend(export),
                Err(error) => {
                    outcome.damaged += u64::from(error.kind != ErrorKind::Denied);
                    outcome.notes.push(format!("one device's export was passed over: {error}"));
                }
            }
        }
        exports.sort_by_key(|export| export.serial);
        Ok(exports)
    }

    fn read(
        session: &Session,
        drive: &Drive,
        identity: &Identity,
        folder: Folder,
    ) -> Result<Option<Self>> {
        let Some(bytes) = folder.read(COVER, SealedCover::LIMIT + 1)? else { return Ok(None) };
        let damaged = |error| match error {
            packmule_bundle::Error::Newer { .. } | packmule_bundle::Error::TooLarge { .. } => {
                Error::from(error)
            }
            _ => Error::failed("it is damaged; export again on that device"),
        };
        let SealedCover(sealed) = SealedCover::decode(&bytes).map_err(damaged)?;
        let signed = team_key(drive.team)?.open(&[], &sealed).map_err(damaged)?;
        let cover = Signed::<Cover>::decode(&signed).map_err(damaged)?;
        let writer = cover.signer().device_id();
        if !folder.is(&drive.folder_of(writer)) {
            return Ok(None);
        }
        if writer != identity.device() {
            let pass = Pass::decode(&cover.pass)?;
            session.wait(transport::judge(&session.sticks.local, pass, cover.signer()))?;
        }
        let open = |seal_key: &ByteBuf| {
            let key = Zeroizing::new(identity.opening_key().open(writer.as_bytes(), seal_key)?);
            let key = Key::from_slice(&key)?;
            let contents = Contents::decode(&key.open(b"contents", &cover.contents)?)?;
            Ok((key, contents))
        };
        let opened =
            cover.sealed_keys.get(&identity.device()).map(open).transpose().map_err(damaged)?;
        opened.iter().try_for_each(|(_, contents)| contents.check_parts())?;
        Ok(Some(Self { folder, writer, sealing: cover.sealing, serial: cover.serial, opened }))
    }

    pub(super) fn contents(&self) -> Option<&Contents> {
        self.opened.as_ref().map(|(_, contents)| contents)
    }

    /// Removes the files that only those of its `bundles` use that are `done`.
    pub(super) fn remove_payloads(
        &self,
        team: TeamId,
        bundles: &[(Listed, Bundle)],
        mut done: impl FnMut(&Listed, &Bundle) -> Result<bool>,
    ) -> Result<()> {
        let mut files = BTreeMap::new();
        for (listed, bundle) in bundles {
            *files.entry(listed.file(team, bundle)).or_insert(true) &= done(listed, bundle)?;
        }
        files.iter().filter(|(_, done)| **done).for_each(|(name, _)| _ = self.folder.remove(name));
        Ok(())
    }

    pub(super) fn remove_entries(&self) {
        let parts = self.contents().into_iter().flat_map(|contents| contents.runs.iter().flatten());
        parts.for_each(|&part| _ = self.folder.remove(&part_file(part)));
    }

    /// The part with `hash`. One that is there and fails its check is counted in `damaged`.
    pub(super) fn part(&self, hash: Hash, damaged: &mut u64) -> Result<Option<Part>> {
        Ok(self.unseal(hash, damaged)?.map(|plain| Part::decode(&plain)).transpose()?)
    }

    fn unseal(&self, hash: Hash, damaged: &mut u64) -> Result<Option<Vec<u8>>> {
        let sealed = self.folder.read(&part_file(hash), Part::LIMIT + SEALING)?;
        let Some(((key, _), sealed)) = self.opened.as_ref().zip(sealed) else { return Ok(None) };
        // Every reader has the key, so it is the signed hash that shows who wrote this.
        let plain = (Hash::of(&sealed) == hash).then(|| key.open(b"part", &sealed).ok()).flatten();
        *damaged += u64::from(plain.is_none());
        Ok(plain)
    }

    /// Its bundles, in the order that their payloads were written.
    pub(super) fn bundles(&self, damaged: &mut u64) -> Result<Vec<(Listed, Bundle)>> {
        let mut bundles = Vec::new();
        for &hash in self.contents().map_or(&[][..], |contents| &contents.bundles) {
            let Some(plain) = self.unseal(hash, damaged)? else { continue };
            // The other parts and exports may still be good.
            let Ok(Part::Bundles(some)) = Part::decode(&plain) else {
                *damaged += 1;
                continue;
            };
            for mut listed in some.into_iter().take(MAX_BUNDLES - bundles.len()) {
                listed.path.truncate(Handover::MAX_PATH);
                match Bundle::decode(&std::mem::take(&mut listed.bundle)) {
                    Ok(bundle) => bundles.push((listed, bundle)),
                    Err(_) => *damaged += 1,
                }
            }
        }
        Ok(bundles)
    }
}

/// Writes an export. The previous one stays valid until its cover is replaced.
pub(super) struct ExportWriter<'a> {
    pub(super) folder: &'a Folder,
    key: Key,
}

impl<'a> ExportWriter<'a> {
    pub(super) fn new(folder: &'a Folder) -> Self {
        Self { folder, key: Key::generate() }
    }

    pub(super) fn add(&self, part: &Part) -> Result<Hash> {
        let sealed = self.key.seal(b"part", &part.encode());
        let hash = Hash::of(&sealed);
        self.folder.write(&part_file(hash), &sealed)?;
        Ok(hash)
    }

    /// Writes the cover, for `readers`, of whom this device is one.
    pub(super) fn close(
        self,
        session: &Session,
        team: TeamId,
        serial: u64,
        readers: &BTreeMap<DeviceId, SealingKey>,
        contents: &Contents,
    ) -> Result<()> {
        let sticks = &session.sticks;
        let seal_key = |(&reader, sealing): (&DeviceId, &SealingKey)| {
            Some((
                reader,
                sealing.seal(sticks.local.device.as_bytes(), self.key.expose()).ok()?.into(),
            ))
        };
        let removed = || Error::new(ErrorKind::Denied, "this device was taken out of the team");
        let cover = sticks.local.key.sign(Cover {
            pass: sticks.local.replica.read_blocking(|view| Ok(view.pass(None).encode().into()))?,
            sealing: *readers.get(&sticks.local.device).ok_or_else(removed)?,
            serial,
            sealed_keys: readers.iter().filter_map(seal_key).collect(),
            contents: self.key.seal(b"contents", &contents.encode()).into(),
        });
        let sealed_cover = SealedCover(team_key(team)?.seal(&[], &cover.encode()).into());
        self.folder.write("cover.new", &sealed_cover.encode())?;
        self.folder.rename("cover.new", COVER)
    }
}

fn team_key(team: TeamId) -> Result<Key> {
    Ok(Key::from_slice(Hash::derive("packmule stick cover", &[team.as_bytes()]).as_bytes())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contents_name_each_part_once_and_not_too_many() {
        let parts = |count: usize| (0..count).map(|nth| Hash::of(&nth.to_le_bytes())).collect();
        let check = |runs, bundles| Contents { runs, bundles, ..Contents::default() }.check_parts();
        assert!(check(vec![parts(MAX_PARTS)], parts(0)).is_ok());
        assert!(check(vec![], parts(MAX_PARTS + 1)).unwrap_err().message.contains("4096 parts"));
        assert!(check(vec![parts(1)], parts(1)).unwrap_err().message.contains("twice"));
        let hollow = Contents { runs: vec![vec![]; 1 << 20], ..Contents::default() };
        assert!(Contents::decode(&hollow.encode()).is_err());
    }

    #[test]
    fn a_part_that_does_not_decode_costs_only_its_own_bundles() {
        let (top, device) = (tempfile::tempdir().unwrap(), DeviceId::from_bytes([1; 16]));
        let drive = Drive::create(top.path(), TeamId::from_bytes([2; 16])).unwrap();
        let folder = drive.folder_of(device);
        folder.make().unwrap();
        let output = ExportWriter::new(&folder);
        let sealed = output.key.seal(b"part", &[u8::MAX; 9]);
        folder.write(&part_file(Hash::of(&sealed)), &sealed).unwrap();
        let bundles = vec![Hash::of(&sealed), output.add(&Part::Bundles(vec![])).unwrap()];
        let opened = Some((output.key, Contents { bundles, ..Contents::default() }));
        let sealing = packmule_bundle::OpeningKey::from_seed(&Key::generate()).public();
        let (export, mut damaged) =
            (Export { folder, writer: device, sealing, serial: 0, opened }, 0);
        assert!(export.bundles(&mut damaged).is_ok());
        assert_eq!(damaged, 1);
    }
}
