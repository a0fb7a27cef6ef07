use std::{
    net::{Ipv4Addr, UdpSocket},
    time::{Duration, Instant},
};

use super::{emulator::Link, *};

const MS: Duration = Duration::from_millis(1);
const PORT: u16 = 9000;

fn link(shape: Shape) -> Link {
    let mut link = Link::new(1, 0);
    link.shape = Some(shape);
    link
}

#[test]
fn a_flooded_link_carries_its_rate_and_holds_a_bounded_queue() {
    let shape = Shape { delay: 10 * MS, rate: Some(Rate(100_000_000)), ..Shape::default() };
    let (mut link, start) = (link(shape), Instant::now());
    let mut in_time = 0;
    for nth in 0..20_000 {
        let now = start + nth * MS / 20;
        let Some(due) = link.admit(now, 1250) else { continue };
        assert!((10 * MS..=65 * MS).contains(&(due - now)), "{:?}", due - now);
        in_time += u32::from(due <= start + 1010 * MS);
    }
    assert_eq!(in_time, 10_000);
}

#[test]
fn loss_and_jitter_are_as_asked_and_keep_the_order() {
    let shape = Shape { delay: 50 * MS, jitter: 20 * MS, loss: Loss(0.05), rate: None };
    let (mut link, start) = (link(shape), Instant::now());
    let apart = (0..20_000).map(|nth| start + nth * 100 * MS);
    let delays: Vec<_> = apart.filter_map(|now| Some(link.admit(now, 100)? - now)).collect();
    assert!((18_900..=19_100).contains(&delays.len()), "{}", delays.len());
    assert!((30 * MS..31 * MS).contains(delays.iter().min().unwrap()));
    assert!((69 * MS..70 * MS).contains(delays.iter().max().unwrap()));
    let later = start + Duration::from_secs(3000);
    assert!((0..1000).filter_map(|nth| link.admit(later + nth * MS, 100)).is_sorted());
}

#[test]
fn rates_and_losses_read_as_people_write_them() {
    for (text, bits) in [("256kbit", 256_000), ("1.5 Mbit/s", 1_500_000), ("9600bit", 9600)] {
        assert_eq!(text.parse(), Ok(Rate(bits)));
    }
    for text in ["10", "10MB", "10mbps", "0bit", "-1kbit", "nanbit", "infbit"] {
        assert!(text.parse::<Rate>().is_err(), "{text}");
    }
    assert_eq!("2.5 %".parse(), Ok(Loss(0.025)));
    assert!(["0.05", "101%", "-1%", "nan%"].iter().all(|text| text.parse::<Loss>().is_err()));
}

fn socket(network: &Network, host: usize) -> UdpSocket {
    let socket = network.host(host).enter(|| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, PORT)));
    let socket = socket.unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    socket
}

fn next(socket: &UdpSocket) -> u8 {
    let mut byte = [0];
    socket.recv(&mut byte).unwrap();
    byte[0]
}

#[test]
#[ignore = "needs root"]
fn packets_cross_only_links_that_are_up_and_take_their_time() {
    let network = Network::new(3, None, 1).unwrap();
    let [a, b, c] = [0, 1, 2].map(|host| socket(&network, host));
    let group = Ipv4Addr::new(239, 1, 1, 1);
    for (host, socket) in [&a, &b, &c].into_iter().enumerate() {
        socket.join_multicast_v4(&group, &address(host)).unwrap();
    }
    rustix::net::sockopt::set_ip_multicast_if(&a, &address(0)).unwrap();
    a.set_multicast_loop_v4(false).unwrap();
    let slow = Some(Shape { delay: 200 * MS, ..Shape::default() });
    network.change(&[Change { from: 0, to: 1, shape: slow }]).unwrap();

    let sent = Instant::now();
    b.send_to(&[1], (address(0), PORT)).unwrap();
    a.send_to(&[2], (address(2), PORT)).unwrap();
    a.send_to(&[3], (group, PORT)).unwrap();
    assert_eq!(next(&b), 3);
    assert!(sent.elapsed() >= 200 * MS);

    // Had the first two got through, they would be read before these.
    network.connect(0, [1, 2], Some(Shape::default())).unwrap();
    b.send_to(&[4], (address(0), PORT)).unwrap();
    a.send_to(&[5], (address(2), PORT)).unwrap();
    assert_eq!((next(&a), next(&c)), (4, 5));
    assert!(network.traffic(2).unwrap().received > 0);
}
