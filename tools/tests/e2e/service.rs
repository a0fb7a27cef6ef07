//! `packmule service`, with a stand-in for the system's own commands.

use std::{fs, os::unix::fs::PermissionsExt, path::Path, process::Stdio};

use crate::harness::{Device, Outcome, Site, block_on, wait_until};

/// As on a phone, where all that it needs is a shell.
fn in_termux(site: &Site, device: &Device, line: &str) -> Outcome {
    let mut command = device.command(line);
    let path = format!("{}:/usr/bin:/bin", site.path("bin").display());
    command.env("TERMUX_VERSION", "1").env("HOME", site.path("own")).env("PATH", path);
    Outcome::of(command, b"")
}

#[test]
fn it_writes_one_file_and_removes_it_also_when_the_start_fails() {
    let site = Site::new();
    let mut device = site.device("it's a phone");
    in_termux(&site, &device, "service install").exits(1).says("holds no device");
    device.run("service run").exits(1).says("holds no device");
    device.init();
    let shell = |script| {
        let shell = site.write("bin/sh", format!("#!/bin/sh\n{script}\n"));
        fs::set_permissions(shell, fs::Permissions::from_mode(0o755)).unwrap();
    };
    let shown = in_termux(&site, &device, "service install --dry-run --json").exits(0).json();
    let file = Path::new(shown["file"].as_str().unwrap());
    assert!(file.starts_with(site.path("own/.termux/boot")) && !file.exists());

    shell("echo no way >&2; exit 1");
    in_termux(&site, &device, "service install").exits(1).says("no way");
    assert!(!file.exists());
    shell("exec /bin/sh -n \"$1\"");
    in_termux(&site, &device, "service install").exits(0);
    assert_eq!(fs::read_to_string(file).unwrap(), shown["content"]);
    in_termux(&site, &device, "service uninstall").exits(0);
    assert!(!file.exists() && device.home.join("identity").exists());
    in_termux(&site, &device, "service uninstall").exits(1).says("no service");
}

#[test]
fn the_agent_of_a_service_takes_its_settings_from_the_home_and_logs_there() {
    let site = Site::new();
    let mut device = site.device("truck");
    device.init();
    let (config, log) = (device.home.join("config.toml"), device.home.join("agent.log"));
    fs::write(&config, "no such setting").unwrap();
    device.run("service run").exits(2);
    assert!(fs::read_to_string(&log).unwrap().contains("config.toml"));

    fs::write(&config, format!("listen = '{}'\nno-discovery = true", device.address)).unwrap();
    let mut agent = device.command("service run").stdout(Stdio::null()).spawn().unwrap();
    wait_until("it answers", || {
        agent.try_wait().unwrap().is_some() || block_on(device.client().status()).is_ok()
    });
    let (listen, second) = (device.status().listen, in_termux(&site, &device, "service install"));
    agent.kill().and_then(|()| agent.wait()).unwrap();
    assert_eq!(listen, device.address);
    second.exits(1).says("stop it first");
}
