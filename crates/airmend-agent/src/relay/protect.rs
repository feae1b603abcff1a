//! `protect` as a relay: from the cameras' ports to a `repair` agent, to viewers that call, or to both.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use airmend_core::flows::CameraLanes;
use airmend_core::{Format, Port, SenderInput, Time};
use airmend_net::{Inbox, Multicast, Source, UdpPort, Waker};

use super::inlet::{Arrival, Inlet};
use super::protect_lane::ProtectLane;
use super::sdp::SdpFile;
use super::serving::Serving;
use super::sockets::{Outlet, lane_name, listen_on};
use crate::burst::Burst;
use crate::config::{Input, Output, ProtectConfig};
use crate::diagnosis::TooManySenders;
use crate::encoder::Hooks;
use crate::error::Error;
use crate::feed::Batch;
use crate::flow_log::FlowLog;
use crate::history::Journal;
use crate::service::{Service, to_datagram, to_received};
use crate::status::{Diagnosis, PortCounts, Snapshot};

pub(crate) struct ProtectRelay {
    name: String,
    journal: Journal,
    inlet: Inlet,
    rtcp: Option<UdpPort>,
    serving: Option<Serving>,
    config: ProtectConfig,
    multicast: Multicast,
    /// The flows to `--to`. With that there is always a first, which the session description is about.
    lanes: Vec<ProtectLane>,
    router: CameraLanes,
    /// The lane of each datagram in the latest batch.
    routes: Vec<Option<usize>>,
    /// The datagrams that found no lane.
    refused: u64,
    crowd: TooManySenders,
    has_new_lane: bool,
    burst: Burst,
    /// A buffer for what the program has fed.
    fed: Batch,
    sdp: Option<SdpFile>,
    hooks: Option<Hooks>,
    /// The lane whose encoder the hooks steer.
    steered: usize,
}

impl ProtectRelay {
    pub fn open(config: &ProtectConfig, input: &Input, outputs: &[Output]) -> Result<Self, Error> {
        let multicast = config.multicast.resolve()?;
        let inlet = Inlet::open(input, &multicast)?;
        let journal = Journal::default();
        let serving = outputs
            .iter()
            .find_map(Output::serve)
            .map(|address| Serving::open(config, address, &inlet, &journal))
            .transpose()?;
        let mut relay = Self {
            name: serving.as_ref().map(Serving::name).unwrap_or_default().into(),
            journal,
            inlet,
            rtcp: config.rtcp_listen.map(|address| listen_on(address, &multicast)).transpose()?,
            serving,
            config: config.clone(),
            multicast,
            lanes: Vec::new(),
            router: CameraLanes::default(),
            routes: Vec::new(),
            refused: 0,
            crowd: TooManySenders::default(),
            has_new_lane: false,
            burst: Burst::default(),
            fed: Batch::default(),
            sdp: None,
            hooks: None,
            steered: 0,
        };
        if let Some(to) = outputs.iter().find_map(Output::to).map(|to| to.first) {
            relay.name = format!("{} -> {to}", relay.inlet.name());
            relay.open_lane(to, relay.name.clone())?;
            let sdp = config.sdp.as_ref().filter(|_| config.sender.format.has_parity());
            relay.sdp = sdp.map(|sdp| SdpFile::create(sdp, to, multicast.ttl)).transpose()?;
        }
        relay.hooks = Hooks::start(&config.encoder)?;
        Ok(relay)
    }

    /// From the cameras.
    fn on_media<'a, I: Iterator<Item = Arrival<'a>>>(&mut self, now: Time, batch: impl Fn() -> I) {
        if !self.lanes.is_empty() {
            self.send_by_lanes(now, &batch);
        }
        if let Some(serving) = &mut self.serving {
            serving.on_media(now, batch());
        }
        if let Some((index, last)) = batch().enumerate().last() {
            let latency = self
                .lanes
                .first()
                .map_or(self.config.sender.latency, |lane| lane.flow.sender.estimate().latency);
            self.burst.on_batch(now, index + 1, last.datagram.bytes, latency);
        }
    }

    fn send_by_lanes<'a, I: Iterator<Item = Arrival<'a>>>(&mut self, now: Time, batch: impl Fn() -> I) {
        for lane in &mut self.lanes {
            lane.read_host(now);
        }
        self.routes.clear();
        for arrival in batch() {
            let index = self.lane_for(now, &arrival);
            match index {
                Some(index) => self.lanes[index].on_media(now, &arrival),
                None => self.refused += 1,
            }
            self.routes.push(index);
        }
        for lane in &mut self.lanes {
            lane.flush_media(now);
        }
        for (arrival, &index) in batch().zip(&self.routes) {
            if let Some(index) = index {
                self.lanes[index].on_media_sent(now, arrival.datagram);
            }
        }
        let flow = &self.lanes[0].flow;
        self.sdp.take_if(|sdp| {
            sdp.write_once_known(&flow.sender, batch().map(|it| it.datagram.bytes), &flow.context.log)
        });
    }

    fn lane_for(&mut self, now: Time, arrival: &Arrival<'_>) -> Option<usize> {
        // A standard format covers one stream for each port, and in a range each camera has a port to itself.
        let may_be_shared = self.config.sender.format == Format::Native && self.inlet.ports.len() == 1;
        let Some(from) = arrival.from.filter(|_| may_be_shared).map(|from| from.address) else {
            return Some(0);
        };
        let index = self.router.route(now, from, arrival.datagram.bytes)?;
        if index == self.lanes.len() {
            match self.open_lane(self.lanes[0].outlet.to.address, lane_name(&self.name, index)) {
                Ok(()) => {
                    let log = &self.lanes[index].flow.context.log;
                    log.info(format_args!("{from} uses another camera's SSRC, and gets a flow of its own"));
                    self.has_new_lane = true;
                }
                Err(error) => self.lanes[0].flow.context.log.watch_sockets(now, &error),
            }
        }
        Some(index.min(self.lanes.len() - 1))
    }

    fn open_lane(&mut self, to: SocketAddr, name: String) -> Result<(), Error> {
        let outlet = Outlet::open_as_before(self.inlet.port(), to, &self.multicast)?;
        let log = FlowLog::in_journal(name, &self.journal);
        self.lanes.push(ProtectLane::open(&self.config, self.inlet.port(), outlet, &self.multicast, log)?);
        Ok(())
    }

    fn read_rtcp(&mut self, now: Time, inbox: &mut Inbox) {
        let Some(rtcp) = &mut self.rtcp else { return };
        rtcp.receive(inbox);
        let Some(ProtectLane { outlet, flow, .. }) = self.lanes.first_mut() else { return };
        for report in inbox.iter().filter(|report| outlet.is_downstream(report.from)) {
            flow.handle(now, SenderInput::Packet(to_received(Port::Repair, report)));
        }
    }

    /// Sends all that the senders have, and gives the encoders their orders.
    fn transmit(&mut self, now: Time) {
        for lane in &mut self.lanes {
            lane.transmit(now, &mut self.inlet);
        }
        if !self.lanes.is_empty() {
            let counts = self.counts(0);
            let log = &mut self.lanes[0].flow.context.log;
            log.watch_ports(now, &counts);
            self.crowd.update(now, self.refused, log);
        }
        // A camera that restarts from a new port comes back in another lane, and the hooks follow it there.
        if self.lanes.get(self.steered).is_some_and(|lane| !lane.is_live(now)) {
            self.steered = self.lanes.iter().position(|lane| lane.is_live(now)).unwrap_or(self.steered);
        }
        if let Some(serving) = &mut self.serving {
            let beside = self.lanes.get_mut(self.steered).map(|lane| &mut lane.flow);
            serving.transmit(now, &mut self.inlet, beside, self.hooks.as_mut());
        } else {
            for (index, lane) in self.lanes.iter_mut().enumerate() {
                let hooks = self.hooks.as_mut().filter(|_| index == self.steered);
                lane.steer(now, lane.flow.is_enabled, &mut self.inlet, hooks);
            }
        }
        self.inlet.flush();
    }

    /// The ports that all lanes share count for the first.
    fn counts(&self, index: usize) -> PortCounts {
        let own = self.lanes[index].counts();
        if index > 0 {
            own
        } else {
            self.inlet.add_to(PortCounts { strays: own.strays + self.refused, ..own })
        }
    }
}

impl Service for ProtectRelay {
    fn name(&self) -> &str {
        &self.name
    }

    fn address(&self) -> Option<SocketAddr> {
        self.inlet.address()
    }

    fn sources(&self) -> Vec<&dyn Source> {
        let fixed = self
            .inlet
            .ports
            .iter()
            .chain(&self.rtcp)
            .chain(self.serving.as_ref().map(|serving| &serving.port));
        fixed.chain(self.lanes.iter().flat_map(ProtectLane::ports)).map(|port| port as _).collect()
    }

    fn take_has_new_sources(&mut self) -> bool {
        std::mem::take(&mut self.has_new_lane)
    }

    fn on_ready(&mut self, now: Time, source: usize, inbox: &mut Inbox) {
        let after_rtcp = self.inlet.ports.len() + usize::from(self.rtcp.is_some());
        if let Some(port) = self.inlet.ports.get_mut(source) {
            port.receive(inbox);
            self.on_media(now, || {
                inbox.iter().map(|it| Arrival {
                    channel: source,
                    from: Some(it.from),
                    datagram: to_datagram(it),
                })
            });
        } else if source < after_rtcp {
            self.read_rtcp(now, inbox);
        } else if let Some(serving) = self.serving.as_mut().filter(|_| source == after_rtcp) {
            serving.read(now, inbox);
        } else {
            let (outlet, paths) =
                (source - after_rtcp - usize::from(self.serving.is_some()), 1 + self.config.paths.len());
            self.lanes[outlet / paths].read_replies(now, outlet % paths, &mut self.inlet, inbox);
        }
        self.transmit(now);
    }

    fn set_waker(&mut self, waker: Waker) {
        if let Some(feed) = &self.inlet.feed {
            feed.set_waker(waker);
        }
    }

    fn on_woken(&mut self, now: Time) -> bool {
        let Some(feed) = &self.inlet.feed else { return false };
        let mut fed = std::mem::take(&mut self.fed);
        feed.take(&mut fed);
        self.on_media(now, || {
            fed.iter().map(|bytes| Arrival { channel: 0, from: None, datagram: bytes.into() })
        });
        self.fed = fed;
        self.transmit(now);
        true
    }

    fn take_pause(&mut self) -> Option<Duration> {
        self.burst.take_pause()
    }

    fn on_timeout(&mut self, now: Time) {
        self.transmit(now);
    }

    fn poll_timeout(&self) -> Option<Time> {
        let lanes = self.lanes.iter().map(|lane| lane.flow.sender.poll_timeout());
        lanes.chain(self.serving.as_ref().map(Serving::poll_timeout)).flatten().min()
    }

    fn shutdown(&mut self, now: Time) {
        self.on_woken(now);
        for lane in &mut self.lanes {
            lane.flow.handle(now, SenderInput::Shutdown);
            lane.flow.context.steering.end();
        }
        if let Some(serving) = &mut self.serving {
            serving.shutdown(now);
        }
        self.transmit(now);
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
        self.transmit(now);
        switched
    }

    fn diagnose(&self, now: Time) -> Option<Diagnosis> {
        let of_lanes = self.lanes.iter().filter_map(|lane| lane.diagnose(now));
        let of_viewers =
            self.serving.iter().filter(|serving| serving.has_media(now)).map(|serving| serving.diagnose(now));
        let found =
            Diagnosis::gravest(self.crowd.diagnose(now).into_iter().chain(of_lanes).chain(of_viewers));
        Some(found.unwrap_or_else(|| match self.inlet.address() {
            Some(address) => Diagnosis::not_working(
                format!("no media comes to port {}", address.port()),
                "see that the camera runs and sends to this port, and that the firewall lets it in",
            ),
            None => Diagnosis::not_needed("the program has no media to send"),
        }))
    }

    fn journal(&self) -> Option<&Journal> {
        Some(&self.journal)
    }

    fn report(&self, now: Time, snapshot: &mut Snapshot) {
        for (index, lane) in self.lanes.iter().enumerate() {
            let mut status = lane.status(now).with_ports(&self.counts(index));
            if let Some(hooks) =
                self.hooks.as_ref().filter(|_| index == self.steered && self.serving.is_none())
            {
                hooks.report(&mut status);
            }
            snapshot.flows.push(status);
        }
        if let Some(serving) = &self.serving {
            serving.report(now, self.lanes.is_empty().then_some(&self.inlet), self.hooks.as_ref(), snapshot);
        }
    }
}
