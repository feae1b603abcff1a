//! A capacity that someone measured, to be replayed.

use std::path::Path;
use std::time::Duration;

use super::error::{InputError, invalid};
use super::heading::Quantity;
use super::iperf::{self, Iperf};
use super::kind::Kind;
use super::ping;
use super::record::LinkRecord;
use super::row::{is_grouped, number};
use super::table::{MAX_ROWS, Table};
use super::text::Lines;
use crate::capacity::Capacity;

/// The bits a second of one chance in each millisecond. Mahimahi's chances are for 1500 bytes.
const RATE_OF_A_CHANCE: f64 = 12e6;

/// The greatest time in seconds, which leaves room for a Unix time, and the greatest rate in Mbit/s.
const LARGEST_VALUE: f64 = 1e10;

const ADVICE: &str =
    "write the seconds and then the Mbit/s, such as: 3.0 7.7, or name the columns in a header";

#[derive(Clone, Copy)]
struct Point {
    seconds: f64,
    bits_per_second: f64,
}

/// Reads a table of times and rates, in seconds and Mbit/s unless its header says otherwise. Each rate holds
/// until the next row's time.
///
/// It also reads what `iperf3` prints, and Mahimahi's traces, in which each line is a millisecond at which 1500 bytes can leave.
pub fn read_capacity(path: &Path) -> Result<Capacity, InputError> {
    if Kind::of(path)? != Kind::Text {
        return Err(invalid("this is no text file of seconds and Mbit/s"));
    }
    if Lines::starts_with(path, iperf::recognises)? {
        return Iperf::read(Lines::open(path)?.take(MAX_ROWS))?.capacity();
    }
    if Lines::starts_with(path, ping::recognises)? {
        return Err(invalid("ping shows no capacity; give its output to --replay"));
    }
    if LinkRecord::read(Lines::open(path)?)?.is_some() {
        return Err(invalid("this is a probe's record; give it to --replay"));
    }
    let table = Table::open(path, &[Quantity::Time, Quantity::Rate])?;
    let time_unit = table.unit(0);
    let rate_unit = table.unit(1);
    let grouping: &[char] = if table.has_semicolons() { &[',', '.'] } else { &[','] };
    // Mahimahi writes no header, so one column below a header is a table that lacks its other one.
    let may_be_mahimahi = !table.has_preamble;
    let advice = if table.has_header() { String::new() } else { format!("; {ADVICE}") };
    let read = |cell: &str, quantity: Quantity, unit: f64| match number(cell) {
        Some(number) => value(cell, number, quantity, unit, grouping),
        None if quantity == Quantity::Time && is_clock_time(cell) => {
            Err(format!("the time '{cell}' is a clock time; use elapsed seconds"))
        }
        None => Err(format!("the {} '{cell}' is no number{advice}", quantity.name())),
    };
    let mut points: Vec<Point> = Vec::new();
    let mut chances: Vec<u32> = Vec::new();
    table.read(|cells| {
        match cells {
            [time, rate] if chances.is_empty() => {
                let seconds = read(time, Quantity::Time, time_unit)?;
                if points.last().is_some_and(|before| seconds < before.seconds + 1e-6) {
                    return Err("the time must rise from line to line".into());
                }
                points.push(Point { seconds, bits_per_second: read(rate, Quantity::Rate, rate_unit)? });
            }
            [millisecond] if may_be_mahimahi && points.is_empty() => {
                let is_in_order = |millisecond: &u32| chances.last().is_none_or(|last| last <= millisecond);
                chances.push(millisecond.parse().ok().filter(is_in_order).ok_or(ADVICE)?);
            }
            _ => return Err(ADVICE.into()),
        }
        Ok(())
    })?;
    if points.is_empty() { from_chances(&chances) } else { from_points(&points) }
}

fn is_clock_time(cell: &str) -> bool {
    cell.contains(':') && cell.starts_with(|c: char| c.is_ascii_digit())
}

/// A cell's number in seconds or bits a second. `grouping` has the signs that may group its thousands.
fn value(cell: &str, value: f64, quantity: Quantity, unit: f64, grouping: &[char]) -> Result<f64, String> {
    let name = quantity.name();
    // In small units, thousands are as likely as three decimals.
    if unit < quantity.usual_unit() && cell.contains(grouping) && is_grouped(cell) && value < 1e3 {
        let grouped = cell.replace(grouping, "");
        return Err(format!("the {name} '{cell}' may be {value} or {grouped}; save it without separators"));
    }
    if !(0.0..LARGEST_VALUE * quantity.usual_unit()).contains(&(value * unit)) {
        return Err(format!("the {name} '{cell}' is negative or too large"));
    }
    Ok(value * unit)
}

fn from_points(points: &[Point]) -> Result<Capacity, InputError> {
    let [first, .., last] = points else { return Err(too_short()) };
    // The last rate holds for the mean interval.
    let end = last.seconds + (last.seconds - first.seconds) / (points.len() - 1) as f64;
    let since_first = |seconds: f64| Duration::from_secs_f64(seconds - first.seconds);
    let steps: Vec<_> =
        points.iter().map(|point| (since_first(point.seconds), point.bits_per_second)).collect();
    from_steps(&steps, since_first(end))
}

fn from_chances(milliseconds: &[u32]) -> Result<Capacity, InputError> {
    let [first, .., _] = milliseconds else { return Err(too_short()) };
    let mut steps = Vec::new();
    let mut end = Duration::ZERO;
    for run in milliseconds.chunk_by(|a, b| a == b) {
        let start = Duration::from_millis((run[0] - first).into());
        if start > end {
            steps.push((end, 0.0));
        }
        steps.push((start, run.len() as f64 * RATE_OF_A_CHANCE));
        end = start + Duration::from_millis(1);
    }
    from_steps(&steps, end)
}

fn from_steps(steps: &[(Duration, f64)], period: Duration) -> Result<Capacity, InputError> {
    // The rows have been checked one by one, which leaves only this to fail.
    Capacity::from_steps(steps, period).map_err(|_| invalid("its mean rate is under 1 kbit/s"))
}

fn too_short() -> InputError {
    invalid("it needs at least two samples")
}
