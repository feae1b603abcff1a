//! Follows datagrams that are not RTP: MPEG-TS, SRT, or anything else by its timing.

use alloc::boxed::Box;
use core::time::Duration;

use crate::codec::Codec;
use crate::content::{Content, Transport};
use crate::frame::Label;
use crate::framer::{Framer, OnFrame};
use crate::layout::Layout;
use crate::srt::SrtDetector;
use crate::ts::Demuxer;

/// A pause this long ends a frame. It is under the frame time at 200 frames a second.
const FRAME_GAP: Duration = Duration::from_millis(4);

/// The search for MPEG-TS at any offset is slow. It runs on this many datagrams, and then on one in as many.
const TS_SEARCH: u32 = 64;

#[derive(Clone, Debug, Default)]
pub(crate) struct PlainStream {
    forced: Option<Codec>,
    pub ts: Option<Box<Demuxer>>,
    srt: SrtDetector,
    latest: Option<Duration>,
    packets: u32,
}

impl PlainStream {
    pub fn new(forced: Option<Codec>) -> Self {
        Self { forced, ..Self::default() }
    }

    pub fn rewind(&mut self) {
        self.latest = None;
        if let Some(ts) = &mut self.ts {
            ts.rewind();
        }
    }

    pub fn transport(&self) -> Transport {
        match self.ts {
            _ if self.srt.is_detected() => Transport::Srt,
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

    /// SRT numbers its packets and sends them again, so none can be taken out.
    pub fn is_readable(&self) -> bool {
        !self.srt.is_detected() && self.ts.as_ref().is_some_and(|ts| ts.is_readable())
    }

    /// The layout of the datagram that was classified last.
    pub fn layout(&self, new_frames: usize) -> Option<Layout> {
        self.ts.as_ref().filter(|_| self.is_readable())?.layout(new_frames)
    }

    pub fn classify(
        &mut self,
        now: Duration,
        datagram: &[u8],
        framer: &mut Framer,
        on_frame: OnFrame<'_>,
    ) -> Label {
        self.packets = self.packets.wrapping_add(1);
        let Some(payload) = self.srt.unwrap(datagram) else { return Label::UNKNOWN };
        let is_starting = self.packets < TS_SEARCH;
        let is_sampled = is_starting || self.packets.is_multiple_of(TS_SEARCH);
        if self.ts.is_none() && is_sampled && Demuxer::shows_in(payload) {
            self.ts = Some(Box::new(Demuxer::new(self.forced)));
        }
        if let Some(ts) = &mut self.ts {
            let label = ts.classify(now, payload, framer, on_frame);
            // The first datagrams of a transport stream hold its tables, and no frame.
            if ts.has_video() || is_starting {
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
}
