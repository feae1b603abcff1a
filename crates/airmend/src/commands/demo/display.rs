//! The demo's result at a glance.

use super::testbed::Outcome;
use crate::output::{bit_rate, percent, table, wants_colour};
use crate::row;

/// The widest strip, in characters.
const WIDTH: usize = 68;

pub fn results(outcomes: &[Outcome; 2]) -> String {
    let names = ["no repair".to_string(), format!("airmend ({})", outcomes[1].policy)];
    let per_cell = outcomes[0].score.on_time.len().div_ceil(WIDTH).max(1);
    let colour = wants_colour();
    let mut text = String::from("\n");
    for (name, outcome) in names.iter().zip(outcomes) {
        text += &format!("{name}\n{}\n", strip(&outcome.score.on_time, per_cell, colour));
    }
    let [whole, part, broken] =
        [[true; 2], [true, false], [false; 2]].map(|frames| strip(&frames, 2, colour));
    text += &format!(
        "\n{whole} good frames   {part} some late or broken   {broken} none good   (frames to a mark: {per_cell})\n\n"
    );

    let mut rows = vec![row!["", "frames on time", "packets lost or late"]];
    rows.extend(names.iter().zip(outcomes).map(|(name, outcome)| {
        let lost = (outcome.residual_loss - outcome.shed_packets.unwrap_or(0.0)).max(0.0);
        row![name, percent(outcome.on_time_frames), percent(lost)]
    }));
    let mut add_column = |heading: &str, cell: fn(&Outcome) -> Option<String>| {
        let [Some(bare), Some(protected)] = outcomes.each_ref().map(cell) else { return };
        for (row, cell) in rows.iter_mut().zip([heading.into(), bare, protected]) {
            row.push(cell);
        }
    };
    add_column("packets shed", |outcome| outcome.shed_packets.map(percent));
    add_column("extra bytes", |outcome| Some(percent(outcome.byte_overhead)));
    add_column("on further paths", |outcome| outcome.further_path_bytes.map(percent));
    add_column("median delay", |outcome| Some(format!("{:.1} ms", outcome.median_delay_ms)));
    add_column("downloads", |outcome| Some(bit_rate(outcome.download_mbps? * 1e6)));
    add_column("PSNR", |outcome| Some(format!("{:.1} dB", outcome.psnr_db?)));
    text + &table(&rows)
}

fn strip(frames: &[bool], per_cell: usize, colour: bool) -> String {
    let cell = |frames: &[bool]| {
        let (mark, code) = match frames.iter().filter(|&&good| good).count() {
            0 => ('·', 31),
            good if good < frames.len() => ('▄', 33),
            _ => ('█', 32),
        };
        if colour { format!("\x1b[{code}m{mark}\x1b[0m") } else { mark.into() }
    };
    frames.chunks(per_cell).map(cell).collect()
}
