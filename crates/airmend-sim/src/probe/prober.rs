//! The sending end of a probe.

use std::collections::{BTreeMap, VecDeque};
use std::iter::Peekable;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use airmend_core::{
    ConfigError, Datagram, Port, Received, Sender, SenderConfig, SenderInput, Time, TransmitKind, Verdict,
};

use super::findings::Findings;
use super::packet::{self, Kind, MAX_PACKETS, NEVER, OVERHEAD, PAGE_TIMES, Packet};
use super::trace::{Logs, Sent};
use crate::frame_trace::{FrameTrace, Packaging, ScheduledPacket};

const PACKET_SIZE: usize = 1200;

/// The bytes of IPv4 and UDP header.
const IP_HEADER: usize = 28;

/// A hello or a request for a page is repeated after this long, and given up after that long.
const RETRY: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(10);

/// The most pages that are asked for at once, which any link's queue holds.
const WINDOW: usize = 8;

/// A lost farewell would keep the next prober waiting.
const FAREWELLS: usize = 3;

/// Why a probe has no result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProbeError {
    /// No hello was answered.
    #[error("nothing answers; run 'airmend probe --listen :PORT' there, and let that UDP port in")]
    Unanswered,
    /// The answers have another key, or none.
    #[error("the other end has another key, or only one end has one; give both the same --key-file")]
    OtherKey,
    /// Another prober was there all the time.
    #[error("the other end is answering another prober; try again later")]
    Busy,
    /// The results could not be fetched.
    #[error(
        "the other end has fallen silent, or the link drops packets of 1300 bytes, so there are no results"
    )]
    Silent,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    /// With what would be the cause of giving up now.
    Greeting(ProbeError),
    Streaming {
        began: Time,
    },
    Fetching,
    Over(Result<(), ProbeError>),
}

/// Sends a film through a real sender, and works out what became of it.
pub struct Prober<'a> {
    film: &'a FrameTrace,
    packets: Peekable<Box<dyn Iterator<Item = ScheduledPacket> + 'a>>,
    sender: Sender,
    key: airmend_core::Key,
    session: u32,
    stage: Stage,
    /// When it next repeats a hello or stops lingering, and when it last got anywhere.
    timer: Time,
    advanced: Time,
    /// The pages that have yet to come, each with when it was last asked for.
    wanted: BTreeMap<u32, Option<Time>>,
    logs: Logs,
    output: VecDeque<(Vec<u8>, u8)>,
}

impl<'a> Prober<'a> {
    /// The config's key is the probe's. The seed must differ from one run to the next.
    pub fn new(
        now: Time,
        film: &'a FrameTrace,
        mut config: SenderConfig,
        seed: u64,
    ) -> Result<Self, ConfigError> {
        let key = packet::key_or_none(config.key.take());
        config.mtu -= OVERHEAD;
        let packets: Box<dyn Iterator<Item = _>> =
            Box::new(film.packetize(Packaging::Rtp, PACKET_SIZE, seed));
        Ok(Self {
            film,
            packets: packets.peekable(),
            sender: config.build(seed)?,
            key,
            session: seed as u32,
            stage: Stage::Greeting(ProbeError::Unanswered),
            timer: now,
            advanced: now,
            wanted: BTreeMap::new(),
            logs: Logs::default(),
            output: VecDeque::new(),
        })
    }

    /// Takes any datagram from the other end.
    pub fn handle(&mut self, now: Time, datagram: Datagram<'_>) {
        let Some((packet, has_our_key)) = packet::read(datagram.bytes, &self.key) else { return };
        match (self.stage, packet.kind) {
            _ if packet.session != self.session => {}
            (Stage::Greeting(_), _) if !has_our_key => self.stage = Stage::Over(Err(ProbeError::OtherKey)),
            _ if !has_our_key => {}
            (Stage::Greeting(_), Kind::Busy) => self.stage = Stage::Greeting(ProbeError::Busy),
            (Stage::Greeting(_), Kind::Welcome) => self.stage = Stage::Streaming { began: now },
            (Stage::Streaming { began }, Kind::Agent) if self.logs.feedback.len() < MAX_PACKETS => {
                self.logs.feedback.push((now - began, packet.stamp));
                self.logs.feedback_bytes += packet.body.len() + IP_HEADER;
                let from = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
                self.sender.handle(now, SenderInput::Packet(Received::new(Port::Media, from, packet.body)));
            }
            (Stage::Fetching, Kind::Page) if self.wanted.remove(&packet.number).is_some() => {
                self.advanced = now;
                let number = packet.number as usize;
                let times =
                    self.logs.times[number % 2].iter_mut().skip(number / 2 * PAGE_TIMES).take(PAGE_TIMES);
                times
                    .zip(packet.body.as_chunks().0)
                    .for_each(|(time, &bytes)| *time = u32::from_be_bytes(bytes));
            }
            _ => {}
        }
    }

    /// The next datagram to send, and its traffic class.
    pub fn poll_transmit(&mut self, now: Time) -> Option<(Vec<u8>, u8)> {
        if self.output.is_empty() {
            match self.stage {
                Stage::Greeting(cause) if now - self.advanced >= PATIENCE => {
                    self.stage = Stage::Over(Err(cause))
                }
                Stage::Greeting(_) if now >= self.timer => {
                    self.timer = now + RETRY;
                    self.send(Kind::Hello, 0, [][..].into());
                }
                Stage::Streaming { began } => self.stream(now, began),
                Stage::Fetching => self.fetch(now),
                Stage::Greeting(_) | Stage::Over(_) => {}
            }
        }
        self.output.pop_front()
    }

    /// When [`poll_transmit`](Self::poll_transmit) is next needed. Nothing once the probe is over.
    pub fn poll_timeout(&mut self) -> Option<Time> {
        match self.stage {
            Stage::Greeting(_) => Some(self.timer),
            Stage::Streaming { began } => {
                let next = self.packets.peek().map_or(self.timer, |packet| began + packet.due);
                Some(self.sender.poll_timeout().map_or(next, |due| due.min(next)))
            }
            Stage::Fetching => {
                let asked = self.wanted.values().take(WINDOW);
                Some(asked.map(|at| at.map_or(Time::ZERO, |at| at + RETRY)).min().unwrap_or(Time::ZERO))
            }
            Stage::Over(_) => None,
        }
    }

    /// The share of the film that has been sent.
    pub fn progress(&self) -> f64 {
        self.logs.media.last().map_or(0.0, |&(_, frame)| (frame + 1) as f64 / self.film.frames.len() as f64)
    }

    /// What it has found, once it is over.
    pub fn finish(self) -> Result<Findings, ProbeError> {
        let Stage::Over(result) = self.stage else { return Err(ProbeError::Silent) };
        result?;
        Findings::of(&self.logs, self.film, self.sender.config().latency).ok_or(ProbeError::Silent)
    }

    fn stream(&mut self, now: Time, began: Time) {
        while let Some(mut media) = self.packets.next_if(|packet| began + packet.due <= now) {
            media.bytes.extend((self.logs.media.len() as u32).to_be_bytes());
            self.logs.media.push((now - began, media.frame));
            if self.sender.handle(now, SenderInput::Media(media.bytes[..].into())) == Verdict::Forward {
                self.send_on_link(now - began, Kind::Media, media.bytes[..].into());
            }
            // The last packets may still be asked for, and may wait in a stall.
            self.timer = now + self.sender.estimate().max_wait + 2 * RETRY;
        }
        while let Some(transmit) = self.sender.poll_transmit(now) {
            let kind = if transmit.kind == TransmitKind::Media { Kind::Media } else { Kind::Agent };
            let (bytes, class) = (transmit.datagram.bytes.to_vec(), transmit.datagram.class);
            self.send_on_link(now - began, kind, Datagram { bytes: &bytes, class });
        }
        self.logs.policed_rate =
            self.sender.estimate().policed_rate.map(|rate| 8.0 * rate).or(self.logs.policed_rate);
        if self.packets.peek().is_none() && now >= self.timer {
            self.logs.times = [self.logs.sent.len(), self.logs.media.len()].map(|count| vec![NEVER; count]);
            for (table, times) in (0..).zip(&self.logs.times) {
                self.wanted.extend(
                    (0..times.len().div_ceil(PAGE_TIMES) as u32).map(|page| (2 * page + table, None)),
                );
            }
            (self.stage, self.advanced) = (Stage::Fetching, now);
        }
    }

    fn fetch(&mut self, now: Time) {
        if self.wanted.is_empty() || now - self.advanced >= PATIENCE {
            self.stage = Stage::Over(if self.wanted.is_empty() { Ok(()) } else { Err(ProbeError::Silent) });
            return (0..FAREWELLS).for_each(|_| self.send(Kind::Bye, 0, [][..].into()));
        }
        let due =
            self.wanted.iter().take(WINDOW).filter(|(_, asked)| asked.is_none_or(|at| now - at >= RETRY));
        for page in due.map(|(&page, _)| page).collect::<Vec<_>>() {
            self.wanted.insert(page, Some(now));
            self.send(Kind::Fetch, page, [0; 4 * PAGE_TIMES][..].into());
        }
    }

    fn send_on_link(&mut self, at: Duration, kind: Kind, datagram: Datagram<'_>) {
        if self.logs.sent.len() < MAX_PACKETS {
            self.send(kind, self.logs.sent.len() as u32, datagram);
            let media = packet::media_index(datagram.bytes).filter(|_| kind == Kind::Media);
            self.logs.sent.push(Sent { at, ip_bytes: datagram.bytes.len() + IP_HEADER, media });
        }
    }

    fn send(&mut self, kind: Kind, number: u32, Datagram { bytes: body, class }: Datagram<'_>) {
        self.output.push_back((
            Packet { kind, session: self.session, number, stamp: 0, body }.write(&self.key),
            class,
        ));
    }
}
