//! Writing results to standard output. A closed pipe is never a reason to stop an agent or to panic.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, Write as _};
use std::path::Path;

use anyhow::Context;
use serde::Serialize;

/// Writes a result to standard output, as JSON or as text.
pub fn show(json: bool, value: &impl Serialize, text: impl FnOnce() -> String) -> anyhow::Result<()> {
    print(&if json { serde_json::to_string_pretty(value)? + "\n" } else { text() }).map(drop)
}

/// Returns whether anyone is still reading.
pub fn print(text: &str) -> anyhow::Result<bool> {
    match io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            anyhow::bail!("cannot write the result: {error}")
        }
        result => Ok(result.is_ok()),
    }
}

/// Makes sure that a file can be written, so that a long run does not fail at its end. One that exists stays as it is.
pub fn check_writable(path: &Path) -> anyhow::Result<()> {
    let existed = path.exists();
    File::options().create(true).append(true).open(path).with_context(|| cannot_write(path))?;
    if !existed {
        _ = std::fs::remove_file(path);
    }
    Ok(())
}

pub fn write_file(path: &Path, text: &str) -> anyhow::Result<()> {
    std::fs::write(path, text).with_context(|| cannot_write(path))
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

pub fn is_terminal() -> bool {
    io::IsTerminal::is_terminal(&io::stdout())
}

/// Whether standard output is a terminal that wants colour.
#[cfg(feature = "sim")]
pub fn wants_colour() -> bool {
    is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// Text from outside with its control characters spelt out, so that it cannot steer a terminal.
pub fn printable(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        if character.is_control() {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// A share, with enough digits that a small one does not read as none, nor a large one as all.
pub fn percent(share: f64) -> String {
    let digits = match share.abs() {
        0.0 => 0,
        ..0.0001 => 4,
        ..0.01 | 0.99..1.0 => 2,
        _ => 1,
    };
    format!("{:.digits$}%", 100.0 * share)
}

pub fn bit_rate(bits_per_second: f64) -> String {
    if bits_per_second < 1e6 {
        format!("{:.0} kbit/s", bits_per_second / 1e3)
    } else {
        format!("{:.2} Mbit/s", bits_per_second / 1e6)
    }
}

/// Breaks a paragraph into lines that fit a terminal.
pub fn wrap(paragraph: &str) -> String {
    const WIDTH: usize = 100;
    let mut text = String::new();
    let mut column = 0;
    for word in paragraph.split(' ') {
        let width = word.chars().count();
        if column > 0 {
            let fits = column + 1 + width <= WIDTH;
            text.push(if fits { ' ' } else { '\n' });
            column = if fits { column + 1 } else { 0 };
        }
        text += word;
        column += width;
    }
    text + "\n"
}

/// Lines up rows under a header: the first column to the left, the others to the right.
pub fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let mut text = String::new();
    for row in rows {
        for (column, cell) in row.iter().enumerate() {
            _ = if column == 0 {
                write!(text, "{cell:<0$}", width(0))
            } else {
                write!(text, "  {cell:>0$}", width(column))
            };
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
    text
}

/// A row of a table.
#[macro_export]
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
