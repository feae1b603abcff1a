//! What each role has done, for the operator.

use core::time::Duration;

use crate::wire::Rejection;

/// A sender's counts since its start. Bytes include the IP and UDP headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SenderStats {
    /// Media packets.
    pub sources: u64,
    /// Their bytes.
    pub source_bytes: u64,
    /// Media packets that got no repair, as the receiver takes neither their IP fragments nor, past
    /// [`LARGEST_PROTECTED`](crate::LARGEST_PROTECTED), their pieces.
    pub too_large: u64,
    /// Media packets that this host dropped for lack of room.
    pub local_drops: u64,
    /// RTP packets that never came from the camera, while a receiver was heard.
    pub missing: u64,
    /// Media packets that were shed. They are in `sources` too.
    pub shed: u64,
    /// Frames that [shedding](crate::SenderConfig::shed) dropped.
    pub shed_frames: u64,
    /// Blocks or windows that the policy decided on.
    pub blocks: u64,
    /// Coded repair symbols sent.
    pub repair_symbols: u64,
    /// Media packets sent again after a NACK.
    pub resent: u64,
    /// Repair that the overhead cap held back.
    pub capped: u64,
    /// All packets added to the flow: repair, announcements, probes and media packets sent again.
    pub added_packets: u64,
    /// Their bytes.
    pub added_bytes: u64,
    /// Packets from receivers.
    pub feedback_packets: u64,
    /// Their bytes.
    pub feedback_bytes: u64,
    /// NACKs among them.
    pub requests: u64,
    /// The player's replies that came only by a repeat.
    pub mended_replies: u64,
    /// Those that were dropped, as they came after the budget.
    pub late_replies: u64,
    /// Media packets that a standard format cannot cover, as they are not of its one RTP stream.
    pub not_rtp: u64,
    /// Packets of a standard format that exceed the MTU.
    pub oversized: u64,
    /// Agent packets that had to be dropped.
    pub rejected: Rejections,
}

/// A receiver's counts since its start.
///
/// Every media packet that the link should have carried ends as either `delivered` or `lost`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReceiverStats {
    /// The IP bytes of `received`.
    pub received_bytes: u64,
    /// The IP bytes of the agent packets that came from the link.
    pub added_bytes: u64,
    /// Datagrams from the link that were not agent packets, copies included.
    pub received: u64,
    /// Media packets handed on.
    pub delivered: u64,
    /// Those of them that the link lost, and that were recovered by FEC or retransmission.
    pub mended: u64,
    /// Media packets that stayed lost.
    pub lost: u64,
    /// Datagrams dropped because later ones had been handed on.
    pub late: u64,
    /// Datagrams dropped as copies.
    pub duplicates: u64,
    /// RTP packets that the sending agent shed, or that were missing before it. They are not in `lost`.
    pub never_sent: u64,
    /// Packets that were missing before the sending agent. In MPEG-TS each run counts once.
    pub missing: u64,
    /// Frames of video that were whole by their deadline, with all that they depend on.
    pub frames_on_time: u64,
    /// Those that were whole only later.
    pub frames_late: u64,
    /// Those that lacked a part of their own or of a reference. The number of frames that were lost whole is an estimate.
    pub frames_broken: u64,
    /// The time for which late and broken frames should have been shown.
    pub frozen: Duration,
    /// Recovered datagrams dropped because they failed their check.
    pub failed_checks: u64,
    /// Repair packets from the link.
    pub repair_packets: u64,
    /// The time that delivered packets spent waiting, all added up. A recovered one counts from when it was missed.
    pub waited: Duration,
    /// The longest such wait.
    pub longest_wait: Duration,
    /// Reports and NACKs sent.
    pub feedback_packets: u64,
    /// Their IP bytes.
    pub feedback_bytes: u64,
    /// Times that one of the player's replies was sent again.
    pub repeated_replies: u64,
    /// Agent packets that had to be dropped.
    pub rejected: Rejections,
}

impl ReceiverStats {
    pub(crate) fn add(&mut self, other: &Self) {
        self.received_bytes += other.received_bytes;
        self.added_bytes += other.added_bytes;
        self.received += other.received;
        self.delivered += other.delivered;
        self.mended += other.mended;
        self.lost += other.lost;
        self.late += other.late;
        self.duplicates += other.duplicates;
        self.never_sent += other.never_sent;
        self.missing += other.missing;
        self.frames_on_time += other.frames_on_time;
        self.frames_late += other.frames_late;
        self.frames_broken += other.frames_broken;
        self.frozen += other.frozen;
        self.failed_checks += other.failed_checks;
        self.repair_packets += other.repair_packets;
        self.waited += other.waited;
        self.longest_wait = self.longest_wait.max(other.longest_wait);
        self.feedback_packets += other.feedback_packets;
        self.feedback_bytes += other.feedback_bytes;
        self.repeated_replies += other.repeated_replies;
        self.rejected.add(&other.rejected);
    }

    /// The share of media packets that did not cross the link by themselves.
    pub fn link_loss(&self) -> f64 {
        (self.mended + self.lost) as f64 / (self.delivered + self.lost).max(1) as f64
    }

    /// The IP bytes of the media packets that did. A retransmission looks like any of them, so this goes by their mean size.
    pub fn direct_bytes(&self) -> f64 {
        self.received_bytes as f64 / self.received.max(1) as f64 * (self.delivered - self.mended) as f64
    }

    /// The share of media packets that stayed lost.
    pub fn residual_loss(&self) -> f64 {
        self.lost as f64 / (self.delivered + self.lost).max(1) as f64
    }
}

/// Counts the agent packets that an agent had to drop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rejections {
    /// Cut short, corrupted, or sent to the wrong kind of agent.
    pub malformed: u64,
    /// In a version of the format that this release does not speak.
    pub wrong_version: u64,
    /// Sealed with another key, or with none where one is set, or the other way round.
    pub wrong_key: u64,
    /// In the clear where encryption is set, or the other way round. Media in the clear counts too.
    pub wrong_encryption: u64,
    /// Authentic, but seen before.
    pub replayed: u64,
    /// The version of the latest such packet.
    pub their_version: Option<u8>,
}

impl Rejections {
    pub(crate) fn add(&mut self, other: &Self) {
        self.malformed += other.malformed;
        self.wrong_version += other.wrong_version;
        self.wrong_key += other.wrong_key;
        self.wrong_encryption += other.wrong_encryption;
        self.replayed += other.replayed;
        self.their_version = other.their_version.or(self.their_version);
    }

    pub(crate) fn count(&mut self, rejection: Rejection) {
        match rejection {
            Rejection::Malformed => self.malformed += 1,
            Rejection::Key => self.wrong_key += 1,
            Rejection::Encryption => self.wrong_encryption += 1,
            Rejection::Replay => self.replayed += 1,
            Rejection::OtherSender => {}
            Rejection::Version(theirs) => {
                self.wrong_version += 1;
                self.their_version = Some(theirs);
            }
        }
    }
}
