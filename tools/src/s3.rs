//! S3 for logins. The buckets are the folders in a login's folder, and keys are paths below them.
//!
//! It shares the web server's port: a request that is signed in S3's way comes here.

mod access;
mod body;
mod delete;
mod digests;
mod listing;
mod multipart;
mod operations;
mod place;
mod read;
mod walk;
mod write;

use std::sync::Arc;

use axum::{
    body::Body,
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use packmule_agent::Client;
use s3s::{
    config::{S3Config, StaticConfigProvider},
    service::{S3Service, S3ServiceBuilder},
    validation::NameValidation,
};

pub(crate) use self::access::Keys;
use self::{access::Logins, multipart::Uploads, write::Writes};
use crate::volume::Volume;

/// Enough for the list that completes 10,000 parts.
const MAX_XML: usize = 4 << 20;

struct Front {
    volume: Volume,
    writes: Arc<Writes>,
    uploads: Arc<Uploads>,
}

/// A folder of any name is a bucket. Clients have their own limits.
struct AnyName;

impl NameValidation for AnyName {
    fn validate_bucket_name(&self, name: &str) -> bool {
        !name.is_empty()
    }
}

/// The library's service, and the home folder with the logins.
#[derive(Clone)]
pub(crate) struct Service(S3Service, Arc<std::path::Path>);

pub(crate) fn service(client: &Client) -> Service {
    let (volume, uploads) = (Volume::new(client.clone()), Uploads::new(client.home()));
    let mut service = S3ServiceBuilder::new(Front { volume, writes: Arc::default(), uploads });
    let mut config = S3Config::default();
    config.xml_max_body_size = MAX_XML;
    service.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
    service.set_auth(Logins);
    service.set_access(Logins);
    service.set_validation(AnyName);
    Service(service.build(), client.home().into())
}

/// Answers what is signed, and passes the rest on. No browser signs by itself, so the checks that
/// keep other sites from using a session are not needed here.
pub(crate) async fn take_signed(
    State(Service(service, home)): State<Service>,
    request: Request,
    next: Next,
) -> Response {
    if !access::is_signed(&request) {
        return next.run(request).await;
    }
    // After an empty body that it was not asked for, botocore misreads the connection's next answer.
    let ends_connection = request.headers().contains_key(header::EXPECT)
        && request.headers().get(header::CONTENT_LENGTH).is_some_and(|len| len == "0");
    let may_have_body = !request.method().is_safe();
    let answer = match access::check_form(&request).and_then(|()| access::check_signature(&request))
    {
        Ok(()) => {
            let request = body::limit_chunks(request).map(s3s::Body::http_body_unsync);
            access::with_logins(&home, service.call(request)).await.ok()
        }
        Err(refusal) => refusal.to_http_response().ok(),
    };
    let mut response = answer
        .map_or_else(|| StatusCode::INTERNAL_SERVER_ERROR.into_response(), |it| it.map(Body::new));
    // The library passes an answer's extensions on, and not its status.
    if let Some(status) = response.extensions_mut().remove() {
        *response.status_mut() = status;
    }
    // A refusal leaves the body unread, and the connection then ends.
    if ends_connection || may_have_body && !response.status().is_success() {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    // A stored page that is opened by a presigned link must not act as Packmule's own.
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(crate::web::INERT));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
