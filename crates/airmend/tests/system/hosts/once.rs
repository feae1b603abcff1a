//! Packets that pass `repair --iface` unseen look lost to it. On a link that loses nothing, none is played twice.

use std::collections::BTreeMap;

use super::*;
use crate::site::Layout::Routed;

/// Cameras that send numbered packets to one player, and what that has had.
struct Cameras {
    sockets: Vec<UdpSocket>,
    player: UdpSocket,
    is_rtp: bool,
    sent: u16,
    played: BTreeMap<Vec<u8>, usize>,
}

impl Cameras {
    fn new(site: &Site, count: usize, is_rtp: bool) -> Self {
        let sockets =
            site.within("cam", || (0..count).map(|_| UdpSocket::bind("0.0.0.0:0").unwrap()).collect());
        Self {
            sockets,
            player: site.socket("sta1", "0.0.0.0:5004"),
            is_rtp,
            sent: 0,
            played: BTreeMap::new(),
        }
    }

    /// Each camera sends this many packets about every 10 ms.
    fn run_until(&mut self, burst: u16, what: &str, mut is_so: impl FnMut(u16) -> bool) {
        wait_until(what, || {
            for (sequence, (camera, socket)) in (self.sent..self.sent + burst)
                .flat_map(|it| (0u16..).zip(&self.sockets).map(move |each| (it, each)))
            {
                let mut packet = rtp(sequence, 364);
                packet[8..10].copy_from_slice(&camera.to_be_bytes());
                if !self.is_rtp {
                    (packet[0], packet[188], packet[187]) = (0x47, 0x47, !packet[186]);
                }
                socket.send_to(&packet, STATION[0]).unwrap();
            }
            self.sent += burst;
            for (packet, _) in receive_pending(&self.player) {
                *self.played.entry(packet).or_default() += 1;
            }
            is_so(self.sent)
        });
    }

    fn send(&mut self, burst: u16, packets: u16) {
        let end = self.sent + packets;
        self.run_until(burst, "all are sent", |sent| sent >= end);
    }

    #[track_caller]
    fn assert_no_copies(&self, case: &str) {
        let copies: Vec<_> = self
            .played
            .iter()
            .filter(|(_, times)| **times > 1)
            .map(|(packet, _)| sequence_of(packet))
            .collect();
        assert!(copies.is_empty(), "{case}, RTP {}: {} copies of {copies:?}", self.is_rtp, copies.len());
        assert!(self.played.len() > usize::from(self.sent) * self.sockets.len() / 2);
    }
}

const AT_DEFAULTS: [&str; 2] = ["protect --iface wlan0 --flow :5004", "repair --iface wlan1"];

fn with_agents(cameras: usize, case: impl Fn(&Site, &mut Cameras, &mut Process) + Sync) {
    for_each([true, false], |is_rtp| {
        let Some(site) = Site::build(Routed) else { return };
        let mut cameras = Cameras::new(&site, cameras, is_rtp);
        let _protect = site.agent("ap", AT_DEFAULTS[0]);
        case(&site, &mut cameras, &mut site.agent("sta1", AT_DEFAULTS[1]));
    });
}

#[test]
fn after_a_pause_that_overflows_the_queue() {
    with_agents(1, |site, camera, repair| {
        camera.run_until(4, "the agents have met", |sent| sent > 1000 && repair.has_said(" agent has "));
        repair.signal(Signal::STOP);
        camera.send(4, 400);
        repair.signal(Signal::CONT);
        camera.send(4, 600);
        camera.assert_no_copies("pause");

        site.lose_media(10);
        camera.run_until(4, "it repairs again", |_| {
            site.status("sta1", "")["flows"][0]["counts"]["mended"].as_u64().is_some_and(|mended| mended > 10)
        });
    });
}

#[test]
fn after_a_kill() {
    with_agents(1, |site, camera, repair| {
        for _ in 0..3 {
            camera.run_until(8, "the agents have met", |_| repair.has_said(" agent has "));
            camera.send(8, 400);
            repair.signal(Signal::KILL);
            camera.send(8, 80);
            *repair = Process::start(
                site.command("sta1", &format!("airmend {} --control sta1.sock", AT_DEFAULTS[1])),
            );
        }
        camera.send(8, 1000);
        camera.assert_no_copies("kill");
    });
}

#[test]
fn among_a_crowd_of_new_flows() {
    let _cores = take_the_cores();
    with_agents(300, |_, cameras, _| {
        cameras.send(1, 150);
        cameras.assert_no_copies("crowd");
    });
}
