//! Follows datagrams that are not RTP: MPEG-TS, SRT, or anything else by its timing.

use alloc::boxed::Box;
use core::time::Duration;

use crate::framer::{Framer, OnFrame};
use crate::ts::Demuxer;
use crate::{Codec, Content, Label, Transport};

/// A pause this long ends a frame. It is under the frame time at 200 frames a second.
const FRAME_GAP: Duration = Duration::from_millis(4);

/// Data packets in a row with rising numbers and one socket id that prove SRT.
const SRT_PROOF: u8 = 3;
const SRT_HEADER: usize = 16;

#[derive(Clone, Debug, Default)]
pub(crate) struct PlainStream {
    forced: Option<Codec>,
    pub ts: Option<Box<Demuxer>>,
    /// The latest would-be SRT sequence number and socket id, and how many have fitted in a row.
    srt: (u32, u32, u8),
    latest: Option<Duration>,
    packets: u32,
}

impl PlainStream {
    pub fn new(forced: Option<Codec>) -> Self {
        Self { forced, ..Self::default() }
    }

    pub fn rewind(&mut self) {
        self.latest = None;
        self.ts.iter_mut().for_each(|ts| ts.rewind());
    }

    pub fn transport(&self) -> Transport {
        match self.ts {
            _ if self.is_srt() => Transport::Srt,
            Some(_) => Transport::Ts,
            None => Transport::Udp,
        }
    }

    pub fn codec(&self) -> Option<Codec> {
        self.ts.as_ref()?.codec()
    }

    pub fn content(&self) -> Content {
        self.ts.as_ref().map_or(Content::Unknown, |ts| ts.content())
    }

    pub fn has_frames(&self) -> bool {
        self.ts.as_ref().is_some_and(|ts| ts.has_video())
    }

    pub fn classify(
        &mut self,
        now: Duration,
        datagram: &[u8],
        framer: &mut Framer,
        on_frame: OnFrame<'_>,
    ) -> Label {
        self.packets = self.packets.wrapping_add(1);
        let Some(payload) = self.unwrap_srt(datagram) else { return Label::UNKNOWN };
        // The search for packets at any offset is slow, so a stream that has shown none is only sampled.
        if self.ts.is_none()
            && (self.packets < 64 || self.packets.is_multiple_of(64))
            && Demuxer::shows_in(payload)
        {
            self.ts = Some(Box::new(Demuxer::new(self.forced)));
        }
        if let Some(ts) = &mut self.ts {
            let label = ts.classify(now, payload, framer, on_frame);
            // The first datagrams of a transport stream hold its tables, and no frame.
            if ts.has_video() || self.packets < 64 {
                return label;
            }
        }
        let starts_frame =
            self.latest.replace(now).is_none_or(|latest| now.saturating_sub(latest) >= FRAME_GAP);
        if starts_frame {
            framer.start(now, on_frame);
        }
        framer.add(1, payload.len());
        Label { starts_frame, ..framer.label() }
    }

    fn is_srt(&self) -> bool {
        self.srt.2 >= SRT_PROOF
    }

    /// The payload inside SRT, or the datagram itself. SRT's control packets and retransmissions have none.
    fn unwrap_srt<'a>(&mut self, datagram: &'a [u8]) -> Option<&'a [u8]> {
        let Some((header, payload)) = datagram.split_first_chunk::<SRT_HEADER>() else {
            return Some(datagram);
        };
        let [number, flags, _, socket] =
            core::array::from_fn(|word| u32::from_be_bytes(header.as_chunks().0[word]));
        let is_fresh_data = number >> 31 == 0 && flags >> 26 & 1 == 0;
        if self.is_srt() {
            return is_fresh_data.then_some(payload);
        }
        if is_fresh_data {
            // In live mode each message is one packet, marked as both first and last.
            let follows = (1..16).contains(&number.wrapping_sub(self.srt.0))
                && socket == self.srt.1
                && flags >> 30 == 3;
            self.srt =
                (number, socket, if follows && !Demuxer::fills(datagram) { self.srt.2 + 1 } else { 0 });
        }
        Some(datagram)
    }
}
