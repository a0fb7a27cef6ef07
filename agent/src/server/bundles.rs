//! Routes to the bundle queue.

use std::sync::Arc;

use axum::{Router, body::Body, extract::State, routing::post};
use packmule_bundle::Destination;
use packmule_directory::Roster;
use packmule_router::Queued;

use super::streamed;
use crate::{agent::Services, api::Bundle};

/// Bundles described in one visit to the desk, which has transfers to see to as well.
const PAGE: usize = 512;

pub(super) fn routes() -> Router<Arc<Services>> {
    Router::new().route("/v1/bundles", post(list))
}

async fn list(State(services): State<Arc<Services>>) -> Body {
    streamed(move |out| {
        Box::pin(async move {
            let ids = services
                .courier
                .call(|desk, _| Ok(Vec::from_iter(desk.queued().map(|(q, _)| q.label.id))));
            for ids in ids.await?.chunks(PAGE).map(<[_]>::to_vec) {
                let page = services.courier.call(move |desk, services| {
                    let roster = services.replica.roster();
                    let queued = ids.into_iter().filter_map(|id| desk.get(id));
                    Ok(Vec::from_iter(
                        queued.map(|(queued, bundle)| describe(&roster, &queued, bundle)),
                    ))
                });
                for bundle in page.await? {
                    out.item(&bundle).await?;
                }
            }
            Ok(())
        })
    })
}

fn describe(roster: &Roster, queued: &Queued, bundle: &packmule_bundle::Bundle) -> Bundle {
    let label = queued.label;
    let (destination, destination_name) = match label.destination {
        Destination::Device(device) => (device.to_string(), roster.device_name(device)),
        Destination::User(user) => (user.to_string(), roster.user_name(user)),
    };
    let name = |words: String, device: &packmule_directory::Device| {
        words.replace(&device.id.short(), &device.name)
    };
    Bundle {
        id: label.id,
        kind: bundle.cargo().kind().into(),
        source: label.source,
        source_name: roster.device_name(label.source),
        destination,
        destination_name,
        priority: label.priority,
        size: label.size,
        copies: label.copies,
        ttl_left_s: label.ttl_left() / 1000,
        custody: queued.custody,
        waiting_for: roster.devices().fold(queued.waiting.to_string(), name),
    }
}
