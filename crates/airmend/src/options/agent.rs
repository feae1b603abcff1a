//! The flags that set up a sender.

use std::time::Duration;

use airmend_core::{Feedback, Format, Marks, Matrix, Scheme, SenderConfig};
use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use super::priority::PrioritySpec;
use super::{dscp, units};
use crate::usage::{Usage, bad_flag};

/// Takes a policy by name, and lists them all in the help.
pub struct SchemeParser;

impl SchemeParser {
    pub fn all() -> impl TypedValueParser<Value = Scheme> {
        Self::only(|_| true)
    }

    pub fn only(is_offered: fn(Scheme) -> bool) -> impl TypedValueParser<Value = Scheme> {
        let names = Scheme::ALL
            .iter()
            .filter(|&&scheme| is_offered(scheme))
            .map(|scheme| PossibleValue::new(scheme.name()).help(scheme.summary()));
        PossibleValuesParser::new(names).try_map(|name| Scheme::from_name(&name).ok_or("no such policy"))
    }
}

/// Takes one of these by its name, and lists the names in the help.
pub fn one_of<T: Copy + Send + Sync>(
    all: &'static [T],
    name_of: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    let by_name =
        move |name: String| all.iter().copied().find(|&it| name_of(it) == name).ok_or("no such name");
    PossibleValuesParser::new(all.iter().copied().map(name_of)).try_map(by_name)
}

fn matrix(text: &str) -> Result<Matrix, &'static str> {
    let parse = |(columns, rows): (&str, &str)| {
        Some(Matrix { columns: columns.parse().ok()?, rows: rows.parse().ok()? })
    };
    text.split_once(['x', 'X']).and_then(parse).ok_or("write the columns and the rows, such as 5x5")
}

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Repair")]
pub struct AgentOptions {
    /// The deadline that repair is planned to meet. One end may give it for both, and of two the shorter holds [default: 100ms, or 1s for rist]
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    pub latency: Option<Duration>,

    /// The longest that video is held behind a gap that later frames need. Give it also for video that cannot be recognised [default: 1s, or --latency if that is given]
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    pub max_wait: Option<Duration>,

    /// Protect against at least this loss, even if no repair agent answers, as on a one-way link
    #[arg(long, value_name = "SHARE", value_parser = units::share)]
    pub assume_loss: Option<f64>,

    /// Protect against runs of loss of at least this mean length [default: 1]
    #[arg(long, value_name = "PACKETS")]
    pub assume_burst: Option<f64>,

    /// The cap on added bytes, as a share of the stream's. 64kbit is always allowed [default: 100%]
    #[arg(long, value_name = "SHARE", value_parser = units::ratio)]
    pub max_overhead: Option<f64>,

    /// The largest IP packet to add [default: the lesser of 1500 and the route's]
    #[arg(long, value_name = "BYTES")]
    pub mtu: Option<usize>,

    /// Interleave this many blocks, so that a run of losses is spread over them [default: 1]
    #[arg(long, value_name = "D")]
    pub interleave: Option<usize>,

    /// Media packets in a block, for the policies that fix it [default: 8]
    #[arg(long, value_name = "K")]
    pub block: Option<usize>,

    /// Repair packets for each block of sfec and red [default: 3]
    #[arg(long, value_name = "H")]
    pub repair: Option<usize>,

    /// Multiply the repair for I, P and B frames by these weights, such as 2:1:0.5 [default: 1:1:1]
    #[arg(long, value_name = "I:P:B", value_parser = units::by_frame_type)]
    pub unequal: Option<[f64; 3]>,

    /// Where the link cannot carry the stream, drop whole frames, the least needed first, to keep the rest in time
    #[arg(long)]
    pub shed: bool,

    /// Delay media packets to the TCP-friendly rate, by no more than --latency
    #[arg(long)]
    pub pace: bool,

    /// Set the DSCP class, for all packets (af41) or by kind (key=cs5,reference=af41,disposable=be,repair=af41)
    #[arg(long, value_name = "CLASSES", value_parser = dscp::marks)]
    pub dscp: Option<Marks>,

    /// Which streams go without repair and are shed first: low, normal or high for the flow, PORT:low for one port of a range, or SSRC:low for one stream. Repeatable [default: high for sound]
    #[arg(long, value_name = "[PORT:|SSRC:]LEVEL", value_parser = PrioritySpec::parse)]
    pub priority: Vec<PrioritySpec>,

    /// Speak a standard, for a peer without an agent: RTP parity on ports +2 and +4 (ulpfec: +2), or RIST with its RTCP on +1 [default: native]
    #[arg(long, value_name = "NAME", value_parser = one_of(Format::ALL, Format::name))]
    pub format: Option<Format>,

    /// With rtcp, also read a player's RTCP and answer its NACKs, which may send it copies [default: native]
    #[arg(long, value_name = "NAME", value_parser = one_of(Feedback::ALL, Feedback::name))]
    pub feedback: Option<Feedback>,

    /// Send ulpfec among the media's sequence numbers and on its port, as GStreamer needs. This changes those numbers
    #[arg(long)]
    pub renumber: bool,

    /// The columns and rows of st2022-1 [default: from the packet rate, --latency and the loss]
    #[arg(long, value_name = "LxD", value_parser = matrix)]
    pub matrix: Option<Matrix>,

    /// The start of each packet that ulpfec gives a stronger level. 0 makes one level [default: 64]
    #[arg(long, value_name = "BYTES")]
    pub ulp_start: Option<usize>,

    /// The RTP payload type of parity [default: 96 for st2022-1, 127 for ulpfec]
    #[arg(long, value_name = "PT")]
    pub parity_type: Option<u8>,

    /// The queue length from which the block policies cut repair back [default: 25]
    #[arg(long, value_name = "PACKETS")]
    pub queue_low: Option<usize>,

    /// The queue length from which they send none [default: 40]
    #[arg(long, value_name = "PACKETS")]
    pub queue_high: Option<usize>,
}

impl AgentOptions {
    pub fn config(&self, policy: Scheme) -> Result<SenderConfig, Usage> {
        let mut config = SenderConfig::default();
        config.policy = policy;
        config.format = self.format.unwrap_or_default();
        // A wait of nothing is left for the check to name.
        let longest = self.max_wait.filter(|wait| wait.as_millis() > 0).unwrap_or(Duration::MAX);
        config.latency = self.latency.unwrap_or(config.format.usual_latency().min(longest));
        config.is_latency_given = self.latency.is_some();
        config.max_wait = self.max_wait.or(self.latency);
        config.assume_loss = self.assume_loss;
        config.assume_burst = self.assume_burst.unwrap_or(config.assume_burst);
        config.max_overhead = self.max_overhead.unwrap_or(config.max_overhead);
        config.mtu = self.mtu.unwrap_or(config.mtu);
        config.interleave = self.interleave.unwrap_or(config.interleave);
        config.block = self.block;
        config.repair = self.repair.unwrap_or(config.repair);
        config.unequal = self.unequal.unwrap_or(config.unequal);
        config.shed = self.shed;
        config.pace = self.pace;
        config.marks = self.dscp.unwrap_or_default();
        for priority in &self.priority {
            priority.add_to(&mut config.priorities);
        }
        config.feedback = self.feedback.unwrap_or_default();
        config.renumber = self.renumber;
        config.matrix = self.matrix;
        config.ulp_start = self.ulp_start.unwrap_or(config.ulp_start);
        config.parity_type = self.parity_type;
        config.queue_low = self.queue_low.unwrap_or(config.queue_low);
        config.queue_high = self.queue_high.unwrap_or(config.queue_high);
        config.check().map_err(bad_flag)?;
        Ok(config)
    }
}
