//! A way into the reading of trace files, for the property test and the fuzzer.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use packmule_bundle::fuzz::Decoder;

use super::{file, parse};

const EVENTS: &str = "# a comment\n0 CONN a b up\n1.5 C M1 a c 2k\n9 CONN a b down\n";
const SIGHTINGS: &str = "t,i,j\r\n20,1,2\r\n40,01,2\r\n";

pub(crate) const TRACE: Decoder = Decoder {
    name: "trace file",
    samples: || {
        let mut packed = GzEncoder::new(Vec::new(), Compression::none());
        let packed = packed.write_all(EVENTS.as_bytes()).and_then(|()| packed.finish());
        let wide = SIGHTINGS.encode_utf16().flat_map(u16::to_be_bytes).collect();
        [EVENTS.into(), SIGHTINGS.into(), wide].into_iter().chain(packed).collect()
    },
    feed: |bytes| {
        let Ok(trace) = file::text(bytes.to_vec()).and_then(|text| parse::parse(&text)) else {
            return false;
        };
        assert!(trace.changes.is_sorted_by_key(|change| change.at));
        assert!(trace.messages.iter().all(|message| message.from.max(message.to) < trace.devices));
        true
    },
};

#[test]
fn no_input_makes_it_panic() {
    TRACE.exercise(5000);
}
