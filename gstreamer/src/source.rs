//! `airmendsrc`: gives each datagram as a buffer, mended and in order, as `airmend repair` does.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Receiver;
use std::sync::{LazyLock, Mutex};

use airmend_agent::{Attachment, Input, Output, RepairConfig};
use gst::glib;
use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::base_src::CreateSuccess;
use gst_base::subclass::prelude::*;

use crate::arrivals::{Arrival, Queue};
use crate::relay::{Relay, cannot_start};
use crate::settings::{Common, bad_property, checked, resolve, text_property};

glib::wrapper! {
    pub struct Element(ObjectSubclass<Source>)
        @extends gst_base::PushSrc, gst_base::BaseSrc, gst::Element, gst::Object;
}

#[derive(Clone, Default)]
struct Settings {
    common: Common,
    listen: Option<String>,
    from: Option<String>,
    caps: Option<gst::Caps>,
}

struct Running {
    relay: Relay,
    queue: Queue,
    port: u16,
}

#[derive(Default)]
pub struct Source {
    settings: Mutex<Settings>,
    running: Mutex<Option<Running>>,
    /// The streaming thread holds this while it waits.
    arrivals: Mutex<Option<Receiver<Arrival>>>,
    is_flushing: AtomicBool,
}

#[glib::object_subclass]
impl ObjectSubclass for Source {
    const NAME: &'static str = "GstAirmendSrc";
    type Type = Element;
    type ParentType = gst_base::PushSrc;
}

impl ObjectImpl for Source {
    fn constructed(&self) {
        self.parent_constructed();
        let source = self.obj();
        source.set_live(true);
        source.set_format(gst::Format::Time);
    }

    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let mut properties = vec![
                text_property(
                    "listen",
                    "Where airmendsink or 'airmend protect' sends to: [HOST]:PORT, or a group",
                ),
                text_property(
                    "from",
                    "In place of listen, where airmendsink or 'airmend protect' serves: HOST:PORT. It needs key-file",
                ),
                glib::ParamSpecBoxed::builder::<gst::Caps>("caps")
                    .blurb("What the stream is")
                    .mutable_ready()
                    .build(),
                glib::ParamSpecUInt::builder("port")
                    .blurb("The port that it listens on, which the system chooses if listen has 0")
                    .read_only()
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
            "listen" => settings.listen = checked(value),
            "from" => settings.from = checked(value),
            "caps" => settings.caps = checked(value),
            name => settings.common.set(name, value),
        }
    }

    fn property(&self, _: usize, property: &glib::ParamSpec) -> glib::Value {
        let settings = self.settings.lock().unwrap().clone();
        let running = self.running.lock().unwrap();
        match property.name() {
            "listen" => settings.listen.to_value(),
            "from" => settings.from.to_value(),
            "caps" => settings.caps.to_value(),
            "port" => running.as_ref().map_or(0, |running| u32::from(running.port)).to_value(),
            "stats" => running.as_ref().and_then(|running| running.relay.stats()).to_value(),
            name => settings.common.get(name),
        }
    }
}

impl GstObjectImpl for Source {}

impl ElementImpl for Source {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
            let purpose = "Receives datagrams, and recovers those that were lost, in order and in time";
            gst::subclass::ElementMetadata::new("airmend source", "Source/Network", purpose, "airmend")
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<[gst::PadTemplate; 1]> = LazyLock::new(|| {
            let caps = gst::Caps::new_any();
            [gst::PadTemplate::new("src", gst::PadDirection::Src, gst::PadPresence::Always, &caps).unwrap()]
        });
        &*TEMPLATES
    }
}

impl BaseSrcImpl for Source {
    fn start(&self) -> Result<(), gst::ErrorMessage> {
        let Settings { common, listen, from, .. } = self.settings.lock().unwrap().clone();
        let input = match (listen.as_deref(), from.as_deref()) {
            (listen, None) => Input::Listen(resolve("listen", listen)?.into()),
            (None, from) => Input::Call(resolve("from", from)?),
            _ => return Err(bad_property("from", "it takes the place of listen")),
        };
        let (queue, arrivals) = Queue::new();
        let outputs = vec![Output::Callback(queue.callback(self.obj().upcast_ref()))];
        let mut config = RepairConfig::new(Attachment::Relay { input, outputs });
        config.paths = common.paths()?;
        config.receiver.latency = common.latency();
        config.receiver.max_wait = common.max_wait();
        config.receiver.key = common.read_key()?;
        config.receiver.encrypt = common.encrypt;
        config.multicast = common.multicast();
        let agent = config.open().map_err(cannot_start)?;
        let port = agent.address().map_or(0, |address| address.port());
        let relay = Relay::start(self.obj().upcast_ref(), agent)?;
        *self.running.lock().unwrap() = Some(Running { relay, queue, port });
        *self.arrivals.lock().unwrap() = Some(arrivals);
        Ok(())
    }

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        *self.running.lock().unwrap() = None;
        *self.arrivals.lock().unwrap() = None;
        Ok(())
    }

    fn caps(&self, filter: Option<&gst::Caps>) -> Option<gst::Caps> {
        let caps = self.settings.lock().unwrap().caps.clone().unwrap_or_else(gst::Caps::new_any);
        Some(match filter {
            Some(filter) => filter.intersect_with_mode(&caps, gst::CapsIntersectMode::First),
            None => caps,
        })
    }

    fn query(&self, query: &mut gst::QueryRef) -> bool {
        let gst::QueryViewMut::Latency(answer) = query.view_mut() else {
            return BaseSrcImplExt::parent_query(self, query);
        };
        // A packet may wait that long for an earlier one. It can be kept for much longer.
        let latency = self.settings.lock().unwrap().common.latency();
        answer.set(true, gst::ClockTime::from_mseconds(latency.as_millis() as u64), gst::ClockTime::NONE);
        true
    }

    fn unlock(&self) -> Result<(), gst::ErrorMessage> {
        self.is_flushing.store(true, Ordering::SeqCst);
        if let Some(running) = &*self.running.lock().unwrap() {
            running.queue.interrupt();
        }
        Ok(())
    }

    fn unlock_stop(&self) -> Result<(), gst::ErrorMessage> {
        self.is_flushing.store(false, Ordering::SeqCst);
        Ok(())
    }
}

impl PushSrcImpl for Source {
    fn create(&self, _: Option<&mut gst::BufferRef>) -> Result<CreateSuccess, gst::FlowError> {
        let arrivals = self.arrivals.lock().unwrap();
        let arrivals = arrivals.as_ref().ok_or(gst::FlowError::Flushing)?;
        while !self.is_flushing.load(Ordering::SeqCst) {
            if let Arrival::Datagram(buffer) = arrivals.recv().map_err(|_| gst::FlowError::Flushing)? {
                return Ok(CreateSuccess::NewBuffer(buffer));
            }
        }
        Err(gst::FlowError::Flushing)
    }
}
