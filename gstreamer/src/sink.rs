//! `airmendsink`: sends each buffer as a datagram, with its repair, as `airmend protect` does.

use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use airmend_agent::{
    Attachment, EncoderCallback, EncoderControl, EncoderOrder, Feed, Input, Output, ProtectConfig,
};
use airmend_core::BitrateRange;
use gst::glib;
use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::prelude::*;

use crate::encoder::{BitrateControl, find_encoder, key_frame_request};
use crate::relay::{LOG, Relay, cannot_start};
use crate::settings::{Common, checked, resolve, text_property};

glib::wrapper! {
    pub struct Element(ObjectSubclass<Sink>) @extends gst_base::BaseSink, gst::Element, gst::Object;
}

#[derive(Clone)]
struct Settings {
    common: Common,
    to: Option<String>,
    serve: Option<String>,
    shed: bool,
    steer_encoder: bool,
    min_bitrate: u64,
}

impl Default for Settings {
    fn default() -> Self {
        let min_bitrate = BitrateRange::default().min;
        Self {
            common: Common::default(),
            to: None,
            serve: None,
            shed: false,
            steer_encoder: true,
            min_bitrate,
        }
    }
}

impl Settings {
    fn config(&self, feed: &Feed) -> Result<ProtectConfig, gst::ErrorMessage> {
        let mut outputs = Vec::new();
        if self.to.is_some() || self.serve.is_none() {
            outputs.push(Output::To(resolve("to", self.to.as_deref())?.into()));
        }
        if self.serve.is_some() {
            outputs.push(Output::Serve(resolve("serve", self.serve.as_deref())?));
        }
        let mut config = ProtectConfig::new(Attachment::Relay { input: Input::Feed(feed.clone()), outputs });
        config.sender.latency = self.common.latency();
        config.sender.max_wait = self.common.max_wait();
        config.sender.key = self.common.read_key()?;
        config.sender.encrypt = self.common.encrypt;
        config.sender.shed = self.shed;
        config.multicast = self.common.multicast();
        config.paths = self.common.paths()?;
        Ok(config)
    }
}

struct Running {
    relay: Relay,
    feed: Feed,
    encoder: Option<Arc<BitrateControl>>,
    latency: Duration,
    last_sent: Option<Instant>,
}

#[derive(Default)]
pub struct Sink {
    settings: Mutex<Settings>,
    running: Mutex<Option<Running>>,
}

impl Sink {
    /// Starts at the first buffer, since only then is it certain that the encoder has been linked.
    fn open(&self) -> Result<Running, gst::ErrorMessage> {
        let settings = self.settings.lock().unwrap().clone();
        let feed = Feed::default();
        let mut config = settings.config(&feed)?;
        let element = self.obj();
        let encoder =
            settings.steer_encoder.then(|| BitrateControl::upstream_of(element.sink_pad())).flatten();
        let encoder = encoder.map(Arc::new);
        if settings.steer_encoder && encoder.is_none() && find_encoder(element.sink_pad()).is_some() {
            gst::element_warning!(
                element,
                gst::ResourceError::Settings,
                ("the encoder takes no bit rate while it plays; set shed=true, or use another")
            );
        }
        if settings.steer_encoder {
            let range = config.sender.encoder.insert(BitrateRange::default());
            range.max = encoder.as_ref().map(|encoder| encoder.full_rate);
            range.min = settings.min_bitrate.min(range.max.unwrap_or(u64::MAX));
            let (sink, encoder) = (element.downgrade(), encoder.clone());
            config.encoder.push(EncoderControl::Callback(EncoderCallback::new(move |order| {
                if let Some(sink) = sink.upgrade() {
                    give_order(&sink, encoder.as_deref(), order);
                }
            })));
        }
        let agent = config.open().map_err(cannot_start)?;
        let relay = Relay::start(element.upcast_ref(), agent)?;
        Ok(Running { relay, feed, encoder, latency: config.sender.latency, last_sent: None })
    }
}

fn give_order(sink: &Element, encoder: Option<&BitrateControl>, order: EncoderOrder) {
    gst::debug!(LOG, obj = sink, "{order:?}");
    match order {
        EncoderOrder::Bitrate(rate) => {
            if let Some(encoder) = encoder {
                encoder.set(rate);
            }
            let news = gst::Structure::builder("airmend-bitrate").field("bits-per-second", rate).build();
            _ = sink.post_message(gst::message::Element::builder(news).src(sink).build());
        }
        EncoderOrder::KeyFrame => _ = sink.sink_pad().push_event(key_frame_request()),
        _ => {}
    }
}

#[glib::object_subclass]
impl ObjectSubclass for Sink {
    const NAME: &'static str = "GstAirmendSink";
    type Type = Element;
    type ParentType = gst_base::BaseSink;
}

impl ObjectImpl for Sink {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let defaults = Settings::default();
            let mut properties = vec![
                text_property("to", "Where airmendsrc or 'airmend repair' listens: HOST:PORT"),
                text_property(
                    "serve",
                    "Beside or in place of to, where viewers call: [HOST]:PORT. It needs key-file, and always encrypts",
                ),
                glib::ParamSpecBoolean::builder("shed")
                    .blurb("Drop whole frames where the link cannot carry the stream")
                    .mutable_ready()
                    .build(),
                glib::ParamSpecBoolean::builder("steer-encoder")
                    .blurb("Fit the bit rate of the encoder upstream to the link, and ask it for key frames")
                    .default_value(defaults.steer_encoder)
                    .mutable_ready()
                    .build(),
                glib::ParamSpecUInt64::builder("min-bitrate")
                    .blurb("The least to ask the encoder for, in bits a second")
                    .minimum(1000)
                    .default_value(defaults.min_bitrate)
                    .mutable_ready()
                    .build(),
            ];
            properties.extend(Common::properties());
            properties
        });
        &PROPERTIES
    }

    fn set_property(&self, _: usize, value: &glib::Value, property: &glib::ParamSpec) {
        let mut settings = self.settings.lock().unwrap();
        match property.name() {
            "to" => settings.to = checked(value),
            "serve" => settings.serve = checked(value),
            "shed" => settings.shed = checked(value),
            "steer-encoder" => settings.steer_encoder = checked(value),
            "min-bitrate" => settings.min_bitrate = checked(value),
            name => settings.common.set(name, value),
        }
    }

    fn property(&self, _: usize, property: &glib::ParamSpec) -> glib::Value {
        let settings = self.settings.lock().unwrap().clone();
        match property.name() {
            "to" => settings.to.to_value(),
            "serve" => settings.serve.to_value(),
            "shed" => settings.shed.to_value(),
            "steer-encoder" => settings.steer_encoder.to_value(),
            "min-bitrate" => settings.min_bitrate.to_value(),
            "stats" => {
                self.running.lock().unwrap().as_ref().and_then(|running| running.relay.stats()).to_value()
            }
            name => settings.common.get(name),
        }
    }
}

impl GstObjectImpl for Sink {}

impl ElementImpl for Sink {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
            let purpose = "Sends datagrams with adaptive forward error correction and retransmission";
            gst::subclass::ElementMetadata::new("airmend sink", "Sink/Network", purpose, "airmend")
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<[gst::PadTemplate; 1]> = LazyLock::new(|| {
            let caps = gst::Caps::new_any();
            [gst::PadTemplate::new("sink", gst::PadDirection::Sink, gst::PadPresence::Always, &caps).unwrap()]
        });
        &*TEMPLATES
    }
}

impl BaseSinkImpl for Sink {
    fn start(&self) -> Result<(), gst::ErrorMessage> {
        let settings = self.settings.lock().unwrap().clone();
        settings.config(&Feed::default())?.check().map_err(cannot_start)
    }

    fn render(&self, buffer: &gst::Buffer) -> Result<gst::FlowSuccess, gst::FlowError> {
        let datagram = buffer.map_readable().map_err(|_| gst::FlowError::Error)?;
        let send = || {
            let mut running = self.running.lock().unwrap();
            let running = match &mut *running {
                Some(running) => running,
                closed => closed.insert(self.open()?),
            };
            running.last_sent = Some(Instant::now());
            running.feed.send(&datagram).map_err(|cause| {
                let length = datagram.len();
                gst::error_msg!(
                    gst::ResourceError::Write,
                    ("cannot send a buffer of {length} bytes as one datagram: {cause}; put a payloader before airmendsink")
                )
            })
        };
        send().map(|_| gst::FlowSuccess::Ok).map_err(|error| {
            self.post_error_message(error);
            gst::FlowError::Error
        })
    }

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        let Some(running) = self.running.lock().unwrap().take() else { return Ok(()) };
        // The receiver may still ask for the last packets.
        if let Some(last_sent) = running.last_sent {
            std::thread::sleep(running.latency.saturating_sub(last_sent.elapsed()));
        }
        drop(running.relay);
        if let Some(encoder) = running.encoder {
            encoder.set(encoder.full_rate);
        }
        Ok(())
    }
}
