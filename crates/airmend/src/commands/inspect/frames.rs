//! Describes the frames of a video, wherever they came from.

use std::fmt::Write;

use airmend_sim::FrameTrace;
use airmend_sim::input::{Census, TypeCensus};
use serde_json::{Value, json};

use super::advice;
use crate::output::{self, bit_rate, printable, table};
use crate::row;

/// In the order of `Census::by_type`.
const TYPES: [&str; 4] = ["I", "P", "B", "unknown"];

/// The census needs a packet size, though nothing that is printed here depends on it.
const PACKET_BYTES: usize = 1200;

pub fn show(format: &str, codec: Option<&str>, trace: &FrameTrace, json: bool) -> anyhow::Result<()> {
    let census = Census::of(trace, PACKET_BYTES);
    let seconds = trace.duration().as_secs_f64();
    let rate = (seconds > 0.0).then(|| census.bytes() as f64 * 8.0 / seconds);
    let [i, p, b, _] = census.by_type.map(|of_type| of_type.frames);
    let value = json!({
        "format": format, "codec": codec, "frames": census.frames(), "I": i, "P": p, "B": b, "bytes": census.bytes(),
        "seconds": (seconds * 1e3).round() / 1e3, "bit_rate": rate.map(f64::round),
        "gop": census.structure.gop(), "frame_sizes": sizes(&census), "command": advice::GENERAL_COMMAND,
    });
    output::show(json, &value, || {
        let mut text = format.to_string();
        if let Some(codec) = codec {
            _ = write!(text, ", {}", printable(codec));
        }
        _ = write!(text, "\n  {} frames, {} bytes, {seconds:.1} s", census.frames(), census.bytes());
        if let Some(rate) = rate {
            _ = write!(text, ", {}", bit_rate(rate));
        }
        _ = writeln!(text, "\n{}", describe(&census));
        _ = writeln!(text, "To protect it, with PLAYER the host that runs 'airmend repair':");
        _ = writeln!(text, "  {}", advice::GENERAL_COMMAND);
        text
    })
}

/// The types of frame that the video has, with their names.
fn types_present(census: &Census) -> impl Iterator<Item = (&'static str, TypeCensus)> {
    TYPES.into_iter().zip(census.by_type).filter(|(_, of_type)| of_type.frames > 0)
}

pub fn sizes(census: &Census) -> Value {
    let mut sizes = json!({});
    for (name, TypeCensus { frames, bytes, largest, .. }) in types_present(census) {
        sizes[name] = json!({"frames": frames, "mean_bytes": bytes / frames, "largest_bytes": largest});
    }
    sizes
}

/// The group of pictures and a table of sizes, indented.
pub fn describe(census: &Census) -> String {
    let structure = &census.structure;
    let is_guess = census.by_type[3].frames == census.frames();
    let mut text = match (structure.refresh_period(), structure.gop()) {
        (Some(period), _) => format!("  intra refresh over {period} frames"),
        (None, Some(gop)) if is_guess => format!("  a large frame about every {gop} frames"),
        (None, Some(gop)) => format!("  GOP of {gop} frames"),
        (None, None) => "  GOP unknown, with fewer than two I frames".into(),
    };
    if structure.spacing() > 1 {
        _ = write!(text, ", with an I or P frame every {}", structure.spacing());
    }
    let mut rows = vec![row!["  type", "frames", "mean bytes", "largest"]];
    for (name, TypeCensus { frames, bytes, largest, .. }) in types_present(census) {
        rows.push(row![format!("  {name}"), frames, bytes / frames, largest]);
    }
    text + "\n" + &table(&rows)
}
