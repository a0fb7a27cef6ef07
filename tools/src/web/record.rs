//! The folder `web` in the home folder, which tells `packmule web` where the server is.

use std::{
    fs::{self, File, TryLockError},
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::{PublicUrl, needs_tls, tls};
use crate::login::{self, OWNER};

const FORMAT: u32 = 1;
const RECORD: &str = "server.json";

#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    format: u32,
    pub(super) password: String,
    /// Where it listens, or last did.
    pub(super) address: Option<SocketAddr>,
    /// Where a proxy shows it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) url: Option<String>,
}

/// The folder, locked for as long as a server runs.
pub(super) struct Folder {
    pub(super) path: PathBuf,
    _lock: File,
}

impl Folder {
    /// `None` if another server has it.
    pub(super) fn lock(home: &Path) -> Result<Option<Self>> {
        let path = home.join("web");
        let open = packmule_env::fs::create_dir_all_with_mode(&path, 0o700)
            .and_then(|()| open_lock(&path));
        let lock = open.with_context(|| format!("cannot use {}", path.display()))?;
        match lock.try_lock() {
            Ok(()) => Ok(Some(Self { path, _lock: lock })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    /// The record, or one with a new password.
    pub(super) fn read(&self) -> Result<Record> {
        let new =
            || Record { format: FORMAT, password: login::new_password(), address: None, url: None };
        Ok(read(&self.path)?.unwrap_or_else(new))
    }

    pub(super) fn write(&self, record: &Record) -> Result<()> {
        self.replace(RECORD, &serde_json::to_vec_pretty(record)?)
    }

    /// Writes a file for its owner alone. One that is as it should be takes no space to keep.
    pub(super) fn replace(&self, name: &str, content: &[u8]) -> Result<()> {
        let path = self.path.join(name);
        if fs::read(&path).is_ok_and(|old| old == content) {
            return Ok(());
        }
        packmule_env::fs::replace(&self.path, name, 0o600, content)
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

fn read(folder: &Path) -> Result<Option<Record>> {
    let path = folder.join(RECORD);
    let unusable = || format!("cannot use {}; delete it to get a new password", path.display());
    let record: Record = match packmule_agent::read_text(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        text => serde_json::from_str(&text.with_context(unusable)?).with_context(unusable)?,
    };
    ensure!(
        record.format == FORMAT,
        "{} has format {}, which takes a later Packmule",
        path.display(),
        record.format
    );
    ensure!(!record.password.is_empty(), unusable());
    Ok(Some(record))
}

/// How to get in.
#[derive(Serialize)]
pub(crate) struct Entrance {
    pub(crate) url: String,
    pub(crate) webdav_url: String,
    pub(crate) metrics_url: String,
    /// A signature covers the path, so S3 cannot lie below that of a proxy.
    pub(crate) s3_url: String,
    pub(crate) user: &'static str,
    pub(crate) password: String,
    /// The page, with the credential in the address as HTTP clients take it.
    pub(crate) login_url: String,
    /// The page, with the credential where every browser passes it to the sign-in form.
    pub(crate) link: String,
    /// Whether another machine can reach it.
    pub(crate) open_to_others: bool,
    /// With TLS: the file that clients are to trust, and its SHA-256.
    pub(crate) certificate: Option<String>,
    pub(crate) fingerprint: Option<String>,
}

impl Entrance {
    /// That of the server which runs in `home`.
    pub(crate) fn find(home: &Path) -> Result<Self> {
        let folder = home.join("web");
        let held = |lock: File| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock));
        let record = if open_lock(&folder).is_ok_and(held) { read(&folder)? } else { None };
        let Some(Record { password, address: Some(mut address), url, .. }) = record else {
            bail!(
                "this agent serves no web page; start it with `packmule run --web 127.0.0.1:7338`"
            );
        };
        let certificate = needs_tls(address).then(|| folder.join(tls::CERTIFICATE));
        let scheme = if certificate.is_some() { "https" } else { "http" };
        if address.ip().is_unspecified() {
            let usable = |ip: &IpAddr| !ip.is_loopback() && (ip.is_ipv4() || address.is_ipv6());
            address
                .set_ip(own_ips().into_iter().find(usable).unwrap_or(Ipv4Addr::LOCALHOST.into()));
        }
        let public = url.as_deref().map(str::parse::<PublicUrl>).transpose()?;
        let open_to_others = public.is_some() || certificate.is_some();
        let own = format!("{scheme}://{address}");
        let s3_url =
            public.as_ref().filter(|it| it.base.is_empty()).map_or(own.clone(), |it| it.origin());
        let url = public.map_or(own, |public| public.to_string());
        Ok(Self {
            webdav_url: format!("{url}{}/", crate::dav::PREFIX),
            metrics_url: format!("{url}/metrics"),
            login_url: url.replacen("://", &format!("://{OWNER}:{password}@"), 1) + "/",
            link: link(&format!("{url}/"), OWNER, &password),
            s3_url,
            open_to_others,
            url: url + "/",
            user: OWNER,
            password,
            fingerprint: certificate.as_deref().map(tls::fingerprint).transpose()?,
            certificate: certificate.map(|path| path.to_string_lossy().into()),
        })
    }
}

/// A browser sends no server what follows the `#`, so no proxy can log it.
pub(crate) fn link(page: &str, user: &str, password: &str) -> String {
    let user = percent_encoding::utf8_percent_encode(user, percent_encoding::NON_ALPHANUMERIC);
    format!("{page}#sign-in={user}:{password}")
}

/// This machine's addresses, those of IPv4 first.
pub(super) fn own_ips() -> Vec<IpAddr> {
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    let mut ips: Vec<_> = interfaces.iter().map(if_addrs::Interface::ip).collect();
    ips.sort_by_key(IpAddr::is_ipv6);
    ips
}

fn open_lock(folder: &Path) -> io::Result<File> {
    packmule_env::fs::open_for_lock(folder)?
        .into_real()
        .map_err(|_| io::ErrorKind::Unsupported.into())
}

/// The names by which this machine is known on its network.
pub(super) fn host_names() -> Vec<String> {
    let name = packmule_env::net::host_name().to_lowercase();
    let short = name.split('.').next().unwrap_or_default();
    let mut names = vec!["localhost".into(), format!("{short}.local"), short.into(), name.clone()];
    names.retain(|name: &String| name.is_ascii() && !name.is_empty());
    names.dedup();
    names
}
