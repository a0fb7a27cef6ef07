//! SQLite databases that are written while they are backed up.

use std::{
    io::Write,
    process::{Child, ChildStdin, Command, Stdio},
    time::Duration,
};

use super::{
    faults::{contents, wait_for_versions, while_writing},
    idle, versions, watch_when, watching,
};
use crate::harness::{Site, wait_until};

fn query(site: &Site, path: &str, sql: &str) -> String {
    let output = Command::new("sqlite3").arg(site.path(path)).arg(sql).output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

/// A writer that ends at its first error, and does not wait for a lock.
fn shell(site: &Site, path: &str) -> (Child, ChildStdin) {
    let mut shell = Command::new("sqlite3");
    shell.arg("-bail").arg(site.path(path)).stdin(Stdio::piped()).stdout(Stdio::null());
    let mut writer = shell.spawn().unwrap();
    let input = writer.stdin.take().unwrap();
    (writer, input)
}

#[test]
#[ignore = "needs the sqlite3 program"]
fn every_version_of_a_live_database_is_sound() {
    let site = Site::new();
    let ana = watching(&site);
    for mode in ["wal", "delete"] {
        let path = format!("folder/{mode}.db");
        let (mut writer, mut input) = shell(&site, &path);
        writeln!(
            input,
            "pragma journal_mode={mode}; pragma wal_autocheckpoint=50; pragma cache_size=5;"
        )
        .unwrap();
        writeln!(input, "begin; create table t(n, b); create index i on t(b); commit;").unwrap();
        let rows = "select 1 union all select 1 union all select -2";
        let write = |_| {
            writeln!(input, "insert into t select *, randomblob(3000) from ({rows});").unwrap();
            std::thread::sleep(Duration::from_millis(10));
        };
        while_writing(write, || wait_for_versions(&ana, &path, 3));
        // The last state is in a transaction that spills to the disk, and never ends.
        writeln!(input, "begin; update t set n = 5, b = randomblob(3000);").unwrap();
        writeln!(input, ".once {}\nselect 1;", site.path(mode).display()).unwrap();
        wait_until("the writer has caught up", || site.path(mode).exists());
        idle(&ana);
        assert!(writer.try_wait().unwrap().is_none(), "the backup disturbed the writer");
        writer.kill().unwrap();
        writer.wait().unwrap();
        for (nth, content) in contents(&ana, &path).into_iter().enumerate() {
            let copy = format!("{mode} {nth}.db");
            site.write(&copy, content);
            assert_eq!(
                query(&site, &copy, "pragma integrity_check; select total(n) from t"),
                "ok\n0.0\n"
            );
        }
        let count = "select count(*) from t";
        assert_eq!(query(&site, &format!("{mode} 0.db"), count), query(&site, &path, count));
    }
    assert_eq!(ana.ls("folder"), ["/home/ana/folder/delete.db", "/home/ana/folder/wal.db"]);
}

#[test]
#[ignore = "needs the sqlite3 program and a release build"]
fn a_database_that_commits_faster_than_it_can_be_read_gets_versions_at_full_size() {
    for mode in ["delete", "truncate", "persist"] {
        let (site, path) = (Site::new(), "folder/readings.db");
        let ana = watching(&site);
        let fill = "create table t(id integer primary key, n, b); create index i on t(n);
            insert into t select value, 0, randomblob(10000) from generate_series(1, 20000)";
        assert_eq!(query(&site, "readings.db", fill), "");
        std::fs::rename(site.path("readings.db"), site.path(path)).unwrap();
        let (mut writer, mut input) = shell(&site, path);
        writeln!(input, "pragma journal_mode={mode};").unwrap();
        // Pages are freed by one commit and taken by the next, and two rows always add up to 0.
        let write = |nth: u64| {
            let (one, other) = (nth * 7919 % 10_000 + 1, nth * 104_729 % 10_000 + 10_001);
            let len = if nth.is_multiple_of(2) { 10 } else { 25_000 };
            writeln!(
                input,
                "update t set n = n + iif(id = {one}, 1, -1), b = randomblob({len})
                where id in ({one}, {other});"
            )
            .unwrap();
            std::thread::sleep(Duration::from_millis(50));
        };
        while_writing(write, || wait_for_versions(&ana, path, 4));
        drop(input);
        assert!(writer.wait().unwrap().success(), "the backup disturbed the writer");
        for content in contents(&ana, path) {
            site.write("copy.db", content);
            let check = "pragma integrity_check; select total(n), count(*) from t";
            assert_eq!(query(&site, "copy.db", check), "ok\n0.0|20000\n");
        }
    }
}

#[test]
#[ignore = "needs the sqlite3 program"]
fn an_open_transaction_with_no_journal_file_is_not_stored() {
    let (site, path) = (Site::new(), "folder/notes.db");
    let mut ana = watching(&site);
    let fill = "create table t(n, b);
        insert into t select 0, randomblob(3000) from generate_series(1, 200)";
    assert_eq!(query(&site, path, fill), "");
    idle(&ana);
    let before = versions(&ana, path).len();
    ana.stop();
    let (mut writer, mut input) = shell(&site, path);
    writeln!(input, "pragma journal_mode=memory; pragma cache_size=5;").unwrap();
    writeln!(input, "begin; update t set n = 1;").unwrap();
    writeln!(input, ".once {}\nselect 1;", site.path("spilt").display()).unwrap();
    wait_until("the writer has caught up", || site.path("spilt").exists());
    ana.start();
    watch_when(&ana, "the lock is reported", |watch| {
        watch.skipped.first.iter().any(|it| it.error.message.contains("has it locked"))
    });
    assert_eq!(versions(&ana, path).len(), before);

    writeln!(input, "commit;").unwrap();
    drop(input);
    assert!(writer.wait().unwrap().success());
    wait_for_versions(&ana, path, before + 1);
    site.write("copy.db", ana.cat(path));
    assert_eq!(query(&site, "copy.db", "select sum(n) from t"), "200\n");
}

#[test]
#[ignore = "needs the sqlite3 program"]
fn put_stores_what_an_open_database_has_committed() {
    let site = Site::new();
    let ana = site.founder("ana");
    std::fs::create_dir(site.path("maps")).unwrap();
    let (mut writer, mut input) = shell(&site, "maps/plots.gpkg");
    let rows = "insert into t select value from generate_series(1, 50)";
    writeln!(
        input,
        "pragma journal_mode=wal; create table t(n); {rows};\n.system touch {}",
        site.path("done").display()
    )
    .unwrap();
    wait_until("it has committed", || site.path("done").exists());
    ana.json("put maps/plots.gpkg alone");
    ana.json("put maps");
    drop(input);
    assert!(writer.wait().unwrap().success());

    for (path, copy) in [("alone", "one"), ("maps/plots.gpkg", "two")] {
        ana.json(["get", path, copy]);
        assert_eq!(query(&site, copy, "select count(*) from t"), "50\n");
    }
    assert_eq!(ana.ls("maps"), ["/home/ana/maps/plots.gpkg"]);
}
