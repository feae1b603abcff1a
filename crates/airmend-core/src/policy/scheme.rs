//! The policies by name.

use alloc::boxed::Box;
use core::fmt;

use super::acfec::Acfec;
use super::afec::Afec;
use super::auto::{Auto, Tactic};
use super::blocks::Blocks;
use super::cer::Cer;
use super::cl::Cl;
use super::ered::Ered;
use super::feng::Feng;
use super::harun::{Harun, Variant};
use super::nafaa::{Conventional, LossPattern};
use super::none::NoRepair;
use super::red::Red;
use super::sfec::Sfec;
use super::shih::{Instant, OptimalFrame, Rationed, WholeGop};
use super::{Policy, Rationer};
use crate::model::FengGoal;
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
    Cer = "cer": "Repair that holds the reported residual loss constant",
    Cl = "cl": "Repair for the worst receiver of a group",
    Afec = "afec": "More repair as the delay falls, and less as it rises",
    Eafec = "eafec": "Whole blocks of repair: the queue sets a ceiling, and retries scale it",
    Mend = "mend": "Whole blocks of repair: a weighted sum of what the queue and the retries call for",
    Enafec = "enafec": "As mend, with longer blocks and at most one block of repair",
    Pfr = "pfr": "Repair by frame type, for playable frame rate and utilisation together",
    OnlyFec = "only-fec": "Repair by frame type, for utilisation alone",
    OnlyPfr = "only-pfr": "Repair by frame type, for playable frame rate alone",
    Conventional = "conventional": "Repair equal to the mean reported loss",
    LossPattern = "loss-pattern": "Blocks as long as the distance between bursts, with repair for one burst",
    Instant = "instant": "Repair for each frame within a TCP-friendly rate; sheds frames",
    OptimalFrame = "optimal-frame": "As instant, but buffers a GOP to choose best; sheds frames",
    Gop = "gop": "Buffers a GOP and codes it as one block; sheds frames",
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
            Self::Sfec => Blocks::boxed(config, Sfec(config.repair)),
            Self::Red => Blocks::boxed(config, Red::new(config, Sfec(config.repair))),
            Self::Acfec => Blocks::boxed(config, Acfec),
            Self::Ered => Blocks::boxed(config, Red::new(config, Ered)),
            Self::Cer => Blocks::boxed(config, Cer::default()),
            Self::Cl => Blocks::boxed(config, Cl),
            Self::Afec => Blocks::boxed(config, Afec),
            Self::Eafec => Blocks::boxed(config, Harun::new(config, Variant::Eafec)),
            Self::Mend => Blocks::boxed(config, Harun::new(config, Variant::Mend)),
            Self::Enafec => Blocks::boxed(config, Harun::new(config, Variant::Enafec)),
            Self::Conventional => Blocks::boxed(config, Conventional),
            Self::LossPattern => Blocks::boxed(config, LossPattern),
            Self::Pfr | Self::OnlyFec | Self::OnlyPfr => {
                Box::new(Feng::new(config, self.feng_goal().unwrap_or(FengGoal::Both)))
            }
            Self::Instant | Self::OptimalFrame | Self::Gop => Box::new(Rationed::default()),
        }
    }

    /// What it plans for, if it is one of Feng's schemes.
    pub fn feng_goal(self) -> Option<FengGoal> {
        match self {
            Self::Pfr => Some(FengGoal::Both),
            Self::OnlyFec => Some(FengGoal::Utilisation),
            Self::OnlyPfr => Some(FengGoal::FrameRate),
            _ => None,
        }
    }

    /// What decides on frames before they leave, if it sheds any.
    pub(crate) fn rationer(self) -> Option<Box<dyn Rationer>> {
        match self {
            Self::Instant => Some(Box::new(Instant::default())),
            Self::OptimalFrame => Some(Box::new(OptimalFrame)),
            Self::Gop => Some(Box::new(WholeGop)),
            _ => None,
        }
    }

    /// Adds to the terms how receivers may ask for repair.
    pub(crate) fn terms(self, terms: Terms, signals: &Signals) -> Terms {
        if self == Self::Auto {
            Tactic::of(signals).terms(terms, signals)
        } else {
            Terms { wants_runs: matches!(self, Self::LossPattern | Self::Conventional), ..terms }
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}
