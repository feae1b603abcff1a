//! The header of a table of measurements, which says where the wanted columns are.

use super::cells::Splitter;
use super::heading::{Heading, Quantity};
use super::row::{is_failed_cell, is_grouped, loose_cells, number, without_comment};

/// In the order in which they are tried. Without any, white space separates the cells.
const DELIMITERS: [u8; 4] = *b"\t;|,";

pub(super) struct Header {
    delimiter: Option<u8>,
    splitter: Splitter,
    headings: Vec<String>,
    /// The cells of the row of units, if there is one.
    units: Vec<String>,
}

/// Where a quantity is, and what its numbers mean.
#[derive(Clone, Copy, Debug)]
pub(super) struct Column {
    index: usize,
    /// In seconds or bits a second.
    pub unit: f64,
}

impl Header {
    /// Takes any line that has words and no number.
    pub fn parse(line: &str) -> Option<Self> {
        // A `#` that ends a cell stands for "number", and starts no comment.
        let comment = &line[without_comment(line).len()..];
        let is_last_cell = comment.trim_end() == "#" && without_comment(line).ends_with([',', ';', '\t']);
        let is_number_sign =
            is_last_cell || comment.get(1..).is_some_and(|rest| rest.starts_with([',', ';', '"']));
        let line = if is_number_sign { line } else { without_comment(line) };

        let splits = |&delimiter: &u8| Splitter::at(delimiter).split(line).len() > 1;
        let delimiter = DELIMITERS.into_iter().find(splits);
        let splitter = delimiter.map_or_else(Splitter::at_white_space, Splitter::at);
        let mut header = Self { delimiter, splitter, headings: Vec::new(), units: Vec::new() };
        header.headings = header.words_of(line)?;
        header.headings.iter().any(|heading| heading.contains(char::is_alphabetic)).then_some(header)
    }

    /// The cells of a line without numbers.
    fn words_of(&mut self, line: &str) -> Option<Vec<String>> {
        let mut cells: Vec<String> = Vec::new();
        for cell in self.splitter.split(line) {
            match cells.last_mut() {
                _ if number(&cell).is_some() || is_failed_cell(&cell) => return None,
                Some(name)
                    if self.delimiter.is_none()
                        && cell.starts_with(['(', '['])
                        && !name.ends_with([')', ']']) =>
                {
                    *name = format!("{name} {cell}");
                }
                _ => cells.push(cell),
            }
        }
        Some(cells)
    }

    /// Takes the line below the header, if that is a row of units.
    pub fn take_units(&mut self, line: &str, wanted: &[Quantity]) -> bool {
        if loose_cells(line).iter().any(|cell| number(cell).is_some()) {
            return false;
        }
        let Some(cells) = self.words_of(without_comment(line)) else { return false };
        let states = |quantity| cells.iter().any(|cell| Heading::new(cell).unit(quantity).is_some());
        // Sequence numbers have no unit, so there the row is known by having no number.
        let has_units =
            wanted.iter().any(|&quantity| states(quantity) || quantity == Quantity::SequenceNumber);
        // A line that has names too is the header itself, below a title.
        let is_header = cells.iter().any(|cell| Heading::new(cell).has_name());
        // A dash stands for no unit.
        let is_dashes = cells.iter().all(|cell| cell.chars().all(|c| "-–—[]()".contains(c)));
        if !(has_units || is_dashes) || is_header || cells.len() > self.headings.len() {
            return false;
        }
        self.units = cells;
        true
    }

    /// How many columns have a heading.
    fn width(&self) -> usize {
        self.headings.iter().filter(|heading| !heading.is_empty()).count()
    }

    /// The columns that have a heading.
    fn filled(&self) -> Vec<usize> {
        (0..self.headings.len()).filter(|&index| !self.headings[index].is_empty()).collect()
    }

    /// Words between spaces may be a title, unless they start as most logs do.
    fn is_surely_no_title(&self) -> bool {
        self.delimiter.is_some() || Heading::new(&self.label(0)).is_time()
    }

    /// Refuses to take a column by its place if its heading says that it holds something else.
    ///
    /// Only the last quantity is checked, as any count may serve as a time.
    pub fn check_unnamed(&self, wanted: &[Quantity], row: &str) -> Result<(), String> {
        let cells = loose_cells(row);
        let filled = self.filled();
        let is_above_values = cells.len() > 1 && number(&cells[0]).is_some();
        let starts_unnamed = self.headings[0].is_empty() && cells.len() > filled.len();
        if !is_above_values || starts_unnamed || filled.len() < 2 || !self.is_surely_no_title() {
            return Ok(());
        }
        let place = wanted.len() - 1;
        let quantity = wanted[place];
        let (Ok(None), Ok(columns)) = (self.find(quantity), self.columns(wanted)) else { return Ok(()) };
        let label = self.label(columns.map_or(filled[place], |columns| columns[place].index));
        if !Heading::new(&label).is_known() {
            return Ok(());
        }
        Err(format!(
            "'{label}' is no {}; name the column that has it '{}'",
            quantity.name(),
            quantity.usual_heading()
        ))
    }

    /// Whether it can head this row. A title splits at its spaces too, but seldom into so few words.
    pub fn can_head(&self, row: &str) -> bool {
        match self.delimiter {
            // Unless the row has a cell for the `#`, that starts a comment.
            Some(delimiter) if self.headings[0] == "#" => {
                without_comment(row).split(char::from(delimiter)).count() >= self.headings.len()
            }
            Some(_) => true,
            None => self.width() <= loose_cells(row).len(),
        }
    }

    /// A column's heading with its unit.
    fn label(&self, index: usize) -> String {
        let unit = self.units.get(index).map_or("", String::as_str);
        format!("{} {unit}", self.headings[index]).trim().into()
    }

    /// The column of each quantity, or `None` if it does not name them.
    pub fn columns(&self, wanted: &[Quantity]) -> Result<Option<Vec<Column>>, String> {
        let mut indices = Vec::new();
        for &quantity in wanted {
            indices.push(self.find(quantity)?);
        }
        // Of two columns, it is enough that one is named. Only its unit can turn their usual order round.
        let filled = self.filled();
        if let ([left, right], [Some(named), None] | [None, Some(named)]) = (&filled[..], &indices[..]) {
            let place = usize::from(indices[0].is_none());
            let other = if named == left { *right } else { *left };
            if filled[place] == *named || Heading::new(&self.label(*named)).unit(wanted[place]).is_some() {
                indices[1 - place] = Some(other);
            }
        }
        let Some(indices) = indices.into_iter().collect::<Option<Vec<_>>>() else { return Ok(None) };
        let column = |(index, &quantity)| Ok(Column { index, unit: self.unit(index, quantity)? });
        indices.into_iter().zip(wanted).map(column).collect::<Result<_, _>>().map(Some)
    }

    fn find(&self, quantity: Quantity) -> Result<Option<usize>, String> {
        let likeness = |index| Heading::new(&self.label(index)).likeness(quantity);
        let best = (0..self.headings.len()).map(likeness).max().unwrap_or(0);
        let found: Vec<_> =
            (0..self.headings.len()).filter(|&index| best > 0 && likeness(index) == best).collect();
        match found[..] {
            [] if quantity == Quantity::SequenceNumber && self.is_surely_no_title() => {
                Ok(self.headings.iter().position(|heading| Heading::new(heading).is_rtp()))
            }
            // A log starts with its sequence numbers unless it says otherwise.
            [0, ..] if quantity == Quantity::SequenceNumber => Ok(Some(0)),
            [first, second, ..] if self.delimiter.is_some() => Err(format!(
                "both '{}' and '{}' may be the {}; remove or rename one",
                self.label(first),
                self.label(second),
                quantity.name()
            )),
            _ => Ok(found.first().copied()),
        }
    }

    fn unit(&self, index: usize, quantity: Quantity) -> Result<f64, String> {
        let label = self.label(index);
        let heading = Heading::new(&label);
        let has_unit_cell = self.units.get(index).is_some_and(|unit| unit.contains(char::is_alphabetic));
        match (heading.unit(quantity), quantity) {
            (Some(unit), _) => Ok(unit),
            (None, Quantity::Time) if has_unit_cell => {
                Err(format!("'{label}' must be in a unit such as s or ms"))
            }
            (None, Quantity::Rate) if has_unit_cell || heading.has_foreign_unit() => {
                Err(format!("'{label}' must be in a unit such as Mbit/s, kbit/s or MB/s"))
            }
            (None, _) => Ok(quantity.usual_unit()),
        }
    }

    /// A row's cells in these columns. One that is missing is empty.
    pub fn pick(&mut self, row: &str, columns: &[Column]) -> Result<Vec<String>, String> {
        let are_numbers = |cells: &[String]| cells.iter().all(|cell| number(cell).is_some());
        let cell_at = |cells: &[String], index: usize| cells.get(index).cloned().unwrap_or_default();
        let by_rank = |header: &Self, cells: &[String]| -> Vec<String> {
            let rank = |index| header.headings[..index].iter().filter(|heading| !heading.is_empty()).count();
            columns.iter().map(|column| cell_at(cells, rank(column.index))).collect()
        };
        if !self.delimiter.is_some_and(|delimiter| row.as_bytes().contains(&delimiter)) {
            // In one column, `1,000` is a split number rather than two.
            let text = without_comment(row).trim();
            if self.width() == 1 && is_grouped(text) && text.contains(",0") {
                return Err(format!("'{text}' may be one number or two; save it without separators"));
            }
            return Ok(by_rank(self, &loose_cells(row)));
        }

        let cells = self.splitter.split(row);
        // A note in another column may have a `#`, so only these cells lose their comments.
        let value = |column: &Column| match cell_at(&cells, column.index) {
            cell if is_failed_cell(&cell) && !cell.contains(' ') => cell,
            cell => without_comment(&cell).trim().into(),
        };
        let picked: Vec<_> = columns.iter().map(value).collect();
        // A decimal comma without quotes moves all that follows it.
        let count = cells.iter().take_while(|cell| !cell.starts_with('#')).count();
        let has_moved = self.delimiter == Some(b',')
            && columns.iter().any(|column| column.index > 0)
            && count > self.headings.len()
            && are_numbers(&cells[self.headings.len()..count]);
        if are_numbers(&picked) && !has_moved {
            return Ok(picked);
        }
        // Rows that were typed may be lined up with more delimiters than the header has.
        let loose = loose_cells(row);
        if loose.len() == self.width() && are_numbers(&loose) {
            Ok(by_rank(self, &loose))
        } else if has_moved {
            Err(format!("{count} cells where the header has {}", self.headings.len()))
        } else {
            Ok(picked)
        }
    }
}
