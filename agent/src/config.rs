//! What an operator may set, in `config.toml` or as flags of `run`.

pub(crate) mod allow;
pub(crate) mod link;
pub(crate) mod task;

use std::{
    collections::BTreeMap,
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use packmule_router::Strategy;
use packmule_vault::placement::DEFAULT_ABSENT_AFTER;
use serde::{Deserialize, Deserializer, de::Error as _};

use crate::{
    api::{Error, LinkSettings, Result, Seconds},
    read_text,
};

/// The UDP port of contacts, unless another is given.
pub(crate) const DEFAULT_PORT: u16 = 7337;

/// Each is looked up again whenever the tree changes.
const MAX_UPLOAD_FOLDERS: usize = 64;

/// An agent's settings. Start from [`Config::load`] or the default, and change fields.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Config {
    /// Where to listen for contacts. By default, every interface.
    pub listen: Option<SocketAddr>,
    /// Hosts to dial for ever, each with or without a port.
    #[serde(rename = "peer", alias = "peers", deserialize_with = "one_or_many")]
    pub peers: Vec<String>,
    /// Dial only `peers`: no mDNS, and no addresses from gossip.
    #[serde(alias = "no_discovery")]
    pub no_discovery: bool,
    /// Dial addresses from gossip even with `no_discovery`.
    #[serde(alias = "dial_gossiped")]
    pub dial_gossiped: bool,
    /// Where parcels are written. By default `inbox`; a relative path starts in the home folder.
    pub inbox: Option<PathBuf>,
    /// Back the inbox up, as `inbox-DEVICE` in the user's private folder. It joins the list of
    /// watches, and stays on it until it is removed.
    #[serde(alias = "backup_inbox")]
    pub backup_inbox: bool,
    /// The camp that this device belongs to, for routing and placement.
    pub camp: Option<String>,
    /// Folders to back up. They join the list of watches, and stay on it until they are removed.
    #[serde(deserialize_with = "one_or_many")]
    pub watch: Vec<PathBuf>,
    /// The most bytes of packs and fragments to keep.
    #[serde(deserialize_with = "size")]
    pub quota: Option<u64>,
    /// Disk space to leave free. By default a twentieth of the disk, and at most 1 GiB.
    #[serde(alias = "min_free", deserialize_with = "size")]
    pub min_free: Option<u64>,
    /// The most bytes of spare copies to keep. By default 1 GiB.
    #[serde(deserialize_with = "size")]
    pub cache: Option<u64>,
    /// How long this device stays among the same others before its user's files follow it. By
    /// default five minutes.
    #[serde(alias = "settle_after", deserialize_with = "span")]
    pub settle_after: Option<Duration>,
    /// Makes this a base station: `s3://NAME`, `s3://NAME/PREFIX` or a folder.
    pub bucket: Option<String>,
    /// The S3 server's URL. By default `AWS_ENDPOINT_URL`, or else Amazon's.
    #[serde(alias = "bucket_endpoint")]
    pub bucket_endpoint: Option<String>,
    /// The bucket's region. By default `AWS_REGION`, or else `us-east-1`.
    #[serde(alias = "bucket_region")]
    pub bucket_region: Option<String>,
    /// A file with the bucket's keys. Without one they come from the environment.
    #[serde(alias = "bucket_credentials")]
    pub bucket_credentials: Option<PathBuf>,
    /// Makes this a station whose next level is that station, by its name or id.
    pub upstream: Option<String>,
    /// The only folders that a station passes up, each as a path or as what `folder-id` prints. By
    /// default it passes up all.
    #[serde(
        rename = "upload-folder",
        alias = "upload_folder",
        alias = "upload-folders",
        deserialize_with = "one_or_many"
    )]
    pub upload_folders: Vec<String>,
    /// The most bytes to carry for others. By default half the room, or all of it on a carrier.
    #[serde(deserialize_with = "size")]
    pub spool: Option<u64>,
    /// How long the battery lasts, where the operating system cannot tell.
    #[serde(deserialize_with = "span")]
    pub battery: Option<Duration>,
    /// The chance that this device is lost, from 0 to 1.
    pub risk: Option<f64>,
    /// How long a holder may be silent before its fragments are made again.
    #[serde(alias = "absent_after", deserialize_with = "span")]
    pub absent_after: Option<Duration>,
    /// How often everything stored is read back. By default weekly.
    #[serde(alias = "scrub_every", deserialize_with = "span")]
    pub scrub_every: Option<Duration>,
    /// The most bytes a second that are read for that. By default 4 MiB.
    #[serde(alias = "scrub_rate", deserialize_with = "size")]
    pub scrub_rate: Option<u64>,
    /// How many dead bytes in the log make this device propose a checkpoint. By default a third of
    /// the log, and at least 96 KiB.
    #[serde(alias = "checkpoint_after", deserialize_with = "size")]
    pub checkpoint_after: Option<u64>,
    /// The most of the log that this device takes from one member, with a quarter of it in a day.
    /// By default 4 GiB.
    #[serde(alias = "log_share", deserialize_with = "size")]
    pub log_share: Option<u64>,
    /// Whom copies of bundles go to.
    pub router: Option<Strategy>,
    /// How many copies a bundle made here has. By default that follows what there is to spare.
    pub copies: Option<u16>,
    /// How fast contacts send.
    pub congestion: Option<Congestion>,
    /// Where `packmule run` serves its web page, or `off`. The agent itself does not.
    pub web: Option<String>,
    /// The address at which a proxy shows that page.
    #[serde(alias = "web_url")]
    pub web_url: Option<String>,
    /// A file whose first line is the passphrase. `packmule run` unlocks the agent with it.
    #[serde(alias = "passphrase_file")]
    pub passphrase_file: Option<PathBuf>,
    /// A shell command that prints the passphrase, for the same purpose.
    #[serde(alias = "passphrase_command")]
    pub passphrase_command: Option<String>,
    /// The users who may work through this device from their own, each as `USER[:status|:r|:rw]`.
    #[serde(deserialize_with = "one_or_many")]
    pub allow: Vec<String>,
    /// Links by name, each a table such as `[link.sat]`.
    #[serde(rename = "link", alias = "links")]
    pub links: BTreeMap<String, LinkSettings>,
    /// The tasks that jobs may run here, each a table such as `[task.thumbnail]`.
    #[serde(rename = "task", alias = "tasks")]
    pub tasks: BTreeMap<String, task::TaskSettings>,
}

/// How a sender finds the rate of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
pub enum Congestion {
    /// By measuring it, which fills a radio link that loses packets.
    #[default]
    Bbr,
    /// By slowing down at each loss, which leaves more of a shared uplink to others.
    Cubic,
    /// The same, and slower to recover.
    Reno,
}

impl FromStr for Congestion {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim().to_ascii_lowercase().as_str() {
            "bbr" => Ok(Self::Bbr),
            "cubic" => Ok(Self::Cubic),
            "reno" => Ok(Self::Reno),
            _ => Err(Error::invalid("congestion is one of bbr, cubic and reno")),
        }
    }
}

impl TryFrom<String> for Congestion {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl Config {
    /// The settings in `config.toml` in `home`, or the defaults if there is no such file.
    pub fn load(home: &Path) -> Result<Self> {
        let path: PathBuf = home.join("config.toml");
        let wrong = |why: String| Error::invalid(format!("{}: {}", path.display(), why.trim_end()));
        match read_text(&path) {
            Ok(text) => Self::parse(&text).map_err(wrong),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            Err(error) => Err(wrong(error.to_string())),
        }
    }

    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        toml::from_str(text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            format!("line {}: {}", 1 + before.matches('\n').count(), error.message())
        })
    }

    /// Refuses settings that cannot work.
    pub fn check(&self) -> Result<()> {
        if self.risk.is_some_and(|risk| !(0.0..=1.0).contains(&risk)) {
            return Err(Error::invalid("risk is a chance, so give a number from 0 to 1"));
        }
        if self.absent_after.is_some_and(|span| span < Duration::from_secs(1)) {
            return Err(Error::invalid("absent-after must be at least a second"));
        }
        if self.scrub_every.is_some_and(|span| span < Duration::from_secs(1))
            || self.scrub_rate == Some(0)
        {
            return Err(Error::invalid(
                "scrub-every must be at least a second, and scrub-rate above zero",
            ));
        }
        if self.passphrase_file.is_some() && self.passphrase_command.is_some() {
            return Err(Error::invalid(
                "give either passphrase-file or passphrase-command, not both",
            ));
        }
        let limit = packmule_directory::Topic::Camp.limit();
        if self.camp.as_ref().is_some_and(|camp| camp.to_lowercase().len() > limit) {
            return Err(Error::invalid(format!("a camp's name has at most {limit} bytes")));
        }
        self.check_station()?;
        if self.copies == Some(0) {
            return Err(Error::invalid("a bundle needs at least one copy"));
        }
        if self.links.len() > link::MAX_LINKS {
            return Err(Error::invalid(format!(
                "a device can have up to {} links",
                link::MAX_LINKS
            )));
        }
        self.links.iter().try_for_each(|(name, settings)| link::check(name, settings))?;
        if self.tasks.len() > task::MAX_TASKS {
            return Err(Error::invalid(format!(
                "a device can offer up to {} tasks",
                task::MAX_TASKS
            )));
        }
        self.tasks.iter().try_for_each(|(name, settings)| settings.check(name))?;
        self.allow.iter().try_for_each(|text| allow::Allowance::parse(text).map(drop))?;
        self.peers.iter().try_for_each(|peer| host_and_port(peer).map(drop))
    }

    fn check_station(&self) -> Result<()> {
        let is_blank = |text: &String| text.trim().is_empty();
        let why = match (&self.bucket, &self.upstream) {
            (Some(_), Some(_)) => {
                "give either bucket or upstream, not both; only the last level has the bucket"
                    .into()
            }
            (_, Some(name)) if is_blank(name) => "upstream needs the name of a station".into(),
            (None, None) if !self.upload_folders.is_empty() => {
                "upload-folder is for a station; give bucket or upstream too".into()
            }
            _ if self.upload_folders.iter().any(is_blank) => {
                "upload-folder needs a folder's path or id".into()
            }
            _ if self.upload_folders.len() > MAX_UPLOAD_FOLDERS => {
                format!("a station can have up to {MAX_UPLOAD_FOLDERS} upload folders")
            }
            _ => return Ok(()),
        };
        Err(Error::invalid(why))
    }

    /// Where parcels are written.
    pub(crate) fn inbox_in(&self, home: &Path) -> PathBuf {
        home.join(self.inbox.as_deref().unwrap_or("inbox".as_ref()))
    }

    pub(crate) fn absent_after(&self) -> Duration {
        Seconds::from(self.absent_after.unwrap_or(DEFAULT_ABSENT_AFTER)).into()
    }
}

/// Splits a peer as people write it: a name or an address, with or without a port.
pub(crate) fn host_and_port(peer: &str) -> Result<(String, u16)> {
    let peer = peer.trim();
    let bare = peer.trim_start_matches('[').trim_end_matches(']');
    // A link-local address ends in the name of its interface, as in `fe80::1%eth0`.
    let (ip, zone) = bare.split_once('%').unwrap_or((bare, ""));
    let is_ipv6 = ip.parse::<std::net::Ipv6Addr>().is_ok() && !zone.contains(':');
    let (host, port) = match peer.rsplit_once(':') {
        Some((host, port)) if !is_ipv6 => {
            (host.trim_start_matches('[').trim_end_matches(']'), port.parse().unwrap_or(0))
        }
        _ => (bare, DEFAULT_PORT),
    };
    let plausible = |c: char| c.is_alphanumeric() || ".-_:%".contains(c);
    if port == 0 || host.is_empty() || !host.chars().all(plausible) {
        return Err(Error::invalid(format!(
            "{peer:?} is not a peer; write it as HOST or HOST:PORT"
        )));
    }
    Ok((host.into(), port))
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a whole number, or text such as \"2h 30m\" or \"1.5GB\"")]
enum Amount {
    Number(u64),
    Text(String),
}

fn size<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u64>, D::Error> {
    Ok(Some(match Amount::deserialize(from)? {
        Amount::Number(bytes) => bytes,
        Amount::Text(text) => {
            let wrong = |_| D::Error::custom(format!("{text:?} is not a size, such as \"1.5GB\""));
            text.trim().parse::<bytesize::ByteSize>().map_err(wrong)?.0
        }
    }))
}

fn span<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Duration>, D::Error> {
    Ok(Some(match Amount::deserialize(from)? {
        Amount::Number(seconds) => Duration::from_secs(seconds),
        Amount::Text(text) => humantime::parse_duration(text.trim()).map_err(D::Error::custom)?,
    }))
}

fn one_or_many<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    from: D,
) -> Result<Vec<T>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a text or a list of texts")]
    enum Values<T> {
        Many(Vec<T>),
        One(T),
    }
    Ok(match Values::deserialize(from)? {
        Values::Many(values) => values,
        Values::One(value) => vec![value],
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(text: &str) -> Result<Config> {
        let home = tempfile::tempdir().unwrap();
        std::fs::write(home.path().join("config.toml"), text).unwrap();
        Config::load(home.path())
    }

    #[test]
    fn settings_read_as_people_type_them() {
        let text =
            "\u{feff}peer = \"truck\"\r\nquota = \"10 GiB\"\r\nabsent_after = \"2h 30m\"\r\n";
        let config = load(text).unwrap();
        assert_eq!(config.peers, ["truck"]);
        assert_eq!(config.quota, Some(10 << 30));
        assert_eq!(config.absent_after, Some(Duration::from_secs(9000)));
    }

    #[test]
    fn an_unknown_key_is_named_with_its_line() {
        let message = load("risk = 0.1\nqouta = 5").unwrap_err().message;
        assert!(message.contains("qouta") && message.contains("line 2"), "{message}");
    }

    #[test]
    fn a_station_has_one_next_level() {
        let check = |text| load(text).unwrap().check().map_err(|error| error.message);
        assert_eq!(check("upstream = 'hq'\nupload-folder = '/photos'"), Ok(()));
        assert!(check("upstream = 'hq'\nbucket = 'nas'").unwrap_err().contains("not both"));
        assert!(check("upstream = ' '").unwrap_err().contains("name of a station"));
        assert!(check("upload-folder = ['/photos']").unwrap_err().contains("for a station"));
    }

    #[test]
    fn a_peer_needs_no_port() {
        let split = |peer| host_and_port(peer).ok();
        assert_eq!(split("fe80::1%eth0"), Some(("fe80::1%eth0".into(), DEFAULT_PORT)));
        assert_eq!(split("[fe80::1%eth0]:9"), Some(("fe80::1%eth0".into(), 9)));
        assert_eq!(split("truck"), Some(("truck".into(), DEFAULT_PORT)));
        assert_eq!(split("::1"), Some(("::1".into(), DEFAULT_PORT)));
        assert_eq!(split("[::1]:9"), Some(("::1".into(), 9)));
        assert_eq!([split("a b"), split("truck:x"), split(":9")], [None, None, None]);
    }
}
