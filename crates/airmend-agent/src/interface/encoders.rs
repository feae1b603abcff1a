//! Steers the encoders of the flows on an interface.
//!
//! RTCP goes to the source of each video. The hooks lead to one encoder, so they follow one video at a time.

use std::time::{Duration, Instant};

use airmend_core::Time;
use airmend_core::flows::{FlowAddr, ProtectedFlow, SenderFlows, SenderHost};
use airmend_linux::Interface;
use airmend_media::Content;

use super::ports::AgentPorts;
use crate::config::EncoderControl;
use crate::encoder::{Hooks, Order};
use crate::error::Error;
use crate::sender_context::SenderContext;
use crate::status::FlowStatus;

/// The hooks leave a flow that has been silent this long. A camera that restarts comes back as a new flow.
const SILENCE: Duration = Duration::from_secs(2);

pub(super) struct Encoders {
    hooks: Option<Hooks>,
    /// For RTCP, which goes back to the camera by its route.
    ports: Option<AgentPorts>,
    followed: Option<FlowAddr>,
    is_closing: bool,
}

/// A rule may also choose the sound, or the camera's RTCP, whose rates say nothing of the picture.
fn is_video(flow: &ProtectedFlow<SenderContext>) -> bool {
    flow.sender.video().content() == Content::Video
}

impl Encoders {
    pub fn start(controls: &[EncoderControl], interface: &Interface) -> Result<Self, Error> {
        let ports = controls
            .contains(&EncoderControl::Rtcp)
            .then(|| AgentPorts::open(interface, 1, 0))
            .transpose()?;
        Ok(Self { hooks: Hooks::start(controls)?, ports, followed: None, is_closing: false })
    }

    /// Gives the orders that are due for one flow.
    pub fn steer(&mut self, now: Time, addr: FlowAddr, flow: &mut ProtectedFlow<SenderContext>) {
        if !is_video(flow) {
            return;
        }
        let is_active = flow.is_enabled && !self.is_closing;
        let hooks = self.hooks.as_mut().filter(|_| self.followed == Some(addr));
        flow.context.steering.give_orders(
            now,
            &flow.sender,
            is_active,
            hooks,
            &flow.context.log,
            |_, rtcp| {
                if let Some(ports) = &mut self.ports {
                    ports.queue(rtcp.into(), addr.source);
                    ports.flush();
                }
            },
        );
    }

    /// Has the hooks follow a live video, unless they do. Call it about once a second.
    pub fn follow(&mut self, now: Time, flows: &SenderFlows<impl SenderHost<Context = SenderContext>>) {
        let Some(hooks) = &mut self.hooks else { return };
        let is_live = |flow: &ProtectedFlow<SenderContext>| {
            is_video(flow) && now - flow.context.steering.last_media() < SILENCE
        };
        if let Some(flow) = self.followed.and_then(|addr| flows.get(addr)) {
            // Switching one camera's flow off must not hand its encoder to another's.
            if is_live(flow) || !flow.is_enabled {
                return;
            }
            if let Some(rate) = flow.context.steering.restored_rate(&flow.sender) {
                hooks.send(Order::Bitrate(rate), flow.sender.video_ssrc());
            }
        }
        self.followed = flows.protected().find(|&addr| flows.get(addr).is_some_and(is_live));
        if let Some(flow) = self.followed.and_then(|addr| flows.get(addr)) {
            flow.context.log.info("--encoder follows this flow");
        }
    }

    /// From now on, each flow that is steered gets its full rate back.
    pub fn start_closing(&mut self) {
        self.is_closing = true;
    }

    pub fn close(&self) {
        if let Some(hooks) = &self.hooks {
            hooks.close();
        }
    }

    pub fn wait_until_ended(&self, closed_at: Instant) {
        if let Some(hooks) = &self.hooks {
            hooks.wait_until_ended(closed_at);
        }
    }

    pub fn report(&self, addr: FlowAddr, mut status: FlowStatus) -> FlowStatus {
        if let Some(hooks) = self.hooks.as_ref().filter(|_| self.followed == Some(addr)) {
            hooks.report(&mut status);
        }
        status
    }
}
