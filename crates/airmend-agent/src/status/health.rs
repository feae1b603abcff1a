//! Whether an agent helps.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The verdicts, the one that most needs attention first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Health {
    /// Something keeps it from helping.
    NotWorking,
    /// It repairs what the link loses.
    Working,
    /// There is nothing for it to do.
    #[default]
    NotNeeded,
}

/// One agent's verdict on itself. It displays as one line.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Diagnosis {
    /// A relay's two addresses, or the interface's name.
    pub agent: String,
    /// The verdict.
    pub health: Health,
    /// Its likely cause.
    pub cause: String,
    /// What the operator should do, if anything.
    pub next_step: Option<String>,
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = match self.health {
            Health::NotWorking => "not working",
            Health::Working => "working",
            Health::NotNeeded => "not needed",
        };
        write!(formatter, "{verdict}: {}", self.cause)?;
        match &self.next_step {
            Some(step) => write!(formatter, "; {step}"),
            None => Ok(()),
        }
    }
}
