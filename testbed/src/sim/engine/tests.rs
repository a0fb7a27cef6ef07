//! The engine by itself, with small programs in place of agents.

use std::{
    collections::hash_map::RandomState,
    hash::BuildHasher,
    io::ErrorKind,
    net::SocketAddr,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use packmule_env::{
    fs,
    net::{self, local},
    task, time,
};
use tokio::{sync::oneshot, time::sleep};

use super::{Machine, World, simulate};
use crate::network::Shape;

const HOUR: Duration = Duration::from_secs(3600);

fn on_one_machine(test: impl AsyncFnOnce(World, Machine) + Send) {
    simulate(1, async |world| test(world.clone(), world.add_machine("ana")).await).unwrap();
}

#[test]
fn blocking_work_waits_for_async_work_in_virtual_time() {
    on_one_machine(async |world, ana| {
        let answer = ana.run_blocking(|| {
            let inner = task::spawn_thread(|| task::sleep_blocking(HOUR)).unwrap();
            inner.join().unwrap();
            task::block_on(task::spawn(async { time::sleep(HOUR).await })).unwrap();
            net::host_name()
        });
        assert_eq!(answer.await.unwrap(), "ana");
        assert_eq!(world.elapsed().as_secs(), 2 * 3600);
    });
}

#[test]
fn the_destructors_of_a_killed_process_run_but_cannot_write() {
    struct Farewell(Option<oneshot::Sender<bool>>);

    impl Drop for Farewell {
        fn drop(&mut self) {
            _ = self.0.take().unwrap().send(fs::write("/farewell", b"bye").is_ok());
        }
    }

    on_one_machine(async |world, ana| {
        let (told, wrote) = oneshot::channel();
        let command = ana.run_blocking(|| {
            let _farewell = Farewell(Some(told));
            task::sleep_blocking(HOUR);
        });
        let kill = async {
            sleep(HOUR / 2).await;
            ana.kill_all();
        };
        assert_eq!(tokio::join!(command, kill).0, None);
        assert_eq!(wrote.await, Ok(false));
        assert!(!ana.enter(|| fs::exists("/farewell")));
        assert!(world.take_findings().is_empty());
    });
}

#[test]
fn a_suspended_machine_does_nothing_until_it_resumes() {
    on_one_machine(async |_, ana| {
        let ticks = Arc::new(AtomicU32::new(0));
        let counting = ana.run(async {
            while ticks.fetch_add(1, Relaxed) < 5 {
                time::sleep(Duration::from_secs(2)).await;
            }
        });
        let nap = async {
            sleep(Duration::from_secs(3)).await;
            ana.suspend();
            sleep(HOUR).await;
            assert_eq!(ticks.load(Relaxed), 2);
            ana.resume();
        };
        assert_eq!(tokio::join!(counting, nap).0, Some(()));
    });
}

#[test]
fn a_reboot_resets_the_uptime_and_the_wall_clock_can_jump() {
    on_one_machine(async |_, ana| {
        let clocks = || ana.enter(|| (time::boot_id(), time::uptime(), time::wall()));
        let before = clocks();
        sleep(HOUR).await;
        assert_eq!(clocks(), (before.0.clone(), before.1 + HOUR, before.2 + HOUR));
        ana.power_off();
        assert_eq!(ana.run(async {}).await, None);
        ana.boot();
        ana.set_clock_error(-2 * HOUR.as_millis() as i64);
        let after = clocks();
        assert_ne!(after.0, before.0);
        assert_eq!((after.1, after.2), (before.1, before.2 - HOUR));
    });
}

#[test]
fn a_panic_and_a_busy_loop_are_findings() {
    on_one_machine(async |world, ana| {
        let joined = ana.run(async { task::spawn_blocking(|| panic!("no luck")).await }).await;
        assert!(joined.unwrap().unwrap_err().is_panic());
        let spin = async {
            loop {
                task::yield_now().await;
            }
        };
        assert!(ana.run(spin).await.is_none());
        let found: Vec<_> = world.take_findings().iter().map(ToString::to_string).collect();
        assert!(
            matches!(&found[..], [panic, spin] if panic.contains("no luck") && spin.contains("busy")),
            "{found:?}"
        );
    });
}

#[test]
fn sockets_belong_to_one_machine_and_end_with_their_process() {
    on_one_machine(async |world, ana| {
        let (ben, path) = (world.add_machine("ben"), Path::new("/socket"));
        let address = SocketAddr::new(ana.ip(), 7337);
        let listen = || (net::UdpSocket::bind(address), local::Listener::bind(path));
        let call = async |from: &Machine| {
            from.run(local::Stream::connect(path)).await.unwrap().map(drop).map_err(|e| e.kind())
        };
        let _first = ana.enter(listen);
        assert_eq!(call(&ana).await, Ok(()));
        assert_eq!(call(&ben).await, Err(ErrorKind::NotFound));
        assert!(ana.enter(|| net::UdpSocket::bind(address)).is_err());

        let mut lookup = std::pin::pin!(ben.run(net::lookup("ana", address.port())));
        assert!(tokio::time::timeout(HOUR, &mut lookup).await.is_err());
        world.connect(&ana, &ben, Shape::default());
        assert_eq!(lookup.await.unwrap().unwrap(), [address]);

        ana.kill_all();
        assert_eq!(call(&ana).await, Err(ErrorKind::ConnectionRefused));
        assert!(ana.enter(listen).0.is_ok());
    });
}

#[test]
fn libraries_draw_from_the_seed_but_only_within_a_simulation() {
    let draw = || (RandomState::new().hash_one(0), rand::random::<u64>());
    let seeded = |seed| simulate(seed, async |_| draw()).unwrap();
    assert_eq!(seeded(1), seeded(1));
    let (one, other) = (seeded(1), seeded(2));
    assert!(one.0 != other.0 && one.1 != other.1);
    let real = || std::thread::spawn(draw).join().unwrap();
    let (one, other) = (real(), real());
    assert!(one.0 != other.0 && one.1 != other.1);
}
