//! Running a task on each file of a folder, where the files are.

use std::fs;

use serde_json::{Value, json};

use crate::harness::{Device, Site, files_under, noise, split, wait_for, wait_in_sync, wait_until};

/// Gives `device` this `config.toml`, from its next start on.
fn configure(device: &Device, config: &str) {
    fs::create_dir_all(&device.home).unwrap();
    fs::write(device.home.join("config.toml"), config).unwrap();
}

fn offer(device: &mut Device, config: &str) {
    configure(device, config);
    device.restart();
}

fn wait_for_offers(device: &Device, task: &str, count: usize) {
    wait_until(&format!("{count} devices offer {task}"), || {
        device.json("job tasks").as_array().unwrap().iter().filter(|it| it["task"] == task).count()
            == count
    });
}

fn show(device: &Device, job: &Value) -> Value {
    device.json(["job", "show", job["id"].as_str().unwrap()])
}

fn finished(device: &Device, job: &Value) -> Value {
    device.json(["job", "show", job["id"].as_str().unwrap(), "--wait", "120s"])
}

fn counts(job: &Value) -> Value {
    json!([job["state"], job["tasks"], job["done"], job["failed"]])
}

fn run_of<'a>(job: &'a Value, path: &str) -> &'a Value {
    job["runs"].as_array().unwrap().iter().find(|run| run["path"] == path).unwrap()
}

#[test]
fn a_job_needs_no_set_up_and_runs_again_only_on_what_changed() {
    let site = Site::new();
    let ana = site.founder("ana");
    site.write("logs/a.csv", "1\n2\n");
    site.write("logs/day/B.CSV", "1\n");
    site.write("logs/empty.csv", "");
    site.write("logs/abc.txt", "abc");
    ana.json("put logs logs");
    let run = || ana.json("job run lines logs --out logs/counts --match *.csv --wait 120s");
    assert_eq!(counts(&run()), json!(["done", 3, 3, 0]));
    assert_eq!(ana.cat("logs/counts/day/B.CSV.out"), b"1\n");
    assert_eq!(ana.cat("logs/counts/empty.csv.out"), b"0\n");
    assert_eq!(counts(&run()), json!(["done", 0, 0, 0]));

    ana.put_text("logs/a.csv", "1\n2\n3\n");
    ana.json("rm logs/counts/empty.csv.out");
    let again = run();
    assert_eq!((counts(&again), &again["unchanged"]), (json!(["done", 2, 2, 0]), &json!(1)));
    assert_eq!(ana.cat("logs/counts/a.csv.out"), b"3\n");

    let open = ana.run("job run sha256 logs/abc.txt --out /sums --wait 120s");
    open.exits(0).says("more people can read /sums");
    assert!(ana.cat("/sums/abc.txt.out").starts_with(b"ba7816bf8f01cfea414140de5dae2223b0"));
    assert_eq!(ana.json("job").as_array().unwrap().len(), 4);

    ana.run("job run blur logs --out x").exits(1).says("no device offers");
    ana.run("job run lines logs --out x --match *.jpg").exits(1).says("no files that match");
    ana.run("job run lines logs --out x --survive 1").exits(1).says("needs 2 devices");
    ana.run("job run lines logs --out x --deadline 1ms").exits(1).says("cannot be met");
    ana.run("job run lines logs --out logs/a.csv").exits(1).says("not a folder");
    ana.run("job show ffffffff").exits(1).says("no job has the id");
    ana.run("ls x").exits(1);
}

#[test]
fn a_program_keeps_to_its_limits_and_its_failure_spares_the_other_files() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    let script = site.write(
        "task.sh",
        r#"case $(cat "$1") in
            fail) seq 2000 >&2; echo "no such sensor" >&2; exit 7 ;;
            hang) sleep 60 ;;
            flood) yes ;;
            *) printf '%s|%s|%s' "$2" "$(ulimit -d)" "${SECRET-}" ;;
        esac"#,
    );
    let limits =
        "timeout = '1s'\nmemory = '64MiB'\nmax-output = '1kB'\nparallel = 4\nsuffix = '.txt'";
    configure(
        &ana,
        &format!("[task.try]\nrun = ['sh', {script:?}, '{{in}}', '{{name}}']\n{limits}"),
    );
    ana.stop();
    ana.start_with(|agent| _ = agent.env("SECRET", "the bucket's key"));
    for name in ["fail", "hang", "flood", "-x; $(touch y) 'z"] {
        site.write(format!("in/{name}"), name);
    }
    ana.json("put in /in");
    let job = ana
        .run("job run try /in --out /out --wait 120s --json")
        .exits(1)
        .says("3 of 4 tasks failed")
        .json();
    assert_eq!(counts(&job), json!(["failed", 4, 1, 3]));
    let error = |name| run_of(&job, &format!("/in/{name}"))["error"].as_str().unwrap();
    assert!(error("fail").contains("status 7") && error("fail").ends_with("2000\nno such sensor"));
    assert!(error("hang").contains("limit of 1s") && error("flood").contains("wrote more than"));
    assert_eq!(ana.cat("/out/-x; $(touch y) 'z.txt"), b"./-x; $(touch y) 'z|65536|");
    assert_eq!(files_under(&ana.home.join("jobs")).len(), 0);
    let log = fs::read(ana.home.join("log")).unwrap();
    assert!(!log.windows(6).any(|bytes| bytes == b"sensor" || bytes == b"$(touc"));

    configure(&ana, "[task.bad]\nrun = ['sh', '-c', 'cat {name}']");
    ana.stop();
    ana.run("run").exits(2).says("{name} must be an argument of its own");
}

#[test]
fn a_job_goes_by_stick_to_the_files_and_only_the_results_come_back() {
    let site = Site::new();
    let mut team = site.team(["base", "camp"]);
    let (near, far) = team.split_at_mut(1);
    split([near, far]);
    let [base, camp] = &team;
    let carry = |from: &Device, to: &Device| {
        from.json("bundles export --file stick");
        to.json("bundles import stick");
        fs::remove_file(site.path("stick")).unwrap();
    };
    site.write("photos/1", noise(1, 300_000));
    site.write("photos/2", noise(2, 300_000));
    camp.json("put photos /photos --code 1/1");
    carry(camp, base);
    base.run("job run lines /photos --out /counts --deadline 1h").exits(1).says("out of reach");
    base.run("job run lines /photos --out private --dry-run")
        .exits(0)
        .says("camp may not write to");
    let job = base.run("job run lines /photos --out /counts --wait 0s --json").exits(3).json();
    carry(base, camp);
    wait_until("the camp has run it", || show(camp, &job)["state"] == "delivering");
    carry(camp, base);
    let job = finished(base, &job);
    assert_eq!(run_of(&job, "/photos/1")["device_name"], "camp");
    assert!(job["bytes_saved"].as_u64().unwrap() > 599_000, "{job}");
    let lines = noise(2, 300_000).iter().filter(|byte| **byte == b'\n').count();
    assert_eq!(base.cat("/counts/2.out"), format!("{lines}\n").as_bytes());
    base.run("get /photos/1 - --wait 0s").exits(3);
}

/// A task that notes each run in `runs/DEVICE`, and then waits while `hold/DEVICE` exists.
fn held_task(site: &Site, device: &Device) -> String {
    site.write(format!("hold/{}", device.name), "");
    let [runs, hold] = ["runs", "hold"].map(|it| site.path(format!("{it}/{}", device.name)));
    fs::create_dir_all(site.path("runs")).unwrap();
    let script = r#"echo >>"$0"; while [ -e "$1" ]; do sleep 0.05; done; tr a-z A-Z"#;
    format!("[task.upper]\nrun = ['sh', '-c', {script:?}, {runs:?}, {hold:?}]\ntimeout = '2m'\n")
}

fn runs(site: &Site, device: &Device) -> usize {
    fs::read(site.path(format!("runs/{}", device.name))).map_or(0, |marks| marks.len())
}

fn release(site: &Site, device: &Device) {
    fs::remove_file(site.path(format!("hold/{}", device.name))).unwrap();
}

#[test]
fn a_job_finishes_after_two_of_its_devices_are_killed_in_mid_task() {
    let site = Site::new();
    let mut team = site.team(["ana", "ben", "cai", "dee"]);
    for worker in &mut team[1..] {
        offer(worker, &held_task(&site, worker));
    }
    let [ana, workers @ ..] = &mut team;
    (0..6).for_each(|n| _ = site.write(format!("in/{n}"), format!("well {n}")));
    ana.json("put in /in --code 1/4 --wait 120s");
    wait_for_offers(ana, "upper", 3);
    workers.iter().for_each(|worker| worker.wait_for_contacts(3));
    // By the scheduler's first guess, no device can do more than two files in this time.
    let run = "job run upper /in --out /out --survive 2 --deadline 550ms --json";
    // It is refused until the submitter has heard how each restarted worker is connected.
    let accepted = || Some(ana.run(run)).filter(|outcome| outcome.code == Some(0));
    let job = wait_for("the deadline can be met", accepted).json();
    wait_until("each is in a task", || workers.iter().all(|worker| runs(&site, worker) == 1));
    let [ben, cai, dee] = workers;
    ben.kill();
    cai.kill();
    assert!(!files_under(&ben.home.join("jobs")).is_empty());
    release(&site, dee);

    let job = finished(ana, &job);
    assert_eq!(counts(&job), json!(["done", 6, 6, 0]));
    assert!(job["runs"].as_array().unwrap().iter().all(|run| run["device_name"] == "dee"));
    assert_eq!((runs(&site, dee), ana.ls("/out").len()), (6, 6));
    (0..6).for_each(|n| {
        assert_eq!(ana.cat(&format!("/out/{n}.out")), format!("WELL {n}").as_bytes())
    });

    // The low battery keeps it from starting the task again.
    ben.flags = vec!["--battery".into(), "5m".into()];
    ben.start();
    assert_eq!(files_under(&ben.home.join("jobs")).len(), 0);
}

#[test]
fn a_standby_runs_only_when_needed_and_two_runs_leave_one_result() {
    let site = Site::new();
    let [mut ana, mut ben] = site.team(["ana", "ben"]);
    for device in [&mut ana, &mut ben] {
        offer(device, &held_task(&site, device));
    }
    wait_for_offers(&ana, "upper", 2);
    ana.wait_for_contacts(1);
    ana.run_with_input("put - /in/a --code 1/2 --wait 120s", "well").exits(0);
    release(&site, &ana);
    release(&site, &ben);
    ana.json("job run upper /in --out /once --survive 1 --wait 120s");
    wait_in_sync([&ana, &ben]);
    assert_eq!(runs(&site, &ana) + runs(&site, &ben), 1);

    ana.json("mkdir /twice");
    ana.apart_from(&mut ben, |ana, ben| {
        for device in [ana, ben] {
            wait_until("it is alone", || device.status().peers.iter().all(|peer| !peer.connected));
            device.json("job run upper /in --out /twice --wait 120s");
        }
    });
    assert_eq!(runs(&site, &ana) + runs(&site, &ben), 3);
    for device in [&ana, &ben] {
        wait_until("one result is left", || device.ls("/twice") == ["/twice/a.out"]);
        assert_eq!(device.cat("/twice/a.out"), b"WELL");
    }
}

#[test]
fn a_device_runs_only_what_its_owner_and_the_acls_allow_and_nothing_on_a_low_battery() {
    let site = Site::new();
    let [ana, mut ben, cai] = site.team(["ana", "ben", "cai"]);
    let config = held_task(&site, &ben) + "allow = 'ana'";
    offer(&mut ben, &config);
    wait_for_offers(&ana, "upper", 1);
    ana.put_text("/in/a", "well");
    ana.put_text("own/a", "secret");
    wait_in_sync([&ana, &ben, &cai]);
    cai.run("job run upper /in --out /out").exits(4).says("does not let you run upper");
    ana.run("job run upper own --out /out").exits(4).says("ben may not read");
    ana.run("job run upper /in --out own").exits(4).says("ben may not write");

    ben.json("battery 5m");
    let [cancelled, widened, wanted] = ["/cancelled", "/widened", "/wanted"].map(|out| {
        ana.json(format!("mkdir {out} --acl ben:rw"));
        ana.json(format!("job run upper /in --out {out}"))
    });
    let id = cancelled["id"].as_str().unwrap();
    wait_in_sync([&ana, &ben]);
    ben.run(["job", "cancel", id]).exits(4).says("only ana");
    assert_eq!(ana.json(["job", "cancel", id])["state"], "cancelled");
    ana.json("setfacl /widened WORLD:rw");
    wait_in_sync([&ana, &ben]);
    assert_eq!(runs(&site, &ben), 0);

    release(&site, &ben);
    ben.json("battery mains");
    finished(&ana, &wanted);
    let failed =
        wait_for("it has failed", || Some(show(&ana, &widened)).filter(|job| job["failed"] == 1));
    assert!(run_of(&failed, "/in/a")["error"].as_str().unwrap().contains("more people can read"));
    assert_eq!(
        (runs(&site, &ben), ana.ls("/cancelled").len(), ana.ls("/widened").len()),
        (1, 0, 0)
    );
}
