//! The secrets of this device, and what entitles it to be in the team.

use std::{io, net::SocketAddr, path::Path};

use packmule_bundle::{
    DeviceId, EpochKey, Format, Hash, Key, OpeningKey, Phrase, Signed, SigningKey, TeamId, UserId,
};
use packmule_env::fs;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{
    Application, Certificate, Dismissal, Profile, Proof, Protected, Token, check_name,
    protection::Protection,
};
use crate::{Error, error::Result, log::Author, log::starts_with_checkpoint};

/// Two copies, because a damaged one would cut the device off from all that only it has.
const FILES: [&str; 2] = ["identity", "identity.spare"];

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Credential {
    Founder(Box<Signed<Profile>>),
    Invited(Box<Signed<Application>>),
    /// Made from a phrase. The team is learnt at the first contact.
    Recovered(Option<TeamId>),
}

/// A device of a user. It never holds the user's phrase.
#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    pub(crate) seed: Key,
    pub(crate) certificate: Signed<Certificate>,
    /// After `recover` this is the user's last key, until the log shows which one is current.
    pub(crate) user_key: EpochKey,
    pub(crate) credential: Credential,
    pub(super) addresses: Vec<SocketAddr>,
    /// Kept in a file of its own, so that the first release still opens the home.
    #[serde(skip)]
    pub(crate) dismissal: Option<Dismissal>,
    #[serde(skip)]
    pub(super) protection: Option<Protection>,
}

/// The version of a home whose log starts with a checkpoint, which the first release would take for damage.
const WITH_CHECKPOINT: u8 = 2;

/// Its version stands for that of the whole home folder.
impl Format for Identity {
    const NAME: &'static str = "home folder";
    const LIMIT: usize = 8192;
}

impl Identity {
    fn new(phrase: &Phrase, device_name: &str, epoch: u16) -> Result<Self> {
        check_name(device_name)?;
        let seed = Key::generate();
        let certificate = phrase.signing_key().sign(Certificate {
            device: SigningKey::from_seed(&seed).public(),
            sealing: OpeningKey::from_seed(&seed).public(),
            name: device_name.into(),
        });
        let user_key = phrase.last_key().at(epoch).unwrap_or_else(|| phrase.last_key());
        Ok(Self {
            seed,
            certificate,
            user_key,
            credential: Credential::Recovered(None),
            addresses: Vec::new(),
            dismissal: None,
            protection: None,
        })
    }

    fn profile(&self, phrase: &Phrase, team: TeamId, name: &str) -> Result<Signed<Profile>> {
        check_name(name)?;
        let sealing = self.user_key.opening_key().public();
        Ok(phrase.signing_key().sign(Profile { team, name: name.into(), sealing }))
    }

    /// The first device of the user who starts a team.
    pub fn found(phrase: &Phrase, name: &str, device_name: &str) -> Result<Self> {
        let identity = Self::new(phrase, device_name, 0)?;
        let profile = identity.profile(phrase, TeamId::founded_by(phrase.user()), name)?;
        Ok(Self { credential: Credential::Founder(Box::new(profile)), ..identity })
    }

    /// The first device of a user who was invited.
    pub fn join(phrase: &Phrase, token: &Token, name: &str, device_name: &str) -> Result<Self> {
        let identity = Self::new(phrase, device_name, 0)?;
        let profile = identity.profile(phrase, token.invitation.team, name)?;
        Ok(identity.applying(profile, token))
    }

    /// This device, asking to be admitted with `token`.
    pub(crate) fn applying(self, profile: Signed<Profile>, token: &Token) -> Self {
        let application = self.signing_key().sign(Application {
            profile,
            certificate: self.certificate.clone(),
            invitation: token.invitation.clone(),
            proof: SigningKey::from_seed(&token.secret).sign(Proof(self.user())),
        });
        let credential = Credential::Invited(Box::new(application));
        Self { credential, addresses: token.addresses.clone(), ..self }
    }

    /// A further device of a user who is in a team already.
    pub fn recover(phrase: &Phrase, device_name: &str) -> Result<Self> {
        Self::new(phrase, device_name, EpochKey::LAST)
    }

    /// The identity kept in `home`, if there is one. One that has a passphrase is locked.
    pub fn load(home: &Path) -> Result<Option<Self>> {
        let (mut damaged, mut sound) = (0, Vec::new());
        for name in FILES {
            match fs::read(home.join(name)).map(Zeroizing::new) {
                Ok(bytes) => match bytes.split_last_chunk::<32>() {
                    Some((body, check)) if check == Hash::of(body).as_bytes() => {
                        let identity = match body {
                            [(0x80..), ..] => Protected::decode(body)?.into(),
                            [WITH_CHECKPOINT, rest @ ..] => {
                                Self::decode(&Zeroizing::new([&[Self::VERSION], rest].concat()))?
                            }
                            _ => Self::decode(body)?,
                        };
                        sound.push(Self { dismissal: Dismissal::load(home), ..identity })
                    }
                    _ => damaged += 1,
                },
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error.into()),
            }
        }
        match &sound[..] {
            [] if damaged > 0 => Err(Error::Invalid(format!(
                "the keys in {} are damaged; run `packmule recover` with an empty home folder",
                home.display()
            ))),
            // The other copy is mended when the disk has room; this one will do until then.
            [only] => Ok(Some(only.clone())).inspect(|_| _ = only.save(home)),
            // A crash has left the spare copy in the clear, or with the last key of a recovery.
            [first, spare]
                if first.has_passphrase() && !spare.has_passphrase()
                    || !first.is_recovering() && spare.is_recovering() =>
            {
                Ok(Some(first.clone())).inspect(|_| _ = first.save(home))
            }
            _ => Ok(sound.into_iter().next()),
        }
    }

    /// Writes the identity to `home`, durably and for its owner's eyes only.
    pub fn save(&self, home: &Path) -> Result<()> {
        self.save_noting(home, &mut false)
    }

    /// The same. `is_replaced` is set once a start would find this identity, even if the rest fails.
    pub(crate) fn save_noting(&self, home: &Path, is_replaced: &mut bool) -> Result<()> {
        self.save_as(home, starts_with_checkpoint(home), is_replaced)
    }

    /// Raises the version of the home, before its log gets a checkpoint.
    pub(crate) fn save_for_checkpoints(&self, home: &Path) -> Result<()> {
        if self.has_passphrase() || starts_with_checkpoint(home) {
            Ok(())
        } else {
            self.save_as(home, true, &mut false)
        }
    }

    fn save_as(&self, home: &Path, has_checkpoint: bool, is_replaced: &mut bool) -> Result<()> {
        let mut body =
            Zeroizing::new(self.protected()?.map_or_else(|| self.encode(), |it| it.encode()));
        if has_checkpoint && !self.has_passphrase() {
            body[0] = WITH_CHECKPOINT;
        }
        let content = Zeroizing::new([&body[..], Hash::of(&body).as_bytes()].concat());
        for name in FILES {
            fs::replace(home, name, 0o600, &content)?;
            *is_replaced = true;
        }
        Ok(Dismissal::save(self.dismissal, home)?)
    }

    /// Whether it was made from a phrase, and still has its user's last key.
    pub fn is_recovering(&self) -> bool {
        self.team().is_none()
    }

    /// The user's GUID.
    pub fn user(&self) -> UserId {
        self.certificate.signer().user_id()
    }

    /// This device.
    pub fn device(&self) -> DeviceId {
        self.certificate.device.device_id()
    }

    /// The key that this device signs and proves itself with.
    pub fn signing_key(&self) -> SigningKey {
        match &self.protection {
            Some(protection) => SigningKey::from_secret(&protection.signing),
            None => SigningKey::from_seed(&self.seed),
        }
    }

    /// Opens what was sealed to this device, unless it is locked.
    pub fn opening_key(&self) -> OpeningKey {
        OpeningKey::from_seed(&self.seed)
    }

    /// Where the inviter could be reached when the invitation was made.
    pub fn first_addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    pub(crate) fn author(&self) -> Author {
        Author { device: self.device(), user: self.user() }
    }

    pub(crate) fn team(&self) -> Option<TeamId> {
        match &self.credential {
            Credential::Founder(profile) => Some(profile.team),
            Credential::Invited(application) => Some(application.profile.team),
            Credential::Recovered(team) => *team,
        }
    }
}
