//! Whole agents on the engine.

mod clients;
mod small_writes;

use std::time::Duration;

use packmule_agent::{
    Client, Config,
    api::{ErrorKind, Invite, Put, State},
    setup::{self, Names},
};
use packmule_env::{fs, random};
use tokio::time::sleep;

use super::{AgentProcess, Machine, World, simulate};
use crate::network::{Loss, Rate, Shape};

const HOME: &str = "/home";
const NAMES: [&str; 3] = ["ana", "ben", "cai"];
const WAIT: Duration = Duration::from_secs(600);

fn link(bits: u64) -> Shape {
    let (delay, jitter) = (Duration::from_millis(20), Duration::from_millis(5));
    Shape { delay, jitter, loss: Loss(0.02), rate: Some(Rate(bits)) }
}

async fn start(machine: &Machine) -> AgentProcess {
    start_with(machine, Config::default()).await
}

async fn start_with(machine: &Machine, mut config: Config) -> AgentProcess {
    config.peers =
        NAMES.into_iter().filter(|name| *name != machine.name()).map(Into::into).collect();
    machine.start_agent(HOME, config).await.unwrap()
}

/// Three members, each in contact with the others.
async fn team(world: &World) -> ([Machine; 3], Vec<AgentProcess>) {
    let (machines, mut agents) = (NAMES.map(|name| world.add_machine(name)), Vec::new());
    let client = Client::new(HOME);
    for (index, machine) in machines.iter().enumerate() {
        machines[..index].iter().for_each(|other| world.connect(machine, other, link(10_000_000)));
        let invited = match index {
            0 => None,
            _ => machines[0].run(client.invite(&Invite::default())).await,
        };
        let names = Names::new(Some(machine.name().into()), None);
        let set_up = machine.run_blocking(move || match invited {
            None => setup::init(HOME.as_ref(), &names),
            Some(invitation) => setup::join(HOME.as_ref(), &invitation?.token, &names),
        });
        set_up.await.unwrap().unwrap();
        agents.push(start(machine).await);
        while !machine.run(client.status()).await.unwrap().unwrap().joined {
            assert!(world.elapsed() < WAIT, "{} has not joined", machine.name());
            sleep(Duration::from_millis(100)).await;
        }
    }
    (machines, agents)
}

/// Stores a new file that everyone may read, and returns its content.
async fn put(machine: &Machine, path: &str) -> Vec<u8> {
    let mut content = vec![0; 200_000];
    let mut put = Put::from(path);
    (put.acl, put.storage.code) = (Some("world:r".into()), Some("2/3".into()));
    let store = async {
        random::fill(&mut content);
        fs::write("/source", &content).unwrap();
        Client::new(HOME).put("/source", put).await.unwrap();
    };
    machine.run(store).await.unwrap();
    content
}

async fn wait_until_safe(machine: &Machine, path: &str) {
    let stat = machine.run(Client::new(HOME).wait_until_safe(path, WAIT)).await;
    assert_eq!(stat.unwrap().unwrap().state, State::Safe);
}

async fn get(machine: &Machine, path: &str) -> Vec<u8> {
    machine.run(Client::new(HOME).get(path, "/copy")).await.unwrap().unwrap();
    machine.enter(|| fs::read("/copy")).unwrap()
}

#[test]
fn a_file_outlives_a_kill_a_suspension_and_the_loss_of_its_writer() {
    let play = async |world: World| {
        let ([ana, ben, cai], mut agents) = team(&world).await;
        cai.suspend();
        let content = put(&ana, "/notes").await;
        agents[0].kill();
        agents[0] = start(&ana).await;
        sleep(WAIT).await;
        cai.resume();
        wait_until_safe(&ana, "/notes").await;

        ana.power_off();
        agents.remove(1).stop().await;
        let _restarted = start(&ben).await;
        world.connect(&ben, &cai, link(256_000));
        sleep(Duration::from_secs(30)).await;
        assert!(get(&ben, "/notes").await == content);
        world.take_findings()
    };
    let findings = simulate(1, play).unwrap();
    assert!(findings.is_empty(), "{findings:?}");
}

#[test]
fn a_file_is_not_called_safe_once_verify_has_found_it_damaged() {
    let play = async |world: World| {
        let ([ana, ben, cai], _agents) = team(&world).await;
        put(&ana, "/notes").await;
        wait_until_safe(&ana, "/notes").await;
        wait_until_safe(&ben, "/notes").await;
        [ana, cai].iter().for_each(Machine::power_off);
        for path in ben.disk().files("/home/fragments".as_ref()) {
            ben.disk().truncate(&path, 100).unwrap();
        }
        let client = Client::new(HOME);
        let look = async { (client.verify(Duration::ZERO).await, client.stat("/notes").await) };
        ben.run(look).await.unwrap()
    };
    let (found, stat) = simulate(1, play).unwrap();
    assert_eq!((found.unwrap().damaged, stat.unwrap().state), (1, State::AtRisk));
}

#[test]
fn a_put_that_no_device_has_room_for_is_refused_within_a_minute() {
    let play = async |world: World| {
        let (machines, old) = team(&world).await;
        let mut agents = Vec::new();
        for ((machine, agent), mib) in machines.iter().zip(old).zip([18, 4, 4]) {
            agent.stop().await;
            let mut config = Config::default();
            config.quota = Some(mib << 20);
            agents.push(start_with(machine, config).await);
        }
        sleep(Duration::from_secs(30)).await;
        let (mut content, began) = (vec![0; 30 << 20], world.elapsed());
        let store = async {
            random::fill(&mut content);
            fs::write("/source", &content).unwrap();
            let stored = Client::new(HOME).put("/source", "/large").await?;
            stored.failed.first.first().map_or(Ok(()), |problem| Err(problem.error.clone()))
        };
        (machines[0].run(store).await.unwrap().unwrap_err(), world.elapsed() - began)
    };
    let (error, took) = simulate(1, play).unwrap();
    assert!(error.kind == ErrorKind::Full && error.message.contains("--quota"), "{error}");
    assert!(took < Duration::from_secs(60), "{took:?}");
}
