//! `run`: the agent, in the foreground.

use std::{io::IsTerminal, net::SocketAddr, process::Command, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::Args;
use packmule_agent::{Agent, Config, Congestion, api::Strategy, setup};
use packmule_env::system;
use tracing_subscriber::{
    filter::Targets,
    fmt::{MakeWriter, writer::BoxMakeWriter},
    prelude::*,
};

use crate::{Session, exit, units, web};

/// Set in an agent that was started again to mend a database.
const MENDING: &str = "PACKMULE_MENDING";
/// Damage that is back this soon after mending is the disk's, and another try would not help.
const RELAPSE: Duration = Duration::from_secs(10);

/// Run this device's agent until Ctrl-C; an empty home folder is set up first
///
/// Each flag can also stand in config.toml in the home folder, as in: quota = "10 GiB".
/// PACKMULE_LOG=debug makes the log on standard error say more.
#[derive(Args, Default)]
pub(crate) struct Run {
    /// Where to listen for contacts, over UDP [default: port 7337 on every interface]
    #[arg(long, value_name = "ADDR", value_parser = parse_listen)]
    listen: Option<SocketAddr>,
    /// A device to dial for ever, as HOST or HOST:PORT; may be given several times
    #[arg(long, value_name = "ADDR")]
    peer: Vec<String>,
    /// Dial only the --peer addresses
    #[arg(long)]
    no_discovery: bool,
    /// With --no-discovery, still dial the addresses that other devices pass on
    #[arg(long)]
    dial_gossiped: bool,
    /// Where to write what is sent to you [default: inbox in the home folder]
    #[arg(long, value_name = "DIR")]
    inbox: Option<std::path::PathBuf>,
    /// Back up what is sent to you from now on; without this, the inbox has the only copy
    #[arg(long)]
    backup_inbox: bool,
    /// The camp that this device belongs to; files are then stored to survive the loss of a camp
    #[arg(long, value_name = "NAME")]
    camp: Option<String>,
    /// A folder to back up from now on, as with `watch add`; may be given several times
    #[arg(long, value_name = "DIR")]
    watch: Vec<std::path::PathBuf>,
    /// The most to keep on this device
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    quota: Option<u64>,
    /// Disk space to leave free [default: a twentieth of the disk, at most 1 GiB]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    min_free: Option<u64>,
    /// The most to keep as spare copies [default: 1 GiB]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    cache: Option<u64>,
    /// How long to stay among the same devices before your most read files follow [default: 5m]
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    settle_after: Option<Duration>,
    /// Be a base station: copy all of the team's data, sealed, to s3://NAME[/PREFIX] or a folder
    #[arg(long, value_name = "BUCKET")]
    bucket: Option<String>,
    /// The S3 server [default: AWS_ENDPOINT_URL, or Amazon's]
    #[arg(long, value_name = "URL")]
    bucket_endpoint: Option<String>,
    /// The bucket's region [default: AWS_REGION, or us-east-1]
    #[arg(long, value_name = "NAME")]
    bucket_region: Option<String>,
    /// A file that sets AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY [default: the environment]
    #[arg(long, value_name = "FILE")]
    bucket_credentials: Option<std::path::PathBuf>,
    /// Be a station whose next level is this station, and not a bucket
    #[arg(long, value_name = "DEVICE", conflicts_with = "bucket")]
    upstream: Option<String>,
    /// As a station, pass up only this folder, by its path or `folder-id`; may be given several times
    #[arg(long, value_name = "FOLDER")]
    upload_folder: Vec<String>,
    /// The most to carry for others [default: half the room, or all of it on a carrier]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    spool: Option<u64>,
    /// How long the battery lasts, where the system cannot tell
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    battery: Option<Duration>,
    /// The chance that this device is lost, from 0 to 1
    #[arg(long, value_name = "P")]
    risk: Option<f64>,
    /// How long a device may be silent before its part of the files is stored again on others [default: 7d]
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    absent_after: Option<Duration>,
    /// How often everything stored is read back and checked [default: 7d]
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    scrub_every: Option<Duration>,
    /// The most that is read for that in a second [default: 4 MiB]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    scrub_rate: Option<u64>,
    /// How much of the log must be dead before it is shortened [default: a third, and at least 96 KiB]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    checkpoint_after: Option<u64>,
    /// The most of the log that is taken from one member, with a quarter of it in a day [default: 4 GiB]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    log_share: Option<u64>,
    /// Whom copies of bundles go to: guided (the default), spray, direct or epidemic
    #[arg(long, value_name = "NAME")]
    router: Option<Strategy>,
    /// How many devices may carry a bundle from here [default: 8, and more if there is enough to spare]
    #[arg(long, value_name = "N")]
    copies: Option<u16>,
    /// How fast to send: bbr (the default), or cubic or reno to give way on a shared uplink
    #[arg(long, value_name = "NAME")]
    congestion: Option<Congestion>,
    /// Where to serve the web page, WebDAV and metrics, with TLS beyond loopback; or off [default: 127.0.0.1:7338, or a free port]
    #[arg(long, value_name = "ADDR")]
    web: Option<String>,
    /// The address at which a proxy shows the page, such as https://files.example.org/
    #[arg(long, value_name = "URL")]
    web_url: Option<String>,
    /// In an empty home folder, start no team, and let the web page found, join or recover one
    #[arg(long)]
    setup: bool,
    /// Unlock at the start with the first line of this file
    #[arg(long, value_name = "FILE", conflicts_with = "passphrase_command")]
    passphrase_file: Option<std::path::PathBuf>,
    /// Unlock at the start with the first line that this shell command prints
    #[arg(long, value_name = "COMMAND")]
    passphrase_command: Option<String>,
    /// Let a user work through this device with --device, as this device's own user would;
    /// USER:r only reads files, and USER:status sees only the status and the queue
    #[arg(long, value_name = "USER")]
    allow: Vec<String>,
}

fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim().replace("localhost", "127.0.0.1");
    let whole =
        text.parse().or_else(|_| format!("0.0.0.0:{}", text.trim_start_matches(':')).parse());
    whole.map_err(|_| "write an address and a port, like 0.0.0.0:7337".into())
}

impl Run {
    /// A flag wins over the file, and lists are joined.
    fn over(self, mut config: Config) -> Config {
        config.listen = self.listen.or(config.listen);
        config.peers.extend(self.peer);
        config.allow.extend(self.allow);
        config
            .watch
            .extend(self.watch.into_iter().map(|dir| std::path::absolute(&dir).unwrap_or(dir)));
        config.no_discovery |= self.no_discovery;
        config.dial_gossiped |= self.dial_gossiped;
        config.inbox =
            self.inbox.map(|dir| std::path::absolute(&dir).unwrap_or(dir)).or(config.inbox);
        config.backup_inbox |= self.backup_inbox;
        config.camp = self.camp.or(config.camp);
        config.quota = self.quota.or(config.quota);
        config.min_free = self.min_free.or(config.min_free);
        config.cache = self.cache.or(config.cache);
        config.settle_after = self.settle_after.or(config.settle_after);
        config.bucket = self.bucket.or(config.bucket);
        config.upstream = self.upstream.or(config.upstream);
        config.upload_folders.extend(self.upload_folder);
        config.bucket_endpoint = self.bucket_endpoint.or(config.bucket_endpoint);
        config.bucket_region = self.bucket_region.or(config.bucket_region);
        config.bucket_credentials = self.bucket_credentials.or(config.bucket_credentials);
        config.spool = self.spool.or(config.spool);
        config.battery = self.battery.or(config.battery);
        config.risk = self.risk.or(config.risk);
        config.absent_after = self.absent_after.or(config.absent_after);
        config.scrub_every = self.scrub_every.or(config.scrub_every);
        config.scrub_rate = self.scrub_rate.or(config.scrub_rate);
        config.checkpoint_after = self.checkpoint_after.or(config.checkpoint_after);
        config.log_share = self.log_share.or(config.log_share);
        config.router = self.router.or(config.router);
        config.copies = self.copies.or(config.copies);
        config.congestion = self.congestion.or(config.congestion);
        config.web = self.web.or(config.web);
        config.web_url = self.web_url.or(config.web_url);
        if self.passphrase_file.is_some() || self.passphrase_command.is_some() {
            config.passphrase_file =
                self.passphrase_file.map(|file| std::path::absolute(&file).unwrap_or(file));
            config.passphrase_command = self.passphrase_command;
        }
        config
    }

    pub(super) async fn run(self, session: &Session) -> Result<()> {
        start_log(BoxMakeWriter::new(std::io::stderr), std::io::stderr().is_terminal())?;
        self.serve(session).await
    }

    /// Runs with no flags, and writes to `log`.
    pub(super) async fn unattended(
        session: &Session,
        log: impl for<'a> MakeWriter<'a> + Send + Sync + 'static,
    ) -> Result<()> {
        start_log(BoxMakeWriter::new(log), false)?;
        Self::default().serve(session).await
    }

    async fn serve(self, session: &Session) -> Result<()> {
        let (home, stop) = (session.client.home(), exit::stop_signal()?);
        let (on_page, mut stop) = (self.setup && !setup::is_set_up(home)?, std::pin::pin!(stop));
        let config = self.over(Config::load(home)?);
        let public = config.web_url.as_deref().map(str::parse).transpose()?;
        let listen = config.web.as_deref().map(str::parse).transpose()?.unwrap_or_default();
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        crate::heap::keep_small();
        system::raise_open_file_limit();
        if !on_page && let Some(created) = setup::init_if_empty(home, &config)? {
            super::setup::show(session, &created, "`packmule invite` brings others in.")?;
        }
        let web = web::Server::bind(&session.client, listen, public).await?;
        let (mut web, mut serving) = (web, None);
        if on_page {
            let server = web.take().context("--setup needs the web page, and there is none")?;
            announce_setup(session, server.entrance())?;
            serving = Some(server.serve());
            tokio::select! {
                _ = &mut stop => return Ok(()),
                ready = until_set_up(home) => ready?,
            }
        }
        let (agent, started) =
            (Agent::start(home, config.clone()).await?, std::time::Instant::now());
        tokio::spawn(super::lock::unlock_unattended(session.client.clone(), config));
        let web = serving.or(web.map(web::Server::serve));
        let damaged = tokio::select! {
            _ = stop => false,
            () = agent.damaged() => true,
        };
        drop(web);
        agent.stop().await;
        if !damaged {
            tracing::info!("stopped");
            return Ok(());
        }
        ensure!(
            std::env::var_os(MENDING).is_none() || started.elapsed() > RELAPSE,
            "a database in {} was damaged again at once; check the disk",
            home.display()
        );
        tracing::warn!("a database is damaged; starting again to build it anew");
        let mut again = Command::new(std::env::current_exe()?);
        let error = system::continue_as(again.args(std::env::args_os().skip(1)).env(MENDING, "1"));
        Err(error).context("cannot start again; run the same command once more")
    }
}

/// The link has the password in it, so it goes to a terminal and never into a log.
fn announce_setup(Session { out, .. }: &Session, entrance: &web::Entrance) -> Result<()> {
    if std::io::stderr().is_terminal() {
        super::web::offer_qr(out, entrance, &entrance.link)?;
        crate::output::note(format_args!("Open this link to set up the device: {}", entrance.link));
    }
    tracing::info!("waiting to be set up on the web page");
    Ok(())
}

async fn until_set_up(home: &std::path::Path) -> Result<()> {
    loop {
        let home = home.to_owned();
        // Whoever makes the device holds the folder's lock until that is done.
        let look = move || -> Result<bool> {
            Ok(setup::is_set_up(&home)?
                && packmule_env::fs::open_for_lock(&home)?.try_lock().is_ok())
        };
        if tokio::task::spawn_blocking(look).await?? {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

fn start_log(writer: BoxMakeWriter, in_colour: bool) -> Result<()> {
    let wanted = std::env::var("PACKMULE_LOG").or_else(|_| std::env::var("RUST_LOG"));
    let filter: Targets = match wanted.as_deref().unwrap_or_default().trim() {
        "" => "error,packmule=info".parse()?,
        // A bare level is meant for Packmule, and not for every packet of QUIC.
        level if level.parse::<tracing::Level>().is_ok() => {
            format!("error,packmule={level}").parse()?
        }
        filter => filter.parse().context("PACKMULE_LOG is not a log filter; try debug")?,
    };
    // It would log whole requests with their signatures, and every 503 as an error.
    let filter = filter.with_target("s3s", tracing::level_filters::LevelFilter::OFF);
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let lines = lines.with_ansi(in_colour).log_internal_errors(false);
    Ok(tracing_subscriber::registry().with(lines).with(filter).try_init()?)
}
