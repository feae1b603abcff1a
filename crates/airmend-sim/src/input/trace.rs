//! Frame traces: EvalVid, Arizona State, LTE-Sim, and CSV with a header.

use std::time::Duration;

use airmend_media::FrameType;

use super::cells::{Splitter, WholeNumbers, decimal, decimal_near};
use super::error::{InputError, at_line, invalid};
use super::limits::{MAX_FRAME_BYTES, MAX_FRAMES};
use super::text::Lines;
use crate::frame_trace::{FrameTrace, USUAL_FPS};

/// The most lines of titles and comments before the first frame.
const MAX_PREAMBLE: usize = 200;

const FORMATS: &str =
    "expected an EvalVid, Arizona State or LTE-Sim trace, or a CSV with 'type' and 'size' columns";

const LTE_SIM: &str = "LTE-Sim";

/// Units of time, in seconds.
const SECOND: f64 = 1.0;
const MILLISECOND: f64 = 1e-3;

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
    time: Option<TimeColumn>,
    /// The most cells in a row.
    width: usize,
}

#[derive(Clone, Copy, Debug)]
struct TimeColumn {
    index: usize,
    /// In seconds, if the header or the format says.
    unit: Option<f64>,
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
        if !mentions(header.get(kind)?, &["type", "kind"]) {
            return None;
        }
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
        let time = columns(&["time", "timestamp"]).next().map(|index| {
            let unit = if mentions(&header[index], &["ms", "msec"]) {
                Some(MILLISECOND)
            } else if mentions(&header[index], &["s", "sec", "seconds"]) {
                Some(SECOND)
            } else {
                None
            };
            TimeColumn { index, unit }
        });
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
        let time = |offset: usize, unit| Some(TimeColumn { index: first + offset, unit: Some(unit) });
        match (kind - first, row.len() - first) {
            // Number, type, milliseconds, bytes.
            (1, 4) => Some(Self {
                format: LTE_SIM,
                kind,
                size: first + 3,
                size_in_bits: false,
                time: time(2, MILLISECOND),
                width: row.len(),
            }),
            // Number, type, bytes, packets, seconds.
            (1, 5..) => Some(Self {
                format: "EvalVid",
                kind,
                size: first + 2,
                size_in_bits: false,
                time: time(4, SECOND),
                width: usize::MAX,
            }),
            // Number, milliseconds, type, bits.
            (2, 4..) => Some(Self {
                format: "Arizona State",
                kind,
                size: first + 3,
                size_in_bits: !says_bytes,
                time: time(1, MILLISECOND),
                width: usize::MAX,
            }),
            _ => None,
        }
    }
}

/// The times of the rows so far. They need not rise, as frames may be in coding order.
#[derive(Clone, Copy)]
struct Times {
    first: f64,
    last: f64,
    min: f64,
    max: f64,
}

impl Times {
    fn new(time: f64) -> Self {
        Self { first: time, last: time, min: time, max: time }
    }

    fn add(&mut self, time: f64) {
        self.last = time;
        self.min = self.min.min(time);
        self.max = self.max.max(time);
    }
}

struct Reader {
    splitter: Splitter,
    columns: Columns,
    sizes: WholeNumbers,
    frames: Vec<(FrameType, usize)>,
    times: Option<Times>,
}

impl Reader {
    /// Takes `line` for the first frame, if it can be one.
    fn start(line: &str, splitters: &mut Vec<Splitter>, preamble: &[String]) -> Option<Result<Self, String>> {
        let (index, row, kind) = splitters.iter_mut().enumerate().find_map(|(index, splitter)| {
            let row = splitter.split(line);
            let kind = row.iter().position(|cell| frame_type(cell).is_some())?;
            row.iter().any(|cell| decimal(cell).is_some()).then_some((index, row, kind))
        })?;
        let named =
            preamble.iter().rev().find_map(|line| Columns::named(&splitters[index].split(line), kind));
        let says_bytes = preamble
            .iter()
            .any(|line| mentions(line, &["byte", "bytes"]) && !mentions(line, &["bit", "bits"]));
        let is_commented = |line: &String| line.trim_start().starts_with('#');
        let positional = Columns::positional(&row, kind, says_bytes).map(Ok);
        let columns =
            if preamble.iter().all(is_commented) { positional.or(named) } else { named.or(positional) }?;
        let splitter = splitters.swap_remove(index);
        Some(columns.map(|columns| Self {
            splitter,
            columns,
            sizes: WholeNumbers::default(),
            frames: Vec::new(),
            times: None,
        }))
    }

    fn add(&mut self, line: &str) -> Result<(), String> {
        let row = self.splitter.split(line);
        let Columns { kind, size, size_in_bits, time, width, .. } = self.columns;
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
        let kind = cell(kind, "type")?;
        let kind = frame_type(kind).ok_or_else(|| format!("the type '{kind}' is not I, P or B"))?;
        let size = self.sizes.read(cell(size, "size")?)?;
        let bytes = usize::try_from(if size_in_bits { size.div_ceil(8) } else { size }).unwrap_or(usize::MAX);
        if bytes > MAX_FRAME_BYTES {
            return Err(format!("a frame of {bytes} bytes is past the limit of {MAX_FRAME_BYTES}"));
        }
        if self.frames.len() == MAX_FRAMES {
            return Err(format!("past the limit of {MAX_FRAMES} frames"));
        }
        if let Some(column) = time {
            let text = cell(column.index, "time")?;
            let time = decimal_near(text, self.times.map(|times| times.last))
                .ok_or_else(|| format!("the time '{text}' is not a number"))?;
            self.times.get_or_insert(Times::new(time)).add(time);
        }
        self.frames.push((kind, bytes));
        Ok(())
    }

    /// The mean seconds between frames, if the trace has times and they are plausible.
    fn interval(&self) -> Option<f64> {
        let times = self.times?;
        let step = (times.max - times.min) / (self.frames.len() - 1) as f64;
        // Frames are never a second apart, nor under a millisecond, so the step shows an unnamed unit.
        let unit = self.columns.time?.unit.unwrap_or(if step < 1.0 { SECOND } else { MILLISECOND });
        Some(step * unit).filter(|seconds| (1e-3..=10.0).contains(seconds))
    }

    fn finish(self) -> Result<Trace, InputError> {
        // Four columns may also be an EvalVid trace without its times, whose sizes would pass for times.
        if self.columns.format == LTE_SIM && self.times.is_some_and(|times| times.first > times.last) {
            return Err(invalid(
                "four columns mean number, type, time and size, but the times do not rise; add a header",
            ));
        }
        let interval = self.interval().unwrap_or(1.0 / f64::from(USUAL_FPS));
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
    let mut splitters = Splitter::all();
    let mut preamble = Vec::new();
    let mut reader = None;
    for line in lines {
        let (number, line) = line?;
        let is_comment = line.trim_start_matches([' ', '\t', '"']).starts_with('#');
        if line.trim().is_empty() || line.starts_with("```") || is_comment && reader.is_some() {
            continue;
        }
        if reader.is_none() && !is_comment {
            reader = Reader::start(&line, &mut splitters, &preamble)
                .transpose()
                .map_err(|cause| at_line(number, cause))?;
        }
        match &mut reader {
            Some(reader) => reader.add(&line).map_err(|cause| at_line(number, cause))?,
            // Skipping a row of figures as if it were a title would lose a frame in silence.
            None if !is_comment && is_figures(&line, &preamble) => {
                return Err(at_line(number, format!("cannot read this as a frame; {FORMATS}")));
            }
            None if preamble.len() == MAX_PREAMBLE => break,
            None => preamble.push(line),
        }
    }
    reader.ok_or_else(|| invalid(format!("no frames found; {FORMATS}")))?.finish()
}

/// Whether a line that is no frame looks like data all the same: nearly all numbers, or right under a header.
fn is_figures(line: &str, preamble: &[String]) -> bool {
    let cells: Vec<_> = line
        .split(|c: char| c.is_whitespace() || ",;|\"".contains(c))
        .filter(|cell| !cell.is_empty())
        .collect();
    let numbers = cells.iter().filter(|cell| decimal(cell).is_some()).count();
    let follows_header =
        preamble.last().is_some_and(|line| mentions(line, &["type"]) && mentions(line, &["size", "bytes"]));
    numbers >= 2 && numbers + 1 >= cells.len()
        || follows_header
            && (line.contains(char::is_numeric) || cells.iter().any(|cell| frame_type(cell).is_some()))
}
