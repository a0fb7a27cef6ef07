//! The address at which a proxy shows the page, as `--web-url` gives it.

use std::{fmt, str::FromStr};

use axum::http::Uri;
use packmule_agent::api::{Error, ErrorKind};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PublicUrl {
    pub(super) secure: bool,
    /// In lower case, with its port unless that is the scheme's own.
    pub(super) host: String,
    /// The path, with no slash at its end.
    pub(super) base: String,
}

impl PublicUrl {
    /// As a browser writes it in `Origin`.
    pub(super) fn origin(&self) -> String {
        format!("{}://{}", if self.secure { "https" } else { "http" }, self.host)
    }
}

impl fmt::Display for PublicUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", self.origin(), self.base)
    }
}

impl FromStr for PublicUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let url = text.trim().parse::<Uri>().ok().filter(|url| url.query().is_none())?;
            let (secure, usual_port) = match url.scheme_str()? {
                "https" => (true, ":443"),
                "http" => (false, ":80"),
                _ => return None,
            };
            let host = url.authority()?.as_str().trim_end_matches(usual_port).to_lowercase();
            let base = url.path().trim_end_matches('/');
            let is_plain = |name: &str| {
                name.starts_with(|c: char| c.is_ascii_alphanumeric())
                    && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
            };
            // It is taken off the path of each request, so it cannot be the start of a route.
            let is_free = !matches!(base.split('/').nth(1), Some("api" | "dav"));
            (!host.is_empty()
                && !host.contains('@')
                && is_free
                && base.split('/').skip(1).all(is_plain))
            .then(|| Self { secure, host, base: base.into() })
        };
        parse().ok_or_else(|| {
            let like = "https://files.example.org/ or https://example.org/packmule/";
            Error::new(ErrorKind::Invalid, format!("--web-url takes an address like {like}"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_written_as_a_browser_writes_it() {
        let read = |text: &str| text.parse::<PublicUrl>().map(|url| url.to_string()).ok();
        assert_eq!(read("https://Files.Example:443/").unwrap(), "https://files.example");
        assert_eq!(read("http://[::1]:8080/a/b-c/").unwrap(), "http://[::1]:8080/a/b-c");
        for wrong in [
            "",
            "example.org",
            "ftp://a",
            "https://u:p@a",
            "https://a/dav/",
            "https://a/../b",
            "https://a/?b",
        ] {
            assert_eq!(read(wrong), None, "{wrong}");
        }
    }
}
