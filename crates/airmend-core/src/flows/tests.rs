//! Both tables on a virtual clock.

use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};
use core::time::Duration;

use super::receivers::{CALL_BURST, CALL_SPACING};
use super::senders::{CLASSIFY_PACKETS, MAX_CLASSIFYING, MAX_KNOWN, RETRY};
use super::table::{ACTIVE_IDLE, INACTIVE_IDLE};
use super::timers::Timers;
use super::*;
use crate::link::peer::MISMATCH_SPACING;
use crate::time::ms;
use crate::{
    Format, Port, Received, ReceiverConfig, SenderConfig, SenderInput, SenderStats, Time, TransmitKind,
    Verdict,
};

const REPAIR_PORT: u16 = 7460;
const AGENT_PORT: u16 = 40_000;
const MTU: usize = 1500;

struct Host {
    choice: Choice<()>,
    config: SenderConfig,
}

impl SenderHost for Host {
    type Rule = ();
    type Context = ();

    fn choose(&mut self, _: FlowAddr, _: bool) -> Choice<()> {
        self.choice
    }

    fn open(&mut self, _: FlowAddr, (): ()) -> (SenderConfig, ()) {
        (self.config.clone(), ())
    }

    fn repair_port(&self) -> u16 {
        REPAIR_PORT
    }

    fn may_have_sent(&self, source: SocketAddr) -> bool {
        source.port() == AGENT_PORT
    }

    fn is_group(&self, address: IpAddr) -> bool {
        address.is_multicast()
    }

    fn mtu(&self) -> usize {
        MTU
    }
}

/// Wants every flow but those to port 9.
struct Viewer;

impl ReceiverHost for Viewer {
    type Context = ();

    fn is_wanted(&self, addr: FlowAddr) -> bool {
        addr.destination.port() != 9
    }

    fn open(&mut self, _: FlowAddr) {}

    fn is_group(&self, address: IpAddr) -> bool {
        address.is_multicast()
    }

    fn mtu(&self) -> usize {
        MTU
    }
}

fn senders_with(choice: Choice<()>, config: SenderConfig) -> SenderFlows<Host> {
    let format = config.format;
    SenderFlows::new(Host { choice, config }, format, 1)
}

fn senders(choice: Choice<()>) -> SenderFlows<Host> {
    senders_with(choice, SenderConfig::default())
}

fn receivers() -> ReceiverFlows<Viewer> {
    ReceiverFlows::new(Viewer, ReceiverConfig::default(), REPAIR_PORT, 2).unwrap()
}

fn between(source: u16, destination: u16) -> FlowAddr {
    FlowAddr { source: ([192, 0, 2, 1], source).into(), destination: ([192, 0, 2, 2], destination).into() }
}

fn media(port: u16, bytes: &[u8]) -> FlowPacket<'_> {
    FlowPacket::new(between(1, port), bytes)
}

fn agent_packet(bytes: &[u8]) -> FlowPacket<'_> {
    FlowPacket::new(between(AGENT_PORT, REPAIR_PORT), bytes)
}

fn observe(flows: &mut SenderFlows<Host>, now: Time, port: u16, packets: u64) {
    for _ in 0..packets {
        flows.observe(now, media(port, b"no video"));
    }
}

fn transmits(flows: &mut SenderFlows<Host>, now: Time) -> Vec<(TransmitKind, Vec<u8>)> {
    let mut all = Vec::new();
    flows.poll(now, |_, _, flow| {
        while let Some(transmit) = flow.sender.poll_transmit(now) {
            all.push((transmit.kind, transmit.datagram.bytes.to_vec()));
        }
    });
    all
}

fn hello_with(config: SenderConfig, port: u16) -> Vec<u8> {
    let mut flows = senders_with(Choice::Protect(()), config);
    observe(&mut flows, Time::ZERO, port, 2);
    transmits(&mut flows, Time::ZERO).remove(0).1
}

fn hello(port: u16) -> Vec<u8> {
    hello_with(SenderConfig::default(), port)
}

fn why(flows: &SenderFlows<Host>, port: u16) -> Option<Unprotected> {
    match flows.iter().find(|(addr, _)| addr.destination.port() == port)?.1 {
        FlowView::Unprotected { why, .. } => Some(why),
        FlowView::Protected(_) => None,
    }
}

#[test]
fn interleaved_flows_each_recover_their_own_losses_in_order() {
    let mut senders = senders(Choice::Protect(()));
    let mut receivers = receivers();
    let mut sent = [Vec::new(), Vec::new(), Vec::new()];
    let mut delivered = sent.clone();
    let mut lost = 0;
    for tick in 0..3000u32 {
        let now = Time::ZERO + ms(tick.into());
        let port = (tick % 3) as u16;
        let bytes = [&[0][..], &tick.to_be_bytes(), &[7; 500]].concat();
        let mut arrivals = Vec::new();
        if tick < 2700 {
            senders.observe(now, media(port, &bytes));
            sent[usize::from(port)].push(bytes.clone());
            if tick > 1500 && tick % 50 == 0 {
                lost += 1;
            } else {
                arrivals.push(media(port, &bytes));
            }
        }
        let added = transmits(&mut senders, now);
        arrivals.extend(added.iter().map(|(_, bytes)| agent_packet(bytes)));
        for packet in arrivals {
            if receivers.handle(now, packet).0 == Verdict::Forward {
                delivered[usize::from(port)].push(packet.datagram.bytes.to_vec());
            }
        }
        receivers.poll(now, |flow| {
            let addr = flow.addr;
            flow.transmit(now, |(), transmit| {
                if transmit.kind == TransmitKind::Media {
                    delivered[usize::from(addr.destination.port())].push(transmit.datagram.bytes.to_vec());
                } else {
                    assert_eq!(transmit.destination.unwrap().remote.port(), AGENT_PORT);
                    senders.handle_feedback(
                        now,
                        Received::new(Port::Repair, addr.destination, transmit.datagram),
                    );
                }
            });
        });
    }
    assert!(delivered == sent);
    assert_eq!(receivers.iter().map(|(flow, _)| flow.receiver().unwrap().stats().mended).sum::<u64>(), lost);
}

#[test]
fn senders_stay_within_the_limits_and_are_forgotten() {
    let mut flows = senders(Choice::Protect(()));
    let mut now = Time::ZERO;
    for round in 0..2 {
        for port in 0..MAX_KNOWN as u16 + 10 {
            observe(&mut flows, now, round * 10_000 + port, 2);
        }
        assert_eq!((flows.known(), flows.protected().len()), (MAX_KNOWN, MAX_FLOWS));
        now += ACTIVE_IDLE;
        assert_eq!((flows.expire(now).len(), flows.known()), (0, MAX_FLOWS));
        now += ms(1);
        assert_eq!((flows.expire(now).len(), flows.known(), flows.protected().len()), (MAX_FLOWS, 0, 0));
        assert_eq!(transmits(&mut flows, now), []);
    }
}

#[test]
fn a_flow_without_video_is_left_alone_and_gives_up_its_turn() {
    let mut flows = senders(Choice::ProtectIfVideo(()));
    let last = MAX_CLASSIFYING as u16;
    for port in 0..=last {
        observe(&mut flows, Time::ZERO, port, 2);
    }
    assert_eq!((why(&flows, 0), why(&flows, last)), (None, Some(Unprotected::Waiting)));
    observe(&mut flows, Time::ZERO, 0, CLASSIFY_PACKETS + 1);
    assert_eq!(why(&flows, 0), Some(Unprotected::NotVideo));
    observe(&mut flows, Time::ZERO + RETRY, last, 2);
    assert_eq!(why(&flows, last), None);
    assert_eq!(transmits(&mut flows, Time::ZERO + RETRY), []);
}

#[test]
fn a_pending_choice_is_asked_again_and_the_operator_overrules_it() {
    let mut flows = senders(Choice::Pending);
    observe(&mut flows, Time::ZERO, 5004, 3);
    assert_eq!(flows.iter().count(), 0);
    flows.host_mut().choice = Choice::Ignore;
    observe(&mut flows, Time::ZERO, 5004, 1);
    assert_eq!(why(&flows, 5004), Some(Unprotected::NotChosen));

    assert_eq!(flows.switch(Time::ZERO, |_| true, true), 1);
    assert_eq!(flows.poll_event(), Some(FlowEvent::Started(between(1, 5004))));
    observe(&mut flows, Time::ZERO, 5004, 2);
    flows.switch(Time::ZERO, |_| true, false);
    observe(&mut flows, Time::ZERO, 5004, 5);
    assert_eq!(flows.get(between(1, 5004)).unwrap().sender.stats().sources, 2);
}

#[test]
fn parity_gives_way_to_a_flow_on_its_port_but_not_to_itself() {
    let config = SenderConfig { format: Format::Ulpfec, ..SenderConfig::default() };
    let mut flows = senders_with(Choice::Protect(()), config);
    let video = between(1, 5004);
    observe(&mut flows, Time::ZERO, 5004, 2);
    flows.observe(Time::ZERO, FlowPacket::new(between(AGENT_PORT, 5006), &b"our parity"[..]));
    assert_eq!((flows.known(), flows.protected().len()), (1, 1));

    observe(&mut flows, Time::ZERO, 5006, 1);
    observe(&mut flows, Time::ZERO + RETRY, 5004, 2);
    assert_eq!(why(&flows, 5004), Some(Unprotected::ParityPortTaken));
    let events: Vec<_> = core::iter::from_fn(|| flows.poll_event()).collect();
    assert_eq!(
        events,
        [FlowEvent::Started(video), FlowEvent::ParityPortTaken(video), FlowEvent::Stopped(video)]
    );
}

#[test]
fn an_intercepted_packet_is_held_only_if_it_can_be_sent_again_whole() {
    let mut config = SenderConfig::default();
    config.marks.reference = Some(34);
    let mut flows = senders_with(Choice::Protect(()), config);
    observe(&mut flows, Time::ZERO, 5004, 2);
    assert_eq!(flows.intercept(Time::ZERO, media(5004, &[1; MTU - 27])), Verdict::Forward);
    assert_eq!(flows.intercept(Time::ZERO, media(5004, &[2; MTU - 28])), Verdict::Consumed);
    // The tap then sees it leave, and must not count it again.
    flows.observe(Time::ZERO, media(5004, &[2; MTU - 28]));
    assert_eq!(flows.get(between(1, 5004)).unwrap().sender.stats().sources, 2);
    assert!(transmits(&mut flows, Time::ZERO).contains(&(TransmitKind::Media, [2; MTU - 28].into())));
}

#[test]
fn receivers_stay_within_the_limit_and_are_forgotten() {
    let mut flows = receivers();
    for port in 100..100 + MAX_FLOWS as u16 + 10 {
        flows.handle(Time::ZERO, agent_packet(&hello(port)));
    }
    assert_eq!((flows.known(), flows.refused()), (MAX_FLOWS, 10));

    // The media of only some ever comes.
    for port in 100..103 {
        flows.handle(Time::ZERO, media(port, b"media"));
    }
    let left = [INACTIVE_IDLE, INACTIVE_IDLE + ms(1), ACTIVE_IDLE, ACTIVE_IDLE + ms(1)].map(|idle| {
        flows.expire(Time::ZERO + idle);
        flows.known()
    });
    assert_eq!(left, [MAX_FLOWS, 3, 3, 0]);
}

#[test]
fn a_hello_counts_only_for_a_wanted_flow_to_the_host_that_it_was_sent_to() {
    let mut flows = receivers();
    flows.handle(Time::ZERO, agent_packet(&hello(9)));
    let elsewhere = FlowAddr { destination: ([192, 0, 2, 3], REPAIR_PORT).into(), ..between(AGENT_PORT, 0) };
    flows.handle(Time::ZERO, FlowPacket::new(elsewhere, &hello(5004)[..]));
    assert_eq!(flows.poll_event(), None);
    assert_eq!(flows.handle(Time::ZERO, media(5006, b"media")).0, Verdict::Forward);

    assert_eq!(flows.handle(Time::ZERO, agent_packet(&hello(5004))).0, Verdict::Consumed);
    assert_eq!(flows.poll_event(), Some(FlowEvent::Started(between(1, 5004))));
    assert!(flows.handle(Time::ZERO, agent_packet(&hello(5004))).1.is_none(), "no media has come");

    // The first media packet draws feedback, without waiting for another hello.
    let flow = flows.handle(Time::ZERO, media(5004, &[0; 1000])).1.unwrap();
    let feedback = flow.parts_mut().0.unwrap().poll_transmit(Time::ZERO).unwrap();
    assert_eq!(feedback.destination.unwrap().remote, between(AGENT_PORT, 0).source);
}

#[test]
fn another_key_is_counted_and_answered_twice_a_second_with_no_more_bytes() {
    let keyed = hello_with(SenderConfig { key: Some([7; 32].into()), ..SenderConfig::default() }, 5004);
    let mut flows = receivers();
    let mut answered = Vec::new();
    for wait in [Duration::ZERO, MISMATCH_SPACING - ms(1), MISMATCH_SPACING] {
        flows.handle(Time::ZERO + wait, agent_packet(&keyed));
        answered.push(flows.poll_transmit().is_some_and(|answer| answer.datagram.bytes.len() <= keyed.len()));
    }
    assert_eq!(answered, [true, false, true]);

    flows.handle(Time::ZERO + RETRY, agent_packet(b"\nair\x09"));
    assert!(flows.poll_transmit().is_none());
    assert_eq!((flows.rejected().wrong_key, flows.rejected().wrong_version, flows.known()), (3, 1, 0));
}

/// The bytes of each call in ten seconds of these flows, which each have a datagram of this size every 10 ms.
fn calls_for(flows: u16, size: usize) -> Vec<usize> {
    let mut receivers = receivers();
    let mut calls = Vec::new();
    for tick in 0..1000 {
        let now = Time::ZERO + ms(10 * tick);
        for port in 100..100 + flows {
            receivers.handle(now, media(port, &alloc::vec![tick as u8; size]));
        }
        receivers.poll(now, |flow| flow.transmit(now, |(), _| {}));
        while let Some(call) = receivers.poll_transmit() {
            assert_eq!(call.destination.unwrap().remote, between(REPAIR_PORT, 0).source);
            calls.push(call.datagram.bytes.len());
        }
    }
    calls
}

#[test]
fn calls_thin_out_and_never_outweigh_the_media() {
    assert!((10..=15).contains(&calls_for(1, 1000).len()));
    assert!(calls_for(1, 1).iter().sum::<usize>() <= 1000);
    let at_most = CALL_BURST as usize + ms(10_000).div_duration_f64(CALL_SPACING) as usize;
    assert!((100..=at_most).contains(&calls_for(200, 1000).len()));
}

#[test]
fn a_timer_that_has_moved_wakes_nobody_at_its_former_time() {
    let at = |millis| Time::ZERO + ms(millis);
    let (mut timers, mut armed) = (Timers::default(), None);
    for deadline in [20, 10, 30] {
        timers.set('a', &mut armed, Some(at(deadline)));
    }
    assert_eq!((timers.earliest(), timers.due(at(29)).count()), (Some(at(30)), 0));
    assert!(timers.due(at(30)).eq(['a']));
}

#[test]
fn a_flow_that_is_switched_off_passes_media_and_replies_but_no_feedback() {
    let mut flow = ProtectedFlow::new(SenderConfig::default().build(1).unwrap(), ());
    flow.is_enabled = false;
    let hello = hello(5004);
    let reply = |bytes| SenderInput::Packet(Received::new(Port::Media, between(1, 5004).destination, bytes));
    for (input, verdict) in [
        (SenderInput::Media(b"media"[..].into()), Verdict::Forward),
        (SenderInput::Media(hello[..].into()), Verdict::Forward),
        (reply(&b"rtcp"[..]), Verdict::Forward),
        (reply(&hello[..]), Verdict::Consumed),
    ] {
        assert_eq!(flow.handle(Time::ZERO, input), verdict, "{input:?}");
    }
    assert_eq!(*flow.sender.stats(), SenderStats::default());
}
