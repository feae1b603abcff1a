//! Cuts a line into cells, and reads numbers as spreadsheets in any locale write them.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder, Terminator};

/// In the order in which they are tried. A comma comes late, as it may be a decimal one.
const DELIMITERS: [Option<u8>; 5] = [Some(b'\t'), Some(b';'), Some(b'|'), Some(b','), None];

/// Cuts at one delimiter, minding quotes, or else at any white space.
pub(super) struct Splitter(Option<Reader>);

impl Splitter {
    pub fn all() -> Vec<Self> {
        DELIMITERS
            .into_iter()
            .map(|delimiter| delimiter.map_or_else(Self::at_white_space, Self::at))
            .collect()
    }

    pub fn at(delimiter: u8) -> Self {
        Self(Some(ReaderBuilder::new().delimiter(delimiter).terminator(Terminator::Any(b'\n')).build()))
    }

    pub fn at_white_space() -> Self {
        Self(None)
    }

    /// The trimmed cells, without empty ones at the end.
    pub fn split(&mut self, line: &str) -> Vec<String> {
        let tidy = |cell: &str| {
            cell.trim_matches(|c: char| c.is_whitespace() || "\"'\u{200b}".contains(c)).to_string()
        };
        let Some(reader) = &mut self.0 else { return line.split_whitespace().map(tidy).collect() };
        reader.reset();
        let mut input = line.as_bytes();
        let mut cells = Vec::new();
        let mut field = vec![0; line.len() + 1];
        let mut len = 0;
        loop {
            let (result, read, written) = reader.read_field(input, &mut field[len..]);
            input = &input[read..];
            len += written;
            match result {
                // The next call, with no input, ends the last field.
                ReadFieldResult::InputEmpty => {}
                ReadFieldResult::Field { .. } => {
                    cells.push(tidy(&String::from_utf8_lossy(&field[..len])));
                    len = 0;
                }
                ReadFieldResult::OutputFull | ReadFieldResult::End => break,
            }
        }
        while cells.last().is_some_and(String::is_empty) {
            cells.pop();
        }
        cells
    }
}

fn without_spacing(cell: &str) -> String {
    cell.chars().filter(|&c| !c.is_whitespace() && !"'’".contains(c)).collect()
}

/// A number that may have a fraction. Of several separators, the last is the decimal one.
pub(super) fn decimal(cell: &str) -> Option<f64> {
    let text = without_spacing(cell);
    let text = match text.rsplit_once(['.', ',']) {
        Some((whole, fraction)) => format!("{}.{fraction}", whole.replace(['.', ','], "")),
        None => text,
    };
    text.parse().ok().filter(|value: &f64| value.is_finite())
}

/// As [`decimal`], but where a separator may also group thousands, the reading that is nearer to `previous`.
pub(super) fn decimal_near(cell: &str, previous: Option<f64>) -> Option<f64> {
    let plain = decimal(cell)?;
    let may_group = without_spacing(cell).rsplit_once(['.', ',']).is_some_and(|(_, last)| last.len() == 3);
    let is_grouped = may_group
        && previous.is_some_and(|previous| (plain * 1e3 - previous).abs() < (plain - previous).abs());
    Some(if is_grouped { (plain * 1e3).round() } else { plain })
}

/// Reads a column of whole numbers, in which a separator before three digits can only group thousands.
#[derive(Debug, Default)]
pub(super) struct WholeNumbers {
    /// Whether the column has shown that it does not pad with three decimals.
    is_unpadded: bool,
}

impl WholeNumbers {
    pub fn read(&mut self, cell: &str) -> Result<u64, String> {
        let text = without_spacing(cell);
        if text.contains(['e', 'E'])
            && let Some(value) = decimal(cell)
            && value >= 0.0
            && value.fract() == 0.0
        {
            return Ok(value as u64);
        }
        let mut groups: Vec<_> = text.strip_prefix('+').unwrap_or(&text).split(['.', ',']).collect();
        if groups.iter().any(|group| group.is_empty() || !group.bytes().all(|byte| byte.is_ascii_digit())) {
            return Err(format!("the size '{cell}' is not a whole number"));
        }
        match groups[..] {
            [whole, "000"] if whole.len() <= 3 && !self.is_unpadded => {
                return Err(format!(
                    "the size '{cell}' may be {whole} or {whole}000; save it without separators"
                ));
            }
            // Zeros that cannot be a group of thousands are a fraction: 1200.000, or 1,200.00.
            [whole, "000"] if whole.len() > 3 => {
                groups.pop();
            }
            [.., _, fraction] if fraction.len() != 3 && fraction.bytes().all(|digit| digit == b'0') => {
                groups.pop();
            }
            _ => self.is_unpadded = true,
        }
        if groups.len() > 1
            && (groups[0].len() > 3 || groups[0] == "0" || groups[1..].iter().any(|group| group.len() != 3))
        {
            return Err(format!("the size '{cell}' is not a whole number"));
        }
        groups.concat().parse().map_err(|_| format!("the size '{cell}' is too large"))
    }
}
