//! An element's relay: its thread, its log and its statistics.

use std::fmt::{Debug, Display};
use std::sync::LazyLock;
use std::thread::{self, JoinHandle};

use airmend_agent::{Agent, EventLoop, Handle};
use gst::glib;
use gst::prelude::*;
use tracing::field::Field;
use tracing::{Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

pub static LOG: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    gst::DebugCategory::new("airmend", gst::DebugColorFlags::empty(), Some("airmend's relays"))
});

/// Dropping it stops the relay.
pub struct Relay {
    handle: Handle,
    thread: Option<JoinHandle<()>>,
}

impl Relay {
    pub fn start(element: &gst::Element, agent: Agent) -> Result<Self, gst::ErrorMessage> {
        let mut event_loop = EventLoop::new().map_err(cannot_start)?;
        event_loop.add(agent).map_err(cannot_start)?;
        let handle = event_loop.handle();
        let element = element.downgrade();
        let run = move || {
            let log = tracing_subscriber::registry().with(ElementLog(element.clone()));
            if let Err(error) = tracing::subscriber::with_default(log, || event_loop.run()) {
                post_later(&element, move |element| {
                    gst::element_error!(element, gst::ResourceError::Failed, ("{error}"))
                });
            }
        };
        let thread = thread::Builder::new().name("airmend".into()).spawn(run).map_err(cannot_start)?;
        Ok(Self { handle, thread: Some(thread) })
    }

    pub fn stats(&self) -> Option<gst::Structure> {
        let status = self.handle.status().ok()?;
        let flow = status.flows.first()?;
        let stats = gst::Structure::builder("application/x-airmend-stats")
            .field("reason", &flow.reason)
            .field("peers", flow.peers as u32)
            .field("overhead", flow.overhead)
            .field_if_some("link_loss", flow.link_loss)
            .field_if_some("residual_loss", flow.residual_loss)
            .field_if_some("round_trip_ms", flow.round_trip_ms)
            .field_if_some("target_bps", flow.target_bps);
        Some(flow.counts.iter().fold(stats, |stats, (name, count)| stats.field(name.as_str(), count)).build())
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.handle.stop();
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

pub fn cannot_start(cause: impl Display) -> gst::ErrorMessage {
    gst::error_msg!(gst::ResourceError::OpenReadWrite, ("{cause}"))
}

/// A bus's handler may ask the relay for its statistics, so it must not run on the relay's own thread.
fn post_later(element: &glib::WeakRef<gst::Element>, post: impl FnOnce(&gst::Element) + Send + 'static) {
    if let Some(element) = element.upgrade() {
        element.call_async(post);
    }
}

/// Puts the relay's warnings on the bus, where the user sees them, and the rest in GStreamer's log.
struct ElementLog(glib::WeakRef<gst::Element>);

impl<S: Subscriber> Layer<S> for ElementLog {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        let mut line = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| line += &format!("{value:?}"));
        match *event.metadata().level() {
            Level::ERROR | Level::WARN => {
                post_later(&self.0, move |element| {
                    gst::element_warning!(element, gst::ResourceError::Failed, ("{line}"))
                });
            }
            Level::INFO => gst::info!(LOG, "{line}"),
            _ => gst::debug!(LOG, "{line}"),
        }
    }
}
