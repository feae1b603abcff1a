//! Loss that someone measured, to be replayed.

use std::fs::File;
use std::ops::RangeInclusive;
use std::path::Path;

use airmend_media::Hints;

use super::cells::decimal_near;
use super::error::{InputError, invalid};
use super::heading::Quantity;
use super::kind::Kind;
use super::row::{is_grouped, number};
use super::survey::survey;
use super::table::{MAX_ROWS, Table};
use crate::loss::Loss;

/// A spreadsheet may write 12 as 12.0 or 1.2E+01, and 1200 as 1,200 or 1.200.
fn sequence_number(cell: &str, previous: Option<u64>) -> Result<u64, String> {
    let is_whole = |value: &f64| value.fract() == 0.0 && (0.0..=f64::from(u32::MAX)).contains(value);
    let value = match number(cell) {
        Some(..1e3) => decimal_near(cell, previous.map(|previous| previous as f64)),
        value => value,
    };
    match value {
        Some(value) if is_whole(&value) => Ok(value as u64),
        Some(value @ ..1e3) if is_grouped(cell) => {
            let grouped = cell.replace([',', '.'], "");
            Err(format!(
                "the sequence number '{cell}' may be {value} or {grouped}; save it without separators"
            ))
        }
        _ => Err(format!("'{cell}' is no sequence number")),
    }
}

/// The sequence numbers in a log, with those of 16 bits unwrapped.
fn received_numbers(path: &Path) -> Result<Vec<u64>, InputError> {
    const CYCLE: u64 = 1 << 16;
    let mut numbers: Vec<u64> = Vec::new();
    let mut wraps = 0;
    let mut as_written = None;
    Table::open(path, &[Quantity::SequenceNumber])?.read(|cells| {
        let number = sequence_number(cells.first().map_or("", String::as_str), as_written)?;
        as_written = Some(number);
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
    if span.end() - span.start() >= MAX_ROWS as u64 {
        return Err(invalid("its numbers span more than the limit of 10 million packets"));
    }
    Ok(logs.iter().map(|numbers| record(numbers, &span)).collect())
}
