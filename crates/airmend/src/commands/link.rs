//! `link`: the simulator's bad link, between two real ports.

use airmend_agent::Address;
use airmend_agent::LinkConfig;
use clap::Args;

use super::serve::{self, Started};
use crate::options::ChannelOptions;
use crate::usage::agent_error;

#[derive(Args, Debug)]
pub struct LinkOptions {
    /// Where packets come in, as HOST:PORT, or :PORT for all addresses
    #[arg(long, value_name = "ADDR")]
    listen: Address,

    /// Where they go on to
    #[arg(long, value_name = "ADDR")]
    to: Address,

    /// Lose everything on the way back
    #[arg(long)]
    one_way: bool,

    #[command(flatten)]
    pub channel: ChannelOptions,
}

pub fn run(options: &LinkOptions, json: bool) -> anyhow::Result<()> {
    let mut settings = options.channel.plain_link()?;
    settings.one_way = options.one_way;
    let link = LinkConfig::new(options.listen.resolve()?, options.to.resolve()?, settings)
        .open()
        .map_err(agent_error)?;
    let summary = format!("linking {}, with {}", link.name(), options.channel.describe());
    serve::run(None, json, |event_loop| {
        event_loop.add(link)?;
        Ok(Started { summaries: vec![summary], reload: None })
    })
}
