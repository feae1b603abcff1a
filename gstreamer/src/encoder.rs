//! The video encoder upstream of a sink, and its orders.

use gst::glib;
use gst::prelude::*;

/// The names that encoders give to their bit rate. Rockchip's is the last.
const BITRATE_PROPERTIES: [&str; 3] = ["bitrate", "target-bitrate", "bps"];

/// The most elements that are looked at, in case the pipeline has a loop.
const MAX_ELEMENTS: usize = 256;

/// An encoder's bit rate, as it was set when the encoder was found.
pub struct BitrateControl {
    encoder: glib::WeakRef<gst::Element>,
    property: glib::ParamSpec,
    /// The property's unit, in bits a second.
    unit: u64,
    pub full_rate: u64,
}

impl BitrateControl {
    /// Finds the nearest video encoder that feeds `pad`. Nothing if it has no bit rate, as at a constant quality, or takes
    /// no new one while it plays, as ffmpeg's do not.
    pub fn upstream_of(pad: &gst::Pad) -> Option<Self> {
        let encoder = find_encoder(pad)?;
        if encoder.factory().is_some_and(|factory| factory.name().starts_with("avenc_")) {
            return None;
        }
        let property = BITRATE_PROPERTIES.into_iter().find_map(|name| encoder.find_property(name))?;
        // Encoders differ in their unit, and only the description tells.
        let blurb = property.blurb().unwrap_or_default().to_lowercase();
        let unit = if ["kbit", "kbps", "kilobit"].iter().any(|word| blurb.contains(word)) { 1000 } else { 1 };
        let value: i64 = encoder.property_value(property.name()).transform::<i64>().ok()?.get().ok()?;
        // Zero, or the largest number, stands for a rate of the encoder's own choice.
        let value = u64::try_from(value).ok().filter(|value| (1..i32::MAX as u64).contains(value))?;
        Some(Self { encoder: encoder.downgrade(), property, unit, full_rate: value * unit })
    }

    /// Asks for no more than the full rate.
    pub fn set(&self, bits_per_second: u64) {
        let value = (bits_per_second.min(self.full_rate) / self.unit).to_value();
        let (Some(encoder), Ok(value)) =
            (self.encoder.upgrade(), value.transform_with_type(self.property.value_type()))
        else {
            return;
        };
        encoder.set_property_from_value(self.property.name(), &value);
    }
}

/// An encoder that also feeds something else, such as a recording behind a `tee`, is not ours to steer.
pub fn find_encoder(pad: &gst::Pad) -> Option<gst::Element> {
    let mut pads = std::collections::VecDeque::from([pad.clone()]);
    for _ in 0..MAX_ELEMENTS {
        let Some(peer) = pads.pop_front()?.peer() else { continue };
        // A bin's edge is a pair of pads, of which each leads to the other.
        if let Some(edge) = peer.downcast_ref::<gst::ProxyPad>() {
            pads.extend(edge.internal().map(Cast::upcast));
        } else if let Some(element) = peer.parent_element().filter(|element| element.num_src_pads() == 1) {
            let class = element.metadata(gst::ELEMENT_METADATA_KLASS).unwrap_or_default();
            if class.contains("Encoder") && class.contains("Video") {
                return Some(element);
            }
            pads.extend(element.sink_pads());
        }
    }
    None
}

/// What `gst_video_event_new_upstream_force_key_unit` makes, without a link to the video library for it alone.
pub fn key_frame_request() -> gst::Event {
    let request = gst::Structure::builder("GstForceKeyUnit")
        .field("running-time", gst::ClockTime::NONE)
        .field("all-headers", true)
        .field("count", 0u32);
    gst::event::CustomUpstream::new(request.build())
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use super::*;

    /// A pipeline that ends in this encoder, inside a bin, and the pad that it feeds.
    fn feeding(encoder: &str) -> (gst::Bin, gst::Pad) {
        gst::init().unwrap();
        let line = format!(
            "videotestsrc is-live=true ! queue name=in ( {encoder} name=encoder ) queue name=out ! fakesink name=sink in. ! encoder. encoder. ! out."
        );
        let pipeline: gst::Bin = gst::parse::launch(&line).unwrap().downcast().unwrap();
        let pad = pipeline.by_name("sink").unwrap().static_pad("sink").unwrap();
        (pipeline, pad)
    }

    #[test]
    fn each_encoder_gets_its_rate_in_its_own_unit_and_never_more_than_it_had() {
        for (name, property, full, wanted) in
            [("x264enc", "bitrate", 2000, "500"), ("vp8enc", "target-bitrate", 2_000_000, "500000")]
        {
            let (pipeline, pad) = feeding(&format!("{name} {property}={full}"));
            let rate = || pipeline.by_name("encoder").unwrap().property_value(property).serialize().unwrap();
            let control = BitrateControl::upstream_of(&pad).unwrap();
            assert_eq!(control.full_rate, 2_000_000);
            control.set(500_000);
            assert_eq!(rate(), wanted);
            control.set(u64::MAX);
            assert_eq!(rate(), full.to_string());
        }
        assert!(BitrateControl::upstream_of(&feeding("identity").1).is_none());
    }

    #[test]
    fn an_encoder_that_feeds_a_recording_too_or_takes_no_orders_is_left_alone() {
        gst::init().unwrap();
        for line in [
            "x264enc bitrate=2000 ! tee name=copy ! queue ! fakesink copy. ! queue",
            "avenc_mpeg4 bitrate=2000000",
        ] {
            let pipeline =
                gst::parse::launch(&format!("videotestsrc ! {line} ! fakesink name=sink")).unwrap();
            let sink = pipeline.downcast_ref::<gst::Bin>().unwrap().by_name("sink").unwrap();
            assert!(BitrateControl::upstream_of(&sink.static_pad("sink").unwrap()).is_none(), "{line}");
        }
    }

    #[test]
    fn a_request_brings_a_key_frame() {
        let (pipeline, pad) = feeding("x264enc tune=zerolatency key-int-max=100000");
        let (seen, is_key) = mpsc::channel();
        pad.add_probe(gst::PadProbeType::BUFFER, move |_, probe| {
            _ = seen.send(!probe.buffer().unwrap().flags().contains(gst::BufferFlags::DELTA_UNIT));
            gst::PadProbeReturn::Ok
        });
        pipeline.set_state(gst::State::Playing).unwrap();
        let mut frames = std::iter::repeat_with(|| is_key.recv_timeout(Duration::from_secs(60)).unwrap());
        assert_eq!(frames.by_ref().take(10).filter(|&is_key| is_key).count(), 1);
        assert!(pad.push_event(key_frame_request()));
        assert!(frames.take(300).any(|is_key| is_key));
        pipeline.set_state(gst::State::Null).unwrap();
    }
}
