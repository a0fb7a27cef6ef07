//! Logins: one person's way into one folder through this device.
//!
//! They are kept in `web/logins.json` in the home folder. The server reads that for each request, so
//! a change holds at once. [`Scope`](crate::volume::Scope) says what a login may do.

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
    time::Duration,
};

use packmule_agent::{
    Client,
    api::{Error, ErrorKind, Kind, RawPath, Seconds},
};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use crate::{
    s3,
    volume::Result,
    web::{Entrance, link},
};

/// The name under which the device's own user signs in.
pub(crate) const OWNER: &str = "packmule";
const FILE: &str = "logins.json";
const FORMAT: u32 = 1;
const MAX_LOGINS: usize = 256;
const MAX_NAME: usize = 64;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Login {
    pub(crate) name: String,
    /// The absolute path of its folder.
    pub(crate) path: RawPath,
    pub(crate) write: bool,
    pub(crate) expires_ms: Option<i64>,
    pub(crate) password: String,
}

/// A login that is asked for.
#[derive(Deserialize)]
pub(crate) struct NewLogin {
    pub(crate) name: String,
    pub(crate) path: RawPath,
    #[serde(default)]
    pub(crate) write: bool,
    pub(crate) expires_s: Option<Seconds>,
}

/// A login, with all that its holder needs.
#[derive(Serialize)]
pub(crate) struct Described<'a> {
    #[serde(flatten)]
    pub(crate) login: &'a Login,
    user: &'a str,
    pub(crate) expired: bool,
    url: &'a str,
    webdav_url: &'a str,
    pub(crate) link: String,
    pub(crate) s3: s3::Keys,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    format: u32,
    logins: Vec<Login>,
}

impl Login {
    pub(crate) fn is_expired(&self) -> bool {
        self.expires_ms.is_some_and(|end| end <= now_ms())
    }

    /// Phones start a name with a capital.
    pub(crate) fn is_called(&self, name: &str) -> bool {
        self.name.to_lowercase() == name.trim().to_lowercase()
    }

    pub(crate) fn describe<'a>(&'a self, entrance: &'a Entrance) -> Described<'a> {
        Described {
            login: self,
            user: &self.name,
            expired: self.is_expired(),
            url: &entrance.url,
            webdav_url: &entrance.webdav_url,
            link: link(&entrance.url, &self.name, &self.password),
            s3: s3::Keys::of(self, &entrance.s3_url),
        }
    }
}

pub(crate) fn now_ms() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

/// 100 random bits, in groups that can be read aloud.
pub(crate) fn new_password() -> String {
    let letters = data_encoding::BASE32_NOPAD.encode(&rand::random::<[u8; 15]>()).to_lowercase();
    [0, 4, 8, 12, 16].map(|start| &letters[start..start + 4]).join("-")
}

pub(crate) async fn list(home: &Path) -> Result<Vec<Login>> {
    let folder = home.join("web");
    spawn_blocking(move || read(&folder)).await?
}

/// Makes a login, in place of an expired one of that name.
pub(crate) async fn add(client: &Client, new: NewLogin) -> Result<Login> {
    let name = check_name(&new.name)?.to_owned();
    let path = check_folder(client, &new).await?;
    let span = new.expires_s.map(|span| Duration::from(span).as_millis() as i64);
    let expires_ms = span.map(|span| now_ms().saturating_add(span));
    let login = Login { name, path, write: new.write, expires_ms, password: new_password() };
    change(client.home().into(), move |logins| {
        logins.retain(|other| !other.is_called(&login.name) || !other.is_expired());
        if logins.iter().any(|other| other.is_called(&login.name)) {
            let taken =
                format!("{} has a login already; remove it, or choose another name", login.name);
            return Err(Error::new(ErrorKind::Exists, taken));
        } else if logins.len() >= MAX_LOGINS {
            let full =
                format!("there are {MAX_LOGINS} logins, which is the limit; remove one first");
            return Err(Error::new(ErrorKind::Failed, full));
        }
        logins.push(login.clone());
        logins.sort_by_key(|login| login.name.to_lowercase());
        Ok(login)
    })
    .await
}

pub(crate) async fn remove(home: &Path, name: String) -> Result<Login> {
    change(home.into(), move |logins| {
        let at = logins.iter().position(|login| login.is_called(&name));
        let unknown = format!("no login is called {name}; `packmule login` lists them");
        Ok(logins.remove(at.ok_or(Error::new(ErrorKind::NotFound, unknown))?))
    })
    .await
}

fn check_name(name: &str) -> Result<&str> {
    let (name, is_plain) = (name.trim(), |c: char| c.is_alphanumeric() || "-_.@".contains(c));
    let why = if !(1..=MAX_NAME).contains(&name.len()) || !name.chars().all(is_plain) {
        format!(
            "the name of a login has up to {MAX_NAME} letters, digits and . - _ @, with no spaces"
        )
    } else if name.eq_ignore_ascii_case(OWNER) {
        format!("{OWNER} is the name that you sign in with; choose another")
    } else {
        return Ok(name);
    };
    Err(Error::new(ErrorKind::Invalid, why))
}

/// The absolute path of the folder, if this device can give what is asked.
async fn check_folder(client: &Client, new: &NewLogin) -> Result<RawPath> {
    let entry = client.entry(&new.path).await?;
    let (path, names) = (&entry.path, Vec::from_iter(entry.path.names()));
    if entry.kind != Kind::Folder {
        return Err(Error::new(ErrorKind::NotAFolder, format!("{path} is not a folder")));
    }
    // What these gather grows with whatever the user is given later.
    if matches!(names[..], [b"home" | b"shared" | b"shelved"] | [b"shared", _]) {
        let why = format!("{path} only gathers other folders; choose one inside it");
        return Err(Error::new(ErrorKind::Invalid, why));
    }
    if new.write && !client.getfacl(path).await?.writable {
        let why = format!("you may only read {path}, so a login cannot write there");
        return Err(Error::new(ErrorKind::Denied, why));
    }
    Ok(entry.path)
}

fn read(folder: &Path) -> Result<Vec<Login>> {
    let path = folder.join(FILE);
    let unusable = |why: &dyn std::fmt::Display| {
        let next = "delete it, and make the logins again";
        Error::new(ErrorKind::Failed, format!("cannot use {} ({why}); {next}", path.display()))
    };
    let saved: Saved = match packmule_agent::read_text(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        Err(error) => return Err(unusable(&error)),
        // The parser's own message could quote a password.
        Ok(text) => serde_json::from_str(&text).map_err(|_| unusable(&"it is damaged"))?,
    };
    let is_sound = |login: &Login| {
        let is_plain = |name: &[u8]| !matches!(name, b"." | b"..") && !name.contains(&0);
        let path = &login.path;
        !login.password.is_empty()
            && path.as_bytes().starts_with(b"/")
            && path.names().all(is_plain)
    };
    match saved.format {
        FORMAT if saved.logins.iter().all(is_sound) => Ok(saved.logins),
        FORMAT => Err(unusable(&"it is damaged")),
        _ => Err(unusable(&"it takes a later Packmule")),
    }
}

/// The page and the command may both be at it, so it holds a lock from the read to the write.
async fn change(
    home: PathBuf,
    edit: impl FnOnce(&mut Vec<Login>) -> Result<Login> + Send + 'static,
) -> Result<Login> {
    spawn_blocking(move || {
        let folder = home.join("web");
        if home.is_dir() {
            packmule_env::fs::create_dir_all_with_mode(&folder, 0o700)?;
        }
        let lock = File::create(folder.join("logins.lock"))?;
        lock.lock()?;
        let mut saved = Saved { format: FORMAT, logins: read(&folder)? };
        let login = edit(&mut saved.logins)?;
        let text = serde_json::to_vec_pretty(&saved).map_err(io::Error::from)?;
        packmule_env::fs::replace(&folder, FILE, 0o600, &text)?;
        Ok(login)
    })
    .await?
}
