//! The one entry point: a stream's datagrams in, labels and frames out.

use core::time::Duration;

use crate::codec::Codec;
use crate::content::{Content, Transport};
use crate::dependency::Dependency;
use crate::frame::{FrameSummary, Label};
use crate::framer::Framer;
use crate::hints::Hints;
use crate::layout::Layout;
use crate::plain::PlainStream;
use crate::rtp::Rtp;
use crate::rtp_stream::RtpStream;
use crate::structure::Structure;
use crate::ts::Demuxer;

/// Follows one stream: the packets of one SSRC, or all the datagrams of a flow that are not RTP.
///
/// Times are from any origin. Each method that takes `on_frame` calls it for every frame that has ended.
#[derive(Clone, Debug)]
pub struct Classifier {
    hints: Hints,
    rtp: Option<RtpStream>,
    plain: PlainStream,
    framer: Framer,
}

impl Classifier {
    /// A classifier that has seen nothing.
    pub fn new(hints: Hints) -> Self {
        Self { rtp: None, plain: PlainStream::new(hints.codec), framer: Framer::default(), hints }
    }

    /// Takes the next packet of an RTP stream.
    #[inline]
    pub fn on_rtp(&mut self, now: Duration, rtp: &Rtp<'_>, mut on_frame: impl FnMut(FrameSummary)) -> Label {
        self.framer.new_frames = 0;
        let payload_type = rtp.payload_type();
        // Parity or telephone events may share the SSRC. A change of codec changes the payload type for good.
        if let Some(stream) = &mut self.rtp
            && stream.payload_type != payload_type
        {
            if !stream.on_other_payload_type() {
                return Label::UNKNOWN;
            }
            self.rtp = None;
        }
        let stream = self.rtp.get_or_insert_with(|| RtpStream::new(payload_type, &self.hints));
        stream.classify(now, rtp, &mut self.framer, &mut on_frame)
    }

    /// Takes the next datagram of a stream that is not RTP.
    pub fn on_datagram(
        &mut self,
        now: Duration,
        datagram: &[u8],
        mut on_frame: impl FnMut(FrameSummary),
    ) -> Label {
        self.framer.new_frames = 0;
        self.plain.classify(now, datagram, &mut self.framer, &mut on_frame)
    }

    /// Whether this packet, of another SSRC in the flow, is a retransmission of one of ours.
    pub fn is_repeated_by(&self, other: &Rtp<'_>) -> bool {
        self.rtp
            .as_ref()
            .is_some_and(|stream| stream.payload_type != other.payload_type() && stream.is_repeated_by(other))
    }

    /// Takes note that the latest packet was a retransmission of another stream's.
    pub fn note_repeat(&mut self) {
        if let Some(stream) = &mut self.rtp {
            stream.heuristics.note_retransmission();
        }
    }

    /// Ends the open frame, as at the end of a file.
    pub fn finish(&mut self, mut on_frame: impl FnMut(FrameSummary)) {
        self.framer.end(&mut on_frame);
    }

    /// Forgets the frames and keeps what it has detected, so that a second pass reads a file from its first frame.
    pub fn rewind(&mut self) {
        self.framer = Framer::default();
        if let Some(stream) = &mut self.rtp {
            stream.rewind();
        }
        self.plain.rewind();
    }

    /// What carries the stream.
    pub fn transport(&self) -> Transport {
        self.rtp.as_ref().map_or_else(|| self.plain.transport(), RtpStream::transport)
    }

    /// What the stream carries.
    pub fn content(&self) -> Content {
        self.rtp.as_ref().map_or_else(|| self.plain.content(), RtpStream::content)
    }

    /// The video's codec, once it is proven or declared.
    pub fn codec(&self) -> Option<Codec> {
        self.rtp.as_ref().map_or_else(|| self.plain.codec(), RtpStream::codec)
    }

    /// The payload type of an RTP stream.
    pub fn payload_type(&self) -> Option<u8> {
        self.rtp.as_ref().map(|stream| stream.payload_type)
    }

    /// How often the continuity counter of a transport stream's video has shown a loss.
    pub fn continuity_breaks(&self) -> Option<u64> {
        self.demuxer().map(Demuxer::continuity_breaks)
    }

    /// A classifier for the video with this index, if the stream is MPEG-TS and has so many. This one has the first.
    pub fn for_video(&self, index: usize) -> Option<Self> {
        self.demuxer().filter(|demuxer| index < demuxer.video_count())?;
        let mut other = Self { framer: Framer::default(), ..self.clone() };
        other.rtp.as_mut().map_or(&mut other.plain.ts, |stream| &mut stream.ts).as_mut()?.follow(index);
        Some(other)
    }

    /// Whether frame boundaries come from headers. Otherwise they are only guessed from timing.
    pub fn has_frames(&self) -> bool {
        self.rtp.as_ref().map_or_else(|| self.plain.has_frames(), RtpStream::has_frames)
    }

    /// Whether its frames can be read, and taken out one by one.
    pub fn is_separable(&self) -> bool {
        self.framer.is_separable()
            && self.rtp.as_ref().map_or_else(|| self.plain.is_readable(), RtpStream::is_readable)
    }

    /// How frames lie in the latest datagram, if it is part of such a stream. `rtp` is that datagram, if it is RTP.
    pub fn layout(&self, rtp: Option<&Rtp<'_>>) -> Option<Layout> {
        let layout = match rtp {
            Some(rtp) => self.rtp.as_ref()?.layout(rtp, self.framer.new_frames),
            None => self.plain.layout(self.framer.new_frames),
        };
        layout.filter(|_| self.framer.is_separable())
    }

    /// What the open frame needs and is needed for, or the frame that many before it, as far as headers have shown.
    pub fn dependency(&self, age: usize) -> Option<Dependency> {
        self.framer.dependency(age)
    }

    /// The group of pictures and the frame sizes so far.
    pub fn structure(&self) -> &Structure {
        &self.framer.structure
    }

    fn demuxer(&self) -> Option<&Demuxer> {
        self.rtp.as_ref().map_or(&self.plain.ts, |stream| &stream.ts).as_deref()
    }
}
