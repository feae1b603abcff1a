//! The sending end of RIST's Simple Profile (VSF TR-06-1): RTP with an even SSRC, and RTCP on the next port.

use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::{Rtp, is_rtcp};
use rand::Rng;

use super::{self as rtcp, CompoundWriter, Echo, RIST_RETRANSMISSION, SenderInfo};

use super::ts_aligner::TsAligner;
use crate::format::rtp::{RTP_HEADER, RtpHeader, set_sequence};
use crate::format::selector::{Selection, StreamSelector};
use crate::io::{Datagram, TransmitKind};
use crate::stream::MPEG_TS;
use crate::stream::outbound::transmitter::Transmitter;
use crate::time::{Time, ms};

/// A receiver takes no media from a sender whose RTCP it has not had, so reports start before the stream does. The profile
/// wants them at most 100 ms apart.
const REPORT_INTERVAL: Duration = ms(90);

/// Echoes are answered no more often than this. librist asks ten times a second.
const ECHO_SPACING: Duration = ms(10);

/// After this much silence the camera may send another kind of stream.
const PAUSE: Duration = ms(2000);

/// What the camera sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Input {
    /// One packet with this SSRC. Any fourth datagram looks like RTP.
    MaybeRtp(u32),
    Rtp,
    /// MPEG-TS, or anything else that needs wrapping.
    Bare,
}

#[derive(Debug)]
pub(crate) struct RistSender {
    input: Option<(Input, Time)>,
    selector: StreamSelector,
    /// The header for the next bare datagram, with its timestamp as of the clock's origin.
    wrapping: RtpHeader,
    /// The camera's SSRC that goes as the one in `wrapping`.
    renamed: Option<u32>,
    writer: CompoundWriter,

    /// The selected stream's counts, and its newest timestamp with the time of that.
    sent: Option<(SenderInfo, Time)>,
    next_report: Time,
    next_echo: Time,
    /// Of the receivers that have been tried, only librist asks for echoes.
    is_heard_by_librist: bool,
    /// That of the selected stream.
    payload_type: u8,
    pub aligner: TsAligner,
}

/// A time on the 90 kHz clock of video and of MPEG-TS.
fn ticks(span: Duration) -> u32 {
    (span.as_micros() * 9 / 100) as u32
}

/// A null packet of MPEG-TS, to go just before a stream's first. librist 0.2 never delivers the first that it gets.
fn primer(first: &[u8], rtp: &Rtp<'_>) -> Vec<u8> {
    const NULL_HEADER: [u8; 4] = [0x47, 0x1f, 0xff, 0x10];
    let mut primer = [&[0x80, MPEG_TS], &first[2..RTP_HEADER], &NULL_HEADER, &[0xff; 184][..]].concat();
    set_sequence(&mut primer, rtp.sequence().wrapping_sub(1));
    primer
}

impl RistSender {
    pub fn new(rng: &mut impl Rng) -> Self {
        let ssrc = rng.random::<u32>() & !RIST_RETRANSMISSION;
        Self {
            input: None,
            selector: StreamSelector::default(),
            wrapping: RtpHeader {
                payload_type: MPEG_TS,
                sequence: rng.random(),
                timestamp: rng.random(),
                ssrc,
            },
            renamed: None,
            writer: CompoundWriter::new(ssrc),

            sent: None,
            next_report: Time::ZERO,
            next_echo: Time::ZERO,
            is_heard_by_librist: false,
            payload_type: MPEG_TS,
            aligner: TsAligner::default(),
        }
    }

    /// Writes a datagram from the camera as it goes on the link. Returns false if it has no place there, as the camera's own
    /// RTCP has not.
    pub fn frame(
        &mut self,
        now: Time,
        media: Datagram<'_>,
        packet: &mut Vec<u8>,
        transmitter: &mut Transmitter,
    ) -> bool {
        let bytes = media.bytes;
        let known = self.input.filter(|&(_, last)| now - last < PAUSE).map(|(input, _)| input);
        let input = match (known, Rtp::parse(bytes)) {
            (Some(Input::Bare), _) => Input::Bare,
            (Some(Input::Rtp), Some(_)) => Input::Rtp,
            (Some(Input::MaybeRtp(ssrc)), Some(rtp)) if ssrc == rtp.ssrc() => Input::Rtp,
            (_, Some(rtp)) => Input::MaybeRtp(rtp.ssrc()),
            (Some(Input::Rtp), None) => return false,
            (_, None) if is_rtcp(bytes) => return false,
            (_, None) => Input::Bare,
        };
        self.input = Some((input, now));

        packet.clear();
        if input == Input::Bare {
            let timestamp = self.wrapping.timestamp.wrapping_add(ticks(now - Time::ZERO));
            RtpHeader { timestamp, ..self.wrapping }.write(packet, [0, 0]);
            self.wrapping.sequence = self.wrapping.sequence.wrapping_add(1);
        }
        packet.extend_from_slice(bytes);
        self.keep_announced_ssrc(packet);
        rtcp::mark_retransmission(packet, false);

        if let Some(rtp) = Rtp::parse(packet) {
            let is_first = self.count(now, &rtp, packet.len(), transmitter);
            if is_first && self.is_heard_by_librist && rtp.payload_type() == MPEG_TS {
                let primer = primer(packet, &rtp);
                transmitter.queue.push(TransmitKind::Media, None, Datagram { bytes: &primer, ..media });
            }
        }
        true
    }

    /// At a report with a new SSRC, librist drops the media that overtook it. So the first stream takes the SSRC that the
    /// reports before it had.
    fn keep_announced_ssrc(&mut self, packet: &mut [u8]) {
        let Some(rtp) = Rtp::parse(packet).filter(|rtp| rtp.payload_type() == MPEG_TS) else { return };
        if self.sent.is_none() && self.is_heard_by_librist {
            self.renamed = Some(rtp.ssrc());
        }
        if self.renamed == Some(rtp.ssrc()) {
            packet[8..RTP_HEADER].copy_from_slice(&self.wrapping.ssrc.to_be_bytes());
        }
    }

    pub fn is_stream_refused(&self) -> bool {
        self.is_heard_by_librist && self.payload_type != MPEG_TS
    }

    /// That of the stream which it reports on.
    pub fn ssrc(&self) -> u32 {
        self.writer.ssrc
    }

    pub fn deadline(&self) -> Time {
        self.next_report
    }

    pub fn poll(&mut self, now: Time, transmitter: &mut Transmitter) {
        if now >= self.next_report {
            self.send_report(now, None, transmitter);
        }
    }

    pub fn on_echo(&mut self, now: Time, request: Echo, transmitter: &mut Transmitter) {
        self.is_heard_by_librist = true;
        if now >= self.next_echo {
            self.next_echo = now + ECHO_SPACING;
            self.send_report(now, Some(request), transmitter);
        }
    }

    /// Returns whether the packet is its stream's first.
    fn count(&mut self, now: Time, rtp: &Rtp<'_>, len: usize, transmitter: &mut Transmitter) -> bool {
        match self.selector.select(now, rtp, len) {
            Selection::Other => {
                transmitter.stats.not_rtp += 1;
                return false;
            }
            Selection::New if rtp.ssrc() != self.writer.ssrc => {
                self.writer = CompoundWriter::new(rtp.ssrc());
                self.sent = None;
                self.send_report(now, None, transmitter);
            }
            Selection::New | Selection::Same => {}
        }
        self.payload_type = rtp.payload_type();
        let is_first = self.sent.is_none();
        let (info, at) = self.sent.get_or_insert_default();
        info.packets = info.packets.wrapping_add(1);
        info.payload_bytes = info.payload_bytes.wrapping_add(rtp.payload().len() as u32);
        info.timestamp = rtp.timestamp();
        *at = now;
        is_first
    }

    fn send_report(&mut self, now: Time, echo: Option<Echo>, transmitter: &mut Transmitter) {
        self.next_report = now + REPORT_INTERVAL;
        match self.sent {
            Some((info, at)) => self.writer.start_sender_report(SenderInfo {
                ntp: rtcp::ntp(now - Time::ZERO),
                timestamp: info.timestamp.wrapping_add(ticks(now - at)),
                ..info
            }),
            None => self.writer.start_receiver_report(&[]),
        }
        self.writer.describe(None);
        if let Some(request) = echo {
            self.writer.echo_response(request);
        }
        transmitter.send_rtcp(self.writer.bytes());
    }
}
