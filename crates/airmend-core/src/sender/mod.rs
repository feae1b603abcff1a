//! The sending agent for one flow.

mod announcer;
mod budget;
mod congestion;
mod delay;
mod emitter;
mod eye;
mod gaps;
mod gate;
mod history;
mod loss;
mod monitor;
mod peers;
mod radio;
mod segment;
mod stats;
mod stream;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::{Classifier, Content, Rtp};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg32;

use self::emitter::{Emitter, Sink};
use self::gate::{Gate, Parcel};
use self::history::Passing;
pub(crate) use self::history::Sent;
use self::monitor::Monitor;
pub use self::monitor::Signals;
pub use self::radio::RadioSample;
pub use self::stats::SenderStats;
use self::stream::{Setting, Stream};
use crate::config::SMALLEST_MTU;
use crate::parity::ParityEncoder;
use crate::probation::{MAX_RTP_STREAMS, Probation, Verdict};
use crate::source::{self, Datagram, Fingerprint, LARGEST_PROTECTED};
use crate::store::Store;
use crate::time::{earliest, is_due, ms};
use crate::wire::{Chunk, Packet, Rejection, Role, StreamId, Terms};
use crate::{Config, ConfigError, Format, Matrix, Path, Reason, Time};

/// How often the terms are repeated while sources flow. Unanswered, this is the hello.
const TERMS_INTERVAL: Duration = ms(1000);

/// A report is answered unless a packet of ours went out this recently: the next report needs one to time.
/// On a full link even these are made rarer.
const HEARTBEAT: Duration = ms(50);

/// Terms go out each second while sources flow, so an honest echo is younger than this.
const FRESH_MICROS: u32 = 8_000_000;

/// Adds repair to a flow.
///
/// The caller sends each source on by itself, at once and unchanged, and shows it to
/// [`on_source`](Self::on_source). Everything that airmend adds comes out of [`poll`](Self::poll), so
/// sources always go first.
#[derive(Debug)]
pub struct Sender {
    config: Config,
    /// The announced stream, then the RTP streams.
    streams: Vec<Stream>,
    probation: Probation,
    gate: Gate,
    /// With a standard format, this does the coding, and the streams only classify.
    parity: Option<Box<ParityEncoder>>,

    /// The session of the latest receiver to say hello.
    greeted: u32,
    store: Store,
    monitor: Monitor,
    emitter: Emitter,
    stats: SenderStats,
    /// The terms last sent, and when.
    told: Option<(Terms, Time)>,
    /// Set when something came in that `poll` has not yet seen.
    news: Option<Time>,
    owes_terms: bool,
}

impl Sender {
    /// A sender that has seen nothing. The seed must differ from one start to the next.
    pub fn new(config: Config, seed: u64) -> Result<Self, ConfigError> {
        config.check()?;
        let session = Pcg32::seed_from_u64(seed).random_range(1..=u32::MAX);
        Ok(Self {
            streams: alloc::vec![Stream::announced(&config.hints)],
            probation: Probation::default(),
            gate: Gate::new(&config),
            parity: (config.format != Format::Native).then(Box::default),
            greeted: 0,
            store: Store::default(),
            monitor: Monitor::new(&config),
            emitter: Emitter::new(session, &config),
            stats: SenderStats::default(),
            told: None,
            news: None,
            owes_terms: false,
            config,
        })
    }

    /// Takes note of a source that the caller has sent.
    pub fn on_source(&mut self, now: Time, source: Datagram<'_>) {
        let (index, passing) = self.look_at(now, source);
        self.count_sent(now, source);
        let signals = self.monitor.signals();
        match &mut self.parity {
            Some(parity) => parity.on_source(
                now,
                source,
                passing.label.importance,
                &self.config,
                signals,
                &mut self.stats,
            ),
            None => self.streams[index].record(&passing, signals.latency, &mut self.store),
        }
    }

    /// Takes over a source, where the settings [alter sources](Config::alters_sources).
    ///
    /// Unless it is shed, it comes out of [`poll`](Self::poll). There it differs from packets of ours by
    /// [`is_own_packet`](crate::is_own_packet).
    pub fn take_source(&mut self, now: Time, source: Datagram<'_>) {
        let (index, Passing { fingerprint, label, .. }) = self.look_at(now, source);
        let stream = &self.streams[index];
        let video = (index == self.video_index()).then_some(&stream.eye.shape);
        self.gate.admit(now, source, (stream.id(), fingerprint, label), video, self.monitor.signals());
    }

    /// Has the next [`poll`](Self::poll) send every source that it still holds, as before an exit.
    pub fn finish(&mut self) {
        self.parity.iter_mut().for_each(|parity| parity.finish());
        self.gate.open();
    }

    /// Takes note that this host dropped a source for lack of room. More repair would not help with that.
    pub fn on_local_drop(&mut self, now: Time) {
        self.stats.local_drops += 1;
        self.monitor.on_local_drop(now);
    }

    /// Lowers the MTU, when the path turns out to carry less. It stays at 576 or more.
    pub fn lower_mtu(&mut self, mtu: usize) {
        self.config.mtu = mtu.clamp(SMALLEST_MTU, self.config.mtu);
        self.emitter.outbox.set_mtu(self.config.mtu);
    }

    /// Its settings.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Takes a reading of how many packets wait in the caller's own socket or queueing discipline.
    pub fn on_backlog(&mut self, now: Time, packets: f64) {
        self.monitor.on_backlog(now, packets);
    }

    /// Takes a reading from the radio. While readings come, they outrank reports.
    pub fn on_radio(&mut self, now: Time, sample: RadioSample) {
        self.monitor.on_radio(now, sample);
    }

    /// Takes a packet of ours from a receiver, or with a standard format a player's RTCP. Returns whether it was of use.
    pub fn on_feedback(&mut self, now: Time, datagram: &[u8]) -> bool {
        if let Some(parity) = &mut self.parity {
            let is_report = parity.on_rtcp(now, datagram);
            self.stats.feedback_packets += u64::from(is_report);
            return is_report;
        }
        let is_keyed = self.config.key.is_some();
        let parsed = Packet::parse(datagram, Role::Receiver, self.config.key.as_ref());
        let packet = match parsed.and_then(|packet| {
            if is_keyed && !self.monitor.is_fresh(&packet.header) {
                Err(Rejection::Replay)
            } else {
                Ok(packet)
            }
        }) {
            Ok(packet) => packet,
            Err(rejection) => {
                self.stats.rejected.count(rejection);
                // The other agent learns of a mismatch only from a packet of ours.
                if matches!(rejection, Rejection::Key | Rejection::Version(_))
                    && self.told.is_none_or(|(_, at)| now - at >= TERMS_INTERVAL)
                {
                    (self.owes_terms, self.news) = (true, Some(now));
                }
                return false;
            }
        };
        self.stats.feedback_packets += 1;
        self.stats.feedback_bytes += (datagram.len() + self.config.header_bytes()) as u64;
        self.news = Some(now);
        for chunk in packet.chunks() {
            match chunk {
                Chunk::Report(report) => {
                    let met = report.heard == self.emitter.session();
                    // With a key, a report counts only if it echoes a recent stamp of ours, which no recording can.
                    if !is_keyed || met && now.stamp().wrapping_sub(report.echo) < FRESH_MICROS {
                        self.monitor.on_report(now, &packet.header, &report, met);
                    }
                    self.greeted = packet.header.session;
                    let met = met && self.monitor.terms().heard == packet.header.session;
                    let heartbeat = HEARTBEAT.div_f64(self.monitor.signals().headroom.max(0.1));
                    self.owes_terms |= !met || now - self.emitter.last_sent() > heartbeat;
                }
                Chunk::Request(request) if self.monitor.on_request(&packet.header) => {
                    self.stats.requests += 1;
                    self.monitor.update(now);
                    let setting = setting(now, &self.config, &self.monitor, &self.emitter);
                    if let Some(stream) = self.streams.iter_mut().find(|stream| stream.id() == request.stream)
                    {
                        stream.on_request(&setting, &request);
                    }
                }
                _ => {}
            }
        }
        true
    }

    /// Hands to `send` all that is due by now.
    pub fn poll(&mut self, now: Time, mut send: impl FnMut(Datagram<'_>)) {
        let has_news = self.news.take().is_some();
        self.monitor.update(now);
        if self.parity.is_some() {
            return;
        }
        self.release(now, &mut send);
        let protecting = self.monitor.signals().protecting;
        let terms = (has_news && (protecting || self.owes_terms || self.config.path != Path::Shared))
            .then(|| self.fresh_terms(now));

        let setting = setting(now, &self.config, &self.monitor, &self.emitter);
        let mut sink = Sink::new(now, &mut self.emitter, &mut self.stats, &mut send);
        if let Some(terms) = terms.flatten() {
            sink.control(&Chunk::Terms(terms));
            self.config
                .flow
                .into_iter()
                .for_each(|(source, destination)| sink.control(&Chunk::Flow(source, destination)));
        }
        for stream in &mut self.streams {
            if protecting { stream.serve(&setting, &mut sink) } else { stream.rest() }
        }
        sink.flush();
    }

    /// With a standard [`Format`], call this after each [`poll`](Self::poll). It hands to `send` the parity that is
    /// due, and how far its port lies above the stream's.
    pub fn poll_parity(&mut self, now: Time, mut send: impl FnMut(u16, Datagram<'_>)) {
        let Self { parity: Some(parity), config, stats, emitter: Emitter { budget, .. }, .. } = self else {
            return;
        };
        parity.poll(now, config, stats, |port, packet, stats| {
            let ip_bytes = packet.bytes.len() + config.header_bytes();
            if ip_bytes > budget.balance() {
                return stats.capped += 1;
            }
            budget.spend(ip_bytes);
            (stats.repair_symbols, stats.added_packets) = (stats.repair_symbols + 1, stats.added_packets + 1);
            stats.added_bytes += ip_bytes as u64;
            stats.oversized += u64::from(ip_bytes > config.mtu);
            send(port, packet);
        });
    }

    /// The matrix of SMPTE 2022-1, once it is chosen.
    pub fn matrix(&self) -> Option<Matrix> {
        self.parity.as_ref()?.matrix()
    }

    /// When [`poll`](Self::poll) is next needed. An idle sender needs no waking.
    pub fn deadline(&self) -> Option<Time> {
        let latency = self.monitor.signals().latency;
        self.news.or_else(|| {
            earliest(self.streams.iter().map(|stream| stream.deadline(latency)).chain([
                self.gate.deadline(latency),
                self.parity.as_ref().and_then(|parity| parity.deadline()),
            ]))
        })
    }

    /// The counts since the start.
    pub fn stats(&self) -> &SenderStats {
        &self.stats
    }

    /// What it believes about the link.
    pub fn signals(&self) -> &Signals {
        self.monitor.signals()
    }

    /// Why it sends the repair that it does.
    pub fn reason(&self) -> Reason {
        match &self.parity {
            Some(parity) => parity.reason(&self.config, self.signals()),
            None => Reason::of(&self.config, self.signals()),
        }
    }

    /// The share of packets that the link loses, if the radio or a receiver has shown it.
    pub fn link_loss(&self) -> Option<f64> {
        let signals = self.signals();
        match &self.parity {
            Some(parity) => parity.measured_loss(),
            None => {
                (signals.receivers > 0 || signals.attempt_loss.is_some()).then_some(signals.measured_loss)
            }
        }
    }

    /// The classifier of the flow's video, or of its first stream if none is known to be video.
    pub fn video(&self) -> &Classifier {
        &self.streams[self.video_index()].eye.classifier
    }

    /// The bytes that it holds in datagram buffers.
    pub fn buffered_bytes(&self) -> usize {
        self.store.bytes()
    }

    /// Counts and classifies a source, and finds its stream.
    fn look_at<'a>(&mut self, now: Time, source: Datagram<'a>) -> (usize, Passing<'a>) {
        let ip_bytes = source.bytes.len() + self.config.header_bytes();
        self.stats.sources += 1;
        self.stats.source_bytes += ip_bytes as u64;
        self.monitor.on_source(now, ip_bytes);
        self.news = Some(now);

        let fingerprint = source::fingerprint(source.bytes);
        let rtp = Rtp::parse(source.bytes);
        let index = rtp.and_then(|rtp| self.rtp_stream(now, &rtp, fingerprint)).unwrap_or(0);
        let rtp = rtp.filter(|_| index != 0);
        let label = self.streams[index].eye.look(now, source.bytes, rtp.as_ref());
        if rtp.is_some_and(|rtp| {
            self.streams.len() > 2
                && self.streams.iter().any(|other| other.eye.classifier.is_repeated_by(&rtp))
        }) {
            self.streams[index].eye.classifier.note_repeat();
        }
        (index, Passing { at: now, source, fingerprint, rtp, label, closes_block: None })
    }

    fn count_sent(&mut self, now: Time, source: Datagram<'_>) {
        self.stats.too_large += u64::from(source.bytes.len() > LARGEST_PROTECTED);
        self.emitter.budget.earn(now, source.bytes.len() + self.config.header_bytes());
    }

    /// Sends or sheds the held sources whose turn has come.
    fn release(&mut self, now: Time, send: &mut impl FnMut(Datagram<'_>)) {
        let latency = self.monitor.signals().latency;
        while self.gate.deadline(latency).is_some_and(|due| due <= now)
            && let Some(parcel) = self.gate.release(
                now,
                &self.streams[self.video_index()].eye.shape.clone(),
                self.monitor.signals(),
            )
        {
            let source = Datagram { bytes: &parcel.bytes, class: parcel.class };
            let index = self.streams.iter().position(|stream| stream.id() == parcel.stream).unwrap_or(0);
            let (rtp, Parcel { fingerprint, label, closes_block, .. }) =
                (Rtp::parse(source.bytes).filter(|_| index != 0), &parcel);
            if parcel.is_shed {
                self.stats.shed += 1;
                rtp.iter().for_each(|rtp| self.streams[index].skip(now, rtp, *fingerprint, parcel.class));
            } else {
                send(source);
                self.count_sent(now, source);
                let passing = Passing {
                    at: now,
                    source,
                    fingerprint: *fingerprint,
                    rtp,
                    label: *label,
                    closes_block: *closes_block,
                };
                self.streams[index].record(&passing, latency, &mut self.store);
            }
            self.gate.recycle(parcel);
        }
    }

    /// The stream that is known to be video or, failing that, the first that may be.
    fn video_index(&self) -> usize {
        let with = |content| {
            (1..self.streams.len())
                .chain([0])
                .find(|&index| self.streams[index].eye.classifier.content() == content)
        };
        with(Content::Video).or_else(|| with(Content::Unknown)).unwrap_or(0)
    }

    /// The terms, if the receivers should hear them now.
    fn fresh_terms(&mut self, now: Time) -> Option<Terms> {
        let terms = self
            .config
            .policy
            .terms(Terms { heard: self.greeted, ..self.monitor.terms() }, self.monitor.signals());
        let essence = |terms: Terms| {
            (
                terms.latency,
                terms.request_tries.checked_ilog2(),
                terms.request_delay.is_zero(),
                terms.report_interval.as_millis().ilog2(),
            )
        };
        let changed = self.told.is_none_or(|(told, _)| essence(told) != essence(terms));
        let stale = is_due(self.told.map(|(_, at)| at + TERMS_INTERVAL), now);
        if !(core::mem::take(&mut self.owes_terms) || changed || stale) {
            return None;
        }
        self.told = Some((terms, now));
        Some(terms)
    }

    /// The index of this packet's stream, if its SSRC has proved itself.
    fn rtp_stream(&mut self, now: Time, rtp: &Rtp<'_>, fingerprint: Fingerprint) -> Option<usize> {
        let id = StreamId::Rtp(rtp.ssrc());
        if let Some(index) = self.streams.iter().position(|stream| stream.id() == id) {
            return Some(index);
        }
        let Verdict::Proven(first) = self.probation.judge(rtp, fingerprint) else { return None };
        let latency = self.monitor.signals().latency;
        if self.streams.len() > MAX_RTP_STREAMS {
            let idle = (1..self.streams.len()).find(|&index| self.streams[index].is_idle(now, latency))?;
            self.streams.swap_remove(idle).close(&mut self.store);
        }
        let stream = Stream::rtp(id, &first, &self.streams[0], &self.config.hints, latency, &mut self.store);
        self.streams.push(stream);
        Some(self.streams.len() - 1)
    }
}

fn setting<'a>(now: Time, config: &'a Config, monitor: &'a Monitor, emitter: &Emitter) -> Setting<'a> {
    Setting { now, config, signals: monitor.signals(), reserve: emitter.budget.reserve() }
}
