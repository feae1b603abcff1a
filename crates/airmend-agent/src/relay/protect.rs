//! `protect` between two addresses.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use airmend_core::flows::CameraLanes;
use airmend_core::{Format, Port, SenderInput, Time};
use airmend_net::{Inbox, Multicast, Received, Source, UdpPort};

use super::burst::Burst;
use super::protect_lane::ProtectLane;
use super::sdp::SdpFile;
use super::sockets::{Outlet, lane_name, listen_on};
use crate::config::ProtectConfig;
use crate::diagnosis::TooManySenders;
use crate::encoder::Hooks;
use crate::error::Error;
use crate::service::{Service, to_received};
use crate::status::{Diagnosis, PortCounts, Snapshot};

pub(crate) struct ProtectRelay {
    ingress: UdpPort,
    rtcp: Option<UdpPort>,
    config: ProtectConfig,
    multicast: Multicast,
    /// There is always a first, which the session description is about.
    lanes: Vec<ProtectLane>,
    router: CameraLanes,
    /// The lane of each datagram in the latest batch.
    routes: Vec<Option<usize>>,
    /// The datagrams that found no lane.
    refused: u64,
    crowd: TooManySenders,
    has_new_lane: bool,
    burst: Burst,
    sdp: Option<SdpFile>,
    hooks: Option<Hooks>,
    /// The lane whose encoder the hooks steer.
    steered: usize,
}

impl ProtectRelay {
    pub fn open(config: &ProtectConfig, listen: SocketAddr, to: SocketAddr) -> Result<Self, Error> {
        let multicast = config.multicast.resolve()?;
        let ingress = listen_on(listen, &multicast)?;
        let outlet = Outlet::open_as_before(listen, to, &multicast)?;
        let name = outlet.name(ingress.address());
        let first = ProtectLane::open(config, ingress.address().port(), outlet, &multicast, name)?;
        let sdp = config.sdp.as_ref().filter(|_| config.sender.format.has_parity());
        Ok(Self {
            ingress,
            rtcp: config.rtcp_listen.map(|address| listen_on(address, &multicast)).transpose()?,
            config: config.clone(),
            multicast,
            lanes: vec![first],
            router: CameraLanes::default(),
            routes: Vec::new(),
            refused: 0,
            crowd: TooManySenders::default(),
            has_new_lane: false,
            burst: Burst::default(),
            sdp: sdp.map(|sdp| SdpFile::create(sdp, to, multicast.ttl)).transpose()?,
            hooks: Hooks::start(&config.encoder)?,
            steered: 0,
        })
    }

    /// From the cameras.
    fn read_media(&mut self, now: Time, inbox: &mut Inbox) {
        self.ingress.receive(inbox);
        for lane in &mut self.lanes {
            lane.read_host(now);
        }
        self.routes.clear();
        for received in inbox.iter() {
            let index = self.lane_for(now, received);
            match index {
                Some(index) => self.lanes[index].on_media(now, received),
                None => self.refused += 1,
            }
            self.routes.push(index);
        }
        for lane in &mut self.lanes {
            lane.flush_media(now);
        }
        for (received, &index) in inbox.iter().zip(&self.routes) {
            if let Some(index) = index {
                self.lanes[index].on_media_sent(now, received);
            }
        }
        let flow = &self.lanes[0].flow;
        if let Some(last) = inbox.iter().last() {
            self.burst.on_batch(now, self.routes.len(), last.bytes, flow.sender.estimate().latency);
        }
        self.sdp.take_if(|sdp| sdp.write_once_known(&flow.sender, inbox, &flow.context.log));
    }

    fn lane_for(&mut self, now: Time, received: Received<'_>) -> Option<usize> {
        // A standard format covers one stream for each port.
        if self.config.sender.format != Format::Native {
            return Some(0);
        }
        let index = self.router.route(now, received.from.address, received.bytes)?;
        if index == self.lanes.len() {
            match self.open_lane(index) {
                Ok(lane) => {
                    lane.flow.context.log.info(format_args!(
                        "{} uses another camera's SSRC, and gets a flow of its own",
                        received.from.address
                    ));
                    self.lanes.push(lane);
                    self.has_new_lane = true;
                }
                Err(error) => self.lanes[0].flow.context.log.watch_sockets(now, &error),
            }
        }
        Some(index.min(self.lanes.len() - 1))
    }

    fn open_lane(&self, index: usize) -> Result<ProtectLane, Error> {
        let listen = self.ingress.address();
        let outlet = Outlet::open_as_before(listen, self.lanes[0].outlet.to.address, &self.multicast)?;
        ProtectLane::open(&self.config, listen.port(), outlet, &self.multicast, lane_name(self.name(), index))
    }

    fn read_rtcp(&mut self, now: Time, inbox: &mut Inbox) {
        let Some(rtcp) = &mut self.rtcp else { return };
        let ProtectLane { outlet, flow, .. } = &mut self.lanes[0];
        rtcp.receive(inbox);
        for report in inbox.iter().filter(|report| outlet.is_downstream(report.from)) {
            flow.handle(now, SenderInput::Packet(to_received(Port::Repair, report)));
        }
    }

    /// Sends all that the senders have for the link.
    fn transmit(&mut self, now: Time) {
        for lane in &mut self.lanes {
            lane.transmit(now, &mut self.ingress);
        }
        self.ingress.flush();
        let counts = self.counts(0);
        let log = &mut self.lanes[0].flow.context.log;
        log.watch_ports(now, &counts);
        self.crowd.update(now, self.refused, log);
        self.steer(now, true);
    }

    /// Gives the encoders their orders. Unless the agent `goes_on`, they get their full rates back.
    fn steer(&mut self, now: Time, goes_on: bool) {
        // A camera that restarts from a new port comes back in another lane, and the hooks follow it there.
        if !self.lanes[self.steered].is_live(now) {
            self.steered = self.lanes.iter().position(|lane| lane.is_live(now)).unwrap_or(self.steered);
        }
        for (index, lane) in self.lanes.iter_mut().enumerate() {
            let hooks = self.hooks.as_mut().filter(|_| index == self.steered);
            lane.steer(now, goes_on && lane.flow.is_enabled, &mut self.ingress, hooks);
        }
    }

    /// The port that all lanes share counts for the first.
    fn counts(&self, index: usize) -> PortCounts {
        let own = self.lanes[index].outlet.counts();
        if index > 0 {
            return own;
        }
        PortCounts { strays: own.strays + self.refused, ..own }.and([&self.ingress])
    }
}

impl Service for ProtectRelay {
    fn name(&self) -> &str {
        self.lanes[0].flow.context.log.name()
    }

    fn address(&self) -> Option<SocketAddr> {
        Some(self.ingress.address())
    }

    fn sources(&self) -> Vec<&dyn Source> {
        let outlets = self.lanes.iter().flat_map(ProtectLane::ports);
        [&self.ingress].into_iter().chain(&self.rtcp).chain(outlets).map(|port| port as _).collect()
    }

    fn take_has_new_sources(&mut self) -> bool {
        std::mem::take(&mut self.has_new_lane)
    }

    fn on_ready(&mut self, now: Time, source: usize, inbox: &mut Inbox) {
        match source.checked_sub(1 + usize::from(self.rtcp.is_some())) {
            Some(outlet) => {
                let paths = 1 + self.config.paths.len();
                self.lanes[outlet / paths].read_replies(now, outlet % paths, &mut self.ingress, inbox);
            }
            None if source == 0 => self.read_media(now, inbox),
            None => self.read_rtcp(now, inbox),
        }
        self.transmit(now);
    }

    fn take_pause(&mut self) -> Option<Duration> {
        self.burst.take_pause()
    }

    fn on_timeout(&mut self, now: Time) {
        self.transmit(now);
    }

    fn poll_timeout(&self) -> Option<Time> {
        self.lanes.iter().filter_map(|lane| lane.flow.sender.poll_timeout()).min()
    }

    fn shutdown(&mut self, now: Time) {
        for lane in &mut self.lanes {
            lane.flow.handle(now, SenderInput::Shutdown);
        }
        self.transmit(now);
        self.steer(now, false);
        if let Some(hooks) = &self.hooks {
            hooks.close();
        }
    }

    fn wait_until_ended(&self, since: Instant) {
        if let Some(hooks) = &self.hooks {
            hooks.wait_until_ended(since);
        }
    }

    fn switch(&mut self, now: Time, is_meant: &dyn Fn(&str) -> bool, on: bool) -> usize {
        let is_all_meant = is_meant(self.name());
        let mut switched = 0;
        for lane in
            self.lanes.iter_mut().filter(|lane| is_all_meant || is_meant(lane.flow.context.log.name()))
        {
            // Without its sender, the stream would cross in the clear, or in a form that the peer cannot follow.
            if on || !lane.flow.sender.config().rewrites_media() {
                lane.flow.is_enabled = on;
                switched += 1;
            }
        }
        self.steer(now, true);
        switched
    }

    fn diagnose(&self, now: Time) -> Option<Diagnosis> {
        let found = Diagnosis::gravest(
            self.crowd
                .diagnose(now)
                .into_iter()
                .chain(self.lanes.iter().filter_map(|lane| lane.diagnose(now))),
        );
        Some(found.unwrap_or_else(|| {
            Diagnosis::not_working(
                format!("no media comes to port {}", self.ingress.address().port()),
                "see that the camera runs and sends to this port, and that the firewall lets it in",
            )
        }))
    }

    fn report(&self, now: Time, snapshot: &mut Snapshot) {
        for (index, lane) in self.lanes.iter().enumerate() {
            let mut status = lane.status(now).with_ports(&self.counts(index));
            if let Some(hooks) = self.hooks.as_ref().filter(|_| index == self.steered) {
                hooks.report(&mut status);
            }
            snapshot.flows.push(status);
        }
    }
}
