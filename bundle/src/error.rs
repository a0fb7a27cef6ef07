/// Why bytes or text from outside were refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The data was written by a later release.
    #[error(
        "this {what} has format version {found}, and this Packmule reads up to {known}; upgrade Packmule"
    )]
    Newer {
        /// The kind of data.
        what: &'static str,
        /// The version that it carries.
        found: u8,
        /// The newest version that this build reads.
        known: u8,
    },
    /// The data is cut short or does not follow its format.
    #[error("this {0} is damaged or incomplete")]
    Malformed(&'static str),
    /// The data is beyond a stated limit.
    #[error("this {what} is larger than its limit of {limit} bytes")]
    TooLarge {
        /// The kind of data.
        what: &'static str,
        /// The most that it may hold.
        limit: usize,
    },
    /// The signature does not belong to the data and its signer.
    #[error("the signature on this {0} is wrong")]
    Signature(&'static str),
    /// The key is the wrong one, or the sealed bytes were changed.
    #[error("sealed data does not open with this key")]
    Sealed,
    /// A recovery phrase holds a word that is not in the word list.
    #[error("word {position} of the phrase, \"{word}\", is not a recovery word{}", hint(.similar))]
    UnknownWord {
        /// Counted from 1.
        position: usize,
        /// The word as typed.
        word: String,
        /// Listed words that it may stand for.
        similar: Vec<&'static str>,
    },
    /// A recovery phrase has too few or too many words.
    #[error("a recovery phrase has 24 words, and this one has {0}")]
    WordCount(usize),
    /// Every word is in the list, but they do not make a phrase.
    #[error("these words are not a recovery phrase: one is wrong, or two are swapped")]
    Checksum,
}

fn hint(similar: &[&str]) -> String {
    match similar {
        [] => String::new(),
        words => format!("; did you mean {}?", words.join(" or ")),
    }
}
