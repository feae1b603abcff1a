//! Real sockets on loopback. With `--features portable` the same tests run on the other backend.

use std::io::Write;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use airmend_net::{Event, Inbox, Multicast, Peer, Poller, Route, UdpPort};

/// Whether the backend reads control messages: traffic classes, local addresses and errors.
const HAS_CONTROL: bool = cfg!(all(target_os = "linux", not(feature = "portable")));

fn port(address: &str) -> UdpPort {
    UdpPort::bind(address.parse().unwrap()).unwrap()
}

/// Whether the host has this address's family. A container often has no IPv6, which is no excuse in CI.
fn has_family_of(address: &str) -> bool {
    if !address.starts_with('[') || UdpSocket::bind("[::1]:0").is_ok() {
        return true;
    }
    assert!(std::env::var_os("AIRMEND_TEST_ALL").is_none(), "this test needs IPv6 on loopback");
    // Past the test runner's capture, so that the skip is seen.
    _ = writeln!(std::io::stderr(), "SKIPPED the case of {address}: it needs IPv6 on loopback");
    false
}

fn wait(poller: &mut Poller, deadline: Option<Instant>) -> Vec<Event> {
    let mut events = Vec::new();
    poller.wait(deadline, &mut events).unwrap();
    events
}

/// Reads until `enough` says so, or fails after ten seconds.
fn read(port: &mut UdpPort, enough: impl Fn(&UdpPort, usize) -> bool) -> Vec<(Vec<u8>, u8, Peer)> {
    let (mut poller, mut inbox, mut all) = (Poller::new().unwrap(), Inbox::default(), Vec::new());
    poller.watch(&*port, 0).unwrap();
    let deadline = Instant::now() + Duration::from_secs(10);
    while !enough(port, all.len()) {
        assert_eq!(wait(&mut poller, Some(deadline)), [Event::Ready(0)]);
        port.receive(&mut inbox);
        all.extend(inbox.iter().map(|received| (received.bytes.to_vec(), received.class, received.from)));
    }
    all
}

#[test]
fn batches_keep_their_order_sizes_and_classes_in_every_family() {
    for (listen, target) in [("127.0.0.1:0", "127.0.0.1"), ("[::1]:0", "::1"), ("[::]:0", "127.0.0.1")] {
        if !has_family_of(listen) {
            continue;
        }
        let mut receiver = port(listen);
        let to = SocketAddr::new(target.parse().unwrap(), receiver.address().port());
        let mut sender = UdpPort::towards(to).unwrap();
        let sizes = [1200; 20].into_iter().chain([700, 1200, 0, 0, 65_507, 1, 1, 1472, 1472]);
        let sent: Vec<_> =
            sizes.zip(0..).map(|(size, n)| (vec![n; size], if n < 10 { 0x88 } else { 0 })).collect();
        for (bytes, class) in &sent {
            sender.queue(bytes, *class, to.into());
        }
        sender.flush();
        let got = read(&mut receiver, |_, count| count == sent.len());
        for ((bytes, class, _), (sent_bytes, sent_class)) in got.iter().zip(&sent) {
            assert_eq!(bytes, sent_bytes);
            assert_eq!(*class, if HAS_CONTROL { *sent_class } else { 0 });
        }
    }
}

/// The kernel refuses to segment for a socket that sends no checksums, with the same error as for too large a segment.
#[cfg(all(target_os = "linux", not(feature = "portable")))]
#[test]
fn a_run_that_the_kernel_will_not_segment_goes_one_by_one() {
    const SO_NO_CHECK: i32 = 11;
    let (mut sender, mut receiver) = (port("127.0.0.1:0"), port("127.0.0.1:0"));
    airmend_net::sys::sockopt::set(&sender, libc::SOL_SOCKET, SO_NO_CHECK, 1).unwrap();
    for number in 0..10 {
        sender.queue(&[number; 1000], 0, receiver.address().into());
    }
    sender.flush();
    let got = read(&mut receiver, |_, count| count == 10);
    assert!(got.iter().map(|(bytes, ..)| bytes[0]).eq(0..10));
    assert_eq!(sender.stats().send_errors, 0);
}

#[test]
fn a_reply_comes_from_the_address_that_was_written_to() {
    for listen in ["0.0.0.0:0", "[::]:0"] {
        if !has_family_of(listen) {
            continue;
        }
        let mut server = port(listen);
        let (mut client, to) = (
            port("127.0.0.1:0"),
            SocketAddr::from(([127, 0, 0, if HAS_CONTROL { 9 } else { 1 }], server.address().port())),
        );
        client.queue(b"ping", 0, to.into());
        client.flush();
        let (_, _, from) = read(&mut server, |_, count| count == 1).remove(0);
        server.queue(b"pong", 0x28, from);
        server.flush();
        let class = if HAS_CONTROL { 0x28 } else { 0 };
        assert_eq!(read(&mut client, |_, count| count == 1), [(b"pong".to_vec(), class, to.into())]);
    }
}

#[test]
fn a_refusal_is_counted_and_costs_no_later_datagram() {
    // A socket that is connected elsewhere holds its port and refuses everyone else.
    let (closed, mut open) = (UdpSocket::bind("127.0.0.1:0").unwrap(), port("127.0.0.1:0"));
    closed.connect(open.address()).unwrap();
    let mut sender = port("127.0.0.1:0");
    for to in [closed.local_addr().unwrap(), open.address()] {
        sender.queue(b"hello", 0, to.into());
        sender.flush();
    }
    read(&mut open, |_, count| count == 1);
    if HAS_CONTROL || cfg!(windows) {
        read(&mut sender, |port, _| port.stats().refused == 1);
    }
    assert_eq!(sender.stats().send_errors, 0);
}

#[test]
#[cfg(target_os = "linux")]
fn a_port_gets_the_buffer_that_it_wants_or_all_that_the_kernel_allows() {
    let limit = std::fs::read_to_string("/proc/sys/net/core/rmem_max").unwrap().trim().parse().unwrap();
    assert!(port("127.0.0.1:0").buffer() >= UdpPort::WANTED_BUFFER.min(limit));
}

#[test]
#[cfg(all(target_os = "linux", not(feature = "portable")))]
fn overruns_are_counted() {
    let (mut receiver, mut sender) = (port("127.0.0.1:0"), port("127.0.0.1:0"));
    let (to, flood) = (receiver.address().into(), 2 * receiver.buffer() / 60_000 + 10);
    for _ in 0..flood {
        sender.queue(&[0; 60_000], 0, to);
    }
    sender.flush();
    let mut got = read(&mut receiver, |_, count| count > 0).len();
    // The count travels with the next datagram that fits.
    sender.queue(b"last", 0, to);
    sender.flush();
    got += read(&mut receiver, |port, _| port.stats().overruns > 0).len();
    assert_eq!(got as u64 + receiver.stats().overruns, flood as u64 + 1);
}

#[test]
fn a_wait_ends_at_its_deadline_or_when_woken() {
    let mut poller = Poller::new().unwrap();
    let deadline = Instant::now() + Duration::from_millis(2);
    assert_eq!(wait(&mut poller, Some(deadline)), []);
    assert!(Instant::now() >= deadline);
    for _ in 0..2 {
        poller.waker().wake();
        assert_eq!(wait(&mut poller, None), [Event::Woken]);
    }
}

#[test]
fn a_port_is_reported_until_it_is_read_or_unwatched() {
    let mut poller = Poller::new().unwrap();
    let mut port = port("127.0.0.1:0");
    poller.watch(&port, 7).unwrap();
    port.queue(b"to itself", 0, port.address().into());
    port.flush();
    for _ in 0..2 {
        assert_eq!(wait(&mut poller, None), [Event::Ready(7)]);
    }
    poller.unwatch(&port).unwrap();
    poller.waker().wake();
    assert_eq!(wait(&mut poller, None), [Event::Woken]);
}

#[test]
fn a_route_gives_our_address_and_on_linux_the_mtu() {
    let to = port("127.0.0.1:0").address();
    let route = Route::to(to, &Multicast::default()).unwrap();
    assert_eq!(route.source, to.ip());
    assert_eq!(route.mtu.is_some(), HAS_CONTROL);
}

#[test]
#[cfg(target_os = "linux")]
fn a_member_hears_its_group() {
    let mut member = port("239.255.74.60:0");
    let loopback = airmend_net::interface_index("lo").unwrap();
    member.join(member.address().ip(), &Multicast { interface: loopback, ..Multicast::default() }).unwrap();
    // What is sent from a loopback address to a group leaves by loopback.
    let mut sender = port("127.0.0.1:0");
    sender.queue(b"to all", 0, member.address().into());
    sender.flush();
    assert_eq!(read(&mut member, |_, count| count == 1)[0].0, b"to all");
    assert!(airmend_net::interface_index("no-such-port").is_err());
}
