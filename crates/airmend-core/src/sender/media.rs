//! What a sender does with the camera's packets.

use core::mem;

use super::Sender;
use crate::config::Format;
use crate::fec::SharedMedia;
use crate::format::encoder::PeerFormat;
use crate::format::rtcp::ts_aligner::LARGEST_PAYLOAD;
use crate::io::{Datagram, TransmitKind, Verdict};
use crate::stream::outbound::history::MediaPacket;
use crate::time::Time;
use crate::watch::LinkWatch;

impl Sender {
    pub(super) fn on_media(
        &mut self,
        now: Time,
        media: Datagram<'_>,
        shared: Option<&SharedMedia>,
    ) -> Verdict {
        if shared.is_some_and(|shared| usize::from(shared.channel) >= self.config.channels) {
            return Verdict::Drop;
        }
        if let PeerFormat::Rist(_, rist) = &mut self.format
            && let Some(packets) = rist.aligner.align(media.bytes)
        {
            for bytes in packets.chunks(LARGEST_PAYLOAD) {
                self.send_rewritten(now, Datagram { bytes, ..media });
            }
            return Verdict::Consumed;
        }
        if self.config.format == Format::Rist || self.config.renumber {
            return self.send_rewritten(now, media);
        }
        let packet = self.classify(now, media, shared);
        let mut is_held = || {
            let stream = self.streams.of(&packet);
            self.shedder.push(
                &packet,
                &stream.frames.classifier,
                stream.precedence.priority,
                self.estimator.estimate(),
            )
        };
        if self.config.shed && is_held() {
            Verdict::Consumed
        } else if self.config.holds_all_media() {
            self.pace(&packet);
            Verdict::Consumed
        } else {
            self.on_forwarded(&packet);
            Verdict::Forward
        }
    }

    /// Sends a media packet in the form that a standard peer needs.
    fn send_rewritten(&mut self, now: Time, media: Datagram<'_>) -> Verdict {
        if !self.format.rewrite(now, media, &mut self.scratch, &self.config, &mut self.transmitter) {
            return Verdict::Drop;
        }
        let bytes = mem::take(&mut self.scratch);
        let headers = self.config.header_bytes();
        if media.bytes.len() + headers <= self.config.mtu && bytes.len() + headers > self.config.mtu {
            self.transmitter.stats.oversized += 1;
        }
        let rewritten = Datagram { bytes: &bytes, ..media };
        self.transmitter.queue.push(TransmitKind::Media, None, rewritten);
        self.observe_media(now, rewritten);
        self.scratch = bytes;
        Verdict::Consumed
    }

    pub(super) fn observe_media(&mut self, now: Time, media: Datagram<'_>) {
        let packet = self.classify(now, media, None);
        self.on_forwarded(&packet);
    }

    fn on_forwarded(&mut self, packet: &MediaPacket<'_>) {
        let MediaPacket { at: now, datagram: media, .. } = *packet;
        self.transmitter.on_media_sent(now, media);
        self.estimator.on_media_sent(now, media.bytes.len() + self.config.header_bytes());
        let path = self.estimator.estimate();
        match &mut self.format {
            PeerFormat::Parity(parity) => {
                parity.on_media(packet, &self.config, path, &mut self.transmitter.stats)
            }
            _ => self.streams.record(packet, path),
        }
    }

    fn pace(&mut self, packet: &MediaPacket<'_>) {
        let video = self.streams.video();
        let shape = (video.id() == packet.stream).then_some(&video.frames.shape);
        self.pacer.push(packet, shape, self.estimator.estimate());
    }

    /// Counts a media packet, and finds its stream and its frame.
    fn classify<'a>(
        &mut self,
        now: Time,
        media: Datagram<'a>,
        shared: Option<&'a SharedMedia>,
    ) -> MediaPacket<'a> {
        let ip_bytes = media.bytes.len() + self.config.header_bytes();
        self.transmitter.stats.sources += 1;
        self.transmitter.stats.source_bytes += ip_bytes as u64;
        self.vouch_for_pause(now);
        self.estimator.on_media(now, ip_bytes);
        let packet = self.streams.classify(now, media, shared, self.estimator.estimate());
        self.rate_control.on_media(&packet, ip_bytes, self.transmitter.stats.added_bytes);
        self.streams.rank(now, &self.config.priorities);
        if let Some(responder) = self.format.responder() {
            responder.on_media(now, packet.stream);
        }
        if !self.can_wait(&packet) {
            self.pending_since = Some(now);
        }
        packet
    }

    /// Tells the receivers of a pause that the camera has just ended. They could not tell it from a stall of the link.
    fn vouch_for_pause(&mut self, now: Time) {
        let path = self.estimator.estimate();
        if let Some(pause) = self.pauses.on_packet(now, LinkWatch::SHORTEST_PAUSE)
            && path.protecting
            && path.receivers > 0
            && LinkWatch::could_mislead(pause, path.packet_rate)
        {
            self.has_paused = true;
            self.session.owe_params();
        }
    }

    /// On a calm link nothing follows a packet in the middle of a frame. So the policy can hear of it together with the
    /// frame's last, or else when the probe falls due.
    fn can_wait(&self, packet: &MediaPacket<'_>) -> bool {
        let is_mid_frame = packet.rtp.is_some() && !packet.label.starts_frame && !packet.label.ends_frame;
        let path = self.estimate();
        is_mid_frame
            && path.is_calm
            && self.session.withholds_probes()
            && !self.config.holds_media()
            && self.streams.deadline(path.latency).is_some()
    }
}
