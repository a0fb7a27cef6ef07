//! Making a device in an empty home folder. None of this needs an agent or a network.

use std::{io, path::Path};

use packmule_bundle::{Format, Phrase};
use packmule_directory::{Directory, Editor, Identity, Passphrase, Rescue, Token, wall_clock};
use packmule_env::fs::{self, File};
use serde::{Serialize, Serializer};
use zeroize::Zeroizing;

use crate::{
    Config,
    api::{DeviceId, Error, ErrorKind, Lock, Result, UserId},
    state::home::Home,
    transport::Endpoint,
};

/// The key that guardians release their shares to, kept until enough of them are in.
const RESCUE: &str = "rescue";

/// What to call a new user and their device.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Names {
    /// By default the account's name.
    pub user: Option<String>,
    /// By default the user's name if one was given, and otherwise the computer's.
    pub device: Option<String>,
}

impl Names {
    /// These names.
    pub fn new(user: Option<String>, device: Option<String>) -> Self {
        Self { user, device }
    }

    fn or_defaults(&self) -> (String, String) {
        let account = || {
            std::env::var(if cfg!(windows) { "USERNAME" } else { "USER" })
                .ok()
                .filter(|name| name != "root")
        };
        let user = self.user.clone().or_else(|| tidied(&account()?)).unwrap_or_else(computer);
        (user, self.device.clone().or_else(|| self.user.clone()).unwrap_or_else(computer))
    }
}

/// A device that has just been made.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Created {
    /// Its user.
    pub guid: UserId,
    /// Their name, if they are new.
    pub name: Option<String>,
    /// The device.
    pub device: DeviceId,
    /// Its name.
    pub device_name: String,
    /// The user's recovery phrase, unless they gave it. It is stored nowhere.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "words")]
    pub recovery_phrase: Option<Zeroizing<String>>,
}

fn words<S: Serializer>(phrase: &Option<Zeroizing<String>>, to: S) -> Result<S::Ok, S::Error> {
    phrase.as_deref().serialize(to)
}

/// Whether `home` holds a device.
pub fn is_set_up(home: &Path) -> Result<bool> {
    let identity = Identity::load(home).map_err(|error| match error {
        packmule_directory::Error::Io(error) => unusable(home, error),
        other => Error::failed(other.to_string()),
    });
    Ok(identity?.is_some())
}

/// Fails if `home` holds a device, or what one has left.
pub fn check_unused(home: &Path) -> Result<()> {
    let holds = if is_set_up(home)? {
        "a device; start it with `packmule run`, or"
    } else if fs::is_file(home.join("log")) && fs::exists(home.join("directory.redb")) {
        "the data of a device whose keys are gone; put its `identity` file back, or"
    } else {
        return Ok(());
    };
    let message =
        format!("{} already holds {holds} name another folder with --home", home.display());
    Err(Error::new(ErrorKind::Exists, message))
}

/// Makes a new user, their first device, and a team with them as its admin.
pub fn init(home: &Path, names: &Names) -> Result<Created> {
    let (phrase, (name, device_name)) = (Phrase::generate(), names.or_defaults());
    let created = settle(home, &Identity::found(&phrase, &name, &device_name)?, device_name)?;
    Ok(Created { name: Some(name), recovery_phrase: Some(phrase.words()), ..created })
}

/// Does [`init`] if `home` has no device, unless an agent with `config` could not start anyway.
pub fn init_if_empty(home: &Path, config: &Config) -> Result<Option<Created>> {
    if is_set_up(home)? {
        return Ok(None);
    }
    if fs::exists(home.join(RESCUE)) {
        return Err(Error::failed(format!(
            "{} waits for guardians' shares; give them to `packmule recover --shares`",
            home.display()
        )));
    }
    config.check()?;
    crate::features::station::check(config)?;
    Endpoint::bind(config.listen)?;
    init(home, &Names::default()).map(Some)
}

/// Makes a new user and their first device, which the team admits at the first contact.
///
/// If `home` holds a device that was not admitted, or whose user was removed, that one applies again
/// and keeps its names and files. While its agent runs, use [`Client::join_again`](crate::Client::join_again).
pub fn join(home: &Path, token: &str, names: &Names) -> Result<Created> {
    let token = read_token(token)?;
    if is_set_up(home)? {
        return join_again(home, &token);
    }
    let (phrase, (name, device_name)) = (Phrase::generate(), names.or_defaults());
    let identity = Identity::join(&phrase, &token, &name, &device_name)?;
    let created = settle(home, &identity, device_name)?;
    Ok(Created { name: Some(name), recovery_phrase: Some(phrase.words()), ..created })
}

fn join_again(home: &Path, token: &Token) -> Result<Created> {
    let _lock = Home::lock(home).map_err(|error| Error::new(ErrorKind::Exists, error.message))?;
    let gone = || Error::failed(format!("{} has no device any more", home.display()));
    let directory = Directory::open(home, Identity::load(home)?.ok_or_else(gone)?)?;
    directory.edit(|editor| {
        apply_again(editor, home, token)?;
        let (view, roster) = (editor.view(), editor.view().roster());
        Ok(Created {
            guid: view.me(),
            name: Some(roster.user_name(view.me())),
            device: view.device(),
            device_name: roster.device_name(view.device()),
            recovery_phrase: None,
        })
    })
}

pub(crate) fn apply_again(editor: &mut Editor, home: &Path, token: &Token) -> Result<()> {
    editor.join_again(token).map_err(|error| match error {
        packmule_directory::Error::Invalid(why) => Error::new(
            ErrorKind::Exists,
            format!(
                "{} already holds a device, and {why}; for a new one, name another folder with --home",
                home.display()
            ),
        ),
        other => other.into(),
    })
}

pub(crate) fn read_token(token: &str) -> Result<Token> {
    let token: Token = token.parse().map_err(refused)?;
    if let Some(expired) = token.expires().filter(|expires| *expires < wall_clock()) {
        let when = jiff::Timestamp::from_millisecond(expired).unwrap_or_default();
        return Err(Error::failed(format!(
            "this invitation expired at {when:.0}; ask for a new one, or set this device's clock if it is wrong"
        )));
    }
    Ok(token)
}

/// Makes a further device for the user whose recovery phrase was `typed`.
pub fn recover(home: &Path, typed: &str, device_name: Option<&str>) -> Result<Created> {
    recover_from(home, &Phrase::parse(typed)?, device_name)
}

/// The code for which guardians release their shares to this home folder. It stays the same until
/// the device is made.
pub fn rescue_code(home: &Path) -> Result<String> {
    let _lock = claim(home)?;
    if let Some(rescue) = load_rescue(home)? {
        return Ok(rescue.code());
    }
    let rescue = Rescue::generate();
    fs::replace(home, RESCUE, 0o600, &Zeroizing::new(rescue.encode()))
        .map_err(|error| unusable(home, error))?;
    Ok(rescue.code())
}

/// Makes a further device for the user whose guardians released the shares in `text`, for the
/// [`rescue_code`] of `home`. The result has the phrase that was lost.
pub fn recover_with_shares(home: &Path, text: &str, device_name: Option<&str>) -> Result<Created> {
    let rescue = load_rescue(home)?.ok_or_else(|| {
        Error::failed(format!(
            "no rescue was started in {}; shares work only in the home folder where `packmule recover --guardians` showed the code",
            home.display()
        ))
    })?;
    let phrase = rescue.combine(text).map_err(refused)?;
    let created = recover_from(home, &phrase, device_name)?;
    Ok(Created { recovery_phrase: Some(phrase.words()), ..created })
}

/// Gives the device in `home` a new passphrase, or none, while no agent runs there. If it has one
/// already, that or the recovery phrase must be given as `current`.
pub fn set_passphrase(home: &Path, current: Option<&str>, new: Option<&str>) -> Result<Lock> {
    let _home = Home::lock(home)?;
    let mut identity = Identity::load(home)?.ok_or_else(|| {
        Error::failed(format!(
            "{} has no device yet; run `packmule init` or `packmule join`",
            home.display()
        ))
    })?;
    if let Some(current) = current {
        identity = identity.unlocked(current)?;
    }
    let identity = identity.with_passphrase(new.map(Passphrase::new).transpose()?.as_ref())?;
    identity.save(home)?;
    Ok(Lock { locked: identity.has_passphrase(), ..Lock::of(&identity) })
}

/// Whether the device in `home` has a passphrase.
pub fn has_passphrase(home: &Path) -> Result<bool> {
    Ok(Identity::load(home)?.is_some_and(|identity| identity.has_passphrase()))
}

fn recover_from(home: &Path, phrase: &Phrase, device_name: Option<&str>) -> Result<Created> {
    let device_name = device_name.map_or_else(computer, Into::into);
    settle(home, &Identity::recover(phrase, &device_name)?, device_name)
}

fn load_rescue(home: &Path) -> Result<Option<Rescue>> {
    match fs::read(home.join(RESCUE)).map(Zeroizing::new) {
        Ok(bytes) => Ok(Some(Rescue::decode(&bytes)?)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(unusable(home, error)),
    }
}

fn settle(home: &Path, identity: &Identity, device_name: String) -> Result<Created> {
    let _lock = claim(home)?;
    identity.save(home).map_err(|error| unusable(home, error))?;
    // With the released shares it would give the phrase to whoever finds this device.
    _ = fs::remove_file(home.join(RESCUE));
    let (guid, device) = (identity.user(), identity.device());
    Ok(Created { guid, name: None, device, device_name, recovery_phrase: None })
}

/// Makes `home`, and keeps others from setting it up while the result lives.
fn claim(home: &Path) -> Result<File> {
    check_unused(home)?;
    let open = || {
        let above = std::path::absolute(home)?.parent().map(Path::to_owned);
        above.as_deref().map(fs::create_dir_durably).transpose()?;
        fs::create_dir_all_with_mode(home, 0o700)?;
        // The folder's own name has to outlast a power cut, like the keys in it.
        _ = above.map(fs::sync);
        fs::open_for_lock(home)
    };
    let folder = open().map_err(|error| unusable(home, error))?;
    if let Err(fs::TryLockError::WouldBlock) = folder.try_lock() {
        return Err(Error::failed(format!("another program is setting up {}", home.display())));
    }
    check_unused(home).map(|()| folder)
}

fn unusable(home: &Path, error: impl Into<Error>) -> Error {
    error.into().during(format_args!("cannot use {} as the home folder", home.display()))
}

/// A token or a share that does not work is a failure, and not a wrong use of the command.
fn refused(error: packmule_directory::Error) -> Error {
    Error::failed(error.to_string())
}

fn computer() -> String {
    let name = packmule_env::net::host_name();
    tidied(name.split('.').next().unwrap_or_default()).unwrap_or_else(|| "device".into())
}

/// A name from the system, as the directory takes it.
fn tidied(name: &str) -> Option<String> {
    let kept = name.chars().filter(|c| c.is_ascii_alphanumeric() || "-_".contains(*c));
    let name: String = kept.take(32).collect();
    let reserved = ["", "owner", "world", "inherit"].contains(&&name.to_lowercase()[..]);
    (!reserved).then_some(name)
}
