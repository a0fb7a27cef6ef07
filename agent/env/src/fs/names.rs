//! Names as the tree has them, which are bytes, and as this system has them.
//!
//! On Linux they are the same. On Windows, what a name cannot hold is escaped. On macOS, a name is
//! read with its accents composed, as other systems write it; its disks find either form.

#[cfg(any(windows, test))]
mod escape;

use std::{
    borrow::Cow,
    ffi::OsStr,
    path::{Path, PathBuf},
};

use unicode_normalization::UnicodeNormalization;

/// The local name for `name`.
pub fn to_local(name: &[u8]) -> Cow<'_, OsStr> {
    #[cfg(unix)]
    return Cow::Borrowed(std::os::unix::ffi::OsStrExt::from_bytes(name));
    #[cfg(windows)]
    Cow::Owned(escape::encode(name).into())
}

/// The name that the local `name` stands for.
pub fn from_local(name: &OsStr) -> Cow<'_, [u8]> {
    match name.to_str() {
        #[cfg(windows)]
        Some(name) => escape::decode(name),
        #[cfg(target_os = "macos")]
        Some(name) => composed(name).into_bytes().into(),
        _ => name.as_encoded_bytes().into(),
    }
}

/// Whether a file that is listed as `name` can be opened. Windows lists some that it cannot open.
pub fn is_reachable(name: &OsStr) -> bool {
    !cfg!(windows) || to_local(&from_local(name)) == name
}

/// The local path for `relative`, which is names with `/` between them, in the folder `top`.
pub fn join(top: &Path, relative: &[u8]) -> PathBuf {
    let mut path = top.to_owned();
    let names = relative.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
    names.for_each(|name| path.push(to_local(name)));
    path
}

/// The reverse of [`join`].
pub fn below(top: &Path, path: &Path) -> Option<Vec<u8>> {
    Some(Vec::from_iter(path.strip_prefix(top).ok()?.iter().map(from_local)).join(&b'/'))
}

/// A whole local path as bytes, with `/` between its names. No name is changed.
pub fn path_to_bytes(path: &Path) -> Vec<u8> {
    let bytes = path.as_os_str().as_encoded_bytes();
    // After that start, Windows takes only its own separator.
    match cfg!(windows) && !bytes.starts_with(br"\\?\") {
        true => bytes.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect(),
        false => bytes.into(),
    }
}

/// The reverse of [`path_to_bytes`]. Bytes that are no path here give one that cannot be opened.
pub fn path_from_bytes(bytes: &[u8]) -> &Path {
    #[cfg(unix)]
    return Path::new::<OsStr>(std::os::unix::ffi::OsStrExt::from_bytes(bytes));
    #[cfg(windows)]
    Path::new(str::from_utf8(bytes).unwrap_or("\0"))
}

/// The same for all names that some disk cannot tell apart, by letter case or by Unicode form.
pub fn fold(name: &[u8]) -> String {
    composed(&String::from_utf8_lossy(name).to_lowercase())
}

pub(crate) fn composed(text: &str) -> String {
    text.nfc().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_and_decomposed_accents_fold_away() {
        assert_eq!(fold("RI\u{301}O".as_bytes()), fold("río".as_bytes()));
        assert_ne!(fold(b"rio"), fold("río".as_bytes()));
    }

    #[test]
    fn a_path_below_a_folder_comes_back_as_it_was() {
        let (top, relative) = (Path::new("top"), &b"C:/..\\up/nul/\xff."[..]);
        assert_eq!(join(top, relative).components().count(), 5);
        assert_eq!(below(top, &join(top, relative)).unwrap(), relative);
    }
}
