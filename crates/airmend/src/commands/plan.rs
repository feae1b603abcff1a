//! `plan`: how much repair a loss rate needs, from the papers' models.

use airmend_core::Scheme;
use airmend_core::model::{FengGoal, LIN_BLOCK, LIN_TARGET, VideoShape, least_repair, residual_loss};
use clap::{Args, value_parser};
use serde::Serialize;
use serde_json::json;

use crate::options::{SchemeParser, units};
use crate::output::{percent, show, table};
use crate::row;

fn has_model(scheme: Scheme) -> bool {
    scheme == Scheme::Ered || scheme.feng_goal().is_some()
}

#[derive(Args, Debug)]
pub struct PlanOptions {
    /// Whose model to use: Lin's repair for each block, or Feng's for each type of frame
    #[arg(long, value_name = "NAME", default_value = "ered", value_parser = SchemeParser::only(has_model))]
    policy: Scheme,

    /// The share of attempts that fail. Without it, a table from 10% to 70%
    #[arg(long, visible_alias = "loss", value_name = "SHARE", value_parser = units::share)]
    attempt_loss: Option<f64>,

    /// How often the radio tries each packet [default: 1, and 4 for the table]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..=64))]
    attempts: Option<u8>,

    /// Media packets in a block
    #[arg(long, value_name = "K", default_value_t = LIN_BLOCK as u8, value_parser = value_parser!(u8).range(1..=128))]
    block: u8,

    /// The share of frames that should be decodable
    #[arg(long, value_name = "SHARE", default_value_t = LIN_TARGET, value_parser = units::share)]
    target: f64,

    /// Plan for this video, trace or capture [default: the clip in the paper]
    #[cfg(feature = "sim")]
    #[arg(long, value_name = "FILE")]
    video: Option<std::path::PathBuf>,

    /// The video bytes in one packet
    #[cfg(feature = "sim")]
    #[arg(long, value_name = "BYTES", default_value_t = 1000, value_parser = value_parser!(u16).range(16..))]
    packet_size: u16,

    #[cfg(feature = "sim")]
    #[command(flatten)]
    media: crate::options::MediaOptions,
}

impl PlanOptions {
    /// The shape of the user's video, if one is given.
    #[cfg(feature = "sim")]
    fn shape(&self) -> anyhow::Result<Option<VideoShape>> {
        use airmend_sim::input::{Census, Kind, read_video};

        use super::inspect::load_video;
        use crate::usage::about;

        let Some(path) = &self.video else { return Ok(None) };
        let trace = match about(path, Kind::of(path))? {
            Kind::Video => about(path, read_video(path))?.film,
            _ => load_video(path, &self.media, None)?.film,
        };
        Ok(Some(Census::of(&trace, self.packet_size.into()).shape()))
    }

    #[cfg(not(feature = "sim"))]
    fn shape(&self) -> anyhow::Result<Option<VideoShape>> {
        Ok(None)
    }
}

#[derive(Serialize)]
struct Plan {
    attempt_loss: f64,
    k: usize,
    h: usize,
    packet_loss: f64,
    residual_loss: f64,
    decodable_frames: f64,
    decodable_frames_without_repair: f64,
}

fn by_frame_type(options: &PlanOptions, goal: FengGoal, json: bool) -> anyhow::Result<()> {
    let video = options.shape()?.unwrap_or(VideoShape::FENG);
    let losses = options.attempt_loss.map_or(vec![0.05, 0.1, 0.2, 0.3, 0.4, 0.5], |loss| vec![loss]);
    let mut plans = Vec::new();
    let mut rows = vec![row!["packet loss", "I", "P", "B"]];
    for attempt_loss in losses {
        let packet_loss = attempt_loss.powi(options.attempts.unwrap_or(1).into());
        let [i, p, b] = video.feng_repair(goal, packet_loss);
        plans.push(json!({"attempt_loss": attempt_loss, "packet_loss": packet_loss, "repair": {"I": i, "P": p, "B": b}}));
        rows.push(row![percent(packet_loss), i, p, b]);
    }
    let value = if options.attempt_loss.is_some() { plans.remove(0) } else { plans.into() };
    let [i, p, b] = video.frame_packets();
    show(json, &value, || {
        format!("The repair packets for I, P and B frames of {i}, {p} and {b} packets.\n\n{}", table(&rows))
    })
}

pub fn run(options: &PlanOptions, json: bool) -> anyhow::Result<()> {
    if let Some(goal) = options.policy.feng_goal() {
        return by_frame_type(options, goal, json);
    }
    let video = options.shape()?.unwrap_or(VideoShape::HIGHWAY);
    // The table is Lin's Table IV, which has four attempts.
    let attempts = options.attempts.unwrap_or(if options.attempt_loss.is_some() { 1 } else { 4 });
    let plan = |attempt_loss: f64| {
        let k = options.block.into();
        let packet_loss = attempt_loss.powi(attempts.into());
        let h = least_repair(&video, k, k, packet_loss, options.target);
        let residual_loss = residual_loss(k, h, packet_loss);
        Plan {
            attempt_loss,
            k,
            h,
            packet_loss,
            residual_loss,
            decodable_frames: video.decodable_frames(residual_loss),
            decodable_frames_without_repair: video.decodable_frames(packet_loss),
        }
    };
    let text = |plans: &[Plan]| describe(plans, &video, attempts, options.target);
    match options.attempt_loss {
        Some(loss) => show(json, &plan(loss), || text(&[plan(loss)])),
        None => {
            let plans: Vec<_> = (1..=7).map(|tenths| plan(f64::from(tenths) / 10.0)).collect();
            show(json, &plans, || text(&plans))
        }
    }
}

fn describe(plans: &[Plan], video: &VideoShape, attempts: u8, target: f64) -> String {
    let mut rows = vec![row![
        "attempt loss",
        "packet loss",
        "k",
        "h",
        "overhead",
        "stays lost",
        "decodable",
        "without repair"
    ]];
    for plan in plans {
        rows.push(row![
            percent(plan.attempt_loss),
            percent(plan.packet_loss),
            plan.k,
            plan.h,
            percent(plan.h as f64 / plan.k as f64),
            format!("{:.3e}", plan.residual_loss),
            format!("{:.5}", plan.decodable_frames),
            format!("{:.5}", plan.decodable_frames_without_repair)
        ]);
    }
    let [i, p, b] = video.packets;
    let mut text = format!(
        "The least repair h for each block of k, for {target} of the frames to be decodable.\n\
         Attempts for each packet: {attempts}. GOP {}/{}, with {i:.2}, {p:.2} and {b:.2} packets in an I, P and B frame.\n\n{}",
        video.gop,
        video.spacing,
        table(&rows)
    );
    if plans.iter().any(|plan| plan.decodable_frames < target) {
        text += "\nWhere h = k falls short of the target, a larger --block does better.\n";
    }
    text
}
