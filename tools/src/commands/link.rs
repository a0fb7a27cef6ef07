//! `link`: what a link costs, and what may cross it.

use anyhow::Result;
use clap::{ArgGroup, Args, Subcommand};
use packmule_agent::api::{self, Budget, Carry, LinkKind, LinkSettings, LinkState, Rate, Subnet};

use crate::{Session, output::Text, units::size};

/// Limit the rate and the bill of a link, and see what has crossed it
#[derive(Args)]
pub(crate) struct Link {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// List the links, with what each has sent and received (the default)
    List,
    /// Describe a link, for good. This replaces any earlier description, and keeps the counts
    Set(Box<Set>),
    /// Stop all traffic on a link, urgent or not
    Pause {
        /// As `link list` shows it
        name: String,
    },
    /// Use a paused link again
    Resume {
        /// As `link list` shows it
        name: String,
    },
    /// Forget a link. Its traffic goes on with no limits
    Remove {
        /// As `link list` shows it
        name: String,
    },
}

#[derive(Args)]
#[command(group(ArgGroup::new("traffic").required(true)))]
struct Set {
    /// What to call it
    name: String,
    /// It is all traffic with this host, or with one HOST:PORT
    #[arg(long, value_name = "ADDR", group = "traffic")]
    peer: Option<String>,
    /// It is all traffic through this network interface
    #[arg(long, value_name = "IF", group = "traffic")]
    interface: Option<String>,
    /// It is all traffic with these addresses, such as 10.8.0.0/16
    #[arg(long, value_name = "CIDR", group = "traffic")]
    subnet: Option<Subnet>,
    /// It is this base station's traffic with its bucket
    #[arg(long, group = "traffic")]
    bucket: bool,
    /// ethernet, wifi, cellular, satellite or radio. Cheaper kinds are used first
    #[arg(long)]
    kind: Option<LinkKind>,
    /// The most to send in each direction, such as 64kbit
    #[arg(long, value_name = "R")]
    rate: Option<Rate>,
    /// The most that may cross in both directions together, such as 20MB/day
    #[arg(long, value_name = "SIZE/PERIOD")]
    budget: Option<Budget>,
    /// What may cross: urgent, normal (all but bulk) or all
    #[arg(long, value_name = "WHAT", default_value = "all")]
    carry: Carry,
}

impl Link {
    pub(super) async fn run(self, session @ Session { client, out }: &Session) -> Result<()> {
        match self.action.unwrap_or(Action::List) {
            Action::List => {
                let links = client.links().await?;
                out.show(&links, |text| list(text, &links))
            }
            Action::Set(set) => set.run(session).await,
            Action::Pause { name } => out.show(&client.pause_link(&name).await?, |text| {
                text.line(format_args!(
                    "Paused {name}. Nothing crosses it until `packmule link resume {name}`."
                ));
            }),
            Action::Resume { name } => {
                let link = client.resume_link(&name).await?;
                out.show(&link, |text| text.line(format_args!("Resumed {name}: {}.", state(&link))))
            }
            Action::Remove { name } => out.show(&client.remove_link(&name).await?, |text| {
                text.line(format_args!("Removed {name}. Its limits no longer apply."));
            }),
        }
    }
}

impl Set {
    async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let (name, mut new) = (&self.name, LinkSettings::default());
        (new.peer, new.interface) = (self.peer, self.interface);
        (new.subnet, new.bucket) = (self.subnet, self.bucket);
        (new.kind, new.rate, new.budget, new.carry) =
            (self.kind, self.rate, self.budget, self.carry);
        let before = client.links().await?.into_iter().find(|link| link.name == *name);
        let link = client.set_link(name, &new).await?;
        out.show(&link, |text| {
            text.line(format_args!("Set {name} ({}): {}.", description(&new), state(&link)));
            if let Some(budget) =
                before.and_then(|it| it.settings.budget).filter(|_| new.budget.is_none())
            {
                text.line(format_args!(
                    "It no longer has a budget. To keep that, add --budget {budget}."
                ));
            }
            if let Some(interface) = new.interface.as_ref().filter(|it| is_missing(it)) {
                text.line(format_args!(
                    "This machine has no interface {interface} now. Check the name with `ip link`."
                ));
            }
        })
    }
}

/// A modem's interface exists only while it is connected, so this is no error.
fn is_missing(interface: &str) -> bool {
    let all = std::path::Path::new("/sys/class/net");
    all.is_dir() && !all.join(interface).exists()
}

fn list(text: &mut Text, links: &[api::Link]) {
    if links.is_empty() {
        return text
            .line("No link is described, so none has limits. See `packmule link set --help`.");
    }
    let row = |link: &api::Link| {
        let left = link.budget_left.map_or("-".into(), size);
        let (sent, received) = (size(link.sent), size(link.received));
        [link.name.clone(), description(&link.settings), sent, received, left, state(link).into()]
    };
    text.table(["NAME", "LINK", "SENT", "RECEIVED", "BUDGET LEFT", "STATE"], links.iter().map(row));
}

/// The lines of `status` for the links that hold more back than the user has set.
pub(super) fn summarize(text: &mut Text, links: &[api::Link]) {
    for link in links.iter().filter(|link| link.state != LinkState::Open) {
        text.field("Link", format_args!("{}: {}; see `packmule link`", link.name, state(link)));
    }
}

fn description(settings: &LinkSettings) -> String {
    let parts = [
        settings.peer.as_ref().map(|peer| format!("peer {peer}")),
        settings.interface.as_ref().map(|interface| format!("interface {interface}")),
        settings.subnet.map(|subnet| format!("subnet {subnet}")),
        settings.bucket.then(|| "bucket".into()),
        settings.kind.map(|kind| kind.to_string()),
        settings.rate.map(|rate| rate.to_string()),
        settings.budget.map(|budget| budget.to_string()),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn state(link: &api::Link) -> &'static str {
    match (link.state, link.settings.carry) {
        (LinkState::Paused, _) => "paused",
        (LinkState::Spent, _) => "budget spent, carries nothing",
        (LinkState::Reserve, _) => "budget low, carries only urgent data",
        (_, Carry::Urgent) => "carries only urgent data",
        (_, Carry::Normal) => "carries all but bulk",
        _ => "carries everything",
    }
}
