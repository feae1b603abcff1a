//! Further paths as they come, go and move.

use std::net::SocketAddr;

use airmend_core::{PathRole, PathState};

use crate::harness::*;

fn with_backup(key: Option<[u8; 32]>) -> SenderConfig {
    config(|config| {
        config.further_paths = vec![PathRole::Backup];
        config.key = key.map(Into::into);
    })
}

fn pair_with_backup(config: &SenderConfig) -> Pair {
    let mut pair = Pair::strangers(config);
    pair.rig.further_links.push(link(|link| link.delay = ms(20)));
    pair
}

fn states(pair: &Pair) -> Vec<PathState> {
    pair.rig.sender.as_ref().unwrap().paths(pair.rig.now()).map(|path| path.state).collect()
}

#[test]
fn the_stream_moves_to_the_backup_and_back_and_the_status_follows() {
    use PathState::{Active, Down, Stalled, Standby};
    for (run, key) in both_runs(0..2500).into_iter().zip([None, Some([7; 32])]) {
        let mut pair = pair_with_backup(&with_backup(key));
        let mut seen = Vec::new();
        for (packets, is_cut) in [(0..700, false), (700..900, true), (900..1600, true), (1600..2500, false)] {
            pair.rule(move |_, _, _| if is_cut { vec![] } else { once() });
            pair.send(&run[packets], ms(2));
            seen.push(states(&pair));
        }
        pair.rig.run_for(LATENCY);
        pair.expect(&run);
        assert_eq!(seen, [[Active, Standby], [Stalled, Active], [Down, Active], [Active, Standby]]);
        assert!(pair.longest_delay() <= LATENCY);

        let [first, second] =
            [0, 1].map(|index| pair.rig.sender.as_ref().unwrap().paths(pair.rig.now()).nth(index).unwrap());
        assert_eq!(second.round_trip, Some(ms(40)));
        let carried = pair.rig.traffic.path_bytes;
        assert_eq!(second.sent_bytes + second.received_bytes, carried[1]);
        assert!((carried[0] * 99 / 100..carried[0]).contains(&(first.sent_bytes + first.received_bytes)));
    }
}

#[test]
fn a_stream_starts_on_the_backup_if_the_primary_is_absent() {
    let mut pair = pair_with_backup(&with_backup(Some([7; 32])));
    pair.rule(|_, _, _| vec![]);
    let run = rtp_run(7, 0..1500);
    pair.send(&run[..1000], ms(2));
    pair.rule(|_, _, _| once());
    pair.play(&run[1000..], ms(2));
    let played = pair.played();
    assert!(played.len() > run.len() - 200 && run.ends_with(&played), "{}", played.len());
}

#[test]
fn either_agent_can_restart_while_the_backup_carries_the_stream() {
    for (restarts_sender, key) in
        [true, false].into_iter().flat_map(|end| [(end, None), (end, Some([7; 32]))])
    {
        let config = with_backup(key);
        let mut pair = pair_with_backup(&config);
        let run = rtp_run(7, 0..3000);
        pair.send(&run[..500], ms(2));
        pair.rule(|_, _, _| vec![]);
        pair.send(&run[500..1500], ms(2));
        if restarts_sender { pair.rig.start_sender(&config) } else { pair.rig.start_receiver(0, &config) }
            .unwrap();
        pair.play(&run[1500..], ms(2));
        assert!(pair.played().ends_with(&run[1800..]), "{restarts_sender} {key:?}");
    }
}

#[test]
fn a_player_without_an_agent_gets_only_the_media_on_the_primary() {
    let mut pair = pair_with_backup(&with_backup(None));
    pair.rig.stop_receiver(0);
    let run = rtp_run(7, 0..1000);
    pair.play(&run, ms(2));
    assert!(
        pair.rig.medium.log.iter().map(|(.., packet)| &packet.bytes[..]).eq(run.iter().map(Vec::as_slice))
    );
}

#[test]
fn an_idle_sender_stops_pinging() {
    let mut pair = pair_with_backup(&with_backup(None));
    pair.play(&rtp_run(7, 0..500), ms(2));
    pair.rig.run_for(ms(6000));
    assert_eq!(pair.rig.next_event(), None);
}

/// Both agents, with each path's packets carried by hand.
struct Ends {
    sender: Sender,
    receiver: Receiver,
    now: Time,
    sequence: u32,
    /// Where the receiver sees the backup come from, and where answers to that get through.
    backup_from: SocketAddr,
    answered_at: SocketAddr,
    is_primary_cut: bool,
    played: usize,
    /// The bytes from and to `backup_from`.
    balance: [usize; 2],
}

impl Ends {
    const PRIMARY: ([u8; 4], u16) = ([192, 0, 2, 1], 1);

    fn new(config: &SenderConfig) -> Self {
        let backup = ([198, 51, 100, 1], 1).into();
        Self {
            sender: config.clone().build(1).unwrap(),
            receiver: receiver(config, 2),
            now: Time::ZERO,
            sequence: 0,
            backup_from: backup,
            answered_at: backup,
            is_primary_cut: false,
            played: 0,
            balance: [0; 2],
        }
    }

    /// Sends a packet each millisecond, and returns how many were played.
    fn run(&mut self, packets: u32) -> usize {
        self.played = 0;
        for media in rtp_run(7, self.sequence..self.sequence + packets) {
            self.now += ms(1);
            if self.sender.handle(self.now, SenderInput::Media(media[..].into())) == Verdict::Forward {
                self.carry(PathId::PRIMARY, &media);
            }
            while let Some((path, bytes)) =
                self.sender.poll_transmit(self.now).map(|out| (out.path, out.datagram.bytes.to_vec()))
            {
                self.carry(path, &bytes);
            }
            while let Some(out) = self.receiver.poll_transmit(self.now) {
                let Some(to) = out.destination.map(|to| to.remote) else {
                    self.played += 1;
                    continue;
                };
                if to == self.backup_from {
                    self.balance[1] += out.datagram.bytes.len();
                }
                if to == self.answered_at || to == Self::PRIMARY.into() && !self.is_primary_cut {
                    self.sender
                        .handle(self.now, SenderInput::Packet(received(Port::Media, out.datagram.bytes)));
                }
            }
        }
        self.sequence += packets;
        self.played
    }

    fn carry(&mut self, path: PathId, bytes: &[u8]) {
        let from = match path {
            PathId::PRIMARY if self.is_primary_cut => return,
            PathId::PRIMARY => Self::PRIMARY.into(),
            _ => {
                self.balance[0] += bytes.len();
                self.backup_from
            }
        };
        if self.receiver.handle(self.now, ReceiverInput::Packet(Received::new(Port::Media, from, bytes)))
            == Verdict::Forward
        {
            self.played += 1;
        }
    }
}

#[test]
fn a_path_goes_on_when_a_nat_moves_it() {
    let mut ends = Ends::new(&with_backup(Some([7; 32])));
    let mut played = ends.run(1000);
    ends.is_primary_cut = true;
    played += ends.run(2000);
    ends.backup_from.set_port(2);
    ends.answered_at = ends.backup_from;
    played += ends.run(2000);
    assert_eq!(played, 5000);
    assert_eq!(ends.receiver.paths(ends.now).last().unwrap().peer, Some(ends.backup_from));
}

#[test]
fn a_path_that_cannot_answer_its_challenge_gets_no_media_and_no_more_bytes_than_it_sent() {
    let mut ends = Ends::new(&with_backup(Some([7; 32])));
    ends.backup_from = ([203, 0, 113, 9], 53).into();
    ends.run(1000);
    ends.is_primary_cut = true;
    assert_eq!(ends.run(3000), 0);
    let [sent, answered] = ends.balance;
    assert!(0 < answered && answered <= sent && sent < 2000, "{sent} {answered}");
}

#[test]
fn a_damaged_envelope_is_dropped_and_repaired_without_a_key() {
    for run in both_runs(0..3000) {
        let mut pair = pair_with_backup(&with_backup(None));
        pair.send(&run[..500], ms(2));
        let mut turn = 0;
        pair.rule(move |_, _, packet| {
            turn += 1;
            if turn % 7 == 0 && is_own_packet(&packet.bytes) {
                // Each bit of the header has its turn, and then the rest.
                let (mut bytes, bit) = (packet.bytes.to_vec(), turn / 7);
                let place = bit / 8 % bytes.len();
                bytes[place] ^= 1 << (bit % 8);
                packet.bytes = bytes.into();
            }
            once()
        });
        pair.play(&run[500..], ms(2));
        pair.expect(&run);
        assert!(pair.receiver().rejected.malformed > 100);
    }
}
