//! Why a file could not be used.

use std::io;

/// Why a file could not be used. It displays the cause, without the file's name.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum InputError {
    /// It could not be read.
    #[error("{0}")]
    Io(#[from] io::Error),
    /// One line of it is wrong or ambiguous.
    #[error("line {line}: {cause}")]
    Line {
        /// Counted from 1.
        line: usize,
        /// What is wrong.
        cause: String,
    },
    /// It is wrong as a whole, or beyond a limit.
    #[error("{0}")]
    Invalid(String),
    /// A program that it needs is not installed.
    #[error("this needs {0}, which is not installed; on Debian or Ubuntu, run: sudo apt install ffmpeg")]
    MissingTool(&'static str),
}

pub(crate) fn invalid(cause: impl Into<String>) -> InputError {
    InputError::Invalid(cause.into())
}

pub(crate) fn at_line(line: usize, cause: impl Into<String>) -> InputError {
    InputError::Line { line, cause: cause.into() }
}
