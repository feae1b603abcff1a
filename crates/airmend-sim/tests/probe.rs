//! A probe and its record, on the virtual clock.

use std::net::SocketAddr;
use std::time::Duration;

use airmend_core::{Datagram, Key, PeerAddr, SenderConfig, Time};
use airmend_sim::input::Lines;
use airmend_sim::probe::{Answerer, Findings, ProbeError, Prober};
use airmend_sim::*;

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn address(port: u16) -> PeerAddr {
    SocketAddr::from(([192, 0, 2, 1], port)).into()
}

fn link(change: impl FnOnce(&mut LinkSettings)) -> LinkSettings {
    let mut link = LinkSettings::default();
    (link.delay, link.queue) = (ms(5), 1000);
    change(&mut link);
    link
}

fn film() -> FrameTrace {
    FrameTrace::camera(4e6, 30, 1)
}

/// The answerer's clock is an hour ahead, and gains 0.2 ms a second.
fn far_clock(now: Time) -> Time {
    now + Duration::from_secs(3600) + (now - Time::ZERO) / 5000
}

/// Also returns the link, with its counts.
fn probe_with(
    answerer: &mut Answerer,
    key: Option<Key>,
    settings: &LinkSettings,
) -> (Result<Findings, ProbeError>, Link) {
    let (film, mut config, mut now) = (film(), SenderConfig::default(), Time::ZERO);
    config.key = key;
    let mut prober = Prober::new(now, &film, config, 7).unwrap();
    let mut link = Link::new(settings.clone()).unwrap();
    while prober.poll_timeout().is_some() {
        while let Some((end, packet)) = link.poll(now) {
            match end {
                End::Sender => prober.handle(now, packet.datagram()),
                End::Receiver(_) => _ = answerer.handle(far_clock(now), address(1), packet.datagram()),
            }
        }
        while let Some((bytes, class)) = prober.poll_transmit(now) {
            link.send(now, End::Sender, Datagram { bytes: &bytes, class }.into());
        }
        while let Some((_, bytes, class)) = answerer.poll_transmit(far_clock(now)) {
            link.send(now, End::Receiver(0), Datagram { bytes: &bytes, class }.into());
        }
        let far = answerer.poll_timeout().map(|due| now + (due - far_clock(now)));
        let next = [prober.poll_timeout(), link.deadline(), far].into_iter().flatten().min().unwrap_or(now);
        now = next.max(now + Duration::from_micros(1));
    }
    (prober.finish(), link)
}

fn probe(settings: &LinkSettings) -> Findings {
    let (findings, link) = probe_with(&mut Answerer::new(None), None, settings);
    let [forward, back] = link.stats();
    assert!(back.bytes < forward.bytes);
    findings.unwrap()
}

/// The frames on time through a medium, with agents.
fn agents_on(medium: impl Medium) -> f64 {
    let (film, mut rig) = (film(), Rig::new(medium, 1, 3));
    rig.start(&SenderConfig::default()).unwrap();
    rig.play(film.packetize(Packaging::Rtp, 1200, 3));
    rig.run_for(ms(500));
    rig.score(0, &film.frames, 0, ms(100) + GRACE).on_time_frames
}

#[track_caller]
fn is_near(measured: f64, truth: f64) {
    assert!((measured / truth - 1.0).abs() <= 0.1, "{measured} for {truth}");
}

fn read(text: &str) -> Result<Option<LinkRecord>, String> {
    LinkRecord::read(Lines::new(text.as_bytes())).map_err(|error| error.to_string())
}

#[test]
fn a_clean_link_has_its_round_trip_and_no_trouble_whatever_the_clocks() {
    let Findings { bare, airmend, link, byte_overhead, .. } = probe(&link(|link| link.delay = ms(20)));
    assert_eq!((bare.on_time_frames, airmend.on_time_frames, link.loss), (1.0, 1.0, 0.0));
    assert_eq!((link.longest_silence(), link.reordering, link.room, link.wait), (ms(0), ms(0), None, ms(0)));
    assert!(link.round_trip.unwrap().abs_diff(ms(40)) < ms(1) && byte_overhead < 0.01, "{link:?}");
}

#[test]
fn each_trouble_is_measured_to_within_a_tenth() {
    let figures = |change: fn(&mut LinkSettings)| probe(&link(change)).link;
    is_near(figures(|link| link.loss = Loss::Independent(0.05)).loss, 0.05);
    let bursty = figures(|link| link.loss = Loss::Bursts { rate: 0.15, length: 4.0 });
    is_near(bursty.loss, 0.15);
    is_near(bursty.random_loss.length, 4.0);
    let stalled = figures(|link| link.stall = Some(Episodes::new(ms(250), ms(2000))));
    is_near(stalled.longest_silence().as_secs_f64(), 0.25);
    assert_eq!((stalled.stalls.len(), stalled.outages.len(), stalled.loss), (14, 0, 0.0));
    let cut = figures(|link| link.outage = Some(Episodes::new(ms(400), ms(5000))));
    is_near(cut.longest_silence().as_secs_f64(), 0.4);
    assert_eq!((cut.stalls.len(), cut.random_loss.rate), (0, 0.0));
    is_near(figures(|link| link.jitter = ms(40)).reordering.as_secs_f64(), 0.04);
    is_near(figures(|link| link.rate = Some(30e6)).room.unwrap(), 30e6);
    is_near(figures(|link| (link.rate, link.loss) = (Some(8e6), Loss::Independent(0.1))).room.unwrap(), 8e6);
    is_near(figures(|link| (link.rate, link.queue) = (Some(3e6), 50)).room.unwrap(), 3e6);
    is_near(figures(|link| link.policer = Some(3e6)).room.unwrap(), 3e6);
}

#[test]
fn its_frames_on_time_are_those_of_agents_on_the_link_and_on_its_record() {
    let troubles: [fn(&mut LinkSettings); 11] = [
        |link| link.loss = Loss::Independent(0.05),
        |link| link.loss = Loss::Bursts { rate: 0.15, length: 4.0 },
        |link| link.loss = Loss::Fades { rate: 0.1, length: ms(15) },
        |link| (link.loss, link.delay) = (Loss::Independent(0.03), ms(40)),
        |link| (link.stall, link.rate) = (Some(Episodes::new(ms(250), ms(2000))), Some(20e6)),
        |link| (link.outage, link.rate) = (Some(Episodes::new(ms(400), ms(5000))), Some(30e6)),
        |link| link.jitter = ms(40),
        |link| link.policer = Some(3e6),
        |link| (link.rate, link.queue) = (Some(3e6), 50),
        |link| {
            link.capacity =
                Capacity::from_steps(&[(ms(0), 30e6), (ms(7000), 2e6), (ms(9000), 30e6)], ms(15_000)).ok()
        },
        |link| (link.rate, link.downloads, link.queue) = (Some(30e6), 1, 500),
    ];
    let mut misses = Vec::new();
    for (index, trouble) in troubles.into_iter().enumerate() {
        let settings = link(trouble);
        let findings = probe(&settings);
        let text = findings.record.to_string();
        let replayed = read(&text).unwrap().unwrap().link().unwrap();
        let shares = [settings, replayed].map(|settings| agents_on(Link::new(settings).unwrap()));
        if text.len() > 4000
            || shares.iter().any(|share| (share - findings.airmend.on_time_frames).abs() > 0.03)
        {
            misses.push(format!("{index}: {} against {shares:?}\n{text}", findings.airmend.on_time_frames));
        }
    }
    assert!(misses.is_empty(), "{}", misses.join("\n"));
}

#[test]
fn a_probe_that_cannot_run_says_why() {
    let key = |byte| Some(Key::from([byte; 32]));
    let outcome = |answerer: &mut Answerer, key, settings| probe_with(answerer, key, &settings).0.map(drop);
    assert_eq!(outcome(&mut Answerer::new(key(1)), key(1), link(|_| ())), Ok(()));
    assert_eq!(outcome(&mut Answerer::new(key(1)), key(2), link(|_| ())), Err(ProbeError::OtherKey));
    assert_eq!(outcome(&mut Answerer::new(key(1)), None, link(|_| ())), Err(ProbeError::OtherKey));
    assert_eq!(
        outcome(&mut Answerer::new(None), None, link(|link| link.one_way = true)),
        Err(ProbeError::Unanswered)
    );
    let dies = Loss::Schedule(vec![(ms(20_000), Loss::Independent(1.0))]);
    assert_eq!(
        outcome(&mut Answerer::new(None), None, link(|link| link.loss = dies)),
        Err(ProbeError::Silent)
    );

    let (film, mut taken) = (film(), Answerer::new(None));
    let (hello, _) = Prober::new(Time::ZERO, &film, SenderConfig::default(), 8)
        .unwrap()
        .poll_transmit(Time::ZERO)
        .unwrap();
    taken.handle(far_clock(Time::ZERO), address(2), hello[..].into());
    assert_eq!(taken.poll_transmit(Time::ZERO).unwrap().1.len(), hello.len());
    assert_eq!(outcome(&mut taken, None, link(|_| ())), Err(ProbeError::Busy));
}

#[test]
fn a_record_of_version_1_opens_as_people_save_it_and_a_wrong_one_is_named() {
    let text = "airmend link record 1\nseconds 30.000\nvideo_mbit 4.000\ndelay_ms 5.0\njitter_ms 2.0\nqueue 50\npolicer_mbit 3.000\n\
        # Each further line starts with the second from which it holds.\nloss 0.000 0.0500 1.05\nloss 5.000 0.1000 2.00\n\
        rate_mbit 0.000 29.500\nwait_ms 0.000 0\nwait_ms 1.250 40\nstall 2.310 0.250\noutage 7.100 0.400\nend\n";
    let record = read(text).unwrap().unwrap();
    assert_eq!(record.to_string(), text);
    assert_eq!(
        read(&format!("\u{feff}\n{}", text.replace('\n', "  \r\n").replace(' ', "\t"))),
        Ok(Some(record))
    );
    assert_eq!(read("1\n2\n"), Ok(None));
    for (old, new, named) in [
        ("record 1", "record 2", "line 1: this release reads records of version 1"),
        ("end\n", "", "cut short"),
        ("0.1000", "10%", "line 10: '10%' is no number"),
        ("0.1000", "10", "line 10: a record has no line 'loss'"),
        ("7.100", "31", "line 15: its time lies past"),
        ("seconds 30.000", "seconds 0", "line 2: a record starts with"),
    ] {
        let error = read(&text.replace(old, new)).unwrap_err();
        assert!(error.contains(named), "{error}");
    }
}
