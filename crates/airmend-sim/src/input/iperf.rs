//! Reads the table that `iperf3` prints.

use std::time::Duration;

use super::error::{InputError, invalid};
use crate::capacity::Capacity;
use crate::cycle::Cycle;
use crate::loss::{Bursts, Loss};

/// The longest run, in seconds.
const LONGEST: f64 = 1e6;

#[derive(Clone, Copy, Debug)]
struct Row {
    start: Duration,
    end: Duration,
    bits_per_second: f64,
    /// Only the receiver of UDP knows it.
    loss: Option<f64>,
    is_sum: bool,
    /// Whether it is the receiver's line for the whole run.
    is_summary: bool,
}

#[derive(Debug)]
pub(super) struct Iperf {
    intervals: Vec<Row>,
    summary: Option<Row>,
    is_udp: bool,
}

/// Whether a line is one that `iperf3` prints near its start.
pub(super) fn recognises(line: &str) -> bool {
    line.contains("[ ID] Interval") || line.contains("\"connected\":") || read_row(line).is_some()
}

/// Such as `[  5]   0.00-1.00   sec   488 KBytes  4.00 Mbits/sec  0.020 ms  12/345 (3.5%)`.
fn read_row(line: &str) -> Option<Row> {
    let (stream, rest) = line.split_once(']')?;
    let words: Vec<_> = rest.split_whitespace().collect();
    let [interval, "sec", _, _, rate, unit, ref rest @ ..] = words[..] else { return None };
    let seconds = |text: &str| {
        text.parse().ok().filter(|time| (0.0..LONGEST).contains(time)).map(Duration::from_secs_f64)
    };
    let (start, end) = interval.split_once('-')?;
    let scale = match unit {
        "bits/sec" => 1.0,
        "Kbits/sec" => 1e3,
        "Mbits/sec" => 1e6,
        "Gbits/sec" => 1e9,
        "KBytes/sec" => 8.0 * 1024.0,
        "MBytes/sec" => 8.0 * 1024.0 * 1024.0,
        _ => return None,
    };
    let loss = rest.iter().find_map(|word| {
        let (lost, all) = word.split_once('/')?;
        // A second in which nothing came has no numbers to count by.
        Some(match (lost.parse::<i64>().ok()?, all.parse::<i64>().ok()?) {
            (_, ..=0) => 1.0,
            (lost, all) => (lost as f64 / all as f64).clamp(0.0, 1.0),
        })
    });
    let row = Row {
        start: seconds(start)?,
        end: seconds(end)?,
        bits_per_second: rate.parse::<f64>().ok()? * scale,
        loss,
        is_sum: stream.contains("SUM"),
        is_summary: rest.last() == Some(&"receiver"),
    };
    (!matches!(rest.last(), Some(&"sender" | &"(omitted)")) && row.start < row.end).then_some(row)
}

impl Iperf {
    pub fn read(
        lines: impl Iterator<Item = Result<(usize, String), InputError>>,
    ) -> Result<Self, InputError> {
        let mut rows = Vec::new();
        let mut is_udp = false;
        for line in lines {
            let (_, line) = line?;
            is_udp |= line.contains("Datagrams");
            rows.extend(read_row(&line));
        }
        if rows.iter().any(|row| row.is_sum) {
            rows.retain(|row| row.is_sum);
        }
        let (summaries, intervals): (Vec<_>, Vec<_>) = rows.into_iter().partition(|row| row.is_summary);
        if intervals.is_empty() && summaries.is_empty() {
            return Err(invalid(
                "it has none of iperf3's lines for an interval; run that without --json and --bidir",
            ));
        }
        if summaries.len() > 1 || !intervals.is_sorted_by(|a, b| a.start < b.start) {
            return Err(invalid("it holds more than one run of iperf3; keep one"));
        }
        Ok(Self { intervals, summary: summaries.first().copied(), is_udp })
    }

    pub fn loss(&self) -> Result<Loss, InputError> {
        let period = self.intervals.iter().filter(|row| row.loss.is_some()).map(|row| row.end).max();
        let Some(period) = period else {
            return self.summary.and_then(|row| row.loss).map(Loss::Independent).ok_or_else(|| {
                invalid("this run of iperf3 shows no loss; give it to --capacity, or save the receiver's output of a run with -u")
            });
        };
        let mut loss = Cycle::constant(Bursts::NONE, period);
        for row in &self.intervals {
            loss.set(row.start..row.end, Bursts::independent(row.loss.unwrap_or(0.0)));
        }
        Ok(Loss::Cycle(loss))
    }

    pub fn capacity(&self) -> Result<Capacity, InputError> {
        let (Some(first), Some(last), false) = (self.intervals.first(), self.intervals.last(), self.is_udp)
        else {
            return Err(invalid(
                "only iperf3's intervals over TCP show a capacity; give a run with -u to --replay",
            ));
        };
        let steps: Vec<_> =
            self.intervals.iter().map(|row| (row.start - first.start, row.bits_per_second)).collect();
        Capacity::from_steps(&steps, last.end - first.start).map_err(|error| invalid(error.to_string()))
    }
}
