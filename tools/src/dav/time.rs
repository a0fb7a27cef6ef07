//! Setting a file's time with `PROPPATCH`. dav-server checks the locks and answers, but drops the time.

use axum::{
    body::{Bytes, to_bytes},
    response::Response,
};
use packmule_agent::api::{Attributes, Error, ErrorKind, Mtime, RawPath};
use xml::reader::{EventReader, XmlEvent};

use super::{Refusal, malformed};
use crate::volume::{Result, Volume};

/// A request that dav-server accepts, in place of ownCloud's, which it refuses.
const STAND_IN: &str = r#"<propertyupdate xmlns="DAV:"><set><prop><Win32LastModifiedTime xmlns="urn:schemas-microsoft-com:">0</Win32LastModifiedTime></prop></set></propertyupdate>"#;
/// The answer repeats the names in the request, and that has a limit.
const MAX_ANSWER: usize = 16 << 20;

pub(super) struct NewTime {
    seconds: i64,
    /// Whether it came as ownCloud's `lastmodified`, which rclone sends. Otherwise it is from Windows.
    is_owncloud: bool,
}

impl NewTime {
    /// The time that the body `xml` sets, if any. It leaves a body that dav-server can answer.
    pub(super) fn take_from(xml: &mut Bytes) -> std::result::Result<Option<Self>, Refusal> {
        let (mut open, mut found) = (Vec::new(), None);
        for event in EventReader::new(&xml[..]).into_iter().map_while(std::result::Result::ok) {
            match event {
                XmlEvent::StartElement { name, .. } => open.push(name),
                XmlEvent::EndElement { .. } => drop(open.pop()),
                XmlEvent::Characters(text) => {
                    let [_, action, _, name] = &open[..] else { continue };
                    let (seconds, is_owncloud) = match (name.namespace_ref(), &name.local_name[..])
                    {
                        _ if action.local_name != "set" => continue,
                        (Some("DAV:"), "lastmodified") => (text.trim().parse().ok(), true),
                        (Some("urn:schemas-microsoft-com:"), "Win32LastModifiedTime") => {
                            let time = jiff::fmt::rfc2822::DateTimeParser::new()
                                .parse_timestamp(text.trim());
                            (time.ok().map(|time| time.as_second()), false)
                        }
                        _ => continue,
                    };
                    let seconds = seconds.ok_or_else(|| malformed("that time is malformed"))?;
                    found = Some(Self { seconds, is_owncloud });
                }
                _ => {}
            }
        }
        if found.as_ref().is_some_and(|time| time.is_owncloud) {
            *xml = STAND_IN.into();
        }
        Ok(found)
    }

    /// Sets the time of `path`, whose address is `href`, unless dav-server's `answer` refuses a
    /// part of the request. Gives the answer to send.
    pub(super) async fn apply(
        self,
        volume: &Volume,
        (path, href): (&RawPath, &str),
        answer: Response,
    ) -> Result<Response> {
        let (head, body) = answer.into_parts();
        let body = to_bytes(body, MAX_ANSWER).await;
        let body = body.map_err(|error| Error::new(ErrorKind::Failed, error.to_string()))?;
        if !String::from_utf8_lossy(&body).contains("HTTP/1.1 4") {
            let mtime = Mtime { s: self.seconds, ns: 0 };
            volume.set_attributes(path, Attributes::new(None, Some(mtime))).await?;
        }
        Ok(match self.is_owncloud {
            true => super::xml::multistatus(&[href.into()], "<D:lastmodified/>"),
            false => Response::from_parts(head, body.into()),
        })
    }
}
