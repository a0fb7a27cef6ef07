//! Ways into this crate's decoders for fuzzing. Not a stable interface.

use axum::body::Body;
use futures_util::FutureExt;
use packmule_bundle::{
    BundleId, Destination, DeviceId, Format, Priority, UserId,
    fuzz::{Decoder, decode, signed},
};
use packmule_router::{Handover, Hello, Label, Link, Offer, Peer, Router, Verdict};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    Config,
    api::{self, frames},
    features::{
        jobs::format as job,
        station::{
            archive::Segment,
            keys::{Keys, SealedKeys},
        },
        stick::{self, Contents, Cover, Part, SealedCover},
    },
    files::{Description, Form, Login, parcel::Listing, search},
    packs::{
        audit::proof,
        courier::{Ack, Answer, Handed, Offered, Preface},
    },
    peers::{
        Report,
        levels::Next,
        sync::{Batch, Begun, CutEntries},
    },
    state::{links, policy::StoragePolicy},
    text,
    transport::{Greeting, Note, Opening, PathEstimate, probe::Datagram},
};

/// This crate's decoders.
pub const DECODERS: &[Decoder] = &[
    Decoder::of::<Greeting>(),
    Decoder::of::<Opening>(),
    Decoder::of::<Note>(),
    Decoder::of::<Batch>(),
    Decoder::of::<Begun>(),
    Decoder {
        name: "stream of entries",
        samples: || vec![[&[64, 0, 0, 0][..], &[0; 68]].concat()],
        feed: read_entries,
    },
    Decoder {
        name: "probe",
        samples: || vec![vec![1; 5], vec![2; 5]],
        feed: |bytes| Datagram::decode(bytes).is_some(),
    },
    Decoder {
        name: "estimate of a path",
        samples: || vec![b"mule\x05\xdc\x03\xe8".into()],
        feed: |bytes| {
            PathEstimate::from_connection_id(bytes).map(PathEstimate::handshake_timeout).is_some()
        },
    },
    Decoder::of::<Offered>(),
    Decoder::of::<Preface>(),
    Decoder {
        feed: |bytes| decode::<Listing>(bytes).map(|it| (it.contents(), it.entries())).is_some(),
        ..Decoder::of::<Listing>()
    },
    Decoder::of::<Answer>(),
    Decoder::of::<Handed>(),
    Decoder::of::<Ack>(),
    Decoder { feed: read_proof, ..Decoder::of::<proof::Reply>() },
    Decoder::of::<SealedCover>(),
    Decoder::of::<Cover>(),
    Decoder::of::<Contents>(),
    Decoder::of::<Part>(),
    Decoder {
        name: "contact in one file",
        samples: || vec![stick::file::sample()],
        feed: stick::file::exercise,
    },
    Decoder::of::<Segment>(),
    Decoder::of::<SealedKeys>(),
    Decoder::of::<Keys>(),
    Decoder::of::<Next>().with(|| vec![Next::Station(peer(1).device).encode()]),
    Decoder::of::<Description>(),
    Decoder {
        name: "login in a description",
        samples: || {
            let login = Login::new(peer(1).device, "kim").ok();
            vec![Description::new(Form::Folder, Default::default()).by(login.as_ref()).encode()]
        },
        feed: |bytes| decode(bytes).and_then(|it: Description| it.login(peer(1).device)).is_some(),
    },
    Decoder {
        name: "properties in a description",
        samples: || {
            let mut properties = crate::api::Properties::default();
            properties.set("content-type", "text/csv");
            vec![
                Description::new(Form::Folder, Default::default())
                    .with_properties(Some(&properties))
                    .encode(),
            ]
        },
        feed: |bytes| decode(bytes).and_then(|it: Description| it.properties()).is_some(),
    },
    Decoder {
        samples: || vec![job::Plan::sample().encode()],
        feed: |bytes| job::Plan::open(bytes).is_some(),
        ..Decoder::of::<job::Plan>()
    },
    Decoder::of::<job::Report>(),
    Decoder::of::<job::Offers>(),
    Decoder::of::<StoragePolicy>().with(|| vec![StoragePolicy::default().encode()]),
    Decoder { feed: |bytes| signed::<Report>(bytes).is_some(), ..Decoder::of::<Report>() },
    Decoder {
        name: Talk::NAME,
        samples: || vec![Talk::sample().encode()],
        feed: |bytes| decode(bytes).map(Talk::hear).is_some(),
    },
    Decoder { name: "links.json", samples: || vec![LINKS.into()], feed: links::exercise },
    Decoder { name: "API frames", samples: || vec![UPLOAD.into()], feed: read_frames },
    Decoder { name: "API request", samples: || vec![REQUEST.into()], feed: read_request },
    Decoder {
        name: "config.toml",
        samples: || vec![CONFIG.into(), CONFIG.encode_utf16().flat_map(u16::to_le_bytes).collect()],
        feed: |bytes| {
            let config = text::decode(bytes).and_then(|text| Config::parse(&text).ok());
            config.is_some_and(|config| config.check().is_ok() && !config.absent_after().is_zero())
        },
    },
];

const UPLOAD: &str = r#"{"item":{"folder":{"path":"","mode":493}}}
{"item":{"file":{"path":"a\u0000ff","mtime":{"s":-1,"ns":5}}}}
{"data":3}
abc{"item":"close"}
"end"
"#;

const REQUEST: &str = r#"{"path":"a/\u0000ff","from":"a","to":"b","acl":"WORLD","size":9,"wait_s":1.5,
"offset":1,"length":2,"at_ms":-4,"mtime":{"s":1,"ns":2},"role":"keeper","expires_s":60,
"storage":{"code":"3/7","importance":0.5,"lifetime_s":60,"reliability":0.9,"ttl_s":1e3}}"#;

const CONFIG: &str = r#"listen = "127.0.0.1:7337"
peer = ["truck", "[::1]:9"]
no-discovery = true
quota = "1.5 GiB"
absent-after = "2h 30m"
battery = 3600
risk = 0.1
router = "spray"
upstream = "district"
upload-folder = ["/photos"]
[link.sat]
subnet = "10.8.0.0/16"
kind = "satellite"
rate = "9.6kbit"
budget = "20MB/day"
carry = "urgent"
[task.thumbnail]
run = ["convert", "{in}", "{out}"]
suffix = ".jpg"
allow = "ana"
timeout = "1m"
"#;

const LINKS: &str = r#"{"version":1,"links":{"sat":{"settings":{"peer":"10.0.0.2:9","budget":"1MB/6h"},
"hosts":["10.0.0.2"],"port":9,"sent":7,"spending":[[68719476736,5000]]}},"heard":[{"address":"10.0.0.2:9",
"terms":{"cost":50,"rate":9600,"least":"urgent","in_flight":5000,"check_in_s":7200},"closed_until":0}]}"#;

fn read_proof(bytes: &[u8]) -> bool {
    let reply = decode(bytes);
    if let Some(proof::Reply::Proof(proof)) = &reply {
        let len = proof.first_chunk().map_or(0, |len| u32::from_le_bytes(*len));
        assert!(!proof::check(proof, packmule_bundle::Hash::from_bytes([0; 32]), len as usize, 0));
    }
    reply.is_some()
}

/// Reads it twice, so that the second pull may go on from what the first has left.
fn read_entries(bytes: &[u8]) -> bool {
    let kept = CutEntries::default();
    let pull = || {
        let mut reader = kept.reader(peer(1).device);
        reader.buffer.extend(bytes);
        reader.take().is_ok()
    };
    pull() & pull()
}

fn read_frames(bytes: &[u8]) -> bool {
    // In small pieces, as from a socket.
    let pieces: Vec<_> = bytes.chunks(7).map(|piece| Ok::<_, api::Error>(piece.to_vec())).collect();
    let mut frames = frames::Reader::new(Body::from_stream(futures_util::stream::iter(pieces)));
    let read = async {
        while let Some(frame) = frames.next::<api::Sent>().await? {
            if let frames::Frame::Item(sent) = frame {
                _ = sent.confined();
            }
        }
        Ok::<_, api::Error>(())
    };
    read.now_or_never().expect("all of the body is there").is_ok()
}

/// Reads it as each kind of request, since each takes the fields that it knows.
fn read_request(bytes: &[u8]) -> bool {
    fn read<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
        serde_json::from_slice(bytes).ok()
    }
    let shown = |path: api::RawPath| {
        let again = serde_json::to_vec(&path).ok().and_then(|json| read(&json));
        assert_eq!(again.as_ref(), Some(&path));
        assert!(!path.to_string().contains(api::is_unprintable));
    };
    let accepted = [
        read(bytes).is_some_and(|put: api::Put| StoragePolicy::new(&put.storage).is_ok()),
        read(bytes).map(|request: api::ReadRequest| shown(request.get.select.path)).is_some(),
        read(bytes).map(|request: api::MoveRequest| shown(request.to)).is_some(),
        read(bytes)
            .and_then(|request: api::AttributesRequest| request.attributes.mtime?.to_system())
            .is_some(),
        read::<api::PrepareRequest>(bytes).is_some(),
        read::<api::StatRequest>(bytes).is_some(),
        read(bytes).map(|find: api::Find| find.pattern.as_deref().map(search::compile)).is_some(),
        read::<api::PlanRequest>(bytes).is_some(),
        read::<api::LinkRequest>(bytes).is_some(),
        read::<api::NewJob>(bytes).is_some(),
        read::<api::Invite>(bytes).is_some(),
    ];
    accepted.contains(&true)
}

/// All that two peers can say to a router, each with the seconds that pass before it.
#[derive(Serialize, Deserialize)]
struct Talk(Vec<(u16, bool, Said)>);

#[derive(Serialize, Deserialize)]
enum Said {
    Hello(Hello),
    /// With no handover, the transfer is cut.
    Offer(Offer, Option<Handover>),
    /// The answer to the router's next offer, and whether an ack follows.
    Verdict(Verdict, bool),
    Reconnect,
}

impl Format for Talk {
    const NAME: &'static str = "talk with a router";
    const LIMIT: usize = 16 << 10;
}

fn peer(number: u8) -> Peer {
    Peer::new(DeviceId::from_bytes([number; 16]), UserId::from_bytes([number; 20]))
}

fn router(number: u8) -> Router {
    let mut router = Router::new(peer(number), Default::default());
    for to in 1..5 {
        let (id, to) =
            (BundleId::from_bytes([number * 16 + to; 16]), Destination::Device(peer(to).device));
        _ = router
            .submit(Label::new(id, peer(number).device, to, Priority::Normal, 99, 1 << 24), 0);
    }
    router
}

impl Talk {
    fn sample() -> Self {
        let mut sender = router(1);
        let line = sender.contact_up(peer(0), Link::Direct, 0);
        let mut said = Vec::from_iter(sender.poll_hello(line, 0).map(Said::Hello));
        _ = sender.greeted(line, Hello::default(), 0);
        for offer in sender.next_offers(line, 3, 0) {
            said.push(Said::Offer(
                offer,
                sender.answered(line, offer.label.id, Verdict::Accept, 0),
            ));
        }
        said.extend([
            Said::Verdict(Verdict::Accept, false),
            Said::Reconnect,
            Said::Verdict(Verdict::Missed, true),
        ]);
        Self(said.into_iter().map(|said| (1, false, said)).collect())
    }

    fn hear(self) {
        let (mut router, mut now) = (router(0), 0);
        let mut lines = [1, 2].map(|number| router.contact_up(peer(number), Link::Direct, now));
        for (seconds, second_peer, said) in self.0 {
            let line = &mut lines[usize::from(second_peer)];
            now += u64::from(seconds) * 1000;
            router.tick(now);
            match said {
                Said::Hello(hello) => _ = router.greeted(*line, hello, now),
                Said::Offer(offer, handover) => {
                    match (router.offered(*line, &offer, now), handover) {
                        (Verdict::Accept, Some(handover)) => {
                            _ = router.received(*line, offer.label.id, handover, now)
                        }
                        (Verdict::Accept, None) => router.receive_failed(*line, offer.label.id),
                        _ => {}
                    }
                }
                Said::Verdict(verdict, acked) => {
                    let Some(offer) = router.next_offers(*line, 1, now).pop() else { continue };
                    match router.answered(*line, offer.label.id, verdict, now) {
                        Some(_) if acked => router.acked(*line, offer.label.id),
                        Some(_) => router.send_failed(*line, offer.label.id, now),
                        None => {}
                    }
                }
                Said::Reconnect => {
                    router.contact_down(*line, now);
                    *line = router.contact_up(peer(1 + u8::from(second_peer)), Link::Direct, now);
                }
            }
            router.poll_hello(*line, now);
            _ = router.take_changes();
        }
        router.bundles(now).for_each(|queued| _ = queued.waiting.to_string());
    }
}

#[test]
fn no_input_makes_a_decoder_panic() {
    DECODERS.iter().for_each(|decoder| decoder.exercise(2000));
}
