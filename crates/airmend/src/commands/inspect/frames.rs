//! Describes the frames of a video, wherever they came from.

use std::fmt::Write;

use airmend_sim::FrameTrace;
use airmend_sim::input::Census;
use serde_json::{Value, json};

use super::advice;
use crate::output::{self, bit_rate, printable, table};
use crate::row;

const TYPES: [&str; 4] = ["I", "P", "B", "unknown"];

pub fn show(format: &str, codec: Option<&str>, trace: &FrameTrace, json: bool) -> anyhow::Result<()> {
    let (census, seconds) = (Census::of(trace, 1200), trace.duration().as_secs_f64());
    let rate = (seconds > 0.0).then(|| census.bytes() as f64 * 8.0 / seconds);
    let [i, p, b, _] = census.by_type.map(|of_type| of_type.frames);
    let value = json!({
        "format": format, "codec": codec, "frames": census.frames(), "I": i, "P": p, "B": b, "bytes": census.bytes(),
        "seconds": (seconds * 1e3).round() / 1e3, "bit_rate": rate.map(f64::round),
        "gop": census.structure.gop(), "frame_sizes": sizes(&census), "command": advice::GENERAL_COMMAND,
    });
    output::show(json, &value, || {
        let mut text =
            format!("{format}{}\n", codec.map(|codec| format!(", {}", printable(codec))).unwrap_or_default());
        _ = writeln!(
            text,
            "  {} frames, {} bytes, {seconds:.1} s{}",
            census.frames(),
            census.bytes(),
            rate.map(|rate| format!(", {}", bit_rate(rate))).unwrap_or_default()
        );
        text + &describe(&census)
            + "\nTo protect it, with PLAYER the host that runs 'airmend repair':\n  "
            + advice::GENERAL_COMMAND
            + "\n"
    })
}

pub fn sizes(census: &Census) -> Value {
    let present = TYPES.iter().zip(&census.by_type).filter(|(_, of_type)| of_type.frames > 0);
    present
        .map(|(name, of)| {
            (
                *name,
                json!({"frames": of.frames, "mean_bytes": of.bytes / of.frames, "largest_bytes": of.largest}),
            )
        })
        .collect()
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
    let present = TYPES.iter().zip(&census.by_type).filter(|(_, of_type)| of_type.frames > 0);
    rows.extend(
        present.map(|(name, of)| row![format!("  {name}"), of.frames, of.bytes / of.frames, of.largest]),
    );
    text + "\n" + &table(&rows)
}
