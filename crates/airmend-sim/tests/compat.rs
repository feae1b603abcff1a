//! A program that was written against release 0.1.0 still builds, and gets the same results.
#![allow(deprecated)]

use std::time::Duration;

use airmend_core::Time;
use airmend_sim::input::InputError;
use airmend_sim::{Film, Footage, Packaging, Player, Screening, Script, Shot, Video};

#[test]
fn the_released_names_send_and_score_a_video() {
    let film = Film { frames: Film::camera(1e6, 1, 1).frames };
    let shots: Vec<Shot> = film.shots(Packaging::Rtp, 1200, 7).collect();
    assert!(film.packetize(Packaging::Rtp, 1200, 7).eq(shots.clone()));

    let video = Video::from(film);
    assert!(video.shots(Packaging::Rtp, 1200, 7).eq(shots.clone()));

    let mut script = Script::default();
    let mut player = Player::default();
    for Shot { due, frame, bytes } in shots {
        script.note(Time::ZERO + due, frame, &bytes);
        if frame != 15 {
            player.receive(&script, Time::ZERO + due, &bytes);
        }
    }
    let score = player.score(&script, &video.film.frames, 0, Duration::ZERO, Duration::ZERO);
    assert_eq!(score.decodable_frames, 0.5);

    let screen = |footage: &Footage| -> Result<Screening, InputError> {
        Screening::new(footage, [&score.arrived[..]])
    };
    assert!(video.footage.as_ref().map(screen).is_none());
}
