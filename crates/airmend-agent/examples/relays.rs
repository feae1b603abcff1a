//! Starts a `protect` and a `repair` relay, sends a datagram through them, reads their status and stops them.

use std::error::Error;
use std::net::UdpSocket;
use std::time::Duration;

use airmend_agent::{ProtectConfig, RepairConfig};

fn main() -> Result<(), Box<dyn Error>> {
    let any_port = "127.0.0.1:0".parse()?;
    let player = UdpSocket::bind(any_port)?;
    player.set_read_timeout(Some(Duration::from_secs(10)))?;

    let repair = RepairConfig::relay(any_port, player.local_addr()?).open()?;
    let protect = ProtectConfig::relay(any_port, repair.address().expect("a relay has a port")).open()?;
    let entrance = protect.address().expect("a relay has a port");
    let (protect, repair) = (protect.spawn()?, repair.spawn()?);

    UdpSocket::bind(any_port)?.send_to(b"video", entrance)?;
    let mut datagram = [0; 5];
    player.recv(&mut datagram)?;
    assert_eq!(&datagram, b"video");

    let flow = &protect.status()?.flows[0];
    println!("{}: {}", flow.name, flow.reason);
    assert_eq!(flow.count("sources"), 1);
    assert_eq!(repair.stop()?.flows[0].count("delivered"), 1);
    Ok(())
}

#[test]
fn the_example_runs() {
    main().unwrap();
}
