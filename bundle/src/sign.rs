//! Ed25519 signatures over statements.

mod checked;

use std::{fmt, ops::Deref};

use ed25519_dalek::Signer;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::ByteArray;
use zeroize::Zeroizing;

use crate::{DeviceId, Error, Format, Hash, Key, UserId, id_type};

id_type!(
    /// The public half of a [`SigningKey`].
    pub PublicKey, 32, "public key"
);

impl PublicKey {
    /// The id of the device that has this key.
    pub fn device_id(&self) -> DeviceId {
        DeviceId::from_bytes(Hash::derive("packmule device id", &[&self.0]).prefix())
    }

    /// The GUID of the user who has this key.
    pub fn user_id(&self) -> UserId {
        UserId::from_bytes(Hash::derive("packmule user id", &[&self.0]).prefix())
    }
}

/// A secret signing key, wiped when dropped.
#[derive(Clone)]
pub struct SigningKey(ed25519_dalek::SigningKey);

impl SigningKey {
    /// A new random key.
    pub fn generate() -> Self {
        Self::from_seed(&Key::generate())
    }

    /// The key that `seed` always makes.
    pub fn from_seed(seed: &Key) -> Self {
        Self::from_secret(&Self::secret(seed))
    }

    /// The key whose [`secret`](Self::secret) this is.
    pub fn from_secret(secret: &Key) -> Self {
        Self(ed25519_dalek::SigningKey::from_bytes(secret.expose()))
    }

    /// The secret behind `from_seed(seed)`. Neither the seed nor any other key follows from it.
    pub fn secret(seed: &Key) -> Key {
        seed.derive("packmule signing key", &[])
    }

    /// The half that others check signatures with.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    /// The key as PKCS #8, which is how TLS libraries take it.
    pub fn pkcs8(&self) -> Zeroizing<Vec<u8>> {
        // RFC 8410, section 7: an Ed25519 key is this fixed header and then the seed.
        const HEADER: [u8; 16] =
            [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];
        Zeroizing::new([&HEADER[..], self.0.as_bytes()].concat())
    }

    /// Signs `statement`.
    pub fn sign<T: Statement>(&self, statement: T) -> Signed<T> {
        let (signer, body) = (self.public(), statement.encode());
        let digest = digest::<T>(&signer, &body);
        let signature = ByteArray::new(self.0.sign(digest.as_bytes()).to_bytes());
        Signed { statement, digest, wire: Wire { signer, body, signature } }
    }
}

/// A format that can be signed. Its name is signed with it, so that a signature on one kind of
/// statement never passes for another. A name, once released, must not change.
pub trait Statement: Format {}

/// A statement whose signature has been checked. Who may say it is for the caller to judge.
///
/// It keeps the bytes as they were received, because postcard has more than one encoding of a
/// value and only those bytes are signed.
#[derive(Clone)]
pub struct Signed<T> {
    statement: T,
    digest: Hash,
    wire: Wire,
}

#[derive(Clone, Serialize, Deserialize)]
struct Wire {
    signer: PublicKey,
    #[serde(with = "serde_bytes")]
    body: Vec<u8>,
    signature: ByteArray<64>,
}

impl Format for Wire {
    const NAME: &'static str = "signed statement";
    const LIMIT: usize = usize::MAX;
}

/// The most that a key, a signature and their framing add to a statement.
const OVERHEAD: usize = 112;

fn digest<T: Statement>(signer: &PublicKey, body: &[u8]) -> Hash {
    Hash::derive("packmule statement", &[T::NAME.as_bytes(), &signer.0, body])
}

impl<T: Statement> Signed<T> {
    /// Who signed.
    pub fn signer(&self) -> PublicKey {
        self.wire.signer
    }

    /// A hash of the signer and the statement, which identifies it.
    pub fn digest(&self) -> Hash {
        self.digest
    }

    /// The statement without its signature.
    pub fn into_statement(self) -> T {
        self.statement
    }

    /// The bytes to store or send.
    pub fn encode(&self) -> Vec<u8> {
        self.wire.encode()
    }

    /// Reads a statement and checks its signature.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        Self::decode_own(bytes)?.verified()
    }

    /// Reads a statement from this device's own database, where it was checked on the way in.
    pub fn decode_own(bytes: &[u8]) -> Result<Self, Error> {
        if bytes.len() > T::LIMIT.saturating_add(OVERHEAD) {
            return Err(Error::TooLarge { what: T::NAME, limit: T::LIMIT });
        }
        Self::unchecked(Wire::decode(bytes).map_err(|error| match error {
            Error::Newer { found, known, .. } => Error::Newer { what: T::NAME, found, known },
            _ => Error::Malformed(T::NAME),
        })?)
    }

    fn unchecked(wire: Wire) -> Result<Self, Error> {
        Ok(Self {
            statement: T::decode(&wire.body)?,
            digest: digest::<T>(&wire.signer, &wire.body),
            wire,
        })
    }

    fn verified(self) -> Result<Self, Error> {
        let check = || {
            let signature = ed25519_dalek::Signature::from_bytes(&self.wire.signature);
            ed25519_dalek::VerifyingKey::from_bytes(&self.wire.signer.0)
                .is_ok_and(|key| key.verify_strict(self.digest.as_bytes(), &signature).is_ok())
        };
        let is_valid = checked::is_valid(self.digest, &self.wire.signature, check);
        is_valid.then_some(self).ok_or(Error::Signature(T::NAME))
    }
}

impl<T> Deref for Signed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.statement
    }
}

impl<T: fmt::Debug> fmt::Debug for Signed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.statement.fmt(f)
    }
}

impl<T> Serialize for Signed<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.wire.serialize(to)
    }
}

impl<'de, T: Statement> Deserialize<'de> for Signed<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Self::unchecked(Wire::deserialize(from)?)
            .and_then(Self::verified)
            .map_err(serde::de::Error::custom)
    }
}
