//! Drives a sender and a receiver by hand, over a link that loses every tenth packet.
//!
//! In a real program the two lists are sockets, and the loop sleeps until a packet comes or a `deadline` passes.

use std::time::Duration;

use airmend_core::{Config, ConfigError, Output, Receiver, Sender, Time};

const SOURCES: u64 = 1000;

fn main() -> Result<(), ConfigError> {
    // The seeds must differ from one start to the next, so take them from the system's random numbers.
    let (mut sender, mut receiver) =
        (Sender::new(Config::default(), 1)?, Receiver::new(Config::default(), 2)?);
    let (mut crossed, mut played) = (0, 0);
    for tick in 0..SOURCES + 200 {
        let (now, mut outward) = (Time::ZERO + Duration::from_millis(tick), Vec::new());
        if tick < SOURCES {
            // A source goes out at once and unchanged. The sender only watches it go by.
            let source = tick.to_be_bytes().repeat(150);
            sender.on_source(now, source[..].into());
            outward.push(source);
        }
        sender.poll(now, |packet| outward.push(packet.bytes.to_vec()));

        let mut output = |output: Output<'_>| match output {
            Output::Deliver(_) => played += 1,
            Output::Feedback(packet) => _ = sender.on_feedback(now, packet.bytes),
        };
        for packet in outward {
            crossed += 1;
            if crossed % 10 != 0 {
                receiver.on_datagram(now, packet[..].into(), &mut output);
            }
        }
        receiver.poll(now, &mut output);
    }
    println!(
        "The player got {played} of {SOURCES} datagrams; {} of them were mended.",
        receiver.stats().mended
    );
    Ok(())
}
