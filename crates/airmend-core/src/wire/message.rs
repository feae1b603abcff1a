//! What agents tell each other, as plain values.

use core::ops::RangeInclusive;
use core::time::Duration;

use super::piece::LargeDatagrams;
use crate::fec::Fingerprint;
use crate::io::{PathId, PathRole};
use crate::model::GILBERT_STATES;
use crate::ring::{widen16, widen32};
use crate::time::ms;

/// The latency budgets that an agent may have.
pub(crate) const LATENCY_RANGE: RangeInclusive<Duration> = ms(1)..=ms(5000);

/// The most RTP streams in a channel. Further ones are carried as announced datagrams.
pub(crate) const MAX_RTP_STREAMS: usize = 8;

/// The most ports that one flow carries. Each is a *channel*, with streams of its own.
pub const MAX_CHANNELS: usize = 64;
/// The most videos of a flow that are waited for and shed.
pub(crate) const MAX_VIDEOS: usize = 16;
/// The most copies of a media packet that one answer to a NACK holds.
pub(crate) const MAX_COPIES: usize = 5;

/// A numbered sequence of media packets within a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StreamId {
    pub channel: u8,
    /// RTP is numbered by its sequence numbers. All else has no SSRC, and is numbered by announcements.
    pub ssrc: Option<u32>,
}

impl StreamId {
    pub fn announced(channel: u8) -> Self {
        Self { channel, ssrc: None }
    }

    pub fn rtp(channel: u8, ssrc: u32) -> Self {
        Self { channel, ssrc: Some(ssrc) }
    }

    pub fn is_announced(self) -> bool {
        self.ssrc.is_none()
    }

    /// Widens a number from the wire. The agents agree on only the low 16 bits of an RTP number.
    pub fn widen(self, number: u32, near: u64) -> u64 {
        if self.is_announced() { widen32(number, near) } else { widen16(number as u16, near) }
    }
}

/// Some of a flow's streams.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct StreamSet([Option<StreamId>; MAX_VIDEOS]);

impl StreamSet {
    pub fn iter(&self) -> impl Iterator<Item = StreamId> {
        self.0.iter().map_while(|stream| *stream)
    }

    pub fn contains(&self, stream: StreamId) -> bool {
        self.iter().any(|member| member == stream)
    }
}

impl FromIterator<StreamId> for StreamSet {
    fn from_iter<I: IntoIterator<Item = StreamId>>(streams: I) -> Self {
        let mut streams = streams.into_iter().fuse();
        Self(core::array::from_fn(|_| streams.next()))
    }
}

/// The first packet of a stream that has only just begun.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Start {
    pub stream: StreamId,
    pub first: u32,
    pub fingerprint: Fingerprint,
}

/// The fingerprints in a sample. At 10% loss, the other end then lacks them all once in ten thousand times.
pub(crate) const SAMPLE_SIZE: usize = 4;

/// Why some numbers will not come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum GapCause {
    /// They never went on the link, so they are not its loss.
    NeverSent,
    /// They went on the link and will get no more repair.
    Abandoned,
}

/// How the sender wants its receivers to behave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SessionParams {
    /// The session of the receiver that it last heard, or zero.
    pub heard: u32,
    /// The latency budget that it works to.
    pub latency: Duration,
    /// Zero if unknown.
    pub round_trip: Duration,
    pub report_interval: Duration,
    /// How long to leave a gap to FEC before the first NACK.
    pub nack_delay: Duration,
    /// The span of a further, random wait.
    pub nack_jitter: Duration,
    /// How often to NACK one gap before its deadline. Zero forbids NACKs.
    pub nack_tries: u8,
    pub group: bool,
    /// Whether reports should tell the lengths of runs of loss.
    pub wants_runs: bool,
    /// Whether feedback should tell when each packet arrived.
    pub wants_arrivals: bool,
    /// Whether a packet's time in the link's queue shortens its wait behind a gap. It suits a sender that never repairs late.
    pub counts_queueing: bool,
    /// Whether the sender leaves out the probe after a frame, so that the receiver should watch for a missing marker.
    pub withholds_probes: bool,
    /// Whether the sender takes the player's replies in agent packets, and so has them mended.
    pub mends_replies: bool,
    /// Whether it sheds frames, so that a gap that was never sent is no loss before it.
    pub sheds: bool,
    /// Whether the camera has just ended a pause, so that the link is not blamed for that.
    pub follows_pause: bool,
    /// The streams that are held for longer than the budget behind a gap, and for how long.
    pub video: StreamSet,
    pub max_wait: Duration,
}

impl SessionParams {
    /// NACKs for one stream come no closer together than this, about the airtime of one packet at a low rate.
    pub const MIN_NACK_SPACING: Duration = Duration::from_micros(400);

    /// A player is taken to wait this much longer than the budget: one frame at 25 a second.
    pub const PLAYOUT_MARGIN: Duration = ms(40);

    /// Both agents watch the tails of frames for this long after a NACK. A stream of 30 packets a second that loses 5%
    /// sends the next within that, 99 times in 100.
    pub const LOSS_MEMORY: Duration = ms(3000);

    /// After a longer pause than this, a receiver watches the tail of a frame whether or not the link loses packets.
    pub fn sparse_pause(latency: Duration) -> Duration {
        latency / 2
    }

    /// The same with no stream held for longer than the budget.
    pub fn without_wait(self) -> Self {
        Self { video: StreamSet::default(), max_wait: Duration::ZERO, ..self }
    }

    /// How much of its budget a packet has spent by waiting this long in the link's queue.
    pub fn overdue(&self, queued: Duration) -> Duration {
        if self.counts_queueing { queued.saturating_sub(Self::PLAYOUT_MARGIN) } else { Duration::ZERO }
    }

    /// The time between NACKs for one gap, once it is urgent.
    ///
    /// The tries are spread over a third to three fifths of the time in which an answer can still come. Within that they
    /// leave four further rounds if they can, and take at least one. A lone receiver seldom waits much longer than an answer would take.
    pub fn nack_interval(&self) -> Duration {
        let answered_by = self.answer_time();
        if self.group {
            return answered_by;
        }
        let tries = u32::from(self.nack_tries.max(3));
        let spare = self.latency.saturating_sub(self.round_trip);
        let span = spare.saturating_sub(4 * self.round_trip).max(self.round_trip);
        let spread = span.clamp(spare / 3, spare * 3 / 5) / tries;
        spread.min(answered_by.max(spread / 3)).max(Self::MIN_NACK_SPACING)
    }

    /// The same for a gap or a probe of this age. Most first tries get through, so while there is time to spare, each waits
    /// for its answer.
    pub fn repeat_interval(&self, age: Duration) -> Duration {
        let unhurried = self.unhurried_time().saturating_sub(age);
        self.nack_interval().max(self.answer_time().min(unhurried))
    }

    /// For how long a gap is not yet urgent.
    pub fn unhurried_time(&self) -> Duration {
        self.latency.saturating_sub(self.round_trip) / 4
    }

    fn answer_time(&self) -> Duration {
        self.round_trip * 5 / 4 + ms(1)
    }
}

/// What a receiver has seen. The counts run from the start of its session, and wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Report {
    /// The session of the sender that it last heard, or zero.
    pub heard: u32,
    pub latency: Duration,
    /// The stamp of the sender's latest packet.
    pub echo: u32,
    /// How long ago that packet arrived.
    pub echo_age: Duration,
    /// How much sooner than that packet the quickest one since the last report crossed the link.
    pub echo_excess: Duration,
    pub expected: u32,
    /// Media packets that did not arrive by themselves.
    pub lost: u32,
    /// Runs of those.
    pub bursts: u32,
    /// Media packets that stayed lost.
    pub residual: u32,
    /// Runs of two losses or more, of three or more, and so on, if the sender wants them.
    pub longer_runs: Option<[u16; GILBERT_STATES - 1]>,
}

/// What one end has been told about the wait for a lost reference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct WaitSetting {
    /// Nothing if the user has left it to the default.
    pub given: Option<Duration>,
    /// Whether streams that cannot be recognised are video.
    pub declares_video: bool,
    /// Whether its latency budget is only the default, and so yields to one that the other end was given.
    pub has_default_latency: bool,
}

/// What a receiver adds to each report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Delivery {
    pub wait: WaitSetting,
    pub large: LargeDatagrams,
    /// How long gaps have lately taken to fill by themselves.
    pub reordering: Duration,
    /// The IP bytes of all that has come from the sender. The count wraps.
    pub bytes: u32,
}

/// A negative acknowledgement: one number for each symbol that a receiver lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Nack<'a> {
    pub stream: StreamId,
    /// The counter of the sender's latest packet, which shows what was still in flight.
    pub seen: u32,
    /// The receiver knows, of every number before this, whether it arrived.
    pub accounted: u32,
    /// It wants announcements again from `accounted` on.
    pub wants_announcement: bool,
    /// The packet before `accounted` is not the last of its frame, and the next is overdue.
    pub lacks_tail: bool,
    pub first: u32,
    /// Bit `i` asks for `first + i`. Each byte's high bit comes first.
    pub bitmap: &'a [u8],
}

impl Nack<'_> {
    /// The offsets from `first` that are asked for.
    pub fn offsets(&self) -> impl Iterator<Item = u64> {
        (0..self.bitmap.len() * 8)
            .filter(|bit| self.bitmap[bit / 8] << (bit % 8) & 0x80 != 0)
            .map(|bit| bit as u64)
    }
}

/// A datagram from the player, or a part of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Reply<'a> {
    pub data: Data<'a>,
    /// How long before the packet's stamp the player sent it.
    pub age: Duration,
    pub is_repeat: bool,
}

/// Which replies have come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ReplyAck {
    /// The session of the receiver that sent them.
    pub heard: u32,
    /// All before this have been delivered or given up.
    pub released: u32,
    /// Bit `i` says that `newest - i` has come.
    pub newest: u32,
    pub arrived: u64,
    /// Whether one has come only by its repeat.
    pub needed_repeat: bool,
}

/// A viewer's call to a serving sender. The answer is the same with another cookie, and so no larger.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Call {
    /// The session and the counter of the call's own packet.
    pub caller: u32,
    pub turn: u32,
    pub path: PathId,
    /// The roles of the viewer's further paths.
    pub roles: [Option<PathRole>; PathId::LIMIT - 1],
    /// What the latest answer on this path has said. Only a viewer that gets what is sent to its address can know it.
    pub cookie: u64,
    /// The viewer is leaving or, in an answer, the sender has no room for it.
    pub is_over: bool,
}

/// Which piece of a datagram a frame holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Part {
    pub index: u8,
    pub count: u8,
}

impl Part {
    pub const WHOLE: Self = Self { index: 0, count: 1 };
}

/// A datagram, or a part of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Data<'a> {
    /// Its place among all paths' data. A copy has the same.
    pub number: u32,
    /// How many numbers before it may still come by another path. Those missing before that are lost.
    pub awaited: u16,
    /// Whether another path has it too. It is then of use only if it follows on without a gap, and says nothing of losses.
    pub is_spare: bool,
    pub part: Part,
    pub bytes: &'a [u8],
}
