//! `demo`: one stream through real agents and a lossy link on loopback, with and without repair.

mod display;
mod stage;

use std::time::Duration;

use airmend_core::{Scheme, Time};
use airmend_sim::{Film, Packaging};
use clap::Args;

use self::stage::Stage;
use crate::options::{AgentOptions, ChannelOptions, SchemeParser};
use crate::output::{log, show};

const BIT_RATE: f64 = 4e6;
const PACKET_SIZE: usize = 1200;

#[derive(Args, Debug)]
pub struct DemoOptions {
    /// How long the stream runs
    #[arg(long, value_name = "N", default_value_t = 9, value_parser = clap::value_parser!(u16).range(1..=600))]
    seconds: u16,

    /// What decides on repair
    #[arg(long, value_name = "NAME", value_parser = SchemeParser::all(), default_value_t)]
    policy: Scheme,

    #[command(flatten)]
    agent: AgentOptions,

    #[command(flatten)]
    channel: ChannelOptions,
}

pub fn run(options: &DemoOptions, json: bool) -> anyhow::Result<()> {
    crate::agents::hush();
    let mut channel = options.channel.clone();
    channel.loss.get_or_insert(0.05);
    channel.delay.get_or_insert(Duration::from_millis(2));
    let mut stage = Stage::set_up(options.policy, &options.agent, &channel)?;

    let seed = channel.seed.unwrap_or(1);
    let film = Film::camera(BIT_RATE, options.seconds.into(), seed);
    log(format_args!(
        "sending {} s of 4 Mbit/s video through {}, with and without repair",
        options.seconds,
        channel.describe()
    ));
    let start = stage.now() - Time::ZERO;
    for shot in film.shots(Packaging::Rtp, PACKET_SIZE, seed) {
        stage.watch_until(Time::ZERO + start + shot.due)?;
        stage.send(shot.frame, &shot.bytes);
    }
    let outcomes = stage.strike(&film.frames)?;
    show(json, &outcomes, || display::results(&outcomes))
}
