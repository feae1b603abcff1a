//! Many senders at one relay, none of which disturbs another.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use airmend_core::flows::{CameraLanes, MAX_FLOWS};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::harness::*;
use crate::site::{Kind, Site};

const KINDS: [Kind; 3] = [Kind::Rtp, Kind::Ts, Kind::Opaque];

/// Plain, keyed and encrypted.
fn secrecies() -> [SenderConfig; 3] {
    [(false, false), (true, false), (true, true)].map(|(is_keyed, encrypts)| {
        config(|config| {
            config.key = is_keyed.then(|| [7; 32].into());
            config.encrypt = encrypts;
        })
    })
}

/// Asserts that each camera's packets came whole from the one that `first` gives, by one lane that no other had.
#[track_caller]
fn assert_apart(site: &Site, cameras: std::ops::Range<usize>, first: impl Fn(usize) -> u32) {
    let mut lanes = BTreeSet::new();
    for index in cameras {
        let camera = &site.cameras[index];
        assert!(camera.is_whole_from(first(index)), "camera {index} of {}: {:?}", camera.sent, camera.runs());
        assert!(
            matches!(camera.lanes()[..], [lane] if lanes.insert(lane)),
            "camera {index}: {:?}",
            camera.lanes()
        );
    }
    assert_eq!(site.strangers_played, 0);
}

#[test]
fn as_many_senders_as_a_relay_takes_are_all_whole_whether_they_start_together_or_in_turn() {
    for (config, seed) in secrecies().into_iter().zip(1..) {
        for apart in [ms(0), ms(3)] {
            let mut site = Site::new(&config, 0.05, seed);
            for kind in KINDS.into_iter().cycle().take(MAX_FLOWS) {
                site.start(kind, &config);
                site.run_for(apart);
            }
            site.run_for(ms(1000));
            site.settle();
            // At this loss a few handshakes take longer than the budget, and cost the first frames.
            assert_apart(&site, 0..MAX_FLOWS, |_| 30);
        }
    }
}

#[test]
fn on_a_clean_link_a_later_sender_loses_not_even_its_first_packet() {
    for config in secrecies() {
        let mut site = Site::new(&config, 0.0, 1);
        for kind in KINDS.into_iter().cycle().take(6) {
            site.start(kind, &config);
            site.run_for(ms(100));
        }
        site.settle();
        assert_apart(&site, 0..6, |_| 0);
    }
}

#[test]
fn all_senders_flow_again_soon_after_the_relay_restarts() {
    for config in secrecies() {
        let mut site = Site::new(&config, 0.0, 1);
        for kind in KINDS.into_iter().cycle().take(16) {
            site.start(kind, &config);
        }
        site.run_for(ms(500));
        site.restart_relay();
        site.cameras.iter_mut().for_each(|camera| camera.played.clear());
        site.run_for(ms(100));
        let sent = site.cameras[0].sent;
        site.run_for(ms(500));
        site.settle();
        assert_apart(&site, 0..16, |_| sent);
    }
}

#[test]
fn a_sender_past_the_limit_is_refused_until_another_has_gone() {
    for config in secrecies() {
        let mut site = Site::new(&config, 0.0, 1);
        for _ in 0..MAX_FLOWS {
            site.start(Kind::Rtp, &config);
        }
        site.run_for(ms(100));
        let further = site.start(Kind::Rtp, &config);
        site.run_for(ms(200));
        site.rebind(1);
        site.stop(0);
        site.run_for(ms(4900));
        assert!(site.cameras[further].played.is_empty() && site.listener.refused() > 400);

        site.run_for(ms(400));
        let sent = site.cameras[further].sent;
        site.run_for(ms(100));
        site.settle();
        assert_apart(&site, 1..further + 1, |index| if index == further { sent } else { 0 });
    }
}

#[test]
fn a_sender_that_a_nat_moves_keeps_its_lane_and_its_order() {
    for (config, kind) in secrecies().iter().flat_map(|config| KINDS.map(|kind| (config, kind))) {
        // The longer round trip is past the usual wait for a stream's start.
        for (delay, loss) in [(ms(2), 0.05), (ms(35), 0.0)] {
            let mut config = config.clone();
            config.latency = ms(200);
            let mut site = Site::new(&config, loss, 1);
            site.delay = delay;
            site.start(kind, &config);
            site.start(kind, &config);
            for turn in 0..10 {
                site.run_for(ms(1001));
                site.rebind(turn % 2);
            }
            site.run_for(ms(500));
            site.settle();
            assert_apart(&site, 0..2, |_| 30);
        }
    }
}

#[test]
fn senders_that_start_restart_move_and_stop_at_random_never_disturb_another() {
    for (config, seed) in secrecies().iter().cycle().zip(0..30) {
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        let mut site = Site::new(config, 0.02, seed);
        let steady = 0..6;
        for index in steady.clone() {
            site.start(KINDS[index % 3], config);
        }
        for _ in 0..120 {
            site.run_for(ms(rng.random_range(0..100)));
            let other = rng.random_range(steady.end..=site.cameras.len());
            match rng.random_range(0..5) {
                _ if other == site.cameras.len() => _ = site.start(KINDS[rng.random_range(0..3)], config),
                0 => _ = site.start(KINDS[rng.random_range(0..3)], config),
                1 => {
                    site.restart(other);
                    // A session that moves before the relay has heard of it can only be taken for another sender.
                    site.run_for(ms(250));
                }
                2 => site.rebind(other),
                _ => site.stop(other),
            }
        }
        // Whatever the others have been through, each is whole again once it is left alone.
        (steady.end..site.cameras.len()).for_each(|index| site.restart(index));
        site.run_for(ms(1000));
        let sent: Vec<_> = site.cameras.iter().map(|camera| camera.sent).collect();
        site.run_for(ms(500));
        site.settle();

        assert_apart(&site, steady, |_| 30);
        for (index, camera) in site.cameras.iter().enumerate() {
            let numbers: BTreeSet<_> = camera.played.iter().map(|&(number, _)| number).collect();
            assert!(camera.is_whole_from(sent[index]), "seed {seed}, camera {index}: {:?}", camera.runs());
            assert_eq!(
                numbers.len(),
                camera.played.len(),
                "seed {seed}, camera {index}: {:?}",
                camera.runs()
            );
        }
    }
}

#[test]
fn cameras_with_one_ssrc_each_get_a_lane_however_their_numbers_start() {
    for lead in 0..70 {
        let mut router = CameraLanes::default();
        let mut lanes = [BTreeSet::new(), BTreeSet::new()];
        for (turn, camera) in (0..100).flat_map(|turn| [(turn, 0), (turn, 1)]) {
            let from = SocketAddr::from(([192, 0, 2, 1], 1 + camera));
            let lane = router.route(Time::ZERO + ms(turn.into()), from, &rtp(7, turn + camera * lead, &[]));
            lanes[usize::from(camera)].extend(lane.filter(|_| turn > 0));
        }
        assert!(lanes.iter().all(|lanes| lanes.len() == 1) && lanes[0] != lanes[1], "{lead}: {lanes:?}");
    }
}

#[test]
fn a_camera_past_the_limit_gets_no_lane() {
    let mut router = CameraLanes::default();
    let mut route = |port| router.route(Time::ZERO, ([192, 0, 2, 1], port).into(), &rtp(7, 0, &[]));
    assert!((0..MAX_FLOWS).all(|index| route(index as u16) == Some(index)));
    assert_eq!([route(9999), route(5)], [None, Some(5)]);
}
