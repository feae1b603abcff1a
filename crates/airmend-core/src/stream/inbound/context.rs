//! What all streams of a flow share.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::{IpFragment, Rtp};

use rand::Rng;
use rand_pcg::Pcg32;

use super::accounting::Accounting;
use crate::config::{Format, ReceiverConfig};
use crate::event::EventQueue;
use crate::fec::{BufferPool, Fingerprint};
use crate::io::{Datagram, PeerAddr, Transmit, TransmitKind, Verdict, header_bytes};
use crate::queue::{DatagramQueue, TransmitQueue};
use crate::stream::MPEG_TS;

use crate::time::Time;
use crate::watch::LinkWatch;
use crate::wire::{Joiner, LargeDatagrams, Piece, Rejection, SessionParams, StreamId, WaitSetting};

/// How the sender wants to be sent NACKs.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct NackConfig {
    pub may_ask_repair: bool,
    /// Announcements are cheap, so a lone receiver may ask for them under any policy.
    pub may_ask_announcement: bool,
    /// Whether the sender does not know the round trip, and may answer each NACK whatever it has on its way.
    pub is_self_timed: bool,
    pub params: SessionParams,
}

impl NackConfig {
    pub fn random_wait(&self, rng: &mut impl Rng) -> Duration {
        let jitter = self.params.nack_jitter;
        if jitter.is_zero() { jitter } else { jitter.mul_f32(rng.random()) }
    }
}

/// What a packet for the sender holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Upstream {
    Feedback,
    Reply,
    RepeatedReply,
}

#[derive(Debug)]
pub(crate) struct Context {
    pub now: Time,
    /// The budget that the two ends have agreed on, and this end's own.
    pub latency: Duration,
    pub own_latency: Duration,
    pub own_wait: WaitSetting,
    /// Until then no gap is waited for beyond the budget, as such a wait has just been in vain.
    pub impatient_until: Time,
    pub nack: NackConfig,
    pub ip_header: usize,
    pub pool: BufferPool,
    pub accounting: Accounting,
    pub watch: LinkWatch,
    pub output: Output,
    /// Feedback that has been written. The link decides how it goes back.
    pub feedback: DatagramQueue<Upstream>,
    /// Feedback takes the class of the latest media packet.
    pub feedback_class: u8,
    /// Whether a sending agent's parameters are known.
    pub hears_agent: bool,
    /// How many delivered packets are kept whatever their age, for repair that may come later than the budget.
    pub kept_packets: u64,
    pub events: EventQueue,
    pub rng: Pcg32,
    /// The SSRCs that have streams of their own.
    pub rtp_streams: Vec<StreamId>,
    /// The fingerprint and class of the latest media packet to arrive.
    pub arriving: Option<(Fingerprint, u8)>,
    /// How much of its budget that packet has already spent in the link's queue.
    pub overdue: Duration,
    /// How long the tunnel has held it.
    pub held_below: Duration,
    /// Whether agent packets come to a port of their own.
    pub has_repair_port: bool,
}

impl Context {
    pub fn new(config: &ReceiverConfig, rng: Pcg32) -> Self {
        Self {
            now: Time::ZERO,
            latency: config.latency,
            own_latency: config.latency,
            own_wait: config.wait(),
            impatient_until: Time::ZERO,
            nack: NackConfig::default(),
            ip_header: header_bytes(config.ipv6),
            pool: BufferPool::default(),
            accounting: Accounting::default(),
            watch: LinkWatch::default(),
            output: Output {
                unwraps: config.format == Format::Rist,
                large: if config.format == Format::Native {
                    LargeDatagrams::Pieces
                } else {
                    LargeDatagrams::Whole
                },
                ..Output::default()
            },
            feedback: DatagramQueue::default(),
            feedback_class: 0,
            hears_agent: false,
            kept_packets: 0,
            events: EventQueue::default(),
            rng,
            rtp_streams: Vec::new(),
            arriving: None,
            overdue: Duration::ZERO,
            held_below: Duration::ZERO,
            has_repair_port: false,
        }
    }

    /// The longest that this stream's packets are held behind a gap.
    pub fn wait(&self, stream: StreamId) -> Duration {
        let NackConfig { may_ask_repair, params, .. } = &self.nack;
        if !may_ask_repair || self.now < self.impatient_until || !params.video.contains(stream) {
            return self.latency;
        }
        params.max_wait.min(self.own_wait.given.unwrap_or(Duration::MAX)).max(self.latency)
    }

    /// A gap has been given up because its time was over. That hints at a link or a sender that repairs nothing, where
    /// waiting would only freeze the picture.
    pub fn on_gap_expired(&mut self, stream: StreamId) {
        if self.nack.params.video.contains(stream) {
            self.impatient_until = self.now + self.nack.params.max_wait;
        }
    }

    /// Whether NACKs are answered only with symbols, so that each media packet that comes is on its first way.
    pub fn gets_no_bare_copies(&self) -> bool {
        self.has_repair_port && !self.nack.is_self_timed
    }

    /// Counts an agent packet or an envelope that had to be dropped.
    pub fn reject(&mut self, rejection: Rejection) {
        self.accounting.stats.rejected.count(rejection);
        self.events.on_rejection(rejection);
    }

    pub fn send_feedback(&mut self, bytes: &[u8]) {
        self.feedback.push(Upstream::Feedback, Datagram { bytes, class: self.feedback_class });
    }

    /// Hands a packet to the player, and returns whether it went.
    ///
    /// An RTP stream takes over its first packets from the announced stream when it passes probation, so the announced
    /// stream delivers none of its packets from then on.
    pub fn deliver(&mut self, from: StreamId, media: Datagram<'_>, fingerprint: Option<Fingerprint>) -> bool {
        let has_own_stream =
            |rtp: Rtp<'_>| self.rtp_streams.contains(&StreamId::rtp(from.channel, rtp.ssrc()));
        if from.is_announced() && Rtp::parse(media.bytes).is_some_and(has_own_stream) {
            return false;
        }
        self.output.deliver(from.channel, media, fingerprint.zip(Some(media.class)) == self.arriving);
        true
    }
}

/// Whether the caller can forward the datagram that it is handing in, which saves a copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Forwarding {
    #[default]
    Impossible,
    Possible,
    Chosen,
}

/// What the receiver has for its caller.
#[derive(Debug, Default)]
pub(crate) struct Output {
    queue: TransmitQueue,
    forwarding: Forwarding,
    /// Whether MPEG-TS is taken out of its RTP.
    unwraps: bool,
    pub large: LargeDatagrams,
    /// By channel.
    joiners: BTreeMap<u8, Joiner>,
}

impl Output {
    pub fn allow_forwarding(&mut self) {
        self.forwarding = Forwarding::Possible;
    }

    pub fn forbid_forwarding(&mut self) {
        self.forwarding = Forwarding::Impossible;
    }

    /// `is_arriving` says that this is the datagram being handed in. It is forwarded if nothing waits before it.
    pub fn deliver(&mut self, channel: u8, media: Datagram<'_>, is_arriving: bool) {
        if self.unwraps
            && let Some(rtp) = Rtp::parse(media.bytes).filter(|rtp| rtp.payload_type() == MPEG_TS)
        {
            self.queue.push(TransmitKind::Media, None, Datagram { bytes: rtp.payload(), ..media });
        } else if let Some(piece) = Piece::parse(media.bytes).filter(|_| self.large == LargeDatagrams::Pieces)
        {
            if let Some(bytes) = &self.joiners.entry(channel).or_default().add(piece) {
                self.queue.push_in(channel, TransmitKind::Media, Datagram { bytes, ..media });
            }
        } else if self.large != LargeDatagrams::Fragments && IpFragment::parse(media.bytes).is_some() {
            // The sender had yet to hear that fragments are of no use here.
        } else if is_arriving
            && channel == 0
            && self.forwarding == Forwarding::Possible
            && self.queue.is_empty()
        {
            self.forwarding = Forwarding::Chosen;
        } else {
            self.queue.push_in(channel, TransmitKind::Media, media);
        }
    }

    pub fn take_verdict(&mut self) -> Verdict {
        match core::mem::take(&mut self.forwarding) {
            Forwarding::Chosen => Verdict::Forward,
            _ => Verdict::Consumed,
        }
    }

    pub fn push(&mut self, kind: TransmitKind, destination: Option<PeerAddr>, datagram: Datagram<'_>) {
        self.queue.push(kind, destination, datagram);
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn pop(&mut self) -> Option<Transmit<'_>> {
        self.queue.pop()
    }
}
