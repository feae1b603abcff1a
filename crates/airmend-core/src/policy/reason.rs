//! Why a sender does what it does, in plain words.

use core::fmt;

use crate::{Config, Scheme, Signals};

/// Below this the link counts as clean.
const CLEAN: f64 = 0.0005;

/// What chiefly decides a sender's repair at the moment. It displays as a phrase for the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// No receiver has spoken.
    NoReceiver,
    /// The policy is `none`.
    Off,
    /// The policy's code is fixed.
    Fixed,
    /// A queue is standing.
    Congestion,
    /// Nothing is being lost.
    Clean,
    /// Repair follows the measured loss.
    MeasuredLoss,
    /// Repair follows the loss that the user gave.
    AssumedLoss,
}

impl Reason {
    pub(crate) fn of(config: &Config, signals: &Signals) -> Self {
        match config.policy {
            _ if !signals.protecting => Self::NoReceiver,
            Scheme::None => Self::Off,
            Scheme::Red | Scheme::Ered if signals.queue > config.queue_low as f64 => Self::Congestion,
            Scheme::Sfec | Scheme::Red => Self::Fixed,
            _ if signals.loss < CLEAN => Self::Clean,
            _ if config.assume_loss == Some(signals.loss) => Self::AssumedLoss,
            _ => Self::MeasuredLoss,
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::NoReceiver => "no repair agent has spoken, so nothing is added",
            Self::Off => "the policy sends no repair",
            Self::Fixed => "the policy sends the same repair whatever the loss",
            Self::Congestion => "a queue is standing, so repair is cut back: more would only add to it",
            Self::Clean => "the link is clean, so next to nothing is added",
            Self::MeasuredLoss => "repair goes out in advance, sized to the measured loss",
            Self::AssumedLoss => "repair goes out in advance, sized to the assumed loss",
        })
    }
}
