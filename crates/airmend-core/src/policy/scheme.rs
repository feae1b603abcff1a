//! The policies by name.

use alloc::boxed::Box;
use core::fmt;

use super::Policy;
use super::acfec::Acfec;
use super::auto::{Auto, Tactic};
use super::blocks::Blocks;
use super::ered::Ered;
use super::none::NoRepair;
use super::red::Red;
use super::sfec::Sfec;
use crate::wire::Terms;
use crate::{Config, Signals};

macro_rules! schemes {
    ($($(#[$attribute:meta])* $variant:ident = $name:literal: $summary:literal,)*) => {
        /// A way of deciding on repair.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Scheme {
            $(#[doc = $summary] $(#[$attribute])* $variant,)*
        }

        impl Scheme {
            /// Every scheme.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its name on the command line.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// What it does, in one line.
            pub fn summary(self) -> &'static str {
                match self { $(Self::$variant => $summary,)* }
            }
        }
    };
}

schemes! {
    #[default]
    Auto = "auto": "Repair on request where there is time for it, and in advance where there is not",
    None = "none": "No repair",
    Sfec = "sfec": "A fixed number of repair packets for each block",
    Red = "red": "As sfec, cut back as the queue grows",
    Acfec = "acfec": "Repair sized to the counted loss, whatever the queue",
    Ered = "ered": "The least repair that keeps frames decodable, cut back as the queue grows",
}

impl Scheme {
    /// The scheme of that name.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|scheme| scheme.name() == name)
    }

    pub(crate) fn build(self, config: &Config) -> Box<dyn Policy> {
        match self {
            Self::Auto => Box::new(Auto::default()),
            Self::None => Box::new(NoRepair),
            Self::Sfec => Blocks::boxed(config, Sfec::new(config)),
            Self::Red => Blocks::boxed(config, Red::new(config, Sfec::new(config))),
            Self::Acfec => Blocks::boxed(config, Acfec::new(config)),
            Self::Ered => Blocks::boxed(config, Red::new(config, Ered::new(config))),
        }
    }

    /// Adds to the terms how receivers may ask for repair.
    pub(crate) fn terms(self, terms: Terms, signals: &Signals) -> Terms {
        if self == Self::Auto { Tactic::of(signals).terms(terms, signals) } else { terms }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}
