//! Adding, switching, removing and stopping agents through the library.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use airmend_agent::{Error, EventLoop, ProtectConfig, RepairConfig};

fn loopback(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

#[test]
fn a_running_loop_takes_switches_and_gives_back_agents() {
    let player = UdpSocket::bind(loopback(0)).unwrap();
    player.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    let running = EventLoop::new().unwrap().spawn().unwrap();
    let handle = running.handle().clone();
    let agent = ProtectConfig::relay(loopback(0), player.local_addr().unwrap()).open().unwrap();
    let entrance = agent.address().unwrap();
    let id = handle.add(agent).unwrap();

    // Switched off, it forwards media and counts none.
    assert_eq!(handle.switch(&entrance.to_string(), false).unwrap(), 1);
    assert_eq!(handle.switch("192.0.2.1:1", false).unwrap(), 0);
    player.send_to(b"video", entrance).unwrap();
    assert_eq!(player.recv(&mut [0; 9]).unwrap(), 5);
    let flow = handle.status().unwrap().flows.remove(0);
    assert_eq!((flow.enabled, flow.count("sources")), (false, 0));

    handle.remove(id);
    assert!(handle.status().unwrap().flows.is_empty());
    drop(running);
    assert!(matches!(handle.status(), Err(Error::Stopped)));
}

#[test]
fn a_wrong_setting_is_told_from_a_fault_of_the_host() {
    let taken = UdpSocket::bind(loopback(0)).unwrap();
    let taken = taken.local_addr().unwrap();
    let mut hasty = RepairConfig::relay(loopback(0), taken);
    hasty.receiver.latency = Duration::ZERO;
    let looping = RepairConfig::relay(taken, taken);
    for (config, words) in [(hasty, "latency"), (looping, "would loop")] {
        assert!(matches!(config.open(), Err(Error::Config(message)) if message.contains(words)), "{words}");
    }
    let opened = RepairConfig::relay(taken, loopback(9)).open();
    assert!(matches!(opened, Err(Error::Host(message)) if message.contains("another program has that port")));
}

#[test]
fn a_players_reply_goes_back_unless_it_poses_as_an_agent_packet() {
    let [camera, player] = [(); 2].map(|()| UdpSocket::bind(loopback(0)).unwrap());
    for socket in [&camera, &player] {
        socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    }
    let agent = RepairConfig::relay(loopback(0), player.local_addr().unwrap()).open().unwrap();
    camera.send_to(b"video", agent.address().unwrap()).unwrap();
    let running = agent.spawn().unwrap();
    let mut datagram = [0; 100];
    let (_, relay) = player.recv_from(&mut datagram).unwrap();
    player.send_to(b"\nair", relay).unwrap();
    player.send_to(b"rtcp", relay).unwrap();
    while !datagram.starts_with(b"rtcp") {
        camera.recv(&mut datagram).unwrap();
    }
    let flow = running.stop().unwrap().flows.remove(0);
    assert_eq!((flow.count("returned"), flow.count("strays")), (1, 1));
}
