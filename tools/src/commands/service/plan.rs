//! What each system needs in order to start the agent: one file, and some commands.

use std::{
    env,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use packmule_agent::api::Hash;

/// What starts programs on this machine.
#[allow(dead_code, reason = "each system uses some, and all are tested on any")]
pub(super) enum Manager {
    /// For the whole machine, with the id of the account that owns the home.
    Systemd(u32),
    /// For one account, with its folder of settings.
    SystemdUser(PathBuf),
    /// Termux:Boot, with the account's folder.
    Termux(PathBuf),
    /// For the whole Mac, with the name of the account that owns the home.
    Launchd(String),
    /// For one account, with its folder.
    LaunchdUser(PathBuf),
    /// Windows' Task Scheduler, with the account's name.
    Tasks(String),
}

pub(super) struct Plan {
    pub(super) file: PathBuf,
    pub(super) content: String,
    pub(super) start: Vec<Vec<String>>,
    pub(super) stop: Vec<Vec<String>>,
    /// When the agent will start, in words.
    pub(super) starts: &'static str,
}

impl Plan {
    pub(super) fn bytes(&self) -> Vec<u8> {
        match self.content.starts_with(TASK_START) {
            true => format!("\u{feff}{}", self.content)
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect(),
            false => self.content.clone().into(),
        }
    }
}

const WITH_MACHINE: &str = "now, and with the machine";
const TASK_START: &str = r#"<?xml version="1.0" encoding="UTF-16"?>"#;

impl Manager {
    #[cfg(unix)]
    pub(super) fn here(home: &Path) -> Result<Self> {
        use std::os::unix::fs::MetadataExt;
        let own = || env::home_dir().context("this account has no folder of its own");
        let is_root = rustix::process::geteuid().is_root();
        Ok(match (cfg!(target_os = "macos"), is_root) {
            (true, true) => Self::Launchd(env::var("SUDO_USER").unwrap_or("root".into())),
            (true, false) => Self::LaunchdUser(own()?),
            _ if env::var_os("TERMUX_VERSION").is_some() => Self::Termux(own()?),
            (false, true) => Self::Systemd(home.metadata().map_or(0, |home| home.uid())),
            (false, false) => Self::SystemdUser(dirs::config_dir().map_or_else(own, Ok)?),
        })
    }

    #[cfg(windows)]
    pub(super) fn here(_: &Path) -> Result<Self> {
        let name = env::var("USERNAME").context("USERNAME does not name this account")?;
        Ok(Self::Tasks(env::var("USERDOMAIN").map_or(name.clone(), |it| format!(r"{it}\{name}"))))
    }

    /// The ways to start the agent of `home`, the best first. There is at least one.
    pub(super) fn plans(&self, home: &Path) -> Result<Vec<Plan>> {
        let home = packmule_env::fs::canonicalize(home).or_else(|_| std::path::absolute(home))?;
        let text = |path: &Path| {
            let text = path.to_str().filter(|text| !text.contains(char::is_control));
            text.map(str::to_owned).with_context(|| format!("a service cannot name {path:?}"))
        };
        Ok(self.plans_for(&text(&env::current_exe()?)?, &text(&home)?))
    }

    fn plans_for(&self, program: &str, home: &str) -> Vec<Plan> {
        // One machine may have several homes, as for a guest in another team.
        let name = format!("packmule-{}", Hash::of(home.as_bytes()).short());
        let line = [program, "--home", home, "service", "run"];
        match self {
            Self::Systemd(owner) => {
                let rest = format!(
                    "User={owner}\nNoNewPrivileges=yes\n\n[Install]\nWantedBy=multi-user.target"
                );
                vec![systemd("/etc".as_ref(), "system", &name, line, &rest)]
            }
            Self::SystemdUser(settings) => {
                let unit = || {
                    systemd(settings, "user", &name, line, "\n[Install]\nWantedBy=default.target")
                };
                let mut lingering = unit();
                lingering.start.insert(0, words(&["loginctl", "enable-linger"]));
                let starts = "now, and whenever you log in; `sudo loginctl enable-linger $USER` starts it with the machine";
                vec![lingering, Plan { starts, ..unit() }]
            }
            Self::Termux(own) => vec![termux(own, &name, line)],
            Self::Launchd(owner) => {
                let user = format!("<key>UserName</key><string>{}</string>", xml(owner));
                vec![launchd("/Library/LaunchDaemons".as_ref(), &name, line, &user)]
            }
            Self::LaunchdUser(own) => {
                let starts = "now, and whenever you log in; with sudo and --home, it starts with the machine";
                vec![Plan { starts, ..launchd(&own.join("Library/LaunchAgents"), &name, line, "") }]
            }
            Self::Tasks(account) => {
                let at_login =
                    format!("<LogonTrigger><UserId>{}</UserId></LogonTrigger>", xml(account));
                let starts = "now, and whenever you sign in; installed as administrator, it starts with the machine";
                vec![
                    task(&name, line, account, "<BootTrigger/>", "S4U"),
                    Plan { starts, ..task(&name, line, account, &at_login, "InteractiveToken") },
                ]
            }
        }
    }
}

fn words(words: &[&str]) -> Vec<String> {
    words.iter().map(|word| (*word).into()).collect()
}

fn xml(text: &str) -> String {
    xml::escape::escape_str_attribute(text).into()
}

fn systemd(settings: &Path, scope: &str, name: &str, line: [&str; 5], rest: &str) -> Plan {
    let quoted = |word: &str| {
        let word = word.replace('\\', r"\\").replace('"', r#"\""#);
        format!("\"{}\"", word.replace('%', "%%").replace('$', "$$"))
    };
    let (line, unit, flag) =
        (line.map(quoted).join(" "), format!("{name}.service"), format!("--{scope}"));
    let control = |action: &[&str]| words(&[&["systemctl", &flag], action].concat());
    Plan {
        file: settings.join("systemd").join(scope).join(&unit),
        content: format!(
            "[Unit]\nDescription=Packmule agent\nAfter=network.target\n\n\
             [Service]\nExecStart={line}\nRestart=on-failure\nRestartSec=5\nNice=5\n{rest}\n"
        ),
        start: vec![control(&["daemon-reload"]), control(&["enable", "--now", &unit])],
        stop: vec![control(&["disable", "--now", &unit])],
        starts: WITH_MACHINE,
    }
}

fn termux(own: &Path, name: &str, line: [&str; 5]) -> Plan {
    let quoted = |word: &str| format!("'{}'", word.replace('\'', r"'\''"));
    let file = own.join(".termux/boot").join(name);
    let path = file.to_string_lossy().into_owned();
    Plan {
        // Android would put the agent to sleep with the screen.
        content: format!(
            "termux-wake-lock\nnohup {} >/dev/null 2>&1 &\n",
            line.map(quoted).join(" ")
        ),
        start: vec![words(&["chmod", "700", &path]), words(&["sh", &path])],
        stop: Vec::new(),
        starts: "now, and with the phone if the app Termux:Boot is installed",
        file,
    }
}

fn launchd(folder: &Path, name: &str, line: [&str; 5], rest: &str) -> Plan {
    let file = folder.join(format!("{name}.plist"));
    let control = |action| vec![words(&["launchctl", action, "-w", &file.to_string_lossy()])];
    let line = line.map(|word| format!("<string>{}</string>", xml(word))).concat();
    Plan {
        content: format!(
            r#"<?xml version="1.0" encoding="UTF-8"?>
<plist version="1.0"><dict>
<key>Label</key><string>{name}</string>
<key>ProgramArguments</key><array>{line}</array>
<key>RunAtLoad</key><true/>
<key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>
<key>Nice</key><integer>5</integer>{rest}
</dict></plist>
"#
        ),
        start: control("load"),
        stop: control("unload"),
        starts: WITH_MACHINE,
        file,
    }
}

/// By default a task would not start on battery, and would be ended after three days.
fn task(
    name: &str,
    [program, _, home, ..]: [&str; 5],
    account: &str,
    trigger: &str,
    logon: &str,
) -> Plan {
    let file = Path::new(home).join("service.xml");
    let control =
        |action, rest: &[&str]| words(&[&["schtasks", action, "/tn", name], rest].concat());
    // A backslash before the closing quote would escape it.
    let home = if home.ends_with('\\') { format!("{home}.") } else { home.into() };
    let (program, home, account) = (xml(program), xml(&home), xml(account));
    Plan {
        content: format!(
            r#"{TASK_START}
<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
<Triggers>{trigger}</Triggers>
<Principals><Principal id="Author"><UserId>{account}</UserId><LogonType>{logon}</LogonType></Principal></Principals>
<Settings>
<DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
<StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
<ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
<Priority>6</Priority>
<RestartOnFailure><Interval>PT1M</Interval><Count>255</Count></RestartOnFailure>
</Settings>
<Actions Context="Author"><Exec><Command>{program}</Command><Arguments>--home "{home}" service run</Arguments></Exec></Actions>
</Task>
"#
        ),
        start: vec![
            control("/create", &["/xml", &file.to_string_lossy(), "/f"]),
            control("/run", &[]),
        ],
        stop: vec![control("/end", &[]), control("/delete", &["/f"])],
        starts: WITH_MACHINE,
        file,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOME: &str = r#"/a <b> & "c's" 5% $d"#;

    #[test]
    fn an_awkward_home_stays_one_argument_for_systemd() {
        let unit = &Manager::Systemd(1000).plans_for("/bin/packmule", HOME)[0].content;
        let line =
            r#"ExecStart="/bin/packmule" "--home" "/a <b> & \"c's\" 5%% $$d" "service" "run""#;
        assert!(unit.contains(line) && unit.contains("User=1000\n"), "{unit}");
    }

    #[test]
    fn the_files_for_macos_and_windows_are_xml_that_names_the_home() {
        let managers = [
            Manager::Launchd("a&b".into()),
            Manager::LaunchdUser("/".into()),
            Manager::Tasks("a&b".into()),
        ];
        for plan in managers.iter().flat_map(|manager| manager.plans_for("packmule", HOME)) {
            let events = xml::EventReader::new(&plan.bytes()[..])
                .into_iter()
                .map(Result::unwrap)
                .collect::<Vec<_>>();
            let names_home =
                |event| matches!(event, xml::reader::XmlEvent::Characters(it) if it.contains(HOME));
            assert!(events.into_iter().any(names_home), "{}", plan.content);
        }
    }
}
