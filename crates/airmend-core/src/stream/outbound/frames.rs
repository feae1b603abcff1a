//! Watches a stream's frames, so that the quality models work on the stream itself.

use airmend_media::{Classifier, Content, Hints, Label, Rtp};

use crate::link::model::PathEstimate;
use crate::model::VideoShape;
use crate::time::Time;

#[derive(Debug)]
pub(crate) struct FrameTracker {
    pub classifier: Classifier,
    pub shape: VideoShape,
    /// Whether another channel is known to have the flow's video, so that this one is most likely telemetry.
    pub is_beside_video: bool,
}

impl FrameTracker {
    pub fn new(hints: &Hints) -> Self {
        // Until frames have ended, assume a camera of some Mbit/s. Assuming less would leave its first key frame bare.
        Self {
            classifier: Classifier::new(hints.clone()),
            shape: VideoShape::new(30, 1, [40.0, 8.0, 8.0]),
            is_beside_video: false,
        }
    }

    /// Only video has frames that later ones need. All else is worse late than never.
    pub fn is_video(&self, path: &PathEstimate) -> bool {
        match self.classifier.content() {
            Content::Video => true,
            Content::Unknown => path.declares_video && !self.is_beside_video,
            _ => false,
        }
    }

    pub fn on_packet(&mut self, now: Time, bytes: &[u8], rtp: Option<&Rtp<'_>>) -> Label {
        let now = now - Time::ZERO;
        let mut frame_ended = false;
        let label = match rtp {
            Some(rtp) => self.classifier.on_rtp(now, rtp, |_| frame_ended = true),
            None => self.classifier.on_datagram(now, bytes, |_| frame_ended = true),
        };
        if frame_ended && self.classifier.structure().frames() > 1 {
            self.shape = match self.classifier.content() {
                Content::Audio | Content::Retransmission => VideoShape::new(1, 1, [1.0; 3]),
                _ => VideoShape::learnt(self.classifier.structure()),
            };
        }
        label
    }
}
