//! What a run tries.

use airmend_core::Scheme;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

/// A policy, or a baseline without airmend.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Strategy {
    Policy(Scheme),
    MoreRetries,
    Unicast,
}

impl Strategy {
    fn all() -> impl Iterator<Item = Self> {
        Scheme::ALL.iter().map(|&scheme| Self::Policy(scheme)).chain([Self::MoreRetries, Self::Unicast])
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::all().find(|strategy| strategy.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Policy(scheme) => scheme.name(),
            Self::MoreRetries => "more-retries",
            Self::Unicast => "unicast",
        }
    }

    pub fn summary(self) -> &'static str {
        match self {
            Self::Policy(scheme) => scheme.summary(),
            Self::MoreRetries => "No agents, and a radio that tries --more-attempts times",
            Self::Unicast => "No agents, and a copy with retries for each receiver of a group",
        }
    }

    pub fn parser() -> impl TypedValueParser<Value = Self> {
        let value = |strategy: Self| PossibleValue::new(strategy.name()).help(strategy.summary());
        PossibleValuesParser::new(Self::all().map(value))
            .try_map(|name| Self::named(&name).ok_or("no such policy"))
    }
}
