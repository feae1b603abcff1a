//! Drives a sender and a receiver by hand, over a link that loses every tenth packet.
//!
//! In a real program the link is a socket, and the loop sleeps until a packet comes or `poll_timeout` passes.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::time::Duration;

use airmend_core::{
    ConfigError, Port, Received, ReceiverConfig, ReceiverInput, SenderConfig, SenderInput, Time,
    TransmitKind, Verdict,
};

const PACKETS: u64 = 1000;

fn main() -> Result<(), ConfigError> {
    // The seeds differ from one start to the next, so that each end can tell when the other has restarted.
    let mut sender = SenderConfig::default().build(RandomState::new().hash_one("sender"))?;
    let mut receiver = ReceiverConfig::default().build(RandomState::new().hash_one("receiver"))?;
    let sender_address = SocketAddr::from(([192, 0, 2, 1], 5000));
    let receiver_address = SocketAddr::from(([192, 0, 2, 2], 5002));

    let mut crossed = 0;
    let mut played = 0;
    for tick in 0..PACKETS + 200 {
        let now = Time::ZERO + Duration::from_millis(tick);
        let mut link = Vec::new();

        if tick < PACKETS {
            let media = tick.to_be_bytes().repeat(150);
            if sender.handle(now, SenderInput::Media(media[..].into())) == Verdict::Forward {
                link.push(media);
            }
        }
        while let Some(transmit) = sender.poll_transmit(now) {
            link.push(transmit.datagram.bytes.to_vec());
        }

        for packet in link {
            crossed += 1;
            if crossed % 10 == 0 {
                continue;
            }
            let received = Received::new(Port::Media, sender_address, &packet[..]);
            if receiver.handle(now, ReceiverInput::Packet(received)) == Verdict::Forward {
                played += 1;
            }
        }
        while let Some(transmit) = receiver.poll_transmit(now) {
            if transmit.kind == TransmitKind::Feedback {
                let received = Received::new(Port::Media, receiver_address, transmit.datagram);
                sender.handle(now, SenderInput::Packet(received));
            } else {
                played += 1;
            }
        }

        while let Some(event) = sender.poll_event() {
            println!("The sender says: {event:?}");
        }
    }
    println!(
        "The player got {played} of {PACKETS} datagrams; {} of them were recovered.",
        receiver.stats().mended
    );
    Ok(())
}
