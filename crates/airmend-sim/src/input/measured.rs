//! Loss and capacity that someone measured, to be replayed.

use std::fs::File;
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use airmend_media::Hints;

use super::error::{InputError, at_line, invalid};
use super::kind::Kind;
use super::survey::survey;
use super::text::Lines;
use crate::capacity::Capacity;
use crate::loss::Loss;

/// The most packets or samples in one record.
const MAX_RECORD: u64 = 10_000_000;

/// Whether a header names sequence numbers, and only after its first column.
fn puts_sequence_later(header: &str) -> bool {
    let header = header.to_lowercase();
    header
        .split_once([',', ';', '\t'])
        .is_some_and(|(first, rest)| !first.contains("seq") && rest.contains("seq"))
}

/// Calls `take` with the cells of each line. Comments, and one header without a number in it, are left out.
fn rows(path: &Path, mut take: impl FnMut(Vec<String>) -> Result<(), String>) -> Result<(), InputError> {
    let mut count = 0;
    // Whether the rows start with an empty column. The first row decides.
    let mut has_margin = None;
    for line in Lines::open(path)? {
        let (number, text) = line?;
        let text = text.split('#').next().unwrap_or_default().replace('"', "");
        let starts_empty = text.trim_start().starts_with([',', ';']);
        let line = text.trim_matches(|c: char| c.is_whitespace() || c == ',' || c == ';');
        if line.is_empty() || line.starts_with("sep=") {
            continue;
        }
        // An empty column may stand before all rows. Before only some, it is a missing value.
        let has_margin = *has_margin.get_or_insert(starts_empty);
        if starts_empty && !has_margin {
            return Err(at_line(number, "its first cell is empty"));
        }
        // Where something else separates the cells, a comma is a decimal sign.
        let spaced = line.contains([';', '\t']) || line.contains(' ') && !line.contains(", ");
        let text = line.replace(',', if spaced { "." } else { " " }).replace(';', " ");
        count += 1;
        if count > MAX_RECORD {
            return Err(at_line(number, "past the limit of 10 million rows"));
        }
        let cells: Vec<_> = text.split_whitespace().map(String::from).collect();
        let is_header = count == 1
            && text.starts_with(char::is_alphabetic)
            && cells.iter().all(|cell| cell.parse::<f64>().is_err());
        if !is_header {
            take(cells).map_err(|cause| at_line(number, cause))?;
        } else if puts_sequence_later(line) {
            return Err(at_line(number, "the sequence numbers must be the first column"));
        }
    }
    Ok(())
}

/// The sequence numbers in a log, with those of 16 bits unwrapped.
fn received_numbers(path: &Path) -> Result<Vec<u64>, InputError> {
    const CYCLE: u64 = 1 << 16;
    let mut numbers: Vec<u64> = Vec::new();
    let mut wraps = 0;
    rows(path, |cells| {
        let cell = cells.first().map_or("", String::as_str);
        // A spreadsheet may write 12 as 12.0 or 1.2E+01.
        let is_whole = |value: &f64| value.fract() == 0.0 && (0.0..=f64::from(u32::MAX)).contains(value);
        let number =
            cell.parse().ok().filter(is_whole).ok_or_else(|| format!("'{cell}' is no sequence number"))?
                as u64;
        let previous = numbers.last().copied().unwrap_or(0);
        if number < CYCLE && number + wraps * CYCLE + CYCLE / 2 < previous {
            wraps += 1;
        }
        let extended = number + wraps * CYCLE;
        let is_from_before_the_wrap = wraps > 0 && extended > previous + CYCLE / 2;
        numbers.push(if is_from_before_the_wrap { extended - CYCLE } else { extended });
        Ok(())
    })?;
    if numbers.len() > 4 && numbers.iter().all(|&number| number <= 1) {
        return Err(invalid("it holds only 0 and 1; write the sequence number of each packet that arrived"));
    }
    Ok(numbers)
}

fn record(numbers: &[u64], span: &RangeInclusive<u64>) -> Loss {
    let mut lost = vec![true; (span.end() - span.start() + 1) as usize];
    for number in numbers.iter().filter(|number| span.contains(number)) {
        lost[(number - span.start()) as usize] = false;
    }
    Loss::Replay(lost.into())
}

/// The log in each file of a folder that is not hidden, in the order of their names.
fn logs_in(folder: &Path) -> Result<Vec<Vec<u64>>, InputError> {
    let mut names = Vec::new();
    for entry in folder.read_dir()? {
        let entry = entry?;
        if entry.path().is_file() && !entry.file_name().to_string_lossy().starts_with('.') {
            names.push(entry.file_name());
        }
    }
    if names.is_empty() {
        return Err(invalid("the folder has no files"));
    }
    names.sort();
    names
        .iter()
        .map(|name| {
            received_numbers(&folder.join(name))
                .map_err(|error| invalid(format!("{}: {error}", name.display())))
        })
        .collect()
}

fn loss_in_capture(path: &Path) -> Result<Loss, InputError> {
    let flows = survey(File::open(path)?, &|_| Hints::default(), true)?.flows;
    match flows.into_iter().find_map(|flow| flow.loss?.record) {
        Some(lost) if !lost.is_empty() => Ok(Loss::Replay(lost.into())),
        _ => Err(invalid("the capture has no RTP stream, so its gaps cannot be counted")),
    }
}

/// The loss at each receiver: the gaps in a capture's largest RTP stream, in a log of the sequence numbers
/// that arrived, or in each log of a folder.
///
/// A log covers `sent` packets, numbered from 0. Without that, it runs from the lowest number to the highest.
pub fn read_loss(path: &Path, sent: Option<u32>) -> Result<Vec<Loss>, InputError> {
    let logs = if path.is_dir() {
        logs_in(path)?
    } else if path.metadata()?.len() == 0 {
        vec![Vec::new()]
    } else {
        match Kind::of(path)? {
            Kind::Text => vec![received_numbers(path)?],
            Kind::Video => return Err(invalid("this is neither a capture nor a list of sequence numbers")),
            Kind::Capture => return Ok(vec![loss_in_capture(path)?]),
        }
    };
    let all = || logs.iter().flatten().copied();
    let span = match (sent, all().min().zip(all().max())) {
        (Some(sent), _) => 0..=u64::from(sent.max(1)) - 1,
        (None, Some((first, last))) => first..=last,
        (None, None) => {
            return Err(invalid(
                "it lists no packets; if all were lost, give their number with --replay-sent",
            ));
        }
    };
    if span.end() - span.start() >= MAX_RECORD {
        return Err(invalid("its numbers span more than the limit of 10 million packets"));
    }
    Ok(logs.iter().map(|numbers| record(numbers, &span)).collect())
}

/// Reads lines of seconds and Mbit/s. Each rate holds until the next line's time.
///
/// It also reads Mahimahi's traces, in which each line is a millisecond at which 1500 bytes can leave.
pub fn read_capacity(path: &Path) -> Result<Capacity, InputError> {
    if Kind::of(path)? != Kind::Text {
        return Err(invalid("this is no text file of seconds and Mbit/s"));
    }
    let mut points: Vec<(f64, f64)> = Vec::new();
    let mut chances: Vec<u32> = Vec::new();
    rows(path, |cells| {
        if let [cell] = &cells[..]
            && points.is_empty()
            && let Ok(millisecond) = cell.parse()
        {
            chances.push(millisecond);
            return Ok(());
        }
        let number = |cell: &String| cell.parse().ok().filter(|value| (0.0..1e10).contains(value));
        let Some(&[time, rate]) = cells.iter().map(number).collect::<Option<Vec<f64>>>().as_deref() else {
            return Err("write the seconds and then the Mbit/s, such as: 3.0 7.7".into());
        };
        if points.last().is_some_and(|&(before, _)| time < before + 1e-6) {
            return Err("the time must rise from line to line".into());
        }
        points.push((time, rate * 1e6));
        Ok(())
    })?;
    if points.is_empty() {
        for run in chances.chunk_by(|a, b| a == b) {
            let start = f64::from(run[0]) / 1e3;
            points.pop_if(|(end, _)| *end > start - 1e-6);
            points.push((start, run.len() as f64 * 12e6));
            points.push((start + 1e-3, 0.0));
        }
        points.pop();
    }
    let [(first, _), .., (last, _)] = points[..] else {
        return Err(invalid("it needs at least two samples"));
    };
    // The last rate holds for the mean interval.
    let last_end = last + (last - first) / (points.len() - 1) as f64;
    let since_first = |time: f64| Duration::from_secs_f64(time - first);
    let steps: Vec<_> = points.iter().map(|&(start, rate)| (since_first(start), rate)).collect();
    Capacity::from_steps(&steps, since_first(last_end)).map_err(|error| invalid(error.to_string()))
}
