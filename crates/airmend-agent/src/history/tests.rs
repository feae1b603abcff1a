//! The history and the advice of both agents, on the virtual clock.

use std::time::Duration;

use airmend_core::flows::ProtectedFlow;
use airmend_core::{PathRole, SenderConfig, Time};
use airmend_media::FrameType;
use airmend_sim::{
    Capacity, Episodes, Frame, FrameTrace, Link, LinkSettings, Loss, Packaging, Rig, ScheduledPacket,
};

use super::journal::{LOG_BURST, MAX_EVENTS};
use super::*;
use crate::flow_log::FlowLog;
use crate::sender_context::SenderContext;
use crate::status::{Diagnosis, Health, History, HistoryEvent};

const RATE: f64 = 4e6;

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

#[derive(Clone)]
struct Trial {
    link: LinkSettings,
    backup: Option<LinkSettings>,
    agents: SenderConfig,
    bit_rate: f64,
    seconds: usize,
    /// The seconds from one key frame to the next.
    gop: usize,
    /// What the camera, or the hop before `protect`, does to a packet.
    camera: fn(ScheduledPacket) -> Option<ScheduledPacket>,
}

struct Outcome {
    /// At `protect`, and at `repair`.
    histories: [History; 2],
    diagnoses: [Diagnosis; 2],
    /// The share of frames on time, as the player and as `repair` has counted it.
    on_time: [f64; 2],
}

impl Trial {
    fn on(change: impl FnOnce(&mut LinkSettings)) -> Self {
        let mut link = LinkSettings::default();
        (link.rate, link.queue, link.delay) = (Some(30e6), 1000, ms(2));
        change(&mut link);
        Self {
            link,
            backup: None,
            agents: SenderConfig::default(),
            bit_rate: RATE,
            seconds: 14,
            gop: 1,
            camera: Some,
        }
    }

    fn with_backup(mut self) -> Self {
        self.backup = Some(Self::on(|link| link.delay = ms(25)).link);
        self.agents.further_paths = vec![PathRole::Backup];
        self
    }

    fn run(&self) -> Outcome {
        let mut rig = Rig::new(Link::new(self.link.clone()).unwrap(), 1, self.link.seed);
        rig.further_links.extend(self.backup.clone().map(|link| Link::new(link).unwrap()));
        rig.start(&self.agents).unwrap();
        let mut context = SenderContext::new(FlowLog::new("protect"), [127, 0, 0, 1].into(), None, &[]);
        let mut log = FlowLog::new("repair");
        let mut film = FrameTrace::camera(self.bit_rate, self.seconds, 1);
        for (_, frame) in film.frames.iter_mut().enumerate().filter(|(index, _)| index % (30 * self.gop) != 0)
        {
            *frame = Frame::plain(frame.due, FrameType::P, frame.bytes);
        }
        for packet in film.packetize(Packaging::Rtp, 1200, 1).filter_map(self.camera) {
            rig.play([packet]);
            let now = rig.now();
            context.watch(now, rig.sender.as_mut().unwrap());
            log.watch_receiver(now, rig.receiver_mut(0).unwrap());
        }
        let now = rig.now();
        let histories = [&context.log, &log].map(|log| log.journal().read("agent", now));
        let receiver = rig.receiver(0).unwrap();
        let stats = *receiver.stats();
        let at_repair = Diagnosis::of_receiver(receiver, log.trend(), || panic!("protect is not heard"));
        let flow = ProtectedFlow::new(rig.sender.take().unwrap(), context);
        let at_protect = Diagnosis::of_sender(&flow, || panic!("repair is not heard"));
        rig.run_for(ms(200));
        let counted = stats.frames_on_time + stats.frames_late + stats.frames_broken;
        let on_time = rig.score(0, &film.frames, 0, ms(100).max(self.agents.latency) + ms(25)).on_time_frames;
        Outcome {
            histories,
            diagnoses: [at_protect, at_repair],
            on_time: [on_time, stats.frames_on_time as f64 / counted as f64],
        }
    }
}

impl Outcome {
    fn troubles(&self) -> Vec<&HistoryEvent> {
        self.histories
            .iter()
            .flat_map(|history| &history.events)
            .filter(|event| event.cause.is_some())
            .collect()
    }

    /// Both ends have just one event of this kind, with this cause and about this length.
    #[track_caller]
    fn has(&self, kind: &str, cause: &str, milliseconds: f64) {
        for history in &self.histories {
            let events: Vec<_> = history.events.iter().filter(|event| event.kind == kind).collect();
            let is_right = |event: &HistoryEvent| {
                event.cause.as_deref() == Some(cause) && (event.duration_ms - milliseconds).abs() <= 100.0
            };
            assert!(matches!(events[..], [event] if is_right(event)), "{:#?}", self.troubles());
        }
    }

    /// The advice that both ends give has these words.
    #[track_caller]
    fn advises(&self, words: &str) {
        assert!(self.diagnoses.iter().all(|it| it.to_string().contains(words)), "{:#?}", self.diagnoses);
    }
}

/// A capacity that falls to this rate for a time, from the sixth second on.
fn dip(rate: f64, length: Duration) -> Option<Capacity> {
    Capacity::from_steps(&[(ms(0), 30e6), (ms(6400), rate), (ms(6400) + length, 30e6)], ms(60_000)).ok()
}

fn outage(length: Duration) -> Loss {
    Loss::Schedule(vec![(ms(6400), Loss::Independent(1.0)), (ms(6400) + length, Loss::Independent(0.0))])
}

#[test]
fn a_stall_is_told_at_both_ends_with_its_freeze() {
    for length in [250, 600, 1500] {
        let outcome = Trial::on(|link| link.capacity = dip(0.0, ms(length))).run();
        outcome.has("silence", "stall", length as f64);
        outcome.has("freeze", "stall", (1.0 - outcome.on_time[0]) * 14_000.0);
        assert_eq!(outcome.troubles().len(), 4, "{:#?}", outcome.troubles());
        assert!((outcome.troubles()[0].age_seconds - 7.6).abs() < 0.1);
    }
}

#[test]
fn an_outage_is_told_from_a_stall() {
    for length in [250, 600, 1500] {
        let outcome = Trial::on(|link| link.loss = outage(ms(length))).run();
        outcome.has("silence", "outage", length as f64);
        let freezes = || outcome.troubles().into_iter().filter(|event| event.kind == "freeze");
        assert!(freezes().count() > 0 && freezes().all(|event| event.cause.as_deref() == Some("outage")));
    }
}

#[test]
fn a_dip_lasts_until_the_link_is_fast_again_and_not_until_its_queue_is_empty() {
    for (rate, length) in [(2e6, 1000), (1e6, 2000), (2e6, 3000)] {
        Trial::on(|link| link.capacity = dip(rate, ms(length))).run().has("dip", "queue", length as f64);
    }
}

#[test]
fn a_failover_is_told_though_no_frame_is_late() {
    for length in [400, 1500, 3000] {
        let outcome = Trial::on(|link| link.loss = outage(ms(length))).with_backup().run();
        outcome.has("failover", "first_path_silent", length as f64);
        assert_eq!(outcome.troubles().len(), 2, "{:#?}", outcome.troubles());
    }
    let for_long = Trial::on(|link| link.loss = outage(ms(6000))).with_backup().run();
    let kinds: Vec<_> = for_long.histories[0].events.iter().map(|event| &event.kind[..]).collect();
    assert_eq!(kinds, ["peer_up", "failover", "failback"]);
}

#[test]
fn a_clean_hour_has_no_troubles_and_its_figures_are_kept() {
    let outcome = Trial { bit_rate: 3e5, seconds: 3700, ..Trial::on(|_| ()) }.run();
    assert_eq!(outcome.troubles(), [] as [&HistoryEvent; 0]);
    let periods = &outcome.histories[1].agents[0].periods;
    let frames: f64 = periods.iter().map(|period| period.figures.frames_on_time).sum();
    assert!(periods.len() < 500 && (frames / 30.0 - 3600.0).abs() < 15.0, "{frames} in {}", periods.len());
    assert!(outcome.diagnoses.iter().all(|diagnosis| diagnosis.health == Health::NotNeeded));
}

#[test]
fn a_camera_that_pauses_or_catches_up_is_no_trouble_of_the_link() {
    let pauses: fn(_) -> _ =
        |it: ScheduledPacket| Some(ScheduledPacket { due: it.due + ms(700) * (it.frame as u32 / 100), ..it });
    let catches_up: fn(_) -> _ = |it: ScheduledPacket| {
        let held_until = ms(it.due.as_secs() / 3 * 3000 + 300);
        Some(ScheduledPacket { due: it.due.max(held_until), ..it })
    };
    for camera in [pauses, catches_up] {
        let outcome = Trial { camera, ..Trial::on(|link| link.rate = None) }.run();
        assert_eq!(outcome.troubles(), [] as [&HistoryEvent; 0]);
    }
}

#[test]
fn the_frames_that_repair_counts_are_those_that_a_player_has() {
    let troubles: [fn(&mut LinkSettings); 6] = [
        |link| link.loss = Loss::Independent(0.05),
        |link| link.stall = Some(Episodes::new(ms(250), ms(2000))),
        |link| link.outage = Some(Episodes::new(ms(400), ms(5000))),
        |link| link.outage = Some(Episodes::new(ms(1500), ms(6000))),
        |link| link.jitter = ms(40),
        |link| link.capacity = dip(2e6, ms(3000)),
    ];
    for (index, trouble) in troubles.into_iter().enumerate() {
        let [player, repair] = Trial { seconds: 30, ..Trial::on(trouble) }.run().on_time;
        assert!((player - repair).abs() < 0.03, "{index}: {player} against {repair}");
    }
}

#[test]
fn loss_before_protect_is_not_called_a_clean_link() {
    let camera: fn(_) -> _ = |it: ScheduledPacket| (it.bytes[3] % 20 != 7).then_some(it);
    let outcome = Trial { camera, ..Trial::on(|_| ()) }.run();
    outcome.advises("not working: packets are lost before protect");
    assert!(outcome.on_time[1] < 0.3);
}

#[test]
fn following_the_advice_on_a_long_outage_makes_the_picture_better() {
    for (length, max_wait, advised) in [(900, Some(ms(100)), 2), (2200, None, 3)] {
        let mut trial = Trial {
            seconds: 26,
            gop: 4,
            ..Trial::on(|link| link.outage = Some(Episodes::new(ms(length), ms(6000))))
        };
        trial.agents.max_wait = max_wait;
        let before = trial.run();
        before.advises("not working: an outage");
        before.advises(&format!("--max-wait {advised}s"));
        trial.agents.max_wait = Some(Duration::from_secs(advised));
        let patient = trial.run();
        assert!(patient.on_time[0] > before.on_time[0], "{:?}", [patient.on_time, before.on_time]);
        assert!(patient.troubles().iter().all(|event| event.broken_frames == 0));
        patient.advises("--path");
        assert!(trial.with_backup().run().on_time[0] > 0.99);
    }
}

#[test]
fn the_verdict_holds_between_one_outage_and_the_next() {
    let trial = Trial { seconds: 28, gop: 4, ..Trial::on(|link| link.loss = outage(ms(2200))) };
    trial.run().advises("not working: an outage");
}

#[test]
fn following_the_advice_on_a_short_budget_makes_the_picture_better() {
    let mut trial =
        Trial::on(|link| (link.loss, link.delay) = (Loss::Bursts { rate: 0.15, length: 12.0 }, ms(30)));
    trial.agents.latency = ms(20);
    let before = trial.run();
    before.advises("not working: packets stay lost");
    before.advises("raise --latency");
    trial.agents.latency = ms(400);
    assert!(trial.run().on_time[0] > before.on_time[0] + 0.3);
}

#[test]
fn following_the_advice_on_a_slow_link_makes_the_picture_better() {
    let trial = Trial::on(|link| (link.rate, link.queue) = (Some(3.5e6), 100));
    let before = trial.run();
    before.advises("lower the camera's bit rate");
    assert!(Trial { bit_rate: RATE / 3.0, ..trial }.run().on_time[0] > before.on_time[0] + 0.5);
}

#[test]
fn the_events_and_their_lines_in_the_log_are_bounded() {
    let (journal, flow) = (Journal::default(), "flow".into());
    let at = |index: u64| Time::ZERO + ms(10 * index);
    let mut lines = Vec::new();
    for index in 0..1500 {
        journal.add_event(at(index), &flow, Happening::Bitrate(1000 * index));
        lines.extend(journal.take_log_line(at(index)));
    }
    let events = journal.read("agent", at(1500)).events;
    assert_eq!((events.len(), &events[0].text[..]), (MAX_EVENTS, "the encoder is asked for 500 kbit/s"));
    assert_eq!((lines.len(), lines.last()), (LOG_BURST as usize + 5, Some(&299)));
}
