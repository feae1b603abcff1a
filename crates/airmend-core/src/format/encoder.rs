//! What a sender's peer speaks, and what each format adds to the work of the streams.

use alloc::boxed::Box;
use alloc::vec::Vec;

use rand::Rng;

use super::parity::encoder::ParityEncoder;
use super::rtcp::responder::{Responder, SenderParts};
use super::rtcp::rist::RistSender;
use crate::config::{Feedback, Format, SenderConfig};
use crate::io::Datagram;
use crate::stream::outbound::transmitter::Transmitter;
use crate::time::{Time, earliest};

/// It is chosen once.
#[derive(Debug)]
pub(crate) enum PeerFormat {
    /// Agent packets, both ways.
    Native,
    /// The same, or else RTCP from a player or an agent.
    Rtcp(Box<Responder>),
    Rist(Box<Responder>, Box<RistSender>),
    /// This does the coding, and the streams only classify.
    Parity(Box<ParityEncoder>),
}

impl PeerFormat {
    pub fn new(config: &SenderConfig, rng: &mut impl Rng) -> Self {
        match (config.format, config.feedback) {
            (Format::Native, Feedback::Native) => Self::Native,
            (Format::Native, Feedback::Rtcp) => Self::Rtcp(Box::default()),
            (Format::Rist, _) => Self::Rist(Box::default(), Box::new(RistSender::new(rng))),
            (Format::St2022 | Format::Ulpfec, _) => Self::Parity(Box::default()),
        }
    }

    /// What answers NACKs in RTCP, if anything does.
    pub fn responder(&mut self) -> Option<&mut Responder> {
        match self {
            Self::Rtcp(responder) | Self::Rist(responder, _) => Some(responder),
            Self::Native | Self::Parity(_) => None,
        }
    }

    /// Writes a datagram from the camera to `packet` in the form that the peer needs. Returns false if it has none.
    pub fn rewrite(
        &mut self,
        now: Time,
        media: Datagram<'_>,
        packet: &mut Vec<u8>,
        config: &SenderConfig,
        transmitter: &mut Transmitter,
    ) -> bool {
        match self {
            Self::Rist(_, rist) => rist.frame(now, media, packet, transmitter),
            Self::Parity(parity) => {
                // Parity that is due takes its number first.
                parity.poll(now, config, transmitter);
                parity.renumber(media.bytes, packet);
                true
            }
            Self::Native | Self::Rtcp(_) => false,
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        match self {
            Self::Native => None,
            Self::Rtcp(responder) => responder.deadline(),
            Self::Rist(responder, rist) => earliest([responder.deadline(), Some(rist.deadline())]),
            Self::Parity(parity) => parity.deadline(),
        }
    }

    /// Sends what its own timers have made due.
    pub fn poll(&mut self, now: Time, sender: &mut SenderParts<'_>) {
        match self {
            // Parity takes the streams' place, and is polled in theirs.
            Self::Native | Self::Parity(_) => {}
            Self::Rtcp(responder) => responder.poll(now, sender),
            Self::Rist(responder, rist) => {
                rist.poll(now, sender.transmitter);
                responder.poll(now, sender);
            }
        }
    }
}
