//! The server's `/` as a WebDAV folder that holds only the tree. Windows and Office ask about it
//! first, and give up if it is none.

use axum::{
    extract::Request,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};

use super::{CLASSES, PREFIX, xml};

/// The answer to `request`, if that is such a question. `base` is as in [`Door`](super::Door).
pub(crate) fn answer_above(base: &str, request: &Request) -> Option<Response> {
    match (request.method().as_str(), request.uri().path()) {
        ("OPTIONS", "/" | "*") => {
            let allow = [(header::ALLOW, "OPTIONS,GET,HEAD,PROPFIND")];
            Some(
                (StatusCode::OK, allow, [("dav", CLASSES), ("ms-author-via", "DAV")])
                    .into_response(),
            )
        }
        ("PROPFIND", "/") => {
            let is_shallow = request.headers().get("depth").is_some_and(|depth| depth == "0");
            let folders = [format!("{base}/"), format!("{base}{PREFIX}/")];
            let shown = &folders[..if is_shallow { 1 } else { 2 }];
            Some(xml::multistatus(shown, "<D:resourcetype><D:collection/></D:resourcetype>"))
        }
        _ => None,
    }
}
