//! The keys to an S3 bucket. They come from a file or the environment, and from nowhere else.

use std::path::Path;

use zeroize::Zeroizing;

use crate::{
    api::{Error, Result},
    read_text,
};

const ID: &str = "AWS_ACCESS_KEY_ID";
const SECRET: &str = "AWS_SECRET_ACCESS_KEY";
const TOKEN: &str = "AWS_SESSION_TOKEN";

pub(super) struct Credentials {
    pub(super) id: Zeroizing<String>,
    pub(super) secret: Zeroizing<String>,
    pub(super) token: Option<Zeroizing<String>>,
}

impl Credentials {
    /// Those in `file`, or without one those in the environment.
    pub(super) fn load(file: Option<&Path>) -> Result<Self> {
        let Some(file) = file else {
            return Self::from(|name| std::env::var(name).ok()).map_err(|flaw| {
                Error::failed(format!(
                    "there are no credentials for the bucket: {flaw}; set {ID} and {SECRET}, or name a file with --bucket-credentials"
                ))
            });
        };
        let unusable = |why: &dyn std::fmt::Display| {
            Error::failed(format!(
                "cannot take the bucket's credentials from {}: {why}",
                file.display()
            ))
        };
        let text = Zeroizing::new(read_text(file).map_err(|error| unusable(&Error::from(error)))?);
        Self::parse(&text)
            .map_err(|flaw| unusable(&format!("{flaw}; write the lines {ID}=... and {SECRET}=...")))
    }

    /// Reads `NAME=value` lines as a shell or the AWS tools have them. Of several profiles it
    /// takes the default, or else the first.
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.split_once("[default]").map_or(text, |(_, from)| from);
        let lines = || {
            let lines = text.lines().map(str::trim).skip_while(|line| !line.contains('='));
            lines.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once('='))
        };
        Self::from(|name| {
            let is_it =
                |key: &str| key.trim_start_matches("export ").trim().eq_ignore_ascii_case(name);
            let (_, value) = lines().find(|(key, _)| is_it(key))?;
            Some(value.trim().trim_matches(['"', '\'']).to_owned())
        })
    }

    fn from(value: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let get = |name| match value(name).map(Zeroizing::new).as_ref().map(|value| value.trim()) {
            None | Some("") => Ok(None),
            // Such a value cannot be sent in an HTTP header.
            Some(value) if !value.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Err(format!("{name} has a character that no key has"))
            }
            Some(value) => Ok(Some(Zeroizing::new(value.to_owned()))),
        };
        let need = |name| get(name)?.ok_or_else(|| format!("{name} is not set"));
        Ok(Self { id: need(ID)?, secret: need(SECRET)?, token: get(TOKEN)? })
    }

    /// `text` with the credentials removed. A server's refusal may quote the request.
    pub(super) fn redact(&self, text: String) -> String {
        let all = [Some(&self.secret), self.token.as_ref(), Some(&self.id)].into_iter().flatten();
        all.fold(text, |text, secret| text.replace(secret.as_str(), "..."))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_reads_as_a_shell_or_the_aws_tools_write_it() {
        for text in [
            "# keys\nexport AWS_ACCESS_KEY_ID=\"me\"\r\nAWS_SECRET_ACCESS_KEY='a=b'\n",
            "[other]\naws_access_key_id = no\n[default]\naws_access_key_id = me\naws_secret_access_key = a=b\n[last]\naws_session_token = no",
        ] {
            let keys = Credentials::parse(text).ok().unwrap();
            assert_eq!((&keys.id[..], &keys.secret[..], keys.token.is_none()), ("me", "a=b", true));
            assert_eq!(keys.redact("<Key>me</Key> a=b".into()), "<Key>...</Key> ...");
        }
        let flaw = Credentials::parse("AWS_ACCESS_KEY_ID=me").err();
        assert_eq!(flaw.as_deref(), Some("AWS_SECRET_ACCESS_KEY is not set"));
    }
}
