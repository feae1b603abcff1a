//! The policies of Shih, Shieh and Hwang, which hold a stream to the TCP-friendly rate.

use airmend_media::FrameType::{B, I, P};

use crate::harness::*;

const SHEDDERS: [Scheme; 3] = [Scheme::Instant, Scheme::OptimalFrame, Scheme::Gop];

fn trace() -> FrameTrace {
    FrameTrace::patterned(&[I, B, B, P, B, B, P, B, B], [12.0, 5.0, 2.0], 1014, ms(40), 1000, 1)
}

fn run(policy: Scheme, pace: bool, loss: f64) -> (Rig<Link>, Score) {
    let far = link(|link| {
        link.loss = Loss::Independent(loss);
        link.delay = ms(40);
    });
    let mut rig = rig(
        far,
        &config(|config| {
            config.policy = policy;
            config.pace = pace;
            config.latency = ms(1000);
        }),
    );
    let score = screen(&mut rig, &trace(), Packaging::Rtp, 1014, ms(2500));
    (rig, score)
}

#[test]
fn nothing_is_shed_on_a_clean_link() {
    for policy in SHEDDERS {
        let (rig, score) = run(policy, false, 0.0);
        assert_eq!((rig.sender.unwrap().stats().shed, score.decodable_frames), (0, 1.0), "{policy:?}");
    }
}

#[test]
fn what_is_shed_is_no_loss_and_key_frames_go_last() {
    for policy in SHEDDERS {
        let mut rig = rig(
            link(|link| {
                link.rate = Some(500e3);
                link.delay = ms(40);
                link.queue = 20;
            }),
            &config(|config| {
                config.policy = policy;
                config.latency = ms(1000);
            }),
        );
        let score = screen(&mut rig, &trace(), Packaging::Rtp, 1014, ms(2500));
        let sent = rig.sender.as_ref().unwrap().stats();
        let received = rig.receiver(0).unwrap().stats();
        assert!(
            sent.shed > 200 && received.lost <= rig.medium.stats()[0].overflowed,
            "{policy:?}: {sent:?} {received:?}"
        );
        let shown = |kind| {
            let verdicts: Vec<_> = trace().frames[60..]
                .iter()
                .zip(&score.frames)
                .filter(|(frame, _)| frame.kind == kind)
                .map(|(_, &good)| good)
                .collect();
            verdicts.iter().filter(|&&good| good).count() as f64 / verdicts.len() as f64
        };
        assert!(shown(I) > shown(P) + 0.1 && shown(P) >= shown(B), "{policy:?}: {:?}", [I, P, B].map(shown));
    }
}

#[test]
fn each_end_holds_a_media_packet_for_no_longer_than_the_budget() {
    for (policy, pace) in SHEDDERS.into_iter().flat_map(|policy| [(policy, false), (policy, true)]) {
        let delay = run(policy, pace, 0.5).1.longest_delay;
        assert!(delay <= ms(2001), "{policy:?}, pace {pace}: {delay:?}");
    }
}
