//! The sending agent for one flow.
//!
//! A media packet goes from [`Sender::handle`] to its stream, which numbers it, caches it and tells its policy. The
//! policy's actions go to the transmitter, which enforces the MTU and the overhead cap, and whose queue
//! [`Sender::poll_transmit`] drains. Feedback goes to the path's estimator and its NACKs and arrival times to their stream.
//! With further paths or encryption, all of that goes through a tunnel.

mod feedback;
mod large;
mod media;
mod pacer;
mod queued;
mod rate_control;
mod rate_orders;

mod shed;
mod tunnelling;

use alloc::boxed::Box;
use alloc::vec::Vec;

use airmend_media::{Classifier, IpFragment};
use rand::SeedableRng;
use rand_pcg::Pcg32;

use self::large::Large;
use self::pacer::Pacer;
use self::rate_control::RateController;

use self::shed::Shedder;
pub use self::shed::Shedding;
use crate::config::{ConfigError, Format, MIN_MTU, Matrix, PathKind, SenderConfig};
use crate::event::{Event, EventQueue};
use crate::fec::SharedMedia;
use crate::format::encoder::PeerFormat;
use crate::format::native::{Reports, SenderSession};
use crate::format::rtcp::copies::is_queue_too_long;
use crate::format::rtcp::responder::SenderParts;
use crate::incident::{Incident, IncidentLog};
use crate::io::{Datagram, PathId, Received, Transmit, Verdict};
use crate::link::identity::Identity;
use crate::link::model::{PathEstimate, PathEstimator, RadioSample};
use crate::link::tunnel::TunnelSender;
use crate::policy;
use crate::reason::Reason;
use crate::replies::ReplyReceiver;
use crate::stats::SenderStats;
use crate::stream::outbound::history::MediaPacket;
use crate::stream::outbound::stream::FlowState;
use crate::stream::outbound::streams::Streams;
use crate::stream::outbound::transmitter::Transmitter;
use crate::time::{Time, earliest, is_due};
use crate::watch::PauseFinder;
use crate::wire::{Chunk, SessionParams, Start, claimed_session};

/// What a [`Sender`] takes in.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum SenderInput<'a> {
    /// A datagram from the camera. It is forwarded, unless it is held to be marked, paced or shed.
    Media(Datagram<'a>),
    /// The same, for one of several senders or on one of several ports.
    SharedMedia(&'a SharedMedia),
    /// A copy of one that has already left, as from a tap on an interface.
    ObservedMedia(Datagram<'a>),
    /// A datagram from the far end. One that is not an agent's is forwarded, back towards the camera.
    Packet(Received<'a>),
    /// A reading of the radio's counters. While readings come, they outrank reports.
    Radio {
        /// The path that the radio carries.
        path: PathId,
        /// What it has done since the last reading.
        sample: RadioSample,
    },
    /// A reading of the caller's own socket or queueing discipline.
    Backlog {
        /// The path that it feeds.
        path: PathId,
        /// The packets that wait there.
        packets: f64,
    },
    /// This host dropped a media packet for lack of room. More repair would not help with that.
    LocalDrop {
        /// The path that it was to take.
        path: PathId,
    },
    /// A path has turned out to carry less. The MTU only falls, and stays at 576 or more.
    Mtu {
        /// That path.
        path: PathId,
        /// The largest IP packet that it carries whole.
        mtu: usize,
    },
    /// The caller is about to exit, so all that is held leaves now.
    Shutdown,
}

/// Adds repair to a flow. [`SenderConfig::build`] makes one.
#[derive(Debug)]
pub struct Sender {
    config: SenderConfig,
    session: SenderSession,
    reports: Reports,
    replies: ReplyReceiver,
    estimator: PathEstimator,
    streams: Streams,
    pacer: Pacer,
    shedder: Shedder,
    rate_control: RateController,
    format: PeerFormat,
    transmitter: Transmitter,
    tunnel: Option<Box<TunnelSender>>,
    /// A buffer for a packet that is rewritten, or that comes out of the tunnel.
    scratch: Vec<u8>,
    events: EventQueue,
    incidents: IncidentLog,
    pauses: PauseFinder,
    /// Whether the receiver has yet to be told that the camera has paused.
    has_paused: bool,
    large: Large,
    /// When something came in that has not been acted on. A batch of inputs is acted on at once.
    pending_since: Option<Time>,
}

impl SenderConfig {
    /// A sender that has seen nothing. The seed must differ from one start to the next. With a key, the session and so
    /// the cipher's keys come from the system's random numbers whatever the seed.
    pub fn build(mut self, seed: u64) -> Result<Sender, ConfigError> {
        self.check()?;
        if self.renumber {
            self.ulp_start = 0;
        }
        if self.format == Format::Rist {
            for (ssrc, _) in &mut self.priorities.streams {
                *ssrc &= !crate::format::rtcp::RIST_RETRANSMISSION;
            }
        }
        let mut rng = Pcg32::seed_from_u64(seed);
        let Identity { session, tunnel_session, .. } = Identity::new(self.key.is_some(), seed, &mut rng)?;
        Ok(Sender {
            session: SenderSession::new(session),
            estimator: PathEstimator::new(&self),
            streams: Streams::new(&self.hints),
            pacer: Pacer::new(&self),
            shedder: Shedder::new(&self),
            rate_control: RateController::new(self.encoder),
            format: PeerFormat::new(&self, &mut rng),
            reports: Reports::default(),
            replies: ReplyReceiver::default(),
            transmitter: Transmitter::new(session, &self),
            tunnel: self.has_tunnel().then(|| Box::new(TunnelSender::new(tunnel_session, &self))),
            scratch: Vec::new(),
            events: EventQueue::default(),
            incidents: IncidentLog::default(),
            pauses: PauseFinder::default(),
            has_paused: false,
            large: Large::new(session),
            pending_since: None,
            config: self,
        })
    }
}

impl Sender {
    /// The one way in. The verdict says what the caller does with the datagram, if the input has one.
    pub fn handle(&mut self, now: Time, input: SenderInput<'_>) -> Verdict {
        match input {
            SenderInput::Media(media) if self.cuts(media.bytes) => return self.send_in_pieces(now, 0, media),
            SenderInput::SharedMedia(shared) if self.cuts(shared.datagram().bytes) => {
                return self.send_in_pieces(now, shared.channel, shared.datagram());
            }
            SenderInput::Media(media) => return self.take_media(now, media, None),
            SenderInput::SharedMedia(shared) => return self.take_media(now, shared.datagram(), Some(shared)),
            // On an interface our own copies come by too.
            SenderInput::ObservedMedia(media)
                if self.format.responder().is_some() && self.streams.has_cached(media.bytes) => {}
            SenderInput::ObservedMedia(media) => match IpFragment::parse(media.bytes) {
                Some(fragment) => self.observe_fragment(now, media, &fragment),
                None => self.observe_media(now, media),
            },
            SenderInput::Packet(received) => return self.on_packet(now, received.datagram),
            // The tunnel measures further paths by their acknowledgements alone.
            SenderInput::Radio { path, .. }
            | SenderInput::Backlog { path, .. }
            | SenderInput::LocalDrop { path }
                if path != PathId::PRIMARY => {}
            SenderInput::Radio { sample, .. } => self.estimator.on_radio(now, sample),
            SenderInput::Backlog { packets, .. } => self.estimator.on_backlog(now, packets),
            SenderInput::LocalDrop { .. } => {
                self.transmitter.stats.local_drops += 1;
                self.estimator.on_local_drop(now);
            }
            SenderInput::Mtu { mtu, .. } => {
                self.config.mtu = mtu.clamp(MIN_MTU, self.config.mtu);
                self.transmitter.set_mtu(self.config.mtu - TunnelSender::growth(&self.config));
                if let Some(tunnel) = &mut self.tunnel {
                    tunnel.set_mtu(self.config.mtu);
                }
            }
            SenderInput::Shutdown => {
                self.pacer.open();
                self.shedder.open();
                if let PeerFormat::Parity(parity) = &mut self.format {
                    parity.finish();
                }
            }
        }
        Verdict::Consumed
    }

    /// The one way out. Call it until it returns nothing, after each batch of inputs and at each timeout.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Transmit<'_>> {
        if self.tunnel.is_some() {
            return self.poll_tunnel(now);
        }
        self.run_due_timers(now);
        self.transmitter.queue.pop()
    }

    /// The next change that the caller may want to act on.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop()
    }

    /// The next trouble that is over, for the operator. Only a lone receiver tells of them.
    pub fn poll_incident(&mut self) -> Option<Incident> {
        self.incidents.pop()
    }

    /// When [`poll_transmit`](Self::poll_transmit) is next needed. An idle sender needs no waking.
    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([self.own_deadline(), self.tunnel.as_ref().and_then(|tunnel| tunnel.deadline())])
    }

    fn own_deadline(&self) -> Option<Time> {
        if !self.transmitter.queue.is_empty() {
            return Some(Time::ZERO);
        }
        self.pending_since.or_else(|| {
            let latency = self.estimate().latency;

            earliest([
                self.streams.deadline(latency),
                self.pacer.deadline(latency),
                self.shedder.deadline(),
                self.session.deadline(),
                self.replies.deadline(latency),
                self.format.deadline(),
            ])
        })
    }

    /// Its settings.
    pub fn config(&self) -> &SenderConfig {
        &self.config
    }

    /// The counts since the start.
    pub fn stats(&self) -> &SenderStats {
        &self.transmitter.stats
    }

    /// What it believes about the path.
    pub fn estimate(&self) -> &PathEstimate {
        self.estimator.estimate()
    }

    /// Why it sends the repair that it does.
    pub fn reason(&self) -> Reason {
        let path = self.estimate();
        match &self.format {
            PeerFormat::Parity(parity) => parity.reason(&self.config, path),
            PeerFormat::Rtcp(responder) | PeerFormat::Rist(responder, _)
                if is_queue_too_long(path) || responder.is_backing_off() =>
            {
                Reason::Congestion
            }
            _ => policy::reason(&self.config, path),
        }
    }

    /// The share of packets that the link loses, if the radio or a receiver has shown it.
    pub fn link_loss(&self) -> Option<f64> {
        let path = self.estimate();
        match &self.format {
            PeerFormat::Parity(parity) => parity.measured_loss(),
            _ => (path.receivers > 0 || path.attempt_loss.is_some()).then_some(path.measured_loss),
        }
    }

    /// The bits a second of media that the path has room for, if anything shows it.
    pub fn fitting_bitrate(&self) -> Option<f64> {
        self.rate_control.fitting_rate()
    }

    /// The cameras that an order to the encoder is for: the channel of each, and the SSRC of its video if that is RTP.
    pub fn cameras(&self) -> Vec<(usize, Option<u32>)> {
        let mut videos: Vec<_> =
            [self.streams.video().id()].into_iter().chain(self.streams.videos()).collect();
        videos.sort_by_key(|video| video.channel);
        videos.dedup_by_key(|video| video.channel);
        videos.iter().map(|video| (video.channel.into(), video.ssrc)).collect()
    }

    /// The SSRC of the flow's video, if that is RTP. Feedback to an encoder names it.
    pub fn video_ssrc(&self) -> Option<u32> {
        self.streams.video().id().ssrc
    }

    /// What shedding can do for this flow, if it is on and media has come.
    pub fn shedding(&self) -> Option<Shedding> {
        (self.config.shed && self.stats().sources > 0)
            .then(|| self.shedder.state(self.video(), self.estimate()))
    }

    /// Whether a RIST receiver is heard that is known to deliver nothing of this stream.
    pub fn is_stream_refused(&self) -> bool {
        matches!(&self.format, PeerFormat::Rist(_, rist) if rist.is_stream_refused())
    }

    /// The matrix of SMPTE 2022-1, once it is chosen.
    pub fn matrix(&self) -> Option<Matrix> {
        if let PeerFormat::Parity(parity) = &self.format { parity.matrix() } else { None }
    }

    /// The classifier of the flow's video, or of its first stream if none is known to be video.
    pub fn video(&self) -> &Classifier {
        &self.streams.video().frames.classifier
    }

    /// The bytes that it holds in datagram buffers.
    pub fn buffered_bytes(&self) -> usize {
        let in_tunnel = self.tunnel.as_ref().map_or(0, |tunnel| tunnel.buffered_bytes());
        self.streams.buffered_bytes() + self.shedder.held_bytes() + in_tunnel
    }

    fn format_and_parts(&mut self) -> (&mut PeerFormat, SenderParts<'_>) {
        let Self { format, config, estimator, streams, transmitter, .. } = self;
        (format, SenderParts { config, estimator, streams, transmitter })
    }

    fn run_due_timers(&mut self, now: Time) {
        if self.transmitter.queue.is_empty() && is_due(self.own_deadline(), now) {
            self.run_timers(now);
        }
    }

    /// Queues all that is due: held media first, so that repair never gets ahead of it.
    fn run_timers(&mut self, now: Time) {
        let had_input = self.pending_since.take().is_some();
        if let Some(tunnel) = &mut self.tunnel {
            self.estimator.set_pooled(tunnel.pooled(now));
            tunnel.follow(self.estimator.estimate());
        }
        self.estimator.update(now);
        if let PeerFormat::Parity(parity) = &mut self.format {
            return parity.poll(now, &self.config, &mut self.transmitter);
        }
        self.events.set_peer_up(self.estimator.estimate().receivers > 0);
        self.drain_pacer(now);
        self.drain_shedder(now);
        if had_input {
            self.rate_control.update(now, self.estimator.estimate(), &mut self.events);
        }
        let added_before = self.transmitter.stats.added_bytes;

        let reserve = self.transmitter.reserve();
        self.transmitter.advance(now);
        let (format, mut parts) = self.format_and_parts();
        format.poll(now, &mut parts);
        self.drain_replies(now);
        if let Some(ack) = self.replies.poll_ack(now) {
            self.transmitter.send_control(&Chunk::ReplyAck(ack));
        }
        let starts = self.streams.starts(now, self.estimate().latency);
        self.send_params(now, had_input, &starts);
        let flow = FlowState {
            now,
            config: &self.config,
            path: self.estimator.estimate(),
            reserve,
            starts: &starts,
        };
        self.streams.poll(&flow, &mut self.transmitter);
        self.transmitter.flush();
        let added = self.transmitter.stats.added_bytes - added_before;
        if added > 0 {
            self.estimator.on_sent(now, added as usize);
        }
    }

    /// Sends the session's parameters if they are due, with all that a receiver needs to take the flow up.
    fn send_params(&mut self, now: Time, had_input: bool, starts: &[Start]) {
        let path = self.estimator.estimate();
        // On the media's own port, a player without an agent would get our packets.
        let may_speak = path.protecting || self.session.owes_params() || self.config.path != PathKind::Shared;
        if !starts.is_empty() && self.streams.take_has_begun() && may_speak {
            self.session.on_new_stream(now);
        }
        let is_repeat = self.session.poll_repeat(now);
        if !may_speak || !(had_input || is_repeat) {
            return;
        }
        if is_repeat {
            self.session.owe_params();
        }
        let params = policy::session_params(
            self.config.policy,
            SessionParams {
                video: self.streams.video_streams(path),
                max_wait: path.max_wait,
                mends_replies: self.config.mends_replies && !path.group,
                sheds: self.config.holds_media(),
                follows_pause: core::mem::take(&mut self.has_paused),
                ..self.estimator.params()
            },
            path,
            self.streams.least_headroom(),
        );
        let Some(params) = self.session.poll_params(now, params) else { return };
        self.transmitter.send_control(&Chunk::Params(params));
        if let Some((source, destination)) = self.config.flow {
            self.transmitter.send_control(&Chunk::Flow(source, destination));
            self.transmitter.send_control(&Chunk::Sample(&self.streams.sample()));
        }
        if self.large.numbers_fragments {
            self.transmitter.send_control(&Chunk::Fragments);
        }
        self.transmitter.send_starts(starts);
    }

    /// Whether an agent packet claims to be this sender's.
    pub(crate) fn has_written(&self, packet: &[u8]) -> bool {
        claimed_session(packet) == Some(self.session.id)
    }

    /// How many media packets it holds.
    pub(crate) fn held_packets(&self) -> usize {
        self.pacer.len() + self.shedder.held_packets()
    }

    /// Sends or sheds the held media packets whose turn has come.
    fn drain_pacer(&mut self, now: Time) {
        while is_due(self.pacer.deadline(self.estimate().latency), now)
            && let Some(queued) =
                self.pacer.pop(now, &self.streams.video().frames.shape, self.estimator.estimate())
        {
            let packet = queued.leaving_at(now);
            if queued.is_shed {
                self.transmitter.stats.shed += 1;
                self.streams.skip(&packet);
            } else {
                self.send_held(&packet);
            }
            self.pacer.recycle(queued);
        }
    }

    /// Sends the video that the link has room for, and tells the receiver of what has been shed.
    fn drain_shedder(&mut self, now: Time) {
        let shed_before = self.transmitter.stats.shed_frames;
        while let Some(mut queued) =
            self.shedder.pop(now, self.estimator.estimate(), &mut self.transmitter.stats)
        {
            let is_shed = queued.is_shed;
            if is_shed {
                self.streams.skip(&queued.leaving_at(now));
            } else {
                queued.class = self.config.marks.class_for(queued.class, queued.label.importance);
                self.send_held(&queued.leaving_at(now));
            }
            self.shedder.recycle(queued);
            // The notice of the gap must leave ahead of the next frame, or the receiver would take the gap for loss.
            if is_shed && !self.shedder.is_closing() {
                break;
            }
        }
        if self.transmitter.stats.shed_frames > shed_before && self.shedder.awaits_key_frame() {
            self.rate_control.on_reference_lost(now);
        }
    }

    fn send_held(&mut self, packet: &MediaPacket<'_>) {
        self.transmitter.send_media(packet.at, packet.stream.channel, packet.datagram);
        self.estimator.on_media_sent(packet.at, packet.datagram.bytes.len() + self.config.header_bytes());
        self.streams.record(packet, self.estimator.estimate());
    }
}
