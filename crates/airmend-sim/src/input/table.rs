//! Reads columns of numbers, as tools write them and as spreadsheets save them.
//!
//! Titles may stand above a header, and a row of units below it. A header that names the wanted columns may
//! have them in any order, among others. Without one they come first, in their usual order and units.

use std::path::Path;

use super::error::{InputError, at_line};
use super::header::{Column, Header};
use super::heading::Quantity;
use super::records::Records;
use super::row::{is_blank, is_failed_cell, is_grouped, loose_cells, number, without_comment};
use super::text::Lines;

/// The most rows in a table.
pub(super) const MAX_ROWS: usize = 10_000_000;

/// The header is looked for in this many lines that have text.
const MAX_PREAMBLE: usize = 100;

struct Line {
    number: usize,
    text: String,
}

enum Layout {
    Named {
        header: Box<Header>,
        columns: Vec<Column>,
    },
    /// `has_margin` is whether the rows start with an empty column. The first row decides.
    Positional {
        has_margin: Option<bool>,
    },
}

pub(super) struct Table {
    wanted: &'static [Quantity],
    layout: Layout,
    /// Whether any title or header stands above the rows.
    pub has_preamble: bool,
    /// The first rows, which were read while looking for the header.
    first_rows: Vec<Line>,
    rest: Records,
}

impl Table {
    pub fn open(path: &Path, wanted: &'static [Quantity]) -> Result<Self, InputError> {
        let mut rest = Records(Lines::open(path)?);
        let mut lines = Vec::new();
        while lines.len() < MAX_PREAMBLE
            && let Some(line) = rest.next()
        {
            let (number, text) = line?;
            if !is_blank(&text) || text.starts_with("#,") || text.starts_with("#;") {
                lines.push(Line { number, text });
            }
        }
        let (layout, preamble) = match find_header(&lines, wanted)? {
            Some(found) => found,
            None => (Layout::Positional { has_margin: None }, unnamed_preamble(&lines)),
        };
        Ok(Self { wanted, layout, has_preamble: preamble > 0, first_rows: lines.split_off(preamble), rest })
    }

    /// The unit of the wanted quantity with this index, in seconds or bits a second.
    pub fn unit(&self, index: usize) -> f64 {
        match &self.layout {
            Layout::Named { columns, .. } => columns[index].unit,
            Layout::Positional { .. } => self.wanted[index].usual_unit(),
        }
    }

    /// Whether a header names the wanted columns.
    pub fn has_header(&self) -> bool {
        matches!(self.layout, Layout::Named { .. })
    }

    /// Whether it is cut at semicolons, as in the locales in which a point groups thousands.
    pub fn has_semicolons(&self) -> bool {
        self.first_rows.first().is_some_and(|row| without_comment(&row.text).contains(';'))
    }

    /// Calls `take` with each row's wanted cells. Without a header that names them, it gets all cells.
    pub fn read(self, mut take: impl FnMut(&[String]) -> Result<(), String>) -> Result<(), InputError> {
        let Self { wanted, mut layout, first_rows, rest, .. } = self;
        let mut count = 0;
        for line in first_rows.into_iter().map(|line| Ok((line.number, line.text))).chain(rest) {
            let (number, text) = line?;
            if is_blank(&text) {
                continue;
            }
            count += 1;
            if count > MAX_ROWS {
                return Err(at_line(number, "past the limit of 10 million rows"));
            }
            let cells = layout.cells(&text, wanted).map_err(|cause| at_line(number, cause))?;
            for (cell, quantity) in cells.iter().zip(wanted) {
                let name = quantity.name();
                if cell.is_empty() {
                    return Err(at_line(number, format!("the {name} is missing")));
                }
                if is_failed_cell(cell) {
                    return Err(at_line(number, format!("the {name} is '{cell}', a spreadsheet's error")));
                }
            }
            take(&cells).map_err(|cause| at_line(number, cause))?;
        }
        Ok(())
    }
}

impl Layout {
    fn cells(&mut self, row: &str, wanted: &[Quantity]) -> Result<Vec<String>, String> {
        // A sheet of one column has no delimiter to show that a comma in quotes is none.
        let quoted = row.trim().strip_prefix('"').and_then(|row| row.strip_suffix('"'));
        if let (Some(cell), [_]) = (quoted.filter(|cell| is_grouped(cell)), wanted) {
            return Ok(vec![cell.into()]);
        }
        match self {
            Self::Named { header, columns } => header.pick(row, columns),
            Self::Positional { has_margin } => {
                // An empty column may stand before all rows. Before only some, it is a missing value.
                let starts_empty = without_comment(row).replace('"', "").trim_start().starts_with([',', ';']);
                let has_margin = *has_margin.get_or_insert(starts_empty);
                if starts_empty && !has_margin {
                    return Err("its first cell is empty".into());
                }
                Ok(loose_cells(row))
            }
        }
    }
}

/// The last header above the rows that names the wanted columns, and how many lines come before the rows.
fn find_header(lines: &[Line], wanted: &[Quantity]) -> Result<Option<(Layout, usize)>, InputError> {
    let mut found = None;
    let mut next = 0;
    while let Some(line) = lines.get(next) {
        next += 1;
        let is_row = match &mut found {
            Some((Layout::Named { header, columns }, _)) => header
                .pick(&line.text, columns)
                .is_ok_and(|cells| cells.iter().all(|cell| number(cell).is_some())),
            _ => {
                let cells = loose_cells(&line.text);
                // A lone number above words is a title, such as a year.
                let is_title = cells.len() == 1
                    && lines.get(next).is_some_and(|below| Header::parse(&below.text).is_some());
                !is_title && !is_blank(&line.text) && cells.iter().all(|cell| number(cell).is_some())
            }
        };
        if is_row {
            break;
        }
        let Some(mut header) = Header::parse(&line.text) else { continue };
        let has_units = lines.get(next).is_some_and(|below| header.take_units(&below.text, wanted));
        let preamble = if has_units { next + 1 } else { next };
        let row_below = lines.get(preamble).map(|row| row.text.as_str());
        // Of two lines of words, the upper is a title, whatever it seems to name.
        let is_title = row_below.is_some_and(|row| !header.can_head(row) || Header::parse(row).is_some());
        if let Some(row) = row_below.filter(|_| !is_title) {
            header.check_unnamed(wanted, row).map_err(|cause| at_line(line.number, cause))?;
        }
        match header.columns(wanted) {
            Ok(Some(columns)) if row_below.is_none_or(|row| header.can_head(row)) => {
                found = Some((Layout::Named { header: Box::new(header), columns }, preamble));
                next = preamble;
            }
            Err(cause) if !is_title => return Err(at_line(line.number, cause)),
            _ => {}
        }
    }
    Ok(found)
}

/// How many lines are titles and headings: up to the last without a number, above the first that starts with one.
fn unnamed_preamble(lines: &[Line]) -> usize {
    let mut preamble = 0;
    for (index, line) in lines.iter().enumerate() {
        let cells = loose_cells(&line.text);
        let is_value = |cell: &String| number(cell).is_some() || is_failed_cell(cell);
        if cells.first().is_some_and(is_value) {
            break;
        }
        if !cells.iter().any(is_value) && cells.iter().any(|cell| cell.starts_with(char::is_alphabetic)) {
            preamble = index + 1;
        }
    }
    preamble
}
