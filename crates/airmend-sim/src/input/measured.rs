//! Loss that someone measured, to be replayed.

use std::fs::File;
use std::ops::RangeInclusive;
use std::path::Path;

use airmend_media::Hints;

use super::cells::decimal_near;
use super::error::{InputError, invalid};
use super::heading::Quantity;
use super::iperf::{self, Iperf};
use super::kind::Kind;
use super::ping;
use super::record::LinkRecord;
use super::row::{is_grouped, number};
use super::survey::survey;
use super::table::{MAX_ROWS, Table};
use super::text::Lines;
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

/// Adds a number to a log's, with the wraps of one of 16 bits counted in.
fn push_unwrapped(numbers: &mut Vec<u64>, number: u64) {
    const CYCLE: u64 = 1 << 16;
    let previous = numbers.last().copied().unwrap_or(number);
    let step = i64::from(number.wrapping_sub(previous) as i16);
    let nearest = previous.checked_add_signed(step).filter(|_| number < CYCLE);
    // Only a fall is a wrap. A leap upwards is an outage, unless it leads back across a wrap.
    numbers.push(nearest.filter(|&nearest| nearest >= number).unwrap_or(number));
}

/// The sequence numbers in a log.
fn received_numbers(path: &Path) -> Result<Vec<u64>, InputError> {
    let mut numbers: Vec<u64> = Vec::new();
    if Lines::starts_with(path, ping::recognises)? {
        ping::read(Lines::open(path)?.take(MAX_ROWS))?
            .answered
            .into_iter()
            .for_each(|number| push_unwrapped(&mut numbers, number));
        return Ok(numbers);
    }
    let mut as_written = None;
    Table::open(path, &[Quantity::SequenceNumber])?.read(|cells| {
        let number = sequence_number(cells.first().map_or("", String::as_str), as_written)?;
        as_written = Some(number);
        push_unwrapped(&mut numbers, number);
        Ok(())
    })?;
    if numbers.len() > 4 && numbers.iter().all(|&number| number <= 1) {
        return Err(invalid("it holds only 0 and 1; write the sequence number of each packet that arrived"));
    }
    if numbers.len() > 4
        && 4 * numbers.iter().collect::<std::collections::BTreeSet<_>>().len() < numbers.len()
    {
        return Err(invalid(
            "its first column keeps repeating, so that is no sequence number; name the right column 'seq' in a header",
        ));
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

/// The record that `airmend probe` has written, if the file is one.
pub fn read_record(path: &Path) -> Result<Option<LinkRecord>, InputError> {
    if path.is_file() && path.metadata()?.len() > 0 && Kind::of(path)? == Kind::Text {
        LinkRecord::read(Lines::open(path)?)
    } else {
        Ok(None)
    }
}

/// The loss at each receiver: the gaps in a capture's largest RTP stream, in a log of the sequence numbers
/// that arrived, in what `ping` or `iperf3` has printed, or in each log of a folder.
///
/// A log covers `sent` packets, numbered from 0. Without that, it runs from the lowest number to the highest.
pub fn read_loss(path: &Path, sent: Option<u32>) -> Result<Vec<Loss>, InputError> {
    let logs = if path.is_dir() {
        logs_in(path)?
    } else if path.metadata()?.len() == 0 {
        vec![Vec::new()]
    } else {
        match Kind::of(path)? {
            Kind::Text if Lines::starts_with(path, iperf::recognises)? => {
                return Ok(vec![Iperf::read(Lines::open(path)?.take(MAX_ROWS))?.loss()?]);
            }
            Kind::Text => vec![received_numbers(path)?],
            Kind::Video => return Err(invalid("this is neither a capture nor a list of sequence numbers")),
            Kind::Capture => return Ok(vec![loss_in_capture(path)?]),
        }
    };
    let all = || logs.iter().flatten().copied();
    let pinged = if path.is_file() && Lines::starts_with(path, ping::recognises)? {
        ping::read(Lines::open(path)?.take(MAX_ROWS))?
    } else {
        ping::Ping::default()
    };
    let span = match (sent, all().min().zip(all().max())) {
        (Some(sent), _) => 0..=u64::from(sent.max(1)) - 1,
        (None, Some((lowest, highest))) => match pinged.first {
            Some(first) => first.min(lowest)..=highest.max((first + pinged.sent).saturating_sub(1)),
            None => lowest..=highest,
        },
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
