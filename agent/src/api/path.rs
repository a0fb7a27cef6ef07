//! Paths are bytes, JSON is text, and a terminal obeys what it is shown.

use std::{
    borrow::Cow,
    ffi::{OsStr, OsString},
    fmt::{self, Write},
    path::{Path, PathBuf},
};

use packmule_env::fs::names;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A path or a symlink's target, which need not be UTF-8.
///
/// In JSON it is a string. A byte that is not part of valid UTF-8 is written as NUL, which no name
/// holds, and two hex digits. Displayed, such bytes and control characters are escaped.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RawPath(Vec<u8>);

impl RawPath {
    /// Its bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Whether it has no bytes.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The names between its slashes.
    pub fn names(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.0.split(|byte| *byte == b'/').filter(|name| !name.is_empty())
    }

    /// Its last name, which is empty for `/`.
    pub fn name(&self) -> &[u8] {
        self.names().next_back().unwrap_or_default()
    }

    /// The path of the folder that it is in. That of `/` is `/`.
    pub fn parent(&self) -> Self {
        let (mut parent, mut names) = (Vec::with_capacity(self.0.len()), self.names());
        parent.extend(self.0.first().filter(|first| **first == b'/'));
        names.next_back();
        for (nth, name) in names.enumerate() {
            parent.extend((nth > 0).then_some(b'/'));
            parent.extend_from_slice(name);
        }
        Self(parent)
    }

    /// The path of `rest` below this one.
    pub fn join(&self, rest: impl AsRef<[u8]>) -> Self {
        let rest = rest.as_ref();
        let bare = self.is_empty() || rest.is_empty() || self.0.ends_with(b"/");
        Self([&self.0[..], if bare { &b""[..] } else { b"/" }, rest].concat())
    }

    /// Where this relative path lies in the local folder `top`.
    pub(crate) fn under(&self, top: impl AsRef<Path>) -> PathBuf {
        names::join(top.as_ref(), &self.0)
    }

    /// What is left of this path below `folder`: nothing if it is that folder.
    pub fn below(&self, folder: &Self) -> Option<Self> {
        match self.0.strip_prefix(folder.0.strip_suffix(b"/").unwrap_or(&folder.0))? {
            [] => Some(Self::default()),
            [b'/', rest @ ..] => Some(rest.into()),
            _ => None,
        }
    }
}

impl AsRef<[u8]> for RawPath {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// For a whole local path. A name from the tree may need escaping on Windows, which this does not do.
impl AsRef<Path> for RawPath {
    fn as_ref(&self) -> &Path {
        names::path_from_bytes(&self.0)
    }
}

macro_rules! made_from {
    ($($type:ty => |$value:ident| $bytes:expr;)*) => {$(
        impl From<$type> for RawPath {
            fn from($value: $type) -> Self {
                Self($bytes)
            }
        }
    )*};
}

made_from! {
    Vec<u8> => |bytes| bytes;
    &[u8] => |bytes| bytes.to_vec();
    &str => |text| text.into();
    String => |text| text.into();
    OsString => |text| names::from_local(&text).into();
    &OsStr => |text| names::from_local(text).into();
    &Path => |path| names::path_to_bytes(path);
    &RawPath => |path| path.0.clone();
}

impl fmt::Display for RawPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        for part in self.0.utf8_chunks() {
            text.push_str(&printable(part.valid()));
            part.invalid().iter().try_for_each(|byte| write!(text, "\\x{byte:02x}"))?;
        }
        f.pad(&text)
    }
}

impl fmt::Debug for RawPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

impl Serialize for RawPath {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let mut text = String::with_capacity(self.0.len());
        for part in self.0.utf8_chunks() {
            text.push_str(&part.valid().replace('\0', "\x0000"));
            part.invalid().iter().for_each(|byte| _ = write!(text, "\0{byte:02x}"));
        }
        to.serialize_str(&text)
    }
}

impl<'de> Deserialize<'de> for RawPath {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = String::deserialize(from)?;
        let mut parts = text.split('\0');
        let mut bytes = Vec::from(parts.next().unwrap_or_default());
        for part in parts {
            let byte = part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok());
            bytes.push(byte.ok_or_else(|| de::Error::custom("a NUL needs two hex digits"))?);
            bytes.extend(&part.as_bytes()[2..]);
        }
        Ok(Self(bytes))
    }
}

/// Whether a terminal would act on `c`, or reorder the text around it.
pub fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with every [unprintable](is_unprintable) character escaped.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unprintable) {
        return text.into();
    }
    let escape = |c: char| if is_unprintable(c) { c.escape_default().collect() } else { vec![c] };
    text.chars().flat_map(escape).collect::<String>().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn any_bytes_survive_json_and_display_harmlessly(bytes: Vec<u8>) {
            let path = RawPath::from(bytes);
            let json = serde_json::to_string(&path).unwrap();
            assert_eq!(serde_json::from_str::<RawPath>(&json).unwrap(), path);
            assert!(!path.to_string().contains(char::is_control));
        }
    }

    #[test]
    fn a_utf8_path_is_itself_in_json() {
        assert_eq!(serde_json::to_value(RawPath::from("/größe/a\\b")).unwrap(), "/größe/a\\b");
    }

    #[test]
    fn below_goes_by_whole_names() {
        let below = |path: &str, folder: &str| RawPath::from(path).below(&folder.into());
        assert_eq!(below("/a/b/c", "/a"), Some("b/c".into()));
        assert_eq!(below("/a", "/"), Some("a".into()));
        assert_eq!(below("/", "/"), Some("".into()));
        assert_eq!(below("/ab", "/a"), None);
    }
}
