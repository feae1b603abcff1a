//! Mistakes in how the command was called, in one line each.

use std::fmt;

/// A mistake in how the command was called. The exit status is 2.
#[derive(Debug)]
pub struct Usage(pub String);

impl fmt::Display for Usage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// A limit that was broken. Its text starts with the name of the flag.
pub fn bad_flag(error: impl fmt::Display) -> Usage {
    Usage(format!("--{error}"))
}

/// An agent's error, as wrong usage if the fault lies in its settings.
pub fn agent_error(error: airmend_agent::Error) -> anyhow::Error {
    match error {
        airmend_agent::Error::Config(cause) => Usage(cause).into(),
        other => other.into(),
    }
}

/// The cause and any tip, without the summary of usage.
pub fn one_line(error: &clap::Error) -> String {
    let text = error.render().to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let wanted = paragraphs.take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more"));
    let sentences: Vec<_> =
        wanted.map(|part| part.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    sentences.join("; ").replace("tip: ", "")
}

/// Puts a file's name in front of an error.
#[cfg(feature = "sim")]
pub fn about<T>(path: &std::path::Path, result: Result<T, impl std::fmt::Display>) -> anyhow::Result<T> {
    result.map_err(|error| anyhow::anyhow!("{}: {error}", path.display()))
}
