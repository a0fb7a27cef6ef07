//! Fixed-size identifiers: hex for people and JSON, raw bytes on disk and on the wire.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What [`id_type!`](crate::id_type) expands to calls. Not a stable interface.
pub mod macro_support {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

    /// Lower-case hex.
    pub fn hex(bytes: &[u8]) -> String {
        data_encoding::HEXLOWER.encode(bytes)
    }

    /// Hex in either case, of exactly `N` bytes.
    pub fn parse<const N: usize>(text: &str) -> Option<[u8; N]> {
        data_encoding::HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok()?.try_into().ok()
    }

    /// Writes hex or raw bytes, whichever suits the format.
    pub fn serialize<A: Serialize + AsRef<[u8]>, S: Serializer>(
        bytes: &A,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() {
            to.serialize_str(&hex(bytes.as_ref()))
        } else {
            bytes.serialize(to)
        }
    }

    /// The reverse of [`serialize`].
    pub fn deserialize<'de, const N: usize, D: Deserializer<'de>>(
        from: D,
    ) -> Result<[u8; N], D::Error>
    where
        [u8; N]: Deserialize<'de>,
    {
        if !from.is_human_readable() {
            return <[u8; N]>::deserialize(from);
        }
        parse(&String::deserialize(from)?)
            .ok_or_else(|| D::Error::custom(format_args!("expected {} hex digits", 2 * N)))
    }
}

/// Declares an identifier of a fixed number of bytes, for the Packmule crates' own use.
#[doc(hidden)]
#[macro_export]
macro_rules! id_type {
    ($(#[$doc:meta])* $vis:vis $name:ident, $len:literal, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $vis struct $name([u8; $len]);

        #[allow(dead_code, reason = "a private id need not use every method")]
        impl $name {
            /// The id with these bytes.
            $vis const fn from_bytes(bytes: [u8; $len]) -> Self {
                Self(bytes)
            }

            /// The id's bytes.
            $vis const fn as_bytes(&self) -> &[u8; $len] {
                &self.0
            }

            /// The first eight hex digits, for messages.
            $vis fn short(&self) -> String {
                $crate::macro_support::hex(&self.0[..4])
            }
        }

        impl ::std::fmt::Display for $name {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                f.pad(&$crate::macro_support::hex(&self.0))
            }
        }

        impl ::std::fmt::Debug for $name {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                ::std::fmt::Display::fmt(self, f)
            }
        }

        impl ::std::str::FromStr for $name {
            type Err = $crate::Error;

            fn from_str(text: &str) -> ::std::result::Result<Self, Self::Err> {
                $crate::macro_support::parse(text).map(Self).ok_or($crate::Error::Malformed($what))
            }
        }

        impl ::serde::Serialize for $name {
            fn serialize<S: ::serde::Serializer>(&self, to: S) -> ::std::result::Result<S::Ok, S::Error> {
                $crate::macro_support::serialize(&self.0, to)
            }
        }

        impl<'de> ::serde::Deserialize<'de> for $name {
            fn deserialize<D: ::serde::Deserializer<'de>>(from: D) -> ::std::result::Result<Self, D::Error> {
                $crate::macro_support::deserialize(from).map(Self)
            }
        }
    };
}

id_type!(
    /// A user's GUID: the hash of the public key that their recovery phrase makes.
    pub UserId, 20, "GUID"
);
id_type!(
    /// The hash of a device's signing key.
    pub DeviceId, 16, "device id"
);
id_type!(
    /// A team, named after its founder.
    pub TeamId, 16, "team id"
);
id_type!(
    /// The hash of a bundle's signed part.
    pub BundleId, 16, "bundle id"
);
id_type!(
    /// 28 bytes of the hash of a pack's sealed bytes, then their length, so that the id alone
    /// says how the pack is cut into fragments.
    pub PackId, 32, "pack id"
);
id_type!(
    /// A BLAKE3 hash.
    pub Hash, 32, "hash"
);

impl Hash {
    /// The hash of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(*blake3::hash(bytes).as_bytes())
    }

    /// A hash of `parts` that no other `purpose`, and no other way to split them, can produce.
    pub fn derive(purpose: &str, parts: &[&[u8]]) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key(purpose);
        for part in parts {
            hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
        }
        Self(*hasher.finalize().as_bytes())
    }

    /// The first `N` bytes, of at most 32.
    pub fn prefix<const N: usize>(&self) -> [u8; N] {
        const { assert!(N <= 32) };
        std::array::from_fn(|i| self.0[i])
    }
}

impl PackId {
    /// The id of the `len` bytes that have `hash`.
    pub fn new(hash: Hash, len: u32) -> Self {
        let mut id = hash.0;
        id[28..].copy_from_slice(&len.to_be_bytes());
        Self(id)
    }

    /// The length of the pack.
    pub fn size(&self) -> usize {
        u32::from_be_bytes(std::array::from_fn(|i| self.0[28 + i])) as usize
    }
}

impl TeamId {
    /// The team that `founder` starts.
    pub fn founded_by(founder: UserId) -> Self {
        Self(Hash::derive("packmule team id", &[founder.as_bytes()]).prefix())
    }
}

/// One fragment of a pack. Its bytes depend on `k` and `index` alone, never on n.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FragmentId {
    /// The pack that was coded.
    pub pack: PackId,
    /// How many fragments rebuild it.
    pub k: u8,
    /// Which one this is. The first `k` are slices of the pack itself.
    pub index: u8,
}

impl FragmentId {
    /// The pack itself, which is its own first fragment when k is 1.
    pub fn whole(pack: PackId) -> Self {
        Self { pack, k: 1, index: 0 }
    }
}

impl fmt::Display for FragmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.pack, self.k, self.index)
    }
}

impl std::str::FromStr for FragmentId {
    type Err = crate::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (pack, rest) = text.split_once('.')?;
            let (k, index) = rest.split_once('.')?;
            Some(Self { pack: pack.parse().ok()?, k: k.parse().ok()?, index: index.parse().ok()? })
        };
        parse().ok_or(crate::Error::Malformed("fragment id"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guid_is_forty_hex_digits_in_either_case() {
        let user = UserId::from_bytes([0xab; 20]);
        assert_eq!(serde_json::to_string(&user).unwrap(), format!("\"{}\"", "ab".repeat(20)));
        assert_eq!("AB".repeat(20).parse(), Ok(user));
        assert!("ab".repeat(19).parse::<UserId>().is_err());
        assert_eq!(postcard::to_stdvec(&user).unwrap(), [0xab; 20]);
    }
}
