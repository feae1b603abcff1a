//! All the ways to the one encoder that an agent's settings name.

use std::time::{Duration, Instant};

use super::http::HttpTransport;
use super::order::Order;
use super::program::ProgramTransport;
use super::rtcp::RtcpTransport;
use super::worker::Hook;
use crate::config::EncoderControl;
use crate::error::Error;
use crate::status::{EncoderCounts, FlowStatus};

/// The longest that the end of the process is put off: for an order under way, the last one, and a program's own end.
const CLOSING_TIME: Duration = Duration::from_secs(6);

pub(crate) struct Hooks {
    hooks: Vec<Hook>,
    /// The standing rate, and the SSRC that it was asked for. A camera that restarts has a new one, and must be told again.
    standing: Option<(u64, Option<u32>)>,
}

impl Hooks {
    /// Nothing if there are none, as with RTCP to the media's source alone.
    pub fn start(controls: &[EncoderControl]) -> Result<Option<Self>, Error> {
        let mut hooks = Vec::new();
        for control in controls {
            let name = format!("encoder {control}");
            let hook = match control.clone() {
                EncoderControl::Rtcp => continue,
                EncoderControl::RtcpTo(address) => Hook::spawn(name, RtcpTransport::new(address)),
                EncoderControl::Http(url) => Hook::spawn(name, HttpTransport::new(url)),
                EncoderControl::Callback(callback) => Hook::spawn(name, callback),
                EncoderControl::Exec { program, args } => {
                    Hook::spawn(name, ProgramTransport::new(program, args))
                }
            };
            hooks.push(hook.map_err(Error::context("cannot start a thread"))?);
        }
        Ok((!hooks.is_empty()).then_some(Self { hooks, standing: None }))
    }

    /// Passes an order on, unless it is the rate that stands.
    pub fn send(&mut self, order: Order, ssrc: Option<u32>) {
        if let Order::Bitrate(rate) = order
            && self.standing.replace((rate, ssrc)) == Some((rate, ssrc))
        {
            return;
        }
        for hook in &self.hooks {
            hook.send(order, ssrc);
        }
    }

    /// Has all give their last order, side by side.
    pub fn close(&self) {
        for hook in &self.hooks {
            hook.close();
        }
    }

    /// Waits for those last orders, for a bounded time from when the hooks were closed.
    pub fn wait_until_ended(&self, closed_at: Instant) {
        for hook in &self.hooks {
            hook.wait_until_ended(closed_at + CLOSING_TIME);
        }
    }

    /// Adds their failures to the status of the flow that they follow.
    pub fn report(&self, status: &mut FlowStatus) {
        let mut counts = EncoderCounts::default();
        for faults in self.hooks.iter().map(Hook::faults) {
            counts.encoder_failures += faults.count;
            // It is also the reason why the encoder ignores its orders, if it does.
            if faults.latest.is_some() {
                status.encoder_error = faults.latest;
            }
        }
        status.add_encoder_counts(&counts);
    }
}
