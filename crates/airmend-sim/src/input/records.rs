//! Joins the lines of a row in which a quoted cell has line breaks.

use super::error::{InputError, at_line};
use super::text::Lines;

/// A quote that is open for longer is taken for a mistake.
const MAX_LINES: usize = 100;

/// The rows of a table, each with the number of its first line.
pub(super) struct Records(pub Lines<'static>);

impl Records {
    fn complete(&mut self, number: usize, mut text: String) -> Result<(usize, String), InputError> {
        let mut is_open = ends_in_quotes(&text, false);
        let mut rest = self.0.by_ref().take(MAX_LINES);
        while is_open {
            let (_, line) = rest.next().ok_or_else(|| at_line(number, "a quote is never closed"))??;
            is_open = ends_in_quotes(&line, true);
            text.push(' ');
            text.push_str(&line);
        }
        Ok((number, text))
    }
}

impl Iterator for Records {
    type Item = Result<(usize, String), InputError>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.0.next()?.and_then(|(number, text)| self.complete(number, text)))
    }
}

/// As in RFC 4180, a quote opens only at the start of a cell, or as the second of a doubled pair.
fn ends_in_quotes(line: &str, mut is_open: bool) -> bool {
    let mut may_open = true;
    for character in line.chars() {
        let closes = is_open && character == '"';
        match character {
            '"' if is_open || may_open => is_open = !is_open,
            '#' if !is_open => break,
            _ => {}
        }
        may_open = closes || ",;\t".contains(character);
    }
    is_open
}
