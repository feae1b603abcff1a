//! The receiving agent for one flow.

mod announced;
mod assembly;
mod contact;
mod ledger;
mod native;
mod requests;
mod rtp;
mod sequence;

use alloc::boxed::Box;
use core::time::Duration;

use rand_pcg::Pcg32;

use self::ledger::Ledger;
pub use self::ledger::ReceiverStats;
use self::native::Native;
use self::requests::Etiquette;
use crate::parity::ParityDecoder;
use crate::store::Store;
use crate::{Config, ConfigError, Datagram, Format, Time};

/// Something that a receiver wants sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Output<'a> {
    /// The next source, for the player.
    Deliver(Datagram<'a>),
    /// A packet of ours, for the sending agent.
    Feedback(Datagram<'a>),
}

/// Hands a source on, and says whether it went.
type Deliver<'a> = &'a mut dyn FnMut(Datagram<'_>) -> bool;

/// What all streams of a flow share.
#[derive(Debug)]
struct Context {
    now: Time,
    latency: Duration,
    etiquette: Etiquette,
    store: Store,
    ledger: Ledger,
    rng: Pcg32,
}

/// Mends a flow, and hands it on in order, once, and within the latency budget.
#[derive(Debug)]
pub struct Receiver(Mender);

#[derive(Debug)]
enum Mender {
    Native(Box<Native>),
    Standard(Box<ParityDecoder>),
}

impl Receiver {
    /// A receiver that has seen nothing. The seed must differ from one start to the next.
    pub fn new(config: Config, seed: u64) -> Result<Self, ConfigError> {
        config.check()?;
        Ok(Self(match config.format {
            Format::Native => Mender::Native(Box::new(Native::new(&config, seed))),
            _ => Mender::Standard(Box::new(ParityDecoder::new(&config))),
        }))
    }

    /// Takes any datagram from the link. Returns whether it was the sending agent's newest packet, which shows
    /// where that agent is now.
    pub fn on_datagram(
        &mut self,
        now: Time,
        datagram: Datagram<'_>,
        mut output: impl FnMut(Output<'_>),
    ) -> bool {
        match &mut self.0 {
            Mender::Native(native) => native.on_datagram(now, datagram, output),
            Mender::Standard(decoder) => {
                decoder.on_source(now, datagram, &mut output);
                false
            }
        }
    }

    /// Takes a packet from one of the ports of a standard [`Format`].
    pub fn on_parity(&mut self, now: Time, packet: &[u8], mut output: impl FnMut(Output<'_>)) {
        if let Mender::Standard(decoder) = &mut self.0 {
            decoder.on_parity(now, packet, &mut output);
        }
    }

    /// A hello for an address whose sources are being refused. It may be the sending agent, started again there.
    pub fn hello(&mut self, now: Time) -> Option<&[u8]> {
        let Mender::Native(native) = &mut self.0 else { return None };
        native.hello(now)
    }

    /// Takes note that feedback now goes to another address, which has yet to earn any.
    pub fn on_new_path(&mut self) {
        if let Mender::Native(native) = &mut self.0 {
            native.on_new_path();
        }
    }

    /// Hands to `output` all that is due by now.
    pub fn poll(&mut self, now: Time, mut output: impl FnMut(Output<'_>)) {
        match &mut self.0 {
            Mender::Native(native) => native.poll(now, output),
            Mender::Standard(decoder) => decoder.release(now, false, &mut output),
        }
    }

    /// When [`poll`](Self::poll) is next needed. An idle receiver needs no waking.
    pub fn deadline(&self) -> Option<Time> {
        match &self.0 {
            Mender::Native(native) => native.deadline(),
            Mender::Standard(decoder) => decoder.deadline(),
        }
    }

    /// Hands on all that it holds without waiting further, as before an exit.
    pub fn finish(&mut self, now: Time, mut output: impl FnMut(Output<'_>)) {
        match &mut self.0 {
            Mender::Native(native) => native.finish(now, output),
            Mender::Standard(decoder) => decoder.release(now, true, &mut output),
        }
    }

    /// The counts since the start.
    pub fn stats(&self) -> &ReceiverStats {
        match &self.0 {
            Mender::Native(native) => &native.context.ledger.stats,
            Mender::Standard(decoder) => &decoder.stats,
        }
    }

    /// The format of repair that it reads.
    pub fn format(&self) -> Format {
        match &self.0 {
            Mender::Native(_) => Format::Native,
            Mender::Standard(decoder) => decoder.format,
        }
    }

    /// The budget that holds: the shorter of its own and the sender's.
    pub fn latency(&self) -> Duration {
        match &self.0 {
            Mender::Native(native) => native.context.latency,
            Mender::Standard(decoder) => decoder.latency,
        }
    }

    /// Whether a sending agent has been heard lately, or with a standard format whether any parity has come.
    pub fn hears_sender(&self) -> bool {
        match &self.0 {
            Mender::Native(native) => native.contact.hears_sender(),
            Mender::Standard(decoder) => decoder.stats.repair_packets > 0,
        }
    }

    /// Whether the sending agent has answered this very receiver. With a key, that shows it to be no recording.
    pub fn is_answered(&self) -> bool {
        matches!(&self.0, Mender::Native(native) if native.contact.is_answered())
    }

    /// The sender's budget, if that is longer than ours and the sender cannot be told so. With a standard format,
    /// the longest wait that its parity has needed in vain.
    pub fn unheeded_latency(&self) -> Option<Duration> {
        match &self.0 {
            Mender::Native(native) => native.contact.unheeded_latency(),
            Mender::Standard(decoder) => decoder.needed_latency,
        }
    }

    /// The bytes that it holds in datagram buffers.
    pub fn buffered_bytes(&self) -> usize {
        match &self.0 {
            Mender::Native(native) => native.context.store.bytes(),
            Mender::Standard(decoder) => decoder.buffered_bytes(),
        }
    }
}
