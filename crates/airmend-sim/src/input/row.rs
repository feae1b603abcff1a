//! One line of a table of measurements: its comment, its cells and their numbers.

use super::cells::{Splitter, decimal};

/// What spreadsheets put in a cell whose formula failed, in English, German, French and Spanish.
const FORMULA_ERRORS: [&str; 24] = [
    "#DIV/0!",
    "#N/A",
    "#NAME?",
    "#NULL!",
    "#NUM!",
    "#REF!",
    "#VALUE!",
    "#SPILL!",
    "#CALC!",
    "#ERROR!",
    "#NV",
    "#BEZUG!",
    "#WERT!",
    "#ZAHL!",
    "#NOM?",
    "#NOMBRE!",
    "#NUL!",
    "#VALEUR!",
    "#¡DIV/0!",
    "#N/D",
    "#¿NOMBRE?",
    "#¡NUM!",
    "#¡REF!",
    "#¡VALOR!",
];

fn is_padding(c: char) -> bool {
    c.is_whitespace() || ",;\"".contains(c)
}

/// Whether this text, which starts at a `#`, starts with a cell that a spreadsheet could not fill.
fn starts_with_failed_cell(text: &str) -> bool {
    let (cell, rest) = text.split_at(text.find(is_padding).unwrap_or(text.len()));
    let next = rest.split(is_padding).find(|cell| !cell.is_empty());
    let is_before_number = next.is_some_and(|next| number(next).is_some());
    let is_before_delimiter = rest.trim_start_matches('"').starts_with([',', ';', '\t']);
    if FORMULA_ERRORS.contains(&cell) || cell.ends_with("/0!") {
        return next.is_none() || is_before_number || is_before_delimiter;
    }
    // Other languages' errors, and the hashes of a column that is too narrow, look much like comments.
    let looks_failed = cell.ends_with(['!', '?']) && !cell.contains(char::is_lowercase)
        || cell.len() > 2 && cell.bytes().all(|byte| byte == b'#');
    looks_failed && is_before_delimiter && is_before_number
}

/// Whether a cell holds a spreadsheet's error in place of a value. LibreOffice writes some as `Err:502`.
pub(super) fn is_failed_cell(cell: &str) -> bool {
    cell.starts_with('#') && cell.len() > 1 || cell.starts_with("Err:")
}

/// A line up to its comment.
pub(super) fn without_comment(line: &str) -> &str {
    let comment = line.match_indices('#').map(|(at, _)| at).find(|&at| {
        let starts_cell = line[..at].chars().next_back().is_none_or(is_padding);
        let is_in_failed_cell =
            line[..at].ends_with('#') || starts_cell && starts_with_failed_cell(&line[at..]);
        !is_in_failed_cell
    });
    &line[..comment.unwrap_or(line.len())]
}

/// Whether a line has nothing but delimiters and a comment, or is Excel's note of its delimiter.
pub(super) fn is_blank(line: &str) -> bool {
    let text = without_comment(line).trim_matches(is_padding);
    text.is_empty() || text.starts_with("sep=")
}

/// The cells that are not empty, whatever separates them.
pub(super) fn loose_cells(line: &str) -> Vec<String> {
    let line = without_comment(line);
    if line.contains('"') && !line.contains([';', '\t']) {
        let mut cells = Splitter::at(b',').split(line);
        cells.retain(|cell| !cell.is_empty());
        if cells.len() > 1 && !cells.iter().any(|cell| cell.contains(' ')) {
            return cells;
        }
    }
    let line = line.replace('"', "");
    let line = line.trim_matches(is_padding);
    // Where something else separates the cells, a comma is a decimal sign.
    let has_decimal_commas = line.contains([';', '\t']) || line.contains(' ') && !line.contains(", ");
    let separates = |c: char| c.is_whitespace() || c == ';' || c == ',' && !has_decimal_commas;
    line.split(separates).filter(|cell| !cell.is_empty()).map(String::from).collect()
}

/// Whether this is a whole number with its thousands grouped, such as `1,200` or `1 200 000`.
pub(super) fn is_grouped(text: &str) -> bool {
    let Some(separator) = text.chars().find(|&c| c.is_whitespace() || ".,'’".contains(c)) else {
        return false;
    };
    let are_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    let mut groups = text.split(separator);
    groups
        .next()
        .is_some_and(|first| (1..=3).contains(&first.len()) && are_digits(first) && !first.starts_with('0'))
        && groups.all(|group| group.len() == 3 && are_digits(group))
}

/// A number in any locale. A lone point or comma is the decimal sign.
pub(super) fn number(cell: &str) -> Option<f64> {
    if let Ok(value) = cell.replace(',', ".").parse::<f64>() {
        return value.is_finite().then_some(value);
    }
    if is_grouped(cell) {
        return cell.replace(|c: char| !c.is_ascii_digit(), "").parse().ok();
    }
    let (whole, _) = cell.rsplit_once(['.', ','])?;
    decimal(cell).filter(|_| is_grouped(whole))
}
