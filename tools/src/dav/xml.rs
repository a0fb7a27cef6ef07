//! XML in and out. That of a request has limits, since dav-server builds its tree by recursion, which
//! deep nesting would take over the end of the stack.

use axum::{
    body::{Body, Bytes, to_bytes},
    http::{Method, StatusCode, header},
    response::{IntoResponse, Response},
};
use xml::reader::{EventReader, XmlEvent};

use super::{Refusal, malformed};

const MAX_LEN: usize = 64 << 10;
/// What a lock says of its owner stays in memory.
const MAX_LOCK_LEN: usize = 4 << 10;
const MAX_DEPTH: usize = 32;

/// The whole body of any request but a PUT.
pub(super) async fn read(method: &Method, body: Body) -> Result<Bytes, Refusal> {
    let limit = if method == "LOCK" { MAX_LOCK_LEN } else { MAX_LEN };
    let bytes = to_bytes(body, limit).await.map_err(|_| {
        let why = format!("this XML is cut short, or larger than its limit of {limit} bytes");
        (StatusCode::PAYLOAD_TOO_LARGE, why)
    })?;
    let mut depth = 0;
    // dav-server has the same parser, so it stops at the same mistake, and knows what to answer.
    for event in EventReader::new(&bytes[..]).into_iter().map_while(Result::ok) {
        match event {
            XmlEvent::Doctype { .. } => return Err(malformed("this XML may not have a DOCTYPE")),
            XmlEvent::StartElement { .. } if depth == MAX_DEPTH => {
                return Err(malformed(format!("this XML is deeper than its limit of {MAX_DEPTH}")));
            }
            XmlEvent::StartElement { .. } => depth += 1,
            XmlEvent::EndElement { .. } => depth -= 1,
            _ => {}
        }
    }
    Ok(bytes)
}

/// An answer which says that each of `hrefs` has the `properties`.
pub(super) fn multistatus(hrefs: &[String], properties: &str) -> Response {
    let mut text =
        r#"<?xml version="1.0" encoding="utf-8"?><D:multistatus xmlns:D="DAV:">"#.to_owned();
    for href in hrefs.iter().map(|href| xml::escape::escape_str_pcdata(href)) {
        text += &format!(
            "<D:response><D:href>{href}</D:href><D:propstat><D:prop>{properties}</D:prop>\
             <D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>"
        );
    }
    let kind = [(header::CONTENT_TYPE, "application/xml; charset=utf-8")];
    (StatusCode::MULTI_STATUS, kind, text + "</D:multistatus>").into_response()
}
