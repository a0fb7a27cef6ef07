//! `packmule-testbed replay`, run as a user would.

#![allow(clippy::unwrap_used)]

use std::{
    fs,
    io::{Cursor, Write},
    path::Path,
    process::{Command, Output},
    thread,
};

use flate2::{Compression, write::GzEncoder};
use serde_json::Value;
use zip::{ZipWriter, write::SimpleFileOptions};

/// One message, which a mule carries from 0 to 2 in 100 s.
const MULE: &str =
    "0 C M0 0 2 1000\n10 CONN 0 1 up\n20 CONN 0 1 down\n100 CONN 1 2 up\n110 CONN 1 2 down\n";

fn run(file: Option<&Path>, options: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_packmule-testbed"));
    command.args(["replay", "--json"]).args(file).args(options.split_whitespace());
    command.output().unwrap()
}

fn run_on(trace: impl AsRef<[u8]>, options: &str) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, trace).unwrap();
    run(Some(file.path()), options)
}

#[track_caller]
fn json(output: Output) -> Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[track_caller]
fn error(output: Output) -> String {
    assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
    String::from_utf8(output.stderr).unwrap()
}

/// Messages delivered, and transfers.
fn figures(report: &Value) -> (u64, u64) {
    (report["delivered"].as_u64().unwrap(), report["transfers"].as_u64().unwrap())
}

#[track_caller]
fn assert_beats_spray(guided: (u64, u64), spray: (u64, u64)) {
    assert!(10 * guided.0 >= 14 * spray.0 && guided.1 <= 2 * spray.1, "{guided:?} to {spray:?}");
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_mule_carries_for_every_router_but_direct_within_the_ttl() {
    let reports = json(run_on(MULE, "--router direct,spray,guided,epidemic"));
    assert_eq!([0, 1, 2, 3].map(|n| figures(&reports[n])), [(0, 0), (1, 2), (1, 2), (1, 2)]);
    assert_eq!(reports[2]["created"], 1);
    assert_eq!(reports[2]["latency_median_s"], 100.0);
    assert_eq!(figures(&json(run_on(MULE, "--ttl 99s"))), (0, 1));
}

#[test]
fn packing_and_spelling_change_nothing() {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in [("README.txt", "Contacts"), ("mule.txt", MULE)] {
        zip.start_file(name, SimpleFileOptions::default()).unwrap();
        zip.write_all(text.as_bytes()).unwrap();
    }
    let untidy = "# a mule\r\n0.0\tC\tM0\t0\t2\t1000\r\n\r\n10 CONN 0 1 up\r\n12.5 CONN 1 0 up\r\n\
                  100 CONN 1 2 up # late\r\n20 CONN 0 1 down\r\n110 CONN 1 2 down";
    let utf16 = format!("\u{feff}{MULE}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let plain = json(run_on(MULE, ""));
    for trace in [gzip(MULE), zip.finish().unwrap().into_inner(), untidy.into(), utf16] {
        assert_eq!(json(run_on(trace, "")), plain);
    }
}

#[test]
fn a_contact_of_no_length_carries_nothing() {
    let trace = "0 C M0 0 1 1\n5 CONN 0 1 up\n5 CONN 0 1 down\n9 CONN 0 1 down\n";
    assert_eq!(figures(&json(run_on(trace, ""))), (0, 0));
}

#[test]
fn adjoining_sightings_are_one_contact_and_get_messages() {
    let report = json(run_on("20 7 9 A B\n40 9 7 B A\n100 7 9 A B\n", "--messages 5"));
    assert_eq!((&report["contacts"], &report["devices"]), (&2.into(), &2.into()));
    assert_eq!(figures(&report), (5, 5));
}

#[test]
fn a_malformed_line_is_reported_by_number() {
    let lines = ["5 CONN 0 1 open", "5 CONN 0", "soon CONN 0 1 up", "-5 CONN 0 1 up", "NaN C"];
    for line in lines.into_iter().chain(["5 C M1 0 1 big", "5 C M0 0 1 1", "5 C M1 1 1 1", "5"]) {
        let message = error(run_on(format!("# a mule\n{MULE}{line}\n"), ""));
        assert!(message.contains("line 7 "), "{message}");
    }
    assert!(error(run_on("20 1 2\n40 1\n", "")).contains("line 2 "));
}

#[test]
fn an_empty_or_damaged_file_is_an_error() {
    assert!(error(run_on("# nothing\n", "")).contains("no contacts"));
    assert!(error(run_on(&gzip(MULE)[..30], "")).contains("damaged"));
}

#[test]
fn a_slow_link_needs_several_contacts_and_resumes() {
    let contact = |n| format!("{n}00 CONN 0 1 up\n{n}04 CONN 0 1 down\n");
    let trace = format!("0 C M0 0 1 1000\n{}", (1..=3).map(contact).collect::<String>());
    let report = json(run_on(trace, "--bandwidth 100"));
    assert_eq!((&report["cut"], &report["latency_median_s"]), (&2.into(), &302.0.into()));
}

#[test]
fn a_buffer_limits_what_a_mule_carries() {
    let trace = format!("0 C M1 0 2 1000\n0 C M2 0 2 1000\n{MULE}");
    assert_eq!(figures(&json(run_on(trace, "--buffer 2500"))), (2, 4));
}

#[test]
fn a_live_path_costs_one_transfer_a_link() {
    let chain: String = (0..4).map(|n| format!("0 CONN {n} {} up\n", n + 1)).collect();
    let report = json(run_on(format!("{chain}50 C M0 0 4 1\n"), ""));
    assert_eq!((figures(&report), &report["latency_median_s"]), ((1, 4), &0.0.into()));
}

#[test]
fn a_seed_decides_the_results_and_the_plot() {
    let folder = tempfile::tempdir().unwrap();
    let svg = folder.path().join("plot.svg");
    let replay = |seed| {
        let field = "--mobility waypoint --devices 12 --side 600 --duration 1h --messages 40";
        let limits = "--router spray,guided --bandwidth 100 --buffer 5kB";
        let options = format!("{field} {limits} --seed {seed} --svg {}", svg.display());
        (json(run(None, &options)), fs::read_to_string(&svg).unwrap())
    };
    let first = replay(1);
    assert!(first.1.contains(">spray<") && first.1.contains(">guided<"));
    assert_eq!(replay(1), first);
    assert_ne!(replay(2).0, first.0);
}

#[test]
fn guided_beats_spray_among_groups_with_commuters() {
    let field = "--mobility groups --devices 40 --groups 4 --radius 20 --duration 8h --ttl 4h";
    for seed in 1..=3 {
        let options =
            format!("{field} --messages 100 --router guided,spray --copies 8 --seed {seed}");
        let reports = json(run(None, &options));
        assert_beats_spray(figures(&reports[0]), figures(&reports[1]));
    }
}

/// `direct` and `spray` are the ONE simulator's deliveries, and `limit` the most that any router
/// can deliver.
fn check_trace(name: &str, ttl: &str, [direct, spray, limit]: [u64; 3]) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/traces").join(name);
    if !path.exists() {
        eprintln!("skipped: {} is absent", path.display());
        return;
    }
    let replay =
        |router| figures(&json(run(Some(&path), &format!("--ttl {ttl} --router {router}"))));
    let ours = thread::scope(|scope| {
        let routers = ["direct", "spray", "guided --copies 8", "epidemic", "guided"];
        let runs = routers.map(|router| scope.spawn(move || replay(router)));
        runs.map(|run| run.join().unwrap())
    });
    eprintln!("{name}: direct, spray, guided with 8 copies, epidemic, guided: {ours:?}");
    assert!(ours[0].0.abs_diff(direct) <= 10 && ours[1].0.abs_diff(spray) <= 10);
    assert!(ours[3].0 <= limit && 100 * ours[3].0 >= 98 * limit);
    assert_beats_spray(ours[2], ours[1]);
    assert!(10 * ours[4].0 >= 8 * ours[3].0 && 3 * ours[4].1 <= ours[3].1);
}

#[test]
#[ignore = "needs ../shared/traces"]
fn the_workplace_trace_meets_its_references() {
    check_trace("workplace.events.gz", "72h", [104, 331, 788]);
}

#[test]
#[ignore = "needs ../shared/traces"]
fn the_conference_trace_meets_its_references() {
    check_trace("conference.events.gz", "6h", [87, 307, 831]);
}
