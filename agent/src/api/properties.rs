//! What a program has said about a file's content.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Error;

/// Named texts that are sealed with a version, such as its content type. They stay while the
/// content stays the same, and Packmule gives them no meaning.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Properties(BTreeMap<String, String>);

impl Properties {
    /// The most bytes in all names and texts together, with four more for each pair.
    pub const MAX_LEN: usize = 4096;

    /// The text of this name.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// Gives `name` this text.
    pub fn set(&mut self, name: impl Into<String>, text: impl Into<String>) {
        self.0.insert(name.into(), text.into());
    }

    /// Each name with its text, in the order of the names.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, text)| (&name[..], &text[..]))
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let len: usize = self.iter().map(|(name, text)| name.len() + text.len() + 4).sum();
        let long =
            || Error::invalid(format!("a file's properties take at most {} bytes", Self::MAX_LEN));
        (len <= Self::MAX_LEN).then_some(()).ok_or_else(long)
    }
}
