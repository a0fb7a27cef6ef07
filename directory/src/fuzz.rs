//! Ways into this crate's decoders for fuzzing, and past its rules for the simulator. Not a
//! stable interface.

mod checkpoint;
mod ciphertexts;
mod story;

use packmule_bundle::{
    Format, Signed,
    fuzz::{Decoder, decode, signed},
};

use self::checkpoint::Unsigned;
pub use self::ciphertexts::Ciphertexts;
use self::story::{Story, World};
use crate::{
    Error, Grants, Identity, Pass, Passphrase, Rescue, Summary, Token,
    checkpoint::{
        StepKind,
        piece::{Header, Piece},
    },
    log::{Body, Entry},
    team::{Admission, Certificate, Dismissal, Guardians, Profile, Protected, RecoveryKey, Rekey},
};

/// The log as a whole: any entries that members can sign, taken in and then read.
pub const LOG: Decoder = Decoder {
    name: Story::NAME,
    samples: || vec![World::get().story.clone()],
    feed: |bytes| Story::decode(bytes).is_ok_and(|story| story.tell()),
};

fn checkpoint() -> Option<Unsigned> {
    World::get().read(Unsigned::of)
}

/// This crate's other decoders.
pub const DECODERS: &[Decoder] = &[
    Decoder {
        name: Unsigned::NAME,
        samples: || checkpoint().iter().map(Format::encode).collect(),
        feed: |bytes| Unsigned::decode(bytes).is_ok_and(|checkpoint| checkpoint.tell()),
    },
    Decoder {
        name: "piece of a checkpoint",
        samples: || checkpoint().iter().flat_map(Unsigned::pieces).collect(),
        feed: |bytes| Piece::decode(bytes).is_ok(),
    },
    Decoder {
        name: Header::NAME,
        samples: || checkpoint().iter().map(|it| it.header().encode()).collect(),
        feed: |bytes| {
            decode::<Header>(bytes).is_some_and(|it| !it.authors(StepKind::Commit).is_empty())
        },
    },
    Decoder {
        name: "signed entry",
        samples: || World::get().entries.clone(),
        feed: |bytes| Entry::decode(bytes).map(|entry| entry.ops().count()).is_ok(),
    },
    Decoder {
        name: Body::NAME,
        samples: || {
            let entries =
                World::get().entries.iter().flat_map(|bytes| Signed::<Body>::decode(bytes));
            entries.map(|entry| Body::encode(&entry)).collect()
        },
        feed: |bytes| {
            signed::<Body>(bytes)
                .is_some_and(|sent| Entry::decode(&sent).map(|entry| entry.ops().count()).is_ok())
        },
    },
    Decoder {
        name: "token as text",
        samples: || vec![World::get().token.to_string().into()],
        feed: |bytes| String::from_utf8_lossy(bytes).parse::<Token>().is_ok(),
    },
    Decoder::of::<Token>().with(|| vec![World::get().token.encode()]),
    Decoder {
        name: Pass::NAME,
        samples: || World::get().passes.clone(),
        feed: |bytes| {
            let (world, Some(pass)) = (World::get(), decode::<Pass>(bytes)) else { return false };
            world.read(|view| Ok(view.judge(pass, world.guest.signing_key().public(), 0)));
            true
        },
    },
    Decoder {
        name: Summary::NAME,
        samples: || vec![World::get().read(|view| Ok(view.summary().encode()))],
        feed: |bytes| {
            let Some(summary) = decode::<Summary>(bytes) else { return false };
            World::get().read(|view| view.next_missing(&mut view.missing(&summary)?, 1));
            true
        },
    },
    Decoder {
        name: "ACL",
        samples: || ["OWNER", "world:rw", "ana:r, ben"].map(Into::into).into(),
        feed: |bytes| {
            World::get().read(|view| {
                Ok(Grants::parse(&String::from_utf8_lossy(bytes), view.roster()).is_ok())
            })
        },
    },
    Decoder {
        name: "path",
        samples: || ["/field/notes", "../ana/./diary", "/shared"].map(Into::into).into(),
        feed: |bytes| {
            World::get().read(|view| match view.resolve(bytes, crate::When::WithDeleted) {
                Err(error @ Error::Damaged(_)) => Err(error),
                found => Ok(found.is_ok()),
            })
        },
    },
    Decoder {
        name: "guardians' shares",
        samples: || vec![World::get().share.clone().into()],
        feed: |bytes| story::rescue().combine(&String::from_utf8_lossy(bytes)).is_ok(),
    },
    Decoder::of::<Identity>().with(|| vec![World::get().guest.encode()]),
    Decoder {
        name: "home folder with a passphrase",
        ..Decoder::of::<Protected>().with(|| {
            let identity = World::get().guest.with_passphrase(Some(&Passphrase::sample()));
            Vec::from_iter(
                identity.and_then(|it| it.protected()).ok().flatten().map(|it| it.encode()),
            )
        })
    },
    Decoder::of::<Admission>().with(|| World::get().admissions.clone()),
    Decoder::of::<Certificate>(),
    Decoder::of::<Dismissal>(),
    Decoder::of::<Guardians>(),
    Decoder::of::<Profile>(),
    Decoder::of::<RecoveryKey>(),
    Decoder::of::<Rekey>(),
    Decoder::of::<Rescue>(),
];

#[test]
fn no_input_makes_a_decoder_panic() {
    DECODERS.iter().for_each(|decoder| decoder.exercise(300));
}

#[test]
fn no_entries_break_a_replica() {
    LOG.exercise(60);
}
