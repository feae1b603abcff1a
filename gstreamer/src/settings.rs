//! The properties that both elements have.

use std::fmt::Display;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use airmend_agent::{Address, FurtherPath, MulticastConfig, PathSpec, read_key};
use airmend_core::Key;
use gst::glib;
use gst::prelude::*;

const DEFAULT_LATENCY_MS: u32 = 100;

#[derive(Clone, Debug, Default)]
pub struct Common {
    /// Nothing until it is set.
    latency_ms: Option<u32>,
    /// Zero leaves it to the default.
    max_wait_ms: u32,
    key_file: Option<String>,
    pub encrypt: bool,
    paths: Option<String>,
    multicast_iface: Option<String>,
}

impl Common {
    /// These, and `stats`, which the element answers itself.
    pub fn properties() -> Vec<glib::ParamSpec> {
        vec![
            glib::ParamSpecUInt::builder("latency")
                .blurb("The deadline that repair aims at, in ms")
                .minimum(1)
                .maximum(5000)
                .default_value(DEFAULT_LATENCY_MS)
                .mutable_ready()
                .build(),
            glib::ParamSpecUInt::builder("max-wait")
    .blurb("The longest that video is held behind a gap, in ms. 0 means 1000, or the latency if that is set")
    .maximum(5000).mutable_ready().build(),
    text_property("key-file", "A key from 'airmend keygen', the same at both ends"),
            glib::ParamSpecBoolean::builder("encrypt")
                .blurb("With key-file: nothing of the stream crosses in the clear")
                .mutable_ready()
                .build(),
            text_property("paths", "Further ways to the other end, beside to or from, parted by spaces: ADDR[,iface=IF][,role=backup|share|copy]"),
text_property("multicast-iface", "The interface for a group, in place of the route's"),
            glib::ParamSpecBoxed::builder::<gst::Structure>("stats")
                .blurb("The first flow's state and counts, under their names in 'airmend status --json'")
                .read_only()
                .build(),
        ]
    }

    pub fn set(&mut self, name: &str, value: &glib::Value) {
        match name {
            "latency" => self.latency_ms = Some(checked(value)),
            "max-wait" => self.max_wait_ms = checked(value),
            "key-file" => self.key_file = checked(value),
            "encrypt" => self.encrypt = checked(value),
            "paths" => self.paths = checked(value),
            "multicast-iface" => self.multicast_iface = checked(value),
            _ => unreachable!("GObject has no writable property {name}"),
        }
    }

    pub fn get(&self, name: &str) -> glib::Value {
        match name {
            "latency" => self.latency_ms.unwrap_or(DEFAULT_LATENCY_MS).to_value(),
            "max-wait" => self.max_wait_ms.to_value(),
            "key-file" => self.key_file.to_value(),
            "encrypt" => self.encrypt.to_value(),
            "paths" => self.paths.to_value(),
            "multicast-iface" => self.multicast_iface.to_value(),
            _ => unreachable!("GObject has no property {name}"),
        }
    }

    pub fn latency(&self) -> Duration {
        Duration::from_millis(self.latency_ms.unwrap_or(DEFAULT_LATENCY_MS).into())
    }

    pub fn max_wait(&self) -> Option<Duration> {
        Some(self.max_wait_ms)
            .filter(|&wait| wait > 0)
            .or(self.latency_ms)
            .map(|wait| Duration::from_millis(wait.into()))
    }

    pub fn read_key(&self) -> Result<Option<Key>, gst::ErrorMessage> {
        let read =
            |path: &String| read_key(&PathBuf::from(path)).map_err(|cause| bad_property("key-file", cause));
        let key = self.key_file.as_ref().map(read).transpose()?;
        if self.encrypt && key.is_none() {
            return Err(bad_property("encrypt", "it needs key-file"));
        }
        Ok(key)
    }

    pub fn paths(&self) -> Result<Vec<FurtherPath>, gst::ErrorMessage> {
        let resolve = |text: &str| {
            let path: PathSpec = text.parse().map_err(|cause| bad_property("paths", cause))?;
            path.resolve().map_err(|cause| bad_property("paths", cause))
        };
        self.paths.as_deref().unwrap_or_default().split_whitespace().map(resolve).collect()
    }

    pub fn multicast(&self) -> MulticastConfig {
        let mut config = MulticastConfig::default();
        config.interface = self.multicast_iface.clone();
        config
    }
}

pub fn text_property(name: &str, blurb: &str) -> glib::ParamSpec {
    glib::ParamSpecString::builder(name).blurb(blurb).mutable_ready().build()
}

/// The value that a property is being set to.
pub fn checked<'a, T: glib::value::FromValue<'a>>(value: &'a glib::Value) -> T {
    value.get().expect("GObject has checked the type")
}

/// Looks up the address in a property that must be set.
pub fn resolve(name: &str, text: Option<&str>) -> Result<SocketAddr, gst::ErrorMessage> {
    let address: Address = text.unwrap_or_default().parse().map_err(|cause| bad_property(name, cause))?;
    address.resolve().map_err(|cause| bad_property(name, cause))
}

pub fn bad_property(name: &str, cause: impl Display) -> gst::ErrorMessage {
    gst::error_msg!(gst::ResourceError::Settings, ("{name}: {cause}"))
}
