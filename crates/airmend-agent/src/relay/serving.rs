//! The port on which a `protect` relay waits for viewers, and the flow to each of them.

use std::net::SocketAddr;
use std::time::Duration;

use airmend_core::flows::{Audience, CameraLanes, MAX_VIEWERS, ProtectedFlow, Viewer};
use airmend_core::{Event, Port, SenderInput, SharedMedia, Time, TransmitKind, Verdict};
use airmend_net::{Inbox, Multicast, Route, UdpPort};

use super::inlet::{Arrival, Cameras, Inlet};
use super::sockets::{canonical, listen_on};
use crate::config::ProtectConfig;
use crate::diagnosis::{Refusals, STOPPED};
use crate::encoder::{Hooks, Steering};
use crate::error::Error;
use crate::flow_log::FlowLog;
use crate::history::{Happening, Journal};
use crate::sender_context::{SenderContext, fit_mtu, status_of};
use crate::service::{fresh_seed, to_peer, to_received};
use crate::status::{Diagnosis, FlowStatus, PathStatus, PortCounts, ServerStatus, Snapshot};

/// Until it has been served for this long, nothing is known of what a viewer's link carries.
const MEASURING_TIME: Duration = Duration::from_secs(2);

pub(super) struct Serving {
    pub port: UdpPort,
    audience: Audience<SenderContext>,
    is_mtu_fixed: bool,
    cameras: Cameras,
    /// The bytes of UDP payload that the cameras have sent.
    media_bytes: u64,
    /// The one order to the encoder, from all viewers' wishes.
    steering: Steering,
    /// The numbers of the viewers that have joined a running stream, and have yet to be heard.
    latecomers: Vec<usize>,
    counts: PortCounts,
    refusals: Refusals,
    /// The audience's count of calls that found no room, and when that last rose.
    refused: (u64, Option<Time>),
    log: FlowLog,
}

impl Serving {
    pub fn open(
        config: &ProtectConfig,
        address: SocketAddr,
        inlet: &Inlet,
        journal: &Journal,
    ) -> Result<Self, Error> {
        let port = listen_on(address, &Multicast::default())?;
        let mut sender = config.sender_config();
        config.codecs.apply(inlet.port(), &mut sender.hints);
        Ok(Self {
            log: FlowLog::in_journal(format!("{} -> {} (serving)", inlet.name(), port.address()), journal),
            port,
            audience: Audience::new(&sender, fresh_seed())?,
            is_mtu_fixed: config.is_mtu_fixed,
            cameras: Cameras::default(),
            media_bytes: 0,
            steering: Steering::new(&config.encoder),
            latecomers: Vec::new(),
            counts: PortCounts::default(),
            refusals: Refusals::default(),
            refused: (0, None),
        })
    }

    pub fn name(&self) -> &str {
        self.log.name()
    }

    /// Takes a batch from the cameras, and sends it to one viewer after another.
    pub fn on_media<'a>(&mut self, now: Time, batch: impl Iterator<Item = Arrival<'a>>) {
        let mut shared = Vec::new();
        for arrival in batch {
            self.cameras.on_media(now, &arrival);
            self.media_bytes += arrival.datagram.bytes.len() as u64;
            if !self.audience.viewers.is_empty() {
                shared.push(SharedMedia::new(arrival.channel, arrival.datagram));
            }
        }
        self.steering.measure_total(now, self.media_bytes);
        for Viewer { flow, .. } in &mut self.audience.viewers {
            flow.context.read_radio(now, &mut flow.sender);
            for media in &shared {
                flow.handle(now, SenderInput::SharedMedia(media));
            }
        }
    }

    /// From viewers, and from whoever else calls.
    pub fn read(&mut self, now: Time, inbox: &mut Inbox) {
        self.port.receive(inbox);
        let is_running = self.cameras.have_sent_within(now, CameraLanes::SILENCE);
        for received in inbox.iter() {
            let verdict =
                self.audience.handle(now, to_received(Port::Media, received), |number, from, config| {
                    let address = canonical(from.remote);
                    config.ipv6 = address.is_ipv6();
                    if !self.is_mtu_fixed {
                        config.mtu = fit_mtu(config.mtu, Route::mtu_to(address.ip(), None));
                    }
                    self.latecomers.extend(is_running.then_some(number));
                    let name = self.log.name().replace("(serving)", &format!("(viewer {number})"));
                    let log = FlowLog::in_journal(name, self.log.journal());
                    let mut context = SenderContext::new(log, address.ip(), None, &[]);
                    context.since = now;
                    context.log.info(format_args!("it has called from {address}"));
                    context
                });
            self.counts.strays += u64::from(verdict == Verdict::Drop);
        }
        self.refusals.update(now, self.audience.rejected());
        self.log.watch_callers(now, self.audience.rejected());
        if self.audience.refused() > self.refused.0 {
            self.refused = (self.audience.refused(), Some(now));
        }
    }

    /// Sends all that the viewers' senders have, and gives the encoder its orders. `beside` is the flow to `--to`.
    pub fn transmit(
        &mut self,
        now: Time,
        inlet: &mut Inlet,
        beside: Option<&mut ProtectedFlow<SenderContext>>,
        mut hooks: Option<&mut Hooks>,
    ) {
        while let Some(answer) = self.audience.poll_transmit() {
            if let Some(caller) = answer.destination {
                self.port.queue(answer.datagram.bytes, 0, to_peer(caller));
            }
        }
        for index in 0..self.audience.viewers.len() {
            self.transmit_to(now, index, inlet);
        }
        self.port.flush();
        self.log.watch_ports(now, &self.counts.and([&self.port]).without_refusals());

        while let Some(Viewer { flow, number, .. }) = self.audience.poll_gone(now) {
            flow.context.log.record(now, now, Happening::PeerDown("it has gone"));
            self.latecomers.retain(|&latecomer| latecomer != number);
            if self.audience.viewers.is_empty() && beside.is_none() {
                self.steering.give_orders(
                    now,
                    &flow.sender,
                    false,
                    hooks.as_deref_mut(),
                    &self.log,
                    |channel, rtcp| {
                        self.cameras.send_back(inlet, channel, rtcp.into());
                    },
                );
            }
        }
        self.steer(now, inlet, beside, hooks);
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.audience.poll_timeout()
    }

    /// Has the next [`transmit`](Self::transmit) send all that is held, and give the encoder its full rate back.
    pub fn shutdown(&mut self, now: Time) {
        for viewer in &mut self.audience.viewers {
            viewer.flow.handle(now, SenderInput::Shutdown);
        }
        self.steering.end();
    }

    pub fn has_media(&self, now: Time) -> bool {
        self.cameras.have_sent_within(now, STOPPED)
    }

    /// For a relay whose media comes.
    pub fn diagnose(&self, now: Time) -> Diagnosis {
        let port = self.port.address().port();
        let of_viewers = self.audience.viewers.iter().map(|viewer| {
            let unheard = || Diagnosis::working("a viewer has called, and has yet to report");
            let found = Diagnosis::of_sender(&viewer.flow, unheard);
            Diagnosis { cause: format!("for viewer {}, {}", viewer.number, found.cause), ..found }
        });
        let crowd = self.refused.1.filter(|&at| now - at < STOPPED).map(|_| {
            Diagnosis::not_working(
                format!("a relay serves {MAX_VIEWERS} viewers, and a further one is refused"),
                "have a server call this relay, and serve the further viewers",
            )
        });
        Diagnosis::gravest(crowd.into_iter().chain(of_viewers))
            .or_else(|| self.refusals.diagnose(now))
            .unwrap_or_else(|| Diagnosis {
                next_step: Some(format!(
                    "run 'airmend repair --from HOST:{port}' with the same --key-file, and let that port in"
                )),
                ..Diagnosis::not_needed("no viewer has called")
            })
    }

    /// `inlet` is given if its counts belong to no other flow.
    pub fn report(&self, now: Time, inlet: Option<&Inlet>, hooks: Option<&Hooks>, snapshot: &mut Snapshot) {
        let own = self.counts.and([&self.port]);
        let mut shared = FlowStatus::default().with_ports(&inlet.map_or(own, |inlet| inlet.add_to(own)));
        if let Some(viewer) = self.audience.viewers.first() {
            self.steering.report(&viewer.flow.sender, &mut shared);
        }
        if let Some(hooks) = hooks {
            hooks.report(&mut shared);
        }
        for viewer in &self.audience.viewers {
            let address = |path: usize| viewer.addresses()[path].map(|to| canonical(to.remote).to_string());
            let paths = viewer
                .flow
                .sender
                .paths(now)
                .map(|path| PathStatus::new(address(path.id.index()).unwrap_or_default(), &path));
            snapshot.flows.push(FlowStatus {
                viewer: (0..viewer.addresses().len()).find_map(address),
                paths: paths.collect(),
                target_bps: shared.target_bps,
                encoder_error: shared.encoder_error.clone(),
                ..status_of(&viewer.flow)
            });
        }
        snapshot.servers.push(ServerStatus {
            name: self.name().into(),
            viewers: self.audience.viewers.len(),
            refused_calls: self.audience.refused(),
            counts: shared.with_rejections(self.audience.rejected()).counts,
        });
    }

    fn transmit_to(&mut self, now: Time, index: usize, inlet: &mut Inlet) {
        let viewer = &mut self.audience.viewers[index];
        if viewer.flow.sender.poll_timeout().is_none_or(|due| due > now) {
            return;
        }
        let addresses = viewer.addresses();
        while let Some(transmit) = viewer.flow.sender.poll_transmit(now) {
            let datagram = transmit.datagram;
            if transmit.kind == TransmitKind::Reply {
                self.counts.count_reply(self.cameras.send_back(inlet, transmit.channel, datagram));
            } else if let Some(to) = addresses[transmit.path.index()] {
                self.port.queue(datagram.bytes, datagram.class, to_peer(to));
            }
        }
        viewer.flow.context.watch(now, &mut viewer.flow.sender);
        if viewer.flow.sender.estimate().receivers > 0 && self.latecomers.contains(&viewer.number) {
            self.latecomers.retain(|&latecomer| latecomer != viewer.number);
            self.steering.on_event(Event::KeyFrameWanted);
        }
    }

    /// The encoder follows the viewer with the most room. Only such a viewer may ask for key frames, which cost all of them.
    fn steer(
        &mut self,
        now: Time,
        inlet: &mut Inlet,
        beside: Option<&mut ProtectedFlow<SenderContext>>,
        hooks: Option<&mut Hooks>,
    ) {
        if !self.steering.has_way(hooks.as_deref()) {
            return;
        }
        let standing = |flow: &ProtectedFlow<SenderContext>| {
            let is_heard = flow.is_enabled && flow.sender.estimate().return_path;
            (
                is_heard,
                now - flow.context.since >= MEASURING_TIME,
                flow.context.steering.target().unwrap_or(u64::MAX),
            )
        };
        let mut flows: Vec<_> =
            self.audience.viewers.iter_mut().map(|viewer| &mut viewer.flow).chain(beside).collect();
        let Some(best) = flows.iter().map(|flow| standing(flow)).max() else { return };
        for flow in &mut flows {
            if flow.context.steering.take_key_frame_wish() && standing(flow) == best {
                self.steering.on_event(Event::KeyFrameWanted);
            }
        }
        let Some(lead) = flows.into_iter().find(|flow| standing(flow) == best) else { return };
        self.steering.set_target(lead.context.steering.target());
        self.steering.give_orders(now, &lead.sender, true, hooks, &self.log, |channel, rtcp| {
            self.cameras.send_back(inlet, channel, rtcp.into());
        });
    }
}
