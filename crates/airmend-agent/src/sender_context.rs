//! What a sender needs from its host, whether its flow comes through a relay or an interface.

use std::net::IpAddr;

use airmend_core::flows::ProtectedFlow;
use airmend_core::{PathId, Sender, SenderInput, Time};
use airmend_net::Route;

use crate::config::EncoderControl;
use crate::encoder::Steering;
use crate::flow_log::FlowLog;
#[cfg(target_os = "linux")]
use crate::radio::RadioFeed;
use crate::status::FlowStatus;

pub(crate) struct SenderContext {
    pub log: FlowLog,
    /// For a viewer, when it was admitted.
    pub since: Time,
    pub steering: Steering,
    /// The route's MTU at the start. The user may have set ours above it, so only a fall from it is followed.
    #[cfg_attr(not(target_os = "linux"), expect(dead_code, reason = "only radio readings bring a new MTU"))]
    pub first_mtu: Option<usize>,
    /// On an interface, the DSCP that the kernel gives all of the flow's media.
    #[cfg(target_os = "linux")]
    pub dscp: Option<u8>,
    /// On an interface, the flow's source if that is this host's. Agent packets come from it too, and so meet the same
    /// routing rules.
    #[cfg(target_os = "linux")]
    pub local: Option<IpAddr>,
    #[cfg(target_os = "linux")]
    radio: Option<RadioFeed>,
}

impl SenderContext {
    /// For a flow to this address, which leaves by that interface or by its route.
    pub fn new(
        log: FlowLog,
        destination: IpAddr,
        interface: Option<u32>,
        encoder: &[EncoderControl],
    ) -> Self {
        Self {
            log,
            since: Time::ZERO,
            steering: Steering::new(encoder),
            first_mtu: Route::mtu_to(destination, interface),
            #[cfg(target_os = "linux")]
            dscp: None,
            #[cfg(target_os = "linux")]
            local: None,
            #[cfg(target_os = "linux")]
            radio: RadioFeed::open(interface, destination),
        }
    }

    /// Follows an interface that has been made anew.
    #[cfg(target_os = "linux")]
    pub fn set_interface(&mut self, interface: u32) {
        if let Some(radio) = &mut self.radio {
            radio.set_interface(interface);
        }
    }

    /// Takes the sender's events, and logs what has changed. Call it whenever the sender has been drained.
    pub fn watch(&mut self, now: Time, sender: &mut Sender) {
        while let Some(event) = sender.poll_event() {
            self.log.on_event(event);
            self.steering.on_event(event);
        }
        self.steering.measure(now, sender);
        self.log.watch_sender(now, sender);
        self.log.watch_encoder(now, self.steering.fault());
    }

    /// Gives the sender what the radio has to say. Call it as media goes by.
    #[cfg(target_os = "linux")]
    pub fn read_radio(&mut self, now: Time, sender: &mut Sender) {
        let path = PathId::PRIMARY;
        while let Some(reading) = self.radio.as_mut().and_then(|radio| radio.next(now)) {
            tracing::trace!("{}: {reading:?}", self.log.name());
            if let Some(sample) = crate::radio::sample(&reading) {
                sender.handle(now, SenderInput::Radio { path, sample });
            }
            // A radio's own queue comes with no queueing discipline, which then reads as empty.
            if let Some(packets @ 1..) = reading.qdisc_queue {
                sender.handle(now, SenderInput::Backlog { path, packets: packets.into() });
            }
            if let Some(fault) = reading.fault.filter(|&fault| crate::radio::is_first_report(fault)) {
                self.log.warn(format_args!("{fault}, so the loss comes from the repair agent's reports"));
            }
            if let Some(mtu) = reading.mtu.filter(|&mtu| self.first_mtu.is_none_or(|first| mtu < first)) {
                self.lower_mtu(now, sender, mtu);
            }
        }
    }

    /// Other systems give no radio counters, so the loss comes from the receiver's reports.
    #[cfg(not(target_os = "linux"))]
    pub fn read_radio(&mut self, _: Time, _: &mut Sender) {}

    /// Fits agent packets to a path that has turned out to carry less, and says so.
    pub fn lower_mtu(&self, now: Time, sender: &mut Sender, mtu: usize) {
        let before = sender.config().mtu;
        if mtu < before {
            sender.handle(now, SenderInput::Mtu { path: PathId::PRIMARY, mtu });
        }
        if sender.config().mtu < before {
            self.log.warn(format_args!(
                "the path carries only {mtu} bytes; repair now fits that, and larger media packets are fragmented"
            ));
        }
    }
}

/// The MTU to start with, where the route's may be less than the configured one.
pub(crate) fn fit_mtu(configured: usize, route: Option<usize>) -> usize {
    /// Every IPv4 host takes a packet of this size (RFC 791), and a sender takes no smaller MTU.
    const MIN_MTU: usize = 576;
    route.map_or(configured, |route| configured.min(route.max(MIN_MTU)))
}

pub(crate) fn status_of(flow: &ProtectedFlow<SenderContext>) -> FlowStatus {
    let mut status = FlowStatus::of_sender(flow.context.log.name(), &flow.sender);
    flow.context.steering.report(&flow.sender, &mut status);
    if flow.is_enabled {
        status
    } else {
        FlowStatus { enabled: false, reason: "switched off".into(), ..status }
    }
}
