//! The GStreamer elements `airmendsink` and `airmendsrc`. `docs/gstreamer.md` is their manual.
//!
//! Each runs a relay of `airmend-agent` on a thread of its own, and exchanges the stream with it over loopback. So it does
//! all that the daemon does, and keeps answering its peer while the pipeline is blocked.

mod arrivals;
mod encoder;
mod relay;
mod settings;
mod sink;
mod source;

use gst::glib;
use gst::prelude::*;

fn plugin_init(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(Some(plugin), "airmendsink", gst::Rank::NONE, sink::Element::static_type())?;
    gst::Element::register(Some(plugin), "airmendsrc", gst::Rank::NONE, source::Element::static_type())
}

gst::plugin_define!(
    airmend,
    env!("CARGO_PKG_DESCRIPTION"),
    plugin_init,
    env!("CARGO_PKG_VERSION"),
    "MIT/X11",
    env!("CARGO_PKG_NAME"),
    "airmend",
    "airmend"
);
