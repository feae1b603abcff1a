//! Which stream gets its repair, and its frames, when there is not room for all.

use airmend_core::Priority;

use crate::harness::*;

const SOUND: u32 = 1;
const VIDEOS: [u32; 2] = [2, 3];
const SECONDS: usize = 30;

fn with_ssrc(bytes: &[u8], ssrc: u32) -> Vec<u8> {
    [&bytes[..8], &ssrc.to_be_bytes(), &bytes[12..]].concat()
}

/// G.711 in packets of 20 ms.
fn sound() -> Vec<(Duration, Vec<u8>)> {
    let packet = |index: u32| {
        let header = [&[0x80, 0][..], &(index as u16).to_be_bytes(), &(160 * index).to_be_bytes()].concat();
        (ms(20) * index, [&header[..], &SOUND.to_be_bytes(), &noise(index.into(), 160)].concat())
    };
    (0..50 * SECONDS as u32).map(packet).collect()
}

fn video(ssrc: u32, start: Duration) -> Vec<(Duration, Vec<u8>)> {
    let trace = FrameTrace::camera(2e6, SECONDS, ssrc.into());
    let packets = trace.packetize(Packaging::Rtp, 1200, ssrc.into());
    packets.map(|packet| (start + packet.due, with_ssrc(&packet.bytes, ssrc))).collect()
}

fn two_videos() -> [Vec<(Duration, Vec<u8>)>; 2] {
    [video(VIDEOS[0], ms(0)), video(VIDEOS[1], ms(505))]
}

/// For each stream of one flow, the share of its packets that the player never gets.
fn losses<const N: usize>(
    streams: [Vec<(Duration, Vec<u8>)>; N],
    link: Link,
    config: &SenderConfig,
) -> [f64; N] {
    let mut rig = rig(link, config);
    rig.recording = Some(Vec::new());
    let mut all = streams.concat();
    all.sort_by_key(|(due, _)| *due);
    for (due, packet) in all {
        rig.run_until(Time::ZERO + due);
        rig.send(0, packet[..].into());
    }
    rig.run_for(ms(3000));
    let played = rig.recording.unwrap();
    streams.map(|sent| {
        let got = played.iter().filter(|(_, packet)| packet.bytes[8..12] == sent[0].1[8..12]).count();
        1.0 - got as f64 / sent.len() as f64
    })
}

fn slow(rate: f64, loss: f64) -> Link {
    link(|link| {
        link.rate = Some(rate);
        link.queue = 300;
        link.loss = Loss::Independent(loss);
    })
}

#[test]
fn under_a_short_cap_sound_is_repaired_first_unless_it_is_put_last() {
    let run = |priorities: Vec<(u32, Priority)>| {
        let config = config(|config| {
            config.max_overhead = 0.05;
            config.priorities.streams = priorities;
        });
        losses([sound(), video(VIDEOS[0], ms(0))], lossy(0.1, 1), &config)
    };
    let [sound, video] = run(vec![]);
    assert!(sound < 0.01 && video > 0.06, "{sound} {video}");
    let [sound, _] = run(vec![(SOUND, Priority::Low)]);
    assert!(sound > 0.08, "{sound}");
}

#[test]
fn under_a_short_cap_the_video_with_the_higher_priority_is_repaired() {
    for policy in [Scheme::Auto, Scheme::Sfec] {
        for first in [0, 1] {
            let config = config(|config| {
                config.policy = policy;
                config.max_overhead = if policy == Scheme::Auto { 0.05 } else { 0.25 };
                config.priorities.streams = vec![(VIDEOS[first], Priority::High)];
            });
            let lost = losses(two_videos(), lossy(0.06, 1), &config);
            assert!(lost[first] < 0.005 && lost[1 - first] > 0.02, "{policy} {first}: {lost:?}");
        }
    }
}

#[test]
fn on_a_short_link_sound_is_never_shed() {
    let config = config(|config| config.shed = true);
    let [sound, video] = losses([sound(), video(VIDEOS[0], ms(0))], slow(1.8e6, 0.05), &config);
    // An answer would wait behind the video for longer than the budget, and sound is worse late than never.
    assert!(sound < 0.06 && video > 0.1, "{sound} {video}");
}

#[test]
fn on_a_short_link_the_video_with_the_lower_priority_is_shed() {
    for (ssrc, priority, kept) in
        [(VIDEOS[0], Priority::Low, 1), (VIDEOS[1], Priority::Low, 0), (VIDEOS[1], Priority::High, 1)]
    {
        let config = config(|config| {
            config.shed = true;
            config.priorities.streams = vec![(ssrc, priority)];
        });
        let lost = losses(two_videos(), slow(3.2e6, 0.0), &config);
        assert!(lost[kept] < 0.02 && lost[1 - kept] > 0.3, "{ssrc} {priority:?}: {lost:?}");
    }
}
