use std::fs;

use super::*;

const CAST: &str = "[[device]]\nname = \"camp\"\ncount = 3\n[[device]]\nname = \"mule\"\n";
const STEP: &str = "[[step]]\nsleep = \"1s\"\n";

fn read(bytes: impl AsRef<[u8]>) -> Result<Scenario> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("walk"), "100 CONN 7 9 up\n120 CONN 7 8 up\n140 CONN 7 9 down")
        .unwrap();
    fs::write(folder.path().join("s.toml"), bytes).unwrap();
    let scenario = Scenario::read(&folder.path().join("s.toml"))?;
    Ok(Scenario { folder: PathBuf::new(), ..scenario })
}

fn ways(link: &str) -> Vec<Way> {
    read(format!("{CAST}[[link]]\n{link}\n{STEP}")).unwrap().links.remove(0).ways
}

#[test]
fn every_shipped_scenario_reads() {
    let folder = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios")).unwrap();
    let paths = folder.map(|entry| entry.unwrap().path());
    let scenarios = paths.filter(|path| path.extension().is_some_and(|end| end == "toml"));
    let scenarios: Vec<_> = scenarios.map(|path| Scenario::read(&path).unwrap()).collect();
    assert!(scenarios.len() >= 7);
}

#[test]
fn the_encoding_makes_no_difference() {
    let text =
        format!("about = \"Søby\"\n{CAST}[[step]]\non = \"mule\"\nrun = '''\ntrue\ntrue'''\n");
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect();
    for bytes in [windows.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        assert_eq!(read(bytes).unwrap(), read(&text).unwrap());
    }
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (text, line, words) in [
        ("colour = 1", 6, "unknown key `colour`"),
        ("role = \"donkey\"", 6, "carrier"),
        ("count = 300", 6, "250 devices"),
        ("[[device]]\nname = \"camp-2\"", 7, "already in use"),
        ("[[device]]\nname = \"../x\"", 7, "a name is"),
        ("[[link]]\nbetween = \"camp\"\ndealy = \"1s\"", 8, "unknown key `dealy`"),
        ("[[link]]\nbetween = \"camp\"\ndelay = 600", 8, "\"600ms\""),
        ("[[link]]\nbetween = \"camp\"\nloss = 0.05", 8, "\"100%\""),
        ("[[link]]\nbetween = \"camp\"\nrate = \"1MB\"", 8, "\"256kbit\""),
        ("[[link]]\nbetween = [\"camp\", \"mole\"]", 7, "no device is called \"mole\""),
        ("[[link]]\nbetween = \"mule\"", 7, "two devices"),
        ("[[link]]\nbetween = 3", 7, "in quotes"),
        ("[[link]]\ndelay = \"1s\"", 6, "`between` or `chain`"),
        ("[[file]]\nname = \"../x\"\nsize = 1", 7, "plain file name"),
        ("[trace]\nfile = \"missing\"", 7, "missing"),
        ("[trace]\nfile = \"walk\"", 7, "7 is in the trace"),
        ("[[step]]\nkill = \"mule", 7, "string"),
        ("[[step]]\nat = \"1s\"", 6, "needs one of"),
        ("[[step]]\nkill = \"mule\"\nwipe = \"mule\"", 6, "one thing"),
        ("[[step]]\nrun = \"true\"", 6, "needs `on`"),
        ("[[step]]\nkill = \"mule\"\nexpect = \"n == 1\"", 8, "goes only with"),
        ("[[step]]\non = \"all\"\nrun = \"true\"\nexpect = \"n = 1\"", 9, "not a condition"),
        (
            "[[step]]\nat = \"9s\"\nsync = \"all\"\n[[step]]\nat = \"2s\"\nsync = \"all\"",
            10,
            "in order",
        ),
    ] {
        let error = format!("{:#}", read(format!("{CAST}{text}\n{STEP}")).unwrap_err());
        assert!(error.contains(&format!("s.toml:{line}: ")) && error.contains(words), "{error}");
    }
}

#[test]
fn links_join_the_devices_that_are_meant() {
    assert_eq!(ways("between = \"camp\""), [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)]);
    assert_eq!(ways("between = [\"mule\", \"camp\"]\none_way = true"), [(3, 0), (3, 1), (3, 2)]);
    assert_eq!(ways("chain = \"camp\""), [(0, 1), (1, 0), (1, 2), (2, 1)]);
}

#[test]
fn a_move_leaves_everyone_else() {
    let scenario = read(format!("{CAST}[[step]]\nmove = \"mule\"\nto = \"camp-2\"")).unwrap();
    let (down, up) = (vec![(3, 0), (0, 3), (3, 2), (2, 3)], vec![(3, 1), (1, 3)]);
    assert_eq!(scenario.steps[0].action, Action::Flip { down, up });
}

#[test]
fn a_trace_is_cast_shifted_and_sped_up() {
    let trace =
        "file = \"walk\"\nskip = \"90s\"\nspeed = 10\ncast = { 7 = \"mule\", 9 = \"camp-1\" }";
    let flips = read(format!("{CAST}[trace]\n{trace}\n{STEP}")).unwrap().trace;
    let flips: Vec<_> = flips.iter().map(|flip| (flip.at_s, flip.from, flip.to, flip.up)).collect();
    assert_eq!(
        flips,
        [(1.0, 3, 0, true), (1.0, 0, 3, true), (5.0, 3, 0, false), (5.0, 0, 3, false)]
    );
}
