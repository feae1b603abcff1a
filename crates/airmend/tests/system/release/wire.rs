//! A released agent and today's recover a stream together. The test is the link, so it places each loss.

use std::collections::HashSet;
use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;

use airmend_core::is_own_packet;

use super::Release;
use crate::harness::*;

/// The stretch of the stream, in packets, in which the link loses one in `LOSS_PERIOD`.
const LOSSY_STRETCH: u16 = 96;
const LOSS_PERIOD: u16 = 16;

/// A datagram that is not RTP, so that the agents must number it themselves.
fn opaque(index: u16, len: usize) -> Vec<u8> {
    [b"op", &index.to_be_bytes()[..], &vec![index as u8; len]].concat()
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Recovery {
    /// The default policy. The link loses a packet only the first time.
    Retransmission,
    /// A block policy. The link loses every copy of a packet, and so only FEC can bring it.
    Fec,
}

/// Carries packets between the agents, and loses chosen media packets.
struct Link {
    socket: UdpSocket,
    repair: SocketAddr,
    protect: Option<SocketAddr>,
    recovery: Recovery,
    lossy: Range<u16>,
    lost: HashSet<u16>,
}

impl Link {
    fn forward(&mut self) {
        for (bytes, from) in receive_pending(&self.socket) {
            if from == self.repair {
                self.socket.send_to(&bytes, self.protect.unwrap()).unwrap();
            } else if !self.loses(&bytes) {
                self.protect = Some(from);
                self.socket.send_to(&bytes, self.repair).unwrap();
            }
        }
    }

    fn loses(&mut self, bytes: &[u8]) -> bool {
        if is_own_packet(bytes) {
            return false;
        }
        let index = sequence_of(bytes);
        if !self.lossy.contains(&index) || !index.is_multiple_of(LOSS_PERIOD) {
            return false;
        }
        let is_first_copy = self.lost.insert(index);
        is_first_copy || self.recovery == Recovery::Fec
    }
}

#[derive(Debug)]
struct Case<'a> {
    protect: &'a str,
    repair: &'a str,
    key_flag: &'a str,
    is_rtp: bool,
    recovery: Recovery,
}

impl Case<'_> {
    fn packet(&self, index: u16) -> Vec<u8> {
        let len = 200 + 100 * usize::from(index % 11);
        if self.is_rtp { rtp(index, len) } else { opaque(index, len) }
    }

    fn assert_stream_is_whole(&self) {
        let (camera, _) = socket("127.0.0.1");
        let (player, player_address) = socket("127.0.0.1");
        let (link_socket, link_address) = socket("127.0.0.1");
        let flags = format!("--status 0 --latency 5s {}", self.key_flag);
        let policy = match self.recovery {
            Recovery::Retransmission => "",
            Recovery::Fec => "--policy sfec",
        };
        let (mut repair, repair_address) =
            relay_of(self.repair, "repair", "127.0.0.1", player_address, &flags);
        let (mut protect, protect_address) =
            relay_of(self.protect, "protect", "127.0.0.1", link_address, &format!("{flags} {policy}"));
        let protect_server = status_server(&mut protect);
        let repair_server = status_server(&mut repair);
        let mut link = Link {
            socket: link_socket,
            repair: repair_address,
            protect: None,
            recovery: self.recovery,
            lossy: 0..0,
            lost: HashSet::new(),
        };

        let mut sent = 0;
        let mut played = Vec::new();
        wait_until(&format!("the lossy stretch has been played: {self:?}"), || {
            for _ in 0..4 {
                camera.send_to(&self.packet(sent), protect_address).unwrap();
                sent += 1;
            }
            link.forward();
            played.extend(receive_pending(&player).into_iter().map(|(bytes, _)| bytes));
            if link.lossy.is_empty() {
                if have_met(&get_status(protect_server), &get_status(repair_server)) {
                    let start = sent + LOSS_PERIOD;
                    link.lossy = start..start + LOSSY_STRETCH;
                }
                return false;
            }
            played.last().is_some_and(|bytes| sequence_of(bytes) >= link.lossy.end)
        });

        assert_eq!(link.lost.len(), usize::from(LOSSY_STRETCH / LOSS_PERIOD), "{self:?}");
        for (index, bytes) in (0..).zip(&played) {
            assert!(*bytes == self.packet(index), "packet {index} is missing or changed: {self:?}");
        }
    }
}

fn assert_agents_work_together(release: &Release, protect: &str, repair: &str) {
    let folder = TempDir::new().unwrap();
    let key_file = folder.path().join("site.key");
    fs::write(&key_file, run(&format!("{} keygen", release.program))).unwrap();
    for key_flag in ["", &format!("--key-file {}", key_file.display())] {
        for is_rtp in [true, false] {
            for recovery in [Recovery::Retransmission, Recovery::Fec] {
                Case { protect, repair, key_flag, is_rtp, recovery }.assert_stream_is_whole();
            }
        }
    }
}

#[test]
fn todays_repair_recovers_what_the_released_protect_sends() {
    let Some(release) = Release::find() else { return };
    assert_agents_work_together(&release, &release.program, AIRMEND);
}

#[test]
fn the_released_repair_recovers_what_todays_protect_sends() {
    let Some(release) = Release::find() else { return };
    assert_agents_work_together(&release, AIRMEND, &release.program);
}
