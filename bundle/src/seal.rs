//! Sealing: ChaCha20-Poly1305 under a shared key, and HPKE to a public one.

use std::convert::Infallible;

use hpke::{
    Deserializable, Kem as _, OpModeR, OpModeS, Serializable,
    rand_core::{TryCryptoRng, TryRng},
};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, Tag, UnboundKey};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, ZeroizeOnDrop};

use crate::{Error, Hash, id_type};

const NONCE: usize = 12;

/// Bytes from the operating system's random source.
pub fn random<const N: usize>() -> [u8; N] {
    packmule_env::random::bytes()
}

/// The source of [`random`], in the form that hpke takes.
struct Random;

impl TryRng for Random {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok(u32::from_le_bytes(random()))
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        Ok(u64::from_le_bytes(random()))
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        packmule_env::random::fill(bytes);
        Ok(())
    }
}

impl TryCryptoRng for Random {}

/// A 256-bit secret, wiped when dropped and never printed.
#[derive(Clone, Serialize, Deserialize, Zeroize, ZeroizeOnDrop)]
pub struct Key([u8; 32]);

impl Key {
    /// How much longer sealing once makes the data.
    pub const TAG_LEN: usize = 16;

    /// A new random key.
    pub fn generate() -> Self {
        Self(random())
    }

    /// The key with these bytes, if there are 32.
    pub fn from_slice(bytes: &[u8]) -> Result<Self, Error> {
        bytes.try_into().map(Self).map_err(|_| Error::Malformed("key"))
    }

    /// The secret bytes.
    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// A key for one `purpose`, from which this one cannot be found.
    pub fn derive(&self, purpose: &str, context: &[u8]) -> Self {
        Self(*Hash::derive(purpose, &[&self.0, context]).as_bytes())
    }

    /// Seals `plain` under a random nonce. It opens only with the same `context`.
    pub fn seal(&self, context: &[u8], plain: &[u8]) -> Vec<u8> {
        let nonce = random::<NONCE>();
        let mut sealed = Vec::with_capacity(NONCE + plain.len() + Self::TAG_LEN);
        sealed.extend_from_slice(&nonce);
        sealed.extend_from_slice(plain);
        let tag = self.encrypt(nonce, context, &mut sealed[NONCE..]);
        sealed.extend_from_slice(tag.as_ref());
        sealed
    }

    /// The reverse of [`seal`](Self::seal).
    pub fn open(&self, context: &[u8], sealed: &[u8]) -> Result<Vec<u8>, Error> {
        let (nonce, rest) = sealed.split_first_chunk().ok_or(Error::Sealed)?;
        let mut plain = rest.to_vec();
        self.decrypt(*nonce, context, &mut plain)?;
        Ok(plain)
    }

    /// Seals `buffer[start..]` in place under a new key, which is returned. That key seals nothing
    /// else, so no nonce is stored.
    pub fn seal_once(buffer: &mut Vec<u8>, start: usize) -> Self {
        let key = Self::generate();
        let tag = key.encrypt([0; NONCE], &[], &mut buffer[start..]);
        buffer.extend_from_slice(tag.as_ref());
        key
    }

    /// The reverse of [`seal_once`](Self::seal_once).
    pub fn open_once(&self, buffer: &mut Vec<u8>) -> Result<(), Error> {
        self.decrypt([0; NONCE], &[], buffer)
    }

    /// That of ring is twice as fast as RustCrypto's on file content, and more on names.
    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &self.0).expect("a key has 32 bytes"))
    }

    fn encrypt(&self, nonce: [u8; NONCE], context: &[u8], data: &mut [u8]) -> Tag {
        let (nonce, context) = (Nonce::assume_unique_for_key(nonce), Aad::from(context));
        let tag = self.cipher().seal_in_place_separate_tag(nonce, context, data);
        tag.expect("the cipher takes 256 GiB, more than is ever in memory")
    }

    fn decrypt(
        &self,
        nonce: [u8; NONCE],
        context: &[u8],
        buffer: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let (nonce, context) = (Nonce::assume_unique_for_key(nonce), Aad::from(context));
        let plain = self.cipher().open_in_place(nonce, context, buffer);
        let len = plain.map_err(|_| Error::Sealed)?.len();
        buffer.truncate(len);
        Ok(())
    }
}

type Kem = hpke::kem::X25519HkdfSha256;
type Kdf = hpke::kdf::HkdfSha256;
type Aead = hpke::aead::ChaCha20Poly1305;
const INFO: &[u8] = b"packmule hpke 1";

id_type!(
    /// The public half of an [`OpeningKey`], to which anyone can seal.
    pub SealingKey, 32, "sealing key"
);

impl SealingKey {
    /// Seals `plain` so that only the matching [`OpeningKey`] opens it, given the same `context`.
    pub fn seal(&self, context: &[u8], plain: &[u8]) -> Result<Vec<u8>, Error> {
        let sealed = <Kem as hpke::Kem>::PublicKey::from_bytes(&self.0).and_then(|to| {
            hpke::single_shot_seal_with_rng::<Aead, Kdf, Kem>(
                &OpModeS::Base,
                &to,
                INFO,
                plain,
                context,
                &mut Random,
            )
        });
        let (share, sealed) = sealed.map_err(|_| Error::Malformed("sealing key"))?;
        Ok([&share.to_bytes()[..], &sealed].concat())
    }
}

/// The secret that opens what was sealed to a [`SealingKey`].
#[derive(Clone)]
pub struct OpeningKey {
    secret: <Kem as hpke::Kem>::PrivateKey,
    public: SealingKey,
}

impl OpeningKey {
    /// The key that `seed` always makes.
    pub fn from_seed(seed: &Key) -> Self {
        let (secret, public) =
            Kem::derive_keypair(seed.derive("packmule opening key", &[]).expose());
        Self { secret, public: SealingKey(public.to_bytes().into()) }
    }

    /// The half that others seal to.
    pub fn public(&self) -> SealingKey {
        self.public
    }

    /// The reverse of [`SealingKey::seal`].
    pub fn open(&self, context: &[u8], sealed: &[u8]) -> Result<Vec<u8>, Error> {
        let (share, sealed) = sealed.split_at_checked(32).ok_or(Error::Sealed)?;
        let share =
            <Kem as hpke::Kem>::EncappedKey::from_bytes(share).map_err(|_| Error::Sealed)?;
        hpke::single_shot_open::<Aead, Kdf, Kem>(
            &OpModeR::Base,
            &self.secret,
            &share,
            INFO,
            sealed,
            context,
        )
        .map_err(|_| Error::Sealed)
    }
}

#[cfg(test)]
mod tests {
    use chacha20poly1305::{AeadInOut, ChaCha20Poly1305, KeyInit};

    use super::*;

    /// The first release sealed with the other one.
    #[test]
    fn both_implementations_of_the_cipher_agree() {
        let open = |key: &Key, nonce: [u8; NONCE], context: &[u8], sealed: &[u8]| {
            let mut plain = sealed.to_vec();
            let cipher = ChaCha20Poly1305::new(key.expose().into());
            cipher.decrypt_in_place(&nonce.into(), context, &mut plain).map(|()| plain).unwrap()
        };
        let mut buffer = vec![7; 1000];
        let key = Key::seal_once(&mut buffer, 0);
        assert_eq!(open(&key, [0; NONCE], &[], &buffer), [7; 1000]);
        let sealed = key.seal(b"name", b"secret");
        let (nonce, rest) = sealed.split_first_chunk().unwrap();
        assert_eq!(open(&key, *nonce, b"name", rest), b"secret");
    }

    #[test]
    fn sealed_data_opens_only_with_its_key_and_context() {
        let (key, other) = (Key::generate(), Key::generate());
        let sealed = key.seal(b"name", b"secret");
        assert_eq!(key.open(b"name", &sealed).unwrap(), b"secret");
        assert!(key.open(b"version", &sealed).is_err());
        assert!(other.open(b"name", &sealed).is_err());
        assert!((0..sealed.len()).all(|len| key.open(b"name", &sealed[..len]).is_err()));

        let (key, other) = (OpeningKey::from_seed(&key), OpeningKey::from_seed(&other));
        let sealed = key.public().seal(b"name", b"secret").unwrap();
        assert_eq!(key.open(b"name", &sealed).unwrap(), b"secret");
        assert!(key.open(b"version", &sealed).is_err());
        assert!(other.open(b"name", &sealed).is_err());
    }
}
