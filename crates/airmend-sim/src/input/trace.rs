//! Frame traces: EvalVid, Arizona State, LTE-Sim, and CSV with a header.

use std::time::Duration;

use airmend_media::FrameType;

use super::cells::{Splitter, WholeNumbers, decimal, decimal_near};
use super::error::{InputError, invalid};
use super::limits::{MAX_FRAME_BYTES, MAX_FRAMES};
use super::text::Lines;
use crate::frame_trace::FrameTrace;

/// The most lines of titles and comments before the first frame.
const MAX_PREAMBLE: usize = 200;

const FORMATS: &str =
    "expected an EvalVid, Arizona State or LTE-Sim trace, or a CSV with 'type' and 'size' columns";

/// A trace that has been read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trace {
    /// The name of its format.
    pub format: &'static str,
    /// Its frames, in coding order. Without times they come 30 to the second.
    pub film: FrameTrace,
}

/// Where a row's values are.
#[derive(Clone, Copy, Debug)]
struct Columns {
    format: &'static str,
    kind: usize,
    size: usize,
    size_in_bits: bool,
    /// The column, and its unit in seconds if that is known.
    time: Option<(usize, Option<f64>)>,
    /// The most cells in a row.
    width: usize,
}

fn frame_type(cell: &str) -> Option<FrameType> {
    let lower = cell.to_ascii_lowercase();
    match lower.trim_end_matches("frame").trim_end_matches(['-', '_', ' ']) {
        // EvalVid calls a key frame H, for its headers.
        "i" | "idr" | "h" => Some(FrameType::I),
        "p" => Some(FrameType::P),
        "b" => Some(FrameType::B),
        _ => None,
    }
}

fn words(cell: &str) -> Vec<String> {
    cell.split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(str::to_lowercase)
        .collect()
}

fn mentions(cell: &str, any: &[&str]) -> bool {
    words(cell)
        .iter()
        .any(|word| any.iter().any(|name| word == name || word.strip_prefix("frame") == Some(name)))
}

impl Columns {
    /// Reads a header that has `kind` as its column of types.
    fn named(header: &[String], kind: usize) -> Option<Result<Self, String>> {
        header.get(kind).filter(|name| mentions(name, &["type", "kind"]))?;
        let columns =
            |names: &'static [&str]| (0..header.len()).filter(move |&at| mentions(&header[at], names));
        let sizes: Vec<_> = columns(&["size", "length", "len", "bytes", "byte", "bits", "bit"]).collect();
        let size = *sizes.first()?;
        if let [first, second, ..] = sizes[..] {
            return Some(Err(format!(
                "both '{}' and '{}' may be the frame's size; keep one",
                header[first], header[second]
            )));
        }
        if mentions(&header[size], &["kb", "kib", "mb", "kbit", "kbits", "kbyte", "kbytes", "packets"]) {
            return Some(Err(format!("'{}' must be in bytes or bits", header[size])));
        }
        let unit = |at: usize| {
            [(&["ms", "msec"][..], 1e-3), (&["s", "sec", "seconds"], 1.0)]
                .into_iter()
                .find(|(names, _)| mentions(&header[at], names))
        };
        let time =
            columns(&["time", "timestamp"]).next().map(|at| (at, unit(at).map(|(_, seconds)| seconds)));
        Some(Ok(Self {
            format: "CSV",
            kind,
            size,
            size_in_bits: mentions(&header[size], &["bit", "bits"]),
            time,
            width: header.len(),
        }))
    }

    /// Knows a format by where its row has the type. `says_bytes` is whether a comment speaks of bytes.
    fn positional(row: &[String], kind: usize, says_bytes: bool) -> Option<Self> {
        let first = row.iter().position(|cell| !cell.is_empty())?;
        let (format, size, time, unit) = match (kind - first, row.len() - first) {
            (1, 4) => ("LTE-Sim", 3, 2, 1e-3),
            (1, 5..) => ("EvalVid", 2, 4, 1.0),
            (2, 4..) => ("Arizona State", 3, 1, 1e-3),
            _ => return None,
        };
        let (size_in_bits, width) =
            (kind - first == 2 && !says_bytes, if format == "LTE-Sim" { row.len() } else { usize::MAX });
        Some(Self {
            format,
            kind,
            size: first + size,
            size_in_bits,
            time: Some((first + time, Some(unit))),
            width,
        })
    }
}

struct Reader {
    splitter: Splitter,
    columns: Columns,
    sizes: WholeNumbers,
    frames: Vec<(FrameType, usize)>,
    /// The earliest and the latest time.
    span: (f64, f64),
    /// The times of the first and the latest row.
    times: Option<[f64; 2]>,
}

impl Reader {
    /// Takes `line` for the first frame, if it can be one.
    fn start(
        line: &str,
        splitters: &mut Vec<Splitter>,
        preamble: &[(usize, String)],
    ) -> Option<Result<Self, String>> {
        let (index, row, kind) = splitters.iter_mut().enumerate().find_map(|(index, splitter)| {
            let row = splitter.split(line);
            let kind = row.iter().position(|cell| frame_type(cell).is_some())?;
            row.iter().any(|cell| decimal(cell).is_some()).then_some((index, row, kind))
        })?;
        let named =
            preamble.iter().rev().find_map(|(_, line)| Columns::named(&splitters[index].split(line), kind));
        let says_bytes = preamble
            .iter()
            .any(|(_, line)| mentions(line, &["byte", "bytes"]) && !mentions(line, &["bit", "bits"]));
        let is_commented = |(_, line): &(usize, String)| line.trim_start().starts_with('#');
        let positional = Columns::positional(&row, kind, says_bytes).map(Ok);
        let columns =
            if preamble.iter().all(is_commented) { positional.or(named) } else { named.or(positional) }?;
        let splitter = splitters.swap_remove(index);
        Some(columns.map(|columns| Self {
            splitter,
            columns,
            sizes: WholeNumbers::default(),
            frames: Vec::new(),
            span: (f64::MAX, f64::MIN),
            times: None,
        }))
    }

    fn add(&mut self, line: &str) -> Result<(), String> {
        let (row, Columns { kind, size, size_in_bits, time, width, .. }) =
            (self.splitter.split(line), self.columns);
        if row.is_empty() || Columns::named(&row, kind).is_some() {
            return Ok(());
        }
        if row.len() > width {
            return Err(format!(
                "{} cells where {width} are expected; a number with a comma needs quotes",
                row.len()
            ));
        }
        let cell = |at: usize, name| {
            row.get(at).filter(|cell| !cell.is_empty()).ok_or(format!("the frame's {name} is missing"))
        };
        let kind = cell(kind, "type")
            .and_then(|cell| frame_type(cell).ok_or(format!("the type '{cell}' is not I, P or B")))?;
        let size = self.sizes.read(cell(size, "size")?)?;
        let bytes = usize::try_from(if size_in_bits { size.div_ceil(8) } else { size }).unwrap_or(usize::MAX);
        if bytes > MAX_FRAME_BYTES {
            return Err(format!("a frame of {bytes} bytes is past the limit of {MAX_FRAME_BYTES}"));
        }
        if self.frames.len() == MAX_FRAMES {
            return Err(format!("past the limit of {MAX_FRAMES} frames"));
        }
        if let Some((at, _)) = time {
            let time = cell(at, "time").and_then(|cell| {
                decimal_near(cell, self.times.map(|[_, latest]| latest))
                    .ok_or(format!("the time '{cell}' is not a number"))
            })?;
            self.span = (self.span.0.min(time), self.span.1.max(time));
            self.times = Some([self.times.map_or(time, |[first, _]| first), time]);
        }
        self.frames.push((kind, bytes));
        Ok(())
    }

    fn finish(self) -> Result<Trace, InputError> {
        // Four columns may also be an EvalVid trace without its times, whose sizes would pass for times.
        if self.columns.format == "LTE-Sim" && self.times.is_some_and(|[first, latest]| first > latest) {
            return Err(invalid(
                "four columns mean number, type, time and size, but the times do not rise; add a header",
            ));
        }
        let step = (self.span.1 - self.span.0) / (self.frames.len() - 1) as f64;
        // Frames are never a second apart, nor under a millisecond, so the step shows an unnamed unit.
        let interval =
            self.columns.time.map(|(_, unit)| step * unit.unwrap_or(if step < 1.0 { 1.0 } else { 1e-3 }));
        let interval = interval.filter(|seconds| (1e-3..=10.0).contains(seconds)).unwrap_or(1.0 / 30.0);
        // In coding order a B frame cannot come second, as it needs two frames before it.
        let is_display_order = matches!(self.frames[..], [_, (FrameType::B, _), ..]);
        Ok(Trace {
            format: self.columns.format,
            film: FrameTrace::from_types(self.frames, Duration::from_secs_f64(interval), is_display_order),
        })
    }
}

/// Reads a trace in any of the formats.
pub fn read_trace(lines: Lines<'_>) -> Result<Trace, InputError> {
    let (mut splitters, mut preamble, mut reader) = (Splitter::all(), Vec::new(), None);
    for line in lines {
        let (number, line) = line?;
        let at_line = |cause| InputError::Line { line: number, cause };
        let is_comment = line.trim_start_matches([' ', '\t', '"']).starts_with('#');
        if line.trim().is_empty() || line.starts_with("```") || is_comment && reader.is_some() {
            continue;
        }
        if reader.is_none() && !is_comment {
            reader = Reader::start(&line, &mut splitters, &preamble).transpose().map_err(at_line)?;
        }
        match &mut reader {
            Some(reader) => reader.add(&line).map_err(at_line)?,
            // Skipping a row of figures as if it were a title would lose a frame in silence.
            None if !is_comment && is_figures(&line, &preamble) => {
                return Err(at_line(format!("cannot read this as a frame; {FORMATS}")));
            }
            None if preamble.len() == MAX_PREAMBLE => break,
            None => preamble.push((number, line)),
        }
    }
    reader.ok_or_else(|| invalid(format!("no frames found; {FORMATS}")))?.finish()
}

fn is_figures(line: &str, preamble: &[(usize, String)]) -> bool {
    let cells: Vec<_> = line
        .split(|c: char| c.is_whitespace() || ",;|\"".contains(c))
        .filter(|cell| !cell.is_empty())
        .collect();
    let numbers = cells.iter().filter(|cell| decimal(cell).is_some()).count();
    let follows_header = preamble
        .last()
        .is_some_and(|(_, line)| mentions(line, &["type"]) && mentions(line, &["size", "bytes"]));
    numbers >= 2 && numbers + 1 >= cells.len()
        || follows_header
            && (line.contains(char::is_numeric) || cells.iter().any(|cell| frame_type(cell).is_some()))
}
